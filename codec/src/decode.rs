//! From slivers back to the blob, and the consistency checks.

use std::collections::BTreeMap;

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Axis, Layout, Metadata, Sliver,
    buffer::{self, Buffer},
    sliver::sliver_hashes,
    wide::Code,
};

/// Rows that one task transposes, so that it reads each column in pieces of some length.
const TRANSPOSE_ROWS: usize = 8;

/// How far a reader checks that the writer encoded the blob correctly.
///
/// Slivers always match the ID. The checks guard against a writer whose slivers disagree with
/// one another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Check {
    /// No check. Readers of a badly encoded blob may get different bytes.
    Skip,
    /// Compares the result with the hashes of the source rows. Readers who succeed get the same
    /// bytes, though others may fail.
    #[default]
    Default,
    /// Encodes the result again and compares the ID. If one reader succeeds, all do.
    Strict,
}

/// Why slivers gave no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// More distinct slivers are needed.
    #[error("too few slivers to decode")]
    TooFew,
    /// The inputs are of different blobs or kinds.
    #[error("the slivers are not all of one blob and kind")]
    Mixed,
    /// The ID commits to slivers that are not the encoding of any blob.
    #[error("the writer encoded the blob inconsistently")]
    Inconsistent,
}

/// Decodes a blob from `R` primary or `C` secondary slivers, preferring source slivers.
///
/// The default check needs `metadata` unless the slivers are the source rows. Without it the
/// strict check, which needs only the ID, takes its place.
pub fn decode(
    slivers: &[Sliver],
    metadata: Option<&Metadata>,
    check: Check,
) -> Result<Bytes, DecodeError> {
    let &Sliver { id, layout, axis, .. } = slivers.first().ok_or(DecodeError::TooFew)?;
    if slivers.iter().any(|sliver| (sliver.id, sliver.layout, sliver.axis) != (id, layout, axis))
        || metadata.is_some_and(|metadata| (metadata.id(), metadata.layout()) != (id, layout))
    {
        return Err(DecodeError::Mixed);
    }
    let code = Code::along(layout, axis.crossing());
    let known = lowest(code, slivers.iter().map(|sliver| (sliver.position(), &sliver.data[..])))?;
    let mut source = Buffer::zeroed(code.source * layout.sliver_len(axis));
    code.restore(&known, source.bytes_mut());
    let matrix = match axis {
        Axis::Primary => source.freeze(),
        Axis::Secondary => rows_from_columns(layout, &source.freeze()),
    };

    let blob = matrix.slice(..layout.blob_len() as usize);
    // Source rows that were given have been checked against their hashes already.
    let given =
        |row: usize| axis == Axis::Primary && known.binary_search_by_key(&row, |k| k.0).is_ok();
    let all_given = (0..layout.shards().threshold(Axis::Primary)).all(given);
    let zero_padded = || matrix[blob.len()..].iter().all(|&byte| byte == 0);
    let consistent = match (check, metadata) {
        (Check::Skip, _) => true,
        (Check::Default, _) if all_given => zero_padded(),
        (Check::Default, Some(metadata)) => zero_padded() && rows_match(metadata, &matrix, given),
        (Check::Default, None) | (Check::Strict, _) => {
            Metadata::of(layout.shards(), &blob).is_ok_and(|again| again.id() == id)
        }
    };
    if consistent { Ok(blob) } else { Err(DecodeError::Inconsistent) }
}

/// The lowest distinct positions that `code` needs, in order.
pub(crate) fn lowest<T>(
    code: Code,
    offered: impl Iterator<Item = (usize, T)>,
) -> Result<Vec<(usize, T)>, DecodeError> {
    let distinct: BTreeMap<usize, T> = offered.collect();
    if distinct.len() < code.source {
        return Err(DecodeError::TooFew);
    }
    Ok(distinct.into_iter().take(code.source).collect())
}

fn rows_from_columns(layout: Layout, columns: &[u8]) -> Bytes {
    let mut matrix = Buffer::zeroed(columns.len());
    let columns: Vec<&[u8]> = columns.chunks_exact(layout.sliver_len(Axis::Secondary)).collect();
    let tasks =
        matrix.bytes_mut().par_chunks_mut(TRANSPOSE_ROWS * layout.sliver_len(Axis::Primary));
    tasks.enumerate().for_each(|(task, rows)| {
        buffer::transpose(&columns, task * TRANSPOSE_ROWS, layout.symbol_size(), rows);
    });
    matrix.freeze()
}

fn rows_match(metadata: &Metadata, matrix: &[u8], given: impl Fn(usize) -> bool) -> bool {
    let layout = metadata.layout();
    let (expected, rows): (Vec<_>, Vec<&[u8]>) = (layout.shards().pairs())
        .zip(matrix.chunks_exact(layout.sliver_len(Axis::Primary)))
        .filter(|(pair, _)| !given(pair.get()))
        .map(|(pair, row)| (metadata.sliver_hash(Axis::Primary, pair), row))
        .unzip();
    sliver_hashes(layout, Axis::Primary, &rows) == expected
}
