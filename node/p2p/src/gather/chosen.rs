//! Fetching particular slivers for a reader: from their owners, or rebuilt from other nodes'
//! symbols.

use std::{sync::Arc, time::Duration};

use floe_codec::{Axis, BlobId, Content, Layout, PairHeader, PairIndex, Recovery, Sliver, Spool};
use floe_proto::Committee;

use super::{
    Shortfall, Wanted,
    slivers::{Headers, Slivers},
    symbols::SymbolsFor,
};
use crate::{Network, compute};

/// An owner is waited for longer than in other reads, since rebuilding its sliver involves all the
/// other nodes.
const OWNER_STALL: Duration = Duration::from_secs(1);
/// An owner's minimum rate, in bytes a second. A single owner has no other nodes to be compared
/// with.
const OWNER_MIN_RATE: f64 = 32_768.0;
/// The most bytes of slivers that are rebuilt at once. Rebuilding happens in memory, and costs the
/// nodes as much for one sliver as for many.
const REBUILD_BYTES: usize = 64 << 20;

impl Network {
    /// A blob's sizes, from any one of its headers.
    pub async fn layout(&self, committee: &Committee, id: BlobId) -> Option<Layout> {
        let wanted = Wanted::new(committee.shards().source_first(&id, Axis::Primary), 1);
        Some(self.gather(committee, wanted, Headers(id), |_| ()).await.items.first()?.layout())
    }

    /// The slivers of these distinct pairs, in no order, as far as their owners deliver them.
    pub async fn delivered_slivers(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        pairs: &[PairIndex],
    ) -> Vec<(PairIndex, Content)> {
        let found = self.ask_owners(committee, id, axis, pairs).await;
        found.iter().map(|(_, sliver)| (sliver.pair(), sliver.data().clone())).collect()
    }

    /// The primary slivers of these distinct pairs, in no order, as far as they can be had. There are
    /// none unless the blob has this layout. With `rebuilds`, those that the owners don't deliver are
    /// rebuilt as by [`Self::chosen_slivers`], and the shortfall says why that has failed.
    pub async fn available_rows(
        &self,
        committee: &Committee,
        (id, layout): (BlobId, Layout),
        mut pairs: Vec<PairIndex>,
        rebuilds: bool,
    ) -> (Vec<(PairIndex, Content)>, Option<Shortfall>) {
        let found = self.ask_owners(committee, id, Axis::Primary, &pairs).await;
        if found.iter().any(|(header, _)| header.layout() != layout) {
            return (Vec::new(), None);
        }
        let mut rows =
            Vec::from_iter(found.iter().map(|(_, row)| (row.pair(), row.data().clone())));
        pairs.retain(|pair| rows.iter().all(|(found, _)| found != pair));
        if rebuilds && !pairs.is_empty() {
            match self.rebuild(committee, id, Axis::Primary, &pairs).await {
                Ok((actual, rebuilt)) if actual == layout => rows.extend(rebuilt),
                other => return (rows, other.err()),
            }
        }
        (rows, None)
    }

    async fn ask_owners(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        pairs: &[PairIndex],
    ) -> Vec<(PairHeader, Sliver<Content>)> {
        let order = pairs.iter().map(|pair| committee.shards().shard_of(&id, *pair)).collect();
        let owners = Wanted::new(order, pairs.len());
        let wanted = Wanted {
            stall: OWNER_STALL,
            min_rate: OWNER_MIN_RATE,
            accepts_partial: true,
            gives_up_on_slow: true,
            ..owners
        };
        self.gather(committee, wanted, Slivers(id, axis, Spool::default()), |_| ()).await.items
    }

    /// The slivers of all these pairs. Those that the owners don't deliver are rebuilt and checked
    /// against their hashes. It fails if several slivers are missing and they exceed 64 MiB
    /// together.
    pub async fn chosen_slivers(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        mut pairs: Vec<PairIndex>,
    ) -> Result<Vec<(PairIndex, Content)>, Shortfall> {
        let mut slivers = self.delivered_slivers(committee, id, axis, &pairs).await;
        pairs.retain(|pair| slivers.iter().all(|(found, _)| found != pair));
        if !pairs.is_empty() {
            slivers.extend(self.rebuild(committee, id, axis, &pairs).await?.1);
        }
        Ok(slivers)
    }

    /// Rebuilds slivers from the symbols of other nodes, and returns them with the blob's layout.
    async fn rebuild(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        pairs: &[PairIndex],
    ) -> Result<(Layout, Vec<(PairIndex, Content)>), Shortfall> {
        let shards = committee.shards();
        let enough =
            |axis: Axis| Wanted::new(shards.source_first(&id, axis), shards.threshold(axis));
        let gather = |wanted: Wanted| self.gather(committee, wanted, Headers(id), |_| ());
        let (metadata, _) =
            super::metadata::recover((id, shards), Vec::new(), enough(Axis::Primary), gather)
                .await?;
        let layout = metadata.layout();
        if pairs.len() > (REBUILD_BYTES / layout.sliver_len(axis)).max(1) {
            return Err(Shortfall::default());
        }
        let recovery = Arc::new(Recovery::new(metadata, axis, pairs));
        let symbols = self
            .gather(committee, enough(axis.crossing()), SymbolsFor(recovery.clone()), |_| ())
            .await
            .enough()?;
        let rebuilt =
            compute(move || recovery.finish(&symbols)).await.map_err(|_| Shortfall::default())?;
        Ok((layout, rebuilt.iter().map(|one| (one.pair(), one.data().clone().into())).collect()))
    }
}
