//! Keeping a redb file open. It is reopened after an error, and replaced if it is damaged.

use std::{
    fs,
    io::Read as _,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        PoisonError, RwLock, RwLockWriteGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use redb::Database;

use super::DbError;
use crate::store::disk;

/// The operating system caches the file too, so this is mostly for the inner pages of trees.
const CACHE_BYTES: usize = 4 << 20;
const SET_ASIDE: &str = "damaged-";

pub(super) type Prepare = fn(&Database) -> Result<(), DbError>;

/// redb checks no checksums as it reads, and may panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, DbError>) -> Result<T, DbError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(DbError::Damaged("a page makes no sense".into())))
}

/// The format of a redb file, if it is not the one that this redb reads.
///
/// redb reports a newer format as corruption. But each of a file's two commit slots starts with the
/// format, and damage is most unlikely to change both in the same way and spare the magic number.
fn other_format(path: &Path) -> Option<u8> {
    const READABLE: u8 = 3;
    const SLOTS: [usize; 2] = [64, 192];
    let mut header = [0; SLOTS[1] + 1];
    fs::File::open(path).and_then(|mut file| file.read_exact(&mut header)).ok()?;
    let [format, second] = SLOTS.map(|offset| header[offset]);
    // Erased sectors read as 0x00 or 0xff.
    let is_other = header.starts_with(b"redb") && !matches!(format, READABLE | 0 | 0xff);
    (is_other && format == second).then_some(format)
}

/// The damaged files that have been set aside in a folder, in this run or before.
pub(crate) fn set_aside_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let is_set_aside = |path: &PathBuf| {
        path.extension().is_some_and(|last| last.to_string_lossy().starts_with(SET_ASIDE))
    };
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .filter(is_set_aside)
}

#[derive(Default)]
struct State {
    database: Option<Database>,
    /// It counts how often the file was opened, so that calls that fail together reopen it only once.
    opening: u64,
    is_closed: bool,
}

impl State {
    fn release(&mut self) {
        let _ = guarded(|| {
            drop(self.database.take());
            Ok(())
        });
        self.opening += 1;
    }
}

pub(super) struct File {
    path: PathBuf,
    prepare: Prepare,
    state: RwLock<State>,
    losses: AtomicU64,
}

impl File {
    pub(super) fn open(path: &Path, prepare: Prepare) -> Result<Self, DbError> {
        let file =
            Self { path: path.to_owned(), prepare, state: RwLock::default(), losses: 0.into() };
        let database = file.open_after(None)?;
        file.exclusive().database = Some(database);
        Ok(file)
    }

    /// Does some work. After one I/O error redb fails every call, so an error opens it anew.
    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        let (opening, outcome) =
            (state.opening, guarded(|| work(state.database.as_ref().ok_or(DbError::Closed)?)));
        drop(state);
        outcome.inspect_err(|error| {
            let mut state = self.exclusive();
            if state.opening == opening && !state.is_closed {
                state.release();
                state.database = (self.open_after(Some(error)))
                    .inspect_err(|error| tracing::error!(%error, "can't reopen the database"))
                    .ok();
            }
        })
    }

    pub(super) fn close(&self) {
        let mut state = self.exclusive();
        state.is_closed = true;
        state.release();
    }

    pub(super) fn losses(&self) -> u64 {
        self.losses.load(Relaxed)
    }

    pub(super) fn note_loss(&self) {
        self.losses.fetch_add(1, Relaxed);
    }

    fn exclusive(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens the file, or a new one in place of one that is damaged.
    fn open_after(&self, failure: Option<&DbError>) -> Result<Database, DbError> {
        let opened = match failure {
            Some(DbError::Disordered) => Err(DbError::Disordered),
            // A panic may be a mere bug, so redb's own checksums decide.
            failure => self.try_open(matches!(failure, Some(DbError::Damaged(_)))),
        };
        match opened {
            Err(error @ (DbError::Damaged(_) | DbError::Disordered)) => {
                if let Some(format) = other_format(&self.path) {
                    return Err(DbError::OtherFormat(format));
                }
                let now = floe_proto::time::since_1970().as_millis();
                let aside = self.path.with_added_extension(format!("{SET_ASIDE}{now}"));
                fs::rename(&self.path, &aside)?;
                tracing::error!(%error, aside = %aside.display(), "replacing a damaged database, whose contents will be fetched again");
                self.note_loss();
                self.try_open(false)
            }
            opened => opened,
        }
    }

    fn try_open(&self, is_suspect: bool) -> Result<Database, DbError> {
        guarded(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_repair_callback(|repair| {
                tracing::debug!("checking the database: {:.0}%", 100.0 * repair.progress());
            });
            let mut database = disk::get().open(&builder, &self.path)?;
            if is_suspect && !database.check_integrity()? {
                tracing::warn!("the database has been repaired");
                self.note_loss();
            }
            (self.prepare)(&database)?;
            Ok(database)
        })
    }
}
