//! The entry that says which shards of a blob are stored.

use std::collections::BTreeSet;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, ShardCount, ShardIndex};
use floe_proto::{Epoch, RegistrationId, wire};
use prost::Message as _;
use redb::{ReadableTable, TableDefinition, WriteTransaction};

use super::{checksum, meta};
use crate::store::DbError;

pub(super) const BLOBS: TableDefinition<'_, [u8; 32], &[u8]> = TableDefinition::new("blobs");

#[derive(prost::Message)]
struct Entry {
    #[prost(uint64, tag = "1")]
    length: u64,
    #[prost(uint64, tag = "2")]
    shards: u64,
    #[prost(uint32, tag = "3")]
    epoch: u32,
    #[prost(bytes = "bytes", tag = "4")]
    whole: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    partial: Bytes,
    #[prost(uint64, tag = "6")]
    registration: u64,
}

/// How far the chain had come when the node last signed for a blob, or healed it. A block that is
/// not that far can't show that the blob is no longer needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct GcWatermark {
    pub(crate) epoch: Epoch,
    pub(crate) registration: RegistrationId,
}

/// What the node has of one blob.
#[derive(Debug, Clone)]
pub(crate) struct Holding {
    pub(crate) layout: Layout,
    pub(crate) mark: GcWatermark,
    /// Shards with both slivers.
    pub(crate) whole: BTreeSet<ShardIndex>,
    /// Shards with the secondary sliver alone.
    pub(crate) partial: BTreeSet<ShardIndex>,
}

impl Holding {
    pub(crate) fn new(layout: Layout, mark: GcWatermark) -> Self {
        Self { layout, mark, whole: BTreeSet::new(), partial: BTreeSet::new() }
    }

    /// Whether it has this shard's sliver of a kind, or with `None` its header.
    pub(crate) fn has(&self, axis: Option<Axis>, shard: ShardIndex) -> bool {
        self.whole.contains(&shard)
            || (axis != Some(Axis::Primary) && self.partial.contains(&shard))
    }

    /// The shards for which [`Self::has`] holds, in ascending order.
    pub(crate) fn with(&self, axis: Option<Axis>) -> Vec<ShardIndex> {
        self.whole.union(&self.partial).copied().filter(|shard| self.has(axis, *shard)).collect()
    }

    /// Those of `shards` whose sliver of this kind it lacks.
    pub(crate) fn lacking(&self, axis: Axis, shards: &[ShardIndex]) -> Vec<ShardIndex> {
        shards.iter().copied().filter(|shard| !self.has(Some(axis), *shard)).collect()
    }

    /// The shards that it has beside those of `own`, which ascend.
    pub(crate) fn beyond(&self, own: &[ShardIndex]) -> Vec<ShardIndex> {
        self.with(None).into_iter().filter(|shard| own.binary_search(shard).is_err()).collect()
    }

    /// Says whether it had anything of the shard.
    pub(super) fn forget(&mut self, shard: ShardIndex) -> bool {
        self.whole.remove(&shard) | self.partial.remove(&shard)
    }

    /// The length of a shard's record.
    pub(crate) fn record_len(&self, shard: ShardIndex) -> usize {
        let part = |axis: Option<Axis>, len: usize| if self.has(axis, shard) { len } else { 0 };
        let secondary = self.layout.sliver_len(Axis::Secondary);
        part(None, secondary + PairHeader::byte_len(self.layout.shards()))
            + part(Some(Axis::Primary), self.layout.sliver_len(Axis::Primary))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.whole.union(&self.partial).map(|shard| self.record_len(*shard) as u64).sum()
    }

    /// A damaged entry counts as none.
    pub(super) fn load(
        table: &impl ReadableTable<[u8; 32], &'static [u8]>,
        id: BlobId,
    ) -> Result<Option<Self>, DbError> {
        Ok(table.get(id.0)?.and_then(|value| Self::decode(id, value.value())))
    }

    /// Lets `change` alter, make or remove a blob's entry, and keeps the count of bytes.
    pub(super) fn update<T>(
        transaction: &WriteTransaction,
        id: BlobId,
        change: impl FnOnce(&mut Option<Self>) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let mut table = transaction.open_table(BLOBS)?;
        let mut holding = Self::load(&table, id)?;
        let before = holding.as_ref().map_or(0, Self::bytes);
        let result = change(&mut holding)?;
        match &holding {
            Some(holding) => table.insert(id.0, &checksum::close(&id.0, holding.encode())[..])?,
            None => table.remove(id.0)?,
        };
        if table.get(id.0)?.is_some() != holding.is_some() {
            return Err(DbError::Disordered);
        }
        meta::recount(transaction, before, holding.as_ref().map_or(0, Self::bytes))?;
        Ok(result)
    }

    fn decode(id: BlobId, value: &[u8]) -> Option<Self> {
        let entry = Entry::decode(checksum::open(&id.0, value)?).ok()?;
        let shards = ShardCount::new(entry.shards).ok()?;
        let set = |bytes: &[u8]| wire::shard_set(shards, bytes).ok().map(BTreeSet::from_iter);
        Some(Self {
            layout: Layout::new(shards, entry.length).ok()?,
            mark: GcWatermark {
                epoch: Epoch(entry.epoch),
                registration: RegistrationId(entry.registration),
            },
            whole: set(&entry.whole)?,
            partial: set(&entry.partial)?,
        })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let shards = self.layout.shards();
        let bytes = |set: &BTreeSet<ShardIndex>| {
            wire::shard_set_bytes(shards, &Vec::from_iter(set.iter().copied()))
        };
        let entry = Entry {
            length: self.layout.blob_len(),
            shards: shards.get() as u64,
            epoch: self.mark.epoch.0,
            registration: self.mark.registration.0,
            whole: bytes(&self.whole),
            partial: bytes(&self.partial),
        };
        entry.encode_to_vec()
    }
}
