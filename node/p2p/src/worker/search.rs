//! Looking for the members that a node is not connected to.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use floe_proto::PeerId;
use libp2p::kad::QueryId;
use tokio::time::Instant;

use super::Worker;

/// The pause between searches for a member doubles from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(30));
/// The most Kademlia lookups at a time. One may ask twenty peers. When a whole network starts,
/// every node looks for every other, and without a limit those lookups starve the handshakes that
/// would make them needless.
const MAX_LOOKUPS: usize = 2;

/// The members that are not connected.
#[derive(Default)]
pub(super) struct MissingMembers {
    /// When to look for each, and the pause after that.
    due: HashMap<PeerId, (Instant, Duration)>,
    to_look_up: VecDeque<PeerId>,
    lookups: HashMap<QueryId, PeerId>,
}

impl MissingMembers {
    /// Looks for a member at once, starting with its last address.
    pub(super) fn add(&mut self, peer: PeerId) {
        self.remove(peer);
        self.due.insert(peer, (Instant::now(), PAUSE.0));
    }

    /// Looks for a member that has just disconnected, after a short pause.
    pub(super) fn add_lost(&mut self, peer: PeerId) {
        self.due.insert(peer, (Instant::now() + PAUSE.0, PAUSE.0));
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.due.remove(&peer);
        self.to_look_up.retain(|queued| *queued != peer);
    }

    pub(super) fn has(&self, peer: PeerId) -> bool {
        self.due.contains_key(&peer)
    }

    fn queue_lookup(&mut self, peer: PeerId) {
        if !self.to_look_up.iter().chain(self.lookups.values()).any(|known| *known == peer) {
            self.to_look_up.push_back(peer);
        }
    }

    fn next_lookup(&mut self) -> Option<PeerId> {
        (self.lookups.len() < MAX_LOOKUPS).then(|| self.to_look_up.pop_front()).flatten()
    }
}

impl Worker {
    pub(super) fn next_search(&self) -> Option<Instant> {
        self.node.as_ref()?.missing.due.values().map(|(due, _)| *due).min()
    }

    /// Dials the members that are due. Kademlia is asked for those with no address that works.
    pub(super) fn search(&mut self) {
        let Some(node) = &mut self.node else { return };
        let (now, mut due) = (Instant::now(), Vec::new());
        for (peer, search) in node.missing.due.iter_mut().filter(|(_, search)| search.0 <= now) {
            if !self.dials.contains_key(peer) {
                due.push((*peer, search.1 > PAUSE.0 || self.book.addresses(*peer).is_empty()));
            }
            *search = (now + search.1, PAUSE.1.min(2 * search.1));
        }
        for (peer, _) in due.iter().filter(|(_, needs_lookup)| *needs_lookup) {
            node.missing.queue_lookup(*peer);
        }
        due.into_iter().for_each(|(peer, _)| self.dial(peer, Vec::new()));
        self.look_up();
    }

    /// Ends a lookup that has found a newer record or has run out, and starts the next.
    pub(super) fn end_lookup(&mut self, id: QueryId) {
        let Some((node, kad)) = self.node.as_mut().zip(self.swarm.behaviour_mut().kad.as_mut())
        else {
            return;
        };
        node.missing.lookups.remove(&id);
        if let Some(mut query) = kad.query_mut(&id) {
            query.finish();
        }
        self.look_up();
    }

    fn look_up(&mut self) {
        let Some((node, kad)) = self.node.as_mut().zip(self.swarm.behaviour_mut().kad.as_mut())
        else {
            return;
        };
        while let Some(peer) = node.missing.next_lookup() {
            node.missing.lookups.insert(kad.get_record(peer.to_bytes().into()), peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use libp2p::kad::{Behaviour, store::MemoryStore};

    use super::*;

    #[tokio::test]
    async fn lookups_take_turns_and_stop_for_members_that_have_turned_up() {
        let own = PeerId::random();
        let mut kad = Behaviour::new(own, MemoryStore::new(own));
        let (mut missing, peers) = (MissingMembers::default(), [(); 4].map(|()| PeerId::random()));
        let mut start = |missing: &mut MissingMembers| {
            peers
                .iter()
                .filter(|peer| missing.has(**peer))
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|peer| missing.queue_lookup(*peer));
            let next = || {
                let peer = missing.next_lookup()?;
                missing.lookups.insert(kad.get_record(peer.to_bytes().into()), peer);
                Some(peer)
            };
            Vec::from_iter(std::iter::from_fn(next))
        };
        peers.iter().for_each(|peer| missing.add(*peer));
        assert_eq!(start(&mut missing), peers[..2]);
        assert_eq!(start(&mut missing), []);
        missing.remove(peers[2]);
        missing.lookups.retain(|_, peer| *peer != peers[0]);
        assert_eq!(start(&mut missing), [peers[3]]);
    }
}
