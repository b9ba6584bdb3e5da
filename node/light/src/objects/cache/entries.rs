//! What the cache holds, and the bounds on it.

use std::{collections::BTreeMap, hash::Hash, ops::Range, sync::Arc};

use floe_codec::{BlobId, Content, Spool, quilt::Patch};
use floe_p2p::compute;
use moka::{future, policy::EvictionPolicy};

use crate::{
    Error,
    objects::list::{Index, entry_size},
};

/// The most entries in a cache. Each may keep a temporary file open.
pub const MAX_CACHED_FILES: usize = 256;
/// The memory that indexes may take, unless the whole cache is smaller.
const MAX_INDEX_BYTES: u64 = 64 << 20;
/// Anything larger is moved to a temporary file while it waits for its reader or stays in the cache.
pub(super) const MAX_IN_MEMORY: u64 = 256 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Key {
    /// A blob that was read with no check is never cached.
    Blob {
        id: BlobId,
        is_strict: bool,
    },
    Patch(BlobId, Range<u16>),
    /// A stretch of a blob's rows, by its number in the blob.
    Segment {
        id: BlobId,
        row_len: u64,
        number: usize,
    },
}

/// Some source rows of a blob by their positions. None has padding.
pub(super) type Rows = Arc<BTreeMap<usize, Content>>;

/// The value of the [`Key`] of the same name.
#[derive(Clone)]
pub(super) enum Entry {
    Blob(Content),
    Patch(Patch),
    /// The rows that have been read so far, and the spool that holds them.
    Segment(Rows, Spool),
}

impl Entry {
    fn len(&self) -> u64 {
        match self {
            Self::Blob(data) | Self::Patch(Patch { data, .. }) => data.len(),
            Self::Segment(rows, _) => rows.values().map(Content::len).sum(),
        }
    }
}

pub(super) type Entries = future::Cache<Key, Entry>;

/// A cache of at most `size` bytes and [`MAX_CACHED_FILES`] entries. moka has one bound, on the sum of
/// weights, so an entry weighs its share of the size and at least its share of the count.
pub(super) fn data_cache(size: u64) -> Entries {
    const CAPACITY: u64 = 1 << 30;
    let weigh = move |_: &Key, entry: &Entry| {
        let share = (u128::from(entry.len()) * u128::from(CAPACITY)).div_ceil(size.max(1).into());
        u32::try_from(share).unwrap_or(u32::MAX).max(CAPACITY as u32 / MAX_CACHED_FILES as u32)
    };
    let builder = future::Cache::builder().eviction_policy(EvictionPolicy::lru());
    builder.max_capacity(if size == 0 { 0 } else { CAPACITY }).weigher(weigh).build()
}

pub(super) fn index_cache(size: u64) -> future::Cache<BlobId, Index> {
    let weigh = |_: &BlobId, index: &Index| {
        let entries: usize = index.iter().map(|entry| entry_size(&entry.name, &entry.tags)).sum();
        u32::try_from(256 + entries).unwrap_or(u32::MAX)
    };
    let builder = future::Cache::builder().eviction_policy(EvictionPolicy::lru());
    builder.max_capacity(size.min(MAX_INDEX_BYTES)).weigher(weigh).build()
}

/// Returns the cached value, or awaits `fetch` once for all callers who want the key at that time.
pub(super) async fn get_or_fetch<K, V>(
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

/// A spool that keeps `len` bytes in memory if they are few, and otherwise in a file.
pub(super) fn spool_for(len: u64) -> Spool {
    Spool::with_memory(if len <= MAX_IN_MEMORY { MAX_IN_MEMORY } else { 0 })
}

/// Copies data, so that it no longer keeps whole slivers alive and takes little memory.
pub(super) async fn compact(data: Content) -> Result<Content, Error> {
    let spool = spool_for(data.len());
    Ok(compute(move || spool.copy(&data)).await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u16) -> Key {
        let mut id = [0; 32];
        id[..2].copy_from_slice(&number.to_le_bytes());
        Key::Blob { id: BlobId(id), is_strict: false }
    }

    async fn insert(cache: &Entries, number: u16, len: usize) {
        let entry = Entry::Blob(vec![0; len].into());
        let found = get_or_fetch(cache, key(number), async { Ok(entry) }).await.unwrap();
        assert_eq!(found.len(), len as u64);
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
