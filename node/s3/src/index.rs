//! The index: one redb table of [records](records) under [keys](key), with commits that concurrent writes share.
//!
//! Each change to a row that belongs on the network is noted in a journal, under the number of the current
//! generation. A flush ends the generation, and stores the rows that the journal names.

pub(crate) mod key;
pub(crate) mod records;
mod rows;
pub(crate) mod state;
mod versions;

use std::{
    fs::File,
    os::unix::fs::OpenOptionsExt as _,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
};

use redb::{Database, ReadableDatabase as _, TableDefinition};
use tokio::sync::{oneshot, watch};

use self::state::{FORMAT, State};
pub(crate) use self::{
    rows::{Rows, Transaction, View},
    versions::{Stored, VersionId, Versions},
};
use crate::error::{Error, ErrorKind, Result, at};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 64 << 20;
/// The most writes in one commit.
const MAX_GROUP: usize = 256;

/// Milliseconds since 1970.
pub(crate) fn now() -> u64 {
    floe_proto::time::since_1970().as_millis() as u64
}

/// Runs work that blocks. redb panics on some damaged pages, and that becomes an error here.
pub(crate) async fn blocking<T: Send + 'static, E: From<Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(Error::index(error).into()))
}

/// Tells a job's caller how the commit has ended.
type Finish = Box<dyn FnOnce(Result<&Database>) + Send>;

/// Does a job's work, and says whether that has succeeded.
type Run = Box<dyn FnOnce(&mut Transaction<'_>) -> (bool, Finish) + Send>;

struct Job {
    run: Run,
    ends_group: bool,
}

struct Shared {
    database: Database,
    state: watch::Sender<Arc<State>>,
    /// Why a commit has failed. redb takes no more writes after that.
    failure: watch::Sender<Option<Error>>,
    last_id: AtomicU64,
}

pub(crate) struct Index {
    shared: Arc<Shared>,
    writer: Mutex<Option<(mpsc::Sender<Job>, JoinHandle<()>)>>,
}

impl Index {
    /// Opens the file, or makes an empty index. It blocks.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        // It holds secret keys, so only its owner may read it.
        at(path, File::options().append(true).create(true).mode(0o600).open(path))?;
        let builder = Database::builder().set_cache_size(CACHE_BYTES).create(path);
        let database = builder.map_err(Error::index)?;
        let table = database.begin_read().map_err(Error::index)?.open_table(ROWS);
        let stored: Option<State> = match table {
            Err(redb::TableError::TableDoesNotExist(_)) => None,
            table => View(table.map_err(Error::index)?).get(&key::state())?,
        };
        let state = stored.clone().unwrap_or_else(State::empty);
        if state.format != FORMAT {
            return Err(ErrorKind::Usage.because(format_args!(
                "{} has format {}, which this floe does not know; upgrade floe",
                path.display(),
                state.format
            )));
        }
        let shared = Arc::new(Shared {
            database,
            last_id: state.totals.last_id.into(),
            state: watch::Sender::new(Arc::new(state.clone())),
            failure: watch::Sender::new(None),
        });
        if stored.is_none() {
            shared.commit(|transaction| transaction.put(&key::state(), &state))?;
        }
        let ((jobs, queue), worker) = (mpsc::channel(), shared.clone());
        let thread = thread::Builder::new().name("index".into()).spawn(move || worker.work(&queue));
        Ok(Self { shared, writer: Mutex::new(Some((jobs, at(path, thread)?))) })
    }

    /// The state as of the last commit.
    pub(crate) fn state(&self) -> Arc<State> {
        self.shared.state.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<State>> {
        self.shared.state.subscribe()
    }

    /// Waits until a commit fails.
    pub(crate) async fn failure(&self) -> Error {
        let mut failure = self.shared.failure.subscribe();
        let failure = failure.wait_for(Option::is_some).await;
        failure.ok().and_then(|failure| failure.clone()).expect("the sender lives as long as this")
    }

    /// A number that is higher than all before it.
    pub(crate) fn new_id(&self) -> u64 {
        next_id(&self.shared.last_id)
    }

    /// The rows as of the last commit. Reading them blocks.
    pub(crate) fn view(&self) -> Result<View> {
        view_of(&self.shared.database)
    }

    pub(crate) async fn read<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        work: impl FnOnce(&View) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let shared = self.shared.clone();
        blocking(move || work(&view_of(&shared.database)?)).await
    }

    /// Runs `work`, and returns once its changes are on the disk. To refuse a write, `work` has to fail before it
    /// has changed anything: a later failure undoes all the writes of its commit.
    pub(crate) async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.submit(false, work, |result, _| Ok(result)).await
    }

    /// The same, and also returns a view that has no later write.
    pub(crate) async fn write_and_view<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, View)> {
        self.submit(true, work, |result, database| Ok((result, view_of(database)?))).await
    }

    async fn submit<T: Send + 'static, U: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        ends_group: bool,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
        then: fn(T, &Database) -> Result<U, E>,
    ) -> Result<U, E> {
        let (sender, receiver) = oneshot::channel();
        let run = move |transaction: &mut Transaction<'_>| {
            let result = work(transaction);
            let is_ok = result.is_ok();
            let finish = move |committed: Result<&Database>| {
                let result = committed.map_err(E::from).and_then(|after| then(result?, after));
                drop(sender.send(result));
            };
            (is_ok, Box::new(finish) as Finish)
        };
        if let Some((jobs, _)) = &*self.writer.lock().unwrap_or_else(PoisonError::into_inner) {
            drop(jobs.send(Job { run: Box::new(run), ends_group }));
        } else {
            drop(run);
        }
        receiver.await.unwrap_or_else(|_| Err(Error::index("it is closed").into()))
    }

    /// Finishes the writes that wait, and takes no more. It blocks.
    pub(crate) fn close(&self) {
        let writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner).take();
        // A job may hold the last reference to the index, and a thread can't wait for itself.
        if let Some((jobs, thread)) = writer
            && thread.thread().id() != thread::current().id()
        {
            drop(jobs);
            drop(thread.join());
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.close();
    }
}

