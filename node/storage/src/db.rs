//! The redb file: reads on blocking threads, and one writer that commits in groups.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock, mpsc},
    thread,
};

use redb::{Database, ReadTransaction, ReadableDatabase as _, WriteTransaction};
use tokio::sync::oneshot;

/// The operating system caches the file too, so this is mostly for the inner pages of trees.
const CACHE_BYTES: usize = 16 << 20;
/// The most changes in one commit.
const MAX_GROUP: usize = 64;

/// A read or a write failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DbError {
    #[error("another process has it open; stop that node first")]
    Locked,
    #[error("the database is damaged ({0})")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
    #[error("the database is closed")]
    Closed,
}

impl<E: Into<redb::Error> + IsRedb> From<E> for DbError {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::Locked,
            redb::Error::Corrupted(cause) => Self::Damaged(cause),
            error => Self::Failed(error.to_string()),
        }
    }
}

/// The errors of redb, which its own `From` bounds alone would not tell from [`DbError`].
pub(crate) trait IsRedb {}

impl IsRedb for redb::DatabaseError {}
impl IsRedb for redb::TransactionError {}
impl IsRedb for redb::TableError {}
impl IsRedb for redb::StorageError {}
impl IsRedb for redb::CommitError {}

/// redb checks no checksums as it reads, and may panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, DbError>) -> Result<T, DbError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(DbError::Damaged("a page makes no sense".into())))
}

type Change = Box<dyn FnOnce(&WriteTransaction) -> Result<(), DbError> + Send>;

enum Job {
    Write(Change, oneshot::Sender<Result<(), DbError>>),
    Close(oneshot::Sender<()>),
}

struct File {
    path: PathBuf,
    database: RwLock<Option<Database>>,
}

impl File {
    fn open(path: &Path) -> Result<Database, DbError> {
        guarded(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_repair_callback(|repair| {
                tracing::debug!("checking the database: {:.0}%", 100.0 * repair.progress());
            });
            Ok(builder.create(path)?)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, DbError>) -> Result<T, DbError> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        guarded(|| work(database.as_ref().ok_or(DbError::Closed)?))
    }

    /// Closes the file and, if asked, opens it anew.
    fn reset(&self, reopen: bool) {
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        let _ = guarded(|| {
            drop(database.take());
            Ok(())
        });
        if reopen {
            *database = Self::open(&self.path)
                .inspect_err(|error| tracing::error!(%error, "can't reopen the database"))
                .ok();
        }
    }

    fn commit(&self, changes: Vec<Change>) -> Result<(), DbError> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            // Without it, opening after a crash walks the whole file.
            transaction.set_quick_repair(true);
            changes.into_iter().try_for_each(|change| change(&transaction))?;
            Ok(transaction.commit()?)
        })
    }

    fn write_all(&self, jobs: &mpsc::Receiver<Job>) {
        while let Ok(first) = jobs.recv() {
            let (mut changes, mut replies, mut closing) = (Vec::new(), Vec::new(), None);
            for job in [first].into_iter().chain(jobs.try_iter()).take(MAX_GROUP) {
                match job {
                    Job::Write(change, reply) => {
                        changes.push(change);
                        replies.push(reply);
                    }
                    Job::Close(reply) => closing = Some(reply),
                }
            }
            let outcome = if changes.is_empty() { Ok(()) } else { self.commit(changes) };
            // After one I/O error redb fails every call until it is opened again.
            if outcome.is_err() || closing.is_some() {
                self.reset(closing.is_none());
            }
            for reply in replies {
                let _ = reply.send(outcome.clone());
            }
            if let Some(reply) = closing {
                let _ = reply.send(());
                return;
            }
        }
    }
}

/// A handle to the database.
#[derive(Clone)]
pub(crate) struct Db {
    file: Arc<File>,
    /// Unbounded: every sender waits for its commit, under the node's byte budget.
    jobs: mpsc::Sender<Job>,
}

impl Db {
    /// Opens or creates the file. It blocks.
    pub(crate) fn open(path: &Path) -> Result<Self, DbError> {
        let file = Arc::new(File {
            path: path.to_owned(),
            database: RwLock::new(Some(File::open(path)?)),
        });
        let (jobs, queue) = mpsc::channel();
        let writer = file.clone();
        thread::Builder::new()
            .name("floe-db".into())
            .spawn(move || writer.write_all(&queue))
            .map_err(|error| DbError::Failed(error.to_string()))?;
        Ok(Self { file, jobs })
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, DbError> {
        let file = self.file.clone();
        let read = move || file.with(|database| work(&database.begin_read()?));
        tokio::task::spawn_blocking(read).await.map_err(|_| DbError::Closed)?
    }

    /// Returns once the change is durable. An error of one change fails its whole group.
    pub(crate) async fn write(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), DbError> + Send + 'static,
    ) -> Result<(), DbError> {
        let (reply, committed) = oneshot::channel();
        self.jobs.send(Job::Write(Box::new(change), reply)).map_err(|_| DbError::Closed)?;
        committed.await.map_err(|_| DbError::Closed)?
    }

    /// Finishes the writes that are waiting, and closes the file.
    pub(crate) async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        if self.jobs.send(Job::Close(reply)).is_ok() {
            let _ = closed.await;
        }
    }
}
