//! Healing sliver by sliver: the metadata, then the secondary slivers, then the primary ones.

use std::sync::Arc;

use floe_codec::{
    Axis, Inconsistency, Metadata, PairHeader, PairIndex, Recovery, RecoveryError, ShardIndex,
    Sliver, Symbols,
};
use floe_p2p::compute;

use super::{HealError, blob::BlobRecovery};
use crate::store::{Piece, symbols};

/// The slivers that are recovered with one request to each peer. Their symbols, the decoder's
/// output and the slivers are in memory together.
const ROUND_BYTES: usize = 128 << 20;

pub(super) enum Interruption {
    Inconsistent(Inconsistency),
    Failed(HealError),
}

impl<E: Into<HealError>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl BlobRecovery<'_> {
    /// Secondary slivers are committed first, since other nodes that heal may need their symbols.
    pub(super) async fn recover(&mut self) -> Result<(), Interruption> {
        let metadata = self.metadata().await?;
        for axis in [Axis::Secondary, Axis::Primary] {
            let sliver_len = self.layout().sliver_len(axis);
            let round = (ROUND_BYTES / sliver_len).max(1);
            for targets in self.lacking(axis).chunks(round) {
                self.take_over(&metadata, axis, targets).await?;
            }
            for targets in self.lacking(axis).chunks(round) {
                let _room = self.budget.reserve(3 * targets.len() * sliver_len).await;
                let recovery = Arc::new(Recovery::new(metadata.clone(), axis, targets));
                let symbols = self.symbols(&recovery).await?;
                match compute(move || Ok(pieces(recovery.metadata(), recovery.finish(&symbols)?)))
                    .await
                {
                    Ok(pieces) => self.put(pieces).await?,
                    Err(RecoveryError::Inconsistent(proof)) => {
                        return Err(Interruption::Inconsistent(proof));
                    }
                    Err(_) => return Err(HealError::Changed.into()),
                }
            }
        }
        Ok(())
    }

    /// Copies slivers from their old owners. The headers are made anew, since the ID does not vouch
    /// for the metadata shares in theirs.
    async fn take_over(
        &mut self,
        metadata: &Metadata,
        axis: Axis,
        pairs: &[PairIndex],
    ) -> Result<(), HealError> {
        let Some(previous) = &self.committees.previous else { return Ok(()) };
        let _room = self.budget.reserve(pairs.len() * self.layout().sliver_len(axis)).await;
        let shards = pairs.iter().map(|pair| previous.shards().shard_of(&self.id, *pair)).collect();
        let slivers = self.healer.sources.copy(previous, self.id, axis, shards).await;
        if slivers.is_empty() {
            return Ok(());
        }
        let metadata = metadata.clone();
        self.put(compute(move || pieces(&metadata, slivers)).await).await
    }

    async fn metadata(&self) -> Result<Metadata, HealError> {
        let (id, layout) = (self.id, self.layout());
        let stored = self.healer.store.get(id, None, &self.holding.with(None)).await?;
        let own: Vec<PairHeader> =
            stored.iter().filter_map(|stored| Some(stored.checked(id, layout)?.0)).collect();
        let sources = &self.healer.sources;
        self.ask("metadata shares", |committee| sources.metadata(committee, id, own.clone())).await
    }

    /// Enough symbols: those that the node can compute itself, and the rest from others.
    async fn symbols(&self, recovery: &Arc<Recovery>) -> Result<Vec<Symbols>, HealError> {
        let (id, layout, axis) = (self.id, self.layout(), recovery.axis().crossing());
        let needed = layout.shards().threshold(axis);
        let mut own: Vec<ShardIndex> = self.holding.with(Some(axis));
        own.truncate(needed);
        let sources = &self.healer.sources;
        let from_others =
            self.ask("symbols", |committee| sources.symbols(committee, recovery.clone(), &own));
        let computed = async {
            let mut proven: Vec<Symbols> = Vec::new();
            for batch in own.chunks(symbols::batch_len(layout, axis)) {
                let targets: Vec<PairIndex> = recovery.targets().collect();
                let answers =
                    symbols::of(&self.healer.store, (id, layout), axis, batch, targets).await?;
                let recovery = recovery.clone();
                let check = move |(shard, bytes)| {
                    recovery.verify(layout.shards().pair_on(&id, shard), bytes).ok()
                };
                proven.extend(
                    compute(|| Vec::from_iter(answers.into_iter().filter_map(check))).await,
                );
            }
            Ok(proven)
        };
        let (mut symbols, computed) = tokio::try_join!(from_others, computed)?;
        symbols.extend(computed);
        Ok(symbols)
    }
}

/// The slivers are all of one kind.
fn pieces(metadata: &Metadata, slivers: Vec<Sliver>) -> Vec<Piece> {
    if slivers.iter().any(|sliver| sliver.axis() == Axis::Primary) {
        return slivers.into_iter().map(Piece::Primary).collect();
    }
    let headers = metadata.headers(slivers.iter().map(Sliver::pair)).into_iter();
    headers.zip(slivers).map(|(header, sliver)| Piece::Secondary(header, sliver)).collect()
}
