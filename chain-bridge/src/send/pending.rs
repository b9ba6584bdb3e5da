//! One nonce, from the first sending until its transaction is deep enough in the chain.
//!
//! Signed bytes may be sent any number of times, and versions with higher fees exclude one another.
//! The call gets another nonce only when none of them can run any more.

use std::{mem, time::Duration};

use alloy::{
    consensus::{SignableTransaction as _, TxEip1559, TxEnvelope},
    eips::Encodable2718 as _,
    network::TxSignerSync as _,
    primitives::{B256, U64},
    providers::Provider as _,
    rpc::types::TransactionReceipt,
};
use tokio::time::Instant;

use super::{Turn, pause};
use crate::{Chain, ChainError, Wallet};

/// Fees rise by a quarter once these blocks and this time have passed the transaction by,
const PASSED_BY: (u64, Duration) = (3, Duration::from_secs(1));
/// or this time with no block,
const STALLED: Duration = Duration::from_secs(45);
/// but no more often than this, which is to about nine times.
const MAX_RAISES: u32 = 10;
/// How long a transaction may go without getting deeper before its sender is told, once,
const SLOW: Duration = Duration::from_secs(30);
/// and before it is given up.
const DEADLINE: Duration = Duration::from_secs(300);
/// How long the servers may stay silent meanwhile.
const OUTAGE: Duration = Duration::from_secs(30);
/// A server may show a block's state for a moment before it shows the block.
const SEALING: Duration = Duration::from_secs(3);

enum Standing {
    /// In a block, with this many confirmations.
    Mined(Box<TransactionReceipt>, u64),
    Waiting,
    /// Another transaction has the nonce.
    Displaced,
}

pub(super) struct PendingTransaction<'a> {
    chain: &'a Chain,
    wallet: &'a Wallet,
    transaction: TxEip1559,
    /// The versions that were sent, even those turned down: a gateway may have sent one on twice.
    versions: Vec<B256>,
    /// Whether any may have reached a pool.
    is_out: bool,
    /// Whether the newest version is taken to be in the pool.
    is_pooled: bool,
    /// Why the newest version was last turned down, or may not have arrived.
    rejection: Option<ChainError>,
    raises: u32,
    /// The height at which it was first seen waiting, and when.
    waiting: Option<(u64, Instant)>,
    /// Since when the nonce has been used with no receipt to show for it.
    overtaken: Option<Instant>,
    /// The first block that may have it.
    earliest: u64,
}

#[derive(Debug, serde::Deserialize)]
struct Block {
    transactions: Vec<B256>,
}

impl<'a> PendingTransaction<'a> {
    /// `height` is that of the chain before the transaction is sent.
    pub(super) fn new(
        chain: &'a Chain,
        wallet: &'a Wallet,
        transaction: TxEip1559,
        height: u64,
    ) -> Self {
        let earliest = height.saturating_sub(chain.confirmations.into());
        Self {
            chain,
            wallet,
            transaction,
            versions: Vec::new(),
            is_out: false,
            is_pooled: false,
            rejection: None,
            raises: 0,
            waiting: None,
            overtaken: None,
            earliest,
        }
    }

    /// Its receipt, or `None` if it can never run. The key's turn ends with the first block.
    pub(super) async fn follow(
        mut self,
        turn: Turn,
    ) -> Result<Option<TransactionReceipt>, ChainError> {
        let (needed, start) = (u64::from(self.chain.confirmations), Instant::now());
        let (mut turn, mut answered, mut deepest) = (Some(turn), start, (0, start));
        let mut has_warned = false;
        loop {
            match self.look().await {
                Ok(Standing::Mined(receipt, depth)) if depth >= needed => {
                    return Ok(Some(*receipt));
                }
                Ok(Standing::Mined(_, depth)) => {
                    if turn.take_if(|_| depth > 0).is_some() {
                        self.chain.inclusions.notify_waiters();
                    }
                    answered = Instant::now();
                    deepest = if depth > deepest.0 { (depth, answered) } else { deepest };
                }
                Ok(Standing::Displaced) => return Ok(None),
                Ok(Standing::Waiting) => answered = Instant::now(),
                Err(error) if !self.is_out => return Err(error),
                Err(_) if answered.elapsed() < OUTAGE => {}
                Err(ChainError::Unreachable { cause, .. } | ChainError::Rejected(cause)) => {
                    return Err(
                        self.unsettled(format!("the chain has stopped answering ({cause})"))
                    );
                }
                Err(error) => return Err(self.unsettled(error.to_string())),
            }
            let (depth, still) = (deepest.0, deepest.1.elapsed());
            if still > DEADLINE {
                return Err(self.unsettled(self.hold_up(depth)));
            }
            if still > SLOW && !mem::replace(&mut has_warned, true) {
                tracing::warn!("still waiting for a transaction: {}", self.hold_up(depth));
            }
            pause(start).await;
        }
    }

