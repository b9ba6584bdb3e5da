//! What earlier answers of the chain suggest about the next transaction. A wrong hint costs a round
//! trip or a few calls, and nothing else.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use alloy::rpc::types::TransactionRequest;
use floe_proto::Address;
use tokio::time::Instant;

use super::Simulation;
use crate::head::Header;

/// How long the answers for a call that was simulated ahead may be used. Another process with the same key
/// can get in between, as it can during any round trip, and then one of the two signs again.
const MAX_SIMULATION_AGE: Duration = Duration::from_secs(1);

/// All that a call needs to be signed.
#[derive(Debug)]
pub(super) struct SimulatedAhead {
    pub(super) nonce: u64,
    pub(super) head: Header,
    pub(super) simulation: Simulation,
}

/// A handle and its clones share these.
#[derive(Debug, Default)]
pub(crate) struct SendHints {
    /// The number of transactions that each sending key was last seen to have in blocks.
    nonces: Mutex<BTreeMap<Address, u64>>,
    has_block_time: AtomicBool,
    ahead: Mutex<Option<(TransactionRequest, Instant, SimulatedAhead)>>,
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

    pub(super) fn keep_simulation(&self, request: TransactionRequest, ahead: SimulatedAhead) {
        *self.ahead.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((request, Instant::now(), ahead));
    }

    /// The answers for just this call, if they are recent and the key has sent nothing since. Any call
    /// discards them.
    pub(super) fn take_simulation(&self, wanted: &TransactionRequest) -> Option<SimulatedAhead> {
        let (request, at, ahead) =
            self.ahead.lock().unwrap_or_else(PoisonError::into_inner).take()?;
        let is_current =
            at.elapsed() < MAX_SIMULATION_AGE && self.nonce(request.from?) == Some(ahead.nonce);
        (request == *wanted && is_current).then_some(ahead)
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
