//! The blobs on which each member is challenged in a round on the chain, which gives all the same list.

use std::{collections::HashMap, sync::Arc};

use floe_codec::{Axis, BlobId, Layout};
use floe_proto::{Committee, Seat};

use crate::{Coin, Probe, rng::SeededRng};

/// Draws items at random by weight, without replacement. It is a tree of sums, with the weights as
/// leaves.
struct WeightedSampler(Vec<u128>);

impl WeightedSampler {
    fn new(weights: impl ExactSizeIterator<Item = u64>) -> Self {
        let leaves = weights.len().next_power_of_two();
        let mut sums: Vec<u128> = vec![0; leaves];
        sums.extend(weights.map(u128::from));
        sums.resize(2 * leaves, 0);
        for node in (1..leaves).rev() {
            sums[node] = sums[2 * node] + sums[2 * node + 1];
        }
        Self(sums)
    }

    fn take(&mut self, rng: &mut SeededRng) -> Option<usize> {
        let (sums, mut node) = (&mut self.0, 1);
        let (leaves, mut point) = (sums.len() / 2, (sums[1] > 0).then(|| rng.below(sums[1]))?);
        while node < leaves {
            node *= 2;
            if point >= sums[node] {
                point -= sums[node];
                node += 1;
            }
        }
        let weight = sums[node];
        (0..=node.ilog2()).for_each(|level| sums[node >> level] -= weight);
        Some(node - leaves)
    }
}

/// One round's blobs for each member. No blob goes to two members: a member's evidence is sent to
/// everyone, and enough evidence for one blob would rebuild a cheater's slivers of it.
#[derive(Debug)]
pub struct Sample {
    coin: Coin,
    committee: Arc<Committee>,
    by_seat: Vec<Vec<(BlobId, Layout)>>,
    seats: HashMap<BlobId, Seat>,
}

impl Sample {
    /// Draws up to `most` of `blobs` for each member, with a probability in proportion to their
    /// size.
    ///
    /// Members take turns, so each gets its share of the largest blobs. `blobs` has IDs and lengths
    /// in any order, and may have repeats.
    pub fn draw(
        coin: Coin,
        committee: Arc<Committee>,
        mut blobs: Vec<(BlobId, u64)>,
        most: u32,
    ) -> Self {
        blobs.sort_unstable_by_key(|(id, len)| (id.0, *len));
        blobs.dedup_by_key(|(id, _)| *id);
        let with_layout =
            |(id, len): (BlobId, u64)| Some((id, Layout::new(committee.shards(), len).ok()?));
        let blobs: Vec<(BlobId, Layout)> = blobs.into_iter().filter_map(with_layout).collect();
        let (mut rng, count) = (SeededRng::new(coin, b"blobs"), committee.members().len());
        let turns: Vec<Seat> = rng.choose(committee.seats().collect(), count);
        let mut sampler =
            WeightedSampler::new(blobs.iter().map(|(_, layout)| layout.stored_size()));
        let mut sample =
            Self { coin, committee, by_seat: vec![Vec::new(); count], seats: HashMap::new() };
        for seat in (0..most).flat_map(|_| &turns) {
            let Some(index) = sampler.take(&mut rng) else { break };
            sample.by_seat[usize::from(seat.0)].push(blobs[index]);
            sample.seats.insert(blobs[index].0, *seat);
        }
        sample
    }

    /// The committee that is challenged.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    /// Who is challenged on a blob, if anyone.
    pub fn seat_for(&self, id: BlobId) -> Option<Seat> {
        self.seats.get(&id).copied()
    }

    /// What a member has to show, in order.
    pub fn probes(&self, seat: Seat) -> Vec<Probe> {
        let blobs: &[(BlobId, Layout)] =
            self.by_seat.get(usize::from(seat.0)).map_or(&[], Vec::as_slice);
        let own = self.committee.shards_of(seat);
        blobs
            .iter()
            .map(|&(id, layout)| {
                Probe::draw(self.coin, id, (layout, Axis::Primary), own, blobs.len())
            })
            .collect()
    }
}
