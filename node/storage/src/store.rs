//! What a node keeps, in format 1. `docs/formats.md` describes it.

mod chunks;
mod damage;
mod holding;
mod meta;
mod queue;
mod room;
mod seal;
mod slivers;

use std::{
    fs,
    ops::Bound,
    path::{Path, PathBuf},
    sync::Arc,
};

use floe_codec::BlobId;
use floe_p2p::compute;
use redb::{Database, ReadableDatabase as _, ReadableTable as _, ReadableTableMetadata as _};
use tokio::sync::Notify;

use self::{chunks::CHUNKS, damage::Damage, holding::BLOBS, meta::META, room::Room};
pub(crate) use self::{
    holding::{Holding, Mark},
    meta::Timekeeping,
    queue::{Job, Place},
    slivers::Piece,
};
use crate::{
    NodeError,
    db::{Db, DbError},
};

const FORMAT: u32 = 1;

#[derive(Clone)]
pub(crate) struct Store {
    db: Db,
    room: Arc<Room>,
    damage: Arc<Damage>,
    /// Rung when a blob joins the healing queue.
    pub(crate) queued: Arc<Notify>,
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
    let table = reading.open_table(META)?;
    match table.get("format")?.map(|format| format.value().try_into().map(u32::from_be_bytes)) {
        Some(Ok(FORMAT)) => {}
        Some(Ok(other)) => {
            return Err(DbError::Failed(format!(
                "it has format {other}, and this floe reads format {FORMAT}; upgrade floe"
            )));
        }
        _ => return Err(DbError::Damaged("its format is unreadable".into())),
    }
    reading.open_table(BLOBS)?;
    reading.open_table(CHUNKS)?;
    reading.open_table(queue::PLACES)?;
    reading.open_table(queue::QUEUE)?;
    Ok(())
}

impl Store {
    pub(crate) async fn open(folder: &Path) -> Result<Self, NodeError> {
        let path = folder.join("slivers.redb");
        let failed = |problem: String| NodeError::Database { path: path.clone(), problem };
        fs::create_dir_all(folder).map_err(|error| failed(error.to_string()))?;
        let file = path.clone();
        let db = compute(move || Db::open(&file, prepare)).await;
        Ok(Self {
            db: db.map_err(|error| failed(error.to_string()))?,
            room: Arc::new(Room::new(folder, &path)),
            queued: Arc::default(),
            damage: Arc::default(),
        })
    }

    pub(crate) async fn close(&self) {
        self.db.close().await;
    }

    /// Rises whenever damage may have cost what was committed.
    pub(crate) fn losses(&self) -> u64 {
        self.db.losses()
    }

    /// Waits for the writes that have been begun.
    pub(crate) async fn flush(&self) -> Result<(), DbError> {
        self.db.write(|_| Ok(())).await
    }

    pub(crate) fn set_aside(&self) -> Vec<PathBuf> {
        self.db.set_aside()
    }

    pub(crate) async fn blob_count(&self) -> Result<u64, DbError> {
        self.db.read(|transaction| Ok(transaction.open_table(BLOBS)?.len()?)).await
    }

    /// The next `limit` blobs that have an entry, sound or damaged.
    pub(crate) async fn ids_after(
        &self,
        last: Option<BlobId>,
        limit: usize,
    ) -> Result<Vec<BlobId>, DbError> {
        let start = last.map_or(Bound::Unbounded, |id| Bound::Excluded(id.0));
        self.db
            .read(move |transaction| {
                let table = transaction.open_table(BLOBS)?;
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
            })
            .await
    }

    pub(crate) async fn holding(&self, id: BlobId) -> Result<Option<Holding>, DbError> {
        Ok(self.holdings(vec![id]).await?.pop().flatten())
    }

    pub(crate) async fn holdings(&self, ids: Vec<BlobId>) -> Result<Vec<Option<Holding>>, DbError> {
        self.db
            .read(move |transaction| {
                let table = transaction.open_table(BLOBS)?;
                ids.iter().map(|id| Holding::load(&table, *id)).collect()
            })
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_newer_format_is_refused_and_left_in_place() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).await.unwrap();
        let upgrade = store.db.write(|transaction| {
            transaction.open_table(META)?.insert("format", &2_u32.to_be_bytes()[..])?;
            Ok(())
        });
        upgrade.await.unwrap();
        store.close().await;
        let Err(error) = Store::open(folder.path()).await else { panic!("it opened") };
        assert!(error.to_string().contains("upgrade floe"));
        assert_eq!(store.set_aside(), [] as [PathBuf; 0]);
    }
}
