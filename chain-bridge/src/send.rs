//! Getting a call into a block exactly once.
//!
//! A key has one transaction under way at a time. Calls in this process queue for the key, and a
//! transaction of another process is seen in the pool and waited for. So each call is simulated on
//! the state that it will run on, and no transaction is ever stuck behind another.

mod hints;
mod pending;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use alloy::{
    consensus::TxEip1559,
    primitives::{Bytes, TxKind},
    providers::Provider as _,
    rpc::types::{TransactionReceipt, TransactionRequest},
};
use floe_proto::{Address, U256};
use futures::{FutureExt as _, future::OptionFuture};
use tokio::{
    sync::{self, OwnedMutexGuard},
    time::{Instant, sleep},
};

use self::hints::SimulatedAhead;
use self::pending::PendingTransaction;
pub(crate) use self::{hints::SendHints, pending::DEADLINE};
use crate::{Chain, ChainError, Wallet};

/// The limit of EIP-7825.
const MAX_GAS: u64 = 1 << 24;
/// What a transfer to a wallet takes.
const TRANSFER_GAS: u64 = 21_000;
/// The most bytes of input. Pools take 128 KiB for a whole transaction, and some rollups 95,000 bytes.
const MAX_INPUT: usize = 90_000;
/// Gas that is added to an estimate, on top of a quarter of it, for state that changes before the
/// block.
const SPARE_GAS: u64 = 100_000;
/// How often other senders may take the nonce before this one gives up.
const MAX_SIGNINGS: usize = 30;
/// After these blocks or this time, a transaction in the pool counts as abandoned, and is outbid.
/// A sender that still runs has raised its fees long before.
const ABANDONED: (u64, Duration) = (8, Duration::from_secs(100));

/// The longest wait for the next block, when only that block would refuse a call.
const NEXT_BLOCK: Duration = Duration::from_secs(15);

/// The right to send with a key, which one call in this process holds at a time.
type KeyGuard = OwnedMutexGuard<()>;

async fn lock_key(key: Address) -> KeyGuard {
    static QUEUES: Mutex<BTreeMap<Address, Weak<sync::Mutex<()>>>> = Mutex::new(BTreeMap::new());
    let queue = {
        let mut queues = QUEUES.lock().unwrap_or_else(PoisonError::into_inner);
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = queues.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        queues.insert(key, Arc::downgrade(&queue));
        queue
    };
    queue.lock_owned().await
}

/// Sleeps between two polls of the chain. The pause grows with the time since `start`.
pub(crate) async fn pause(start: Instant) {
    sleep((start.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_secs(2))).await;
}

/// What a transaction sends with its call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Value {
    Exact(U256),
    /// All that the wallet holds, less the gas.
    All,
}

/// A transaction that has its confirmations.
pub(crate) struct Sent {
    pub(crate) receipt: TransactionReceipt,
    /// The coins that it has sent.
    value: U256,
    /// The answer to the sender's view, if that came along with the receipt. The server may have run the
    /// view before the transaction, so the answer itself has to show that it is recent.
    pub(crate) view: Option<Bytes>,
}

/// `view` is the input of a read of the same contract that the caller will want afterwards.
pub(crate) async fn send(
    chain: &Chain,
    wallet: &Wallet,
    to: TxKind,
    value: U256,
    input: Bytes,
    view: Option<Bytes>,
) -> Result<Sent, ChainError> {
    if input.len() > MAX_INPUT {
        return Err(ChainError::Rejected(format!(
            "it has {} bytes, which is too many",
            input.len()
        )));
    }
    Box::pin(send_value(chain, wallet, to, Value::Exact(value), input, view)).await
}

/// Empties a wallet, and returns what the receiver got.
pub(crate) async fn sweep(chain: &Chain, wallet: &Wallet, to: Address) -> Result<U256, ChainError> {
    Ok(Box::pin(send_value(chain, wallet, to.into(), Value::All, Bytes::new(), None)).await?.value)
}

