//! How long a writer waits for a node that the quorum did not need. A node that it gives up on heals later.

use std::time::Duration;

/// After the quorum is reached, a node gets this long to be connected.
const GRACE_TO_CONNECT: Duration = Duration::from_millis(250);
/// A node that is connected gets this long to answer the offer.
const GRACE_TO_ANSWER: Duration = Duration::from_secs(1);
/// A node that has answered gets this long to finish, or as long as the quorum took if that is more.
const GRACE_TO_FINISH: Duration = Duration::from_secs(3);
/// A link is too slow if the node's slivers would take this many times as long as the quorum took.
const MAX_SLOWDOWN: f64 = 4.0;
/// A link's speed is not judged before it has been measured for this long, for a quarter of the quorum's
/// time, and for some round trips.
const MIN_MEASURING_TIME: Duration = Duration::from_millis(100);
/// QUIC needs that many to speed up.
const MIN_ROUND_TRIPS: u32 = 4;
/// Fewer bytes say nothing of a link's speed, since a busy node is as late to acknowledge them.
const MIN_MEASURED_BYTES: u64 = 32 << 10;

/// How far the transfer of one blob to one node has come.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Transfer {
    pub(super) is_connected: bool,
    /// Whether the node has said which slivers it lacks.
    pub(super) has_answered: bool,
    /// The bytes of those slivers, or of all of the node's until it has answered.
    pub(super) total: u64,
    /// The time since the offer began to be sent, or the slivers if the node has answered.
    pub(super) sending_for: Duration,
    /// The bytes that have been ready to leave in that time.
    pub(super) queued: u64,
    /// The bytes that the node has acknowledged in that time, those of other uploads on its connection included.
    pub(super) delivered: u64,
    pub(super) min_round_trip: Duration,
}

impl Transfer {
    pub(super) fn should_give_up(self, quorum_took: Duration, since_quorum: Duration) -> bool {
        let grace = match (self.has_answered, self.is_connected) {
            (true, _) => GRACE_TO_FINISH.max(quorum_took),
            (false, true) => GRACE_TO_ANSWER,
            (false, false) => GRACE_TO_CONNECT,
        };
        let measuring_time =
            MIN_MEASURING_TIME.max(MIN_ROUND_TRIPS * self.min_round_trip).max(quorum_took / 4);
        let waits_for_link = self.is_connected
            && self.queued > self.delivered.max(MIN_MEASURED_BYTES)
            && self.sending_for >= measuring_time;
        let would_take =
            self.sending_for.as_secs_f64() * self.total as f64 / self.delivered.max(1) as f64;
        let is_slow = would_take > MAX_SLOWDOWN * quorum_took.max(measuring_time).as_secs_f64();
        since_quorum >= grace || (waits_for_link && is_slow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_link_is_given_up_at_once_and_a_slow_disk_gets_its_grace() {
        let (second, later) = (Duration::from_secs(1), Duration::from_secs(2));
        let sending = Transfer {
            is_connected: true,
            has_answered: true,
            total: 20 << 20,
            sending_for: second,
            queued: 14 << 20,
            delivered: 10 << 20,
            min_round_trip: Duration::ZERO,
        };
        assert!(!sending.should_give_up(second, Duration::ZERO));
        let slow = Transfer { queued: 4 << 20, delivered: 125_000, ..sending };
        assert!(slow.should_give_up(second, Duration::ZERO));
        let answered_late = Transfer { sending_for: second / 5, delivered: 0, ..slow };
        assert!(!answered_late.should_give_up(second, Duration::ZERO));
        let distant = Transfer { min_round_trip: Duration::from_millis(300), ..slow };
        assert!(!distant.should_give_up(second, Duration::ZERO));

        let committing = Transfer { queued: 20 << 20, delivered: 21 << 20, ..sending };
        assert!(!committing.should_give_up(second, later));
        assert!(committing.should_give_up(second, GRACE_TO_FINISH));
        let asking_the_chain =
            Transfer { has_answered: false, queued: 64_000, delivered: 66_000, ..sending };
        assert!(!asking_the_chain.should_give_up(second, Duration::ZERO));
        assert!(asking_the_chain.should_give_up(second, later));

        // A small blob's offer is enough to show a thin link, unless it is only a few packets.
        let thin = Transfer { total: 300_000, delivered: 50_000, ..asking_the_chain };
        assert!(thin.should_give_up(second, Duration::ZERO));
        assert!(
            !Transfer { queued: 6400, delivered: 0, ..thin }.should_give_up(second, Duration::ZERO)
        );
    }
}
