//! The worker's duties on a node: listening, following the committee, and passing on streams and gossip.

use std::{
    collections::{HashMap, HashSet},
    error::Error,
    net::IpAddr,
};

use floe_proto::{AddressRecord, Domain, Identity, Multiaddr, PeerId, wire};
use futures::StreamExt as _;
use libp2p::{
    gossipsub::{self, IdentTopic, MessageAcceptance, MessageId},
    kad,
    swarm::SwarmEvent,
};
use prost::Message as _;
use tokio::sync::mpsc;
use tokio_util::compat::FuturesAsyncReadCompatExt as _;

use super::{QUEUE, Worker, search::MissingMembers};
use crate::{
    Channel, GossipMessage, Inbox, ListenError, NodeOptions, Verdict,
    dial_back::host,
    swarm::{self, BehaviourEvent},
    transport::LinkStats as _,
};

/// The most exchanges that wait for the node to take them. Strangers may fill half of the queue.
const CHANNELS: usize = 1024;

pub(super) struct Node {
    pub(super) identity: Identity,
    pub(super) domain: Domain,
    pub(super) announce: Vec<Multiaddr>,
    topic: IdentTopic,
    channels: mpsc::Sender<(PeerId, Channel)>,
    gossip: mpsc::Sender<GossipMessage>,
    pub(super) missing: MissingMembers,
    /// The sequence number of the address record with which each connected node introduced itself.
    pub(super) introduced: HashMap<PeerId, u64>,
    /// The host at the other end of each peer's newest connection.
    origins: HashMap<PeerId, IpAddr>,
    /// How many Kademlia records each connected stranger has put.
    pub(super) puts: HashMap<PeerId, u32>,
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl Worker {
    pub(crate) async fn listen(
        &mut self,
        options: NodeOptions,
    ) -> Result<(Inbox, AddressRecord), ListenError> {
        let NodeOptions { identity, domain, listen, announce, bootstrap } = options;
        let failed = |cause: String| ListenError { address: listen.clone(), cause };
        self.swarm.listen_on(listen.clone()).map_err(|error| failed(root_cause(&error)))?;
        loop {
            match self.swarm.select_next_some().await {
                SwarmEvent::NewListenAddr { .. } => break,
                SwarmEvent::ListenerError { error, .. } => return Err(failed(root_cause(&error))),
                SwarmEvent::ListenerClosed { .. } => {
                    return Err(failed("the socket closed".into()));
                }
                _ => {}
            }
        }

        let (channels, gossip) = (mpsc::channel(CHANNELS), mpsc::channel(QUEUE));
        self.node = Some(Node {
            identity,
            domain,
            announce,
            topic: swarm::topic(domain),
            channels: channels.0,
            gossip: gossip.0,
            missing: MissingMembers::default(),
            introduced: HashMap::new(),
            origins: HashMap::new(),
            puts: HashMap::new(),
        });
        for address in bootstrap {
            let peer = address.peer;
            self.book.add_hint(address);
            self.route_to(peer);
        }
        let record = self.announce().expect("the node has just been set");
        Ok((Inbox { channels: channels.1, gossip: gossip.1 }, record))
    }

    pub(super) fn handle_node_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let Some(node) = &mut self.node else { return };
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, stream)))
                if node.channels.capacity() > CHANNELS / 2
                    || self.members.borrow().contains(&peer) =>
            {
                let channel = Channel::new(
                    Box::new(stream.compat()),
                    self.traffic.clone(),
                    self.links.stranger(peer),
                );
                let _ = node.channels.try_send((peer, channel));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: source,
                message_id: id,
                message,
            })) => match wire::Gossip::decode(&message.data[..]) {
                Ok(message) => drop(node.gossip.try_send(GossipMessage { message, id, source })),
                Err(_) => self.report_validation(&id, source, Verdict::Reject),
            },
            SwarmEvent::Behaviour(BehaviourEvent::Kad(kad::Event::InboundRequest {
                request: kad::InboundRequest::PutRecord { source, record: Some(record), .. },
            })) => self.handle_put(&record, source),
            SwarmEvent::Behaviour(BehaviourEvent::Kad(kad::Event::OutboundQueryProgressed {
                id,
                result: kad::QueryResult::GetRecord(result),
                step,
                ..
            })) => {
                let is_newer = match result {
                    Ok(kad::GetRecordOk::FoundRecord(found)) => {
                        self.handle_record(&found.record, None)
                    }
                    _ => false,
                };
                if is_newer || step.last {
                    self.end_lookup(id);
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, endpoint, .. } => {
                node.origins.extend(host(endpoint.get_remote_address()).map(|ip| (peer_id, ip)));
                node.missing.remove(peer_id);
                self.update_gossip_score(peer_id);
                self.introduce_to(peer_id);
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                node.introduced.remove(&peer_id);
                node.origins.remove(&peer_id);
                node.puts.remove(&peer_id);
                if self.members.borrow().contains(&peer_id) {
                    node.missing.add_lost(peer_id);
                }
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                drop(self.announce())
            }
            _ => {}
        }
    }

    pub(super) fn origin(&self, peer: PeerId) -> Option<IpAddr> {
        self.node.as_ref()?.origins.get(&peer).copied()
    }

    fn update_gossip_score(&mut self, peer: PeerId) {
        if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
            swarm::set_membership_score(gossip, peer, self.members.borrow().contains(&peer));
        }
    }

    pub(super) fn set_members(&mut self, members: HashSet<PeerId>) {
        let before = self.members.send_replace(members.clone());
        before.symmetric_difference(&members).for_each(|peer| self.update_gossip_score(*peer));
        for gone in before.difference(&members) {
            self.swarm.behaviour_mut().limits.remove_peer_id(gone);
            if let Some(node) = &mut self.node {
                node.missing.remove(*gone);
            }
        }
        let own = *self.swarm.local_peer_id();
        for &peer in members.difference(&before).filter(|peer| **peer != own) {
            self.swarm.behaviour_mut().limits.bypass_peer_id(&peer);
            self.route_to(peer);
            if self.swarm.is_connected(&peer) {
                self.introduce_to(peer);
            } else if let Some(node) = &mut self.node {
                node.missing.add(peer);
            }
        }
    }

    pub(super) fn publish(&mut self, message: &wire::Gossip) {
        if let Some((node, gossip)) =
            self.node.as_ref().zip(self.swarm.behaviour_mut().gossip.as_mut())
            && let Err(error) = gossip.publish(node.topic.clone(), message.encode_to_vec())
        {
            tracing::debug!(%error, "gossip was not sent");
        }
    }

    pub(super) fn report_validation(&mut self, id: &MessageId, source: PeerId, verdict: Verdict) {
        let acceptance = match verdict {
            Verdict::Accept => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => MessageAcceptance::Reject,
        };
        if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
            gossip.report_message_validation_result(id, &source, acceptance);
        }
    }
}
