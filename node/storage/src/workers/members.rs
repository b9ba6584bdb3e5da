//! Telling the transport who the members are, and saving what a restart needs when the chain is down.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use floe_p2p::{Network, PeerError};
use floe_proto::{PeerId, PeerKey, wire};
use rand::seq::IteratorRandom as _;
use tokio::time::timeout;

use crate::{index::Index, store::Store};

/// Members' addresses also change while the chain is down, and then the index does not tick.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// The members that are asked where a provider without a seat is.
const ADDRESS_SOURCES: usize = 3;

/// The committees, and the addresses of their members and of `others`.
pub(crate) async fn directory(
    index: &Index,
    network: &Network,
    others: Vec<PeerId>,
) -> wire::Directory {
    let committees = index.committees();
    let peers: BTreeSet<PeerId> = committees.peer_ids().chain(others).collect();
    let records = network.records(peers.into_iter().collect()).await;
    wire::Directory {
        committee: Some((&*committees.current).into()),
        previous: committees.previous.as_deref().map(Into::into),
        records: records.iter().map(Into::into).collect(),
    }
}

/// Connects to a provider. The node knows the addresses of members only, so it asks them for any other.
pub(crate) async fn reach(
    index: &Index,
    network: &Network,
    peer: PeerKey,
) -> Result<(), PeerError> {
    let committee = index.committee();
    if !network.is_connected(peer.peer_id())
        && committee.peer_ids().all(|member| member != peer.peer_id())
    {
        let members = committee
            .peer_ids()
            .filter(|member| network.is_connected(*member))
            .sample(&mut rand::rng(), ADDRESS_SOURCES);
        futures::future::join_all(
            members
                .into_iter()
                .map(|member| network.directory(member, std::slice::from_ref(&peer))),
        )
        .await;
    }
    network.connect(peer.peer_id()).await
}

pub(crate) async fn run((index, store, network): (Arc<Index>, Store, Network)) {
    let (mut ticks, mut members) = (index.clock(), HashSet::new());
    // The directory in the database, and the database's count of losses when it was saved.
    let mut saved = store.directory().await.ok().flatten().map(|saved| (saved, store.losses()));
    loop {
        let _ = timeout(LONGEST_WAIT, ticks.changed()).await;
        let current: HashSet<PeerId> = index.committees().peer_ids().collect();
        if current != members {
            members.clone_from(&current);
            network.set_members(current).await;
        }
        let current = (directory(&index, &network, Vec::new()).await, store.losses());
        if saved.as_ref() != Some(&current) {
            match store.set_directory(&current.0).await {
                Ok(()) => saved = Some(current),
                Err(error) => tracing::debug!(%error, "can't save the directory"),
            }
        }
        if let Err(error) = index.save_timetable(&store).await {
            tracing::debug!(%error, "can't save the timetable");
        }
    }
}
