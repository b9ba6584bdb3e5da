//! The worker's duties on a node: listening, the Kademlia directory and gossip.

use std::{
    collections::{HashMap, HashSet},
    error::Error,
    net::IpAddr,
    time::SystemTime,
};

use floe_proto::{AddressRecord, Domain, Identity, Multiaddr, PeerId, PeerKey, wire};
use futures::StreamExt as _;
use libp2p::{
    gossipsub::{self, IdentTopic, MessageAcceptance, MessageId},
    kad::{self, store::RecordStore as _},
    swarm::SwarmEvent,
};
use prost::Message as _;
use tokio::sync::mpsc;
use tokio_util::compat::FuturesAsyncReadCompatExt as _;

use super::{QUEUE, Worker, search::Missing};
use crate::{
    Channel, Inbox, ListenError, NodeOptions, Rumour,
    dial_back::host,
    swarm::{self, BehaviourEvent},
};

/// Exchanges that the node has yet to look at. Strangers may fill half of these places.
const CHANNELS: usize = 1024;
/// The records that a stranger may put before it has to connect anew. Each costs a signature check.
const MAX_PUTS: u32 = 32;

pub(super) struct Node {
    identity: Identity,
    domain: Domain,
    announce: Vec<Multiaddr>,
    topic: IdentTopic,
    channels: mpsc::Sender<(PeerId, Channel)>,
    rumours: mpsc::Sender<Rumour>,
    pub(super) missing: Missing,
    /// The number of the record with which each connected node introduced itself.
    introduced: HashMap<PeerId, u64>,
    /// The host at the other end of each peer's newest connection.
    origins: HashMap<PeerId, IpAddr>,
    /// How many records each connected stranger has put.
    puts: HashMap<PeerId, u32>,
}

