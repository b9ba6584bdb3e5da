//! The database files that hold a node's blobs, and which of them gets a new one.
//!
//! All that the node has of a blob lies in one file, and no index says which: a lookup asks each in
//! turn. So a file stands by itself, and can be lost, or moved to another disk, without the others.

use std::{
    cmp::Reverse,
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError, RwLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use floe_codec::BlobId;
use floe_p2p::compute;
use redb::{ReadTransaction, ReadableTable as _};
use tokio::sync::OnceCell;

use super::{Holding, Owner, holding::BLOBS, meta, prepare, room::Room};
use crate::{
    NodeError,
    store::db::{Db, DbError},
};

/// A file with this much takes no new blobs. Each commit writes out the file's map of free pages, and
/// damage can cost a whole file.
pub(super) const FILE_BYTES: u64 = 64 << 30;
const FIRST: &str = "slivers.redb";

pub(super) struct Volume {
    pub(super) db: Db,
    pub(super) room: Room,
    disk: usize,
    /// Its disk has failed. It counts as empty until the node starts again.
    is_retired: AtomicBool,
}

/// The file of a blob. Writes that overlap share it, so that they don't choose two.
pub(super) type Placement = Arc<OnceCell<Arc<Volume>>>;

pub(super) struct Volumes {
    owner: Owner,
    /// The data folder, and then the further disks.
    pub(super) disks: Vec<PathBuf>,
    file_bytes: u64,
    /// The first file has the queue and the single values too.
    all: RwLock<Vec<Arc<Volume>>>,
    placements: Mutex<HashMap<BlobId, Weak<OnceCell<Arc<Volume>>>>>,
    /// Held while a file is chosen, which may begin one.
    choosing: Mutex<()>,
    /// The size of the last write, if there was no room for it.
    pub(super) wanted: AtomicU64,
}

/// The files in a folder that are named like those that [`Volumes::begin`] makes.
fn files_in(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths: Vec<PathBuf> = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.starts_with("slivers-") && name.ends_with(".redb") {
            paths.push(folder.join(name));
        }
    }
    paths.sort();
    Ok(paths)
}

impl Volumes {
    /// It blocks. The folder of each further disk must exist. If the node created it for a disk that is not
    /// mounted, it would fill the wrong disk.
    pub(super) fn open(
        owner: Owner,
        disks: Vec<PathBuf>,
        file_bytes: u64,
    ) -> Result<Self, NodeError> {
        let failed =
            |path: &Path, problem: String| NodeError::Database { path: path.into(), problem };
        fs::create_dir_all(&disks[0]).map_err(|error| failed(&disks[0], error.to_string()))?;
        let (mut files, mut seen) = (vec![(0, disks[0].join(FIRST))], Vec::new());
        for (disk, folder) in disks.iter().enumerate() {
            let (found, real) = (files_in(folder)
                .and_then(|found| Ok((found, folder.canonicalize()?))))
            .map_err(|error| NodeError::Disk(folder.clone(), error))?;
            if !seen.contains(&real) {
                seen.push(real);
                files.extend(found.into_iter().map(|path| (disk, path)));
            }
        }
        let volumes = Self {
            owner,
            disks,
            file_bytes,
            all: RwLock::default(),
            placements: Mutex::default(),
            choosing: Mutex::default(),
            wanted: 0.into(),
        };
        for (disk, path) in files {
            volumes.add(disk, &path).map_err(|error| failed(&path, error.to_string()))?;
        }
        Ok(volumes)
    }

    fn add(&self, disk: usize, path: &Path) -> Result<Arc<Volume>, DbError> {
        let db = Db::open(path, prepare)?;
        // A file of another node is refused, because this one would drop its slivers as garbage.
        if !self.all().is_empty() {
            meta::claim(&db, self.owner)?;
        }
        let room = Room::new(&self.disks[disk], path);
        let volume = Arc::new(Volume { db, room, disk, is_retired: false.into() });
        self.all.write().unwrap_or_else(PoisonError::into_inner).push(volume.clone());
        Ok(volume)
    }

    /// Creates a file. Its name is random, so that it can be moved to any other disk.
    fn begin(&self, disk: usize) -> Result<Arc<Volume>, DbError> {
        let path = self.disks[disk].join(format!("slivers-{:016x}.redb", rand::random::<u64>()));
        self.add(disk, &path).inspect_err(|error| {
            tracing::debug!(path = %path.display(), %error, "can't begin a file");
            let _ = fs::remove_file(&path);
        })
    }

