//! Surviving redb's panics. It checks no checksums as it reads, and may panic on a damaged page.
//!
//! While such a panic unwinds, redb may meet the same page again. A second panic aborts the process, and nothing can catch it.
//! So a panic leaves a marker beside the file before it unwinds. Otherwise the node would abort after every start.

use std::{
    cell::RefCell,
    fs,
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::DbError;

thread_local! {
    /// The marker of the file that this thread is working on.
    static MARKER: RefCell<Option<Arc<Marker>>> = const { RefCell::new(None) };
}

struct Marker {
    path: PathBuf,
    /// Whether the panic was in redb's own code, and not in the work that it was given.
    is_from_redb: AtomicBool,
}

pub(super) struct Guard {
    marker: Arc<Marker>,
}

impl Guard {
    pub(super) fn new(file: &Path) -> Self {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let previous = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                if let Ok(Some(marker)) = MARKER.try_with(RefCell::take) {
                    let _ = fs::write(&marker.path, "");
                    let is_from_redb = panic.location().is_some_and(|place| {
                        Path::new(place.file()).iter().any(|part| {
                            part == "redb" || part.as_encoded_bytes().starts_with(b"redb-")
                        })
                    });
                    marker.is_from_redb.fetch_or(is_from_redb, Relaxed);
                }
                previous(panic);
            }));
        });
        Self {
            marker: Marker {
                path: file.with_added_extension("suspect"),
                is_from_redb: false.into(),
            }
            .into(),
        }
    }

    /// Does some work on the file, and turns a panic into an error.
    pub(super) fn run<T>(&self, work: impl FnOnce() -> Result<T, DbError>) -> Result<T, DbError> {
        let outer = MARKER.replace(Some(self.marker.clone()));
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        MARKER.set(outer);
        outcome.unwrap_or_else(|_| Err(DbError::Damaged("a page makes no sense".into())))
    }

    /// Whether there has been a panic since the file was last checked, in this run or before.
    pub(super) fn is_suspect(&self) -> bool {
        self.marker.path.exists()
    }

    /// Whether redb itself has panicked since this was last asked.
    pub(super) fn take_redb_panic(&self) -> bool {
        self.marker.is_from_redb.swap(false, Relaxed)
    }

    pub(super) fn note_checked(&self) {
        let _ = fs::remove_file(&self.marker.path);
    }
}
