//! Slivers, and checking them against their hashes.

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Axis, BlobId, Content, Layout, PairHeader, PairIndex, SpillError, Spool, VerifyError,
    hash::Hash,
    merkle::{self, Forest, Tree},
    wide::{Code, Extender, Lines, Strip},
};

/// A sliver that is known to be the one its blob's ID commits to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sliver<Data = Bytes> {
    pub(crate) id: BlobId,
    pub(crate) layout: Layout,
    pub(crate) axis: Axis,
    pub(crate) pair: PairIndex,
    pub(crate) data: Data,
}

impl<Data> Sliver<Data> {
    /// The blob it belongs to.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// Its kind.
    pub fn axis(&self) -> Axis {
        self.axis
    }

    /// The pair it is half of.
    pub fn pair(&self) -> PairIndex {
        self.pair
    }

    /// Its symbols.
    pub fn data(&self) -> &Data {
        &self.data
    }

    pub(crate) fn position(&self) -> usize {
        self.layout.shards().position(self.axis, self.pair)
    }

    /// The same sliver with its bytes in another container. `data` must have the same bytes.
    pub(crate) fn with<Other>(&self, data: Other) -> Sliver<Other> {
        Sliver { id: self.id, layout: self.layout, axis: self.axis, pair: self.pair, data }
    }
}

impl Sliver<Content> {
    /// The same sliver in memory.
    pub fn load(&self) -> Result<Sliver, SpillError> {
        Ok(self.with(self.data.to_bytes()?))
    }

    /// The same sliver with a copy of its bytes in `spool`.
    #[doc(hidden)]
    pub fn copied_to(&self, spool: &Spool) -> Result<Self, SpillError> {
        Ok(self.with(spool.copy(&self.data)?))
    }
}

/// Like [`verify_slivers`], for [`Content`]. All candidates are loaded into memory while it runs,
/// but the slivers that it returns share the candidates' own memory or files.
pub fn verify_contents(
    axis: Axis,
    candidates: &[(&PairHeader, Content)],
) -> Result<Vec<Result<Sliver<Content>, VerifyError>>, SpillError> {
    let loaded = candidates.iter().map(|(header, data)| Ok((*header, data.to_bytes()?)));
    let verdicts = verify_slivers(axis, &loaded.collect::<Result<Vec<_>, SpillError>>()?);
    let verdicts = verdicts.into_iter().zip(candidates);
    Ok(verdicts.map(|(verdict, (_, data))| Ok(verdict?.with(data.clone()))).collect())
}

/// Checks each candidate against the hash in its header, and gives the verdicts in order.
///
/// Neighbouring candidates of one blob share their coding calls, so pass many at once.
pub fn verify_slivers(
    axis: Axis,
    candidates: &[(&PairHeader, Bytes)],
) -> Vec<Result<Sliver, VerifyError>> {
    let mut verdicts = Vec::with_capacity(candidates.len());
    for run in candidates.chunk_by(|a, b| a.0.layout() == b.0.layout()) {
        let layout = run[0].0.layout();
        let expected = layout.sliver_len(axis);
        let whole: Vec<&[u8]> =
            run.iter().map(|(_, data)| &data[..]).filter(|data| data.len() == expected).collect();
        let mut hashes = sliver_hashes(layout, axis, &whole).into_iter();
        verdicts.extend(run.iter().map(|(header, data)| {
            let pair = header.pair();
            if data.len() != expected {
                Err(VerifyError::Length { expected, got: data.len() })
            } else if hashes.next() != Some(header.sliver_hash(axis)) {
                Err(VerifyError::Sliver { axis, pair })
            } else {
                Ok(Sliver { id: header.id(), layout, axis, pair, data: data.clone() })
            }
        }));
    }
    verdicts
}

/// The hash of each sliver: the Merkle root over its extended line.
pub(crate) fn sliver_hashes(layout: Layout, axis: Axis, slivers: &[&[u8]]) -> Vec<Hash> {
    let code = Code::along(layout, axis);
    // The slivers that are only padding lie side by side, and are hashed once.
    let runs = Vec::from_iter(slivers.chunk_by(|one, next| one == next));
    let distinct = Vec::from_iter(runs.iter().map(|run| run[0]));
    let hashes: Vec<Hash> = distinct
        .par_chunks(lines_per_task(distinct.len()))
        .map_init(
            || Extender::new(code),
            |extender, lines| Leaves::of(extender, lines, |_, _| ()).line_roots(),
        )
        .flatten_iter()
        .collect();
    runs.iter().zip(hashes).flat_map(|(run, hash)| std::iter::repeat_n(hash, run.len())).collect()
}

/// How many of `lines` lines one task takes: a power of two that leaves every thread several
/// tasks, and whose leaf hashes fit the L2 cache at a thousand shards.
pub(crate) fn lines_per_task(lines: usize) -> usize {
    1 << (lines / (2 * rayon::current_num_threads())).clamp(1, 32).ilog2()
}

/// The leaf hashes of some extended lines, line by line.
pub(crate) struct Leaves {
    positions: usize,
    hashes: Vec<Hash>,
}

impl Leaves {
    /// Extends and hashes `lines`. `each_strip` sees the index of a strip's first line, and the strip.
    pub(crate) fn of(
        extender: &mut Extender,
        lines: &[&[u8]],
        each_strip: impl FnMut(usize, &Strip<'_>),
    ) -> Self {
        let mut leaves = Self::with_capacity(extender.code(), lines.len());
        leaves.push(extender, Lines::Whole(lines), each_strip);
        leaves
    }

    /// No leaves yet, and room for those of this many lines.
    pub(crate) fn with_capacity(code: Code, lines: usize) -> Self {
        Self { positions: code.total, hashes: Vec::with_capacity(lines * code.total) }
    }

    /// Adds the leaves of further lines, in the way of [`Self::of`].
    pub(crate) fn push(
        &mut self,
        extender: &mut Extender,
        lines: Lines<'_>,
        mut each_strip: impl FnMut(usize, &Strip<'_>),
    ) {
        let size = extender.code().size;
        extender.extend(lines, |first, strip| {
            for line in 0..strip.len() {
                let start = self.hashes.len();
                self.hashes.resize(start + self.positions, Hash::default());
                merkle::hash_leaves(strip.line(line), size, &mut self.hashes[start..]);
            }
            each_strip(first, strip);
        });
    }

    pub(crate) fn line_roots(&self) -> Vec<Hash> {
        Forest::of_rows(&self.hashes, self.positions).roots()
    }

    pub(crate) fn line_trees(&self) -> impl Iterator<Item = Tree> {
        self.hashes.chunks_exact(self.positions).map(|leaves| Tree::over(leaves.to_vec()))
    }

    /// For each crossing line, the Merkle node `levels` levels above the leaves that it shares with
    /// these lines.
    pub(crate) fn crossing_subtrees(&self, levels: usize) -> Vec<Hash> {
        Forest::of_columns(&self.hashes, self.positions).climb(levels)
    }
}
