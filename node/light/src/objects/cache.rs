//! Verified bytes and indexes that were read lately, and a budget of memory for fetching them.
//!
//! The cache never says whether a blob is still stored. Its callers ask the network for that.

use std::{hash::Hash, ops::Range, slice, sync::Arc};

use floe_codec::{
    BlobId, Check, Content, Span, Spool,
    quilt::{Patch, Tags},
};
use floe_p2p::compute;
use moka::{future, policy::EvictionPolicy};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    get::{WINDOW, is_streamed, read_window},
    list::{Index, entry_size},
};
use crate::{Client, Error};

/// The most blobs and patches in a cache. Each may keep a temporary file open.
pub const MAX_CACHED_FILES: usize = 256;
/// The memory that indexes may take, unless the whole cache is smaller.
const MAX_INDEX_BYTES: u64 = 64 << 20;
/// The memory that all fetches under way may take, in MiB.
const MEMORY_BUDGET: usize = 512;
/// The most fetches of more than a window at a time. They take long, and more would use up the budget.
const LONG_FETCHES: usize = 2;
/// A sliver is taken to be at most this fraction of its blob. With fewer shards, all blobs are small.
const SLIVERS_PER_BLOB: u64 = 128;
/// Anything larger is moved to a temporary file while it waits for its reader or stays in the cache.
const MAX_IN_MEMORY: u64 = 256 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Key {
    /// A blob that was read with no check is never cached.
    Blob {
        id: BlobId,
        is_strict: bool,
    },
    Patch(BlobId, Range<u16>),
}

pub(super) struct Cache {
    /// A whole blob is kept as a patch with no name and no tags.
    data: future::Cache<Key, Patch>,
    indexes: future::Cache<BlobId, Index>,
    memory: Semaphore,
    long_fetches: Semaphore,
}

/// A cache of at most `size` bytes and [`MAX_CACHED_FILES`] entries. moka has one bound, on the sum of
/// weights, so an entry weighs its share of the size and at least its share of the count.
fn data_cache(size: u64) -> future::Cache<Key, Patch> {
    const CAPACITY: u64 = 1 << 30;
    let weigh = move |_: &Key, entry: &Patch| {
        let share =
            (u128::from(entry.data.len()) * u128::from(CAPACITY)).div_ceil(size.max(1).into());
        u32::try_from(share).unwrap_or(u32::MAX).max(CAPACITY as u32 / MAX_CACHED_FILES as u32)
    };
    let builder = future::Cache::builder().eviction_policy(EvictionPolicy::lru());
    builder.max_capacity(if size == 0 { 0 } else { CAPACITY }).weigher(weigh).build()
}

fn index_cache(size: u64) -> future::Cache<BlobId, Index> {
    let weigh = |_: &BlobId, index: &Index| {
        let entries: usize = index.iter().map(|entry| entry_size(&entry.name, &entry.tags)).sum();
        u32::try_from(256 + entries).unwrap_or(u32::MAX)
    };
    let builder = future::Cache::builder().eviction_policy(EvictionPolicy::lru());
    builder.max_capacity(size.min(MAX_INDEX_BYTES)).weigher(weigh).build()
}

/// Returns the cached value, or awaits `fetch` once for all callers who want the key at that time.
async fn get_or_fetch<K, V>(
    cache: &future::Cache<K, V>,
    key: K,
    fetch: impl Future<Output = Result<V, Error>>,
) -> Result<V, Error>
where
    K: Clone + Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let (mut own_fetch, mut may_retry) = (Some(Box::pin(fetch)), true);
    let entry = loop {
        let fetch = async { own_fetch.take().expect("it is not asked for twice").await };
        match cache.entry(key.clone()).or_try_insert_with(fetch).await {
            // That was another caller's failure, which need not repeat. One more try bounds the wait.
            Err(_) if own_fetch.is_some() && may_retry => may_retry = false,
            entry => break entry.map_err(Arc::unwrap_or_clone)?,
        }
    };
    if entry.is_fresh() {
        // Left to itself moka evicts only now and then, and entries may be large.
        cache.run_pending_tasks().await;
    }
    Ok(entry.into_value())
}

/// Copies data, so that it no longer keeps whole slivers alive and takes little memory.
async fn compact(data: Content) -> Result<Content, Error> {
    let spool = Spool::with_memory(if data.len() <= MAX_IN_MEMORY { MAX_IN_MEMORY } else { 0 });
    Ok(compute(move || spool.copy(&data)).await?)
}

impl Cache {
    pub(super) fn new(size: u64) -> Self {
        Self {
            data: data_cache(size),
            indexes: index_cache(size),
            memory: Semaphore::new(MEMORY_BUDGET),
            long_fetches: Semaphore::new(LONG_FETCHES),
        }
    }