fn request_of(from: Address, to: TxKind, value: U256, input: Bytes) -> TransactionRequest {
    let mut request = TransactionRequest::default().from(from).value(value).input(input.into());
    request.to = Some(to);
    request
}

/// Asks all that [`send`] asks before it signs, for a call that may follow at once. It sends nothing, and
/// keeps only answers that [`send`] would have gone on with.
pub(crate) async fn simulate_ahead(
    chain: &Chain,
    from: Address,
    to: Address,
    value: U256,
    input: Bytes,
) {
    let Some(nonce) = chain.send_hints.nonce(from) else { return };
    let request = request_of(from, to.into(), value, input);
    let answers = tokio::try_join!(chain.nonces(from), chain.head(), simulate(chain, &request));
    if let Ok(((used, pooled), head, simulation)) = answers
        && (used, pooled) == (nonce, nonce)
        && simulation.estimate.is_ok()
    {
        chain.send_hints.keep_simulation(request, SimulatedAhead { nonce, head, simulation });
    }
}

async fn send_value(
    chain: &Chain,
    wallet: &Wallet,
    to: TxKind,
    value: Value,
    input: Bytes,
    view: Option<Bytes>,
) -> Result<Sent, ChainError> {
    let from = wallet.address();
    // A receiver may need more gas to take coins than to take none.
    let estimated = if let Value::Exact(value) = value { value } else { U256::from(1) };
    let request = request_of(from, to, estimated, input);
    for signing in 0..MAX_SIGNINGS {
        let guard = lock_key(from).await;
        let (nonce, head, early) = match chain.send_hints.take_simulation(&request) {
            Some(ahead) => (ahead.nonce, ahead.head, Some(Ok(ahead.simulation))),
            None => {
                // A simulation must see all of the key's earlier transactions. So it can go out along with the
                // question for the nonce only if that nonce had been reached before, and is still the next.
                let expected = chain.send_hints.nonce(from);
                let early = OptionFuture::from(expected.map(|_| simulate(chain, &request)));
                let ((nonce, has_waited), head, early) =
                    tokio::try_join!(chain.free_nonce(from), chain.head(), early.map(Ok))?;
                (nonce, head, early.filter(|_| expected == Some(nonce) && !has_waited))
            }
        };
        if let Err(stale) = chain.check_head(head.time()).await {
            tracing::warn!("{stale}");
        }
        let complete = |found| complete(found, &request, value, nonce, head.gas_limit());
        let prepare = || async { complete(simulate(chain, &request).await?) };
        let prepared = match early {
            Some(simulation) => complete(simulation?),
            None => prepare().await,
        };
        let transaction = match prepared {
            Err(refusal @ ChainError::Reverted(_)) => {
                chain.recheck_revert(&request, prepare, refusal).await?
            }
            prepared => prepared?,
        };
        let pending = PendingTransaction::new(chain, wallet, transaction, value, head.number());
        match pending.follow(guard, view.clone()).await? {
            Some(sent) => {
                chain.last_sent.set(sent.receipt.block_number.unwrap_or_default());
                if sent.receipt.status() {
                    return Ok(sent);
                }
                // A receipt holds no revert reason, so run the same call again to get one.
                chain.try_call(&request).await?;
                return Err(ChainError::failed_in_block());
            }
            None => sleep(Duration::from_millis(rand::random_range(0..=10 * signing as u64))).await,
        }
    }
    Err(chain.unreachable("other transactions of this wallet keep getting ahead"))
}

impl Chain {
    /// What a wallet must hold to send a transaction with the most gas allowed, in wei.
    #[doc(hidden)]
    pub async fn gas_reserve(&self) -> Result<U256, ChainError> {
        Ok(U256::from(self.fees().await?.0) * U256::from(MAX_GAS))
    }

