//! What earlier answers of the chain suggest about the next transaction. A wrong hint costs a round
//! trip or a few calls, and nothing else.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use floe_proto::Address;

/// A handle and its clones share these.
#[derive(Debug, Default)]
pub(crate) struct SendHints {
    /// The number of transactions that each sending key was last seen to have in blocks.
    nonces: Mutex<BTreeMap<Address, u64>>,
    has_block_time: AtomicBool,
}

impl SendHints {
    fn nonces(&self) -> MutexGuard<'_, BTreeMap<Address, u64>> {
        self.nonces.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn nonce(&self, key: Address) -> Option<u64> {
        self.nonces().get(&key).copied()
    }

    pub(super) fn set_nonce(&self, key: Address, nonce: u64) {
        self.nonces().insert(key, nonce);
    }

    /// Whether every transaction so far had a receipt as soon as the server had taken it, as on a
    /// development chain or behind a rollup's sequencer.
    pub(super) fn may_mine_at_once(&self) -> bool {
        !self.has_block_time.load(Relaxed)
    }

    pub(super) fn note_block_time(&self) {
        self.has_block_time.store(true, Relaxed);
    }
}
