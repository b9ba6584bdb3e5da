//! Fetching particular slivers for a reader: from their owners, or rebuilt from other nodes'
//! symbols.

use std::{sync::Arc, time::Duration};

use floe_codec::{Axis, BlobId, Content, Layout, PairIndex, Recovery, Spool};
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
        let order = pairs.iter().map(|pair| committee.shards().shard_of(&id, *pair)).collect();
        let owners = Wanted::new(order, pairs.len());
        let wanted = Wanted {
            stall: OWNER_STALL,
            min_rate: OWNER_MIN_RATE,
            accepts_partial: true,
            gives_up_on_slow: true,
            ..owners
        };
        let found =
            self.gather(committee, wanted, Slivers(id, axis, Spool::default()), |_| ()).await;
        found.items.iter().map(|(_, sliver)| (sliver.pair(), sliver.data().clone())).collect()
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
        let shards = committee.shards();
        let mut slivers = self.delivered_slivers(committee, id, axis, &pairs).await;
        pairs.retain(|pair| slivers.iter().all(|(found, _)| found != pair));
        if pairs.is_empty() {
            return Ok(slivers);
        }

        let enough =
            |axis: Axis| Wanted::new(shards.source_first(&id, axis), shards.threshold(axis));
        let gather = |wanted: Wanted| self.gather(committee, wanted, Headers(id), |_| ());
        let (metadata, _) =
            super::metadata::recover((id, shards), Vec::new(), enough(Axis::Primary), gather)
                .await?;
        if pairs.len() > (REBUILD_BYTES / metadata.layout().sliver_len(axis)).max(1) {
            return Err(Shortfall::default());
        }
        let recovery = Arc::new(Recovery::new(metadata, axis, &pairs));
        let symbols = self
            .gather(committee, enough(axis.crossing()), SymbolsFor(recovery.clone()), |_| ())
            .await
            .enough()?;
        let rebuilt =
            compute(move || recovery.finish(&symbols)).await.map_err(|_| Shortfall::default())?;
        slivers.extend(rebuilt.iter().map(|one| (one.pair(), one.data().clone().into())));
        Ok(slivers)
    }
}
