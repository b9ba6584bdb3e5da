//! The index on the disk, in format 1. `docs/formats.md` describes it.
//!
//! All of it can be read from the chain again. So any damage is reported as [`DbError::Disordered`], which
//! replaces the file with an empty one.

use std::{
    fs,
    ops::Bound,
    path::{Path, PathBuf},
};

use floe_codec::BlobId;
use floe_p2p::compute;
use prost::Message as _;
use redb::{
    Database, ReadTransaction, ReadableDatabase as _, ReadableTable, TableDefinition,
    WriteTransaction,
};
use tokio::sync::OnceCell;

use super::BlobRecord;
use crate::{
    NodeError,
    store::{DbError, checksum, db::Db},
};

const FILE: &str = "index.redb";
const FORMAT: u32 = 1;
const POSITION: &str = "position";

/// The epoch in which a live blob's term ends, and its ID.
pub(crate) type LiveKey = (u32, [u8; 32]);
/// The length of the journal and the epoch that have to be final before a blob is read again, and its ID.
pub(super) type UnconfirmedKey = (u64, u32, [u8; 32]);

/// The start of the key of a blob that is to be read again at once.
pub(super) const RECHECK: (u64, u32) = (0, 0);

const META: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("meta");
const RECORDS: TableDefinition<'_, [u8; 32], &[u8]> = TableDefinition::new("records");
/// The live blobs by the end of their term, so that a new epoch costs a look at only those that end.
const LIVE: TableDefinition<'_, LiveKey, ()> = TableDefinition::new("live");
/// The blobs whose records a reorganisation could make wrong.
const UNCONFIRMED: TableDefinition<'_, UnconfirmedKey, ()> = TableDefinition::new("unconfirmed");
/// The blobs that have become live or have ended for good, numbered in that order.
const CHANGES: TableDefinition<'_, u64, [u8; 32]> = TableDefinition::new("changes");

/// How far the follower has come. It is committed together with the records that it covers.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub(super) struct Position {
    /// It is random, and tells this index from any earlier one.
    #[prost(fixed64, tag = "1")]
    pub(super) id: u64,
    /// The chain ID and the contract's address.
    #[prost(bytes = "vec", tag = "2")]
    pub(super) network: Vec<u8>,
    /// The number of journal entries that have been read.
    #[prost(uint64, tag = "3")]
    pub(super) cursor: u64,
    /// The epoch up to which ended terms have been noticed.
    #[prost(uint32, tag = "4")]
    pub(super) epoch: u32,
    /// The number of journal entries that have been read since they became final.
    #[prost(uint64, tag = "5")]
    pub(super) final_cursor: u64,
    /// The blob ID in the last of those entries.
    #[prost(bytes = "vec", tag = "6")]
    pub(super) final_entry: Vec<u8>,
    #[prost(uint32, tag = "7")]
    pub(super) final_epoch: u32,
    /// The time of a block that has those entries and that epoch.
    #[prost(uint64, tag = "8")]
    pub(super) final_time: u64,
    /// The number and the hash of the newest block on which unconfirmed records depend, if any do.
    #[prost(uint64, tag = "9")]
    pub(super) block_number: u64,
    #[prost(bytes = "vec", tag = "10")]
    pub(super) block_hash: Vec<u8>,
    /// Whether the index has ever caught up. Until then it logs no changes, since all of it is new.
    #[prost(bool, tag = "11")]
    pub(super) is_built: bool,
    /// The number that the next change gets.
    #[prost(uint64, tag = "12")]
    pub(super) next_change: u64,
}

/// A new record for one blob.
pub(super) struct Update {
    pub(super) id: BlobId,
    pub(super) record: BlobRecord,
    /// The length of the journal and the epoch that must be final to confirm the record, unless they are.
    pub(super) unconfirmed_until: Option<(u64, u32)>,
    pub(super) is_change: bool,
}

/// What one commit changes.
#[derive(Default)]
pub(super) struct Batch {
    /// Rows that are removed before the updates are applied.
    pub(super) unconfirmed: Vec<UnconfirmedKey>,
    pub(super) live: Vec<LiveKey>,
    pub(super) updates: Vec<Update>,
}

fn create_tables(transaction: &WriteTransaction) -> Result<(), DbError> {
    transaction.open_table(META)?.insert("format", &FORMAT.to_be_bytes()[..])?;
    transaction.open_table(RECORDS)?;
    transaction.open_table(LIVE)?;
    transaction.open_table(UNCONFIRMED)?;
    transaction.open_table(CHANGES)?;
    Ok(())
}