    fn hold_up(&self, depth: u64) -> String {
        match (depth, &self.rejection) {
            (0, Some(rejection)) => rejection.to_string(),
            (0, None) => "it is in no block yet".into(),
            _ => format!("it has {depth} of {} confirmations", self.chain.confirmations),
        }
    }

    fn unsettled(&self, cause: String) -> ChainError {
        match self.versions.last().filter(|_| self.is_out) {
            Some(hash) => ChainError::Unsettled { transaction: hash.to_string(), cause },
            None => self.chain.unreachable(cause),
        }
    }

    async fn look(&mut self) -> Result<Standing, ChainError> {
        if !self.is_pooled {
            self.offer().await?;
        }
        let chain = self.chain;
        for hash in self.versions.clone().into_iter().rev() {
            let receipt = chain.request(chain.provider.get_transaction_receipt(hash)).await?;
            // Some servers make up a receipt for the block that they are building.
            let Some((block, receipt)) =
                receipt.and_then(|found| Some((found.block_number?, found)))
            else {
                continue;
            };
            // A receipt can come before `latest` has its block, and then has no confirmation yet.
            let depth = chain.height().await?.saturating_add(1).saturating_sub(block);
            (self.is_out, self.waiting) = (true, None);
            return Ok(Standing::Mined(receipt.into(), depth));
        }

        let nonce = self.transaction.nonce;
        let (used, pooled) = chain.nonces(self.wallet.address()).await?;
        if used > nonce {
            let since = *self.overtaken.get_or_insert_with(Instant::now);
            let is_settled = !self.is_out || since.elapsed() > SEALING;
            let is_sure = is_settled && self.is_displaced().await.unwrap_or(false);
            return Ok(if is_sure { Standing::Displaced } else { Standing::Waiting });
        }
        self.overtaken = None;
        if pooled <= nonce {
            // The pool has dropped it, or a reorganisation has.
            self.is_pooled = false;
            if let Some(rejection) = self.rejection.take_if(|_| !self.is_out) {
                return Err(rejection);
            }
        }
        self.raise_if_due().await?;
        Ok(Standing::Waiting)
    }

    /// Whether the nonce is used in a confirmed block, and no block up to that has the transaction.
    /// A missing receipt proves nothing, since one URL can stand for servers at different heights.
    async fn is_displaced(&self) -> Result<bool, ChainError> {
        let Chain { provider, confirmations, .. } = self.chain;
        let last = self.chain.height().await?.saturating_sub(u64::from(confirmations - 1));
        let used = provider.get_transaction_count(self.wallet.address()).number(last);
        if self.chain.request(used).await? <= self.transaction.nonce {
            return Ok(false);
        }
        for number in (self.earliest..=last).rev() {
            let block =
                provider.raw_request("eth_getBlockByNumber".into(), (U64::from(number), false));
            let block: Block = self.chain.request(block).await?;
            if block.transactions.iter().any(|hash| self.versions.contains(hash)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn offer(&mut self) -> Result<(), ChainError> {
        let signature = (self.wallet.signer.sign_transaction_sync(&mut self.transaction))
            .map_err(|error| ChainError::Rejected(error.to_string()))?;
        let signed: TxEnvelope = self.transaction.clone().into_signed(signature).into();
        let raw = signed.encoded_2718();
        if !self.versions.contains(signed.tx_hash()) {
            self.versions.push(*signed.tx_hash());
        }
        match self.chain.request(self.chain.provider.send_raw_transaction(&raw)).await {
            Err(error) if error.is_transient() || says(&error, &UNSURE) => {
                (self.is_out, self.rejection) = (true, Some(error));
            }
            Err(error) if !says(&error, &KNOWN) => self.rejection = Some(error),
            _ => (self.is_out, self.is_pooled, self.rejection) = (true, true, None),
        }
        Ok(())
    }

    async fn raise_if_due(&mut self) -> Result<(), ChainError> {
        let height = self.chain.height().await?;
        let (since, start) = *self.waiting.get_or_insert((height, Instant::now()));
        let is_passed_by =
            height.saturating_sub(since) >= PASSED_BY.0 && start.elapsed() > PASSED_BY.1;
        if self.raises < MAX_RAISES && (is_passed_by || start.elapsed() > STALLED) {
            let (cap, tip) = self.chain.fees().await?;
            let raise =
                |fee: &mut u128, going: u128| *fee = going.max(fee.saturating_add(*fee / 4 + 1));
            raise(&mut self.transaction.max_fee_per_gas, cap);
            raise(&mut self.transaction.max_priority_fee_per_gas, tip);
            (self.is_pooled, self.waiting, self.raises) = (false, None, self.raises + 1);
        }
        Ok(())
    }
}

/// How servers say that they have a transaction already, and that they may have passed it on.
const KNOWN: [&str; 3] = ["alreadyknown", "knowntransaction", "alreadyimported"];
const UNSURE: [&str; 4] = ["internal", "timeout", "timedout", "upstream"];

fn says(refusal: &ChainError, any_of: &[&str]) -> bool {
    let words = refusal.to_string().to_lowercase().replace(' ', "");
    any_of.iter().any(|word| words.contains(word))
}
