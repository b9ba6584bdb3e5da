//! The node's long-running tasks, and the supervisor that keeps them running.
//!
//! A worker that panics is started again, after a pause that doubles while it keeps failing. The node
//! goes on meanwhile, so that a bug in one duty does not cost it the others. A worker that returns
//! has lost its input, which no restart brings back, and so the node stops with an error.

use std::{
    any::Any,
    fmt::Display,
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
    time::Duration,
};

use backon::{BackoffBuilder as _, ExponentialBuilder};
use futures::FutureExt as _;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    task::{JoinError, JoinSet},
    time::{Instant, sleep},
};
use tracing::Instrument as _;

/// The first and the longest pause before a restart. A run of that length counts as a recovery.
const BACKOFF: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// How one of a node's workers is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// What it does, in one word or two.
    pub name: String,
    /// Whether it runs.
    pub state: WorkerState,
    /// How often it has panicked.
    pub restarts: u64,
    /// What waits for it, as it last counted. It is 0 for a worker with no queue.
    pub backlog: u64,
    /// The last thing that went wrong in it, which may have been mended since.
    pub last_error: Option<String>,
    /// When, in seconds since 1970.
    pub last_error_at: Option<u64>,
}

/// Whether a worker runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkerState {
    /// It works, or waits for work.
    #[default]
    Running,
    /// It has panicked, and waits to be started again.
    Restarting,
}

type Worker = watch::Sender<WorkerStatus>;

tokio::task_local! {
    /// The worker that the running task belongs to.
    static CURRENT: Worker;
}

/// The status of every worker, in the order in which they were started. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Workers(watch::Sender<Vec<Worker>>);

impl Workers {
    pub(crate) fn statuses(&self) -> Vec<WorkerStatus> {
        self.0.borrow().iter().map(|worker| worker.borrow().clone()).collect()
    }
}

fn update(change: impl FnOnce(&mut WorkerStatus)) {
    let _ = CURRENT.try_with(|worker| worker.send_modify(change));
}

/// Says how much waits for the worker that calls this.
pub(crate) fn set_backlog(backlog: u64) {
    update(|status| status.backlog = backlog);
}

/// Keeps an error for the status of the worker that calls this.
pub(crate) fn note_error(error: impl Display) {
    let now = floe_proto::time::now();
    let error = error.to_string();
    update(|status| (status.last_error, status.last_error_at) = (Some(error), Some(now)));
}

/// Starts a task whose errors and log lines count as those of the worker that calls this.
pub(crate) fn spawn_in<T: Send + 'static>(
    tasks: &mut JoinSet<T>,
    task: impl Future<Output = T> + Send + 'static,
) -> tokio::task::AbortHandle {
    let worker = CURRENT.try_with(Worker::clone).unwrap_or_default();
    tasks.spawn(CURRENT.scope(worker, task).in_current_span())
}

/// What such a task has returned, unless it was cancelled. Its panic goes on in the worker.
pub(crate) fn output<T>(joined: Result<T, JoinError>) -> Option<T> {
    joined.map_err(|error| error.try_into_panic().map(resume_unwind)).ok()
}

/// Runs `task`, and turns its panic into the message.
pub(crate) async fn catch_panic<T>(task: impl Future<Output = T>) -> Result<T, String> {
    AssertUnwindSafe(task).catch_unwind().await.map_err(|panic: Box<dyn Any + Send>| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message").to_owned()
    })
}

pub(crate) struct Supervisor {
    workers: Workers,
    /// It is called with the message of each panic, from within the worker that panicked.
    report: Arc<dyn Fn(String) + Send + Sync>,
    tasks: JoinSet<&'static str>,
}

impl Supervisor {
    pub(crate) fn new(workers: Workers, report: impl Fn(String) + Send + Sync + 'static) -> Self {
        Self { workers, report: Arc::new(report), tasks: JoinSet::new() }
    }

