//! A server's folder, which one process uses at a time.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt as _,
    path::{Path, PathBuf},
};

use crate::error::{ErrorKind, Result, at};

const LOCK: &str = "s3.lock";
const INDEX: &str = "index.redb";
/// Where the control address and its token are while the server runs.
pub(crate) const CONTROL: &str = "control.json";

/// A folder whose lock this process holds.
pub(crate) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Whether a server or a command has used this folder.
    pub(crate) fn exists(path: &Path) -> bool {
        path.join(LOCK).exists()
    }

    /// Makes the folder if need be, and locks it. Returns `None` while another process has it.
    pub(crate) fn try_lock(path: &Path) -> Result<Option<Self>> {
        let is_foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| entry.file_name() != "lost+found")
        };
        let is_used = fs::read_dir(path).is_ok_and(|mut entries| entries.any(is_foreign));
        if path.is_file() || (is_used && !Self::exists(path)) {
            return Err(ErrorKind::Usage.because(format_args!(
                "{} is in use and is no folder of an S3 server; choose a new or empty folder",
                path.display()
            )));
        }
        let make = |folder: &Path| {
            at(folder, DirBuilder::new().recursive(true).mode(0o700).create(folder))
        };
        make(path)?;
        let lock = at(path, File::options().create(true).append(true).open(path.join(LOCK)))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return at(path, Err(error)),
        }
        let folder = Self { path: path.to_owned(), _lock: lock };
        make(&folder.log())?;
        make(&folder.packs())?;
        remove_file(&folder.control())?;
        Ok(Some(folder))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn index(&self) -> PathBuf {
        self.path.join(INDEX)
    }

    pub(crate) fn control(&self) -> PathBuf {
        self.path.join(CONTROL)
    }

    /// The folder with the writes that are too large for the index.
    pub(crate) fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    /// The folder with the packs that wait for the network, and with those that are cached.
    pub(crate) fn packs(&self) -> PathBuf {
        self.path.join("packs")
    }

    pub(crate) fn log_file(&self, content: u64) -> PathBuf {
        self.log().join(content.to_string())
    }

    pub(crate) fn pack_file(&self, number: u32) -> PathBuf {
        self.packs().join(number.to_string())
    }

    /// The bytes that can still be written to its disk.
    pub(crate) fn free_space(&self) -> u64 {
        let disk = rustix::fs::statvfs(&self.path);
        disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

/// The numbers and the lengths of the files in a folder that are named by numbers, in ascending order.
pub(crate) fn numbered_files(folder: &Path) -> Result<Vec<(u64, u64)>> {
    let describe = |entry: fs::DirEntry| {
        Some((entry.file_name().to_str()?.parse().ok()?, entry.metadata().ok()?.len()))
    };
    let mut files =
        Vec::from_iter(at(folder, fs::read_dir(folder))?.flatten().filter_map(describe));
    files.sort_unstable();
    Ok(files)
}

pub(crate) fn remove_file(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => at(path, result),
    }
}

/// Makes a new file and its name survive a power cut.
pub(crate) fn sync_file(file: &File, path: &Path) -> Result<()> {
    at(path, file.sync_data())?;
    let folder = path.parent().unwrap_or(path);
    at(folder, File::open(folder).and_then(|folder| folder.sync_all()))
}
