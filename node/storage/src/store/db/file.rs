//! Keeping a redb file open. It is reopened after an error, and replaced if it is damaged.

use std::{
    fs,
    io::Read as _,
    path::{Path, PathBuf},
    sync::{
        PoisonError, RwLock, RwLockWriteGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use redb::Database;
use tokio::time::Instant;

use super::{DbError, guard::Guard};
use crate::store::disk;

/// The operating system caches the file too, so this is mostly for the inner pages of trees.
const CACHE_BYTES: usize = 4 << 20;
const SET_ASIDE: &str = "damaged-";
/// A file is replaced when redb has panicked on it this often within [`PANIC_WINDOW`], whatever its checksums say. A damaged
/// page gets a good checksum as soon as it is rewritten.
const MAX_PANICS: usize = 3;
const PANIC_WINDOW: Duration = Duration::from_secs(3600);

pub(super) type Prepare = fn(&Database) -> Result<(), DbError>;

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
    /// When it was lately reopened because redb had panicked, each with the count of losses then.
    panics: Vec<(Instant, u64)>,
    is_closed: bool,
}

impl State {
    fn release(&mut self, guard: &Guard) {
        let _ = guard.run(|| {
            drop(self.database.take());
            Ok(())
        });
        self.opening += 1;
    }
}

pub(super) struct File {
    path: PathBuf,
    prepare: Prepare,
    guard: Guard,
    state: RwLock<State>,
    losses: AtomicU64,
}

/// redb commits as it closes, which may panic too.
impl Drop for File {
    fn drop(&mut self) {
        self.close();
    }
}

impl File {
    pub(super) fn open(path: &Path, prepare: Prepare) -> Result<Self, DbError> {
        let file = Self {
            path: path.to_owned(),
            prepare,
            guard: Guard::new(path),
            state: RwLock::default(),
            losses: 0.into(),
        };
        let database = file.open_after(None, false)?;
        file.exclusive().database = Some(database);
        Ok(file)
    }

    /// Does some work. After one I/O error redb fails every call, so an error opens it anew.
    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        let (opening, outcome) = (
            state.opening,
            self.guard.run(|| work(state.database.as_ref().ok_or(DbError::Closed)?)),
        );
        drop(state);
        outcome.inspect_err(|error| {
            let mut state = self.exclusive();
            if state.opening == opening && !state.is_closed {
                state.release(&self.guard);
                let losses = self.losses();
                state
                    .panics
                    .retain(|(time, before)| time.elapsed() < PANIC_WINDOW && *before == losses);
                state.panics.extend(self.guard.take_redb_panic().then(|| (Instant::now(), losses)));
                let is_hopeless = state.panics.len() >= MAX_PANICS;
                state.database = (self.open_after(Some(error), is_hopeless))
                    .inspect_err(|error| tracing::error!(%error, "can't reopen the database"))
                    .ok();
            }
        })
    }

    pub(super) fn close(&self) {
        let mut state = self.exclusive();
        state.is_closed = true;
        state.release(&self.guard);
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
    fn open_after(
        &self,
        failure: Option<&DbError>,
        is_hopeless: bool,
    ) -> Result<Database, DbError> {
        let opened = match failure {
            Some(DbError::Disordered) => Err(DbError::Disordered),
            _ if is_hopeless => Err(DbError::Damaged("redb has panicked on it repeatedly".into())),
            // A panic may be a mere bug, so redb's own checksums decide.
            failure => self.try_open(matches!(failure, Some(DbError::Damaged(_)))),
        };
        let opened = match opened {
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
        };
        opened.inspect(|_| self.guard.note_checked())
    }

    fn try_open(&self, is_suspect: bool) -> Result<Database, DbError> {
        self.guard.run(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_repair_callback(|repair| {
                tracing::debug!("checking the database: {:.0}%", 100.0 * repair.progress());
            });
            // The last run has ended before it could check the file. Opening it unchecked might abort this one too.
            builder.set_check_integrity_on_open(!is_suspect && self.guard.is_suspect());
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

#[cfg(test)]
mod tests {
    use std::panic;

    use super::*;

    const TABLE: redb::TableDefinition<u8, &[u8]> = redb::TableDefinition::new("table");

    #[test]
    fn a_file_is_checked_at_the_next_start_if_the_process_did_not_survive_a_panic() {
        let folder = tempfile::tempdir().unwrap();
        let (path, value) = (folder.path().join("file.redb"), [0xab; 64]);
        let open = || File::open(&path, |_| Ok(())).unwrap();
        let write = |database: &Database| {
            let transaction = database.begin_write()?;
            transaction.open_table(TABLE)?.insert(0, &value[..])?;
            Ok(transaction.commit()?)
        };
        open().with(write).unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let at = bytes.windows(value.len()).position(|found| found == value).unwrap();
        bytes[at] ^= 1;
        fs::write(&path, bytes).unwrap();

        // As with an abort, the panic never arrives where the file would be checked.
        let file = open();
        assert!(file.with(|_| Ok(panic::catch_unwind(|| panic!("a bad page")).is_err())).unwrap());
        assert_eq!((file.losses(), set_aside_in(folder.path()).count()), (0, 0));
        drop(file);
        let file = open();
        assert_eq!((file.losses(), set_aside_in(folder.path()).count()), (1, 1));
        assert!(!file.guard.is_suspect());
    }

    #[test]
    fn a_file_with_good_checksums_is_replaced_only_if_redb_itself_keeps_panicking() {
        let folder = tempfile::tempdir().unwrap();
        let file = File::open(&folder.path().join("file.redb"), |_| Ok(())).unwrap();
        for _ in 0..2 * MAX_PANICS {
            file.with::<()>(|_| panic!("a bug of the node")).unwrap_err();
        }
        assert_eq!(file.losses(), 0);
        // redb panics on a table with no name.
        let losses = [(); 4].map(|()| {
            file.with(|_| Ok(redb::TableDefinition::<u8, u8>::new("").to_string())).unwrap_err();
            file.losses()
        });
        assert_eq!((losses, set_aside_in(folder.path()).count()), ([0, 0, 1, 1], 1));
    }
}
