//! The JSON-RPC methods of the embedded chain.

use alloy::{
    eips::BlockNumberOrTag,
    primitives::{Bytes, U64},
    rpc::types::{Filter, Log, TransactionReceipt},
};
use revm::DatabaseRef as _;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    evm::{BASE_FEE, CHAIN_ID, Failure, Machine},
    ledger::Snapshot,
};

/// Logs in a wider range than this are found through the receipts, since most blocks may be empty.
const NARROW_RANGE: u64 = 100;

/// Answers one request or a batch.
pub(super) fn answer(machine: &Machine, request: Value) -> Value {
    match request {
        Value::Array(batch) => batch.iter().map(|request| answer_one(machine, request)).collect(),
        request => answer_one(machine, &request),
    }
}

fn answer_one(machine: &Machine, request: &Value) -> Value {
    let method = request["method"].as_str().unwrap_or_default();
    let (field, value) = match dispatch(machine, method, &request["params"]) {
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

fn param<T: DeserializeOwned>(params: &Value, index: usize) -> Result<T, Failure> {
    T::deserialize(&params[index])
        .map_err(|error| Failure::Invalid(format!("parameter {index}: {error}")))
}

/// A block with the hashes of its transactions.
fn block(state: &Snapshot, number: BlockNumberOrTag) -> Result<Value, Failure> {
    let number = number.as_number().unwrap_or(state.head()?.number);
    let Some(header) = state.header(number)? else { return Ok(Value::Null) };
    let receipt = state.receipt(header.transactions_root)?;
    let mut block = json!(header);
    block["hash"] = json!(header.hash_slow());
    block["transactions"] = json!(Vec::from_iter(receipt.map(|receipt| receipt.transaction_hash)));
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
            let hash = state.header(number)?.map(|header| header.transactions_root);
            receipts.extend(hash.map(|hash| state.receipt(hash)).transpose()?.flatten());
        }
    } else {
        let topic = filter.topics[1].iter().next().filter(|_| filter.topics[1].len() == 1);
        receipts = state.receipts_with(&topic.map(ToString::to_string).unwrap_or_default())?;
        receipts
            .retain(|receipt| receipt.block_number.is_some_and(|at| (first..=last).contains(&at)));
        receipts.sort_by_key(|receipt| receipt.block_number);
    }
    let logs = receipts.iter().flat_map(|receipt| receipt.logs());
    Ok(logs.filter(|log| filter.matches(&log.inner)).cloned().collect())
}

fn dispatch(machine: &Machine, method: &str, params: &Value) -> Result<Option<Value>, Failure> {
    let state = machine.ledger.snapshot()?;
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
        "eth_getTransactionCount" => json!(U64::from(account()?.nonce)),
        "eth_getCode" => json!(state.code_by_hash_ref(account()?.code_hash)?.original_bytes()),
        "eth_getTransactionReceipt" => json!(state.receipt(param(params, 0)?)?),
        "eth_call" => json!(machine.call(&param(params, 0)?)?),
        "eth_estimateGas" => json!(U64::from(machine.estimate(&param(params, 0)?)?)),
        "eth_sendRawTransaction" => json!(machine.send(&param::<Bytes>(params, 0)?)?),
        "evm_increaseTime" => json!(machine.increase_time(param::<U64>(params, 0)?.to())?),
        "evm_mine" => machine.mine().map(|()| json!(U64::ZERO))?,
        _ => return Ok(None),
    }))
}
