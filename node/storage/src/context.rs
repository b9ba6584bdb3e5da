//! What a running node's tasks share.

use std::sync::Arc;

use floe_p2p::Network;
use floe_proto::{SecretKey, wire};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{db::DbError, metrics::Metrics, store::Store, view::View};

/// The sliver bytes that all exchanges together may have in memory.
const BUDGET: usize = 256 << 20;

pub(crate) struct Context {
    pub(crate) key: SecretKey,
    pub(crate) view: View,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) metrics: Metrics,
    budget: Arc<Semaphore>,
}

impl Context {
    pub(crate) fn new(key: SecretKey, view: View, store: Store, network: Network) -> Self {
        Self {
            key,
            view,
            store,
            network,
            metrics: Metrics::new(),
            budget: Arc::new(Semaphore::new(BUDGET)),
        }
    }

    /// Waits for room to hold `bytes` in memory.
    pub(crate) async fn reserve(&self, bytes: usize) -> OwnedSemaphorePermit {
        let permit = self.budget.clone().acquire_many_owned(bytes.min(BUDGET) as u32);
        permit.await.expect("the budget is never closed")
    }

    pub(crate) async fn directory(&self) -> wire::Directory {
        let committee = self.view.committee();
        let records = self.network.records(committee.peer_ids().collect()).await;
        wire::Directory {
            committee: Some((&*committee).into()),
            records: records.iter().map(Into::into).collect(),
        }
    }

    pub(crate) async fn health(&self) -> Result<wire::Health, DbError> {
        let committee = self.view.committee();
        let connected = committee.peer_ids().filter(|peer| self.network.is_connected(*peer));
        let peers = self.network.records(connected.collect()).await.len() as u32;
        Ok(wire::Health {
            epoch: committee.epoch().0,
            shards: self.view.own_shards(&committee).len() as u32,
            blobs: self.store.blob_count().await?,
            peers,
            chain_reachable: self.view.is_reachable(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
        })
    }
}
