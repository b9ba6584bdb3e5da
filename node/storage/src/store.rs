//! What a node keeps, in format 1. `docs/formats.md` describes it.

mod candidates;
pub(crate) mod checksum;
mod chunks;
mod damage;
pub(crate) mod db;
pub(crate) mod disk;
#[cfg(test)]
pub(crate) mod fixtures;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod holding;
mod meta;
pub(crate) mod offline;
mod queue;
mod record;
pub(crate) mod replicas;
mod room;
mod slivers;
pub(crate) mod symbols;
mod volumes;
mod writes;

use std::{collections::BTreeSet, ops::Bound, path::PathBuf, sync::Arc};

use floe_codec::BlobId;
use floe_p2p::compute;
use futures::future::{join_all, try_join_all};
use redb::{Database, ReadableDatabase as _, ReadableTable, ReadableTableMetadata as _};
use tokio::sync::{Notify, Semaphore};

pub(crate) use self::{
    candidates::Milestone,
    db::DbError,
    holding::{GcWatermark, Holding},
    meta::{Checkpoint, Owner, SavedChallenge, SavedTimetable},
    queue::{Job, Priority},
    slivers::Piece,
};
use self::{
    chunks::CHUNKS,
    damage::Damage,
    db::Db,
    holding::BLOBS,
    meta::META,
    volumes::{FILE_BYTES, Volumes},
    writes::ActiveWrites,
};
use crate::NodeError;

const FORMAT: u32 = 1;

#[derive(Clone)]
pub(crate) struct Store {
    /// The first file, which also has the healing queue and the single values.
    db: Db,
    volumes: Arc<Volumes>,
    damage: Arc<Damage>,
    pub(crate) writes: Arc<ActiveWrites>,
    /// It limits how many batches of recovery symbols are computed at once.
    coding: Arc<Semaphore>,
    /// It is notified when a blob joins the healing queue.
    pub(crate) queued: Arc<Notify>,
}

/// Checks that a database file has the version of its format that this program reads.
pub(crate) fn check_format(reading: &redb::ReadTransaction, expected: u32) -> Result<(), DbError> {
    let table = reading.open_table(META)?;
    match table.get("format")?.map(|format| format.value().try_into().map(u32::from_be_bytes)) {
        Some(Ok(format)) if format == expected => Ok(()),
        Some(Ok(other)) => Err(DbError::Failed(format!(
            "it has format {other}, and this floe reads format {expected}; upgrade floe"
        ))),
        _ => Err(DbError::Damaged("its format is unreadable".into())),
    }
}

/// Checks the format. Only a new file is written to, so that a node starts on a full disk.
fn prepare(database: &Database) -> Result<(), DbError> {
    let reading = database.begin_read()?;
    if reading.list_tables()?.next().is_none() {
        let transaction = database.begin_write()?;
        transaction.open_table(META)?.insert("format", &FORMAT.to_be_bytes()[..])?;
        transaction.open_table(BLOBS)?;
        transaction.open_table(CHUNKS)?;
        queue::Queue::open(&transaction)?;
        return Ok(transaction.commit()?);
    }
    check_format(&reading, FORMAT)?;
    reading.open_table(BLOBS)?;
    reading.open_table(CHUNKS)?;
    reading.open_table(queue::PLACES)?;
    reading.open_table(queue::QUEUE)?;
    Ok(())
}

/// The next `limit` keys of a table whose keys are blob IDs.
fn ids_after<V: redb::Value + 'static>(
    table: &impl ReadableTable<[u8; 32], V>,
    last: Option<BlobId>,
    limit: usize,
) -> Result<Vec<BlobId>, DbError> {
    let start = last.map_or(Bound::Unbounded, |id| Bound::Excluded(id.0));
    let mut ids: Vec<BlobId> = Vec::new();
    for entry in table.range((start, Bound::Unbounded))?.take(limit) {
        let id = BlobId(entry?.0.value());
        // A caller that pages through keys out of order might never finish.
        if ids.last().or(last.as_ref()).is_some_and(|before| before.0 >= id.0) {
            return Err(DbError::Disordered);
        }
        ids.push(id);
    }
    Ok(ids)
}

impl Store {
    /// `disks` are the data folder, and then any further folders.
    pub(crate) async fn open(owner: Owner, disks: Vec<PathBuf>) -> Result<Self, NodeError> {
        compute(move || Volumes::open(owner, disks, FILE_BYTES)).await.map(Self::on)
    }

