//! The libp2p stack and its settings.

use std::{collections::HashSet, time::Duration};

use floe_proto::Domain;
use libp2p::{
    PeerId, StreamProtocol, Swarm, Transport as _, connection_limits,
    core::{muxing::StreamMuxerBox, upgrade::Version},
    gossipsub::{self, IdentTopic, IdentityTransform, WhitelistSubscriptionFilter},
    identity::Keypair,
    kad::{self, store::MemoryStore},
    swarm::{self, NetworkBehaviour, behaviour::toggle::Toggle},
};
use sha2::{Digest as _, Sha256};
use tokio::sync::watch;

use crate::{
    address_book::MAX_STRANGERS,
    quic::{Links, Quic},
    streams::Streams,
};

const KADEMLIA: StreamProtocol = StreamProtocol::new("/floe/kad/1");
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_PER_PEER: u32 = 8;
/// The most new streams on a connection that have yet to name their protocol. Further ones wait in
/// QUIC.
const MAX_NEGOTIATIONS: usize = 32;

pub(crate) type Gossip = gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>;

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    pub(crate) limits: connection_limits::Behaviour,
    pub(crate) streams: Streams,
    pub(crate) kad: Toggle<kad::Behaviour<MemoryStore>>,
    pub(crate) gossip: Toggle<Gossip>,
}

/// A node has Kademlia and gossip; a client only opens streams.
pub(crate) fn build(
    keypair: &Keypair,
    node_of: Option<Domain>,
    members: watch::Receiver<HashSet<PeerId>>,
    links: Links,
) -> Swarm<Behaviour> {
    let peer = keypair.public().to_peer_id();
    let transport = Quic::new(keypair, links, members.clone())
        .map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));

    let limits = connection_limits::ConnectionLimits::default()
        .with_max_established_per_peer(Some(MAX_PER_PEER));
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::new(members),
        kad: node_of.map(|_| kademlia(peer)).into(),
        gossip: node_of.map(gossip).into(),
    };
    let mut config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIMEOUT)
        .with_max_negotiating_inbound_streams(MAX_NEGOTIATIONS);
    if node_of.is_none() {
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

pub(crate) fn topic(domain: Domain) -> IdentTopic {
    IdentTopic::new(format!("floe/1/{}/{:x}", domain.chain_id, domain.contract))
}

/// Lets a member take part in gossip. Any other peer gets a score so low that its messages are
/// dropped unread.
pub(crate) fn set_membership_score(gossip: &mut Gossip, peer: PeerId, is_member: bool) {
    let below_all = gossipsub::PeerScoreThresholds::default().graylist_threshold - 1.0;
    gossip.set_application_score(&peer, if is_member { 0.0 } else { below_all });
}

fn gossip(domain: Domain) -> Gossip {
    // Messages are anonymous: each carries its own proof, so who sent it first does not matter.
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| Sha256::digest(&message.data).to_vec().into())
        .build()
        .expect("the settings are fixed");
    let filter = WhitelistSubscriptionFilter([topic(domain).hash()].into());
    let mut gossip = Gossip::new_with_subscription_filter(
        gossipsub::MessageAuthenticity::Anonymous,
        config,
        filter,
    )
    .expect("anonymous messages suit anonymous validation");
    // A peer's score depends only on whether it is a member, and is forgotten when it disconnects.
    let scores = gossipsub::PeerScoreParams {
        app_specific_weight: 1.0,
        ip_colocation_factor_weight: 0.0,
        behaviour_penalty_weight: 0.0,
        slow_peer_weight: 0.0,
        retain_score: Duration::ZERO,
        ..Default::default()
    };
    gossip.with_peer_score(scores, Default::default()).expect("the weights are in range");
    gossip.subscribe(&topic(domain)).expect("the filter has this topic");
    gossip
}
