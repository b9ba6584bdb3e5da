//! `list`.

use std::collections::HashMap;

use floe_chain::{BlobState, ChainError, Registration, format_amount};
use floe_codec::{AnyId, BlobId, Layout, ShardCount};
use floe_light::{Objects, U256, objects::OwnedObject};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry};
use crate::{
    args::Global,
    catalog::{Catalog, Record},
    failure::Failure,
    report::{Report, date, plain, size, table},
    terminal,
};

/// An object, with what this machine and the chain's names add to it.
struct Row {
    object: OwnedObject,
    record: Option<Record>,
    published: Vec<String>,
}

impl Row {
    fn kind(&self) -> &'static str {
        match self.object.id {
            AnyId::Packed(_) => "folder",
            AnyId::Folder(_) => "quilt",
            _ if self.record.as_ref().is_some_and(|record| record.origin.kind == "quilt") => {
                "quilt"
            }
            _ => "file",
        }
    }

    fn is_encrypted(&self) -> bool {
        self.object.is_encrypted
            || self.record.as_ref().is_some_and(|record| record.origin.is_encrypted)
    }

    fn size(&self) -> Option<u64> {
        self.record.as_ref().map(|record| record.origin.size).or(self.object.size)
    }

    fn path(&self) -> Option<&str> {
        self.record.as_ref().map(|record| &*record.origin.path).filter(|path| !path.is_empty())
    }

    fn blobs(&self) -> impl Iterator<Item = &Registration> {
        self.object.parts.iter().chain([&self.object.registration])
    }

    /// What the terms of all its blobs cost at today's price.
    fn estimated_cost(&self, shards: ShardCount, expiry: &Expiry) -> U256 {
        let cost = |own: &Registration| {
            let stored_size = Layout::new(shards, own.length).map_or(0, Layout::stored_size);
            expiry.cost(stored_size, own.end_epoch.0.saturating_sub(own.start_epoch.0))
        };
        self.blobs().map(cost).fold(U256::ZERO, U256::saturating_add)
    }

    /// A tilde marks what is worked out from the chain, because another machine has stored the object.
    fn cells(&self, shards: ShardCount, expiry: &Expiry) -> [String; 7] {
        let own = &self.object.registration;
        let [stored, cost] = match &self.record {
            Some(record) => [date(record.origin.time), format_amount(record.cost)],
            None => [
                format!("~{}", date(expiry.past_time_of(own.start_epoch))),
                format!("~{}", format_amount(self.estimated_cost(shards, expiry))),
            ],
        };
        // It is whole only as long as all its blobs are.
        let first = self
            .blobs()
            .min_by_key(|own| (own.state == BlobState::Certified, own.end_epoch))
            .unwrap_or(own);
        let expires = match first.state {
            BlobState::Certified => expiry.date_of(first.end_epoch),
            BlobState::Registered => "unfinished".into(),
            state => state.to_string(),
        };
        let notes =
            [self.is_encrypted().then_some("encrypted"), own.permanent.then_some("permanent")];
        let kind =
            Vec::from_iter([self.kind()].into_iter().chain(notes.into_iter().flatten())).join(", ");
        let published = self.published.iter().map(|name| format!("(published as {name})"));
        let name =
            Vec::from_iter(self.path().map(str::to_owned).into_iter().chain(published)).join(" ");
        [
            self.object.id.to_string(),
            kind,
            self.size().map_or("-".into(), size),
            stored,
            cost,
            expires,
            plain(name),
        ]
    }
}

