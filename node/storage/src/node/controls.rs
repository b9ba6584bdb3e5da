//! Reaching into a running node's store, so that a test can make the node cheat without knowing its format.

use floe_codec::{BlobId, Layout, ShardIndex};
use floe_proto::Epoch;

use super::{NodeStatus, status::Reporter};
use crate::{NodeError, service::Backend, store::DbError};

const PAGE: usize = 1024;

/// A handle to a node's slivers. It stays usable until the node stops.
#[derive(Clone)]
pub struct StoreControls(pub(super) Reporter);

fn failed(error: DbError) -> NodeError {
    NodeError::Database { path: "data".into(), problem: error.to_string() }
}

impl StoreControls {
    /// The node's newest epoch.
    pub fn epoch(&self) -> Epoch {
        self.0.backend.index.committee().epoch()
    }

    /// What the node serves at `/status`.
    pub async fn status(&self) -> Result<NodeStatus, NodeError> {
        self.0.status().await.map_err(failed)
    }

    /// Every stored blob, with the shards of which the node has both slivers.
    pub async fn stored_shards(&self) -> Result<Vec<(BlobId, Vec<ShardIndex>)>, NodeError> {
        let store = &self.0.backend.store;
        let ids = store.ids_after(None, usize::MAX).await.map_err(failed)?;
        let holdings = store.holdings(ids.clone()).await.map_err(failed)?;
        let shards = holdings
            .into_iter()
            .map(|held| Vec::from_iter(held.into_iter().flat_map(|held| held.whole)));
        Ok(ids.into_iter().zip(shards).collect())
    }

    /// The stored blobs that are certified, each with its layout and the end of its term.
    pub async fn certified_blobs(&self) -> Result<Vec<(BlobId, Layout, Epoch)>, NodeError> {
        let (Backend { index, store, .. }, mut all) = (&*self.0.backend, Vec::new());
        let mut ids = store.ids_after(None, PAGE).await.map_err(failed)?;
        while let Some(&last) = ids.last() {
            let (records, holdings) =
                tokio::try_join!(index.blobs(ids.clone()), store.holdings(ids.clone()))
                    .map_err(failed)?;
            let found = ids.into_iter().zip(records).zip(holdings);
            all.extend(
                found
                    .filter_map(|((id, record), held)| Some((id, held?.layout, record?.live?.end))),
            );
            ids = store.ids_after(Some(last), PAGE).await.map_err(failed)?;
        }
        Ok(all)
    }

    /// Drops these blobs, without queueing them for healing.
    pub async fn remove(&self, ids: Vec<BlobId>) -> Result<(), NodeError> {
        let holdings = self.0.backend.store.holdings(ids.clone()).await.map_err(failed)?;
        let marks = holdings.into_iter().map(|held| held.map(|held| held.mark));
        self.0
            .backend
            .store
            .remove(ids.into_iter().zip(marks).collect())
            .await
            .map(drop)
            .map_err(failed)
    }

    /// Overwrites a blob's secondary slivers with zeros, and puts their checksums right. The format has no way to
    /// keep a primary sliver without the room for the other.
    pub async fn erase_secondary(&self, id: BlobId) -> Result<(), NodeError> {
        self.0
            .backend
            .store
            .erase_secondary(id, self.0.backend.index.shards())
            .await
            .map_err(failed)
    }

    /// Queues every live blob that the node lacks for healing.
    pub async fn queue_all(&self) -> Result<(), NodeError> {
        let Backend { index, store, .. } = &*self.0.backend;
        let mut live = index.live_after(None, PAGE).await.map_err(failed)?;
        while let Some(&last) = live.last() {
            let ids = live.iter().map(|key| BlobId(key.1)).collect();
            store.queue_lacking(ids, &index.shards(), true).await.map_err(failed)?;
            live = index.live_after(Some(last), PAGE).await.map_err(failed)?;
        }
        Ok(())
    }
}
