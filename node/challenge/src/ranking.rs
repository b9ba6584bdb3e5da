//! The sample of a round whose members list the blobs from their own index.
//!
//! No two indexes are quite the same while blobs come and go, so this draw must not need them to be. The coin
//! gives each blob a seat and a priority that depend on no other blob. A member shows the first blobs of its
//! seat, and a witness demands only those that come well within that number and that have been certified for
//! a while. So what one demands is among what the other shows.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use floe_codec::{Axis, BlobId, Layout};
use floe_proto::{Committee, Seat, Seats};
use siphasher::sip128::SipHasher24;

use crate::{Coin, Probe};

/// The bytes that a member reads from its disk for one round. It has only seconds for that.
const READ_BUDGET: usize = 256 << 20;
/// A member with fewer blobs than this also shows those of the following seats, so that a witness has some to
/// demand of it even in a small network.
const LEAST_SHOWN: usize = 16;
/// The most blobs whose manifest fits in a frame.
const MOST_SHOWN: usize = 8_000;
/// The classes of blobs that are ranked apart. A witness goes by the live ones. A member shows the first of each class,
/// or blobs that only it knows yet could push out those that a witness demands.
const LIVE: usize = 0;
const DUE: usize = 1;
const UNLISTED: usize = 2;

/// What a node knows of a blob when it lists them for a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It has been certified for long enough that every member must have it.
    Due,
    /// It is live, but new or being deleted.
    Recent,
    /// The node stores it, and its index does not have it as live. The index may be behind.
    Unlisted,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    id: BlobId,
    length: u64,
    /// Its stored size, to which its chance of being drawn is in proportion.
    weight: u64,
    standing: Standing,
}

/// The blobs that a round draws from, as one node has listed them before the round.
#[derive(Debug)]
pub struct Population {
    committee: Arc<Committee>,
    most: usize,
    /// In the order of their IDs.
    entries: Vec<Entry>,
    /// For each class, a priority beyond which none of its blobs is drawn. Enough come before it, but for
    /// negligible odds.
    bounds: [u64; 3],
}

impl Entry {
    /// The classes in which it is ranked. The first is that in which it may be demanded.
    fn classes(&self) -> &'static [usize] {
        match self.standing {
            Standing::Due => &[LIVE, DUE],
            Standing::Recent => &[LIVE],
            Standing::Unlisted => &[UNLISTED],
        }
    }

    /// A number that picks its seat, and its priority. A lower priority comes first.
    fn draw(&self, coin: Coin) -> (u64, u64) {
        let (seat, random) =
            SipHasher24::new_with_key(&coin.0.as_chunks().0[0]).hash(&self.id.0).as_u64();
        (seat, random / self.weight)
    }
}

/// A priority that at least `count` blobs of these weights are expected to come before.
fn bound(weights: impl Iterator<Item = u64>, count: usize) -> u64 {
    let mut by_size = [0_u64; 64];
    weights.for_each(|weight| by_size[weight.ilog2() as usize] += 1);
    let expected = |shift: i32| -> f64 {
        (0..)
            .zip(by_size)
            .map(|(size, blobs)| blobs as f64 * 2_f64.powi(size + shift - 64).min(1.0))
            .sum()
    };
    (0..64).find(|shift| expected(*shift) >= count as f64).map_or(u64::MAX, |shift| 1 << shift)
}

impl Population {
    /// Up to `most` live blobs will be drawn for each member. `blobs` has IDs and lengths in any order, and may have
    /// repeats.
    pub fn new(
        committee: Arc<Committee>,
        most: u32,
        blobs: impl Iterator<Item = (BlobId, u64, Standing)>,
    ) -> Self {
        let (shards, most) = (committee.shards(), most as usize);
        let entry = |(id, length, standing): (BlobId, u64, Standing)| {
            let weight = Layout::new(shards, length).ok()?.stored_size().max(1);
            Some(Entry { id, length, weight, standing })
        };
        let mut entries: Vec<Entry> = blobs.filter_map(entry).collect();
        entries.sort_unstable_by_key(|entry| (entry.id.0, entry.standing));
        entries.dedup_by_key(|entry| entry.id);
        let count = committee.members().len() * (2 * most + 64);
        let bounds = [LIVE, DUE, UNLISTED].map(|class| {
            bound(
                entries
                    .iter()
                    .filter(|entry| entry.classes().contains(&class))
                    .map(|entry| entry.weight),
                count,
            )
        });
        Self { committee, most, entries, bounds }
    }

    /// Whether the coin may draw this blob. It answers at once, so that other blobs can be served while the
    /// [`Ranking`] takes its time.
    pub fn may_draw(&self, coin: Coin, id: BlobId) -> bool {
        let found =
            self.entries.binary_search_by_key(&id.0, |entry| entry.id.0).map(|at| self.entries[at]);
        found.is_ok_and(|entry| entry.draw(coin).1 <= self.bounds[entry.classes()[0]])
    }

