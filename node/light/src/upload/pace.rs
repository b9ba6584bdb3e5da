//! How long a writer waits for a node that the quorum didn't need. One that it leaves heals.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use floe_p2p::Network;
use floe_proto::PeerId;
use tokio::time::{Instant, sleep};

/// Past the quorum a node gets this long to be connected,
const GRACE_TO_CONNECT: Duration = Duration::from_millis(250);
/// this long to answer the offer,
const GRACE_TO_ANSWER: Duration = Duration::from_secs(1);
/// and to finish, this long or as long as the quorum took.
const GRACE_TO_FINISH: Duration = Duration::from_secs(3);
/// A link is too thin if it would take this many times as long as the quorum,
const THIN: f64 = 4.0;
/// as far as can be told after this long.
const LEAST_EVIDENCE: Duration = Duration::from_millis(250);
/// The time between two looks at a node that is behind. One that finishes is not kept waiting.
const LOOK: Duration = Duration::from_millis(25);

/// One node's progress with one blob.
pub(super) struct Pace {
    network: Network,
    peer: PeerId,
    started: Instant,
    /// The connection's count at the start.
    on_wire: u64,
    slivers: u64,
    handed_over: AtomicU64,
    has_answered: AtomicBool,
}

/// What is known of a node, some time after the quorum.
#[derive(Clone, Copy)]
struct Standing {
    quorum_took: Duration,
    since_quorum: Duration,
    is_connected: bool,
    has_answered: bool,
    /// The bytes of its slivers, those given to QUIC, and those that have left.
    slivers: u64,
    handed_over: u64,
    on_wire: u64,
}

impl Standing {
    fn is_hopeless(self) -> bool {
        let grace = match (self.has_answered, self.is_connected) {
            (true, _) => GRACE_TO_FINISH.max(self.quorum_took),
            (false, true) => GRACE_TO_ANSWER,
            (false, false) => GRACE_TO_CONNECT,
        };
        let elapsed = self.quorum_took + self.since_quorum;
        let is_backed_up =
            self.is_connected && self.on_wire < self.handed_over && elapsed >= LEAST_EVIDENCE;
        let would_take = elapsed.as_secs_f64() * self.slivers as f64 / self.on_wire.max(1) as f64;
        let is_thin = would_take > THIN * self.quorum_took.max(LEAST_EVIDENCE).as_secs_f64();
        self.since_quorum >= grace || (is_backed_up && is_thin)
    }
}

impl Pace {
    pub(super) fn new(network: Network, peer: PeerId, slivers: u64) -> Self {
        let (started, on_wire) = (Instant::now(), network.bytes_on_wire(peer));
        Self {
            network,
            peer,
            started,
            on_wire,
            slivers,
            handed_over: 0.into(),
            has_answered: false.into(),
        }
    }

    pub(super) fn note_offer(&self, len: usize) {
        self.has_answered.store(false, Relaxed);
        self.note_sent(len);
    }

    pub(super) fn note_answer(&self) {
        self.has_answered.store(true, Relaxed);
    }

    pub(super) fn note_sent(&self, len: usize) {
        self.handed_over.fetch_add(len as u64, Relaxed);
    }

    /// Ends when the node has failed to keep pace with a quorum that was reached at this time.
    pub(super) async fn falls_behind(&self, quorum: Instant) {
        let standing = || Standing {
            quorum_took: quorum - self.started,
            since_quorum: quorum.elapsed(),
            is_connected: self.network.is_connected(self.peer),
            has_answered: self.has_answered.load(Relaxed),
            slivers: self.slivers,
            handed_over: self.handed_over.load(Relaxed),
            on_wire: self.network.bytes_on_wire(self.peer).saturating_sub(self.on_wire),
        };
        while !standing().is_hopeless() {
            sleep(LOOK).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thin_link_is_left_at_once_and_a_slow_disk_gets_its_grace() {
        let sending = Standing {
            quorum_took: Duration::from_secs(1),
            since_quorum: Duration::ZERO,
            is_connected: true,
            has_answered: true,
            slivers: 20 << 20,
            handed_over: 14 << 20,
            on_wire: 10 << 20,
        };
        assert!(!sending.is_hopeless());
        let thin = Standing { handed_over: 4 << 20, on_wire: 125_000, ..sending };
        assert!(thin.is_hopeless());
        assert!(!Standing { quorum_took: Duration::from_millis(100), ..thin }.is_hopeless());

        let later = Duration::from_secs(2);
        let committing =
            Standing { handed_over: 20 << 20, on_wire: 21 << 20, since_quorum: later, ..sending };
        assert!(!committing.is_hopeless());
        assert!(Standing { since_quorum: GRACE_TO_FINISH, ..committing }.is_hopeless());
        let asking_the_chain =
            Standing { has_answered: false, handed_over: 64_000, on_wire: 66_000, ..sending };
        assert!(!asking_the_chain.is_hopeless());
        assert!(Standing { since_quorum: later, ..asking_the_chain }.is_hopeless());
    }
}
