//! The chain's JSON-RPC servers, and what can be wrong with them.

use std::{cell::RefCell, collections::HashMap};

use alloy::{
    eips::BlockNumberOrTag,
    primitives::{B256, Bytes, U64, U128},
    rpc::types::Filter,
};
use floe_chain::Endpoint;
use floe_testnet::{
    evm::{self, BASE_FEE, CHAIN_ID, Failure, Transaction, invalid},
    rpc::{self, param},
};
use futures::future::{BoxFuture, pending};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Blockchain, Congestion};
use crate::{
    network,
    process::{self, lock},
    timeline,
};

/// The number of servers that machines choose from.
pub(crate) const SERVERS: usize = 3;
/// The answers to calls that are kept, since all nodes ask the same of each block.
const CACHED_CALLS: usize = 4096;

/// What is wrong with a server at present.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ServerFault {
    #[default]
    None,
    /// It stays at this block, and passes no transaction on.
    Stuck(u64),
    /// It is this many blocks behind.
    Lagging(u64),
    /// It is many servers behind one URL, and each request goes to one that is up to this many blocks behind.
    Uneven(u64),
    /// It has the state of only the two newest blocks.
    Pruned,
    /// It runs a third of the requests, and breaks every connection before it has answered.
    Dropping,
    /// It never answers.
    Silent,
}

thread_local! {
    static FAULTS: RefCell<[ServerFault; SERVERS]> = RefCell::default();
    static CALLS: RefCell<HashMap<(B256, Value), Value>> = RefCell::default();
}

pub(crate) fn fault(server: usize) -> ServerFault {
    FAULTS.with_borrow(|faults| faults[server])
}

pub(crate) fn set_fault(server: usize, fault: ServerFault) {
    FAULTS.with_borrow_mut(|faults| faults[server] = fault);
}

pub(crate) fn endpoint(server: usize) -> Endpoint {
    format!("http://server{server}.invalid").parse().unwrap()
}

/// A server that answers at once, and to which no fault applies.
pub(crate) fn perfect() -> Endpoint {
    "http://perfect.invalid".parse().unwrap()
}

/// Like [`perfect`], but its newest block is the final one.
pub(crate) fn finalized() -> Endpoint {
    "http://final.invalid".parse().unwrap()
}

/// Carries a request of the running process to a server, and its answer back.
pub(crate) fn post(
    endpoint: &Endpoint,
    body: String,
) -> BoxFuture<'static, Option<reqwest::Response>> {
    let name = endpoint.as_str().trim_start_matches("http://").trim_end_matches(".invalid/");
    let (server, is_final) =
        (name.strip_prefix("server").and_then(|number| number.parse().ok()), name == "final");
    let process = process::current();
    Box::pin(async move {
        let Some(server) = server else {
            let lag = if is_final { super::with(|chain| chain.final_depth) } else { 0 };
            return Some(answer(ServerFault::Lagging(lag), &body));
        };
        if !process.may_send() {
            return pending().await;
        }
        let travel = async || {
            sleep(network::transit_time(&[&process.machine])).await;
            if lock(&process.machine.conditions).is_cut_off || fault(server) == ServerFault::Silent
            {
                pending::<()>().await;
            }
        };
        travel().await;
        let response = match fault(server) {
            ServerFault::Dropping if rand::random_ratio(1, 3) => {
                Some(answer(ServerFault::None, &body)).filter(|_| false)
            }
            ServerFault::Dropping => None,
            fault => Some(answer(fault, &body)),
        };
        travel().await;
        response
    })
}

fn answer(fault: ServerFault, body: &str) -> reqwest::Response {
    let request: Value = serde_json::from_str(body).expect("Floe sends JSON");
    let text = super::with(|chain| {
        let lag = match fault {
            ServerFault::Stuck(block) => chain.height().saturating_sub(block),
            ServerFault::Lagging(blocks) => blocks,
            ServerFault::Uneven(blocks) => rand::random_range(0..=blocks),
            _ => 0,
        };
        let mut server = Server { chain, lag, fault };
        rpc::answer(&request, &mut |method, params| server.dispatch(method, params)).to_string()
    });
    timeline::trace(text.as_bytes());
    http::Response::new(text).into()
}

/// A server for the time of one request.
struct Server<'a> {
    chain: &'a mut Blockchain,
    lag: u64,
    fault: ServerFault,
}

