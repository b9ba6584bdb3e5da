//! The production of blocks. Transactions and calls run on the embedded chain's EVM, under mainnet's limits.
//!
//! Unlike the embedded chain, this one keeps every block's state in memory. So blocks can be replaced until they are final,
//! and [`servers`] can be behind.

pub(crate) mod servers;
mod state;

use std::{cell::RefCell, collections::HashMap, time::Duration};

use alloy::{
    consensus::{Header, Transaction as _},
    primitives::{Address, B256, U256},
    rpc::types::TransactionReceipt,
};
use floe_testnet::evm::{self, BASE_FEE, Failure, Transaction, invalid};

use self::state::{History, StateAt};
use crate::process::{self, BEGINNING};

/// What other users' transactions leave of the blocks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Congestion {
    #[default]
    None,
    /// Only transactions with this tip get in, and servers say so.
    Dear(u128),
    /// No transaction gets in.
    Full,
}

struct Block {
    header: Header,
    transactions: Vec<Transaction>,
    receipts: Vec<TransactionReceipt>,
    /// The hash of the newest block up to this one that has a transaction.
    last_change: B256,
}

#[derive(Default)]
pub(crate) struct Blockchain {
    blocks: Vec<Block>,
    history: History,
    /// The block and the position of each transaction.
    places: HashMap<B256, (usize, usize)>,
    /// In the order of arrival.
    pool: Vec<Transaction>,
    /// A block is final with this many on top of it.
    pub(crate) final_depth: u64,
    /// Whether each transaction gets a block at once, as it does while the network is founded.
    pub(crate) is_instant: bool,
    pub(crate) congestion: Congestion,
}

thread_local! {
    static CHAIN: RefCell<Blockchain> = RefCell::default();
}

pub(crate) fn with<T>(work: impl FnOnce(&mut Blockchain) -> T) -> T {
    CHAIN.with_borrow_mut(work)
}

impl Blockchain {
    pub(crate) fn create(&mut self, founder: Address) {
        self.history.fund(founder, U256::from(10).pow(U256::from(27)));
        self.append(evm::genesis(), Vec::new(), Vec::new());
    }

    pub(crate) fn height(&self) -> u64 {
        self.blocks.len() as u64 - 1
    }

    pub(crate) fn final_height(&self) -> u64 {
        self.height().saturating_sub(self.final_depth)
    }

    /// It changes whenever a transaction becomes final.
    pub(crate) fn last_final_change(&self) -> B256 {
        self.blocks[self.final_height() as usize].last_change
    }

    /// The coins that a wallet has sent to a contract in final blocks.
    pub(crate) fn paid(&self, wallet: Address, contract: Address) -> U256 {
        let blocks = self.blocks[..=self.final_height() as usize].iter();
        let all = blocks.flat_map(|block| block.transactions.iter().zip(&block.receipts));
        all.filter(|(sent, receipt)| {
            (sent.from, receipt.to, receipt.status()) == (wallet, Some(contract), true)
        })
        .map(|(sent, _)| sent.signed.value())
        .sum()
    }

