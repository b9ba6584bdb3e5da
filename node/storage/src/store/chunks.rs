//! One record for each blob and shard, cut into chunks that fill redb's pages.
//!
//! redb rounds a leaf up to a power of two of pages, so whole slivers would take up to twice
//! their size.

use std::ops::Range;

use bytes::{Buf as _, Bytes};
use floe_codec::{BlobId, ShardIndex};
use redb::{ReadableTable, Table, TableDefinition};

use super::seal;
use crate::db::DbError;

/// The blob ID, the shard and the chunk's offset in the record, big-endian.
type Key = [u8; 38];

pub(super) const CHUNKS: TableDefinition<'_, Key, &[u8]> = TableDefinition::new("chunks");

pub(super) type Chunks<'a> = Table<'a, Key, &'static [u8]>;

const LAST_OFFSET: usize = u32::MAX as usize;
const PAGE: usize = 4096;
const LARGEST_LEAF: usize = 16 * PAGE;
/// Room in a leaf for the key, the checksum and redb's own bytes.
const OVERHEAD: usize = 128;

fn key(id: BlobId, shard: ShardIndex, offset: usize) -> Key {
    let mut key = [0; 38];
    key[..32].copy_from_slice(&id.0);
    key[32..34].copy_from_slice(&shard.0.to_be_bytes());
    key[34..].copy_from_slice(&(offset as u32).to_be_bytes());
    key
}

fn offset_of(key: &Key) -> usize {
    u32::from_be_bytes([key[34], key[35], key[36], key[37]]) as usize
}

/// The largest leaf that the rest of a record fills.
fn chunk_len(rest: usize) -> usize {
    let leaf = 1 << (rest + OVERHEAD).clamp(PAGE, LARGEST_LEAF).ilog2();
    rest.min(leaf - OVERHEAD)
}

/// Writes up to three `parts`, one after the other, in place of all of a record from `start`
/// on. That is its beginning or its end.
pub(super) fn write(
    table: &mut Chunks<'_>,
    id: BlobId,
    shard: ShardIndex,
    start: usize,
    parts: &[&Bytes],
) -> Result<(), DbError> {
    table.retain_in(key(id, shard, start)..=key(id, shard, LAST_OFFSET), |_, _| false)?;
    let part = |index: usize| parts.get(index).map_or(&[][..], |part| &part[..]);
    let mut rest = part(0).chain(part(1)).chain(part(2));
    let (mut offset, mut value) = (start, Vec::new());
    while rest.has_remaining() {
        let (key, len) = (key(id, shard, offset), chunk_len(rest.remaining()));
        value.resize(len, 0);
        rest.copy_to_slice(&mut value);
        value = seal::close(&key, value);
        table.insert(key, &value[..])?;
        offset += len;
    }
    Ok(())
}

pub(super) fn remove_blob(table: &mut Chunks<'_>, id: BlobId) -> Result<(), DbError> {
    let all = key(id, ShardIndex(0), 0)..=key(id, ShardIndex(u16::MAX), LAST_OFFSET);
    Ok(table.retain_in(all, |_, _| false)?)
}

/// Part of a record, or `None` if any of it is missing or damaged.
pub(super) fn read(
    table: &impl ReadableTable<Key, &'static [u8]>,
    id: BlobId,
    shard: ShardIndex,
    range: Range<usize>,
) -> Result<Option<Bytes>, DbError> {
    let Some(first) = table.range(key(id, shard, 0)..=key(id, shard, range.start))?.next_back()
    else {
        return Ok(None);
    };
    let mut bytes: Vec<u8> = Vec::with_capacity(range.len());
    for chunk in table.range(first?.0.value()..key(id, shard, range.end))? {
        let (key, value) = chunk?;
        let skip = (range.start + bytes.len()).checked_sub(offset_of(&key.value()));
        let data = seal::open(&key.value(), value.value());
        let Some(data) = data.zip(skip).and_then(|(data, skip)| data.get(skip..)) else {
            return Ok(None);
        };
        bytes.extend_from_slice(&data[..data.len().min(range.len() - bytes.len())]);
    }
    Ok((bytes.len() == range.len()).then(|| bytes.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_back_and_damage_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let database = redb::Database::create(folder.path().join("db")).unwrap();
        let transaction = database.begin_write().unwrap();
        let mut table = transaction.open_table(CHUNKS).unwrap();
        let (id, shard) = (BlobId([7; 32]), ShardIndex(3));
        let data: Bytes = (0..200_000).map(|i| (i % 251) as u8).collect();
        // Each record replaces a longer one.
        for len in [200_000, 65_409, 65_408, 3_969, 3_968, 10] {
            write(
                &mut table,
                id,
                shard,
                0,
                &[&data.slice(..3), &data.slice(3..5), &data.slice(5..7)],
            )
            .unwrap();
            write(&mut table, id, shard, 7, &[&data.slice(7..len)]).unwrap();
            for range in [0..len, 0..1, len - 1..len, len / 3..len / 2] {
                assert_eq!(read(&table, id, shard, range.clone()).unwrap().unwrap(), data[range]);
            }
            assert_eq!(read(&table, id, shard, 5..len + 1).unwrap(), None);
            assert_eq!(read(&table, id, ShardIndex(4), 0..1).unwrap(), None);
        }

        write(&mut table, id, shard, 0, &[&data]).unwrap();
        let second = key(id, shard, 65_408);
        let mut value = table.get(second).unwrap().unwrap().value().to_vec();
        value[9] ^= 1;
        table.insert(second, &value[..]).unwrap();
        assert!(read(&table, id, shard, 0..65_408).unwrap().is_some());
        assert_eq!(read(&table, id, shard, 0..65_409).unwrap(), None);
        table.remove(second).unwrap();
        assert_eq!(read(&table, id, shard, 0..200_000).unwrap(), None);
        assert_eq!(read(&table, id, shard, 70_000..70_001).unwrap(), None);
    }
}
