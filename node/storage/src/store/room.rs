//! Whether the disk has room for more slivers.
//!
//! Some of the disk is kept free, since dropping a blob takes pages too. What is dropped stays
//! in the file for new slivers, where the file system can't see it.

use std::{
    fs,
    io::{self, Write as _},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use floe_p2p::compute;

use super::Store;
use crate::db::DbError;

/// A sixteenth of the disk is kept free, or this if it is less.
const MAX_RESERVE: u64 = 256 << 20;
/// redb doubles its file, up to this step.
const MAX_GROWTH: u64 = 4 << 30;
const PROBE_BYTES: usize = 1 << 20;

pub(super) struct Room {
    folder: PathBuf,
    file: PathBuf,
    /// Whether a write has met a limit that free space may not show, such as a quota.
    has_failed: AtomicBool,
    /// The size of the last write, if there was no room for it.
    wanted: AtomicU64,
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
    fn fits(self, bytes: u64) -> bool {
        let reserve = MAX_RESERVE.min(self.total / 16);
        // redb takes up to an eighth more than the records.
        let reusable = self.file.saturating_sub(self.stored.saturating_add(self.stored / 8));
        let usable = self.available.saturating_add(reusable).saturating_sub(reserve);
        self.available > reserve / 2 && usable > bytes
    }
}

impl Room {
    pub(super) fn new(folder: &Path, file: &Path) -> Self {
        Self {
            folder: folder.into(),
            file: file.into(),
            has_failed: false.into(),
            wanted: 0.into(),
        }
    }

    pub(super) fn note_failure(&self, error: &DbError, bytes: u64) {
        if *error == DbError::Full {
            self.has_failed.store(true, Relaxed);
            self.wanted.store(bytes, Relaxed);
        }
    }

    pub(super) fn note_removal(&self, blobs: u64) {
        if blobs > 0 {
            self.has_failed.store(false, Relaxed);
        }
    }

    fn fits(&self, bytes: u64, stored: u64) -> io::Result<bool> {
        let (disk, file) = (rustix::fs::statvfs(&self.folder)?, fs::metadata(&self.file)?);
        let space = Space {
            total: disk.f_blocks.saturating_mul(disk.f_frsize),
            available: disk.f_bavail.saturating_mul(disk.f_frsize),
            file: file.blocks().saturating_mul(512),
            stored,
        };
        // Some file systems report no size at all.
        if space.total > 0 && !space.fits(bytes) {
            return Ok(false);
        }
        if self.has_failed.load(Relaxed) && self.probe(file.len()).is_ok() {
            self.has_failed.store(false, Relaxed);
        }
        Ok(!self.has_failed.load(Relaxed))
    }

    /// Tries on a file of its own what the database would have to do, where a failure would
    /// hold up its readers.
    fn probe(&self, len: u64) -> io::Result<()> {
        let mut file = tempfile::tempfile_in(&self.folder)?;
        file.write_all(&vec![1; PROBE_BYTES])?;
        file.set_len(len + len.min(MAX_GROWTH))
    }
}

impl Store {
    /// Fails unless there is room for `bytes` more.
    pub(crate) async fn check_room(&self, bytes: u64) -> Result<(), DbError> {
        let fits = self.fits(bytes).await?;
        self.room.wanted.store(if fits { 0 } else { bytes }, Relaxed);
        fits.then_some(()).ok_or(DbError::Full)
    }

    /// Whether there is no room at all, or still none for the last write.
    pub(crate) async fn is_full(&self) -> Result<bool, DbError> {
        Ok(!self.fits(self.room.wanted.load(Relaxed)).await?)
    }

    async fn fits(&self, bytes: u64) -> Result<bool, DbError> {
        let (room, stored) = (self.room.clone(), self.stored_bytes().await?);
        Ok(compute(move || room.fits(bytes, stored)).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserve_stays_free_and_dropped_blobs_make_room() {
        let full = Space { total: 1600, available: 130, file: 900, stored: 800 };
        assert!(full.fits(29) && !full.fits(30));
        let collected = Space { stored: 400, ..full };
        assert!(collected.fits(479) && !collected.fits(480));
        assert!(!Space { available: 50, ..collected }.fits(0));
    }
}
