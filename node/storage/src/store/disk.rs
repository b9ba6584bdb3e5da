//! The disk under the database files, which is the machine's own unless a simulation has replaced it.

use std::{fs, io, os::unix::fs::MetadataExt as _, path::Path, sync::OnceLock};

use redb::{Builder, Database, DatabaseError};

static SIMULATED: OnceLock<&dyn Disk> = OnceLock::new();

/// Has `disk` hold the contents of all database files for the rest of this process's life. Their names stay in the
/// file system. Only the first call counts.
pub fn simulate_disk(disk: &'static dyn Disk) {
    let _ = SIMULATED.set(disk);
}

pub(super) fn is_simulated() -> bool {
    SIMULATED.get().is_some()
}

pub(super) fn get() -> &'static dyn Disk {
    SIMULATED.get().copied().unwrap_or(&LocalDisk)
}

/// The bytes on a disk, and in one file on it.
#[derive(Debug, Clone, Copy)]
pub struct DiskUsage {
    /// The size of the disk. Some file systems report 0.
    pub total: u64,
    /// What is free.
    pub available: u64,
    /// What the file takes up, without its holes.
    pub file: u64,
}

/// What holds the contents of database files.
pub trait Disk: Sync {
    /// Opens or creates the database at `path`.
    fn open(&self, builder: &Builder, path: &Path) -> Result<Database, DatabaseError>;
    /// How full the disk with the file at `path` is.
    fn usage(&self, path: &Path) -> io::Result<DiskUsage>;
}

struct LocalDisk;

impl Disk for LocalDisk {
    fn open(&self, builder: &Builder, path: &Path) -> Result<Database, DatabaseError> {
        builder.create(path)
    }

    fn usage(&self, path: &Path) -> io::Result<DiskUsage> {
        let (disk, file) = (rustix::fs::statvfs(path)?, fs::metadata(path)?);
        Ok(DiskUsage {
            total: disk.f_blocks.saturating_mul(disk.f_frsize),
            available: disk.f_bavail.saturating_mul(disk.f_frsize),
            file: file.blocks().saturating_mul(512),
        })
    }
}
