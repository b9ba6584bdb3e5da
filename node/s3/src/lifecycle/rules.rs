//! What lifecycle rules mean. Times are milliseconds since 1970.

use std::{collections::HashSet, time::Duration};

use percent_encoding::{AsciiSet, CONTROLS};
use s3s::{
    S3Result,
    dto::{
        BucketLifecycleConfiguration, ExpirationStatus, LifecycleRule, LifecycleRuleAndOperator,
    },
    s3_error,
};
use time::OffsetDateTime;

use crate::{
    api::{from_xml, unsupported::not_implemented},
    index::records::{Bucket, Version},
};

const MAX_RULES: usize = 1000;
const MAX_ID_LEN: usize = 255;
/// What is escaped of a rule's ID in a header.
pub(super) const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b'"').add(b'%').add(b'\\');

/// All that a rule asks of an object, whichever of S3's three ways it is written in.
fn filter_of(rule: &LifecycleRule) -> LifecycleRuleAndOperator {
    let filter = rule.filter.clone().unwrap_or_default();
    filter.and.unwrap_or(LifecycleRuleAndOperator {
        prefix: filter.prefix.or(rule.prefix.clone()),
        tags: filter.tag.map(|tag| vec![tag]),
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
    })
}

fn check_one(rule: &LifecycleRule) -> S3Result<()> {
    let (expiration, noncurrent) =
        (rule.expiration.clone().unwrap_or_default(), rule.noncurrent_version_expiration.as_ref());
    let abort = rule.abort_incomplete_multipart_upload.as_ref();
    let counts = [
        expiration.days,
        noncurrent.map(|after| after.noncurrent_days.unwrap_or(0)),
        noncurrent.and_then(|after| after.newer_noncurrent_versions),
        abort.map(|after| after.days_after_initiation.unwrap_or(0)),
    ];
    let ways = [
        expiration.days.is_some(),
        expiration.date.is_some(),
        expiration.expired_object_delete_marker == Some(true),
    ];
    // A filter of which a part were ignored would remove more than was meant.
    let filter = rule.filter.clone().unwrap_or_default();
    let has_plain_filter = filter.prefix.is_some()
        || filter.tag.is_some()
        || filter.object_size_greater_than.is_some()
        || filter.object_size_less_than.is_some();
    let has_two_filters = (filter.and.is_some() && has_plain_filter)
        || (rule.prefix.is_some() && rule.filter.is_some());
    let is_about_objects = LifecycleRuleAndOperator { prefix: None, ..filter_of(rule) }
        != LifecycleRuleAndOperator::default();
    if rule.transitions.iter().flatten().next().is_some()
        || rule.noncurrent_version_transitions.iter().flatten().next().is_some()
    {
        Err(not_implemented("A transition to another storage class"))
    } else if ![ExpirationStatus::ENABLED, ExpirationStatus::DISABLED]
        .contains(&rule.status.as_str())
    {
        Err(s3_error!(MalformedXML, "A rule is Enabled or Disabled."))
    } else if has_two_filters || ways.into_iter().filter(|way| *way).count() > 1 {
        Err(s3_error!(MalformedXML, "A rule has one filter, and one kind of expiration."))
    } else if counts.into_iter().flatten().any(|count| count < 1) {
        Err(s3_error!(InvalidArgument, "A number of days or of versions is at least 1."))
    } else if expiration.date.is_some_and(|date| {
        let date = OffsetDateTime::from(date);
        !date.offset().is_utc() || date.time() != time::Time::MIDNIGHT
    }) {
        Err(s3_error!(InvalidArgument, "A date is at midnight UTC."))
    } else if rule.expiration.is_none() && noncurrent.is_none() && abort.is_none() {
        Err(s3_error!(InvalidRequest, "A rule has at least one action."))
    } else if is_about_objects && (abort.is_some() || ways[2]) {
        Err(s3_error!(
            InvalidRequest,
            "Uploads and delete markers can be filtered only by a prefix."
        ))
    } else {
        Ok(())
    }
}

