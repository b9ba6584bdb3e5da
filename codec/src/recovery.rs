//! Rebuilding slivers from single symbols of the slivers that cross them.

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Axis, BlobId, Inconsistency, Layout, Metadata, PairHeader, PairIndex, ShardCount, Sliver,
    VerifyError,
    buffer::{self, Buffer},
    decode::lowest,
    hash::Hash,
    merkle::{self, Tree},
    sliver::{hash_lines, lines_per_task, sliver_hashes},
    wide::{Code, Extender, Lines},
};

/// The targets of kind `axis` in the order in which a crossing sliver has their symbols.
fn in_line_order(shards: ShardCount, axis: Axis, targets: &[PairIndex]) -> Vec<(usize, PairIndex)> {
    let mut targets: Vec<(usize, PairIndex)> =
        targets.iter().map(|pair| (shards.position(axis, *pair), *pair)).collect();
    targets.sort();
    targets.dedup();
    targets
}

/// For each sliver of kind `axis`, its symbols for the crossing slivers of `targets` and then one
/// Merkle proof for them all, in which neighbours share their paths.
///
/// Each sliver is checked against its header on the way. Pass many at once: they share their
/// coding calls.
///
/// # Panics
///
/// If the slivers are not all of one layout, or a target is not one of [`ShardCount::pairs`].
pub fn recovery_symbols(
    axis: Axis,
    slivers: &[(&PairHeader, Bytes)],
    targets: &[PairIndex],
) -> Vec<Result<Bytes, VerifyError>> {
    let Some(layout) = slivers.first().map(|(header, _)| header.layout()) else {
        return Vec::new();
    };
    assert!(slivers.iter().all(|(header, _)| header.layout() == layout), "mixed layouts");
    let (code, expected) = (Code::along(layout, axis), layout.sliver_len(axis));
    let targets = in_line_order(layout.shards(), axis.crossing(), targets);
    let positions: Vec<usize> = targets.into_iter().map(|(position, _)| position).collect();

    let whole: Vec<&[u8]> =
        slivers.iter().map(|(_, data)| &data[..]).filter(|data| data.len() == expected).collect();
    let answers: Vec<(Hash, Bytes)> = (whole.par_chunks(lines_per_task(whole.len())))
        .map_init(|| Extender::new(code), |extender, lines| prove(extender, lines, &positions))
        .flatten_iter()
        .collect();
    let mut answers = answers.into_iter();
    let judge = |(header, data): &(&PairHeader, Bytes)| {
        if data.len() != expected {
            return Err(VerifyError::Length { expected, got: data.len() });
        }
        let answer = answers.next().filter(|(root, _)| *root == header.sliver_hash(axis));
        answer.map(|(_, bytes)| bytes).ok_or(VerifyError::Sliver { axis, pair: header.pair() })
    };
    slivers.iter().map(judge).collect()
}

/// Each line's Merkle root, and its symbols at `positions` followed by their proof.
fn prove(extender: &mut Extender, lines: &[&[u8]], positions: &[usize]) -> Vec<(Hash, Bytes)> {
    let mut answers: Vec<(Hash, Bytes)> = Vec::with_capacity(lines.len());
    extender.extend(Lines::Whole(lines), |_, strip| {
        hash_lines(strip, |line, leaves| {
            let tree = Tree::over(leaves.to_vec());
            let mut answer =
                Vec::from_iter(positions.iter().map(|at| strip.symbol(line, *at))).concat();
            answer.extend_from_slice(tree.prove(positions).as_flattened());
            answers.push((tree.root(), answer.into()));
        });
    });
    answers
}

/// The Merkle root that symbols and their proof lead to. `each_join` is called for every two nodes
/// that are joined.
fn proven_root(
    layout: Layout,
    targets: &[(usize, PairIndex)],
    bytes: &[u8],
    each_join: impl FnMut((usize, usize), [&Hash; 2]),
) -> Option<Hash> {
    let size = layout.symbol_size();
    let (symbols, proof) = bytes.split_at_checked(targets.len() * size)?;
    let (proof, []) = proof.as_chunks() else { return None };
    let mut leaves = vec![Hash::default(); targets.len()];
    merkle::hash_leaves(symbols.chunks_exact(size), size, &mut leaves);
    let known = targets.iter().map(|(position, _)| *position).zip(leaves).collect();
    merkle::root_from(layout.shards().get(), known, proof, each_join)
}

impl PairHeader {
    /// Whether `bytes` are what [`recovery_symbols`] gives for this pair's sliver of kind `axis`.
    ///
    /// # Panics
    ///
    /// If a target is not one of [`ShardCount::pairs`].
    #[doc(hidden)]
    pub fn has_symbols(&self, axis: Axis, targets: &[PairIndex], bytes: &[u8]) -> bool {
        let targets = in_line_order(self.layout().shards(), axis.crossing(), targets);
        !targets.is_empty()
            && proven_root(self.layout(), &targets, bytes, |_, _| ())
                == Some(self.sliver_hash(axis))
    }
}

/// The rebuilding of some slivers of one kind: secondary ones from symbols of `R` primary
/// slivers, or primary ones from symbols of `C` secondary slivers.
#[derive(Debug, Clone)]
pub struct Recovery {
    pub(crate) metadata: Metadata,
    pub(crate) axis: Axis,
    /// The pairs to rebuild, each after its position, in ascending order of position.
    targets: Vec<(usize, PairIndex)>,
}

