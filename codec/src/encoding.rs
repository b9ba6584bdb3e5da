//! Encoding a blob of any size in bounded memory: a few rows at a time, then a few columns.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    Axis, BlobId, Content, EncodedBlob, GeometryError, Layout, Metadata, PairIndex, ShardCount,
    Sliver, SpillError,
    buffer::{self, Buffer},
    encode,
    encode::{extend_columns, extend_rows, metadata_from},
    hash::Hash,
    merkle::Forest,
    scratch::{Blocks, Scratch, load},
    sliver::lines_per_task,
};

/// Why content could not be encoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    /// It is too large for one blob.
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
}

/// A blob with all its slivers, which are in a temporary file if the blob has more than 32 MiB.
/// They take 3.5 times its size, on top of the blob itself. Clones share them.
#[derive(Debug, Clone)]
pub struct Encoding(Arc<Slivers>);

#[derive(Debug)]
enum Slivers {
    Memory(EncodedBlob),
    Spilled(Spilled),
}

#[derive(Debug)]
struct Spilled {
    metadata: Metadata,
    source_rows: Vec<Content>,
    repair_rows: Blocks,
    columns: Blocks,
}

impl From<EncodedBlob> for Encoding {
    fn from(blob: EncodedBlob) -> Self {
        Self(Arc::new(Slivers::Memory(blob)))
    }
}

impl Encoding {
    /// Encodes a blob. The slivers are the same as those of [`encode`].
    pub fn new(shards: ShardCount, blob: &Content) -> Result<Self, EncodeError> {
        let (layout, scratch) = (Layout::new(shards, blob.len())?, Scratch::for_len(blob.len()));
        Ok(match scratch.spills() {
            true => Self(Arc::new(Slivers::Spilled(Spilled::new(layout, blob, &scratch, true)?))),
            false => encode(shards, blob.to_bytes()?)?.into(),
        })
    }

    /// The blob's ID.
    pub fn id(&self) -> BlobId {
        self.metadata().id()
    }

    /// The blob's length and sliver hashes.
    pub fn metadata(&self) -> &Metadata {
        match &*self.0 {
            Slivers::Memory(blob) => blob.metadata(),
            Slivers::Spilled(blob) => &blob.metadata,
        }
    }

    /// One sliver, without a copy.
    ///
    /// # Panics
    ///
    /// If the pair is not one of [`ShardCount::pairs`].
    pub fn sliver(&self, axis: Axis, pair: PairIndex) -> Sliver<Content> {
        let layout = self.metadata().layout();
        let position = layout.shards().position(axis, pair);
        let data: Content = match (&*self.0, axis) {
            (Slivers::Memory(blob), _) => blob.sliver(axis, pair).data.into(),
            (Slivers::Spilled(blob), Axis::Secondary) => blob.columns.line(position),
            (Slivers::Spilled(blob), Axis::Primary) => {
                match position.checked_sub(blob.source_rows.len()) {
                    None => blob.source_rows[position].clone(),
                    Some(repair) => blob.repair_rows.line(repair),
                }
            }
        };
        Sliver { id: self.id(), layout, axis, pair, data }
    }
}

impl Metadata {
    /// Like [`Self::of`], in bounded memory. A large blob takes 1.5 times its size in a temporary file.
    pub fn of_content(shards: ShardCount, blob: &Content) -> Result<Self, EncodeError> {
        Self::within(&Scratch::for_len(blob.len()), shards, blob)
    }

    pub(crate) fn within(
        scratch: &Scratch,
        shards: ShardCount,
        blob: &Content,
    ) -> Result<Self, EncodeError> {
        Ok(match scratch.spills() {
            true => Spilled::new(Layout::new(shards, blob.len())?, blob, scratch, false)?.metadata,
            false => Self::of(shards, &blob.to_bytes()?)?,
        })
    }
}

impl Spilled {
    fn new(
        layout: Layout,
        blob: &Content,
        scratch: &Scratch,
        keeps_rows: bool,
    ) -> Result<Self, SpillError> {
        let (total, size) = (layout.shards().get(), layout.symbol_size());
        let [height, width] =
            [Axis::Primary, Axis::Secondary].map(|axis| layout.shards().threshold(axis));
        let padding = Content::zeros((height * width * size) as u64 - blob.len());
        let padded = Content::from_iter([blob.clone(), padding]);
        let source_rows: Vec<Content> = padded.chunks((width * size) as u64).collect();
        let step = scratch.step(total, total * size);

        let mut columns = Blocks::of(total);
        for rows in source_rows.chunks(step) {
            columns.blocks.push(scratch.keep(extend_rows(layout, &load(rows, 0..usize::MAX)?))?);
        }

        // These counts are powers of two, so that the steps add up to whole subtrees of every row.
        let subtree = lines_per_task(total);
        let step: usize = subtree.min(1 << step.ilog2());
        let task = lines_per_task(step);
        let mut repair_rows = Blocks::of(total - height);
        let (mut column_roots, mut row_subtrees): (Vec<Hash>, Vec<Hash>) = Default::default();
        for start in (0..total).step_by(subtree) {
            let mut lower: Vec<Hash> = Vec::new();
            for first in (start..total.min(start + subtree)).step_by(step) {
                let lines =
                    Vec::from_iter((first..total.min(first + step)).map(|at| columns.line(at)));
                let lines: Vec<Bytes> = load(&lines, 0..usize::MAX)?;
                let kept = if keeps_rows { width.saturating_sub(first).min(step) } else { 0 };
                let mut block = Buffer::for_strips(repair_rows.lines * kept * size);
                let pieces =
                    buffer::vertical_strips(block.bytes_mut(), (kept * size).max(1), task * size);
                let (roots, subtrees) = extend_columns(layout, &lines, task, pieces);
                column_roots.extend(roots);
                lower.extend(subtrees);
                repair_rows.blocks.push(scratch.keep(block.freeze())?);
            }
            row_subtrees
                .extend(Forest::of_columns(&lower, total).climb((subtree / task).ilog2() as usize));
        }
        let metadata = metadata_from(layout, column_roots, &row_subtrees);
        Ok(Self { metadata, source_rows, repair_rows, columns })
    }
}