    /// Runs `run` on a clone of `input`, and on a new clone after each panic.
    pub(crate) fn spawn<I: Clone + Send + 'static, F: Future<Output = ()> + Send + 'static>(
        &mut self,
        name: &'static str,
        input: &I,
        mut run: impl FnMut(I) -> F + Send + 'static,
    ) {
        let worker = Worker::new(WorkerStatus { name: name.to_owned(), ..Default::default() });
        self.workers.0.send_modify(|workers| workers.push(worker.clone()));
        let (input, report) = (input.clone(), self.report.clone());
        let task = async move {
            let backoff = ExponentialBuilder::new()
                .with_min_delay(BACKOFF.0)
                .with_max_delay(BACKOFF.1)
                .without_max_times();
            let mut pauses = backoff.build();
            loop {
                let (started, running) = (Instant::now(), run(input.clone()));
                let Err(panic) = catch_panic(running).await else { return name };
                if started.elapsed() >= BACKOFF.1 {
                    pauses = backoff.build();
                }
                let pause = pauses.next().unwrap_or(BACKOFF.1);
                let error = format!(
                    "worker `{name}` has panicked, which is a bug, and starts again in {}s: {panic}",
                    pause.as_secs()
                );
                note_error(&error);
                report(error);
                update(|status| {
                    (status.state, status.restarts) = (WorkerState::Restarting, status.restarts + 1)
                });
                sleep(pause).await;
                update(|status| status.state = WorkerState::Running);
            }
        };
        self.tasks
            .spawn(CURRENT.scope(worker, task).instrument(tracing::info_span!("worker", name)));
    }

    /// Stops all workers when `stop` ends, or when one has returned. That one's name is the error.
    pub(crate) async fn run_until(
        mut self,
        stop: impl Future<Output = ()>,
    ) -> Result<(), &'static str> {
        let outcome = tokio::select! {
            biased;
            () = stop => Ok(()),
            Some(ended) = self.tasks.join_next() => Err(ended.unwrap_or("supervisor")),
        };
        self.tasks.shutdown().await;
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_worker_that_panics_is_restarted_with_backoff_and_the_others_go_on() {
        let (workers, (starts, mut started)) = (Workers::default(), mpsc::unbounded_channel());
        let (reports, mut reported) = mpsc::unbounded_channel();
        let mut supervisor = Supervisor::new(workers.clone(), move |e| reports.send(e).unwrap());
        let begin = Instant::now();
        supervisor.spawn("steady", &(), |()| async {
            set_backlog(7);
            pending().await
        });
        supervisor.spawn("failing", &starts, move |starts| async move {
            let second = begin.elapsed().as_secs();
            starts.send(second).unwrap();
            // The ninth run lasts, and each ends with the panic of a task of its own.
            sleep(Duration::from_secs(if second == 183 { 100 } else { 0 })).await;
            let mut tasks: JoinSet<()> = JoinSet::new();
            spawn_in(&mut tasks, async move {
                set_backlog(3);
                panic!("bug at {second}")
            });
            output(tasks.join_next().await.unwrap());
        });
        let mut seconds = Vec::new();
        let watching = async {
            while seconds.len() < 11 {
                seconds.push(started.recv().await.unwrap());
            }
            sleep(Duration::from_millis(500)).await;
        };
        assert_eq!(supervisor.run_until(watching).await, Ok(()));
        assert_eq!(seconds, [0, 1, 3, 7, 15, 31, 63, 123, 183, 284, 286]);
        let [steady, failing] = workers.statuses().try_into().unwrap();
        assert_eq!(
            steady,
            WorkerStatus { name: "steady".into(), backlog: 7, ..Default::default() }
        );
        assert_eq!(
            (failing.state, failing.restarts, failing.backlog),
            (WorkerState::Restarting, 11, 3)
        );
        assert!(failing.last_error.unwrap().ends_with("again in 4s: bug at 286"));
        assert!(reported.recv().await.unwrap().starts_with("worker `failing` has panicked"));
    }

    #[tokio::test]
    async fn a_worker_that_returns_stops_the_others_with_an_error() {
        let mut supervisor = Supervisor::new(Workers::default(), drop);
        let held = Arc::new(());
        supervisor.spawn("steady", &held, |held| async move {
            let _held = held;
            pending().await
        });
        supervisor.spawn("ending", &(), |()| async {});
        assert_eq!(supervisor.run_until(pending()).await, Err("ending"));
        assert_eq!(Arc::strong_count(&held), 1);
    }
}