    fn state(&self, block: u64) -> StateAt<'_> {
        StateAt { history: &self.history, block }
    }

    /// The header of a block after `parent` with the present time.
    fn next_header(&self, parent: u64) -> Header {
        self.header_at(parent, (BEGINNING + process::now()).as_secs())
    }

    fn header_at(&self, parent: u64, time: u64) -> Header {
        let before = &self.blocks[parent as usize].header;
        Header {
            parent_hash: self.history.hashes[parent as usize],
            number: parent + 1,
            timestamp: time.max(before.timestamp),
            mix_hash: rand::random::<[u8; 32]>().into(),
            gas_used: 0,
            ..before.clone()
        }
    }

    /// A sender's next nonce after a block, counting its transactions in the pool.
    fn pending_nonce(&self, sender: Address, block: u64) -> u64 {
        let is_pooled = |nonce: &u64| {
            self.pool.iter().any(|one| (one.from, one.signed.nonce()) == (sender, *nonce))
        };
        (self.state(block).account(sender).nonce..)
            .find(|nonce| !is_pooled(nonce))
            .unwrap_or_default()
    }

    /// Takes a transaction into the pool, by the rules of geth.
    fn submit(&mut self, new: Transaction) -> Result<(), Failure> {
        let (nonce, sender) = (new.signed.nonce(), self.state(self.height()).account(new.from));
        let most = U256::from(new.signed.gas_limit()) * U256::from(new.signed.max_fee_per_gas());
        if nonce < sender.nonce {
            return Err(invalid("nonce too low"));
        } else if sender.balance < most + new.signed.value() {
            return Err(invalid("insufficient funds for gas * price + value"));
        }
        match self.pool.iter_mut().find(|old| (old.from, old.signed.nonce()) == (new.from, nonce)) {
            Some(old) if old.hash() == new.hash() => return Err(invalid("already known")),
            Some(old) if 10 * new.signed.max_fee_per_gas() < 11 * old.signed.max_fee_per_gas() => {
                return Err(invalid("replacement transaction underpriced"));
            }
            Some(old) => *old = new,
            None => self.pool.push(new),
        }
        if self.is_instant {
            self.mine();
        }
        Ok(())
    }

    pub(crate) fn mine(&mut self) {
        self.mine_with(self.next_header(self.height()), 1.0);
    }

    /// Makes a block, in which each transaction that may run is included with these odds.
    fn mine_with(&mut self, mut header: Header, odds: f64) {
        let (mut transactions, mut results) = (Vec::new(), Vec::new());
        for transaction in std::mem::take(&mut self.pool) {
            let (signed, state) = (&transaction.signed, self.state(header.number));
            let pays_enough = match self.congestion {
                Congestion::None => true,
                Congestion::Dear(tip) => signed.effective_tip_per_gas(BASE_FEE) >= Some(tip),
                Congestion::Full => false,
            };
            let fits = header.gas_used + signed.gas_limit() <= header.gas_limit;
            if signed.nonce() > state.account(transaction.from).nonce
                || !pays_enough
                || !fits
                || !rand::random_bool(odds)
            {
                self.pool.push(transaction);
            } else if let Ok(outcome) = transaction.run(&state, &header) {
                header.gas_used += outcome.result.tx_gas_used();
                self.history.commit(header.number, outcome.state);
                transactions.push(transaction);
                results.push(outcome.result);
            }
        }
        let mut receipts = Vec::new();
        for (transaction, result) in transactions.iter().zip(results) {
            receipts.push(transaction.receipt(&header, result, &receipts));
        }
        self.append(header, transactions, receipts);
    }

    fn append(
        &mut self,
        header: Header,
        transactions: Vec<Transaction>,
        receipts: Vec<TransactionReceipt>,
    ) {
        let (number, hash) = (self.blocks.len(), header.hash_slow());
        self.places
            .extend(transactions.iter().enumerate().map(|(at, one)| (one.hash(), (number, at))));
        let before = self.blocks.last().filter(|_| transactions.is_empty());
        let last_change = before.map_or(hash, |block| block.last_change);
        self.history.hashes.push(hash);
        self.blocks.push(Block { header, transactions, receipts, last_change });
    }

    /// The number of transactions in the newest `depth` blocks.
    pub(crate) fn recent_transactions(&self, depth: u64) -> usize {
        self.blocks.iter().rev().take(depth as usize).map(|block| block.transactions.len()).sum()
    }

    /// Replaces the newest blocks with others of the same times. Some of their transactions are lost, and the rest may
    /// run in another order.
    pub(crate) fn reorganise(&mut self, depth: u64) {
        let kept = self.height() - depth.min(self.final_depth);
        self.history.revert_to(kept);
        self.places.retain(|_, (block, _)| *block as u64 <= kept);
        let mut times = Vec::new();
        for block in self.blocks.split_off(kept as usize + 1) {
            times.push(block.header.timestamp);
            self.pool.extend(block.transactions.into_iter().filter(|_| rand::random_bool(0.5)));
        }
        for time in times {
            self.mine_with(self.header_at(self.height(), time), 0.3);
        }
    }

    /// Moves all clocks on while no process runs, and makes a final block with the new time.
    pub(crate) fn skip(&mut self, time: Duration) {
        process::pass_time(time);
        (0..=self.final_depth).for_each(|_| self.mine());
    }
}
