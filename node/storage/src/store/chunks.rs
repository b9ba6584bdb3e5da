//! For each blob a row of bytes with gaps, kept in chunks that fill redb's pages.
//!
//! redb rounds a leaf up to a power of two of pages, so one value for each sliver would take up to
//! twice its size. Chunks run on from one shard's record into the next. Nothing here is checked.

use std::ops::Range;

use bytes::{Buf as _, Bytes};
use floe_codec::BlobId;
use redb::{ReadableTable, Table, TableDefinition};

use crate::store::DbError;

/// The blob ID and the chunk's offset, big-endian.
type Key = [u8; 40];

pub(super) const CHUNKS: TableDefinition<'_, Key, &[u8]> = TableDefinition::new("chunks");

pub(super) type Chunks<'a> = Table<'a, Key, &'static [u8]>;

const PAGE: usize = 4096;
const LARGEST_LEAF: usize = 16 * PAGE;
/// Room in a leaf for the key and redb's own bytes.
const OVERHEAD: usize = 64;

pub(super) fn key(id: BlobId, offset: u64) -> Key {
    let mut key = [0; 40];
    key[..32].copy_from_slice(&id.0);
    key[32..].copy_from_slice(&offset.to_be_bytes());
    key
}

pub(super) fn offset_of(key: Key) -> u64 {
    u64::from_be_bytes(*key.last_chunk().expect("a key is longer than that"))
}

/// The largest leaf that the rest of a run fills.
fn chunk_len(rest: usize) -> usize {
    let leaf = 1 << (rest + OVERHEAD).clamp(PAGE, LARGEST_LEAF).ilog2();
    rest.min(leaf - OVERHEAD)
}

fn insert(
    table: &mut Chunks<'_>,
    id: BlobId,
    mut offset: u64,
    parts: &[&[u8]],
) -> Result<(), DbError> {
    let mut left: usize = parts.iter().map(|part| part.len()).sum();
    let mut joined: Vec<u8> = Vec::new();
    for mut part in parts.iter().copied() {
        while !part.is_empty() {
            let len = chunk_len(left);
            let piece = &part[..part.len().min(len - joined.len())];
            part.advance(piece.len());
            if piece.len() < len {
                joined.extend_from_slice(piece);
                if joined.len() < len {
                    break;
                }
            }
            table.insert(key(id, offset), if joined.is_empty() { piece } else { &joined[..] })?;
            joined.clear();
            (offset, left) = (offset + len as u64, left - len);
        }
    }
    Ok(())
}

/// The chunk that has bytes on both sides of `at`, or one that fills no page and touches it, with the
/// place of `at` in it. `is_before` says on which side it may touch.
fn chunk_at(
    table: &Chunks<'_>,
    id: BlobId,
    at: u64,
    is_before: bool,
) -> Result<Option<(Vec<u8>, usize)>, DbError> {
    let Some(found) = table.range(key(id, 0)..key(id, at + u64::from(!is_before)))?.next_back()
    else {
        return Ok(None);
    };
    let (key, value) = found?;
    let (data, place) = (value.value(), at.wrapping_sub(offset_of(key.value())));
    let len = data.len() as u64;
    let touches = data.len() < PAGE - OVERHEAD && place == if is_before { len } else { 0 };
    Ok((touches || (1..len).contains(&place)).then(|| (data.to_vec(), place as usize)))
}

/// Clears `range`, and writes `parts` one after the other from its start.
pub(super) fn write(
    table: &mut Chunks<'_>,
    id: BlobId,
    range: Range<u64>,
    parts: &[&[u8]],
) -> Result<(), DbError> {
    let before = chunk_at(table, id, range.start, true)?.unwrap_or_default();
    let after = chunk_at(table, id, range.end, false)?.unwrap_or_default();
    let (before, after) = (&before.0[..before.1], &after.0[after.1..]);
    let start = range.start - before.len() as u64;
    // What lies at both ends is overwritten.
    let first = start + u64::from(!before.is_empty());
    let end = range.end + u64::from(!after.is_empty());
    table.retain_in(key(id, first)..key(id, end), |_, _| false)?;
    let len: usize = parts.iter().map(|part| part.len()).sum();
    if range.start + len as u64 == range.end {
        return insert(table, id, start, &[&[before], parts, &[after]].concat());
    }
    insert(table, id, start, &[&[before], parts].concat())?;
    insert(table, id, range.end, &[after])
}

