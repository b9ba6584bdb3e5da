//! Remembering the hashes of secondary slivers from one small blob to the next.
//!
//! If a blob fits in one row of two-byte symbols, each of its columns is one symbol followed by zeros. There
//! are only 65,536 such columns, and a blob has one for each shard. So a process that handles many of these
//! blobs soon knows most of them, which halves its hashing.

use std::{
    collections::HashMap,
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
};

use crate::{Layout, PairIndex, ShardCount, hash::Hash};

/// The only symbol of a column that is not known to be zero.
pub(crate) type Key = [u8; 2];

/// It holds the hashes for one shard count at a time, which bounds it to a few MiB.
#[derive(Default)]
struct Cache {
    shards: Option<ShardCount>,
    hashes: HashMap<Key, Hash>,
}

fn cache_for(shards: ShardCount) -> MutexGuard<'static, Cache> {
    static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);
    let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
    if cache.shards.replace(shards) != Some(shards) {
        cache.hashes.clear();
    }
    cache
}

/// The key of the column that starts with `symbol`, if the blob is small enough for it to have one.
pub(crate) fn key_of_first(layout: Layout, symbol: &[u8]) -> Option<Key> {
    symbol.try_into().ok().filter(|_| layout.padding_rows().start == PairIndex(1))
}

/// The same for an untrusted secondary sliver, which may have anything in its padding.
pub(crate) fn key_of_sliver(layout: Layout, sliver: &[u8]) -> Option<Key> {
    let (symbol, padding) = sliver.split_at_checked(layout.symbol_size())?;
    key_of_first(layout, symbol).filter(|_| padding.iter().all(|byte| *byte == 0))
}

enum Lookup {
    Found(Hash),
    Missed(Option<Key>),
}

/// The results of looking up some slivers, in order.
pub(crate) struct Lookups {
    shards: ShardCount,
    results: Vec<Lookup>,
}

impl Lookups {
    pub(crate) fn new(shards: ShardCount) -> Self {
        Self { shards, results: Vec::new() }
    }

    /// Looks up the next sliver, and returns whether the caller has to hash it.
    pub(crate) fn misses(&mut self, key: Option<Key>) -> bool {
        let found = key.and_then(|key| cache_for(self.shards).hashes.get(&key).copied());
        self.results.push(found.map_or(Lookup::Missed(key), Lookup::Found));
        found.is_none()
    }

    /// Takes the hashes of the slivers that were missed, and returns those of all.
    pub(crate) fn complete(self, computed: Vec<Hash>) -> Vec<Hash> {
        let mut computed = computed.into_iter();
        let hash_of = |result: Lookup| match result {
            Lookup::Found(hash) => hash,
            Lookup::Missed(key) => {
                let hash = computed.next().expect("each miss has been hashed");
                if let Some(key) = key {
                    cache_for(self.shards).hashes.insert(key, hash);
                }
                hash
            }
        };
        self.results.into_iter().map(hash_of).collect()
    }
}
