//! The single values that a node keeps beside its blobs.

use floe_codec::BlobId;
use floe_proto::{PeerId, Timetable, wire};
use prost::Message as _;
use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::{Store, checksum};
use crate::store::db::{Db, DbError};

pub(super) const META: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("meta");
const DIRECTORY: &str = "directory";
const SCRUBBED: &str = "scrubbed";
const TIMETABLE: &str = "timetable";
const STORED: &str = "stored";
const OWNER: &str = "owner";
const CHECKPOINT: &str = "checkpoint";
const CHALLENGE: &str = "challenge";
const NOTICES: &str = "notices";

/// What a member knows of the challenge in one epoch, and how it did in its last rounds.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct SavedChallenge {
    /// The epoch's seating.
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) seating: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    pub(crate) results: Option<wire::Results>,
    #[prost(message, repeated, tag = "3")]
    pub(crate) history: Vec<wire::RoundResult>,
    /// For each seat, the reads that the node has tried from it, and those that have failed.
    #[prost(uint32, repeated, tag = "4")]
    pub(crate) reads: Vec<u32>,
    #[prost(uint32, repeated, tag = "5")]
    pub(crate) failed_reads: Vec<u32>,
}

/// The bytes of the notices from which the coin's key follows.
#[derive(prost::Message)]
struct Notices {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    payloads: Vec<bytes::Bytes>,
}

/// How far the store has been reconciled with the chain index.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub(crate) struct Checkpoint {
    /// The random ID of the index whose changes have been applied.
    #[prost(fixed64, tag = "1")]
    pub(crate) index_id: u64,
    /// The number of the first change that has not been applied.
    #[prost(uint64, tag = "2")]
    pub(crate) next_change: u64,
    /// The shards that the node owned, as a bitmap.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) shards: bytes::Bytes,
    /// What [`Store::file_names_checksum`] gave.
    #[prost(fixed32, tag = "4")]
    pub(crate) files: u32,
}

/// The node that a store's files belong to.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) current: PeerId,
    /// Its identity before its keys were last replaced.
    pub(crate) former: Option<PeerId>,
}

/// What the gate needs after a restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SavedTimetable {
    pub(crate) timetable: Timetable,
    /// The rounds in an epoch if members hold them among themselves, and otherwise 0.
    pub(crate) rounds: u8,
    /// The seconds by which the chain's clock led the wall clock.
    pub(crate) lead: u64,
    /// The start of the last round that is known to have begun.
    pub(crate) begun: Option<u64>,
}

impl SavedTimetable {
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (numbers, rounds) = bytes.as_chunks();
        let [start, period, window, lead, begun] =
            <[[u8; 8]; 5]>::try_from(numbers).ok()?.map(u64::from_be_bytes);
        let rounds = rounds.first().map_or(0, |rounds| 8.min(*rounds));
        let (timetable, begun) =
            (Timetable { start, period, window }, Some(begun).filter(|at| *at != 0));
        Some(Self { timetable, rounds, lead, begun })
    }
}

/// A damaged value counts as none.
fn load(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> Result<Option<Vec<u8>>, DbError> {
    Ok(table
        .get(name)?
        .and_then(|value| Some(checksum::open(name.as_bytes(), value.value())?.into())))
}

fn save(transaction: &WriteTransaction, name: &str, value: Vec<u8>) -> Result<(), DbError> {
    transaction.open_table(META)?.insert(name, &checksum::close(name.as_bytes(), value)[..])?;
    Ok(())
}

fn number(value: Option<Vec<u8>>) -> u64 {
    value.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes)
}

/// Notes that a blob's records, which took `before` bytes, now take `after`.
pub(super) fn recount(
    transaction: &WriteTransaction,
    before: u64,
    after: u64,
) -> Result<(), DbError> {
    let total = number(load(&transaction.open_table(META)?, STORED)?);
    let total = total.saturating_sub(before).saturating_add(after);
    save(transaction, STORED, total.to_be_bytes().into())
}

/// The bytes in the records of one file.
pub(super) fn stored(transaction: &ReadTransaction) -> Result<u64, DbError> {
    load(&transaction.open_table(META)?, STORED).map(number)
}

