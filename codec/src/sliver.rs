//! Slivers, and checking them against their hashes.

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Axis, BlobId, Content, Layout, PairHeader, PairIndex, SpillError, Spool, VerifyError,
    buffer::Reused,
    column_cache::{self, Lookups},
    hash::Hash,
    merkle::{self, LineRoots},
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
    let key = |sliver: &[u8]| {
        (axis == Axis::Secondary).then(|| column_cache::key_of_sliver(layout, sliver))?
    };
    let mut lookups = Lookups::new(layout.shards());
    let distinct =
        Vec::from_iter(runs.iter().map(|run| run[0]).filter(|sliver| lookups.misses(key(sliver))));
    let hashes: Vec<Hash> = distinct
        .par_chunks(lines_per_task(distinct.len()))
        .map_init(
            || Extender::new(code),
            |extender, lines| {
                let mut roots = LineRoots::new(code.total);
                extender.extend(Lines::Whole(lines), |_, strip| {
                    hash_lines(strip, |_, leaves| roots.push(leaves));
                });
                roots.finish()
            },
        )
        .flatten_iter()
        .collect();
    let hashes = lookups.complete(hashes);
    runs.iter().zip(hashes).flat_map(|(run, hash)| std::iter::repeat_n(hash, run.len())).collect()
}

/// How many of `lines` lines one task takes: a power of two that leaves every thread several
/// tasks. The shortest symbols of 32 lines fill a block of the coder.
pub(crate) fn lines_per_task(lines: usize) -> usize {
    1 << (lines / (2 * rayon::current_num_threads())).clamp(1, 32).ilog2()
}

/// Calls `each_line` with the index of each line in a strip, and the leaf hashes of all its symbols.
pub(crate) fn hash_lines(strip: &Strip<'_>, mut each_line: impl FnMut(usize, &[Hash])) {
    let (Code { total, size, .. }, mut memory) = (strip.code(), Reused::new());
    let leaves: &mut [Hash] = memory.first(total * size_of::<Hash>()).as_chunks_mut().0;
    for line in 0..strip.len() {
        merkle::hash_leaves(strip.line(line), size, leaves);
        each_line(line, leaves);
    }
}