    /// Whether [`Self::may_draw`] holds for every live blob, as it does while those are few.
    pub fn is_all_drawn(&self) -> bool {
        self.bounds[LIVE] == u64::MAX
    }
}

/// A blob that has been drawn, and whether it is [due](Standing::Due).
type Drawn = (BlobId, Layout, bool);

/// Each seat's first blobs in one round, as one node sees them.
#[derive(Debug)]
pub struct Ranking {
    coin: Coin,
    committee: Arc<Committee>,
    most: usize,
    /// For each class and seat, its blobs by priority.
    lists: [Vec<Vec<Drawn>>; 3],
}

impl Ranking {
    /// Draws each member's blobs. It takes one short hash for each blob.
    pub fn draw(coin: Coin, population: &Population) -> Self {
        let (committee, most) = (population.committee.clone(), population.most);
        let members = committee.members().len();
        let mut keys: [Vec<Vec<(u64, usize)>>; 3] = [(); 3].map(|()| vec![Vec::new(); members]);
        for (index, entry) in population.entries.iter().enumerate() {
            let (seat, priority) = entry.draw(coin);
            for &class in
                entry.classes().iter().filter(|class| priority <= population.bounds[**class])
            {
                keys[class][(seat % members as u64) as usize].push((priority, index));
            }
        }
        let first = |mut keys: Vec<(u64, usize)>| {
            if keys.len() > most {
                keys.select_nth_unstable(most);
                keys.truncate(most);
            }
            keys.sort_unstable();
            let drawn = |(_, index): (u64, usize)| {
                let Entry { id, length, standing, .. } = population.entries[index];
                Some((id, Layout::new(committee.shards(), length).ok()?, standing == Standing::Due))
            };
            keys.into_iter().filter_map(drawn).collect()
        };
        let lists = keys.map(|seats| seats.into_iter().map(first).collect());
        Self { coin, committee, most, lists }
    }

    /// The round's coin.
    pub fn coin(&self) -> Coin {
        self.coin
    }

    /// A seat's blobs and, while those are few, the blobs of the following seats. `quarters` is the part of
    /// each limit that applies. Each blob comes with whether it is the seat's own.
    fn first(
        &self,
        class: usize,
        seat: Seat,
        quarters: usize,
    ) -> impl Iterator<Item = (Drawn, bool)> {
        let lists = &self.lists[class];
        let part = move |limit: usize| (limit * quarters / 4).max(1);
        let (most, least) = (part(self.most), part(LEAST_SHOWN.min(self.most)));
        let following = (0..lists.len()).flat_map(move |distance| {
            let list = &lists[(usize::from(seat.0) + distance) % lists.len()];
            list.iter().map(move |blob| (*blob, distance == 0))
        });
        let mut bytes: usize = 0;
        following.enumerate().map_while(move |(rank, (blob, is_own))| {
            let fits = rank < if is_own { most } else { least } && bytes < part(READ_BUDGET);
            bytes += blob.1.sliver_len(Axis::Primary);
            fits.then_some((blob, is_own))
        })
    }

    /// The due blobs among three quarters of a seat's own, and among half of the fewest that it shows.
    fn due(&self, seat: Seat) -> impl Iterator<Item = (Drawn, bool)> {
        let least = self.first(LIVE, seat, 2).count();
        let first = self
            .first(LIVE, seat, 3)
            .enumerate()
            .filter(move |(rank, (_, is_own))| *is_own || *rank < least);
        first.map(|(_, blob)| blob).filter(|((.., is_due), _)| *is_due)
    }

    fn probe(&self, seat: Seat, (id, layout, _): Drawn) -> Probe {
        Probe::of_either_kind(self.coin, id, layout, self.committee.shards_of(seat), self.most)
    }

    /// What this node commits to, if it has the seat.
    pub fn shown(&self, seat: Seat) -> Vec<Probe> {
        let mut seen: HashSet<BlobId> = HashSet::new();
        let blobs = [DUE, LIVE, UNLISTED].into_iter().flat_map(|class| self.first(class, seat, 4));
        let distinct = blobs.filter(|((id, ..), _)| seen.insert(*id)).take(MOST_SHOWN);
        distinct.map(|(blob, _)| self.probe(seat, blob)).collect()
    }

    /// What this node has to see before it signs for the seat.
    pub fn demanded(&self, seat: Seat) -> Vec<Probe> {
        self.due(seat).map(|(blob, _)| self.probe(seat, blob)).collect()
    }

    /// The blobs that some witness may demand, each with the seats that it may be demanded of.
    pub fn challenged(&self) -> HashMap<BlobId, Seats> {
        let mut all: HashMap<BlobId, Seats> = HashMap::new();
        for seat in self.committee.seats() {
            let own = [LIVE, UNLISTED]
                .into_iter()
                .flat_map(|class| self.first(class, seat, 4).filter(|blob| blob.1));
            for ((id, ..), _) in own.chain(self.due(seat).filter(|(_, is_own)| !is_own)) {
                all.entry(id).or_default().add(seat);
            }
        }
        all
    }
}