impl Server<'_> {
    fn head(&self) -> u64 {
        self.chain.height().saturating_sub(self.lag)
    }

    /// The number of the block that a parameter names, if the server has that block.
    fn block(&self, params: &Value, index: usize) -> Result<Option<u64>, Failure> {
        Ok(match param(params, index)? {
            Some(BlockNumberOrTag::Number(number)) => {
                Some(number).filter(|number| *number <= self.head())
            }
            Some(BlockNumberOrTag::Finalized) => {
                Some(self.head().saturating_sub(self.chain.final_depth))
            }
            _ => Some(self.head()),
        })
    }

    /// The same, for a request that needs the block's state.
    fn state_block(&self, params: &Value, index: usize) -> Result<u64, Failure> {
        match self.block(params, index)? {
            None => Err(invalid("header not found")),
            Some(number) if self.fault == ServerFault::Pruned && number + 2 <= self.head() => {
                Err(invalid("missing trie node"))
            }
            Some(number) => Ok(number),
        }
    }

    fn header(&self, number: u64) -> Value {
        let block = &self.chain.blocks[number as usize];
        json!({
            "number": U64::from(number),
            "hash": self.chain.history.hashes[number as usize],
            "timestamp": U64::from(block.header.timestamp),
            "gasLimit": U64::from(block.header.gas_limit),
            "baseFeePerGas": U64::from(BASE_FEE),
            "transactions": Vec::from_iter(block.transactions.iter().map(Transaction::hash)),
        })
    }

    fn logs(&self, filter: &Filter) -> Value {
        let (first, last) = (
            filter.get_from_block().unwrap_or(self.head()),
            filter.get_to_block().unwrap_or(u64::MAX),
        );
        let receipts = (first..=last.min(self.head()))
            .flat_map(|number| &self.chain.blocks[number as usize].receipts);
        json!(Vec::from_iter(
            receipts.flat_map(|receipt| receipt.logs()).filter(|log| filter.matches(&log.inner))
        ))
    }

    fn call(&self, params: &Value) -> Result<Value, Failure> {
        let (chain, block) = (&*self.chain, self.state_block(params, 1)?);
        let key = (chain.history.hashes[block as usize], params[0].clone());
        if let Some(known) = CALLS.with_borrow(|calls| calls.get(&key).cloned()) {
            return Ok(known);
        }
        let output = json!(evm::call(
            &chain.state(block),
            &chain.blocks[block as usize].header,
            &param(params, 0)?
        )?);
        CALLS.with_borrow_mut(|calls| {
            if calls.len() >= CACHED_CALLS {
                calls.clear();
            }
            calls.insert(key, output.clone());
        });
        Ok(output)
    }

    fn estimate(&self, params: &Value) -> Result<u64, Failure> {
        let (chain, head) = (&*self.chain, self.head());
        // A server that is behind builds on its own newest block, at the time of the one that followed it.
        let next = chain.blocks.get(head as usize + 1).map(|next| next.header.clone());
        evm::estimate(
            &chain.state(head),
            &next.unwrap_or_else(|| chain.next_header(head)),
            &param(params, 0)?,
        )
    }

    fn dispatch(&mut self, method: &str, params: &Value) -> Result<Option<Value>, Failure> {
        let (chain, head) = (&*self.chain, self.head());
        let tip = if let Congestion::Dear(tip) = chain.congestion { tip } else { 0 };
        let account = || {
            Ok::<_, Failure>(chain.state(self.state_block(params, 1)?).account(param(params, 0)?))
        };
        Ok(Some(match method {
            "eth_chainId" => json!(U64::from(CHAIN_ID)),
            "eth_blockNumber" => json!(U64::from(head)),
            "eth_getBlockByNumber" => {
                self.block(params, 0)?.map_or(Value::Null, |number| self.header(number))
            }
            "eth_getLogs" => self.logs(&param(params, 0)?),
            "eth_gasPrice" => json!(U128::from(u128::from(BASE_FEE) + tip)),
            "eth_maxPriorityFeePerGas" => json!(U128::from(tip)),
            "eth_getBalance" => json!(account()?.balance),
            "eth_getTransactionCount" if params[1] == "pending" => {
                json!(U64::from(chain.pending_nonce(param(params, 0)?, head)))
            }
            "eth_getTransactionCount" => json!(U64::from(account()?.nonce)),
            "eth_getCode" => json!(account()?.code.unwrap_or_default().original_bytes()),
            "eth_getStorageAt" => {
                json!(B256::from(
                    chain
                        .state(self.state_block(params, 2)?)
                        .slot(param(params, 0)?, param(params, 1)?)
                ))
            }
            "eth_getTransactionReceipt" => {
                let place = chain
                    .places
                    .get(&param::<B256>(params, 0)?)
                    .filter(|(block, _)| *block as u64 <= head);
                json!(place.map(|(block, at)| &chain.blocks[*block].receipts[*at]))
            }
            "eth_call" => self.call(params)?,
            "eth_estimateGas" => json!(U64::from(self.estimate(params)?)),
            "eth_sendRawTransaction" => {
                let transaction = Transaction::decode(&param::<Bytes>(params, 0)?)?;
                let hash = transaction.hash();
                if !matches!(self.fault, ServerFault::Stuck(_)) {
                    self.chain.submit(transaction)?;
                }
                json!(hash)
            }
            _ => return Ok(None),
        }))
    }
}
