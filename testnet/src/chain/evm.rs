//! Running calls and transactions on the EVM.

use alloy::{
    consensus::{
        Header, Receipt, ReceiptEnvelope, Transaction as _, TxEnvelope, TxType,
        transaction::SignerRecoverable as _,
    },
    eips::Decodable2718 as _,
    primitives::{Address, B256, Bytes, U256},
    rpc::types::{Log, TransactionReceipt, TransactionRequest},
};
use revm::{
    Context, DatabaseRef, ExecuteEvm as _, MainBuilder as _, MainContext as _,
    context::{
        BlockEnv, CfgEnv, DBErrorMarker, TxEnv,
        result::{ExecutionResult, ResultAndState},
    },
    primitives::hardfork::SpecId,
};

use super::ledger::{LedgerError, Snapshot};

/// The number that local development chains commonly use.
pub const CHAIN_ID: u64 = 31_337;
/// One gwei, and it never moves.
pub const BASE_FEE: u64 = 1_000_000_000;
const BLOCK_GAS: u64 = 60_000_000;
/// The limit of EIP-7825.
const TRANSACTION_GAS: u64 = 1 << 24;

/// The accounts and the storage as of one block.
pub trait State: DatabaseRef<Error: DBErrorMarker> {}

impl<T: DatabaseRef<Error: DBErrorMarker>> State for T {}

/// Why a request has no result.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The contract has refused it, with this data.
    #[error("execution reverted")]
    Reverted(Bytes),
    /// It can't be run.
    #[error("{0}")]
    Invalid(String),
    /// The chain's file has failed.
    #[error(transparent)]
    Ledger(#[from] LedgerError),
}

/// The failure of a request that can't be run.
pub fn invalid(cause: impl ToString) -> Failure {
    Failure::Invalid(cause.to_string())
}

fn wall_clock() -> u64 {
    floe_proto::time::now()
}

/// The header of a first block with the present time.
pub fn genesis() -> Header {
    Header {
        timestamp: wall_clock(),
        gas_limit: BLOCK_GAS,
        base_fee_per_gas: Some(BASE_FEE),
        ..Header::default()
    }
}

/// The header that the next block would have now.
pub(super) fn pending(state: &Snapshot) -> Result<Header, LedgerError> {
    let head = state.head()?;
    Ok(Header {
        parent_hash: head.hash_slow(),
        number: head.number + 1,
        timestamp: head.timestamp.max(wall_clock().saturating_add(state.ahead()?)),
        mix_hash: rand::random::<[u8; 32]>().into(),
        ..genesis()
    })
}

fn run(
    state: &impl State,
    header: &Header,
    basefee: u64,
    transaction: TxEnv,
) -> Result<ResultAndState, Failure> {
    let mut config = CfgEnv::new_with_spec(SpecId::OSAKA);
    config.chain_id = CHAIN_ID;
    let block = BlockEnv {
        number: U256::from(header.number),
        timestamp: U256::from(header.timestamp),
        gas_limit: header.gas_limit,
        prevrandao: Some(header.mix_hash),
        basefee,
        ..BlockEnv::default()
    };
    let mut evm =
        Context::mainnet().with_cfg(config).with_block(block).with_ref_db(state).build_mainnet();
    evm.transact(transaction).map_err(invalid)
}

/// Runs a request without fees and without keeping its changes. Returns its output and its gas.
fn simulate(
    state: &impl State,
    header: &Header,
    request: &TransactionRequest,
    gas_limit: u64,
) -> Result<(Bytes, u64), Failure> {
    let caller = request.from.unwrap_or_default();
    let transaction = TxEnv {
        caller,
        gas_limit,
        gas_price: 0,
        kind: request.to.unwrap_or_default(),
        value: request.value.unwrap_or_default(),
        data: request.input.input().cloned().unwrap_or_default(),
        nonce: state.basic_ref(caller).map_err(invalid)?.map_or(0, |account| account.nonce),
        chain_id: Some(CHAIN_ID),
        ..TxEnv::default()
    };
    match run(state, header, 0, transaction)?.result {
        ExecutionResult::Success { output, gas, .. } => {
            Ok((output.into_data(), gas.total_gas_spent()))
        }
        ExecutionResult::Revert { output, .. } => Err(Failure::Reverted(output)),
        ExecutionResult::Halt { reason, .. } => {
            Err(invalid(format_args!("execution halted: {reason:?}")))
        }
    }
}