fn prepare(database: &Database) -> Result<(), DbError> {
    let reading = database.begin_read()?;
    if reading.list_tables()?.next().is_none() {
        let transaction = database.begin_write()?;
        create_tables(&transaction)?;
        return Ok(transaction.commit()?);
    }
    crate::store::check_format(&reading, FORMAT)?;
    reading.open_table(RECORDS)?;
    reading.open_table(LIVE)?;
    reading.open_table(UNCONFIRMED)?;
    reading.open_table(CHANGES)?;
    Ok(())
}

fn load_position(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
) -> Result<Option<Position>, DbError> {
    let decode = |value: &[u8]| Position::decode(checksum::open(POSITION.as_bytes(), value)?).ok();
    table.get(POSITION)?.map(|value| decode(value.value()).ok_or(DbError::Disordered)).transpose()
}

fn save_position(transaction: &WriteTransaction, position: &Position) -> Result<(), DbError> {
    let value = checksum::close(POSITION.as_bytes(), position.encode_to_vec());
    transaction.open_table(META)?.insert(POSITION, &value[..])?;
    Ok(())
}

fn load_record(
    table: &impl ReadableTable<[u8; 32], &'static [u8]>,
    id: BlobId,
) -> Result<Option<BlobRecord>, DbError> {
    table
        .get(id.0)?
        .map(|value| BlobRecord::decode(id, value.value()).ok_or(DbError::Disordered))
        .transpose()
}

/// The next `limit` keys of a table, which must ascend, or a caller that pages might never finish.
fn keys_after<K>(
    transaction: &ReadTransaction,
    table: TableDefinition<'_, K, ()>,
    last: Option<K>,
    limit: usize,
) -> Result<Vec<K>, DbError>
where
    K: for<'a> redb::Key<SelfType<'a> = K> + Copy + Ord + 'static,
{
    let (table, mut keys) = (transaction.open_table(table)?, Vec::new());
    for row in
        table.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))?.take(limit)
    {
        let key: K = row?.0.value();
        if keys.last().or(last.as_ref()).is_some_and(|before| *before >= key) {
            return Err(DbError::Disordered);
        }
        keys.push(key);
    }
    Ok(keys)
}

impl Batch {
    fn apply(self, transaction: &WriteTransaction, position: &mut Position) -> Result<(), DbError> {
        let (mut records, mut live) =
            (transaction.open_table(RECORDS)?, transaction.open_table(LIVE)?);
        let (mut unconfirmed, mut changes) =
            (transaction.open_table(UNCONFIRMED)?, transaction.open_table(CHANGES)?);
        for key in self.unconfirmed {
            unconfirmed.remove(key)?.ok_or(DbError::Disordered)?;
        }
        for key in self.live {
            live.remove(key)?.ok_or(DbError::Disordered)?;
        }
        for Update { id, record, unconfirmed_until, is_change } in self.updates {
            if let Some(old) = load_record(&records, id)?.and_then(|old| old.live) {
                live.remove((old.end.0, id.0))?;
            }
            records.insert(id.0, &record.encode(id)[..])?;
            if let Some(new) = record.live {
                live.insert((new.end.0, id.0), ())?;
            }
            if let Some((journal_len, epoch)) = unconfirmed_until {
                unconfirmed.insert((journal_len, epoch, id.0), ())?;
            }
            if is_change && position.is_built {
                changes.insert(position.next_change, id.0)?;
                position.next_change += 1;
            }
        }
        Ok(())
    }
}

pub(super) struct Tables {
    path: PathBuf,
    /// It stays empty while the disk has no room for a new file, and the node serves without it.
    db: OnceCell<Db>,
}

impl Tables {
    pub(super) async fn open(data: &Path) -> Result<Self, NodeError> {
        let tables = Self { path: data.join(FILE), db: OnceCell::new() };
        match tables.db().await {
            Ok(_) | Err(DbError::Full) => Ok(tables),
            Err(error) => {
                Err(NodeError::Database { path: tables.path, problem: error.to_string() })
            }
        }
    }

    async fn db(&self) -> Result<&Db, DbError> {
        let open = || {
            let path = self.path.clone();
            compute(move || {
                let is_new = !path.exists();
                // A file that was left half written would be taken for a damaged one.
                Db::open(&path, prepare)
                    .inspect_err(|_| drop(is_new.then(|| fs::remove_file(&path))))
            })
        };
        self.db.get_or_try_init(open).await
    }