    fn on(volumes: Volumes) -> Self {
        Self {
            db: volumes.all()[0].db.clone(),
            volumes: volumes.into(),
            queued: Arc::default(),
            damage: Arc::default(),
            writes: Arc::default(),
            coding: Semaphore::new(symbols::CONCURRENT_BATCHES).into(),
        }
    }

    pub(crate) async fn close(&self) {
        join_all(self.volumes.all().iter().map(|volume| volume.db.close())).await;
    }

    /// A count that rises whenever committed data may have been lost to damage.
    pub(crate) fn losses(&self) -> u64 {
        self.volumes.all().iter().map(|volume| volume.db.losses()).sum()
    }

    /// Waits for the writes that have been begun.
    pub(crate) async fn flush(&self) -> Result<(), DbError> {
        let files = self.volumes.read(|_| Ok(())).await?;
        try_join_all(files.iter().map(|(volume, ())| volume.db.write(|_| Ok(())))).await.map(drop)
    }

    pub(crate) fn set_aside(&self) -> BTreeSet<PathBuf> {
        self.volumes.disks.iter().flat_map(|folder| db::set_aside_in(folder)).collect()
    }

    /// A checksum of the names of the database files, those that were set aside included. It changes
    /// when a file is lost, even if that happens while the node is stopped.
    pub(crate) fn file_names_checksum(&self) -> u32 {
        let in_use = self.volumes.all().into_iter().map(|volume| volume.room.file.clone());
        let paths = Vec::from_iter(in_use.chain(self.set_aside()));
        let names = BTreeSet::from_iter(paths.iter().filter_map(|path| path.file_name()));
        crc32fast::hash(&Vec::from_iter(
            names.iter().flat_map(|name| name.as_encoded_bytes()).copied(),
        ))
    }

    pub(crate) async fn blob_count(&self) -> Result<u64, DbError> {
        let counts = self.volumes.read(|transaction| Ok(transaction.open_table(BLOBS)?.len()?));
        Ok(counts.await?.into_iter().fold(0, |sum, (_, count)| sum.saturating_add(count)))
    }

    /// The next `limit` blobs that have an entry, sound or damaged.
    pub(crate) async fn ids_after(
        &self,
        last: Option<BlobId>,
        limit: usize,
    ) -> Result<Vec<BlobId>, DbError> {
        let pages = self
            .volumes
            .read(move |transaction| ids_after(&transaction.open_table(BLOBS)?, last, limit));
        let ids: BTreeSet<[u8; 32]> =
            pages.await?.into_iter().flat_map(|(_, ids)| ids).map(|id| id.0).collect();
        Ok(ids.into_iter().take(limit).map(BlobId).collect())
    }

    pub(crate) async fn holding(&self, id: BlobId) -> Result<Option<Holding>, DbError> {
        Ok(self.holdings(vec![id]).await?.pop().flatten())
    }

    pub(crate) async fn holdings(&self, ids: Vec<BlobId>) -> Result<Vec<Option<Holding>>, DbError> {
        let mut holdings: Vec<Option<Holding>> = vec![None; ids.len()];
        let files = self.volumes.read(move |transaction| {
            let (table, mut found) = (transaction.open_table(BLOBS)?, Vec::new());
            for (index, id) in ids.iter().enumerate() {
                found.extend(Holding::load(&table, *id)?.map(|holding| (index, holding)));
            }
            Ok(found)
        });
        for (index, holding) in files.await?.into_iter().flat_map(|(_, found)| found) {
            holdings[index].get_or_insert(holding);
        }
        Ok(holdings)
    }
}

#[cfg(test)]
mod tests {
    use super::{fixtures::open, *};

    #[tokio::test]
    async fn a_newer_format_is_refused_and_left_in_place() {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path()).await.unwrap();
        let upgrade = store.db.write(|transaction| {
            transaction.open_table(META)?.insert("format", &2_u32.to_be_bytes()[..])?;
            Ok(())
        });
        upgrade.await.unwrap();
        store.close().await;
        let Err(error) = open(folder.path()).await else { panic!("it opened") };
        assert!(error.to_string().contains("upgrade floe"));
        assert!(store.set_aside().is_empty());
    }
}
