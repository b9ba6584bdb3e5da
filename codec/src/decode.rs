//! From slivers back to the blob, and the consistency checks.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{
    Axis, Content, EncodeError, Metadata, PairIndex, Sliver, SpillError,
    buffer::Buffer,
    scratch::{Scratch, load},
    sliver::sliver_hashes,
    wide::Code,
};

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
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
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
    let slivers: Vec<Sliver<Content>> =
        slivers.iter().map(|one| one.with(one.data.clone().into())).collect();
    Ok(decode_within(&Scratch::MEMORY, &slivers, metadata, check)?.to_bytes()?)
}

/// Like [`decode`], in bounded memory. The result may share the slivers' memory and files.
pub fn decode_content(
    slivers: &[Sliver<Content>],
    metadata: Option<&Metadata>,
    check: Check,
) -> Result<Content, DecodeError> {
    let len = slivers.first().map_or(0, |sliver| sliver.layout.blob_len());
    decode_within(&Scratch::for_len(len), slivers, metadata, check)
}

fn decode_within(
    scratch: &Scratch,
    slivers: &[Sliver<Content>],
    metadata: Option<&Metadata>,
    check: Check,
) -> Result<Content, DecodeError> {
    let &Sliver { id, layout, axis, .. } = slivers.first().ok_or(DecodeError::TooFew)?;
    if slivers.iter().any(|sliver| (sliver.id, sliver.layout, sliver.axis) != (id, layout, axis))
        || metadata.is_some_and(|metadata| (metadata.id(), metadata.layout()) != (id, layout))
    {
        return Err(DecodeError::Mixed);
    }
    let code = Code::along(layout, axis.crossing());
    let known =
        lowest(code, slivers.iter().map(|sliver| (sliver.position(), sliver.data.clone())))?;
    let (positions, lines): (Vec<usize>, Vec<Content>) = known.into_iter().unzip();
    let source = restore(scratch, code, &positions, lines)?;
    let height = layout.shards().threshold(Axis::Primary);
    let matrix = match axis {
        Axis::Primary => source,
        Axis::Secondary => {
            let columns = Vec::from_iter(source.chunks(layout.sliver_len(axis) as u64));
            scratch.transpose(&columns, code.size, 0..height)?
        }
    };

    let blob = matrix.slice(0..layout.blob_len());
    // Source rows among the slivers have been checked against their hashes already.
    let given = |row: usize| axis == Axis::Primary && positions.binary_search(&row).is_ok();
    // The padding is at most two bytes for each symbol, so it fits in memory.
    let zero_padded = || {
        matrix.slice(blob.len()..u64::MAX).to_bytes().map(|rest| rest.iter().all(|byte| *byte == 0))
    };
    let consistent = match (check, metadata) {
        (Check::Skip, _) => true,
        (Check::Default, _) if (0..height).all(given) => zero_padded()?,
        (Check::Default, Some(metadata)) => {
            zero_padded()? && rows_match(scratch, metadata, &matrix, given)?
        }
        (Check::Default, None) | (Check::Strict, _) => {
            match Metadata::within(scratch, layout.shards(), &blob) {
                Err(EncodeError::Spill(error)) => return Err(error.into()),
                again => again.is_ok_and(|again| again.id() == id),
            }
        }
    };
    if consistent { Ok(blob) } else { Err(DecodeError::Inconsistent) }
}

/// Restores the source lines, one after the other, from the same number of `lines` at these
/// ascending positions.
fn restore(
    scratch: &Scratch,
    code: Code,
    positions: &[usize],
    lines: Vec<Content>,
) -> Result<Content, SpillError> {
    let missing = code.missing(positions.iter().copied());
    if missing.is_empty() {
        return Ok(lines.into_iter().collect());
    }
    let line_len = lines[0].len() as usize;
    let step = scratch.step(line_len / code.size, code.total * code.size) * code.size;
    // Each step gives a piece of every missing line. The other source lines stay where they are.
    let mut restored: Vec<Vec<Content>> = vec![Vec::new(); missing.len()];
    for first in (0..line_len).step_by(step) {
        let pieces = load(&lines, first..first + step)?;
        let known =
            Vec::from_iter(positions.iter().copied().zip(pieces.iter().map(|piece| &piece[..])));
        let piece_len = pieces[0].len();
        let mut block = Buffer::for_strips(missing.len() * piece_len);
        code.restore_missing(&known, block.bytes_mut().chunks_exact_mut(piece_len).collect());
        let block = scratch.keep(block.freeze())?;
        for (line, piece) in restored.iter_mut().zip(block.chunks(piece_len as u64)) {
            line.push(piece);
        }
    }
    let mut all = BTreeMap::from_iter(positions.iter().copied().zip(lines));
    all.extend(missing.into_iter().zip(restored.into_iter().map(Content::from_iter)));
    Ok(all.into_values().take(code.source).collect())
}

/// As many items as `code` needs to decode, at the lowest distinct positions and in order.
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

fn rows_match(
    scratch: &Scratch,
    metadata: &Metadata,
    matrix: &Content,
    given: impl Fn(usize) -> bool,
) -> Result<bool, SpillError> {
    let layout = metadata.layout();
    let (pairs, rows): (Vec<PairIndex>, Vec<Content>) = (layout.shards().pairs())
        .zip(matrix.chunks(layout.sliver_len(Axis::Primary) as u64))
        .filter(|(pair, _)| !given(pair.get()))
        .unzip();
    let step = scratch.step(rows.len(), layout.shards().get() * layout.symbol_size());
    for (pairs, rows) in pairs.chunks(step).zip(rows.chunks(step)) {
        let rows = load(rows, 0..usize::MAX)?;
        let hashes =
            sliver_hashes(layout, Axis::Primary, &Vec::from_iter(rows.iter().map(|row| &row[..])));
        if !pairs.iter().map(|pair| metadata.sliver_hash(Axis::Primary, *pair)).eq(hashes) {
            return Ok(false);
        }
    }
    Ok(true)
}
