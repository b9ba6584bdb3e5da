//! The libp2p stack and its settings.

use std::{collections::HashSet, time::Duration};

use libp2p::{
    PeerId, StreamProtocol, Swarm, Transport as _, connection_limits,
    core::{muxing::StreamMuxerBox, upgrade::Version},
    gossipsub,
    identity::Keypair,
    kad::{self, store::MemoryStore},
    swarm::{self, NetworkBehaviour, behaviour::toggle::Toggle},
};
use sha2::{Digest as _, Sha256};
use tokio::sync::watch;

use crate::{
    book::MAX_STRANGERS,
    quic::{Links, Quic},
    streams::Streams,
};

const KADEMLIA: StreamProtocol = StreamProtocol::new("/floe/kad/1");
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Inbound connections from outside the committee, which is exempt.
const MAX_INBOUND: u32 = 1024;
const MAX_PER_PEER: u32 = 8;

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    pub(crate) limits: connection_limits::Behaviour,
    pub(crate) streams: Streams,
    pub(crate) kad: Toggle<kad::Behaviour<MemoryStore>>,
    pub(crate) gossip: Toggle<gossipsub::Behaviour>,
}

/// A node has Kademlia and gossip; a client only opens streams.
pub(crate) fn build(
    keypair: &Keypair,
    is_node: bool,
    members: watch::Receiver<HashSet<PeerId>>,
    links: Links,
) -> Swarm<Behaviour> {
    let peer = keypair.public().to_peer_id();
    let transport = Quic::new(keypair, links)
        .map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));

    let limits = connection_limits::ConnectionLimits::default()
        .with_max_pending_incoming(Some(MAX_INBOUND))
        .with_max_established_incoming(Some(MAX_INBOUND))
        .with_max_established_per_peer(Some(MAX_PER_PEER));
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::new(members),
        kad: is_node.then(|| kademlia(peer)).into(),
        gossip: is_node.then(gossip).into(),
    };
    let mut config =
        swarm::Config::with_tokio_executor().with_idle_connection_timeout(IDLE_TIMEOUT);
    if !is_node {
        // Sends a request without waiting a round trip for the protocol to be confirmed.
        config = config.with_substream_upgrade_protocol_override(Version::V1Lazy);
    }
    Swarm::new(transport.boxed(), behaviour, peer, config)
}

fn kademlia(peer: PeerId) -> kad::Behaviour<MemoryStore> {
    let mut config = kad::Config::new(KADEMLIA);
    config
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_periodic_bootstrap_interval(None)
        .set_query_timeout(Duration::from_secs(15));
    let limits =
        kad::store::MemoryStoreConfig { max_records: 2 * MAX_STRANGERS, ..Default::default() };
    let mut kad = kad::Behaviour::with_config(peer, MemoryStore::with_config(peer, limits), config);
    kad.set_mode(Some(kad::Mode::Server));
    kad
}

fn gossip() -> gossipsub::Behaviour {
    // Each message proves itself, so who sent it first does not matter.
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| Sha256::digest(&message.data).to_vec().into())
        .build()
        .expect("the settings are fixed");
    gossipsub::Behaviour::new(gossipsub::MessageAuthenticity::Anonymous, config)
        .expect("anonymous messages suit anonymous validation")
}