    /// Whether a transaction may be done as soon as the server has taken it, going by those so far.
    #[doc(hidden)]
    pub fn may_mine_at_once(&self) -> bool {
        self.confirmations == 1 && self.send_hints.may_mine_at_once()
    }

    /// Completes when the next transaction that was sent through this handle is in a block, and
    /// still waits for confirmations.
    #[doc(hidden)]
    pub fn next_inclusion(&self) -> impl Future<Output = ()> {
        self.inclusions.notified()
    }

    /// A fee cap that leaves the base fee room to rise, and the current tip.
    pub(crate) async fn fees(&self) -> Result<(u128, u128), ChainError> {
        let (price, tip) = tokio::try_join!(
            self.request(self.provider.get_gas_price()),
            self.request(self.provider.get_max_priority_fee_per_gas()),
        )?;
        Ok((price.saturating_mul(2).max(tip), tip))
    }

    /// Runs a transaction's call on the newest block, without sending it.
    async fn try_call(&self, request: &TransactionRequest) -> Result<(), ChainError> {
        let call = |block| self.request(self.provider.call(request.clone()).block(block));
        self.at_latest(call).await.map(drop)
    }

    /// Handles a gas estimate that reverts, by waiting while the newest block would accept the
    /// call.
    ///
    /// Estimates run on the block that is being built. If only that block refuses the call, the
    /// caller gets the refusal once the block exists, and can then read what has changed. Just
    /// after a transaction, the estimate may also come from a server that lacks that transaction,
    /// so it is repeated.
    async fn recheck_revert<F: Future<Output = Result<TxEip1559, ChainError>>>(
        &self,
        request: &TransactionRequest,
        prepare: impl Fn() -> F,
        refusal: ChainError,
    ) -> Result<TxEip1559, ChainError> {
        let (start, height) = (Instant::now(), self.height().await.ok());
        let may_lag = self.last_sent.recent().is_some();
        while self.try_call(request).await.is_ok()
            && (may_lag || self.height().await.ok() == height)
            && start.elapsed() < NEXT_BLOCK
        {
            pause(start).await;
            if may_lag {
                match prepare().await {
                    Err(ChainError::Reverted(_)) => {}
                    prepared => return prepared,
                }
            }
        }
        Err(refusal)
    }

    /// The number of a key's transactions in blocks, and that number including those in the pool.
    pub(crate) async fn nonces(&self, key: Address) -> Result<(u64, u64), ChainError> {
        let count = || self.provider.get_transaction_count(key);
        let (used, pooled) =
            tokio::try_join!(self.request(count().latest()), self.request(count().pending()))?;
        self.send_hints.set_nonce(key, used);
        Ok((used, pooled))
    }

    /// Learns a key's nonce, unless an earlier answer has given it.
    pub(crate) async fn look_up_nonce(&self, key: Address) -> Result<(), ChainError> {
        if self.send_hints.nonce(key).is_none() {
            let used = self.request(self.provider.get_transaction_count(key).latest()).await?;
            self.send_hints.set_nonce(key, used);
        }
        Ok(())
    }

    /// The key's next nonce, once no other transaction is under way with it, and whether there was one.
    async fn free_nonce(&self, key: Address) -> Result<(u64, bool), ChainError> {
        let mut waiting: Option<(u64, u64, Instant)> = None;
        loop {
            let (nonce, pooled) = self.nonces(key).await?;
            if pooled <= nonce {
                return Ok((nonce, waiting.is_some()));
            }
            let height = self.height().await?;
            waiting.take_if(|(awaited, ..)| *awaited != nonce);
            let (_, since, start) = *waiting.get_or_insert((nonce, height, Instant::now()));
            if height.saturating_sub(since) >= ABANDONED.0 || start.elapsed() > ABANDONED.1 {
                return Ok((nonce, true));
            }
            pause(start).await;
        }
    }
}

