//! Whether the disk has room for more slivers.
//!
//! Some of the disk is kept free, since dropping a blob takes pages too. What is dropped stays
//! in the file for new slivers, where the file system can't see it.

use std::{
    fs,
    io::{self, Write as _},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use floe_codec::BlobId;
use floe_p2p::compute;

use super::{
    Store,
    disk::{self, DiskUsage},
    meta,
    volumes::Volume,
};
use crate::store::DbError;

/// A sixteenth of the disk is kept free, or this if it is less.
const MAX_RESERVE: u64 = 256 << 20;
/// redb doubles its file, up to this step.
const MAX_GROWTH: u64 = 4 << 30;
const PROBE_BYTES: usize = 1 << 20;

pub(super) struct Room {
    folder: PathBuf,
    pub(super) file: PathBuf,
    /// Whether a write has met a limit that free space may not show, such as a quota.
    has_failed: AtomicBool,
}

/// The bytes on a disk, and in the database on it.
#[derive(Clone, Copy)]
struct Space {
    total: u64,
    available: u64,
    file: u64,
    stored: u64,
}

impl Space {
    fn left(self) -> u64 {
        let reserve = MAX_RESERVE.min(self.total / 16);
        // redb takes up to an eighth more than the records.
        let reusable = self.file.saturating_sub(self.stored.saturating_add(self.stored / 8));
        let usable = self.available.saturating_add(reusable).saturating_sub(reserve);
        if self.available > reserve / 2 { usable } else { 0 }
    }
}

impl Room {
    pub(super) fn new(folder: &Path, file: &Path) -> Self {
        Self { folder: folder.into(), file: file.into(), has_failed: false.into() }
    }

    pub(super) fn note_failure(&self) {
        self.has_failed.store(true, Relaxed);
    }

    pub(super) fn note_removal(&self, blobs: u64) {
        if blobs > 0 {
            self.has_failed.store(false, Relaxed);
        }
    }

    /// The bytes that the file can still take, if it has `stored`.
    pub(super) fn left(&self, stored: u64) -> io::Result<u64> {
        let DiskUsage { total, available, file } = disk::get().usage(&self.file)?;
        let space = Space { total, available, file, stored };
        // Some file systems report no size at all.
        let left = if space.total > 0 { space.left() } else { u64::MAX };
        if left > 0 && self.has_failed.load(Relaxed) && self.probe().is_ok() {
            self.has_failed.store(false, Relaxed);
        }
        Ok(if self.has_failed.load(Relaxed) { 0 } else { left })
    }

    /// Checks on a temporary file that the database could write and grow. Trying that on the database
    /// itself would hold up its readers.
    fn probe(&self) -> io::Result<()> {
        let len = fs::metadata(&self.file)?.len();
        let mut file = tempfile::tempfile_in(&self.folder)?;
        file.write_all(&vec![1; PROBE_BYTES])?;
        file.set_len(len + len.min(MAX_GROWTH))
    }
}

async fn fits(volume: Arc<Volume>, bytes: u64) -> Result<bool, DbError> {
    compute(move || Ok(volume.room.left(volume.db.read_now(meta::stored)?)? > bytes)).await
}

impl Store {
    /// Fails unless there is room for `bytes` more of a blob.
    pub(crate) async fn check_room(&self, id: BlobId, bytes: u64) -> Result<(), DbError> {
        let fits = fits(self.volumes.place(id).await?.0, bytes).await?;
        self.volumes.wanted.store(if fits { 0 } else { bytes }, Relaxed);
        fits.then_some(()).ok_or(DbError::Full)
    }

    /// Whether no disk has any room, or still none for the last write.
    pub(crate) async fn is_full(&self) -> Result<bool, DbError> {
        Ok(!fits(self.volumes.roomiest().await?, self.volumes.wanted.load(Relaxed)).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserve_stays_free_and_dropped_blobs_make_room() {
        let full = Space { total: 1600, available: 130, file: 900, stored: 800 };
        assert_eq!(full.left(), 30);
        let collected = Space { stored: 400, ..full };
        assert_eq!(collected.left(), 480);
        assert_eq!(Space { available: 50, ..collected }.left(), 0);
    }
}
