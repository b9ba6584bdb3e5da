//! From a blob to its slivers and metadata.

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Axis, BlobId, GeometryError, Layout, Metadata, PairIndex, ShardCount, Sliver,
    buffer::{self, Buffer},
    hash::Hash,
    merkle::Forest,
    sliver::{Leaves, lines_per_task},
    wide::{Code, Extender},
};

/// A blob with all its slivers. Clones share them.
#[derive(Debug, Clone)]
pub struct EncodedBlob {
    metadata: Metadata,
    rows: Vec<Bytes>,
    columns: Vec<Bytes>,
}

impl EncodedBlob {
    /// The blob's ID.
    pub fn id(&self) -> BlobId {
        self.metadata.id()
    }

    /// The blob's length and sliver hashes.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// One sliver, without a copy.
    ///
    /// # Panics
    ///
    /// If the pair is not one of [`ShardCount::pairs`].
    pub fn sliver(&self, axis: Axis, pair: PairIndex) -> Sliver {
        let layout = self.metadata.layout();
        let lines = match axis {
            Axis::Primary => &self.rows,
            Axis::Secondary => &self.columns,
        };
        let data = lines[layout.shards().position(axis, pair)].clone();
        Sliver { id: self.id(), layout, axis, pair, data }
    }
}

/// Encodes a blob. The result shares `blob`'s memory and takes 3.5 times as much again.
pub fn encode(shards: ShardCount, blob: Bytes) -> Result<EncodedBlob, GeometryError> {
    let layout = Layout::new(shards, blob.len() as u64)?;
    let row_len = layout.sliver_len(Axis::Primary);
    let mut rows = source_rows(layout, &blob);
    let mut repair_rows = Buffer::for_strips((shards.get() - rows.len()) * row_len);
    let (metadata, columns) = extend(layout, &rows, repair_rows.bytes_mut());
    rows.extend(buffer::rows(&repair_rows.freeze(), row_len));
    Ok(EncodedBlob { metadata, rows, columns })
}

impl Metadata {
    /// The metadata, and so the ID, that [`encode`] gives, in less than half the memory.
    pub fn of(shards: ShardCount, blob: &Bytes) -> Result<Self, GeometryError> {
        let layout = Layout::new(shards, blob.len() as u64)?;
        Ok(extend(layout, &source_rows(layout, blob), &mut []).0)
    }
}

/// The padded blob, row by row. Only rows with padding are copied.
fn source_rows(layout: Layout, blob: &Bytes) -> Vec<Bytes> {
    let row_len = layout.sliver_len(Axis::Primary);
    let mut rows: Vec<Bytes> = buffer::rows(blob, row_len).collect();
    let mut padded = blob[rows.len() * row_len..].to_vec();
    padded.resize((layout.shards().threshold(Axis::Primary) - rows.len()) * row_len, 0);
    rows.extend(buffer::rows(&padded.into(), row_len));
    rows
}

/// The metadata and every secondary sliver. Writes the primary slivers beyond the source rows to
/// `repair_rows`, unless that is empty.
fn extend(layout: Layout, rows: &[Bytes], repair_rows: &mut [u8]) -> (Metadata, Vec<Bytes>) {
    let columns: Vec<Bytes> =
        buffer::rows(&extend_rows(layout, rows), layout.sliver_len(Axis::Secondary)).collect();
    let task = lines_per_task(columns.len());
    let row_len = layout.sliver_len(Axis::Primary);
    let pieces = buffer::vertical_strips(repair_rows, row_len, task * layout.symbol_size());
    let (column_roots, row_subtrees) = extend_columns(layout, &columns, task, pieces);
    (metadata_from(layout, column_roots, &row_subtrees), columns)
}

/// Extends source rows, and returns their symbols column by column.
pub(crate) fn extend_rows(layout: Layout, rows: &[Bytes]) -> Bytes {
    let code = Code::along(layout, Axis::Primary);
    let column_len = rows.len() * code.size;
    let rows: Vec<&[u8]> = rows.iter().map(|row| &row[..]).collect();
    let mut columns = Buffer::for_strips(code.total * column_len);
    buffer::vertical_strips(columns.bytes_mut(), column_len, code.strip_lines() * code.size)
        .into_par_iter()
        .zip(rows.par_chunks(code.strip_lines()))
        .for_each_init(
            || Extender::new(code),
            |extender, (mut pieces, rows)| {
                let (source, repair) = pieces.split_at_mut(code.source);
                for (position, piece) in source.iter_mut().enumerate() {
                    buffer::transpose(rows, position, code.size, piece);
                }
                extender.extend(rows, |strip| {
                    for (piece, symbols) in repair.iter_mut().zip(&strip.repair) {
                        piece.copy_from_slice(symbols);
                    }
                });
            },
        );
    columns.freeze()
}

/// Extends columns, and hashes each symbol once for both its column and its row. Returns the
/// columns' roots, and for each task one subtree of every row. `task_columns` must be a power of
/// two, so that a task's columns make a whole subtree.
///
/// `pieces` receives the repair rows: for each of the first tasks, it has that task's part of every
/// row beyond the source rows.
pub(crate) fn extend_columns(
    layout: Layout,
    columns: &[Bytes],
    task_columns: usize,
    mut pieces: Vec<Vec<&mut [u8]>>,
) -> (Vec<Hash>, Vec<Hash>) {
    let code = Code::along(layout, Axis::Secondary);
    let columns: Vec<&[u8]> = columns.iter().map(|column| &column[..]).collect();
    pieces.resize_with(columns.len().div_ceil(task_columns), Vec::new);

    let (column_roots, row_subtrees): (Vec<Vec<Hash>>, Vec<Vec<Hash>>) = columns
        .par_chunks(task_columns)
        .zip(pieces)
        .map_init(
            || Extender::new(code),
            |extender, (columns, mut pieces)| {
                let leaves = Leaves::of(extender, columns, |first, strip| {
                    for (piece, symbols) in pieces.iter_mut().zip(&strip.repair) {
                        // A primary sliver ends with the source columns, perhaps inside this strip.
                        let rest = piece.get_mut(first * code.size..).unwrap_or_default();
                        let len = rest.len().min(symbols.len());
                        rest[..len].copy_from_slice(&symbols[..len]);
                    }
                });
                (leaves.line_roots(), leaves.crossing_subtrees(task_columns.ilog2() as usize))
            },
        )
        .unzip();
    (column_roots.concat(), row_subtrees.concat())
}

pub(crate) fn metadata_from(
    layout: Layout,
    column_roots: Vec<Hash>,
    row_subtrees: &[Hash],
) -> Metadata {
    let row_roots = Forest::of_columns(row_subtrees, layout.shards().get()).roots();
    let pairs = row_roots.into_iter().zip(column_roots.into_iter().rev());
    let hashes: Vec<u8> = pairs.flat_map(|(row, column)| [row, column]).flatten().collect();
    Metadata::from_hashes(layout, hashes.into())
}
