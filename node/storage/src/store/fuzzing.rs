//! Rows from a bad disk, whose checksums happen to be right.

use bytes::Bytes;
use floe_codec::{BlobId, Layout, ShardCount, ShardIndex};
use floe_proto::{Epoch, RegistrationId};
use redb::{Database, ReadableTable as _, WriteTransaction, backends::InMemoryBackend};

use super::{
    GcWatermark, Holding, checksum,
    chunks::{self, CHUNKS},
    holding::BLOBS,
    record::{PRIMARY, Record, SECONDARY},
};
use crate::store::DbError;

const ID: BlobId = BlobId([1; 32]);
/// A larger record is read the same way, and the fuzzer would take its buffer for a fault.
const MOST_BYTES: usize = 1 << 20;

fn in_memory<T>(work: impl FnOnce(&WriteTransaction) -> Result<T, DbError>) -> T {
    thread_local! {
        static DATABASE: Database = Database::builder().create_with_backend(InMemoryBackend::new()).expect("memory works");
    }
    DATABASE.with(|database| {
        work(&database.begin_write().expect("memory works")).expect("memory works")
    })
}

fn write_record(
    transaction: &WriteTransaction,
    layout: Layout,
    shard: ShardIndex,
) -> Result<Vec<Bytes>, DbError> {
    let record = Record::new(ID, layout, shard);
    let parts = Record::lens(layout).map(|len| Bytes::from(vec![7; len]));
    record.write(&mut transaction.open_table(CHUNKS)?, SECONDARY, &parts.each_ref())?;
    Ok(parts.into())
}

/// The length of a blob's entry (1) and that entry, and then the offset (2), length (2) and bytes of each chunk.
pub fn record_seeds() -> Vec<Vec<u8>> {
    let layout =
        ShardCount::new(4).and_then(|shards| Layout::new(shards, 50)).expect("it is in range");
    let mut holding =
        Holding::new(layout, GcWatermark { epoch: Epoch(1), registration: RegistrationId(1) });
    holding.whole.insert(ShardIndex(1));
    let entry = holding.encode();
    let mut seed = [&[entry.len() as u8], &entry[..]].concat();
    in_memory(|transaction| {
        write_record(transaction, layout, ShardIndex(1))?;
        for chunk in transaction.open_table(CHUNKS)?.iter()? {
            let (key, data) = chunk?;
            seed.extend((chunks::offset_of(key.value()) as u16).to_be_bytes());
            seed.extend((data.value().len() as u16).to_be_bytes());
            seed.extend(data.value());
        }
        Ok(vec![seed])
    })
}

/// Reads what the entry names, and checks that healing it would work.
pub fn records(input: &[u8]) -> bool {
    let Some((entry, mut rest)) =
        input.split_first().and_then(|(len, rest)| rest.split_at_checked((*len).into()))
    else {
        return false;
    };
    in_memory(|transaction| {
        transaction.open_table(BLOBS)?.insert(ID.0, &checksum::close(&ID.0, entry.into())[..])?;
        while let Some((&[high, low, a, b], after)) = rest.split_first_chunk() {
            let (data, next) = after.split_at(after.len().min(u16::from_be_bytes([a, b]).into()));
            let key = chunks::key(ID, u16::from_be_bytes([high, low]).into());
            transaction.open_table(CHUNKS)?.insert(key, data)?;
            rest = next;
        }
        let Some(holding) = Holding::load(&transaction.open_table(BLOBS)?, ID)? else {
            return Ok(false);
        };
        let mut is_sound = holding.bytes() > 0;
        let is_small = |shard: &ShardIndex| holding.record_len(*shard) < MOST_BYTES;
        for shard in holding.whole.iter().copied().filter(is_small).take(4) {
            let read = || {
                Record::new(ID, holding.layout, shard)
                    .read(&transaction.open_table(CHUNKS)?, SECONDARY..PRIMARY + 1)
            };
            is_sound &= read()?.is_some();
            let parts = write_record(transaction, holding.layout, shard)?;
            assert!(
                read()? == Some(parts),
                "a record does not read back after it was written anew"
            );
        }
        Ok(is_sound)
    })
}
