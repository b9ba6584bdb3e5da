//! From when a new blob may be asked of a member.
//!
//! A writer can leave a member out of any number of uploads, and certify them all at once. That member has to heal
//! them, so blobs fall due no faster than a modest node can do that.

use floe_codec::Layout;
use floe_proto::Committee;

/// The bytes that a member is expected to heal in a second, which take 100 Mbit/s, and the seconds for each blob.
const BYTES_PER_SECOND: f64 = 12.5e6;
const SECONDS_PER_BLOB: f64 = 0.02;

/// The time before which a blob must have been certified for a member to have healed it by `deadline`, even if it
/// has missed every upload. `blobs` has the time and the length of each, in any order.
pub fn healed_before(committee: &Committee, mut blobs: Vec<(u64, u64)>, deadline: u64) -> u64 {
    let most_shards = committee.seats().map(|seat| committee.weight([seat])).max().unwrap_or(0);
    let seconds_for = |length: u64| {
        let bytes = Layout::new(committee.shards(), length).map_or(0, |layout| layout.pair_len());
        SECONDS_PER_BLOB + bytes as f64 * most_shards as f64 / BYTES_PER_SECOND
    };
    blobs.sort_unstable();
    let mut done: f64 = 0.0;
    let first_late = blobs.into_iter().find(|(time, length)| {
        done = done.max(*time as f64) + seconds_for(*length);
        done > deadline as f64
    });
    first_late.map_or(deadline, |(time, _)| time.min(deadline))
}
