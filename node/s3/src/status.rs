//! What a server has, and how much of that is safe.

use floe_codec::{Layout, ShardCount};
use serde::{Deserialize, Serialize};

use crate::{
    Role,
    error::Result,
    index::{Rows as _, View, key, now, records::Obsolete, state::State},
    renewal::needed_blobs,
};

/// The status of a folder. `docs/s3.md` explains the fields. Dates are seconds since 1970.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the manual has the table")]
pub struct Status {
    pub objects: u64,
    pub bytes: u64,
    pub unflushed_bytes: u64,
    pub unflushed_changes: u64,
    pub unflushed_seconds: u64,
    pub log_bytes: u64,
    pub stored_size: u64,
    pub blobs: u64,
    pub first_expiry: Option<u64>,
    pub first_expiry_epoch: Option<u32>,
    pub funded_until: Option<u64>,
    pub balance: Option<String>,
    pub lost_blobs: u64,
    pub damaged: u64,
    pub role: Role,
    /// The rest is known only while a server runs.
    pub endpoint: Option<String>,
    pub metrics: Option<String>,
    pub max_log_bytes: Option<u64>,
    pub flush_error: Option<String>,
    pub renewal_error: Option<String>,
}

/// The bytes that a blob of this length is billed for.
pub(crate) fn bill(shards: ShardCount, len: u64) -> u64 {
    Layout::new(shards, len).map_or(0, Layout::stored_size)
}

impl Status {
    pub(crate) fn of(view: &View) -> Result<Self> {
        let state: State = view.get(&key::state())?.unwrap_or_default();
        let mut blobs = needed_blobs(view)?;
        let obsolete =
            view.all::<Obsolete>(&[key::OBSOLETE])?.into_iter().map(|(_, obsolete)| obsolete);
        blobs.extend(
            obsolete.filter(|one| one.generation <= state.published.generation).map(|one| one.blob),
        );
        let shards = ShardCount::new(state.shards.into()).ok();
        let (unflushed, oldest) = (state.unflushed(), state.flushing_since.or(state.changed_since));
        Ok(Self {
            objects: state.totals.objects,
            bytes: state.totals.bytes,
            unflushed_bytes: unflushed.content_bytes.saturating_add(unflushed.row_bytes),
            unflushed_changes: unflushed.changes,
            unflushed_seconds: oldest.map_or(0, |since| now().saturating_sub(since) / 1000),
            log_bytes: state.backlog(),
            stored_size: shards
                .map_or(0, |shards| blobs.iter().map(|blob| bill(shards, blob.len.into())).sum()),
            blobs: blobs.len() as u64,
            role: Role::of(&state),
            first_expiry: state.forecast.first_expiry,
            first_expiry_epoch: state.forecast.first_expiry_epoch,
            funded_until: state.forecast.funded_until,
            balance: state.forecast.balance,
            lost_blobs: state.forecast.lost_blobs,
            damaged: state.damaged,
            endpoint: None,
            metrics: None,
            max_log_bytes: None,
            flush_error: None,
            renewal_error: None,
        })
    }
}
