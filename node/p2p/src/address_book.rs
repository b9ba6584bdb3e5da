//! The known addresses of peers.

use std::collections::{HashMap, HashSet, VecDeque};

use floe_proto::{AddressRecord, Multiaddr, PeerAddress, PeerId};

/// The most records that are kept of peers outside the committee. Some must be, since a node's
/// record may arrive before its seat is known.
pub(crate) const MAX_STRANGERS: usize = 512;

/// The addresses that the user gave, and the newest record of each peer.
#[derive(Default)]
pub struct AddressBook {
    /// Addresses that the user gave.
    hints: HashMap<PeerId, Vec<Multiaddr>>,
    records: HashMap<PeerId, AddressRecord>,
    /// The keys of `records`, oldest first.
    arrivals: VecDeque<PeerId>,
}

impl AddressBook {
    /// Adds an address that the user gave.
    pub fn add_hint(&mut self, PeerAddress { peer, address }: PeerAddress) {
        let hints = self.hints.entry(peer).or_default();
        if !hints.contains(&address) {
            hints.push(address);
        }
    }

    pub(crate) fn has_hint(&self, peer: PeerId) -> bool {
        self.hints.contains_key(&peer)
    }

    /// Stores a record unless one at least as new is known. Returns whether it was stored.
    pub fn add_record(&mut self, record: AddressRecord) -> bool {
        let peer = record.peer_id();
        match self.records.get(&peer) {
            Some(known) if known.sequence() >= record.sequence() => return false,
            Some(_) => {}
            None => self.arrivals.push_back(peer),
        }
        self.records.insert(peer, record);
        true
    }

    /// Removes the oldest record of a non-member if there are too many, and returns its peer.
    pub(crate) fn evict(&mut self, members: &HashSet<PeerId>) -> Option<PeerId> {
        if self.records.len() <= members.len() + MAX_STRANGERS {
            return None;
        }
        let index = self.arrivals.iter().position(|peer| !members.contains(peer))?;
        let peer = self.arrivals.remove(index)?;
        self.records.remove(&peer);
        Some(peer)
    }

    /// The newest record of a peer.
    pub fn record(&self, peer: PeerId) -> Option<&AddressRecord> {
        self.records.get(&peer)
    }

    /// All addresses at which a peer may be dialled.
    pub fn addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        let mut all = self.hints.get(&peer).cloned().unwrap_or_default();
        for address in self.record(peer).map_or(&[][..], AddressRecord::addresses) {
            if !all.contains(address) {
                all.push(address.clone());
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use floe_proto::{Address, Domain, Identity};

    use super::*;

    fn record(who: u16, sequence: u64) -> AddressRecord {
        let mut seed = [0; 32];
        seed[..2].copy_from_slice(&who.to_be_bytes());
        let address = format!("/ip4/127.0.0.1/udp/{sequence}/quic-v1").parse().unwrap();
        let domain = Domain { chain_id: 1, contract: Address::ZERO };
        AddressRecord::sign(&Identity::from_seed(&seed), domain, sequence, vec![address])
    }

    #[test]
    fn an_old_record_does_not_replace_a_new_one() {
        let mut book = AddressBook::default();
        assert!(book.add_record(record(0, 5)));
        assert!(!book.add_record(record(0, 4)));
        assert!(book.add_record(record(0, 6)));
        assert_eq!(book.addresses(record(0, 1).peer_id()), record(0, 6).addresses());
    }

    #[test]
    fn strangers_push_out_only_one_another() {
        let members = HashSet::from([record(0, 1).peer_id()]);
        let mut book = AddressBook::default();
        for who in 0..MAX_STRANGERS as u16 + 20 {
            book.add_record(record(who, 1));
            book.evict(&members);
        }
        assert_eq!(book.records.len(), MAX_STRANGERS + 1);
        assert!(book.record(record(0, 1).peer_id()).is_some());
        assert!(book.record(record(1, 1).peer_id()).is_none());
    }
}
