//! Keeping the shards of a live blob that the node has handed over, until the new committee can do without them.
//!
//! A handover can end without a blob that looks lost because its old owners can't be reached. Their slivers may then
//! be the last ones. So they go only once a quorum has the blob, and until then they are offered to their new owners.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
    time::Duration,
};

use floe_codec::{BlobId, Content, ShardIndex};
use floe_p2p::{Network, Sources};
use floe_proto::{
    Committee, Seat,
    wire::{self, Malformed},
};
use futures::future::try_join_all;
use tokio::{sync::watch, time::sleep};

use crate::{
    index::Index,
    runtime::Metrics,
    store::{DbError, Holding, Milestone, Store},
};

/// The records that are read and offered at a time.
const OFFER_BYTES: usize = 4 << 20;
const CONCURRENT_MEMBERS: usize = 8;
/// The pauses between attempts. Each is a quarter longer than the last.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(600);
/// The blobs that are tried again after those pauses. Any further ones wait for the next epoch.
const MAX_KEPT: usize = 1 << 16;

/// For each blob, the length of a pair of slivers and the shards that one member owns now.
type Owed = BTreeMap<BlobId, (usize, Vec<ShardIndex>)>;

#[derive(Clone)]
pub(crate) struct Delivery {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) sources: Arc<Sources>,
    pub(crate) metrics: Arc<Metrics>,
    /// The blobs whose old shards are kept.
    pub(crate) kept: watch::Sender<BTreeSet<BlobId>>,
}

impl Delivery {
    /// Returns those of these blobs whose old shards may go, and looks after the others.
    pub(super) async fn release(
        &self,
        committee: &Committee,
        blobs: Vec<(BlobId, &Holding)>,
    ) -> Vec<BlobId> {
        let own = self.index.own_shards(committee);
        let own_count =
            |held: &Holding| own.iter().filter(|shard| held.whole.contains(shard)).count();
        let mut counts = Vec::from_iter(blobs.iter().map(|(id, held)| (*id, own_count(held))));
        self.sources.census(committee, &mut counts).await;
        // Members with up to `f` shards can't make up a quorum by lying.
        let (safe, short): (Vec<_>, Vec<_>) =
            counts.into_iter().partition(|(_, count)| *count >= committee.shards().quorum());
        self.change_kept(|kept| {
            safe.iter().for_each(|(id, _)| _ = kept.remove(id));
            kept.extend(short.iter().map(|(id, _)| *id).take(MAX_KEPT - kept.len()));
        });
        safe.into_iter().map(|(id, _)| id).collect()
    }

    fn change_kept(&self, change: impl FnOnce(&mut BTreeSet<BlobId>)) {
        self.kept.send_modify(change);
        self.metrics.undelivered.set(self.kept.borrow().len() as i64);
    }

    /// Offers the kept shards, and has the collector look at them again. A slow member holds up nothing but this.
    pub(super) async fn run(&self) {
        let mut pause = *PAUSES.start();
        loop {
            if self.kept.borrow().is_empty() {
                pause = *PAUSES.start();
                let _ = self.kept.subscribe().wait_for(|kept| !kept.is_empty()).await;
            }
            sleep(pause).await;
            pause = (pause * 5 / 4).min(*PAUSES.end());
            if let Err(error) = self.offer_all().await {
                self.metrics.note_error(format_args!("can't deliver old shards: {error}"));
            }
        }
    }

    async fn offer_all(&self) -> Result<(), DbError> {
        let (ids, committee) =
            (Vec::from_iter(self.kept.borrow().iter().copied()), self.index.committee());
        let mut owed: BTreeMap<Seat, Owed> = BTreeMap::new();
        for (id, holding) in ids.iter().zip(self.store.holdings(ids.clone()).await?) {
            let own = self.index.own_shards(&committee);
            let Some(held) = holding.filter(|held| !held.beyond(own).is_empty()) else {
                self.change_kept(|kept| _ = kept.remove(id));
                continue;
            };
            for shard in held.beyond(own) {
                let blobs = owed.entry(committee.owner(shard)).or_default();
                blobs.entry(*id).or_insert((held.layout.pair_len(), Vec::new())).1.push(shard);
            }
        }
        let committee = &committee;
        let offer_to = async |(seat, blobs): (Seat, Owed)| {
            for (id, (pair_len, mut shards)) in blobs {
                // A member that does not answer is not waited for again for each further blob.
                let Ok(held) =
                    self.network.holdings(committee.peer_id(seat), committee.shards(), id).await
                else {
                    break;
                };
                shards.retain(|shard| held.binary_search(shard).is_err());
                for some in shards.chunks((OFFER_BYTES / pair_len).max(1)) {
                    if !self.offer(committee, seat, id, some).await? {
                        break;
                    }
                }
            }
            Ok::<(), DbError>(())
        };
        let owed = Vec::from_iter(owed);
        for some in owed.chunks(CONCURRENT_MEMBERS) {
            try_join_all(some.iter().cloned().map(offer_to)).await?;
        }
        self.store.add_candidates(ids.into_iter().map(|id| (id, Milestone::NOW)).collect()).await
    }

    /// Says whether the member has taken these shards.
    async fn offer(
        &self,
        committee: &Committee,
        seat: Seat,
        id: BlobId,
        shards: &[ShardIndex],
    ) -> Result<bool, DbError> {
        let records = BTreeMap::from_iter(self.store.records(id, shards).await?);
        let offer = wire::Repair {
            blob_id: wire::blob_id_bytes(id),
            hashes: Default::default(),
            shards: wire::shard_set_bytes(
                committee.shards(),
                &Vec::from_iter(records.keys().copied()),
            ),
        };
        let body = |wanted: &[ShardIndex]| {
            // Around a round, these slivers could be the very ones that their new owner is asked to show.
            let is_open = self.index.gate.borrow().may_collect(self.index.now());
            let record = |shard: &ShardIndex| {
                records.get(shard).filter(|_| is_open).cloned().map(Content::from)
            };
            wanted.iter().map(record).collect::<Option<Content>>().ok_or(Malformed("set of shards"))
        };
        let peer = committee.peer_id(seat);
        let outcome = self.network.repair(peer, committee.shards(), offer, body, |_| {}).await;
        Ok(outcome
            .inspect_err(|error| tracing::debug!(%id, %peer, %error, "can't deliver old shards"))
            .is_ok())
    }
}
