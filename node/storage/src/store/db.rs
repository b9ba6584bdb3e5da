//! The database: reads on blocking threads, and one writer that commits in groups.

mod error;
mod file;
mod guard;

use std::{path::Path, sync::Arc, thread, time::Duration};

use floe_p2p::compute;
use redb::{ReadTransaction, ReadableDatabase as _, WriteTransaction};
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use self::file::{File, Prepare};
pub(crate) use self::{error::DbError, file::set_aside_in};
use super::disk;

/// The most changes in one commit.
const MAX_GROUP: usize = 64;
/// Each failed commit holds up readers while the file is opened again. So after two in a row have
/// found the disk full, none is tried for this long.
const FULL_PAUSE: Duration = Duration::from_secs(3);

type Change = Box<dyn FnOnce(&WriteTransaction) -> Result<(), DbError> + Send>;

enum Job {
    Write(Change, oneshot::Sender<Result<(), DbError>>),
    Close(oneshot::Sender<()>),
}

fn commit(file: &File, changes: Vec<Change>) -> Result<(), DbError> {
    file.with(|database| {
        let mut transaction = database.begin_write()?;
        // Without quick repair, opening after a crash walks the whole file.
        transaction.set_quick_repair(true);
        changes.into_iter().try_for_each(|change| change(&transaction))?;
        Ok(transaction.commit()?)
    })
}

/// Commits the jobs until the file is closed. It blocks, so it needs a thread of its own unless the disk is simulated.
async fn write_all(file: Arc<File>, mut jobs: mpsc::UnboundedReceiver<Job>) {
    let (mut was_full, mut resume) = (false, Instant::now());
    while let Some(first) = jobs.recv().await {
        if disk::is_simulated() {
            // This lets time pass, as a commit on a real disk does.
            compute(|| ()).await;
        }
        let waiting = std::iter::from_fn(|| jobs.try_recv().ok());
        let (mut changes, mut replies, mut closing) = (Vec::new(), Vec::new(), None);
        for job in [first].into_iter().chain(waiting).take(MAX_GROUP) {
            match job {
                Job::Write(change, reply) => {
                    changes.push(change);
                    replies.push(reply);
                }
                Job::Close(reply) => closing = Some(reply),
            }
        }
        let mut outcome = Err(DbError::Full);
        if !changes.is_empty() && Instant::now() >= resume {
            outcome = commit(&file, changes);
            let is_full = outcome == Err(DbError::Full);
            if std::mem::replace(&mut was_full, is_full) && is_full {
                resume = Instant::now() + FULL_PAUSE;
            }
        }
        for reply in replies {
            let _ = reply.send(outcome.clone());
        }
        if let Some(reply) = closing {
            file.close();
            let _ = reply.send(());
            return;
        }
    }
}

/// A handle to the database.
#[derive(Clone)]
pub(crate) struct Db {
    file: Arc<File>,
    /// The channel needs no bound, because every sender waits for its commit within the node's memory limits.
    jobs: mpsc::UnboundedSender<Job>,
}

impl Db {
    /// Opens or creates the file. `prepare` checks it and makes the tables. It blocks.
    pub(crate) fn open(path: &Path, prepare: Prepare) -> Result<Self, DbError> {
        let file = Arc::new(File::open(path, prepare)?);
        let (jobs, queue) = mpsc::unbounded_channel();
        let writer = write_all(file.clone(), queue);
        if disk::is_simulated() {
            tokio::spawn(writer);
        } else {
            thread::Builder::new()
                .name("floe-db".into())
                .spawn(move || futures::executor::block_on(writer))
                .map_err(|error| DbError::Failed(error.to_string()))?;
        }
        Ok(Self { file, jobs })
    }

    /// A count that rises whenever committed data may have been lost to damage.
    pub(crate) fn losses(&self) -> u64 {
        self.file.losses()
    }

    pub(crate) fn note_loss(&self) {
        self.file.note_loss();
    }

    /// Sets the file aside, and goes on with an empty one.
    pub(crate) async fn give_up(&self) {
        let _ = self.write(|_| Err::<(), DbError>(DbError::Disordered)).await;
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&ReadTransaction) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, DbError> {
        let db = self.clone();
        compute(move || db.read_now(work)).await
    }

    /// Like [`Self::read`], and it blocks.
    pub(crate) fn read_now<T>(
        &self,
        work: impl Fn(&ReadTransaction) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let read = || self.file.with(|database| work(&database.begin_read()?));
        // A failed write fails the reads beside it too, until the file has been opened again.
        read().or_else(|_| read())
    }

    /// Commits one change by itself. It blocks.
    pub(crate) fn write_now(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), DbError> + Send + 'static,
    ) -> Result<(), DbError> {
        commit(&self.file, vec![Box::new(change)])
    }

    /// Returns once the change is durable. An error of one change fails its whole group.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, DbError> {
        let ((reply, committed), (keep, result)) = (oneshot::channel(), oneshot::channel());
        let change: Change =
            Box::new(|transaction| change(transaction).map(|value| drop(keep.send(value))));
        self.jobs.send(Job::Write(change, reply)).map_err(|_| DbError::Closed)?;
        committed.await.map_err(|_| DbError::Closed)??;
        result.await.map_err(|_| DbError::Closed)
    }

    /// Finishes the writes that are waiting, and closes the file.
    pub(crate) async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        if self.jobs.send(Job::Close(reply)).is_ok() {
            let _ = closed.await;
        }
    }
}
