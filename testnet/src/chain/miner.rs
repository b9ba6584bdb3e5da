//! The pool of transactions, and making blocks of them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use alloy::{
    consensus::Transaction as _,
    primitives::{Address, B256, keccak256},
    rpc::types::TransactionReceipt,
};
use revm::{DatabaseCommit as _, database::CacheDB};

use super::{
    evm::{Failure, Transaction, invalid, pending},
    ledger::Ledger,
};

const MAX_POOLED: usize = 4096;

#[derive(Debug)]
pub(super) struct Miner {
    pub(super) ledger: Ledger,
    /// Whether a transaction gets a block of its own at once.
    is_instant: bool,
    /// In the order of arrival. The lock is held from reading the head to appending the next block.
    pool: Mutex<Vec<Transaction>>,
}

impl Miner {
    pub(super) fn new(ledger: Ledger, is_instant: bool) -> Self {
        Self { ledger, is_instant, pool: Mutex::default() }
    }

    fn pool(&self) -> MutexGuard<'_, Vec<Transaction>> {
        self.pool.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A sender's next nonce, counting its transactions in the pool.
    pub(super) fn pending_nonce(&self, sender: Address) -> Result<u64, Failure> {
        self.next_nonce(&self.pool(), sender)
    }

    fn next_nonce(&self, pool: &[Transaction], sender: Address) -> Result<u64, Failure> {
        let pooled = pool.iter().filter(|waiting| waiting.from == sender).count() as u64;
        Ok(self.ledger.snapshot()?.account(sender)?.nonce + pooled)
    }

    /// Takes a signed transaction. One with the nonce of another in the pool must outbid that.
    pub(super) fn send(&self, raw: &[u8]) -> Result<B256, Failure> {
        let (new, mut pool) = (Transaction::decode(raw)?, self.pool());
        let (hash, nonce) = (new.hash(), new.signed.nonce());
        if self.is_instant {
            return self.append(&mut vec![new])?.pop().map_or(Ok(hash), Err);
        }
        let state = self.ledger.snapshot()?;
        // One that follows another of its sender can be tried only when that has run.
        if nonce <= state.account(new.from)?.nonce || nonce > self.next_nonce(&pool, new.from)? {
            new.run(&state, &pending(&state)?)?;
        }
        let rival = pool.iter().position(|old| (old.from, old.signed.nonce()) == (new.from, nonce));
        match rival.map(|at| (at, pool[at].signed.max_fee_per_gas())) {
            Some((at, _)) if pool[at].hash() == hash => return Err(invalid("already known")),
            Some((_, fee)) if new.signed.max_fee_per_gas() < fee.saturating_add(fee / 10) => {
                return Err(invalid("replacement transaction underpriced"));
            }
            Some((at, _)) => pool[at] = new,
            None if pool.len() >= MAX_POOLED => return Err(invalid("the pool is full")),
            None => pool.push(new),
        }
        Ok(hash)
    }

    /// Makes a block of what is in the pool, which may be nothing.
    pub(super) fn mine(&self) -> Result<(), Failure> {
        self.append(&mut self.pool()).map(drop)
    }

    /// Makes a block if the newest one is this many seconds old.
    pub(super) fn mine_if_idle_for(&self, seconds: u64) -> Result<(), Failure> {
        let state = self.ledger.snapshot()?;
        let idle = pending(&state)?.timestamp - state.head()?.timestamp;
        if idle >= seconds { self.mine() } else { Ok(()) }
    }

    /// Moves the first transactions that fit into a new block. Those that can't run are dropped, and
    /// it returns why. If there were only such, it makes no block.
    fn append(&self, waiting: &mut Vec<Transaction>) -> Result<Vec<Failure>, Failure> {
        let snapshot = self.ledger.snapshot()?;
        let (mut header, mut state) = (pending(&snapshot)?, CacheDB::new(&snapshot));
        let (mut ran, mut changes, mut dropped) = (Vec::new(), Vec::new(), Vec::new());
        while let Some(next) = waiting.first()
            && (ran.is_empty() || next.signed.gas_limit() <= header.gas_limit - header.gas_used)
        {
            let transaction = waiting.remove(0);
            match transaction.run(&state, &header) {
                Ok(outcome) => {
                    header.gas_used += outcome.result.tx_gas_used();
                    state.commit(outcome.state.clone());
                    changes.push(outcome.state);
                    ran.push((transaction, outcome.result));
                }
                Err(failure) => dropped.push(failure),
            }
        }
        // There is no trie, but the block's hash still commits to its transactions.
        let hashes = Vec::from_iter(ran.iter().map(|(transaction, _)| transaction.hash()));
        match hashes[..] {
            [] if !dropped.is_empty() => return Ok(dropped),
            [] => {}
            [only] => header.transactions_root = only,
            _ => header.transactions_root = keccak256(hashes.concat()),
        }
        let mut receipts: Vec<TransactionReceipt> = Vec::new();
        for (transaction, result) in ran {
            receipts.push(transaction.receipt(&header, result, &receipts));
        }
        self.ledger.append(&header, &changes, &receipts)?;
        Ok(dropped)
    }

    /// Moves the clock of later blocks, and returns how far it leads the wall clock.
    pub(super) fn increase_time(&self, seconds: u64) -> Result<u64, Failure> {
        let _mining = self.pool();
        let ahead = self.ledger.snapshot()?.ahead()?.saturating_add(seconds);
        self.ledger.set_ahead(ahead)?;
        Ok(ahead)
    }
}
