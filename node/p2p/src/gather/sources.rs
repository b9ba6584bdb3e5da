//! Fetching for a node that heals, and remembering from blob to blob which members to ask last.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_codec::{
    Axis, BlobId, Content, Metadata, PairHeader, Recovery, ShardIndex, Sliver, Spool, Symbols,
};
use floe_proto::{Committee, PeerId, Seat};
use futures::{StreamExt as _, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

use super::{
    Fetch, GatherOutcome, Shortfall, Wanted, metadata,
    slivers::{Headers, Slivers},
    symbols::SymbolsFor,
};
use crate::{Network, PeerError};

/// How long a node may make no progress. It is longer than for a reader, since no user waits for
/// healing, and every request that is given up wastes traffic.
const STALL: Duration = Duration::from_secs(3);
/// The minimum rate, in bytes a second. A member that sends very slowly would otherwise tie up a
/// healing slot and its memory for hours.
const MIN_RATE: f64 = 8192.0;
/// How long a census waits for the last `f` shards, if the others hold enough of every blob.
const CENSUS_GRACE: Duration = Duration::from_millis(250);

/// How a member has failed this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Fault {
    /// It did not answer a census in time, perhaps only because it is far away.
    Late,
    /// It was slow in a transfer, or broke off.
    Slow,
    /// It sent wrong data, or broke the protocol.
    Wrong,
}

impl Fault {
    const ALL: [Self; 3] = [Self::Late, Self::Slow, Self::Wrong];

    /// How long a member is asked last after this fault.
    fn penalty(self) -> Duration {
        Duration::from_secs(if self == Self::Wrong { 600 } else { 60 })
    }
}

/// Fetches from the connected members for a node that heals. Members that have failed recently are
/// asked last, so that one bad member delays one blob and not every blob.
#[derive(Debug)]
pub struct Sources {
    network: Network,
    /// When each member's penalty for each kind of fault ends.
    penalised: Mutex<HashMap<(PeerId, Fault), Instant>>,
}

impl Sources {
    /// Uses the connections of `network`, and counts its own traffic.
    pub fn new(network: &Network) -> Self {
        Self { network: network.metered(), penalised: Mutex::default() }
    }

    /// The bytes received so far.
    pub fn received(&self) -> u64 {
        self.network.traffic().received()
    }

    /// The connected members, with those that have a penalty last.
    pub fn seats(&self, committee: &Committee) -> Vec<Seat> {
        let (good, penalised) = self.split_by_penalty(committee, &Fault::ALL);
        good.into_iter().chain(penalised).collect()
    }

    /// Adds to each blob's count the shards of which other members say that they have a sliver. Returns
    /// the number of shards whose members have answered.
    ///
    /// Members with a penalty are waited for only while some blob has too few shards to be healed.
    /// Members refuse a census of more than [`MAX_CENSUS`](floe_proto::wire::MAX_CENSUS) blobs.
    pub async fn census(&self, committee: &Committee, blobs: &mut [(BlobId, usize)]) -> usize {
        if blobs.is_empty() {
            return 0;
        }
        let mut answered = 0;
        let ids: Vec<BlobId> = blobs.iter().map(|(id, _)| *id).collect();
        let (mut awaited, penalised) = self.split_by_penalty(committee, &Fault::ALL);
        let ask =
            async |seat: Seat| (seat, self.network.census(committee.peer_id(seat), &ids).await);
        let mut answers: FuturesUnordered<_> =
            awaited.union(&penalised).copied().map(ask).collect();
        let (shards, mut deadline) = (committee.shards(), Instant::now() + STALL);
        loop {
            if blobs.iter().all(|(_, count)| *count >= shards.threshold(Axis::Primary)) {
                match committee.weight(awaited.iter().copied()) {
                    0 => break,
                    left if left > shards.faulty() => {}
                    _ => deadline = deadline.min(Instant::now() + CENSUS_GRACE),
                }
            }
            let Ok(Some((seat, counts))) = timeout_at(deadline, answers.next()).await else {
                break;
            };
            awaited.remove(&seat);
            answered += committee.weight(counts.is_ok().then_some(seat));
            for ((_, total), count) in blobs.iter_mut().zip(counts.unwrap_or_default()) {
                *total += count.min(committee.weight([seat]));
            }
        }
        awaited.into_iter().for_each(|seat| self.penalise(committee.peer_id(seat), Fault::Late));
        answered
    }

    /// Recovers a blob's metadata from the node's own headers and those of others.
    pub async fn metadata(
        &self,
        committee: &Committee,
        id: BlobId,
        headers: Vec<PairHeader>,
    ) -> Result<Metadata, Shortfall> {
        let shards = committee.shards();
        let own = Vec::from_iter(headers.iter().map(|header| shards.shard_of(&id, header.pair())));
        let wanted = self.wanted(committee, id, Axis::Primary, &own);
        let gather = |wanted: Wanted| self.gather(committee, wanted, Headers(id));
        let (metadata, false_shards) =
            metadata::recover((id, shards), headers, wanted, gather).await?;
        for shard in false_shards {
            self.penalise(committee.peer_id(committee.owner(shard)), Fault::Wrong);
        }
        Ok(metadata)
    }