    pub(super) async fn close(&self) {
        if let Some(db) = self.db.get() {
            db.close().await;
        }
    }

    pub(super) async fn position(&self) -> Result<Option<Position>, DbError> {
        self.db().await?.read(|transaction| load_position(&transaction.open_table(META)?)).await
    }

    /// Empties the index, and returns its new position.
    pub(super) async fn reset(&self, network: Vec<u8>) -> Result<Position, DbError> {
        let position = Position { id: rand::random(), network, ..Position::default() };
        let reset = move |transaction: &WriteTransaction| {
            transaction.delete_table(RECORDS)?;
            transaction.delete_table(LIVE)?;
            transaction.delete_table(UNCONFIRMED)?;
            transaction.delete_table(CHANGES)?;
            create_tables(transaction)?;
            save_position(transaction, &position).map(|()| position)
        };
        self.db().await?.write(reset).await
    }

    /// Applies a batch and saves `position` in one commit, and returns the position as it was saved.
    pub(super) async fn commit(
        &self,
        batch: Batch,
        mut position: Position,
    ) -> Result<Position, DbError> {
        let commit = move |transaction: &WriteTransaction| {
            // The file may have been replaced after damage, and must not get a position for rows that it lacks.
            if load_position(&transaction.open_table(META)?)?
                .is_none_or(|old| old.id != position.id)
            {
                return Ok(None);
            }
            batch.apply(transaction, &mut position)?;
            save_position(transaction, &position).map(|()| Some(position))
        };
        self.db()
            .await?
            .write(commit)
            .await?
            .ok_or_else(|| DbError::Failed("the index was replaced".into()))
    }

    /// Fails unless the index has caught up once. Until then a missing row says nothing about its blob.
    pub(super) async fn check_built(&self) -> Result<(), DbError> {
        let built = self.position().await?.filter(|position| position.is_built);
        built.map(drop).ok_or_else(|| DbError::Failed("the chain index is being built".into()))
    }

    pub(super) async fn records(
        &self,
        ids: Vec<BlobId>,
    ) -> Result<Vec<Option<BlobRecord>>, DbError> {
        let read = move |transaction: &ReadTransaction| {
            let table = transaction.open_table(RECORDS)?;
            ids.iter().map(|id| load_record(&table, *id)).collect()
        };
        self.db().await?.read(read).await
    }

    pub(super) async fn live_after(
        &self,
        last: Option<LiveKey>,
        limit: usize,
    ) -> Result<Vec<LiveKey>, DbError> {
        self.db().await?.read(move |transaction| keys_after(transaction, LIVE, last, limit)).await
    }

    pub(super) async fn unconfirmed_after(
        &self,
        last: Option<UnconfirmedKey>,
        limit: usize,
    ) -> Result<Vec<UnconfirmedKey>, DbError> {
        self.db()
            .await?
            .read(move |transaction| keys_after(transaction, UNCONFIRMED, last, limit))
            .await
    }

    /// Makes the follower read these blobs again at its next step.
    pub(super) async fn mark_unconfirmed(&self, ids: Vec<BlobId>) -> Result<(), DbError> {
        let mark = |transaction: &WriteTransaction| {
            let mut table = transaction.open_table(UNCONFIRMED)?;
            ids.into_iter()
                .try_for_each(|id| Ok(table.insert((RECHECK.0, RECHECK.1, id.0), ()).map(drop)?))
        };
        self.db().await?.write(mark).await
    }

    /// The blobs of the changes with these numbers, or `None` if any has been dropped or lost.
    pub(super) async fn changes(
        &self,
        numbers: std::ops::Range<u64>,
    ) -> Result<Option<Vec<BlobId>>, DbError> {
        let read = move |transaction: &ReadTransaction| {
            let table = transaction.open_table(CHANGES)?;
            numbers
                .clone()
                .map(|number| Ok(table.get(number)?.map(|id| BlobId(id.value()))))
                .collect()
        };
        self.db().await?.read(read).await
    }

    pub(super) async fn drop_changes_before(&self, number: u64) -> Result<(), DbError> {
        let write = move |transaction: &WriteTransaction| {
            Ok(transaction.open_table(CHANGES)?.retain_in(..number, |_, _| false)?)
        };
        self.db().await?.write(write).await
    }
}
