//! Getting one transaction into a block, once.
//!
//! A signed transaction may be sent any number of times. A new one is signed only when another
//! transaction has taken the old one's nonce, after which the old one can never run.

use std::time::Duration;

use alloy::{
    consensus::{SignableTransaction as _, TxEip1559, TxEnvelope},
    eips::{BlockId, Encodable2718 as _},
    network::TxSignerSync as _,
    primitives::{Bytes, TxKind},
    providers::Provider as _,
    rpc::types::{TransactionReceipt, TransactionRequest},
};
use floe_proto::{Address, U256};
use tokio::time::{Instant, sleep};

use crate::{Chain, ChainError, Wallet};

/// The limit of EIP-7825.
const MAX_GAS: u64 = 1 << 24;
/// Room for state that changes between the estimate and the block, beside a quarter on top.
const SPARE_GAS: u64 = 100_000;
/// How often other senders may take the nonce before this one gives up.
const MAX_SIGNINGS: usize = 30;
const INCLUSION_DEADLINE: Duration = Duration::from_secs(180);
/// How long the endpoint may stay silent while a transaction is under way.
const OUTAGE_DEADLINE: Duration = Duration::from_secs(5);

pub(crate) async fn send(
    chain: &Chain,
    wallet: &Wallet,
    to: TxKind,
    value: U256,
    input: Bytes,
) -> Result<TransactionReceipt, ChainError> {
    let mut request =
        TransactionRequest::default().from(wallet.address()).value(value).input(input.into());
    request.to = Some(to);
    for signing in 0..MAX_SIGNINGS {
        let mut transaction = prepare(chain, wallet.address(), &request).await?;
        let nonce = transaction.nonce;
        let signature = (wallet.0.sign_transaction_sync(&mut transaction))
            .map_err(|error| ChainError::Rejected(error.to_string()))?;
        let signed: TxEnvelope = transaction.into_signed(signature).into();
        match follow(chain, wallet.address(), nonce, &signed).await? {
            Some(receipt) if receipt.status() => return Ok(receipt),
            Some(_) => {
                // A receipt holds no reason, but the same call gives it.
                chain.request(chain.provider.call(request).block(BlockId::latest())).await?;
                return Err(ChainError::Reverted("the transaction failed in its block".into()));
            }
            None => sleep(Duration::from_millis(rand::random_range(0..=10 * signing as u64))).await,
        }
    }
    Err(chain.endpoint.unreachable("other transactions of this wallet keep getting ahead"))
}

/// Fills in gas, fees and nonce, and checks that the call succeeds and that the wallet can pay.
async fn prepare(
    chain: &Chain,
    from: Address,
    request: &TransactionRequest,
) -> Result<TxEip1559, ChainError> {
    let provider = &chain.provider;
    let facts = async {
        tokio::try_join!(
            chain.request(provider.get_chain_id()),
            chain.request(provider.get_transaction_count(from).pending()),
            chain.request(provider.get_gas_price()),
            chain.request(provider.get_max_priority_fee_per_gas()),
            chain.balance(from),
        )
    };
    let (facts, estimate) =
        tokio::join!(facts, chain.request(provider.estimate_gas(request.clone())));
    let (chain_id, nonce, gas_price, tip, balance) = facts?;

    let value = request.value.unwrap_or_default();
    let short = |needed: U256| ChainError::InsufficientFunds { wallet: from, balance, needed };
    // Endpoints word this failure of an estimate in many ways.
    let estimate = if balance < value { Err(short(value)) } else { estimate }?;
    let gas_limit = estimate.saturating_add(estimate / 4 + SPARE_GAS).min(MAX_GAS);
    // Two processes that sign the same call with the same nonce must not take it for one that both
    // have paid for, so the fee cap, which is never charged, gets a few random wei.
    let salt: u128 = rand::random_range(0..1 << 24);
    let max_fee_per_gas = gas_price.saturating_mul(2).max(tip).saturating_add(salt);
    let needed = value.saturating_add(U256::from(gas_limit) * U256::from(max_fee_per_gas));
    if balance < needed {
        return Err(short(needed));
    }
    Ok(TxEip1559 {
        chain_id,
        nonce,
        gas_limit,
        max_fee_per_gas,
        max_priority_fee_per_gas: tip,
        to: request.to.unwrap_or_default(),
        value,
        access_list: Default::default(),
        input: request.input.input().cloned().unwrap_or_default(),
    })
}

/// Sends a transaction until it has a receipt, or another one has its nonce.
async fn follow(
    chain: &Chain,
    from: Address,
    nonce: u64,
    signed: &TxEnvelope,
) -> Result<Option<TransactionReceipt>, ChainError> {
    let (provider, raw) = (&chain.provider, signed.encoded_2718());
    let start = Instant::now();
    let (mut last_answer, mut accepted) = (start, false);
    loop {
        let mut rejection: Option<ChainError> = None;
        let look = async {
            if !accepted {
                match chain.request(provider.send_raw_transaction(&raw)).await {
                    Ok(_) => accepted = true,
                    Err(error) if error.is_transient() => return Err(error),
                    Err(error) => rejection = Some(error),
                }
            }
            // In this order, a used nonce without a receipt was used by another transaction.
            let used = chain.request(provider.get_transaction_count(from).latest()).await? > nonce;
            let receipt =
                chain.request(provider.get_transaction_receipt(*signed.tx_hash())).await?;
            let pooled = rejection.is_some()
                && chain.request(provider.get_transaction_count(from).pending()).await? > nonce;
            Ok((receipt, used, pooled))
        };
        match (look.await, rejection) {
            (Ok((Some(receipt), ..)), _) => return Ok(Some(receipt)),
            (Ok((None, true, _)), _) => return Ok(None),
            (Ok((None, false, false)), Some(rejection)) => return Err(rejection),
            (Ok(_), _) => last_answer = Instant::now(),
            (Err(error), _) if last_answer.elapsed() > OUTAGE_DEADLINE => return Err(error),
            (Err(_), _) => {}
        }
        if start.elapsed() > INCLUSION_DEADLINE {
            let cause = format_args!("transaction {} is in no block yet", signed.tx_hash());
            return Err(chain.endpoint.unreachable(cause));
        }
        sleep((start.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_secs(2))).await;
    }
}