pub(super) fn remove_blob(table: &mut Chunks<'_>, id: BlobId) -> Result<(), DbError> {
    Ok(table.retain_in(key(id, 0)..=key(id, u64::MAX), |_, _| false)?)
}

/// The bytes of a range, or `None` if it has a gap.
pub(super) fn read(
    table: &impl ReadableTable<Key, &'static [u8]>,
    id: BlobId,
    range: Range<u64>,
) -> Result<Option<Bytes>, DbError> {
    let Some(first) = table.range(key(id, 0)..=key(id, range.start))?.next_back() else {
        return Ok(None);
    };
    let len = (range.end - range.start) as usize;
    let mut bytes: Vec<u8> = Vec::with_capacity(len);
    for chunk in table.range(first?.0.value()..key(id, range.end))? {
        let (key, value) = chunk?;
        let skip = (range.start + bytes.len() as u64).checked_sub(offset_of(key.value()));
        let Some(data) = skip.and_then(|skip| value.value().get(usize::try_from(skip).ok()?..))
        else {
            return Ok(None);
        };
        bytes.extend_from_slice(&data[..data.len().min(len - bytes.len())]);
    }
    Ok((bytes.len() == len).then(|| bytes.into()))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};
    use redb::ReadableTableMetadata as _;

    use super::*;

    const ID: BlobId = BlobId([7; 32]);

    fn with_table(test: impl FnOnce(&mut Chunks<'_>)) {
        let folder = tempfile::tempdir().unwrap();
        let database = redb::Database::create(folder.path().join("db")).unwrap();
        test(&mut database.begin_write().unwrap().open_table(CHUNKS).unwrap());
    }

    #[test]
    fn it_behaves_like_a_row_of_bytes_with_gaps() {
        with_table(|table| {
            let (mut rng, mut model) = (StdRng::seed_from_u64(1), vec![None; 400_000]);
            // On a grid, so that ranges often touch.
            let pick = |rng: &mut StdRng| {
                let (start, most) = (rng.random_range(0..200), 1 << rng.random_range(0..8));
                start * 1008..(start + rng.random_range(1..=most)) * 1008
            };
            for step in 0..400 {
                let range: Range<usize> = pick(&mut rng);
                let len = [0, range.len() / 2, range.len(), range.len()][step % 4];
                let data = Vec::from_iter((0..len).map(|at| (at * 7 + step) as u8));
                let (one, two) = data.split_at(rng.random_range(0..=len));
                write(table, ID, range.start as u64..range.end as u64, &[one, two]).unwrap();
                range.enumerate().for_each(|(index, at)| model[at] = data.get(index).copied());

                let range = pick(&mut rng);
                let found = read(table, ID, range.start as u64..range.end as u64).unwrap();
                assert!(
                    found.map(Vec::from) == model[range].iter().copied().collect(),
                    "step {step}"
                );
            }
            let kept: usize =
                table.iter().unwrap().map(|chunk| chunk.unwrap().1.value().len()).sum();
            assert_eq!(kept, model.iter().flatten().count());
        });
    }

    #[test]
    fn records_of_any_size_fill_the_pages() {
        for len in [2_900, 4_200, 6_900, 8_900, 17_000, 70_000] {
            with_table(|table| {
                for start in (0..143).map(|shard| shard * len) {
                    write(table, ID, start..start + len, &[&vec![1; len as usize]]).unwrap();
                }
                let stats = table.stats().unwrap();
                let taken =
                    stats.stored_bytes() + stats.metadata_bytes() + stats.fragmented_bytes();
                assert!(taken < 143 * len * 108 / 100, "{len}: {taken}");
            });
        }
    }
}