/// Fails for rules that are not valid or would not be followed, and gives an ID to each that has none.
pub(crate) fn check(rules: &mut [LifecycleRule]) -> S3Result<()> {
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(s3_error!(MalformedXML, "Give 1 to {MAX_RULES} rules."));
    }
    let mut ids: HashSet<String> = HashSet::new();
    for rule in rules {
        let id = rule.id.get_or_insert_with(|| format!("{:032x}", rand::random::<u128>()));
        if id.chars().count() > MAX_ID_LEN || !ids.insert(id.clone()) {
            return Err(s3_error!(
                InvalidArgument,
                "Each rule has an ID of its own, of up to {MAX_ID_LEN} characters."
            ));
        }
        check_one(rule)?;
    }
    Ok(())
}

/// The rules of a bucket that are enabled.
pub(super) struct Rules {
    all: Vec<(LifecycleRuleAndOperator, LifecycleRule)>,
    day: u64,
}

impl Rules {
    pub(super) fn of(bucket: &Bucket, day: Duration) -> Option<Self> {
        let all = from_xml::<BucketLifecycleConfiguration>(
            Some(&bucket.lifecycle).filter(|text| !text.is_empty())?,
        )?
        .rules;
        let enabled =
            all.into_iter().filter(|rule| rule.status.as_str() == ExpirationStatus::ENABLED);
        Some(Self {
            all: enabled.map(|rule| (filter_of(&rule), rule)).collect(),
            day: day.as_millis().max(1) as u64,
        })
    }

    fn matching(&self, name: &str, version: &Version) -> impl Iterator<Item = &LifecycleRule> {
        let size = version.size() as i64;
        let matches = move |filter: &LifecycleRuleAndOperator| {
            name.starts_with(filter.prefix.as_deref().unwrap_or_default())
                && filter.object_size_greater_than.is_none_or(|least| size > least)
                && filter.object_size_less_than.is_none_or(|most| size < most)
                && filter.tags.iter().flatten().all(|tag| {
                    let value = tag.key.as_ref().and_then(|key| version.attributes.tags.get(key));
                    value.is_some_and(|value| value == tag.value.as_deref().unwrap_or_default())
                })
        };
        self.all.iter().filter(move |(filter, _)| matches(filter)).map(|(_, rule)| rule)
    }

    /// The first midnight that is at least this many days after a time, as S3 counts.
    fn after(&self, time: u64, days: i32) -> u64 {
        time.div_ceil(self.day).saturating_add(days.unsigned_abs().into()).saturating_mul(self.day)
    }

    /// When an object's newest version expires, and by which rule.
    pub(super) fn expiry(&self, name: &str, version: &Version) -> Option<(u64, &str)> {
        let expiries = self.matching(name, version).filter_map(|rule| {
            let expiration = rule.expiration.clone()?;
            let date = expiration
                .date
                .map(|date| OffsetDateTime::from(date).unix_timestamp().max(0) as u64 * 1000);
            Some((
                expiration.days.map(|days| self.after(version.modified, days)).or(date)?,
                rule.id.as_deref()?,
            ))
        });
        expiries.min()
    }

    /// Whether a version has expired that was replaced at `since`, and has this many newer ones beside the newest.
    pub(super) fn ends_noncurrent(
        &self,
        name: &str,
        version: &Version,
        since: u64,
        newer: usize,
        now: u64,
    ) -> bool {
        self.matching(name, version)
            .filter_map(|rule| rule.noncurrent_version_expiration.as_ref())
            .any(|after| {
                after.noncurrent_days.is_some_and(|days| self.after(since, days) <= now)
                    && after.newer_noncurrent_versions.is_none_or(|kept| newer >= kept as usize)
            })
    }

    /// Whether a delete marker goes that has no versions left to hide.
    pub(super) fn ends_marker(&self, name: &str, marker: &Version, now: u64) -> bool {
        self.matching(name, marker).filter_map(|rule| rule.expiration.as_ref()).any(|expiration| {
            expiration.expired_object_delete_marker == Some(true)
                || expiration.days.is_some_and(|days| self.after(marker.modified, days) <= now)
        })
    }

    pub(super) fn ends_upload(&self, name: &str, created: u64, now: u64) -> bool {
        let no_object = Version::default();
        let mut days = self.matching(name, &no_object).filter_map(|rule| {
            rule.abort_incomplete_multipart_upload.as_ref()?.days_after_initiation
        });
        days.any(|days| self.after(created, days) <= now)
    }
}
