//! Fetching rows before a sequential reader asks for them.
//!
//! The window is never longer than what the reader has read in sequence. So, apart from rounding to
//! rows, nobody can make it fetch more than they have asked for themselves.

use std::{
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_codec::{BlobId, Span};
use moka::{future, policy::EvictionPolicy};
use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};

use super::rows::RowCache;
use crate::{Client, objects::get::WINDOW};

/// The longest window, unless that is more than an eighth of the cache.
const MAX_WINDOW: u64 = 8 << 20;
/// The most fetches ahead at a time, for all blobs together.
const MAX_FETCHES: usize = 4;
/// A fetch that no reader waits for is given up when its blob has not been read for this long.
const IDLE: Duration = Duration::from_secs(10);
/// The most blobs whose reads are remembered.
const MAX_BLOBS: u64 = 4096;
/// The most sequential readers of one blob that are told apart.
const MAX_RUNS: usize = 16;

/// Reads of which each began where the one before had ended.
struct Run {
    end: u64,
    /// The bytes that they have covered.
    len: u64,
    /// Where the bytes that have been fetched ahead end.
    fetched_to: u64,
}

/// The latest runs of one blob, the most recent last.
#[derive(Default)]
struct History {
    runs: Vec<Run>,
    last_read: Option<Instant>,
}

impl History {
    /// Adds a read, and returns the bytes to fetch ahead with a window of up to `max_window`.
    fn record(&mut self, read: &Range<u64>, max_window: u64) -> Option<Range<u64>> {
        // Players skip or repeat a few bytes between their reads.
        let slack = |run: &Run| run.len.min(read.end - read.start) / 8;
        let found = self.runs.iter().rposition(|run| run.end.abs_diff(read.start) <= slack(run));
        let mut run = match found {
            Some(index) => self.runs.remove(index),
            None => Run { end: read.start, len: 0, fetched_to: 0 },
        };
        (run.len, run.end) = (run.len + read.end - read.start.max(run.end), read.end);
        let window = if found.is_some() { run.len.min(max_window) } else { 0 };
        let ahead = run.fetched_to.max(run.end)..run.end + window;
        // Waiting until half of the window has been used makes for fewer and larger fetches.
        let is_due = ahead.start < run.end + window / 2;
        if is_due {
            run.fetched_to = ahead.end;
        }
        if self.runs.len() == MAX_RUNS {
            self.runs.remove(0);
        }
        self.runs.push(run);
        is_due.then_some(ahead)
    }
}

pub(super) struct ReadAhead {
    rows: Arc<RowCache>,
    max_window: u64,
    histories: future::Cache<BlobId, Arc<Mutex<History>>>,
    /// Each task keeps one fetch going. They end with the cache at the latest.
    tasks: Mutex<JoinSet<()>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Awaits `fetch` for as long as its blob is being read.
async fn while_in_use(history: &Mutex<History>, mut fetch: impl Future + Unpin) {
    let deadline = || Some(lock(history).last_read? + IDLE).filter(|at| *at > Instant::now());
    while let Some(deadline) = deadline()
        && timeout_at(deadline, &mut fetch).await.is_err()
    {}
}

impl ReadAhead {
    pub(super) fn new(rows: Arc<RowCache>, cache_size: u64) -> Self {
        let histories = future::Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            rows,
            max_window: MAX_WINDOW.min(cache_size / 8),
            histories: histories.max_capacity(MAX_BLOBS).build(),
            tasks: Mutex::default(),
        }
    }

    /// Whether a read of the blob is remembered.
    pub(super) fn has_seen(&self, blob: BlobId) -> bool {
        self.histories.contains_key(&blob)
    }

    /// Takes note of a read, and fetches ahead of it if it is sequential and there is memory to spare.
    pub(super) async fn record(&self, client: &Client, span: &Span, has_memory: bool) {
        let history = self.histories.entry(span.blob).or_default().await.into_value();
        let mut tasks = lock(&self.tasks);
        while tasks.try_join_next().is_some() {}
        // The end of a longer read is far off, and its reader may never get there.
        let is_short = span.range.end - span.range.start <= WINDOW;
        let may_fetch = is_short && has_memory && tasks.len() < MAX_FETCHES;
        let ahead = {
            let mut history = lock(&history);
            history.last_read = Some(Instant::now());
            history.record(&span.range, if may_fetch { self.max_window } else { 0 })
        };
        let Some(range) = ahead else { return };
        let (rows, client, span) = (self.rows.clone(), client.clone(), Span { range, ..*span });
        tasks.spawn(async move {
            // If this fails, the reader's own fetch of the rows will say why.
            if let Some(fetch) = rows.prefetch(&client, &span).await {
                while_in_use(&history, fetch).await;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt as _;

    use super::*;

    /// What is fetched ahead of reads of 100 bytes at these offsets.
    fn ahead_of(starts: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let mut history = History::default();
        let ahead = |start: u64| history.record(&(start..start + 100), 1_000);
        starts.into_iter().filter_map(ahead).collect()
    }

    #[test]
    fn the_window_grows_with_the_run_up_to_its_bound() {
        let ahead = ahead_of((0..20).map(|read| read * 100));
        assert_eq!(
            ahead,
            [200..400, 400..600, 600..1_000, 1_000..1_400, 1_400..2_000, 2_000..2_600]
        );
    }

    #[test]
    fn random_repeated_and_backward_reads_fetch_nothing_ahead() {
        assert_eq!(ahead_of([5_000, 300, 9_000, 5_200, 300, 300, 200, 100, 0]), []);
    }

    #[test]
    fn interleaved_readers_are_told_apart_and_few_are_remembered() {
        assert_eq!(ahead_of([0, 7_000, 100, 7_095]), [200..400, 7_195..7_390]);
        let others = (1..=MAX_RUNS as u64).map(|reader| reader * 1_000);
        assert_eq!(ahead_of([0].into_iter().chain(others).chain([100])), []);
    }

    #[tokio::test]
    async fn a_fetch_is_given_up_only_when_its_blob_is_no_longer_read() {
        for (last_read, is_given_up) in [(Instant::now(), false), (Instant::now() - IDLE, true)] {
            let history = Mutex::new(History { runs: Vec::new(), last_read: Some(last_read) });
            let waited = while_in_use(&history, std::future::pending::<()>()).now_or_never();
            assert_eq!(waited.is_some(), is_given_up);
        }
    }
}
