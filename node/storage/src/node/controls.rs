//! Reaching into a running node's store, so that a test can make the node cheat without knowing its format.

use std::sync::Arc;

use floe_codec::{BlobId, Layout};
use floe_proto::Epoch;

use crate::{NodeError, service::Backend, store::DbError};

const PAGE: usize = 1024;

/// A handle to a node's slivers. It stays usable until the node stops.
#[derive(Clone)]
pub struct StoreControls(pub(super) Arc<Backend>);

fn failed(error: DbError) -> NodeError {
    NodeError::Database { path: "data".into(), problem: error.to_string() }
}

impl StoreControls {
    /// The node's newest epoch.
    pub fn epoch(&self) -> Epoch {
        self.0.index.committee().epoch()
    }

    /// The stored blobs that are certified, each with its layout and the end of its term.
    pub async fn certified_blobs(&self) -> Result<Vec<(BlobId, Layout, Epoch)>, NodeError> {
        let (Backend { index, store, .. }, mut all) = (&*self.0, Vec::new());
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
        let holdings = self.0.store.holdings(ids.clone()).await.map_err(failed)?;
        let marks = holdings.into_iter().map(|held| held.map(|held| held.mark));
        self.0.store.remove(ids.into_iter().zip(marks).collect()).await.map(drop).map_err(failed)
    }

    /// Overwrites a blob's secondary slivers with zeros, and puts their checksums right. The format has no way to
    /// keep a primary sliver without the room for the other.
    pub async fn erase_secondary(&self, id: BlobId) -> Result<(), NodeError> {
        self.0.store.erase_secondary(id, self.0.index.shards()).await.map_err(failed)
    }

    /// Queues every live blob that the node lacks for healing.
    pub async fn queue_all(&self) -> Result<(), NodeError> {
        let Backend { index, store, .. } = &*self.0;
        let mut live = index.live_after(None, PAGE).await.map_err(failed)?;
        while let Some(&last) = live.last() {
            let ids = live.iter().map(|key| BlobId(key.1)).collect();
            store.queue_lacking(ids, &index.shards(), true).await.map_err(failed)?;
            live = index.live_after(Some(last), PAGE).await.map_err(failed)?;
        }
        Ok(())
    }
}