/// The output of a request on the state after the block with this header.
pub fn call(
    state: &impl State,
    header: &Header,
    request: &TransactionRequest,
) -> Result<Bytes, Failure> {
    Ok(simulate(state, header, request, request.gas.unwrap_or(TRANSACTION_GAS))?.0)
}

/// The gas that a request needs in the block with this header. That may be more than it uses, since each level of calls
/// holds some back.
pub fn estimate(
    state: &impl State,
    header: &Header,
    request: &TransactionRequest,
) -> Result<u64, Failure> {
    let mut gas = simulate(state, header, request, TRANSACTION_GAS)?.1;
    while gas < TRANSACTION_GAS && simulate(state, header, request, gas).is_err() {
        gas = TRANSACTION_GAS.min(gas + gas / 16);
    }
    Ok(gas)
}

/// A transaction whose signature has been checked.
#[derive(Debug)]
pub struct Transaction {
    /// The transaction as it was sent.
    pub signed: TxEnvelope,
    /// Its signer.
    pub from: Address,
}

impl Transaction {
    /// Reads a signed transaction, and recovers its signer.
    pub fn decode(raw: &[u8]) -> Result<Self, Failure> {
        let signed = TxEnvelope::decode_2718_exact(raw).map_err(invalid)?;
        if matches!(signed.tx_type(), TxType::Eip4844 | TxType::Eip7702) {
            return Err(invalid("transaction type not supported"));
        }
        Ok(Self { from: signed.recover_signer().map_err(invalid)?, signed })
    }

    /// Its hash.
    pub fn hash(&self) -> B256 {
        *self.signed.tx_hash()
    }

    /// Runs it in the block with this header. It fails only if it can be in no such block.
    pub fn run(&self, state: &impl State, header: &Header) -> Result<ResultAndState, Failure> {
        let signed = &self.signed;
        let transaction = TxEnv {
            tx_type: signed.tx_type().into(),
            caller: self.from,
            gas_limit: signed.gas_limit(),
            gas_price: signed.max_fee_per_gas(),
            gas_priority_fee: signed.max_priority_fee_per_gas(),
            kind: signed.kind(),
            value: signed.value(),
            data: signed.input().clone(),
            nonce: signed.nonce(),
            chain_id: signed.chain_id(),
            access_list: signed.access_list().cloned().unwrap_or_default(),
            ..TxEnv::default()
        };
        run(state, header, BASE_FEE, transaction)
    }

    /// Its receipt, after those that come `before` it in the block.
    pub fn receipt(
        &self,
        header: &Header,
        result: ExecutionResult,
        before: &[TransactionReceipt],
    ) -> TransactionReceipt {
        let (block_hash, block_number) = (Some(header.hash_slow()), Some(header.number));
        let (status, contract_address) = (result.is_success(), result.created_address());
        let (gas_used, transaction_index) = (result.tx_gas_used(), Some(before.len() as u64));
        let log = |(index, inner)| Log {
            inner,
            block_hash,
            block_number,
            block_timestamp: Some(header.timestamp),
            transaction_hash: Some(self.hash()),
            transaction_index,
            log_index: Some(index),
            removed: false,
        };
        let first_log: u64 = before.iter().map(|receipt| receipt.logs().len() as u64).sum();
        let logs: Vec<Log> =
            (first_log..).zip(result.into_logs()).filter(|_| status).map(log).collect();
        let cumulative_gas_used =
            gas_used + before.iter().map(|receipt| receipt.gas_used).sum::<u64>();
        let inner = Receipt { status: status.into(), cumulative_gas_used, logs };
        TransactionReceipt {
            inner: ReceiptEnvelope::from_typed(self.signed.tx_type(), inner.with_bloom()),
            transaction_hash: self.hash(),
            transaction_index,
            block_hash,
            block_number,
            gas_used,
            effective_gas_price: self.signed.effective_gas_price(header.base_fee_per_gas),
            blob_gas_used: None,
            blob_gas_price: None,
            from: self.from,
            to: self.signed.to(),
            contract_address,
        }
    }
}
