//! The indexes of quilts that were read lately, so that a folder is not searched anew for each file.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use floe_codec::{BlobId, quilt::Entry};
use lru::LruCache;

/// The memory that they may take, unless the gateway's whole cache is smaller.
const MAX_BYTES: u64 = 64 << 20;

pub(super) type Index = Arc<[Entry]>;

/// The memory that an index takes, roughly.
fn size_of(index: &Index) -> u64 {
    let tags = |entry: &Entry| {
        entry.tags.iter().map(|(key, value)| 256 + key.len() + value.len()).sum::<usize>()
    };
    index.iter().map(|entry| 128 + entry.name.len() + tags(entry)).sum::<usize>() as u64 + 128
}

struct State {
    indexes: LruCache<BlobId, Index>,
    bytes: u64,
}

pub(super) struct Indexes {
    max_bytes: u64,
    state: Mutex<State>,
}

impl Indexes {
    pub(super) fn new(cache_size: u64) -> Self {
        let state = Mutex::new(State { indexes: LruCache::unbounded(), bytes: 0 });
        Self { max_bytes: cache_size.min(MAX_BYTES), state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&self, quilt: BlobId) -> Option<Index> {
        self.state().indexes.get(&quilt).cloned()
    }

    pub(super) fn put(&self, quilt: BlobId, index: Index) {
        let mut state = self.state();
        state.bytes += size_of(&index);
        state.bytes -= state.indexes.put(quilt, index).as_ref().map_or(0, size_of);
        while state.bytes > self.max_bytes
            && let Some((_, oldest)) = state.indexes.pop_lru()
        {
            state.bytes -= size_of(&oldest);
        }
    }
}
