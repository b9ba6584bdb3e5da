//! Finding the servers that answer, but are stuck on an old block or far behind the others.

use std::{
    sync::{Arc, MutexGuard, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use alloy::primitives::U64;
use futures::future::join_all;
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::{HEAD_START, Servers, TIMEOUT};
use crate::head::Header;

/// How often the servers' heights are compared while requests are made.
const PERIOD: Duration = Duration::from_secs(10);
/// The fewest requests between two comparisons, so that comparing adds little to an idle node's calls.
const MIN_REQUESTS: u32 = 20;
/// The blocks by which a server may trail another.
const MAX_LAG: u64 = 2;
/// A server whose height has not changed for this long may not trail another at all.
const STALLED: Duration = Duration::from_secs(25);

/// What the comparisons have found out about one server.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Height {
    /// The server's last height, and when it first reported that.
    last: Option<(u64, Instant)>,
    /// A server that is behind is asked only when all others have failed.
    pub(super) is_behind: bool,
}

/// What decides when the heights are compared next.
#[derive(Debug, Clone, Copy)]
pub(super) struct LastComparison {
    at: Instant,
    /// The time of the last request, and the number of requests since the comparison.
    request: Instant,
    requests: u32,
}

fn is_after_pause(last: Option<LastComparison>) -> bool {
    last.is_none_or(|last| last.request.elapsed() > 3 * PERIOD)
}

impl Servers {
    pub(super) fn heights(&self) -> MutexGuard<'_, Vec<Height>> {
        self.heights.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// After a pause, asks the preferred server ahead what [`Self::is_behind`] will want to know. Returns its
    /// index, and whether its newest block is old.
    pub(super) async fn head_after_pause(&self) -> Option<(usize, bool)> {
        if self.all.len() == 1 || !is_after_pause(*self.compared.try_lock().ok()?) {
            return None;
        }
        let index = self.preferred.load(Relaxed);
        Some((index, self.has_old_head(index).await?))
    }

    /// Whether the server that has just answered is behind, so that another should be asked.
    ///
    /// Heights are compared in the background. The first request after a pause can't rely on that,
    /// so it looks at the age of the server's newest block, and waits for a comparison if that is old.
    pub(super) async fn is_behind(
        self: &Arc<Self>,
        index: usize,
        head: Option<(usize, bool)>,
    ) -> bool {
        if self.all.len() == 1 {
            return false;
        }
        let mut last = self.compared.lock().await;
        let is_after_pause = is_after_pause(*last);
        let now = Instant::now();
        let last = last.get_or_insert(LastComparison { at: now, request: now, requests: 0 });
        (last.request, last.requests) = (now, last.requests.saturating_add(1));
        if is_after_pause || (last.at.elapsed() > PERIOD && last.requests >= MIN_REQUESTS) {
            let has_old_head = match head {
                _ if !is_after_pause => false,
                Some((asked, is_old)) if asked == index => is_old,
                _ => self.has_old_head(index).await == Some(true),
            };
            if has_old_head {
                self.compare(Some(index)).await;
            } else {
                let servers = self.clone();
                tokio::spawn(async move { servers.compare(None).await });
            }
            (last.at, last.requests) = (Instant::now(), 0);
        }
        self.heights()[index].is_behind
    }

    /// Returns `None` if the server does not say.
    async fn has_old_head(&self, index: usize) -> Option<bool> {
        let Some(limit) = self.max_block_age else { return Some(false) };
        let head = self.all[index].get::<Header>("eth_getBlockByNumber", json!(["latest", false]));
        Some(timeout(HEAD_START, head).await.ok()?.ok()?.age() > limit)
    }

    /// Asks every server for its height, and marks those that are behind. `stalled` is a server
    /// whose newest block is known to be old.
    async fn compare(&self, stalled: Option<usize>) {
        let height = async |index: usize| {
            let number = self.checked(index).await.ok()?.get::<U64>("eth_blockNumber", json!([]));
            number.await.ok().map(|number| number.to::<u64>())
        };
        // Requests wait for the comparison only when an old head caused it, so that one gets a
        // shorter timeout.
        let time_limit = if stalled.is_some() { 3 * HEAD_START } else { TIMEOUT };
        let height_in_time = async |index: usize| timeout(time_limit, height(index)).await.ok()?;
        let found: Vec<Option<u64>> = join_all((0..self.all.len()).map(height_in_time)).await;
        let Some(best) = found.iter().flatten().copied().max() else { return };
        let all_answer = found.iter().all(Option::is_some);
        for (index, (known, height)) in self.heights().iter_mut().zip(found).enumerate() {
            let Some(height) = height else { continue };
            let has_moved = known.last.take_if(|(last, _)| *last != height).is_some();
            let (_, since) = *known.last.get_or_insert((height, Instant::now()));
            let is_stalled = stalled == Some(index) || since.elapsed() > STALLED;
            let (lag, server) = (best - height, &self.all[index].endpoint);
            if lag > if is_stalled { 0 } else { MAX_LAG } {
                if !std::mem::replace(&mut known.is_behind, true) {
                    self.failovers.fetch_add(1, Relaxed);
                    tracing::warn!(
                        "the RPC server {server} is stale, at block {height} of {best}; using another"
                    );
                }
            // While the others are down, a stuck server has the best height. So it has caught up
            // only if it has moved, or if all servers answered.
            } else if (has_moved || all_answer) && std::mem::take(&mut known.is_behind) {
                tracing::info!("the RPC server {server} has caught up");
            }
        }
    }
}