    /// Fetches enough symbols for `recovery`, counting those of the shards in `own` as present.
    /// Each node that is asked gets one request.
    pub async fn symbols(
        &self,
        committee: &Committee,
        recovery: Arc<Recovery>,
        own: &[ShardIndex],
    ) -> Result<Vec<Symbols>, Shortfall> {
        let wanted =
            self.wanted(committee, recovery.metadata().id(), recovery.axis().crossing(), own);
        self.gather(committee, wanted, SymbolsFor(recovery)).await.enough()
    }

    /// Fetches enough slivers to decode, counting those of the shards in `own` as present.
    pub async fn slivers(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        own: &[ShardIndex],
    ) -> Result<Vec<Sliver<Content>>, Shortfall> {
        let wanted = self.wanted(committee, id, axis, own);
        let found =
            self.gather(committee, wanted, Slivers(id, axis, Spool::default())).await.enough()?;
        Ok(found.into_iter().map(|(_, sliver)| sliver).collect())
    }

    /// Those of `shards` whose owner is connected, and has not failed in a transfer recently.
    pub fn within_reach(
        &self,
        committee: &Committee,
        mut shards: Vec<ShardIndex>,
    ) -> Vec<ShardIndex> {
        let (good, _) = self.split_by_penalty(committee, &[Fault::Slow, Fault::Wrong]);
        shards.retain(|shard| good.contains(&committee.owner(*shard)));
        shards
    }

    /// The slivers of just these shards, as far as their owners in `committee` deliver them.
    pub async fn copy(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        shards: Vec<ShardIndex>,
    ) -> Vec<Sliver> {
        let order = self.within_reach(committee, shards);
        let need = order.len();
        let wanted = Wanted {
            stall: STALL,
            min_rate: MIN_RATE,
            accepts_partial: true,
            ..Wanted::new(order, need)
        };
        let outcome =
            self.gather(committee, wanted, Slivers(id, axis, Spool::with_memory(u64::MAX))).await;
        outcome.items.into_iter().flat_map(|(_, sliver)| sliver.load()).collect()
    }

    async fn gather<F: Fetch>(
        &self,
        committee: &Committee,
        wanted: Wanted,
        fetch: F,
    ) -> GatherOutcome<F::Item> {
        let outcome = self.network.gather(committee, wanted, fetch, |_| ()).await;
        let slow = outcome.report.slow.iter().map(|seat| (seat, &PeerError::Silent));
        for (seat, error) in slow.chain(&outcome.report.failures) {
            let fault = match error {
                // A refusal costs one round trip, and may be about this blob alone.
                PeerError::Refused(_) | PeerError::Spill(_) => continue,
                PeerError::Wrong(_) | PeerError::Malformed(_) | PeerError::TooLarge => Fault::Wrong,
                _ => Fault::Slow,
            };
            self.penalise(committee.peer_id(*seat), fault);
        }
        outcome
    }

    /// The shards to ask, best first. Source slivers come first, since they need no decoding, and
    /// their shards differ from blob to blob.
    fn wanted(&self, committee: &Committee, id: BlobId, axis: Axis, own: &[ShardIndex]) -> Wanted {
        let mut all = committee.shards().source_first(&id, axis);
        // The node's own shards may be listed under their old owner during a handover, so leave
        // them out.
        all.retain(|shard| !own.contains(shard));
        let need = committee.shards().threshold(axis).saturating_sub(own.len());
        let owned_by = |seats: BTreeSet<Seat>| {
            all.iter().copied().filter(move |shard| seats.contains(&committee.owner(*shard)))
        };
        let (good, penalised) = self.split_by_penalty(committee, &Fault::ALL);
        let order = owned_by(good).chain(owned_by(penalised)).collect();
        Wanted { stall: STALL, min_rate: MIN_RATE, ..Wanted::new(order, need) }
    }

    /// Splits the connected members into those with no penalty for any of `faults`, and the others.
    fn split_by_penalty(
        &self,
        committee: &Committee,
        faults: &[Fault],
    ) -> (BTreeSet<Seat>, BTreeSet<Seat>) {
        let (mut penalised, now) = (self.penalised(), Instant::now());
        penalised.retain(|_, until| *until > now);
        let is_good =
            |peer: PeerId| faults.iter().all(|fault| !penalised.contains_key(&(peer, *fault)));
        committee
            .seats()
            .filter(|seat| self.network.is_connected(committee.peer_id(*seat)))
            .partition(|seat| is_good(committee.peer_id(*seat)))
    }

    fn penalise(&self, peer: PeerId, fault: Fault) {
        self.penalised().insert((peer, fault), Instant::now() + fault.penalty());
    }

    fn penalised(&self) -> MutexGuard<'_, HashMap<(PeerId, Fault), Instant>> {
        self.penalised.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
