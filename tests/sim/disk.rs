//! The disks under the nodes' redb files.
//!
//! A file's name is in the real file system, so that renaming and listing work as they are. That file holds only a number, by
//! which the machine's [`Drive`] finds the contents.

use std::{
    collections::BTreeMap,
    fs, io,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use floe_storage::DiskUsage;
use rand::seq::IteratorRandom as _;
use redb::{BackendError, Builder, Database, DatabaseError, StorageBackend};

use crate::{
    process::{self, Process, lock},
    timeline,
};

const PAGE: usize = 4096;
/// The unit that a disk writes either whole or not at all.
const SECTOR: usize = 512;
const SIZE: u64 = 1 << 40;
const EIO: i32 = 5;

type Page = Box<[u8; PAGE]>;

/// A sparse file.
#[derive(Debug, Default)]
struct File {
    pages: BTreeMap<u64, Page>,
    len: u64,
    /// For each page that has changed since the last sync, what it was then.
    unsynced: BTreeMap<u64, Option<Page>>,
    synced_len: u64,
}

/// Cuts a range of bytes at the ends of pages. Each part has its page, and its offsets in that page and in the range.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, at) = (done, offset + done as u64);
        let within = at as usize % PAGE;
        done = len.min(start + PAGE - within);
        (start < len).then_some((at / PAGE as u64, within, start..done))
    })
}

impl File {
    fn write(&mut self, offset: u64, data: &[u8]) {
        for (number, within, range) in parts(offset, data.len()) {
            self.unsynced.entry(number).or_insert_with(|| self.pages.get(&number).cloned());
            let page = self.pages.entry(number).or_insert_with(|| [0; PAGE].into());
            page[within..][..range.len()].copy_from_slice(&data[range]);
        }
        self.len = self.len.max(offset + data.len() as u64);
    }

    fn set_len(&mut self, len: u64) {
        for (number, page) in self.pages.split_off(&len.div_ceil(PAGE as u64)) {
            self.unsynced.entry(number).or_insert(Some(page));
        }
        self.len = len;
    }

    fn sync(&mut self) {
        self.unsynced.clear();
        self.synced_len = self.len;
    }

    /// Each sector that was not synced keeps its new contents with these odds, and so does the length.
    fn lose_power(&mut self, odds: f64) {
        if !self.unsynced.is_empty() {
            timeline::count("power losses with unsynced writes");
        }
        for (number, old) in std::mem::take(&mut self.unsynced) {
            let page = self.pages.entry(number).or_insert_with(|| [0; PAGE].into());
            let old = old.unwrap_or_else(|| [0; PAGE].into());
            for (sector, old) in page.chunks_mut(SECTOR).zip(old.chunks(SECTOR)) {
                if !rand::random_bool(odds) {
                    sector.copy_from_slice(old);
                }
            }
        }
        self.set_len(if rand::random_bool(odds) { self.len } else { self.synced_len });
        self.sync();
    }
}

/// What is wrong with a disk at present.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum DiskFault {
    #[default]
    None,
    /// No file can take up another page.
    Full,
    /// The same, while the file system reports free space.
    OverQuota,
    /// Each read, write and sync fails with these odds.
    Errors(f64),
}

/// One machine's disk.
#[derive(Debug, Default)]
pub(crate) struct Drive {
    files: Mutex<Vec<File>>,
    pub(crate) fault: Mutex<DiskFault>,
    has_flipped_bits: AtomicBool,
}

impl Drive {
    /// Drops what has not been synced, or tears it.
    pub(crate) fn lose_power(&self) {
        let odds = [0.0, 0.1, 0.5, 0.9][rand::random_range(0..4)];
        lock(&self.files).iter_mut().for_each(|file| file.lose_power(odds));
    }

    /// Flips a bit in a byte that is not zero, since most zeros are unused.
    pub(crate) fn flip_bit(&self) {
        self.has_flipped_bits.store(true, Relaxed);
        let (mut files, rng) = (lock(&self.files), &mut rand::rng());
        let page = files.iter_mut().flat_map(|file| file.pages.values_mut()).choose(rng);
        if let Some(byte) =
            page.and_then(|page| page.iter_mut().filter(|byte| **byte != 0).choose(rng))
        {
            *byte ^= 1 << rand::random_range(0..8);
        }
    }

    pub(crate) fn has_flipped_bits(&self) -> bool {
        self.has_flipped_bits.load(Relaxed)
    }

    /// The number of the file at `path`, which is created if there is none.
    fn file_at(&self, path: &Path) -> io::Result<usize> {
        if let Some(number) = fs::read_to_string(path).ok().and_then(|text| text.parse().ok()) {
            return Ok(number);
        }
        let mut files = lock(&self.files);
        fs::write(path, files.len().to_string())?;
        files.push(File::default());
        Ok(files.len() - 1)
    }
}

#[derive(Debug)]
struct OpenFile {
    process: Arc<Process>,
    number: usize,
}

impl OpenFile {
    fn with<T>(
        &self,
        work: impl FnOnce(&mut File, DiskFault) -> io::Result<T>,
    ) -> Result<T, BackendError> {
        let drive = &self.process.machine.drive;
        match *lock(&drive.fault) {
            DiskFault::Errors(odds) if rand::random_bool(odds) => {
                Err(io::Error::from_raw_os_error(EIO).into())
            }
            fault => Ok(work(&mut lock(&drive.files)[self.number], fault)?),
        }
    }

    fn change(
        &self,
        work: impl FnOnce(&mut File, DiskFault) -> io::Result<()>,
    ) -> Result<(), BackendError> {
        if self.process.may_operate() { self.with(work) } else { Err(dead().into()) }
    }
}

/// The node takes this for no sign of damage, so a process that has died renames no file.
fn dead() -> io::Error {
    io::Error::other("the process has died")
}

impl StorageBackend for OpenFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.with(|file, _| Ok(file.len))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if self.process.is_dead() {
            return Err(dead().into());
        }
        self.with(|file, _| {
            if offset.saturating_add(out.len() as u64) > file.len {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            for (number, within, range) in parts(offset, out.len()) {
                let part = &mut out[range];
                match file.pages.get(&number) {
                    Some(page) => part.copy_from_slice(&page[within..][..part.len()]),
                    None => part.fill(0),
                }
            }
            Ok(())
        })
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|file, _| {
            file.set_len(len);
            Ok(())
        })
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|file, _| {
            file.sync();
            Ok(())
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|file, fault| {
            let is_full = matches!(fault, DiskFault::Full | DiskFault::OverQuota);
            if is_full
                && parts(offset, data.len()).any(|(page, ..)| !file.pages.contains_key(&page))
            {
                return Err(io::ErrorKind::StorageFull.into());
            }
            file.write(offset, data);
            Ok(())
        })
    }
}

/// It gives each process the drive of its own machine.
pub(crate) struct Drives;

impl floe_storage::Disk for Drives {
    fn open(&self, builder: &Builder, path: &Path) -> Result<Database, DatabaseError> {
        let process = process::current();
        if process.is_dead() {
            return Err(dead().into());
        }
        let number = process.machine.drive.file_at(path)?;
        builder.create_with_backend(OpenFile { process, number })
    }

    fn usage(&self, path: &Path) -> io::Result<DiskUsage> {
        let drive = &process::current().machine.drive;
        let number = drive.file_at(path)?;
        let file = (lock(&drive.files)[number].pages.len() * PAGE) as u64;
        let available = if *lock(&drive.fault) == DiskFault::Full { 0 } else { SIZE / 2 };
        Ok(DiskUsage { total: SIZE, available, file })
    }
}
