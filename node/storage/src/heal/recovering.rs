//! Healing from recovery symbols: the metadata, then the secondary slivers, then the primary ones.

use std::sync::Arc;

use floe_codec::{
    Axis, Inconsistency, Metadata, PairIndex, Recovery, RecoveryError, ShardIndex, Symbols,
};
use floe_p2p::compute;

use super::{Setback, blob::Patient};
use crate::{store::Piece, symbols};

/// The slivers that are recovered with one request to each peer. Their symbols, the decoder's
/// output and the slivers are in memory together.
const ROUND_BYTES: usize = 128 << 20;

pub(super) enum Interruption {
    Inconsistent(Inconsistency),
    Setback(Setback),
}

impl<E: Into<Setback>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Setback(error.into())
    }
}

impl Patient<'_> {
    /// Secondary slivers are committed first, since other nodes that heal may need their symbols.
    pub(super) async fn recover(&mut self) -> Result<(), Interruption> {
        let metadata = self.metadata().await?;
        for axis in [Axis::Secondary, Axis::Primary] {
            let sliver_len = self.layout().sliver_len(axis);
            for targets in self.lacking(axis).chunks((ROUND_BYTES / sliver_len).max(1)) {
                let _room = self.budget.reserve(3 * targets.len() * sliver_len).await;
                let recovery = Arc::new(Recovery::new(metadata.clone(), axis, targets));
                let symbols = self.symbols(&recovery).await?;
                match compute(move || pieces(&recovery, &symbols)).await {
                    Ok(pieces) => self.put(pieces).await?,
                    Err(RecoveryError::Inconsistent(proof)) => {
                        return Err(Interruption::Inconsistent(proof));
                    }
                    Err(_) => return Err(Setback::Overtaken.into()),
                }
            }
        }
        Ok(())
    }

    async fn metadata(&self) -> Result<Metadata, Setback> {
        let (id, layout) = (self.id, self.layout());
        let stored = self.context.store.get(id, None, &self.holding.with(None)).await?;
        let own = stored.iter().filter_map(|stored| Some(stored.checked(id, layout)?.0)).collect();
        let metadata = self.context.sources.metadata(&self.committee, id, own).await;
        metadata.map_err(|shortfall| Setback::short("metadata shares", &self.committee, &shortfall))
    }

    /// Enough symbols: those that the node can compute itself, and the rest from others.
    async fn symbols(&self, recovery: &Arc<Recovery>) -> Result<Vec<Symbols>, Setback> {
        let (id, layout, axis) = (self.id, self.layout(), recovery.axis().crossing());
        let needed = layout.shards().threshold(axis);
        let mut own: Vec<ShardIndex> = self.holding.with(Some(axis));
        own.truncate(needed);
        let from_others = async {
            let sources = &self.context.sources;
            let found =
                sources.symbols(&self.committee, recovery.clone(), needed - own.len()).await;
            found.map_err(|shortfall| Setback::short("symbols", &self.committee, &shortfall))
        };
        let computed = async {
            let mut proven: Vec<Symbols> = Vec::new();
            for batch in own.chunks(symbols::batch_len(layout, axis)) {
                let targets: Vec<PairIndex> = recovery.targets().collect();
                let answers = symbols::of(self.context, (id, layout), axis, batch, targets).await?;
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

fn pieces(recovery: &Recovery, symbols: &[Symbols]) -> Result<Vec<Piece>, RecoveryError> {
    let slivers = recovery.finish(symbols)?.into_iter();
    Ok(match recovery.axis() {
        Axis::Primary => slivers.map(Piece::Primary).collect(),
        Axis::Secondary => {
            let headers = recovery.metadata().headers(recovery.targets()).into_iter();
            headers.zip(slivers).map(|(header, sliver)| Piece::Secondary(header, sliver)).collect()
        }
    })
}
