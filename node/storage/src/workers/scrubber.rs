//! Rereading everything at a set pace, so that damage is healed before it adds up.

use std::{sync::Arc, time::Duration};

use floe_codec::BlobId;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    index::Index,
    runtime::Metrics,
    store::{DbError, Store},
};

const BATCH_BYTES: usize = 1 << 20;
/// A blob takes at least as long as this many bytes, for its seeks.
const LEAST_BYTES: usize = 64 << 10;
const PAGE: usize = 64;
/// A small database is not read more often than this.
const SHORTEST_PASS: Duration = Duration::from_secs(600);
/// How often the position is saved, so that restarts don't keep a pass from ever ending.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Scrubber {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) mib_per_second: u32,
    /// A pass can't see a blob whose entry is gone, so each one ends by asking the reconciler to look.
    pub(crate) full_comparison: Arc<Notify>,
}

impl Scrubber {
    pub(crate) async fn run(self) {
        let mut last = self.store.scrubbed().await.unwrap_or_default();
        loop {
            let (started, is_whole) = (Instant::now(), last.is_none());
            match self.finish_pass(&mut last).await {
                Ok(()) if is_whole => sleep_until(started + SHORTEST_PASS).await,
                Ok(()) => {}
                Err(error) => {
                    self.metrics.note_error(format_args!("can't reread slivers: {error}"));
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Rereads the blobs after `last`, and moves `last` along.
    async fn finish_pass(&self, last: &mut Option<BlobId>) -> Result<(), DbError> {
        let store = &self.store;
        let (mut saved, mut is_saved) = (Instant::now(), last.is_some());
        loop {
            let page = store.ids_after(*last, PAGE).await?;
            if page.is_empty() {
                break;
            }
            for id in page {
                // The position moves first, so that one blob that fails doesn't hold up the rest.
                *last = Some(id);
                self.reread(id).await?;
                if saved.elapsed() > SAVE_EVERY {
                    // A full disk is no reason to stop.
                    let _ = store.set_scrubbed(*last).await;
                    (saved, is_saved) = (Instant::now(), true);
                }
            }
        }
        *last = None;
        self.metrics.scrub_passes.inc();
        self.full_comparison.notify_one();
        if is_saved { store.set_scrubbed(None).await } else { Ok(()) }
    }

    async fn reread(&self, id: BlobId) -> Result<(), DbError> {
        let Self { store, index, metrics, .. } = self;
        let bytes_per_second = f64::from(self.mib_per_second) * f64::from(1 << 20);
        let Some(holding) = store.holding(id).await? else {
            // The entry itself is damaged, or has just been collected.
            return store.queue_lacking(vec![id], &index.shards(), false).await;
        };
        let each = holding.layout.shard_len();
        for batch in holding.with(None).chunks((BATCH_BYTES / each).max(1)) {
            let bytes: usize = batch.iter().map(|shard| holding.record_len(*shard)).sum();
            let time = Duration::from_secs_f64(bytes.max(LEAST_BYTES) as f64 / bytes_per_second);
            let due = Instant::now() + time;
            store.reread(id, batch).await?;
            metrics.scrubbed_bytes.inc_by(bytes as u64);
            sleep_until(due).await;
        }
        Ok(())
    }
}
