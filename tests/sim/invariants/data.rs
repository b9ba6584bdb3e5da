//! No honest node loses what it has to keep, and so every certified blob can be read.

use std::{collections::BTreeMap, time::Duration};

use floe_chain::BlobState;
use floe_codec::{BlobId, ShardIndex};
use floe_proto::Epoch;

use super::View;
use crate::{
    model::{self, Inventory, Shards, Signature},
    process,
    programs::Site,
    timeline,
};

/// What the nodes have to keep.
#[derive(Default)]
pub(super) struct Obligations {
    /// Signatures for registrations that may yet be certified in their epoch.
    waiting: Vec<Signature>,
    /// For each honest node, blob and shard, since when the node has had the slivers.
    held: BTreeMap<(usize, BlobId, ShardIndex), Duration>,
    /// For each honest node and each blob that it has, the epoch in which it has got that.
    first_seen: BTreeMap<(usize, BlobId), Epoch>,
    /// Each node's recent inventories, oldest first.
    pub(super) inventories: BTreeMap<usize, Vec<Inventory>>,
}

/// An inventory is kept for this long, since a signature binds only once its certificate is final.
const INVENTORY_AGE: Duration = Duration::from_secs(60);

impl Obligations {
    pub(super) fn check(&mut self, site: &Site, view: &View) {
        // A node keeps a shard until it has handed that over for good.
        let owns = |node: usize, shard: &ShardIndex| {
            view.committees
                .holding(None)
                .any(|committee| site.shards_of(committee, node).contains(shard))
        };
        self.held.retain(|(node, blob, shard), _| view.is_certified(*blob) && owns(*node, shard));
        let (signatures, inventories) = model::with(|model| {
            (std::mem::take(&mut model.signatures), std::mem::take(&mut model.inventories))
        });
        self.waiting
            .extend(signatures.into_iter().filter(|signature| site.is_honest(signature.node)));
        self.bind_signatures(site, view);
        for (node, inventory) in inventories {
            if site.is_honest(node) {
                self.compare(node, &inventory);
                self.bind_inventory(site, view, node, &inventory);
            }
            let recent = self.inventories.entry(node).or_default();
            recent.retain(|old| old.time + INVENTORY_AGE > process::now());
            recent.push(inventory);
        }
        self.check_margins(site, view);
    }

    /// A signature obliges its node once a final block has certified its registration in its epoch.
    fn bind_signatures(&mut self, site: &Site, view: &View) {
        for signature in std::mem::take(&mut self.waiting) {
            let Signature { node, time, blob, registration, epoch } = signature;
            let is_certified = |own: &floe_chain::Registration| {
                (own.id, own.blob, own.state) == (registration, blob, BlobState::Certified)
            };
            if view.registrations.iter().any(is_certified)
                && view.blobs[&blob].certified_in == Some(epoch)
            {
                // The block with the certificate may also have ended the epoch.
                let committee =
                    view.committees.holding(None).find(|committee| committee.epoch() == epoch);
                for shard in site.shards_of(committee.unwrap_or(&view.committees.current), node) {
                    self.held.entry((node, blob, *shard)).or_insert(time);
                }
                self.inventories
                    .get(&node)
                    .into_iter()
                    .flatten()
                    .for_each(|inventory| self.compare(node, inventory));
            } else if epoch >= view.clock.epoch {
                self.waiting.push(signature);
            }
        }
    }

    /// A node also has to keep what it has healed for its shards. It may drop what is left from an upload that was not certified
    /// in its epoch, or from a registration that was deleted, since its server may not show the later certificate yet.
    fn bind_inventory(&mut self, site: &Site, view: &View, node: usize, inventory: &Inventory) {
        let own = site.shards_of(&view.committees.current, node);
        self.first_seen
            .retain(|(holder, blob), _| *holder != node || inventory.blobs.contains_key(blob));
        for (blob, shards) in &inventory.blobs {
            let first_seen = *self.first_seen.entry((node, *blob)).or_insert(inventory.epoch);
            let certified_in = view.blobs.get(blob).and_then(|status| status.certified_in);
            if certified_in.is_some_and(|epoch| epoch <= first_seen)
                && inventory.epoch == view.clock.epoch
                && model::with(|model| model.blobs[blob].stored_again.is_none())
            {
                for shard in own.iter().filter(|shard| shards.contains(shard)) {
                    self.held.entry((node, *blob, *shard)).or_insert(process::now());
                }
            }
        }
    }

    fn compare(&self, node: usize, inventory: &Inventory) {
        let own = self
            .held
            .iter()
            .filter(|((holder, ..), since)| *holder == node && **since < inventory.time);
        for ((_, blob, shard), since) in own {
            if !inventory.blobs.get(blob).is_some_and(|shards| shards.contains(shard)) {
                let (since, time) = (since.as_secs_f64(), inventory.time.as_secs_f64());
                return timeline::fail(format_args!(
                    "node{node} had to keep shard {shard:?} of {blob} since {since:.3}, and lacks it at {time:.3}"
                ));
            }
        }
    }

    /// Honest nodes have enough slivers of every certified blob to rebuild it, whatever the others do.
    fn check_margins(&self, site: &Site, view: &View) {
        let mut shards: BTreeMap<BlobId, Shards> = BTreeMap::new();
        for (_, blob, shard) in self.held.keys() {
            shards.entry(*blob).or_default().insert(*shard);
        }
        for blob in view.blobs.keys().filter(|blob| view.is_certified(**blob)) {
            // A node may have healed the blob before its new shards were final, and not been seen with it since.
            let mut found = shards.remove(blob).unwrap_or_default();
            for (_, all) in self.inventories.iter().filter(|(node, _)| site.is_honest(**node)) {
                if found.len() <= site.plan.faulty_shards() {
                    found.extend(
                        all.last().and_then(|last| last.blobs.get(blob)).into_iter().flatten(),
                    );
                }
            }
            if found.len() <= site.plan.faulty_shards()
                && !model::with(|model| model.is_beyond_assumptions)
            {
                return timeline::fail(format_args!(
                    "honest nodes have only {} shards of the certified blob {blob}",
                    found.len()
                ));
            }
        }
    }
}