fn kad_record(record: &AddressRecord) -> kad::Record {
    kad::Record::new(record.peer_id().to_bytes(), wire::AddressRecord::from(record).encode_to_vec())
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

        let (channels, rumours) = (mpsc::channel(CHANNELS), mpsc::channel(QUEUE));
        self.node = Some(Node {
            identity,
            domain,
            announce,
            topic: swarm::topic(domain),
            channels: channels.0,
            rumours: rumours.0,
            missing: Missing::default(),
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
        Ok((Inbox { channels: channels.1, rumours: rumours.1 }, record))
    }

    /// Signs the addresses at which the node is to be reached now, and publishes them.
    fn announce(&mut self) -> Option<AddressRecord> {
        let node = self.node.as_ref()?;
        let mut addresses: Vec<Multiaddr> = node.announce.clone();
        if addresses.is_empty() {
            addresses.extend(self.swarm.listeners().cloned());
            addresses.sort_by_key(|address| host(address).is_some_and(|ip| ip.is_loopback()));
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let last = self.book.record(*self.swarm.local_peer_id()).map_or(0, AddressRecord::sequence);
        let sequence = now.max(last.saturating_add(1));
        let record = AddressRecord::sign(&node.identity, node.domain, sequence, addresses);
        self.book.add_record(record.clone());
        let kad = self.swarm.behaviour_mut().kad.as_mut()?;
        if let Err(error) = kad.put_record(kad_record(&record), kad::Quorum::One) {
            tracing::warn!(%error, "can't publish this node's address");
        }
        Some(record)
    }

    pub(super) fn handle_node_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let Some(node) = &mut self.node else { return };
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, stream)))
                if node.channels.capacity() > CHANNELS / 2
                    || self.members.borrow().contains(&peer) =>
            {
                let channel =
                    Channel::new(stream.compat(), self.traffic.clone(), self.links.guest(peer));
                let _ = node.channels.try_send((peer, channel));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: source,
                message_id: id,
                message,
            })) => match wire::Gossip::decode(&message.data[..]) {
                Ok(message) => drop(node.rumours.try_send(Rumour { message, id, source })),
                Err(_) => self.judge(&id, source, MessageAcceptance::Reject),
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
                let is_news = match result {
                    Ok(kad::GetRecordOk::FoundRecord(found)) => {
                        self.handle_record(&found.record, None)
                    }
                    _ => false,
                };
                if is_news || step.last {
                    self.end_lookup(id);
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, endpoint, .. } => {
                node.origins.extend(host(endpoint.get_remote_address()).map(|ip| (peer_id, ip)));
                node.missing.remove(peer_id);
                self.update_standing(peer_id);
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

    fn introduce_to(&mut self, peer: PeerId) {
        let is_node = self.members.borrow().contains(&peer)
            || self.book.has_hint(peer)
            || self.node.as_ref().is_some_and(|node| node.introduced.contains_key(&peer));
        let own = self.book.record(*self.swarm.local_peer_id()).filter(|_| is_node).map(kad_record);
        if let Some((record, kad)) = own.zip(self.swarm.behaviour_mut().kad.as_mut()) {
            kad.put_record_to(record, [peer].into_iter(), kad::Quorum::One);
        }
    }

    fn update_standing(&mut self, peer: PeerId) {
        if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
            swarm::set_standing(gossip, peer, self.members.borrow().contains(&peer));
        }
    }

    /// A stranger may say where it is itself, and nothing else.
    fn handle_put(&mut self, record: &kad::Record, sender: PeerId) {
        let Some(node) = &mut self.node else { return };
        if !self.members.borrow().contains(&sender) {
            let puts = node.puts.entry(sender).or_default();
            let claimed = wire::AddressRecord::decode(&record.value[..]).ok();
            let key = claimed.and_then(|claimed| claimed.peer_key[..].try_into().ok());
            *puts += 1;
            if *puts > MAX_PUTS {
                let _ = self.swarm.disconnect_peer_id(sender);
                return;
            } else if key.map(|key| PeerKey(key).peer_id()) != Some(sender) {
                return;
            }
        }
        self.handle_record(record, Some(sender));
    }

    /// Says whether it is newer than the one that was known.
    fn handle_record(&mut self, record: &kad::Record, sender: Option<PeerId>) -> bool {
        let Some(node) = &mut self.node else { return false };
        let message = wire::AddressRecord::decode(&record.value[..]).ok();
        let Some(record) =
            message.and_then(|message| AddressRecord::verify(node.domain, &message).ok())
        else {
            return false;
        };
        let (peer, sequence) = (record.peer_id(), record.sequence());
        if peer == *self.swarm.local_peer_id() {
            // Signed by an earlier run whose clock was ahead.
            if self.book.add_record(record) {
                self.announce();
            }
            return false;
        }
        let is_greeting = sender == Some(peer) && !node.introduced.contains_key(&peer);
        // A node that introduces itself anew has restarted, and a connection to its old process
        // lingers. Gossip greets a peer only on the first connection, so start afresh.
        if sender == Some(peer) && *node.introduced.entry(peer).or_insert(sequence) < sequence {
            let _ = self.swarm.disconnect_peer_id(peer);
        }
        // One that has no seat yet was not known to be a node when it connected.
        if is_greeting && !self.members.borrow().contains(&peer) {
            self.introduce_to(peer);
        }
        let is_news = self.book.record(peer).is_none_or(|known| known.sequence() < sequence);
        self.learn(record);
        is_news
    }

    /// Serves a new record to other nodes, and acts on it if it is a member's.
    pub(super) fn share_record(&mut self, peer: PeerId, evicted: Option<PeerId>) {
        let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() else { return };
        if let Some(evicted) = evicted {
            kad.store_mut().remove(&evicted.to_bytes().into());
        }
        if let Some(Err(error)) =
            self.book.record(peer).map(|record| kad.store_mut().put(kad_record(record)))
        {
            tracing::debug!(%peer, %error, "no room for an address record");
        }
        if self.members.borrow().contains(&peer) {
            self.route_to(peer);
        }
        if let Some(node) = self.node.as_mut().filter(|node| node.missing.has(peer)) {
            node.missing.add(peer);
        }
    }

    /// Only members and bootstrap peers are routed to: a stranger's record could name any host.
    fn route_to(&mut self, peer: PeerId) {
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() {
            kad.remove_peer(&peer);
            for address in self.book.addresses(peer) {
                kad.add_address(&peer, address);
            }
        }
    }

    pub(super) fn set_members(&mut self, members: HashSet<PeerId>) {
        let before = self.members.send_replace(members.clone());
        before.symmetric_difference(&members).for_each(|peer| self.update_standing(*peer));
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

    pub(super) fn judge(&mut self, id: &MessageId, source: PeerId, acceptance: MessageAcceptance) {
        if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
            gossip.report_message_validation_result(id, &source, acceptance);
        }
    }
}
