//! What a running node's tasks share.

use std::collections::BTreeSet;

use floe_chain::Account;
use floe_p2p::{Network, Sources};
use floe_proto::{Identity, PeerId, SecretKey, wire};
use tokio::sync::{Semaphore, watch};

use crate::{
    NodeFolder,
    allowance::Allowance,
    challenge::Payloads,
    claims::Claims,
    db::DbError,
    sectors::Sectors,
    store::Store,
    tally::Tally,
    view::{ChainHealth, View},
};

/// Batches of recovery symbols that are computed at once, which leaves readers their turn.
const CODING_TURNS: usize = 2;

pub(crate) struct Context {
    pub(crate) peer: PeerId,
    pub(crate) identity: Identity,
    pub(crate) key: SecretKey,
    pub(crate) account: Account,
    pub(crate) view: View,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) sources: Sources,
    /// The same connections, with the traffic of challenges counted apart.
    pub(crate) challenging: Network,
    pub(crate) payloads: watch::Sender<Payloads>,
    pub(crate) tally: Tally,
    pub(crate) claims: Claims,
    pub(crate) coding: Semaphore,
    pub(crate) audits: Allowance,
    pub(crate) sectors: Sectors,
}

impl Context {
    pub(crate) fn new(
        folder: &NodeFolder,
        account: Account,
        view: View,
        store: Store,
        network: Network,
    ) -> Self {
        Self {
            peer: folder.peer_id(),
            identity: folder.identity.clone(),
            key: folder.key.clone(),
            sectors: Sectors::new(&folder.data_path()),
            audits: Allowance::new(folder.settings().audit_rate),
            account,
            view,
            store,
            sources: Sources::new(&network),
            challenging: network.metered(),
            payloads: watch::Sender::default(),
            network,
            tally: Tally::default(),
            claims: Claims::default(),
            coding: Semaphore::new(CODING_TURNS),
        }
    }

    /// The committees, and where their members and `others` are.
    pub(crate) async fn directory(&self, others: Vec<PeerId>) -> wire::Directory {
        let committees = self.view.committees();
        let peers: BTreeSet<PeerId> = committees.peer_ids().chain(others).collect();
        let records = self.network.records(peers.into_iter().collect()).await;
        wire::Directory {
            committee: Some((&*committees.current).into()),
            previous: committees.previous.as_deref().map(Into::into),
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
            chain_reachable: self.view.health() == ChainHealth::Current,
            chain_stale: self.view.health() == ChainHealth::Stale,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            backlog: self.store.backlog().await?,
            disk_full: self.store.is_full().await?,
        })
    }
}