/// One sliver's symbols for a [`Recovery`], known to be those that the blob's ID commits to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Symbols {
    id: BlobId,
    layout: Layout,
    axis: Axis,
    targets: Vec<(usize, PairIndex)>,
    source: PairIndex,
    bytes: Bytes,
}

/// Why symbols gave no slivers.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecoveryError {
    /// More slivers' symbols are needed. Those of another recovery don't count.
    #[error("too few symbols to recover a sliver")]
    TooFew,
    /// A recovered sliver does not match its hash.
    #[error("the writer encoded the blob inconsistently")]
    Inconsistent(Inconsistency),
}

impl Recovery {
    /// The recovery of the slivers of kind `axis` of `targets`.
    ///
    /// # Panics
    ///
    /// If there is no target, or one that is not of [`ShardCount::pairs`].
    pub fn new(metadata: Metadata, axis: Axis, targets: &[PairIndex]) -> Self {
        assert!(!targets.is_empty(), "no targets");
        Self { targets: in_line_order(metadata.layout().shards(), axis, targets), metadata, axis }
    }

    /// The blob's length and hashes.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// The kind of sliver that is rebuilt. The symbols come from the other kind.
    pub fn axis(&self) -> Axis {
        self.axis
    }

    /// The pairs whose slivers are rebuilt.
    pub fn targets(&self) -> impl ExactSizeIterator<Item = PairIndex> {
        self.targets.iter().map(|(_, pair)| *pair)
    }

    /// The length of what [`recovery_symbols`] gives for one sliver and these targets.
    ///
    /// # Panics
    ///
    /// If a target is not one of [`ShardCount::pairs`].
    pub fn answer_len(layout: Layout, axis: Axis, targets: &[PairIndex]) -> usize {
        let targets = in_line_order(layout.shards(), axis, targets);
        let positions: Vec<usize> = targets.iter().map(|(position, _)| *position).collect();
        let proof = merkle::proof_nodes(layout.shards().get(), &positions).count();
        targets.len() * layout.symbol_size() + proof * size_of::<Hash>()
    }

    /// Checks what [`recovery_symbols`] gave for the crossing sliver of `source`.
    pub fn verify(&self, source: PairIndex, bytes: Bytes) -> Result<Symbols, VerifyError> {
        let (layout, axis) = (self.metadata.layout(), self.axis);
        let root = self.proven_root(&bytes, |_, _| ());
        if !layout.shards().has(source)
            || root != Some(self.metadata.sliver_hash(axis.crossing(), source))
        {
            return Err(VerifyError::Symbols);
        }
        let targets = self.targets.clone();
        Ok(Symbols { id: self.metadata.id(), layout, axis, targets, source, bytes })
    }

    /// Rebuilds the slivers, in the order of [`Self::targets`], and checks them against their hashes.
    pub fn finish(&self, symbols: &[Symbols]) -> Result<Vec<Sliver>, RecoveryError> {
        let (id, layout, axis) = (self.metadata.id(), self.metadata.layout(), self.axis);
        let code = Code::along(layout, axis);
        let width = self.targets.len() * code.size;
        let offered = symbols
            .iter()
            .filter(|set| (set.id, set.layout, set.axis) == (id, layout, axis))
            .filter(|set| set.targets == self.targets)
            .map(|set| (layout.shards().position(axis.crossing(), set.source), set));
        let used = lowest(code, offered).map_err(|_| RecoveryError::TooFew)?;
        let known: Vec<(usize, &[u8])> =
            used.iter().map(|(position, set)| (*position, &set.bytes[..width])).collect();

        let mut by_position = vec![0; code.source * width];
        code.restore(&known, &mut by_position);
        let mut by_line = Buffer::zeroed(by_position.len());
        let positions: Vec<&[u8]> = by_position.chunks_exact(width).collect();
        buffer::transpose(&positions, 0, code.size, by_line.bytes_mut());
        let lines: Vec<Bytes> = buffer::rows(&by_line.freeze(), layout.sliver_len(axis)).collect();

        let hashes = sliver_hashes(layout, axis, &Vec::from_iter(lines.iter().map(|l| &l[..])));
        let is_wrong = |(pair, hash)| self.metadata.sliver_hash(axis, pair) != hash;
        if let Some(index) = self.targets().zip(hashes).position(is_wrong) {
            let answers = used.iter().map(|(_, set)| (set.source, self.narrow(set, index)));
            let proof = Inconsistency::new(self, self.targets[index].1, answers);
            return Err(RecoveryError::Inconsistent(proof));
        }
        let sliver = |(pair, data)| Sliver { id, layout, axis, pair, data };
        Ok(self.targets().zip(lines).map(sliver).collect())
    }

    fn proven_root(
        &self,
        bytes: &[u8],
        each_join: impl FnMut((usize, usize), [&Hash; 2]),
    ) -> Option<Hash> {
        proven_root(self.metadata.layout(), &self.targets, bytes, each_join)
    }

    /// Cuts an answer down to what the same sliver would have given for one of the targets alone.
    fn narrow(&self, set: &Symbols, target: usize) -> Vec<u8> {
        let size = set.layout.symbol_size();
        let mut answer = set.bytes[target * size..][..size].to_vec();
        self.proven_root(&set.bytes, |(level, parent), children| {
            let own = self.targets[target].0 >> level;
            if own / 2 == parent {
                answer.extend_from_slice(children[1 - own % 2]);
            }
        });
        answer
    }
}
