//! One nonce, from the first sending until its transaction is deep enough in the chain.
//!
//! The same signed bytes may be sent any number of times, and of the versions with higher fees at
//! most one can run. The call gets another nonce only when none of them can run any more.

use std::{mem, time::Duration};

use alloy::{
    consensus::{SignableTransaction as _, TxEip1559, TxEnvelope},
    eips::{BlockId, Encodable2718 as _},
    network::TxSignerSync as _,
    primitives::{B256, Bytes, U64, U256},
    providers::Provider as _,
    rpc::types::TransactionReceipt,
};
use futures::future::OptionFuture;
use tokio::time::Instant;

use super::{KeyGuard, SPARE_GAS, Sent, TRANSFER_GAS, Value, most_for_gas, pause};
use crate::{Chain, ChainError, Wallet};

/// Fees rise by a quarter once this many blocks and this much time have passed without the
/// transaction.
const RAISE_AFTER: (u64, Duration) = (3, Duration::from_secs(1));
/// Fees also rise after this long, however few blocks were made.
const STALLED: Duration = Duration::from_secs(45);
/// The most times that fees are raised, which takes them to about nine times the first offer.
const MAX_RAISES: u32 = 10;
/// A warning is logged, once, when a transaction gains no confirmation for this long.
const SLOW: Duration = Duration::from_secs(30);
/// A transaction that gains no confirmation for this long is given up.
pub(crate) const DEADLINE: Duration = Duration::from_secs(300);
/// A transaction is also given up when the servers fail for this long.
const OUTAGE: Duration = Duration::from_secs(30);
/// How long to wait before a used nonce with no receipt is investigated. A server may show a
/// block's state for a moment before it shows the block.
const RECEIPT_LAG: Duration = Duration::from_secs(3);
/// An earlier nonce that has been free for this long is used up by an empty transaction.
const GAP_PATIENCE: Duration = Duration::from_secs(10);

enum TransactionState {
    /// In a block, with its number of confirmations.
    Mined(Box<Sent>, u64),
    Waiting,
    /// Another transaction has the nonce.
    Displaced,
}

