//! Verified bytes that were read lately. It never says that a blob exists, or that it doesn't.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use floe_codec::{BlobId, Check, quilt::Patch};
use lru::LruCache;
use tokio::sync;

/// Each entry has a file open, or is small.
pub(crate) const MAX_ENTRIES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    /// With whether it has passed the strict check. One that has passed none is never kept.
    Blob(BlobId, bool),
    Patch(BlobId, u16, u16),
}

impl Key {
    pub(crate) fn blob(id: BlobId, check: Check) -> Self {
        Self::Blob(id, check == Check::Strict)
    }
}

struct State {
    /// A blob has no name and no tags.
    entries: LruCache<Key, Patch>,
    bytes: u64,
    /// Held by the one request that fetches an entry for all that want it.
    fetching: HashMap<Key, Weak<sync::Mutex<()>>>,
}

pub(crate) struct Cache {
    size: u64,
    state: Mutex<State>,
}

impl Cache {
    pub(crate) fn new(size: u64) -> Self {
        Self {
            size,
            state: State { entries: LruCache::unbounded(), bytes: 0, fetching: HashMap::new() }
                .into(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get(&self, key: Key) -> Option<Patch> {
        self.state().entries.get(&key).cloned()
    }

    pub(crate) async fn get_or_fetch<E>(
        &self,
        key: Key,
        fetch: impl Future<Output = Result<Patch, E>>,
    ) -> Result<Patch, E> {
        let lock = {
            let fetching = &mut self.state().fetching;
            fetching.retain(|_, lock| lock.strong_count() > 0);
            let lock = fetching.get(&key).and_then(Weak::upgrade);
            lock.unwrap_or_else(|| {
                let new = Arc::default();
                fetching.insert(key, Arc::downgrade(&new));
                new
            })
        };
        // Only the first is waited for. If it fails, or is too large to keep, the others don't queue up.
        let first = lock.try_lock().ok();
        if first.is_none() {
            drop(lock.lock().await);
        }
        match self.get(key) {
            Some(found) => Ok(found),
            None => fetch.await.inspect(|found| self.put(key, found)),
        }
    }

    fn put(&self, key: Key, entry: &Patch) {
        if entry.data.len() >= self.size {
            return;
        }
        let mut state = self.state();
        state.bytes += entry.data.len();
        state.bytes -= state.entries.put(key, entry.clone()).map_or(0, |old| old.data.len());
        while state.bytes > self.size || state.entries.len() > MAX_ENTRIES {
            state.bytes -= state.entries.pop_lru().map_or(0, |(_, old)| old.data.len());
        }
    }
}
