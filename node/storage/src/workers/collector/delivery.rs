//! Making sure that a live blob does not need the shards which the node has handed over.
//!
//! A handover can end without a blob that looks lost because its old owners can't be reached. Their slivers may
//! then be the last ones, so they go only once a quorum of the new committee has the blob, or their new owner has them.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use floe_codec::{BlobId, Content, ShardIndex};
use floe_p2p::{Network, Sources};
use floe_proto::{
    Committee, Seat,
    wire::{self, Malformed},
};

use crate::store::{DbError, Holding, Store};

/// The records that are read and offered at a time.
const OFFER_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub(crate) struct Delivery {
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) sources: Arc<Sources>,
}

impl Delivery {
    /// Delivers the shards beyond `own` where the committee may need them, and returns the blobs for which that has failed.
    pub(super) async fn run(
        &self,
        committee: &Committee,
        own: &[ShardIndex],
        blobs: Vec<(BlobId, &Holding)>,
    ) -> Result<Vec<BlobId>, DbError> {
        let own_count = |held: &Holding| own.iter().filter(|shard| held.has(None, **shard)).count();
        let mut counts = Vec::from_iter(blobs.iter().map(|(id, held)| (*id, own_count(held))));
        self.sources.census(committee, &mut counts).await;
        // A member that has failed once is not waited for again for each further blob.
        let (mut failed, mut undelivered): (HashSet<Seat>, Vec<BlobId>) = Default::default();
        for ((id, held), (_, count)) in blobs.into_iter().zip(counts) {
            // More than `f` shards of a quorum are honest, which is enough to rebuild the blob.
            if count >= committee.shards().quorum() {
                continue;
            }
            let mut owners: BTreeMap<Seat, Vec<ShardIndex>> = BTreeMap::new();
            for shard in held.beyond(own).into_iter().filter(|shard| held.whole.contains(shard)) {
                owners.entry(committee.owner(shard)).or_default().push(shard);
            }
            for (seat, shards) in &owners {
                for some in shards.chunks((OFFER_BYTES / held.layout.pair_len()).max(1)) {
                    if !failed.contains(seat) && !self.offer(committee, *seat, id, some).await? {
                        failed.insert(*seat);
                    }
                }
            }
            undelivered.extend(owners.keys().any(|seat| failed.contains(seat)).then_some(id));
        }
        Ok(undelivered)
    }

    /// Says whether the member has these shards now.
    async fn offer(
        &self,
        committee: &Committee,
        seat: Seat,
        id: BlobId,
        shards: &[ShardIndex],
    ) -> Result<bool, DbError> {
        let records = BTreeMap::from_iter(self.store.records(id, shards).await?);
        if records.is_empty() {
            return Ok(true);
        }
        let offer = wire::Repair {
            blob_id: wire::blob_id_bytes(id),
            hashes: Default::default(),
            shards: wire::shard_set_bytes(
                committee.shards(),
                &Vec::from_iter(records.keys().copied()),
            ),
        };
        let body = |wanted: &[ShardIndex]| {
            let record = |shard: &ShardIndex| records.get(shard).cloned().map(Content::from);
            wanted.iter().map(record).collect::<Option<Content>>().ok_or(Malformed("set of shards"))
        };
        let peer = committee.peer_id(seat);
        let outcome = self.network.repair(peer, committee.shards(), offer, body, |_| {}).await;
        Ok(outcome
            .inspect_err(|error| tracing::debug!(%id, %peer, %error, "can't deliver old shards"))
            .is_ok())
    }
}
