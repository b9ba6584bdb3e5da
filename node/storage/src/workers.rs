//! The node's background work. Each module is one worker, and holds only the parts that it needs.

pub(crate) mod announce;
pub(crate) mod challenge;
pub(crate) mod collector;
pub(crate) mod epochs;
pub(crate) mod gas;
pub(crate) mod gossip;
pub(crate) mod handover;
pub(crate) mod heal;
pub(crate) mod insurance;
mod invalid;
pub(crate) mod members;
pub(crate) mod reachability;
pub(crate) mod reconciler;
pub(crate) mod scrubber;
pub(crate) mod seat;
pub(crate) mod sectors;
mod signatures;

use floe_proto::Seat;

/// Each seat waits this much longer than the one before, so that only one node pays for a due call.
const STAGGER_SECONDS: u64 = 2;

/// The seconds for which a seat leaves a call that any member may make to the seats before it.
fn stagger(seat: Seat) -> u64 {
    STAGGER_SECONDS * u64::from(seat.0)
}
