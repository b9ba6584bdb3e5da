//! The entry that says which shards of a blob are stored.

use std::collections::BTreeSet;

use bytes::Bytes;
use floe_codec::{BlobId, Layout, ShardCount, ShardIndex};
use floe_proto::{Epoch, wire};
use prost::Message as _;
use redb::{ReadableTable, Table, TableDefinition};

use super::seal;
use crate::db::DbError;

pub(super) const BLOBS: TableDefinition<'_, [u8; 32], &[u8]> = TableDefinition::new("blobs");

#[derive(prost::Message)]
struct Entry {
    #[prost(uint64, tag = "1")]
    length: u64,
    #[prost(uint64, tag = "2")]
    shards: u64,
    #[prost(uint32, tag = "3")]
    vouched_in: u32,
    #[prost(bytes = "bytes", tag = "4")]
    whole: Bytes,
}

/// What the node has of one blob.
#[derive(Debug, Clone)]
pub(crate) struct Holding {
    pub(crate) layout: Layout,
    /// The last epoch in which the node may have signed for it.
    pub(crate) vouched_in: Epoch,
    /// Shards with both slivers.
    pub(crate) whole: BTreeSet<ShardIndex>,
}

impl Holding {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, vouched_in: Epoch(0), whole: BTreeSet::new() }
    }

    /// A damaged entry counts as none.
    pub(super) fn load(
        table: &impl ReadableTable<[u8; 32], &'static [u8]>,
        id: BlobId,
    ) -> Result<Option<Self>, DbError> {
        Ok(table.get(id.0)?.and_then(|value| Self::decode(id, value.value())))
    }

    fn decode(id: BlobId, value: &[u8]) -> Option<Self> {
        let entry = Entry::decode(seal::open(&id.0, value)?).ok()?;
        let shards = ShardCount::new(entry.shards).ok()?;
        Some(Self {
            layout: Layout::new(shards, entry.length).ok()?,
            vouched_in: Epoch(entry.vouched_in),
            whole: wire::shard_set(shards, &entry.whole).ok()?.into_iter().collect(),
        })
    }

    pub(super) fn save(
        &self,
        table: &mut Table<'_, [u8; 32], &'static [u8]>,
        id: BlobId,
    ) -> Result<(), DbError> {
        let shards = self.layout.shards();
        let entry = Entry {
            length: self.layout.blob_len(),
            shards: shards.get() as u64,
            vouched_in: self.vouched_in.0,
            whole: wire::shard_set_bytes(shards, &Vec::from_iter(self.whole.iter().copied())),
        };
        table.insert(id.0, &seal::close(&id.0, entry.encode_to_vec())[..])?;
        Ok(())
    }
}