/// What the chain says about a call and its sender.
#[derive(Debug)]
struct Simulation {
    chain_id: u64,
    fees: (u128, u128),
    balance: U256,
    estimate: Result<u64, ChainError>,
}

async fn simulate(chain: &Chain, request: &TransactionRequest) -> Result<Simulation, ChainError> {
    let (provider, from) = (&chain.provider, request.from.unwrap_or_default());
    let (chain_id, fees, balance, estimate) = tokio::try_join!(
        chain.id(),
        chain.fees(),
        chain.balance(from),
        chain.request(provider.estimate_gas(request.clone())).map(Ok),
    )?;
    Ok(Simulation { chain_id, fees, balance, estimate })
}

/// Fills in gas and fees, and checks that the call succeeds and that the wallet can pay.
fn complete(
    Simulation { chain_id, fees: (cap, tip), balance, estimate }: Simulation,
    request: &TransactionRequest,
    value: Value,
    nonce: u64,
    block_gas: u64,
) -> Result<TxEip1559, ChainError> {
    let from = request.from.unwrap_or_default();
    let least = request.value.unwrap_or_default();
    let short = |needed: U256| ChainError::InsufficientFunds { wallet: from, balance, needed };
    // Servers word an estimate's failure for lack of funds in many ways, so check the balance here.
    let estimate = if balance < least { Err(short(least)) } else { estimate }?;
    let mut transaction = TxEip1559 {
        chain_id,
        nonce,
        gas_limit: gas_limit(estimate, block_gas)?,
        // If two processes signed the same call with the same nonce and fees, both would take the one
        // transaction for their own. A few random wei on the fee cap, which is never charged, keep them
        // apart.
        max_fee_per_gas: cap.saturating_add(rand::random_range(0..1 << 24)),
        max_priority_fee_per_gas: tip,
        to: request.to.unwrap_or_default(),
        value: least,
        access_list: Default::default(),
        input: request.input.input().cloned().unwrap_or_default(),
    };
    if value == Value::All {
        // Unused gas and the unused part of the fee cap would stay in the wallet. So the limit is the
        // estimate itself, and the tip takes up the whole cap.
        // Hardhat estimates one gas too much for a plain transfer.
        transaction.gas_limit = if estimate == TRANSFER_GAS + 1 { TRANSFER_GAS } else { estimate };
        transaction.max_priority_fee_per_gas = transaction.max_fee_per_gas;
        transaction.value = balance.saturating_sub(most_for_gas(&transaction)).max(least);
    }
    match transaction.value.saturating_add(most_for_gas(&transaction)) {
        needed if balance < needed => Err(short(needed)),
        _ => Ok(transaction),
    }
}

fn most_for_gas(transaction: &TxEip1559) -> U256 {
    U256::from(transaction.gas_limit) * U256::from(transaction.max_fee_per_gas)
}

/// An estimate with a margin, within what the chain takes. If a server's estimate is above the limit of
/// EIP-7825, its chain does not have that limit, and only that of a block holds.
fn gas_limit(estimate: u64, block_gas: u64) -> Result<u64, ChainError> {
    let most = if estimate > MAX_GAS { block_gas } else { block_gas.min(MAX_GAS) };
    if estimate > most {
        return Err(ChainError::Rejected(format!(
            "it needs {estimate} gas, which is more than a block has"
        )));
    }
    Ok(estimate.saturating_add(estimate / 4 + SPARE_GAS).min(most))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gas_limit_follows_the_estimate_as_far_as_the_chain_allows() {
        let limit = |estimate, block| gas_limit(estimate, block).ok();
        assert_eq!(limit(400_000, 60_000_000), Some(600_000));
        assert_eq!(limit(16_000_000, 60_000_000), Some(MAX_GAS));
        assert_eq!(limit(40_000_000, 60_000_000), Some(50_100_000));
        assert_eq!(
            [limit(7_000_000, 8_000_000), limit(9_000_000, 8_000_000)],
            [Some(8_000_000), None]
        );
    }
}
