//! Finding out whether others can dial this node.
//!
//! A node dials the members itself, so it can look well from behind a closed port while no client
//! gets through. It asks members to dial it from a new socket, which no NAT has seen.

use std::{sync::Arc, time::Duration};

use floe_p2p::Network;
use floe_proto::PeerId;
use rand::seq::IteratorRandom as _;
use tokio::time::sleep;

use crate::{index::Index, runtime::Metrics};

/// Members that must all fail before the node counts as out of reach.
const WITNESSES: usize = 3;
/// The pause between two checks doubles from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(600));
/// How long a node that has just started may be alone before it says so.
const ISOLATION_WARNING: Duration = Duration::from_secs(30);

pub(crate) async fn run(
    (index, network, own, metrics): (Arc<Index>, Network, PeerId, Arc<Metrics>),
) {
    let mut pause = PAUSE.0;
    loop {
        sleep(pause).await;
        let committee = index.committee();
        let others = || committee.peer_ids().filter(|peer| *peer != own);
        let connected = others().filter(|peer| network.is_connected(*peer));
        let witnesses: Vec<PeerId> = connected.sample(&mut rand::rng(), WITNESSES);
        if witnesses.is_empty() && others().next().is_some() && pause > ISOLATION_WARNING {
            metrics.note_error("can't reach any member; check `bootstrap` in the network file");
        }
        let verdict = check(&network, own, &metrics, witnesses).await;
        pause = if verdict == Some(true) { PAUSE.1 } else { PAUSE.1.min(2 * pause) };
        let before = verdict.and_then(|_| metrics.reachable.send_replace(verdict));
        if (before, verdict) == (Some(false), Some(true)) {
            tracing::info!("peers can reach this node again");
        }
    }
}

/// Whether any of the witnesses can dial the node, or `None` if none of them has tried.
async fn check(
    network: &Network,
    own: PeerId,
    metrics: &Metrics,
    witnesses: Vec<PeerId>,
) -> Option<bool> {
    let mut failed = None;
    for peer in witnesses {
        match network.ask_to_dial_back(peer).await {
            Ok((true, _)) => return Some(true),
            Ok((false, seen)) => failed = Some(seen),
            Err(error) => tracing::debug!(%peer, %error, "a member did not dial back"),
        }
    }
    let seen = failed?.map(|ip| format!(", and see it at {ip}")).unwrap_or_default();
    let records = network.records(vec![own]).await;
    let addresses = records.iter().flat_map(|record| record.addresses()).map(ToString::to_string);
    metrics.note_error(format_args!(
        "peers can't reach this node at {}{seen}; open or forward the UDP port, and name it with --announce",
        Vec::from_iter(addresses).join(" or ")
    ));
    Some(false)
}