async fn rows(objects: &Objects, owned: &[(AnyId, Registration)]) -> Result<Vec<Row>, Failure> {
    let account = objects.client().account()?;
    let (grouped, names) =
        tokio::join!(objects.group(owned), account.chain().names_of(account.address()));
    let mut published: HashMap<AnyId, Vec<String>> = HashMap::new();
    match names {
        Err(ChainError::Unsupported { .. }) => {}
        names => {
            for (name, id) in
                names?.into_iter().filter_map(|(name, record)| Some((name, record.id?)))
            {
                published.entry(id).or_default().push(name.as_str().to_owned());
            }
        }
    }
    let unread =
        Vec::from_iter(grouped.iter().filter(|object| object.is_unread).map(|object| &object.id));
    if !unread.is_empty() {
        terminal::warn(format_args!(
            "the nodes do not give the manifest of {}, so the parts of that are listed by themselves",
            terminal::some_of(unread.iter())
        ));
    }
    let mut records = Catalog::of(objects.client()).await?.records();
    let row = |object: OwnedObject| Row {
        record: records.remove(&object.id),
        published: published.remove(&object.id).unwrap_or_default(),
        object,
    };
    Ok(grouped.into_iter().map(row).collect())
}

fn to_json(owned: &[(AnyId, Registration)], rows: &[Row], expiry: &Expiry) -> Value {
    let by_id = HashMap::<&AnyId, &Row>::from_iter(rows.iter().map(|row| (&row.object.id, row)));
    let mut wholes: HashMap<BlobId, Vec<String>> = HashMap::new();
    for Row { object, .. } in rows {
        object
            .parts
            .iter()
            .for_each(|part| wholes.entry(part.blob).or_default().push(object.id.to_string()));
    }
    let entry = |(id, own): &(AnyId, Registration)| {
        let row = by_id.get(id);
        let (record, path) =
            (row.and_then(|row| row.record.as_ref()), row.and_then(|row| row.path()));
        json!({
            "id": id.to_string(),
            "size": own.length,
            "state": own.state.to_string(),
            "end_epoch": own.end_epoch.0,
            "end_time": own.state.is_live().then(|| expiry.time_of(own.end_epoch)),
            "permanent": own.permanent,
            "object_id": own.id.object_id(),
            "kind": row.map_or("part", |row| row.kind()),
            "part_of": wholes.get(&own.blob).cloned().unwrap_or_default(),
            "name": path.and_then(|path| path.rsplit('/').next()),
            "path": path,
            "published": row.map_or(&[][..], |row| &row.published),
            "encrypted": row.is_some_and(|row| row.is_encrypted()),
            "total_size": row.and_then(|row| row.size()),
            "stored_time": record.map(|record| record.origin.time),
            "cost": record.map(|record| record.cost.to_string()),
        })
    };
    owned.iter().map(entry).collect()
}

fn blob_table(owned: &[(AnyId, Registration)], expiry: &Expiry) -> String {
    let row = |(id, own): &(AnyId, Registration)| {
        let permanent = if own.permanent { "yes" } else { "no" };
        [
            id.to_string(),
            size(own.length),
            own.state.to_string(),
            own.end_epoch.to_string(),
            if own.state.is_live() { expiry.date_of(own.end_epoch) } else { "-".into() },
            permanent.into(),
            format!("{:#x}", own.id.0),
        ]
    };
    table(
        ["ID", "SIZE", "STATE", "END EPOCH", "EXPIRES", "PERMANENT", "OBJECT ID"],
        owned.iter().map(row),
    )
}

pub(super) async fn run(global: &Global, includes_ended: bool, shows_blobs: bool) -> Outcome {
    let objects = Objects::new(global.writer()?);
    let chain = objects.client().chain()?;
    let (owned, expiry) =
        (objects.registrations(includes_ended).await?, Expiry::read(chain).await?);
    let rows =
        if shows_blobs && !global.json { Vec::new() } else { rows(&objects, &owned).await? };
    let shards = chain.parameters().await?.shards;
    let text = match owned[..] {
        [] => "This wallet has no blobs.".to_owned(),
        _ if shows_blobs => blob_table(&owned, &expiry),
        _ => table(
            ["ID", "KIND", "SIZE", "STORED", "COST", "EXPIRES", "NAME"],
            rows.iter().map(|row| row.cells(shards, &expiry)),
        ),
    };
    Ok(Report::new(to_json(&owned, &rows, &expiry), text))
}