/// IDs follow the clock, so that an index that was restored gives out none that its lost writes have had.
fn next_id(last: &AtomicU64) -> u64 {
    last.fetch_max(now().saturating_mul(1000), Relaxed);
    last.fetch_add(1, Relaxed) + 1
}

fn view_of(database: &Database) -> Result<View> {
    Ok(View(database.begin_read().map_err(Error::index)?.open_table(ROWS).map_err(Error::index)?))
}

impl Shared {
    /// Commits the jobs that wait together, until there will be no more.
    fn work(&self, queue: &mpsc::Receiver<Job>) {
        while let Ok(first) = queue.recv() {
            let mut finishes: Vec<Finish> = Vec::new();
            let run_group = |transaction: &mut Transaction<'_>| {
                for job in [first].into_iter().chain(queue.try_iter()).take(MAX_GROUP) {
                    let before = transaction.written_bytes;
                    let (is_ok, finish) = (job.run)(transaction);
                    finishes.push(finish);
                    if !is_ok && transaction.written_bytes != before {
                        return Err(Error::index("a write has failed halfway"));
                    } else if job.ends_group {
                        break;
                    }
                }
                Ok(())
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| self.commit(run_group)))
                .unwrap_or_else(|_| Err(Error::index("a page makes no sense")));
            for finish in finishes {
                finish(outcome.clone().map(|()| &self.database));
            }
            if let Err(error) = outcome {
                self.failure.send_replace(Some(error));
            }
        }
    }

    fn commit(&self, work: impl FnOnce(&mut Transaction<'_>) -> Result<()>) -> Result<()> {
        let (writing, before) =
            (self.database.begin_write().map_err(Error::index)?, self.state.borrow().clone());
        let table = writing.open_table(ROWS).map_err(Error::index)?;
        let mut transaction = Transaction::new(table, State::clone(&before), &self.last_id);
        work(&mut transaction)?;
        if transaction.written_bytes == 0 && transaction.state == *before {
            return Ok(());
        }
        let state = transaction.finish()?;
        writing.commit().map_err(Error::index)?;
        self.state.send_replace(Arc::new(state));
        Ok(())
    }
}
