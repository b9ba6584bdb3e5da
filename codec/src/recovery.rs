//! Rebuilding one sliver from single symbols of the slivers that cross it.

use bytes::Bytes;

use crate::{
    Axis, BlobId, DecodeError, Layout, Metadata, PairIndex, Sliver, VerifyError,
    decode::lowest,
    hash::Hash,
    merkle::{self, Tree},
    sliver::sliver_hashes,
    wide::{Code, Extender},
};

/// The symbols where one sliver's line crosses some others, as a peer claims them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoverySymbols {
    /// The kind of the sliver they come from. They recover the other kind.
    pub axis: Axis,
    /// The pair they come from.
    pub source: PairIndex,
    /// The pairs they help to recover, in the order of their positions in the line.
    pub targets: Vec<PairIndex>,
    /// One symbol for each target.
    pub symbols: Bytes,
    /// One Merkle proof for all of them, so that neighbours share their paths.
    pub proof: Vec<[u8; 32]>,
}

/// Recovery symbols that are known to be part of the sliver that a blob's ID commits to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedSymbols {
    id: BlobId,
    layout: Layout,
    claim: RecoverySymbols,
}

impl Sliver {
    /// This sliver's symbols for the crossing slivers of `targets`, with their proof.
    ///
    /// # Panics
    ///
    /// If a target is not one of [`ShardCount::pairs`](crate::ShardCount::pairs).
    pub fn recovery_symbols(&self, targets: &[PairIndex]) -> RecoverySymbols {
        let position =
            |pair: &PairIndex| self.layout.shards().position(self.axis.crossing(), *pair);
        let mut targets = targets.to_vec();
        targets.sort_by_key(position);
        targets.dedup();
        let positions: Vec<usize> = targets.iter().map(position).collect();

        let size = self.layout.symbol_size();
        let line = Extender::new(Code::along(self.layout, self.axis)).extend_one(&self.data);
        let symbols: Vec<&[u8]> = positions.iter().map(|at| &line[at * size..][..size]).collect();
        RecoverySymbols {
            axis: self.axis,
            source: self.pair,
            targets,
            symbols: symbols.concat().into(),
            proof: Tree::new(line.chunks_exact(size), size).prove(&positions),
        }
    }
}

impl RecoverySymbols {
    /// Checks the symbols against the hash of the sliver they come from.
    pub fn verify(self, metadata: &Metadata) -> Result<VerifiedSymbols, VerifyError> {
        let layout = metadata.layout();
        let shards = layout.shards();
        let expected = self.targets.len().saturating_mul(layout.symbol_size());
        if self.symbols.len() != expected {
            return Err(VerifyError::Length { expected, got: self.symbols.len() });
        }
        if !shards.has(self.source) || !self.targets.iter().all(|target| shards.has(*target)) {
            return Err(VerifyError::Symbols);
        }
        let mut leaves = vec![Hash::default(); self.targets.len()];
        merkle::hash_leaves(
            self.symbols.chunks_exact(layout.symbol_size()),
            layout.symbol_size(),
            &mut leaves,
        );
        let positions =
            self.targets.iter().map(|target| shards.position(self.axis.crossing(), *target));
        let root = merkle::root_from(shards.get(), positions.zip(leaves).collect(), &self.proof);
        if root != Some(metadata.sliver_hash(self.axis, self.source)) {
            return Err(VerifyError::Symbols);
        }
        Ok(VerifiedSymbols { id: metadata.id(), layout, claim: self })
    }
}

/// Rebuilds a secondary sliver from symbols of `R` primary slivers, or a primary sliver from
/// symbols of `C` secondary ones.
///
/// [`DecodeError::Inconsistent`] means that the result does not have its hash. The symbols then
/// prove to anyone that the writer encoded the blob wrongly.
pub fn recover_sliver(
    metadata: &Metadata,
    axis: Axis,
    pair: PairIndex,
    symbols: &[VerifiedSymbols],
) -> Result<Sliver, DecodeError> {
    let (id, layout) = (metadata.id(), metadata.layout());
    if symbols
        .iter()
        .any(|set| (set.id, set.layout, set.claim.axis) != (id, layout, axis.crossing()))
    {
        return Err(DecodeError::Mixed);
    }
    let code = Code::along(layout, axis);
    let offered = symbols.iter().filter_map(|VerifiedSymbols { claim, .. }| {
        let index = claim.targets.iter().position(|target| *target == pair)?;
        let position = layout.shards().position(claim.axis, claim.source);
        Some((position, &claim.symbols[index * code.size..][..code.size]))
    });
    let mut data = vec![0; layout.sliver_len(axis)];
    code.restore(&lowest(code, offered)?, &mut data);
    if sliver_hashes(layout, axis, &[&data]) != [metadata.sliver_hash(axis, pair)] {
        return Err(DecodeError::Inconsistent);
    }
    Ok(Sliver { id, layout, axis, pair, data: data.into() })
}