pub(super) struct PendingTransaction<'a> {
    chain: &'a Chain,
    wallet: &'a Wallet,
    transaction: TxEip1559,
    value: Value,
    /// The hash and the value of each version that was sent.
    /// Rejected ones count too, since a proxy may have
    /// forwarded one twice and returned the second answer.
    versions: Vec<(B256, U256)>,
    /// Whether any version may have reached a pool.
    may_be_sent: bool,
    /// Whether the newest version is taken to be in the pool.
    is_pooled: bool,
    /// Why the newest version was last turned down, or may not have arrived.
    rejection: Option<ChainError>,
    raises: u32,
    /// The height and the time at which the newest version was first seen waiting.
    waiting: Option<(u64, Instant)>,
    /// When the nonce was first seen used, with no receipt for any version.
    nonce_used_at: Option<Instant>,
    /// Since when an earlier nonce has been free.
    gap_since: Option<Instant>,
    /// The first block that may contain the transaction.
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
        value: Value,
        height: u64,
    ) -> Self {
        let earliest = height.saturating_sub(chain.confirmations.into());
        Self {
            chain,
            wallet,
            transaction,
            value,
            versions: Vec::new(),
            may_be_sent: false,
            is_pooled: false,
            rejection: None,
            raises: 0,
            waiting: None,
            nonce_used_at: None,
            gap_since: None,
            earliest,
        }
    }

    /// Sends the transaction and waits for its confirmations. Returns `None` if it can never run.
    /// The key is unlocked as soon as the transaction is in a block.
    pub(super) async fn follow(
        mut self,
        guard: KeyGuard,
        view: Option<Bytes>,
    ) -> Result<Option<Sent>, ChainError> {
        let (needed, start) = (u64::from(self.chain.confirmations), Instant::now());
        let (mut guard, mut answered, mut deepest) = (Some(guard), start, (0, start));
        let mut has_warned = false;
        let mut state = self.begin(view).await;
        loop {
            match state {
                Ok(TransactionState::Mined(sent, depth)) if depth >= needed => {
                    return Ok(Some(*sent));
                }
                Ok(TransactionState::Mined(.., depth)) => {
                    if guard.take_if(|_| depth > 0).is_some() {
                        self.chain.inclusions.notify_waiters();
                    }
                    answered = Instant::now();
                    deepest = if depth > deepest.0 { (depth, answered) } else { deepest };
                }
                Ok(TransactionState::Displaced) => return Ok(None),
                Ok(TransactionState::Waiting) => answered = Instant::now(),
                Err(error) if !self.may_be_sent => return Err(error),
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
                return Err(self.unsettled(self.delay_reason(depth)));
            }
            if still > SLOW && !mem::replace(&mut has_warned, true) {
                tracing::warn!("still waiting for a transaction: {}", self.delay_reason(depth));
            }
            pause(start).await;
            state = self.poll().await;
        }
    }

    fn delay_reason(&self, depth: u64) -> String {
        match (depth, &self.rejection) {
            (0, Some(rejection)) => rejection.to_string(),
            (0, None) => "it is in no block yet".into(),
            _ => format!("it has {depth} of {} confirmations", self.chain.confirmations),
        }
    }

    fn unsettled(&self, cause: String) -> ChainError {
        match self.versions.last().filter(|_| self.may_be_sent) {
            Some((hash, _)) => ChainError::Unsettled { transaction: hash.to_string(), cause },
            None => self.chain.unreachable(cause),
        }
    }

    /// Sends the transaction for the first time. If the chain may put it into a block at once, the
    /// questions for its receipt and for `view` go out along with it.
    async fn begin(&mut self, view: Option<Bytes>) -> Result<TransactionState, ChainError> {
        let chain = self.chain;
        if !chain.may_mine_at_once() {
            return self.poll().await;
        }
        let (raw, version) = self.sign()?;
        let view = (view.zip(self.transaction.to.to().copied()))
            .map(|(input, to)| async move { chain.call_at(to, &input, BlockId::latest()).await });
        let ((), receipt, height, view) = tokio::join!(
            biased;
            self.broadcast(&raw),
            receipt_of(chain, version.0),
            chain.height(),
            OptionFuture::from(view),
        );
        if let (Ok(Some(receipt)), Ok(height)) = (receipt, height) {
            let sent = Sent { receipt, value: version.1, view: view.and_then(Result::ok) };
            return Ok(self.mined(sent, height));
        }
        if self.is_pooled {
            chain.send_hints.note_block_time();
        }
        self.look_up().await
    }

    async fn poll(&mut self) -> Result<TransactionState, ChainError> {
        if !self.is_pooled {
            let (raw, _) = self.sign()?;
            self.broadcast(&raw).await;
        }
        self.look_up().await
    }

    fn mined(&mut self, sent: Sent, height: u64) -> TransactionState {
        // A receipt can come before `latest` has its block, and then has no confirmation yet.
        let block = sent.receipt.block_number.unwrap_or(u64::MAX);
        let depth = height.saturating_add(1).saturating_sub(block);
        (self.may_be_sent, self.waiting) = (true, None);
        let next_nonce = self.transaction.nonce.saturating_add(1);
        self.chain.send_hints.set_nonce(self.wallet.address(), next_nonce);
        TransactionState::Mined(sent.into(), depth)
    }

    /// Finds out what has become of the versions that were sent.
    async fn look_up(&mut self) -> Result<TransactionState, ChainError> {
        let chain = self.chain;
        let newest_mined = async {
            for &(hash, value) in self.versions.iter().rev() {
                if let Some(receipt) = receipt_of(chain, hash).await? {
                    return Ok(Some(Sent { receipt, value, view: None }));
                }
            }
            Ok(None)
        };
        let (sent, height) = tokio::try_join!(biased; newest_mined, chain.height())?;
        if let Some(sent) = sent {
            return Ok(self.mined(sent, height));
        }

        let nonce = self.transaction.nonce;
        let (used, pooled) = chain.nonces(self.wallet.address()).await?;
        if used > nonce {
            let since = *self.nonce_used_at.get_or_insert_with(Instant::now);
            let is_settled = !self.may_be_sent || since.elapsed() > RECEIPT_LAG;
            let is_sure = is_settled && self.is_displaced().await.unwrap_or(false);
            return Ok(if is_sure {
                TransactionState::Displaced
            } else {
                TransactionState::Waiting
            });
        }
        self.nonce_used_at = None;
        // A server that is behind lacks the earlier transaction too, but then it also lacks the blocks since.
        let is_current = height > self.earliest.saturating_add(u64::from(chain.confirmations) + 1);
        if !(is_current && pooled < nonce) {
            self.gap_since = None;
        } else if self.gap_since.get_or_insert_with(Instant::now).elapsed() > GAP_PATIENCE {
            self.gap_since = None;
            self.fill_gap(pooled).await?;
        }
        if pooled <= nonce {
            // The pool has dropped it, or a reorganisation has.
            self.is_pooled = false;
            // Some servers don't count a transaction that pays too little, and yet it has to be outbid.
            let is_final = |rejection: &mut ChainError| {
                !self.may_be_sent && !mentions(rejection, &["replacement"])
            };
            if let Some(rejection) = self.rejection.take_if(is_final) {
                return Err(rejection);
            }
        }
        self.raise_if_due(height).await?;
        Ok(TransactionState::Waiting)
    }

    /// Sends nothing to the wallet itself, in place of a transaction that a reorganisation has dropped. Until then no later
    /// one can run.
    async fn fill_gap(&self, nonce: u64) -> Result<(), ChainError> {
        let (to, gas_limit) = (self.wallet.address().into(), TRANSFER_GAS + SPARE_GAS);
        let empty = TxEip1559 {
            nonce,
            to,
            gas_limit,
            value: U256::ZERO,
            input: Bytes::new(),
            ..self.transaction.clone()
        };
        let raw = self.signed(empty)?.encoded_2718();
        // If this fails, the gap is still there at the next look.
        let _ = self.chain.request(self.chain.provider.send_raw_transaction(&raw)).await;
        Ok(())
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
            if block.transactions.iter().any(|hash| self.has_version(hash)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_version(&self, hash: &B256) -> bool {
        self.versions.iter().any(|(known, _)| known == hash)
    }

    fn signed(&self, mut transaction: TxEip1559) -> Result<TxEnvelope, ChainError> {
        let signature = (self.wallet.signer.sign_transaction_sync(&mut transaction))
            .map_err(|error| ChainError::Rejected(error.to_string()))?;
        Ok(transaction.into_signed(signature).into())
    }

    /// Signs the newest version, and returns its bytes and its entry in `versions`.
    fn sign(&mut self) -> Result<(Vec<u8>, (B256, U256)), ChainError> {
        let signed = self.signed(self.transaction.clone())?;
        let version = (*signed.tx_hash(), self.transaction.value);
        if !self.has_version(&version.0) {
            self.versions.push(version);
        }
        Ok((signed.encoded_2718(), version))
    }

    async fn broadcast(&mut self, raw: &[u8]) {
        match self.chain.request(self.chain.provider.send_raw_transaction(raw)).await {
            Err(error) if error.is_transient() || mentions(&error, &UNSURE) => {
                (self.may_be_sent, self.rejection) = (true, Some(error));
            }
            Err(error) if !mentions(&error, &KNOWN) => self.rejection = Some(error),
            _ => (self.may_be_sent, self.is_pooled, self.rejection) = (true, true, None),
        }
    }

    async fn raise_if_due(&mut self, height: u64) -> Result<(), ChainError> {
        let (since, start) = *self.waiting.get_or_insert((height, Instant::now()));
        let is_passed_by =
            height.saturating_sub(since) >= RAISE_AFTER.0 && start.elapsed() > RAISE_AFTER.1;
        if self.raises < MAX_RAISES && (is_passed_by || start.elapsed() > STALLED) {
            let (cap, tip) = self.chain.fees().await?;
            let raise =
                |fee: &mut u128, going: u128| *fee = going.max(fee.saturating_add(*fee / 4 + 1));
            let funds = self.transaction.value.saturating_add(most_for_gas(&self.transaction));
            raise(&mut self.transaction.max_fee_per_gas, cap);
            raise(&mut self.transaction.max_priority_fee_per_gas, tip);
            if self.value == Value::All {
                self.transaction.max_priority_fee_per_gas = self.transaction.max_fee_per_gas;
                self.transaction.value = funds.saturating_sub(most_for_gas(&self.transaction));
            }
            (self.is_pooled, self.waiting, self.raises) = (false, None, self.raises + 1);
        }
        Ok(())
    }
}

/// The receipt of a transaction that is in a block. Some servers make one up for the block that they
/// are building.
async fn receipt_of(chain: &Chain, hash: B256) -> Result<Option<TransactionReceipt>, ChainError> {
    let receipt = chain.request(chain.provider.get_transaction_receipt(hash)).await?;
    Ok(receipt.filter(|receipt| receipt.block_number.is_some()))
}

/// Phrases by which servers say that they have a transaction already.
const KNOWN: [&str; 3] = ["alreadyknown", "knowntransaction", "alreadyimported"];
/// Phrases in an error after which the server may still have passed the transaction on.
const UNSURE: [&str; 4] = ["internal", "timeout", "timedout", "upstream"];

fn mentions(refusal: &ChainError, any_of: &[&str]) -> bool {
    let words = refusal.to_string().to_lowercase().replace(' ', "");
    any_of.iter().any(|word| words.contains(word))
}