    pub(super) fn all(&self) -> Vec<Arc<Volume>> {
        self.all.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// What `work` gives for each file that is in service. It blocks.
    fn read_now<T>(
        &self,
        work: impl Fn(&ReadTransaction) -> Result<T, DbError>,
    ) -> Result<Vec<(Arc<Volume>, T)>, DbError> {
        let mut found: Vec<(Arc<Volume>, T)> = Vec::new();
        for (index, volume) in self.all().into_iter().enumerate() {
            match (!volume.is_retired.load(Relaxed)).then(|| volume.db.read_now(&work)) {
                Some(Err(DbError::Closed)) if index > 0 => {
                    let disk = self.disks[volume.disk].display();
                    tracing::error!(%disk, "a file can't be opened again; healing its blobs into others");
                    volume.is_retired.store(true, Relaxed);
                    volume.db.note_loss();
                }
                Some(outcome) => found.push((volume, outcome?)),
                None => {}
            }
        }
        Ok(found)
    }

    pub(super) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&ReadTransaction) -> Result<T, DbError> + Send + 'static,
    ) -> Result<Vec<(Arc<Volume>, T)>, DbError> {
        let volumes = self.clone();
        compute(move || volumes.read_now(work)).await
    }

    /// The file that has a blob, or may have it.
    pub(super) async fn find(self: &Arc<Self>, id: BlobId) -> Result<Option<Arc<Volume>>, DbError> {
        match &self.all()[..] {
            [only] => Ok(Some(only.clone())),
            _ => self.holder(id).await,
        }
    }

    async fn holder(self: &Arc<Self>, id: BlobId) -> Result<Option<Arc<Volume>>, DbError> {
        let found =
            self.read(move |transaction| Holding::load(&transaction.open_table(BLOBS)?, id));
        Ok(found.await?.into_iter().find_map(|(volume, holding)| holding.map(|_| volume)))
    }

    /// The files that have an entry, sound or damaged, for any of these blobs. If one has none, that
    /// is all files: a damaged key hides from a lookup, and only a write brings it to light.
    pub(super) async fn listing(
        self: &Arc<Self>,
        ids: Vec<BlobId>,
    ) -> Result<Vec<Arc<Volume>>, DbError> {
        let count = ids.len();
        let listed = self.read(move |transaction| {
            let table = transaction.open_table(BLOBS)?;
            ids.iter().try_fold(0, |found, id| Ok(found + usize::from(table.get(id.0)?.is_some())))
        });
        let files: Vec<(Arc<Volume>, usize)> = listed.await?;
        let is_complete = files.iter().map(|(_, found)| found).sum::<usize>() >= count;
        Ok(files
            .into_iter()
            .filter(|(_, found)| *found > 0 || !is_complete)
            .map(|(file, _)| file)
            .collect())
    }

    /// The file that has a blob, or else the one for a new blob. The choice stands for other writes
    /// of the blob as long as the placement is kept.
    pub(super) async fn place(
        self: &Arc<Self>,
        id: BlobId,
    ) -> Result<(Arc<Volume>, Placement), DbError> {
        let placement: Placement = {
            let mut placements = self.placements.lock().unwrap_or_else(PoisonError::into_inner);
            placements.retain(|_, placement| placement.strong_count() > 0);
            let placement = placements.get(&id).and_then(Weak::upgrade).unwrap_or_default();
            placements.insert(id, Arc::downgrade(&placement));
            placement
        };
        let choose = async || match self.holder(id).await? {
            Some(volume) => Ok(volume),
            None => self.roomiest().await,
        };
        Ok((placement.get_or_try_init(choose).await?.clone(), placement))
    }

    /// On the disk with the most room, the first file that takes new blobs.
    pub(super) async fn roomiest(self: &Arc<Self>) -> Result<Arc<Volume>, DbError> {
        let volumes = self.clone();
        compute(move || {
            let _turn = volumes.choosing.lock().unwrap_or_else(PoisonError::into_inner);
            let files = volumes.read_now(meta::stored)?;
            let candidate = |disk: usize| {
                let takes_more = |(file, stored): &&(Arc<Volume>, u64)| {
                    file.disk == disk && *stored < volumes.file_bytes
                };
                let (file, stored) = files
                    .iter()
                    .find(takes_more)
                    .cloned()
                    .or_else(|| Some((volumes.begin(disk).ok()?, 0)))?;
                // Folders that share a file system have about the same room, and take turns.
                let left = file.room.left(stored).ok()?;
                Some((
                    if left >> 30 > 0 {
                        (left >> 30 << 30, Reverse(stored))
                    } else {
                        (left, Reverse(0))
                    },
                    file,
                ))
            };
            let best = (0..volumes.disks.len()).filter_map(candidate).max_by_key(|(rank, _)| *rank);
            Ok(best.map_or_else(|| files[0].0.clone(), |(_, file)| file))
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use floe_codec::{Axis, EncodedBlob, ShardCount, encode};
    use futures::future::try_join_all;

    use super::*;
    use crate::store::{
        Store,
        fixtures::{MARK, owner, put},
    };

    async fn readable(store: &Store, blobs: &[EncodedBlob]) -> usize {
        let (all, mut count) = (Vec::from_iter(ShardCount::new(10).unwrap().shards()), 0);
        for blob in blobs {
            let found = store.get(blob.id(), Some(Axis::Primary), &all).await.unwrap();
            assert!([0, all.len()].contains(&found.len()), "a blob is split between files");
            count += found.len() / all.len();
        }
        count
    }

    #[tokio::test]
    async fn blobs_spread_over_files_and_disks_that_can_move_or_go() {
        let (folder, shards) = (tempfile::tempdir().unwrap(), ShardCount::new(10).unwrap());
        let disks = ["data", "a", "b"].map(|name| folder.path().join(name));
        let open = |seed, disks: &[PathBuf]| Volumes::open(owner(seed), disks.into(), 100_000);
        assert!(matches!(open(0, &disks), Err(NodeError::Disk(..))));
        disks[1..].iter().for_each(|disk| fs::create_dir(disk).unwrap());
        let store = Store::on(open(0, &disks).unwrap());
        let blobs =
            Vec::from_iter((0..24).map(|seed| encode(shards, vec![seed; 10_000].into()).unwrap()));
        for blob in &blobs {
            let each = Vec::from_iter(shards.shards().map(|shard| [shard]));
            try_join_all(each.iter().map(|shard| put(&store, blob, shard))).await.unwrap();
        }
        assert!(store.volumes.all().len() >= 8);
        assert_eq!((readable(&store, &blobs).await, store.blob_count().await.unwrap()), (24, 24));
        let mut ids = Vec::from_iter(blobs.iter().map(EncodedBlob::id));
        ids.sort_by_key(|id| id.0);
        assert_eq!(store.ids_after(Some(ids[2]), 9).await.unwrap(), ids[3..12]);
        let stored = store.stored_bytes().await.unwrap();
        let garbage = ids[..6].iter().map(|id| (*id, Some(MARK))).collect();
        assert_eq!(store.remove(garbage).await.unwrap(), 6);
        assert_eq!(store.stored_bytes().await.unwrap(), stored / 4 * 3);
        store.close().await;

        // One disk takes the files of all, under two names.
        for file in disks.iter().flat_map(|disk| files_in(disk).unwrap()) {
            fs::rename(&file, disks[1].join(file.file_name().unwrap())).unwrap();
        }
        let store =
            Store::on(open(0, &[disks[0].clone(), disks[1].clone(), disks[1].join(".")]).unwrap());
        assert_eq!(readable(&store, &blobs).await, 18);

        // A file that fails costs its own blobs alone, and they can be stored again.
        let counts = store.volumes.read(meta::stored).await.unwrap();
        counts[1..].iter().find(|(_, stored)| *stored > 0).unwrap().0.db.close().await;
        assert!((15..18).contains(&readable(&store, &blobs).await) && store.losses() == 1);
        for blob in &blobs {
            put(&store, blob, &Vec::from_iter(shards.shards())).await.unwrap();
        }
        assert_eq!(readable(&store, &blobs).await, 24);
        store.close().await;

        let Err(error) = open(1, &[folder.path().join("other"), disks[1].clone()]) else {
            panic!()
        };
        assert!(error.to_string().contains("another node's"), "{error}");
    }
}
