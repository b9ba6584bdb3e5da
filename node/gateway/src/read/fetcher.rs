//! Getting bytes from the cache or the network, within a budget of memory.

use std::{ops::Range, slice};

use floe_codec::{
    BlobId, Check, Content, Span, Spool,
    quilt::{Patch, Tags},
};
use floe_light::{Client, Error};
use floe_p2p::compute;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::indexes::Indexes;
use crate::cache::{Cache, Key};

/// A longer read is passed on as its slivers arrive, about this many bytes at a time.
const WINDOW: u64 = 32 << 20;
/// What all fetches under way may have in memory, in MiB.
const BUDGET: usize = 512;
/// Fetches of more than a window, which take long. More would use up the budget.
const LONG_FETCHES: usize = 2;
/// A sliver is taken to be at most one in this many of its blob. With few shards, blobs are small.
pub(super) const SLIVERS: u64 = 128;
/// More waits for its reader, and stays in the cache, in a temporary file.
const IN_MEMORY: u64 = 256 << 10;

pub(crate) struct Fetcher {
    client: Client,
    cache: Cache,
    pub(super) indexes: Indexes,
    budget: Semaphore,
    long: Semaphore,
}

/// A copy that holds on to no slivers and little memory.
async fn settle(data: Content) -> Result<Content, Error> {
    let spool = Spool::with_memory(if data.len() <= IN_MEMORY { IN_MEMORY } else { 0 });
    Ok(compute(move || spool.copy(&data)).await?)
}

impl Fetcher {
    pub(crate) fn new(client: Client, cache_size: u64) -> Self {
        Self {
            client,
            cache: Cache::new(cache_size),
            indexes: Indexes::new(cache_size),
            budget: Semaphore::new(BUDGET),
            long: Semaphore::new(LONG_FETCHES),
        }
    }

    /// Room for the slivers of `len` bytes, the result, and the metadata.
    pub(super) async fn reserve(&self, len: u64) -> [Option<SemaphorePermit<'_>>; 2] {
        let long = if len > WINDOW { self.long.acquire().await.ok() } else { None };
        [long, self.budget.acquire_many(2 + 3 * (len.min(WINDOW) >> 20) as u32).await.ok()]
    }

    /// Takes the first bytes off a span: some at least, if it has any.
    pub(super) async fn advance(&self, span: &mut Span, check: Check) -> Result<Content, Error> {
        let data = self.start_of(span, check).await?;
        span.range.start += data.len();
        // Only a manifest that gives a false length gets here with too few bytes.
        if data.is_empty() && !span.range.is_empty() {
            Err(Error::NoFile(span.blob))
        } else {
            Ok(data)
        }
    }

    async fn start_of(&self, span: &Span, check: Check) -> Result<Content, Error> {
        let (key, Range { start, end }) = (Key::blob(span.blob, check), span.range.clone());
        if let Some(whole) = self.cache.get(key) {
            return Ok(whole.data.slice(start..end));
        }
        if end - start > WINDOW && check != Check::Strict {
            let _room = self.reserve(WINDOW).await;
            let ahead = self.client.read_ahead(span.blob, start..start + WINDOW).await?;
            if !ahead.is_empty() {
                return settle(ahead.slice(0..end - start)).await;
            }
        }
        let fetch = async |span: &Span| {
            let _room = self
                .reserve(
                    span.blob_len.min(span.range.end - span.range.start + span.blob_len / SLIVERS),
                )
                .await;
            settle(self.client.read_span(span, check).await?).await
        };
        let all = Span { range: 0..span.blob_len, ..span.clone() };
        if check == Check::Skip || (check == Check::Default && *span != all) {
            return fetch(span).await;
        }
        let whole = async {
            fetch(&all).await.map(|data| Patch { name: String::new(), tags: Tags::new(), data })
        };
        Ok(self.cache.get_or_fetch(key, whole).await?.data.slice(start..end))
    }

    pub(super) async fn patch(&self, quilt: &Span, columns: Range<u16>) -> Result<Patch, Error> {
        let id: BlobId = quilt.blob;
        let fetch = async {
            let _room = self
                .reserve(quilt.blob_len.min(quilt.blob_len / SLIVERS * columns.len() as u64))
                .await;
            let patch = self.client.read_patches(id, slice::from_ref(&columns)).await?.remove(0);
            Ok(Patch { data: settle(patch.data).await?, ..patch })
        };
        self.cache.get_or_fetch(Key::Patch(id, columns.start, columns.end), fetch).await
    }
}