/// Marks a file as this node's, unless it is another's. It blocks.
pub(super) fn claim(db: &Db, Owner { current, former }: Owner) -> Result<(), DbError> {
    let known = db.read_now(|transaction| load(&transaction.open_table(META)?, OWNER))?;
    match known.filter(|known| former.is_none_or(|former| *known != former.to_bytes())) {
        None => db.write_now(move |transaction| save(transaction, OWNER, current.to_bytes())),
        Some(known) if known == current.to_bytes() => Ok(()),
        Some(_) => Err(DbError::Failed(
            "it is another node's; give each node a folder of its own in `disks`".into(),
        )),
    }
}

impl Store {
    /// The committee and its addresses as they were last saved.
    pub(crate) async fn directory(&self) -> Result<Option<wire::Directory>, DbError> {
        Ok(self.value(DIRECTORY).await?.and_then(|bytes| wire::Directory::decode(&bytes[..]).ok()))
    }

    pub(crate) async fn set_directory(&self, directory: &wire::Directory) -> Result<(), DbError> {
        self.set_value(DIRECTORY, directory.encode_to_vec()).await
    }

    pub(crate) async fn timetable(&self) -> Result<Option<SavedTimetable>, DbError> {
        Ok(self.value(TIMETABLE).await?.and_then(|bytes| SavedTimetable::decode(&bytes)))
    }

    pub(crate) async fn set_timetable(&self, kept: SavedTimetable) -> Result<(), DbError> {
        let Timetable { start, period, window } = kept.timetable;
        let numbers = [start, period, window, kept.lead, kept.begun.unwrap_or(0)];
        let mut bytes = numbers.map(u64::to_be_bytes).concat();
        bytes.extend(Some(kept.rounds).filter(|rounds| *rounds != 0));
        self.set_value(TIMETABLE, bytes).await
    }

    pub(crate) async fn challenge(&self) -> Result<Option<SavedChallenge>, DbError> {
        Ok(self.value(CHALLENGE).await?.and_then(|bytes| SavedChallenge::decode(&bytes[..]).ok()))
    }

    pub(crate) async fn set_challenge(&self, record: &SavedChallenge) -> Result<(), DbError> {
        self.set_value(CHALLENGE, record.encode_to_vec()).await
    }

    pub(crate) async fn notices(&self) -> Result<Vec<bytes::Bytes>, DbError> {
        let bytes = self.value(NOTICES).await?.unwrap_or_default();
        Ok(Notices::decode(&bytes[..]).unwrap_or_default().payloads)
    }

    pub(crate) async fn set_notices(&self, payloads: Vec<bytes::Bytes>) -> Result<(), DbError> {
        self.set_value(NOTICES, Notices { payloads }.encode_to_vec()).await
    }

    pub(crate) async fn checkpoint(&self) -> Result<Option<Checkpoint>, DbError> {
        let bytes = self.value(CHECKPOINT).await?.filter(|bytes| !bytes.is_empty());
        Ok(bytes.and_then(|bytes| Checkpoint::decode(&bytes[..]).ok()))
    }

    pub(crate) async fn set_checkpoint(
        &self,
        checkpoint: Option<&Checkpoint>,
    ) -> Result<(), DbError> {
        self.set_value(CHECKPOINT, checkpoint.map(Checkpoint::encode_to_vec).unwrap_or_default())
            .await
    }

    /// The last blob that the scrubber has read, unless it has finished its pass.
    pub(crate) async fn scrubbed(&self) -> Result<Option<BlobId>, DbError> {
        Ok(self.value(SCRUBBED).await?.and_then(|bytes| wire::blob_id(&bytes).ok()))
    }

    pub(crate) async fn set_scrubbed(&self, last: Option<BlobId>) -> Result<(), DbError> {
        self.set_value(SCRUBBED, last.map(|id| id.0.into()).unwrap_or_default()).await
    }

    /// The bytes in all records.
    pub(crate) async fn stored_bytes(&self) -> Result<u64, DbError> {
        Ok(self
            .volumes
            .read(stored)
            .await?
            .into_iter()
            .fold(0, |sum, (_, bytes)| sum.saturating_add(bytes)))
    }

    async fn value(&self, name: &'static str) -> Result<Option<Vec<u8>>, DbError> {
        self.db.read(move |transaction| load(&transaction.open_table(META)?, name)).await
    }

    async fn set_value(&self, name: &'static str, value: Vec<u8>) -> Result<(), DbError> {
        self.db.write(move |transaction| save(transaction, name, value)).await
    }
}
