//! What the members' answers to a health check add up to.

use floe_codec::{Axis, ShardCount};

use crate::NodeHealth;

/// Whether the network can be read and written. The counts are shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Availability {
    /// Those whose node answers.
    pub up: usize,
    /// Those whose node answers, and has all that it should.
    pub with_data: usize,
    /// Whether those are enough for a read of any blob.
    pub is_readable: bool,
    /// Whether enough nodes take slivers for a write.
    pub is_writable: bool,
    /// Whether that would still be so after any one of them has failed.
    pub has_spare: bool,
}

impl Availability {
    /// Adds up the answers. During a handover, a node that is up counts for reads even if it lacks data,
    /// because the previous committee still serves that.
    pub fn of(shards: ShardCount, nodes: &[NodeHealth], is_handover: bool) -> Self {
        let up = || nodes.iter().filter_map(|node| Some((node.shards, node.answer.as_ref().ok()?)));
        // A node that was just wiped has yet to find out what it lacks.
        let has_blobs = up().any(|(_, health)| health.blobs > 0 || health.backlog > 0);
        let whole =
            up().filter(|(_, health)| health.backlog == 0 && (health.blobs > 0 || !has_blobs));
        let writing = up().filter(|(_, health)| health.chain_reachable && !health.disk_full);
        let writing = Vec::from_iter(writing.map(|(shards, _)| shards));
        let (up, with_data) = (up().map(|node| node.0).sum(), whole.map(|node| node.0).sum());
        let (all, largest) = (writing.iter().sum::<usize>(), writing.iter().max().unwrap_or(&0));
        Self {
            up,
            with_data,
            is_readable: if is_handover { up } else { with_data }
                >= shards.threshold(Axis::Primary),
            is_writable: all >= shards.quorum(),
            has_spare: all - largest >= shards.quorum(),
        }
    }
}
