//! The JSON-RPC methods of the embedded chain.

use alloy::{
    eips::BlockNumberOrTag,
    primitives::{B256, Bytes, U64},
    rpc::types::{Filter, Log, TransactionReceipt},
};
use revm::DatabaseRef as _;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    evm::{self, BASE_FEE, CHAIN_ID, Failure},
    ledger::Snapshot,
    miner::Miner,
};

/// Logs in a wider range than this are found through the receipts, since most blocks may be empty.
const NARROW_RANGE: u64 = 100;

/// Answers one request or a batch. `dispatch` gives the result of a method with its parameters, or `None` if there is no
/// such method.
pub fn answer(
    request: &Value,
    dispatch: &mut impl FnMut(&str, &Value) -> Result<Option<Value>, Failure>,
) -> Value {
    if let Value::Array(batch) = request {
        return batch.iter().map(|request| answer(request, dispatch)).collect();
    }
    let method = request["method"].as_str().unwrap_or_default();
    let (field, value) = match dispatch(method, &request["params"]) {
        Ok(Some(result)) => ("result", result),
        Ok(None) => {
            ("error", json!({ "code": -32601, "message": "the embedded chain has no such method" }))
        }
        Err(Failure::Reverted(data)) => {
            ("error", json!({ "code": 3, "message": "execution reverted", "data": data }))
        }
        Err(failure) => ("error", json!({ "code": -32000, "message": failure.to_string() })),
    };
    json!({ "jsonrpc": "2.0", "id": request["id"], field: value })
}

/// The parameter of a request at this position.
pub fn param<T: DeserializeOwned>(params: &Value, index: usize) -> Result<T, Failure> {
    T::deserialize(&params[index])
        .map_err(|error| Failure::Invalid(format!("parameter {index}: {error}")))
}

/// A block with the hashes of its transactions.
fn block(state: &Snapshot, number: BlockNumberOrTag) -> Result<Value, Failure> {
    let number = number.as_number().unwrap_or(state.head()?.number);
    let Some(header) = state.header(number)? else { return Ok(Value::Null) };
    let receipts = state.receipts_in(&header)?;
    let mut block = json!(header);
    block["hash"] = json!(header.hash_slow());
    block["transactions"] =
        json!(Vec::from_iter(receipts.iter().map(|receipt| receipt.transaction_hash)));
    Ok(block)
}

fn logs(state: &Snapshot, filter: &Filter) -> Result<Vec<Log>, Failure> {
    let head = state.head()?.number;
    let (first, last) =
        (filter.get_from_block().unwrap_or(head), filter.get_to_block().unwrap_or(head).min(head));
    if filter.get_block_hash().is_some() {
        return Err(Failure::Invalid("give a range of block numbers".into()));
    }
    let mut receipts: Vec<TransactionReceipt> = Vec::new();
    if last.saturating_sub(first) < NARROW_RANGE {
        for number in first..=last {
            if let Some(header) = state.header(number)? {
                receipts.extend(state.receipts_in(&header)?);
            }
        }
    } else {
        let topic = filter.topics[1].iter().next().filter(|_| filter.topics[1].len() == 1);
        receipts = state.receipts_with(&topic.map(ToString::to_string).unwrap_or_default())?;
        receipts
            .retain(|receipt| receipt.block_number.is_some_and(|at| (first..=last).contains(&at)));
        receipts.sort_by_key(|receipt| (receipt.block_number, receipt.transaction_index));
    }
    let logs = receipts.iter().flat_map(|receipt| receipt.logs());
    Ok(logs.filter(|log| filter.matches(&log.inner)).cloned().collect())
}

pub(super) fn dispatch(
    miner: &Miner,
    method: &str,
    params: &Value,
) -> Result<Option<Value>, Failure> {
    let state = miner.ledger.snapshot()?;
    let asks_for_block =
        matches!(method, "eth_call" | "eth_getBalance" | "eth_getCode" | "eth_getTransactionCount");
    if asks_for_block
        && let Some(BlockNumberOrTag::Number(number)) = param(params, 1)?
        && number != state.head()?.number
    {
        return Err(Failure::Invalid("the embedded chain keeps only the newest state".into()));
    }
    let account = || Ok::<_, Failure>(state.account(param(params, 0)?)?);
    Ok(Some(match method {
        "eth_chainId" => json!(U64::from(CHAIN_ID)),
        "eth_blockNumber" => json!(U64::from(state.head()?.number)),
        "eth_getBlockByNumber" => block(&state, param(params, 0)?)?,
        "eth_getLogs" => json!(logs(&state, &param(params, 0)?)?),
        "eth_gasPrice" => json!(U64::from(BASE_FEE)),
        "eth_maxPriorityFeePerGas" => json!(U64::ZERO),
        "eth_getBalance" => json!(account()?.balance),
        "eth_getTransactionCount" if params[1] == "pending" => {
            json!(U64::from(miner.pending_nonce(param(params, 0)?)?))
        }
        "eth_getTransactionCount" => json!(U64::from(account()?.nonce)),
        "eth_getCode" => json!(state.code_by_hash_ref(account()?.code_hash)?.original_bytes()),
        "eth_getStorageAt" => {
            json!(B256::from(state.storage_ref(param(params, 0)?, param(params, 1)?)?))
        }
        "eth_getTransactionReceipt" => json!(state.receipt(param(params, 0)?)?),
        "eth_call" => json!(evm::call(&state, &state.head()?, &param(params, 0)?)?),
        "eth_estimateGas" => {
            json!(U64::from(evm::estimate(&state, &evm::pending(&state)?, &param(params, 0)?)?))
        }
        "eth_sendRawTransaction" => json!(miner.send(&param::<Bytes>(params, 0)?)?),
        "evm_increaseTime" => json!(miner.increase_time(param::<U64>(params, 0)?.to())?),
        "evm_mine" => miner.mine().map(|()| json!(U64::ZERO))?,
        _ => return Ok(None),
    }))
}
