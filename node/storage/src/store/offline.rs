//! Access to a node's slivers for tests and benchmarks, so that none of them needs to know the format.

use std::{ops::Range, path::PathBuf};

use floe_codec::{BlobId, EncodedBlob, ShardIndex};
use floe_proto::{Epoch, RegistrationId};

use super::{
    DbError, GcWatermark, Owner, Piece, Store,
    chunks::CHUNKS,
    record::{HEADER, PRIMARY, Record, SECONDARY},
};
use crate::NodeError;

const PAGE: usize = 256;

/// The database files of a stopped node. Call [`Self::close`] before the node is started.
pub struct OfflineStore(Store);

impl OfflineStore {
    pub(crate) async fn open(owner: Owner, disks: Vec<PathBuf>) -> Result<Self, NodeError> {
        Store::open(owner, disks).await.map(Self)
    }

    fn failed(&self, error: DbError) -> NodeError {
        NodeError::Database { path: self.0.volumes.disks[0].clone(), problem: error.to_string() }
    }

    /// The next blobs after `last`, each with the shards that have both slivers. An empty page is the last.
    pub async fn blobs_after(
        &self,
        last: Option<BlobId>,
    ) -> Result<Vec<(BlobId, Vec<ShardIndex>)>, NodeError> {
        let ids = self.0.ids_after(last, PAGE).await.map_err(|error| self.failed(error))?;
        let holdings = self.0.holdings(ids.clone()).await.map_err(|error| self.failed(error))?;
        let shards = holdings
            .into_iter()
            .map(|held| Vec::from_iter(held.into_iter().flat_map(|held| held.whole)));
        Ok(ids.into_iter().zip(shards).collect())
    }

    /// Stores a blob's slivers for some shards, as an upload for that registration and epoch does.
    pub async fn insert(
        &self,
        blob: &EncodedBlob,
        shards: &[ShardIndex],
        epoch: Epoch,
        registration: RegistrationId,
    ) -> Result<(), NodeError> {
        let (layout, mark) = (blob.metadata().layout(), GcWatermark { epoch, registration });
        let stored = self.0.put(blob.id(), layout, mark, Piece::pairs_of(blob, shards)).await;
        stored.map(drop).map_err(|error| self.failed(error))
    }

    /// Lets `change` alter the two slivers and the header of each of these shards. The node's checksums
    /// then show the change, unless `fix_checksums` is set.
    pub async fn alter(
        &self,
        id: BlobId,
        shards: Vec<ShardIndex>,
        change: fn(&mut [u8]),
        fix_checksums: bool,
    ) -> Result<(), NodeError> {
        let altered = self.0.alter(id, shards, SECONDARY..PRIMARY + 1, change, fix_checksums);
        altered.await.map_err(|error| self.failed(error))
    }

    /// Finishes all writes, and releases the files.
    pub async fn close(self) {
        self.0.close().await;
    }
}

impl Store {
    async fn alter(
        &self,
        id: BlobId,
        shards: Vec<ShardIndex>,
        parts: Range<usize>,
        change: fn(&mut [u8]),
        fix_checksums: bool,
    ) -> Result<(), DbError> {
        let found = (self.volumes.find(id).await?, self.holding(id).await?);
        let (Some(volume), Some(holding)) = found else { return Ok(()) };
        let written = volume.db.write(move |transaction| {
            let mut table = transaction.open_table(CHUNKS)?;
            shards.into_iter().try_for_each(|shard| {
                Record::new(id, holding.layout, shard).alter(
                    &mut table,
                    parts.clone(),
                    change,
                    fix_checksums,
                )
            })
        });
        written.await
    }

    /// Overwrites these shards' secondary slivers with zeros, so that no checksum shows it.
    pub(crate) async fn erase_secondary(
        &self,
        id: BlobId,
        shards: Vec<ShardIndex>,
    ) -> Result<(), DbError> {
        self.alter(id, shards, SECONDARY..HEADER, |data| data.fill(0), true).await
    }
}
