//! Rereading everything at a set pace, so that damage is healed before it adds up.

use std::{sync::Arc, time::Duration};

use floe_codec::BlobId;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{context::Context, db::DbError};

const BATCH_BYTES: usize = 1 << 20;
/// A blob takes at least as long as this many bytes, for its seeks.
const LEAST_BYTES: usize = 64 << 10;
const PAGE: usize = 64;
/// A small database is not read more often than this.
const SHORTEST_PASS: Duration = Duration::from_secs(600);
/// How often the place is saved, so that restarts don't keep a pass from ever ending.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(10);

struct Scrubber {
    context: Arc<Context>,
    bytes_per_second: f64,
    last: Option<BlobId>,
}

pub(crate) async fn run(context: Arc<Context>, mib_per_second: u32) {
    let last = context.store.scrubbed().await.unwrap_or_default();
    let bytes_per_second = f64::from(mib_per_second) * f64::from(1 << 20);
    let mut scrubber = Scrubber { context, bytes_per_second, last };
    loop {
        let (started, is_whole) = (Instant::now(), scrubber.last.is_none());
        match scrubber.finish_pass().await {
            Ok(()) if is_whole => sleep_until(started + SHORTEST_PASS).await,
            Ok(()) => {}
            Err(error) => {
                scrubber.context.tally.note_error(format_args!("can't reread slivers: {error}"));
                sleep(RETRY).await;
            }
        }
    }
}

impl Scrubber {
    async fn finish_pass(&mut self) -> Result<(), DbError> {
        let store = &self.context.store;
        let (mut saved, mut has_place) = (Instant::now(), self.last.is_some());
        loop {
            let page = store.ids_after(self.last, PAGE).await?;
            if page.is_empty() {
                break;
            }
            for id in page {
                // First, so that one blob that fails doesn't hold up the rest.
                self.last = Some(id);
                self.reread(id).await?;
                if saved.elapsed() > SAVE_EVERY {
                    // A full disk is no reason to stop.
                    let _ = store.set_scrubbed(self.last).await;
                    (saved, has_place) = (Instant::now(), true);
                }
            }
        }
        self.last = None;
        self.context.tally.scrub_passes.inc();
        if has_place { store.set_scrubbed(None).await } else { Ok(()) }
    }

    async fn reread(&self, id: BlobId) -> Result<(), DbError> {
        let Context { store, view, tally, .. } = &*self.context;
        let Some(holding) = store.holding(id).await? else {
            // The entry itself is damaged, or has just been collected.
            return store.queue_lacking(vec![id], view.own_shards(&view.committee()), false).await;
        };
        let each = holding.layout.shard_len();
        for batch in holding.with(None).chunks((BATCH_BYTES / each).max(1)) {
            let bytes: usize = batch.iter().map(|shard| holding.record_len(*shard)).sum();
            let time =
                Duration::from_secs_f64(bytes.max(LEAST_BYTES) as f64 / self.bytes_per_second);
            let due = Instant::now() + time;
            store.reread(id, batch).await?;
            tally.scrubbed_bytes.inc_by(bytes as u64);
            sleep_until(due).await;
        }
        Ok(())
    }
}
