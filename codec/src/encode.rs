//! From a blob to its slivers and metadata.

use bytes::Bytes;

use crate::{
    Axis, BlobId, GeometryError, Layout, Metadata, PairIndex, ShardCount, Sliver, SpillError,
    buffer::{self, Buffer},
    column_cache::{self, Lookups},
    hash::Hash,
    merkle::{self, CrossingSubtrees, LineRoots},
    rows::{Buffers, ExtendedRows},
    sliver::{hash_lines, lines_per_task},
    wide::{Code, Lines},
    workers::{self, Threads},
};

const IN_MEMORY: &str = "a blob in memory needs no file";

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
    let [row_len, column_len] =
        [Axis::Primary, Axis::Secondary].map(|axis| layout.sliver_len(axis));
    let mut rows = source_rows(layout, &blob);
    let extended = ExtendedRows::new(layout, blob.into(), usize::MAX).expect(IN_MEMORY);
    let mut repair_rows = Buffer::for_strips((shards.get() - rows.len()) * row_len);
    let mut columns = Buffer::zeroed(shards.get() * column_len);
    let metadata =
        extend_columns(&extended, repair_rows.bytes_mut(), columns.bytes_mut()).expect(IN_MEMORY);
    rows.extend(buffer::rows(&repair_rows.freeze(), row_len));
    Ok(EncodedBlob {
        metadata,
        rows,
        columns: buffer::rows(&columns.freeze(), column_len).collect(),
    })
}

impl Metadata {
    /// The metadata, and so the ID, that [`encode`] gives. It takes only half the blob's size in memory.
    pub fn of(shards: ShardCount, blob: &Bytes) -> Result<Self, GeometryError> {
        let layout = Layout::new(shards, blob.len() as u64)?;
        let rows = ExtendedRows::new(layout, blob.clone().into(), usize::MAX);
        Ok(rows.and_then(|rows| rows.metadata()).expect(IN_MEMORY))
    }
}

impl ExtendedRows {
    pub(crate) fn metadata(&self) -> Result<Metadata, SpillError> {
        extend_columns(self, &mut [], &mut [])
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

/// The second pass of encoding. It extends the columns, and hashes each symbol once for both its column
/// and its row.
///
/// It writes the primary slivers beyond the source rows to `repair_rows`, and all secondary slivers to
/// `columns`. Either may be empty.
fn extend_columns(
    rows: &ExtendedRows,
    repair_rows: &mut [u8],
    columns: &mut [u8],
) -> Result<Metadata, SpillError> {
    let (layout, code) = (rows.layout, Code::along(rows.layout, Axis::Secondary));
    let Code { total, size, .. } = code;
    // The columns of a task are a power of two, so that they make a whole subtree of every row.
    let width = lines_per_task(total);
    let (step, column_len) =
        (rows.columns_at_a_time(1).min(width), layout.sliver_len(Axis::Secondary));
    let repair_rows = repair_rows.chunks_exact_mut(layout.sliver_len(Axis::Primary)).collect();
    let mut row_pieces = buffer::vertical_strips(repair_rows, width * size).into_iter();
    let mut column_pieces = columns.chunks_mut(width * column_len);
    let tasks = (0..total)
        .step_by(width)
        .map(|start| (start, row_pieces.next().unwrap_or_default(), column_pieces.next()));
    let results =
        workers::run(Threads::Pool, tasks, Buffers::for_lines(code, step), |own, task| {
            let (start, mut row_pieces, mut columns) = task;
            let (mut roots, mut subtrees) = (LineRoots::new(total), CrossingSubtrees::default());
            let mut lookups = Lookups::new(layout.shards());
            let own_width = width.min(total - start);
            for first in (0..own_width).step_by(step) {
                let count = step.min(own_width - first);
                let bytes = rows.load(start + first..start + first + count, &mut own.input)?;
                if let Some(columns) = &mut columns {
                    let out = &mut columns[first * column_len..][..count * column_len];
                    buffer::transpose(
                        &Vec::from_iter(bytes.chunks_exact(count * size)),
                        0,
                        size,
                        out,
                    );
                }
                let lines = Lines::Crossing { bytes, stride: count * size, count };
                own.extender.extend(lines, |line, strip| {
                    hash_lines(strip, |line, leaves| {
                        if lookups.misses(column_cache::key_of_first(layout, strip.symbol(line, 0)))
                        {
                            roots.push(leaves);
                        }
                        subtrees.push(leaves);
                    });
                    for (index, piece) in row_pieces.iter_mut().enumerate() {
                        // A primary sliver ends with the source columns, perhaps inside this strip.
                        let rest = piece.get_mut((first + line) * size..).unwrap_or_default();
                        let len = rest.len().min(strip.len() * size);
                        rest[..len].copy_from_slice(&strip.repair(index)[..len]);
                    }
                });
            }
            Ok((lookups.complete(roots.finish()), subtrees.finish(width.ilog2() as usize)))
        });
    let (column_roots, row_subtrees): (Vec<Vec<Hash>>, Vec<Vec<Hash>>) =
        results?.into_iter().unzip();
    let mut row_trees = CrossingSubtrees::default();
    row_subtrees.iter().for_each(|nodes| row_trees.push(nodes));
    let row_roots = row_trees.finish(merkle::depth(row_subtrees.len()));
    let pairs = row_roots.into_iter().zip(column_roots.concat().into_iter().rev());
    let hashes: Vec<u8> = pairs.flat_map(|(row, column)| [row, column]).flatten().collect();
    Ok(Metadata::from_hashes(layout, hashes.into()))
}
