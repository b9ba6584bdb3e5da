//! Telling the transport who the members are, and saving what a restart needs when the chain is down.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use floe_p2p::Network;
use floe_proto::{PeerId, wire};
use tokio::time::timeout;

use crate::{index::Index, store::Store};

/// Members' addresses also change while the chain is down, and then the index does not tick.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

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
