//! Reading ranges from source rows, each of which is fetched once for all who want it.

use std::{
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_codec::{Content, Layout, ShardCount, Span};
use futures::{
    FutureExt as _,
    future::{Shared, WeakShared},
};
use tokio::sync::oneshot;

use super::{
    entries::Rows,
    memory::MemoryBudget,
    segments::{Blob, Segments},
};
use crate::{Client, Error, objects::get::WINDOW, read::RowRequest};

/// The most fetches that one reader waits for, if those of others fail.
const MAX_ATTEMPTS: usize = 3;

type Receiver = oneshot::Receiver<Result<Rows, Error>>;

/// A fetch under way. It stops when its last clone is dropped.
pub(super) type Fetch = Shared<Receiver>;

/// What a fetch under way will bring.
struct Pending {
    blob: Blob,
    /// These are in ascending order.
    positions: Vec<usize>,
    rebuilds: bool,
    fetch: WeakShared<Receiver>,
}

/// Where a row is to be had.
enum Place {
    Cached(Rows),
    Pending { fetch: Fetch, rebuilds: bool },
}

/// The network's shard count. Together with a blob's length it gives the layout, which then takes no header.
#[derive(Clone, Copy)]
struct KnownShards {
    count: ShardCount,
    /// Whether the last fetch with it has given rows. If not, it is a peer's word, and the next fetch asks again.
    is_verified: bool,
}

pub(super) struct RowCache {
    segments: Segments,
    memory: MemoryBudget,
    /// The lock is held from looking for a row until its fetch is listed.
    pending: tokio::sync::Mutex<Vec<Pending>>,
    shards: Mutex<Option<KnownShards>>,
}

/// The first bytes of a span, up to the first row that is not among `rows`.
fn start_of(span: &Span, blob: Blob, rows: &Rows) -> Content {
    let positions = blob.positions(&span.range);
    let skipped = positions.start as u64 * blob.row_len();
    let joined: Content = positions.map_while(|position| rows.get(&position).cloned()).collect();
    joined.slice(span.range.start - skipped..span.range.end - skipped)
}

impl RowCache {
    pub(super) fn new(segments: Segments, memory: MemoryBudget) -> Self {
        Self { segments, memory, pending: Default::default(), shards: Mutex::default() }
    }

    fn shards(&self) -> MutexGuard<'_, Option<KnownShards>> {
        self.shards.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The blob of a span, if its layout is known without asking.
    fn known_blob(&self, span: &Span) -> Option<Blob> {
        let layout = Layout::new((*self.shards())?.count, span.blob_len).ok()?;
        Some(Blob { id: span.blob, layout })
    }

    async fn blob(&self, client: &Client, span: &Span) -> Result<Blob, Error> {
        let is_verified = |known: Option<KnownShards>| known.is_some_and(|known| known.is_verified);
        if !is_verified(*self.shards()) {
            let count = client.shard_count(span.blob).await?;
            let mut shards = self.shards();
            if !is_verified(*shards) {
                *shards = Some(KnownShards { count, is_verified: false });
            }
        }
        self.known_blob(span).ok_or(Error::NoFile(span.blob))
    }

    /// Whether any row of the span's blob is cached.
    pub(super) fn has_any(&self, span: &Span) -> bool {
        self.known_blob(span).is_some_and(|blob| self.segments.has_any(blob))
    }

    /// Returns the first bytes of a span, or `None` if its first row can't be had. If that row has to be
    /// fetched, the others that are missing in `range`, which starts where the span does, come with it.
    pub(super) async fn read(
        self: &Arc<Self>,
        client: &Client,
        span: &Span,
        range: Range<u64>,
        rebuilds: bool,
    ) -> Result<Option<Content>, Error> {
        if let Some(blob) = self.known_blob(span)
            && let Some(rows) = self.segments.find(blob, blob.positions(&range).start).await
        {
            return Ok(Some(start_of(span, blob, &rows)));
        }
        let blob = self.blob(client, span).await?;
        let positions = blob.positions(&range);
        for attempt in 1..=MAX_ATTEMPTS {
            let mut pending = self.pending.lock().await;
            let (fetch, is_own, is_thorough) =
                match self.place_of(&pending, blob, positions.start).await {
                    Some(Place::Cached(rows)) => return Ok(Some(start_of(span, blob, &rows))),
                    Some(Place::Pending { fetch, rebuilds: theirs }) => {
                        (fetch, false, theirs || !rebuilds)
                    }
                    None => {
                        let missing = self.missing(&pending, blob, positions.clone()).await;
                        (self.start(&mut pending, client, blob, missing, rebuilds), true, true)
                    }
                };
            drop(pending);
            match fetch.await {
                Ok(Ok(rows)) if rows.contains_key(&positions.start) => {
                    return Ok(Some(start_of(span, blob, &rows)));
                }
                Ok(Ok(_)) if is_thorough => break,
                Ok(Err(error)) if is_own || attempt > 1 => return Err(error),
                // Another reader's fetch has failed, which need not repeat, or did not try to rebuild.
                _ => {}
            }
        }
        Ok(None)
    }

    /// Starts to fetch the rows of a span that are missing, if there are any and the cache has ample room.
    pub(super) async fn prefetch(self: &Arc<Self>, client: &Client, span: &Span) -> Option<Fetch> {
        let blob = self.known_blob(span)?;
        let positions = blob.positions(&span.range);
        if positions.len() > self.segments.capacity(blob) / 2 {
            return None;
        }
        let mut pending = self.pending.lock().await;
        let missing = self.missing(&pending, blob, positions).await;
        (!missing.is_empty()).then(|| self.start(&mut pending, client, blob, missing, true))
    }

    /// Keeps rows of a checked blob that is too large for the cache: from the start of a span on, and as
    /// many as fill half of the cache.
    pub(super) async fn keep_part_of(
        self: &Arc<Self>,
        client: &Client,
        span: &Span,
        whole: &Content,
    ) -> Result<(), Error> {
        let blob = self.blob(client, span).await?;
        let positions = blob.positions(&(span.range.start..u64::MAX));
        let rows = whole.chunks(blob.row_len()).enumerate().skip(positions.start);
        let rows = rows.take(self.segments.capacity(blob).div_ceil(2)).collect();
        // A task of its own goes on if the reader leaves, so no segment has bytes that it does not count.
        let cache = self.clone();
        let kept = tokio::spawn(async move { cache.segments.insert(blob, rows).await });
        kept.await.unwrap_or(Ok(()))
    }

    async fn place_of(&self, pending: &[Pending], blob: Blob, position: usize) -> Option<Place> {
        // A fetch caches its rows before it ends, so in this order a row that arrives now is not missed.
        let under_way = |other: &Pending| {
            (other.blob == blob && other.positions.binary_search(&position).is_ok())
                .then_some(())?;
            let fetch = other.fetch.upgrade().filter(|fetch| fetch.peek().is_none())?;
            Some(Place::Pending { fetch, rebuilds: other.rebuilds })
        };
        match pending.iter().find_map(under_way) {
            Some(place) => Some(place),
            None => self.segments.find(blob, position).await.map(Place::Cached),
        }
    }

    /// The rows at these positions that are neither cached nor being fetched.
    async fn missing(
        &self,
        pending: &[Pending],
        blob: Blob,
        positions: Range<usize>,
    ) -> Vec<usize> {
        // A reader takes the rows after a gap from the cache. In a small one they might not last that long.
        let skips_gaps = positions.len() <= self.segments.capacity(blob) / 2;
        let mut missing = Vec::new();
        for position in positions {
            if self.place_of(pending, blob, position).await.is_none() {
                missing.push(position);
            } else if !skips_gaps {
                break;
            }
        }
        missing
    }

    /// Fetches and caches rows in a task of its own, so that it does not depend on any one reader.
    fn start(
        self: &Arc<Self>,
        pending: &mut Vec<Pending>,
        client: &Client,
        blob: Blob,
        positions: Vec<usize>,
        rebuilds: bool,
    ) -> Fetch {
        let (mut sender, receiver) = oneshot::channel();
        let fetch = receiver.shared();
        // A window may begin and end inside a row, and still counts as one.
        let is_long = positions.len() as u64 > WINDOW.div_ceil(blob.row_len()) + 1;
        let len = positions.len() as u64 * blob.row_len();
        let len = if is_long { len } else { len.min(WINDOW) };
        pending.retain(|other| other.fetch.upgrade().is_some());
        // A short read is better off fetching a row again than waiting for the end of a long one.
        if !is_long && let Some(fetch) = fetch.downgrade() {
            pending.push(Pending { blob, positions: positions.clone(), rebuilds, fetch });
        }
        let (cache, client) = (self.clone(), client.clone());
        let request = RowRequest { layout: blob.layout, positions, rebuilds };
        tokio::spawn(async move {
            let download = async {
                let memory = cache.memory.reserve(len).await;
                (client.read_chosen_rows(blob.id, request).await, memory)
            };
            let (rows, _memory) = tokio::select! {
                found = download.boxed() => found,
                () = sender.closed() => return,
            };
            let keep = async {
                let rows = rows?;
                // An ID does not fix the shard count, so a lying node can make a false one pass. That then gives
                // no rows from the true committee, and the next fetch asks for the count again.
                *cache.shards() = Some(KnownShards {
                    count: blob.layout.shards(),
                    is_verified: !rows.is_empty(),
                });
                cache.segments.keep(blob, rows).await
            };
            let _ = sender.send(keep.await);
        });
        fetch
    }
}
