//! Removing what a bucket's lifecycle rules say has expired.

pub(crate) mod rules;

use std::{sync::Arc, time::Duration};

use s3s::dto::TimestampFormat;
use tokio::time::{Instant, timeout};

use self::rules::Rules;
use crate::{
    Role,
    api::timestamp,
    error::{Error, Result},
    index::{
        Rows as _, Stored, Transaction, Versions, View, key, now,
        records::{Bucket, Upload, Version},
    },
    store::Store,
};

/// The objects or uploads that are looked at in one go.
const BATCH: usize = 1000;
/// The shortest and the longest pause between passes. Within those, passes take a hundredth of the time.
const PAUSE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));

type RowKey = Vec<u8>;

/// The value of `x-amz-expiration` for an object's newest version.
pub(crate) fn expiration_header(
    store: &Store,
    bucket: &Bucket,
    name: &str,
    version: &Version,
) -> Option<String> {
    let rules = Rules::of(bucket, store.settings.lifecycle_day)?;
    let ((time, rule), mut date) = (rules.expiry(name, version)?, Vec::<u8>::new());
    timestamp(time).format(TimestampFormat::HttpDate, &mut date).ok()?;
    let rule = percent_encoding::utf8_percent_encode(rule, rules::NOT_IN_HEADER);
    Some(format!("expiry-date=\"{}\", rule-id=\"{rule}\"", String::from_utf8_lossy(&date)))
}

pub(crate) async fn run(store: Arc<Store>) {
    loop {
        let start = Instant::now();
        if let Err(error) = pass(&store).await {
            tracing::warn!(%error, "can't apply the lifecycle rules");
        }
        let pause = (start.elapsed() * 100).clamp(PAUSE.0, PAUSE.1);
        let _ = timeout(pause, store.lifecycle_changed.notified()).await;
    }
}

async fn pass(store: &Arc<Store>) -> Result<()> {
    let with_rules = |view: &View| {
        let all = view
            .all::<Bucket>(&[key::BUCKET])?
            .into_iter()
            .filter(|(_, bucket)| !bucket.lifecycle.is_empty());
        Ok::<_, Error>(Vec::from_iter(all.map(|(row, _)| key::text(&row, 0))))
    };
    for bucket in store.index.read(with_rules).await? {
        for kind in [key::VERSION, key::UPLOAD] {
            let mut next: Option<RowKey> = Some(Vec::new());
            while let Some(from) = next.take().filter(|_| store.role() != Role::Fenced) {
                let (sweep, due): (Sweep, Vec<RowKey>);
                sweep = Sweep {
                    bucket: bucket.clone(),
                    kind,
                    day: store.settings.lifecycle_day,
                    now: now(),
                };
                let finder = sweep.clone();
                (due, next) = store.index.read(move |view| finder.find(view, from)).await?;
                if due.is_empty() {
                    continue;
                } else if store.role() == Role::Standby {
                    // The rules hold whether or not anyone writes, so this is a reason to take over.
                    store.hurry();
                    return Ok(());
                }
                store
                    .index
                    .write(move |transaction| {
                        transaction.as_change(|within| sweep.apply(within, &due))
                    })
                    .await?;
            }
        }
    }
    Ok(())
}

/// A pass over a bucket's versions or uploads.
#[derive(Clone)]
struct Sweep {
    bucket: String,
    kind: u8,
    day: Duration,
    now: u64,
}

/// What has expired of one object.
#[derive(Default)]
struct Expired {
    is_current: bool,
    versions: Vec<Stored>,
}

impl Sweep {
    fn rules(&self, rows: &impl Versions) -> Result<Option<(Bucket, Rules)>> {
        let bucket: Option<Bucket> = rows.get(&key::bucket(&self.bucket))?;
        Ok(bucket.and_then(|bucket| Rules::of(&bucket, self.day).map(|rules| (bucket, rules))))
    }

    fn expired(&self, rows: &impl Versions, rules: &Rules, name: &str) -> Result<Expired> {
        let mut versions = rows.versions(&self.bucket, name);
        let Some(current) = versions.next().transpose()? else { return Ok(Expired::default()) };
        let (mut expired, mut replaced_at, mut is_alone) =
            (Expired::default(), current.version.modified, true);
        for (newer, old) in versions.enumerate() {
            let old = old?;
            let since = std::mem::replace(&mut replaced_at, old.version.modified);
            is_alone = false;
            if expired.versions.len() < BATCH
                && rules.ends_noncurrent(name, &old.version, since, newer, self.now)
            {
                expired.versions.push(old);
            }
        }
        if !current.version.is_delete_marker {
            expired.is_current =
                rules.expiry(name, &current.version).is_some_and(|(time, _)| time <= self.now);
        } else if is_alone && rules.ends_marker(name, &current.version, self.now) {
            expired.versions.push(current);
        }
        Ok(expired)
    }

    fn is_abandoned(&self, rows: &impl Versions, rules: &Rules, row: &[u8]) -> Result<bool> {
        Ok(rows
            .get::<Upload>(row)?
            .is_some_and(|upload| rules.ends_upload(&key::text(row, 1), upload.created, self.now)))
    }

    /// Looks at a batch from a row on. Returns a row of each object or upload that is due, and where to go on.
    fn find(&self, view: &View, mut from: RowKey) -> Result<(Vec<RowKey>, Option<RowKey>)> {
        let (all, mut due) = (key::objects(self.kind, &self.bucket, ""), Vec::<RowKey>::new());
        let Some((_, rules)) = self.rules(view)? else { return Ok((due, None)) };
        for _ in 0..BATCH {
            let Some(row) = view.keys(&all, &from, 1)?.pop() else { return Ok((due, None)) };
            from = key::after(&row);
            let is_due = if self.kind == key::UPLOAD {
                self.is_abandoned(view, &rules, &row)?
            } else {
                let name = key::text(&row, 1);
                from = from.max(key::after_object(self.kind, &self.bucket, &name));
                let expired = self.expired(view, &rules, &name)?;
                expired.is_current || !expired.versions.is_empty()
            };
            due.extend(is_due.then_some(row));
        }
        Ok((due, Some(from)))
    }

    /// Decides again within the commit, since the rules or the objects may have changed.
    fn apply(&self, transaction: &mut Transaction<'_>, due: &[RowKey]) -> Result<()> {
        let Some((bucket, rules)) = self.rules(transaction)? else { return Ok(()) };
        for row in due {
            if self.kind == key::UPLOAD {
                if self.is_abandoned(transaction, &rules, row)? {
                    transaction.remove_upload(row, |_| false)?;
                }
                continue;
            }
            let name = key::text(row, 1);
            let expired = self.expired(transaction, &rules, &name)?;
            expired
                .versions
                .iter()
                .try_for_each(|old| transaction.remove_version(&self.bucket, &name, old))?;
            if expired.is_current {
                transaction.delete_object((&self.bucket, &bucket), &name, None)?;
            }
        }
        Ok(())
    }
}
