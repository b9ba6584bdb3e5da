//! Address records in Kademlia: publishing a node's own, and taking in and serving those of others.

use floe_proto::{AddressRecord, Multiaddr, PeerId, PeerKey, wire};
use libp2p::kad::{self, store::RecordStore as _};
use prost::Message as _;

use super::Worker;
use crate::dial_back::host;

/// How many records a stranger may put before it is disconnected. Each costs a signature check.
const MAX_PUTS: u32 = 32;

fn kad_record(record: &AddressRecord) -> kad::Record {
    kad::Record::new(record.peer_id().to_bytes(), wire::AddressRecord::from(record).encode_to_vec())
}

impl Worker {
    /// Signs the addresses at which the node is to be reached now, and publishes them.
    pub(super) fn announce(&mut self) -> Option<AddressRecord> {
        let node = self.node.as_ref()?;
        let mut addresses: Vec<Multiaddr> = node.announce.clone();
        if addresses.is_empty() {
            addresses.extend(self.swarm.listeners().cloned());
            addresses.sort_by_key(|address| host(address).is_some_and(|ip| ip.is_loopback()));
        }
        let now = floe_proto::time::since_1970().as_micros() as u64;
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

    pub(super) fn set_announced(&mut self, addresses: Vec<Multiaddr>) {
        if let Some(node) = self.node.as_mut().filter(|node| node.announce != addresses) {
            node.announce = addresses;
            self.announce();
        }
    }

    pub(super) fn introduce_to(&mut self, peer: PeerId) {
        let is_node = self.members.borrow().contains(&peer)
            || self.book.has_hint(peer)
            || self.node.as_ref().is_some_and(|node| node.introduced.contains_key(&peer));
        let own = self.book.record(*self.swarm.local_peer_id()).filter(|_| is_node).map(kad_record);
        if let Some((record, kad)) = own.zip(self.swarm.behaviour_mut().kad.as_mut()) {
            kad.put_record_to(record, [peer].into_iter(), kad::Quorum::One);
        }
    }

    /// Handles a record that a peer has put. A stranger may put only its own.
    pub(super) fn handle_put(&mut self, record: &kad::Record, sender: PeerId) {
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

    /// Verifies and stores a record. Returns whether it is newer than the one that was known.
    pub(super) fn handle_record(&mut self, record: &kad::Record, sender: Option<PeerId>) -> bool {
        let Some(node) = &mut self.node else { return false };
        let message = wire::AddressRecord::decode(&record.value[..]).ok();
        let Some(record) =
            message.and_then(|message| AddressRecord::verify(node.domain, &message).ok())
        else {
            return false;
        };
        let (peer, sequence) = (record.peer_id(), record.sequence());
        if peer == *self.swarm.local_peer_id() {
            // This is the node's own record. A newer one is from an earlier run whose clock was
            // ahead, so publish one that supersedes it.
            if self.book.add_record(record) {
                self.announce();
            }
            return false;
        }
        let is_introduction = sender == Some(peer) && !node.introduced.contains_key(&peer);
        // A node that introduces itself with a newer record has restarted, and a connection to its
        // old process lingers. Gossipsub sends its subscriptions only on a peer's first connection,
        // so disconnect and start afresh.
        if sender == Some(peer) && *node.introduced.entry(peer).or_insert(sequence) < sequence {
            let _ = self.swarm.disconnect_peer_id(peer);
        }
        // A peer with no seat yet was not known to be a node when it connected, so it has not had
        // this node's record.
        if is_introduction && !self.members.borrow().contains(&peer) {
            self.introduce_to(peer);
        }
        let is_newer = self.book.record(peer).is_none_or(|known| known.sequence() < sequence);
        self.learn(record);
        is_newer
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

    /// Adds a peer to Kademlia's routing table. Only members and bootstrap peers are added, since a
    /// stranger's record could name any host.
    pub(super) fn route_to(&mut self, peer: PeerId) {
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() {
            kad.remove_peer(&peer);
            for address in self.book.addresses(peer) {
                kad.add_address(&peer, address);
            }
        }
    }
}