    /// Waits until there is memory for the slivers of `len` bytes, for the result and for the metadata.
    pub(super) async fn reserve(&self, len: u64) -> [Option<SemaphorePermit<'_>>; 2] {
        let long = if len > WINDOW { self.long_fetches.acquire().await.ok() } else { None };
        [long, self.memory.acquire_many(2 + 3 * (len.min(WINDOW) >> 20) as u32).await.ok()]
    }

    /// Returns the first bytes of a span, or all of them.
    pub(super) async fn read(
        &self,
        client: &Client,
        span: &Span,
        check: Check,
    ) -> Result<Content, Error> {
        let key = Key::Blob { id: span.blob, is_strict: check == Check::Strict };
        if let Some(whole) = self.data.get(&key).await {
            return Ok(whole.data.slice(span.range.clone()));
        }
        if is_streamed(span, check) {
            let _memory = self.reserve(WINDOW).await;
            if let Some(window) = read_window(client, span).await? {
                return compact(window).await;
            }
        }
        let all = Span { range: 0..span.blob_len, ..span.clone() };
        if check == Check::Skip || (check == Check::Default && *span != all) {
            return self.fetch(client, span, check).await;
        }
        let fetch = async {
            let data = self.fetch(client, &all, check).await?;
            Ok(Patch { name: String::new(), tags: Tags::new(), data })
        };
        Ok(get_or_fetch(&self.data, key, fetch).await?.data.slice(span.range.clone()))
    }

    async fn fetch(&self, client: &Client, span: &Span, check: Check) -> Result<Content, Error> {
        let with_last_sliver = span.range.end - span.range.start + span.blob_len / SLIVERS_PER_BLOB;
        let _memory = self.reserve(span.blob_len.min(with_last_sliver)).await;
        compact(client.read_span(span, check).await?).await
    }

    pub(super) async fn patch(
        &self,
        client: &Client,
        quilt: &Span,
        columns: Range<u16>,
    ) -> Result<Patch, Error> {
        let fetch = async {
            let len = quilt.blob_len / SLIVERS_PER_BLOB * columns.len() as u64;
            let _memory = self.reserve(quilt.blob_len.min(len)).await;
            let patch = client.read_patches(quilt.blob, slice::from_ref(&columns)).await?.remove(0);
            Ok(Patch { data: compact(patch.data).await?, ..patch })
        };
        get_or_fetch(&self.data, Key::Patch(quilt.blob, columns.clone()), fetch).await
    }

    pub(super) async fn index(&self, client: &Client, quilt: &Span) -> Result<Index, Error> {
        let fetch = async {
            let _memory = self.reserve(quilt.blob_len / SLIVERS_PER_BLOB).await;
            Ok(client.list_quilt(quilt.blob).await?.into())
        };
        get_or_fetch(&self.indexes, quilt.blob, fetch).await
    }

    pub(super) async fn cached_index(&self, quilt: BlobId) -> Option<Index> {
        self.indexes.get(&quilt).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u16) -> Key {
        Key::Patch(BlobId([0; 32]), number..number + 1)
    }

    async fn insert(cache: &future::Cache<Key, Patch>, number: u16, len: usize) {
        let patch = Patch { name: String::new(), tags: Tags::new(), data: vec![0; len].into() };
        let found = get_or_fetch(cache, key(number), async { Ok(patch) }).await.unwrap();
        assert_eq!(found.data.len(), len as u64);
    }

    #[tokio::test]
    async fn both_the_bytes_and_the_number_of_entries_are_bounded() {
        let cache = data_cache(10_000);
        for number in 0..300 {
            insert(&cache, number, 1).await;
        }
        assert_eq!(cache.entry_count(), MAX_CACHED_FILES as u64);
        for (number, len) in [(300, 6_000), (301, 6_000), (302, 10_001)] {
            insert(&cache, number, len).await;
        }
        assert_eq!(
            [300, 301, 302].map(|number| cache.contains_key(&key(number))),
            [false, true, false]
        );

        let disabled = data_cache(0);
        insert(&disabled, 0, 0).await;
        assert!(!disabled.contains_key(&key(0)));
    }

    #[tokio::test]
    async fn a_reader_that_waited_for_a_failed_fetch_makes_its_own() {
        let (cache, (fail, failing)) = (future::Cache::new(9), tokio::sync::oneshot::channel());
        let mut first = Box::pin(get_or_fetch(&cache, 0, async { Err(failing.await.unwrap()) }));
        let mut second = Box::pin(get_or_fetch(&cache, 0, async { Ok(7) }));
        assert!(
            futures::poll!(&mut first).is_pending() && futures::poll!(&mut second).is_pending()
        );
        fail.send(crate::objects::error::unsuitable("a passing failure")).unwrap();
        assert_eq!((first.await.ok(), second.await.ok()), (None, Some(7)));
    }
}
