//! The chain's state on disk, in format 1.

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use alloy::{
    consensus::Header,
    primitives::{Address, B256, U256, keccak256},
    rpc::types::TransactionReceipt,
};
use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase as _, ReadableTable as _,
    TableDefinition, WriteTransaction,
};
use revm::{
    DatabaseRef,
    bytecode::Bytecode,
    database_interface::DBErrorMarker,
    state::{AccountInfo, EvmState},
};

type Word = [u8; 32];
/// Code with its jump table, which takes longer to work out than most calls take to run.
type Analysed = Arc<Mutex<HashMap<B256, Bytecode>>>;

const FORMAT: u64 = 1;
const MAX_ANALYSED: usize = 64;
const CACHE_BYTES: usize = 32 << 20;
/// `format`, and `ahead`: the seconds by which the chain's clock leads the wall clock.
const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");
/// The nonce, the balance and the hash of the code.
const ACCOUNTS: TableDefinition<'_, [u8; 20], (u64, Word, Word)> = TableDefinition::new("accounts");
const CODE: TableDefinition<'_, Word, &[u8]> = TableDefinition::new("code");
const STORAGE: TableDefinition<'_, ([u8; 20], Word), Word> = TableDefinition::new("storage");
/// Headers and receipts are kept as the JSON of Ethereum's RPC.
const HEADERS: TableDefinition<'_, u64, &str> = TableDefinition::new("headers");
const RECEIPTS: TableDefinition<'_, Word, &str> = TableDefinition::new("receipts");
/// The hashes of a block's transactions, if it has several. The hash of a single one is in the block's
/// header, as its `transactions_root`. A file may lack this table.
const BODIES: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("bodies");

/// Why the chain's file can't be used.
#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error(transparent)]
    Database(redb::Error),
    #[error("it has format {0}, and this floe reads format {FORMAT}; upgrade floe")]
    Format(u64),
    #[error("the chain's file is damaged; start a testnet in a new folder")]
    Damaged,
}

impl DBErrorMarker for LedgerError {}

/// Lets `?` take any of redb's errors.
fn db<T>(result: Result<T, impl Into<redb::Error>>) -> Result<T, LedgerError> {
    result.map_err(|error| LedgerError::Database(error.into()))
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("RPC types are JSON")
}

#[derive(Debug)]
pub(super) struct Ledger {
    database: Database,
    analysed: Analysed,
    /// If set, contracts see block hashes that follow from it and the block's number alone.
    pub(super) seed: Option<u64>,
}

impl Ledger {
    pub(super) fn open(
        path: &Path,
        genesis: Header,
        founder: Address,
    ) -> Result<Self, LedgerError> {
        let database = db(Database::builder().set_cache_size(CACHE_BYTES).create(path))?;
        let ledger = Self { database, analysed: Analysed::default(), seed: None };
        ledger.write(|transaction| {
            db(transaction.open_table(BODIES))?;
            let mut meta = db(transaction.open_table(META))?;
            match db(meta.insert("format", FORMAT))?.map(|format| format.value()) {
                Some(FORMAT) => return Ok(()),
                Some(other) => return Err(LedgerError::Format(other)),
                None => {}
            }
            let funds = U256::from(10).pow(U256::from(27)).to_be_bytes();
            db(db(transaction.open_table(ACCOUNTS))?
                .insert(founder.into_array(), (0, funds, AccountInfo::default().code_hash.0)))?;
            put_block(transaction, &genesis, &[], &[])
        })?;
        Ok(ledger)
    }

    pub(super) fn snapshot(&self) -> Result<Snapshot, LedgerError> {
        let transaction = db(self.database.begin_read())?;
        let storage = db(transaction.open_table(STORAGE))?;
        Ok(Snapshot { transaction, storage, analysed: self.analysed.clone(), seed: self.seed })
    }

    pub(super) fn append(
        &self,
        header: &Header,
        changes: &[EvmState],
        receipts: &[TransactionReceipt],
    ) -> Result<(), LedgerError> {
        self.write(|transaction| put_block(transaction, header, changes, receipts))
    }

    pub(super) fn set_ahead(&self, seconds: u64) -> Result<(), LedgerError> {
        self.write(|transaction| {
            db(db(transaction.open_table(META))?.insert("ahead", seconds)).map(drop)
        })
    }

    fn write(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), LedgerError>,
    ) -> Result<(), LedgerError> {
        let mut transaction = db(self.database.begin_write())?;
        transaction.set_quick_repair(true);
        change(&transaction)?;
        db(transaction.commit())
    }
}

fn put_block(
    transaction: &WriteTransaction,
    header: &Header,
    changes: &[EvmState],
    receipts: &[TransactionReceipt],
) -> Result<(), LedgerError> {
    db(db(transaction.open_table(HEADERS))?.insert(header.number, &*json(header)))?;
    let mut table = db(transaction.open_table(RECEIPTS))?;
    for receipt in receipts {
        db(table.insert(receipt.transaction_hash.0, &*json(receipt)))?;
    }
    if receipts.len() > 1 {
        let hashes = Vec::from_iter(receipts.iter().flat_map(|receipt| receipt.transaction_hash.0));
        db(db(transaction.open_table(BODIES))?.insert(header.number, &hashes[..]))?;
    }
    let mut accounts = db(transaction.open_table(ACCOUNTS))?;
    let mut code = db(transaction.open_table(CODE))?;
    let mut storage = db(transaction.open_table(STORAGE))?;
    for (address, account) in changes.iter().flatten().filter(|(_, account)| account.is_touched()) {
        let (address, info) = (address.into_array(), &account.info);
        // Only a contract created in the same transaction can destroy itself, so it has no storage.
        if account.is_selfdestructed() || account.is_empty() {
            db(accounts.remove(address))?;
            continue;
        }
        db(accounts.insert(address, (info.nonce, info.balance.to_be_bytes(), info.code_hash.0)))?;
        if let Some(bytecode) = info.code.as_ref().filter(|_| account.is_created()) {
            db(code.insert(info.code_hash.0, bytecode.original_byte_slice()))?;
        }
        for (slot, value) in account.changed_storage_slots() {
            db(storage.insert((address, slot.to_be_bytes()), value.present_value.to_be_bytes()))?;
        }
    }
    Ok(())
}

/// The chain as of one block.
pub(super) struct Snapshot {
    transaction: ReadTransaction,
    storage: ReadOnlyTable<([u8; 20], Word), Word>,
    analysed: Analysed,
    seed: Option<u64>,
}

impl Snapshot {
    pub(super) fn head(&self) -> Result<Header, LedgerError> {
        let headers = db(self.transaction.open_table(HEADERS))?;
        let last = db(headers.last())?;
        last.and_then(|(_, header)| serde_json::from_str(header.value()).ok())
            .ok_or(LedgerError::Damaged)
    }

    pub(super) fn header(&self, number: u64) -> Result<Option<Header>, LedgerError> {
        let headers = db(self.transaction.open_table(HEADERS))?;
        let found = db(headers.get(number))?;
        found
            .map(|header| serde_json::from_str(header.value()).map_err(|_| LedgerError::Damaged))
            .transpose()
    }

    pub(super) fn receipt(&self, hash: B256) -> Result<Option<TransactionReceipt>, LedgerError> {
        let receipts = db(self.transaction.open_table(RECEIPTS))?;
        let found = db(receipts.get(hash.0))?;
        found
            .map(|receipt| serde_json::from_str(receipt.value()).map_err(|_| LedgerError::Damaged))
            .transpose()
    }

    /// The receipts of a block, in its order.
    pub(super) fn receipts_in(
        &self,
        header: &Header,
    ) -> Result<Vec<TransactionReceipt>, LedgerError> {
        let hashes: Vec<Word> =
            match db(db(self.transaction.open_table(BODIES))?.get(header.number))? {
                Some(body) => body.value().as_chunks().0.to_vec(),
                None => vec![header.transactions_root.0],
            };
        hashes.into_iter().filter_map(|hash| self.receipt(hash.into()).transpose()).collect()
    }

    /// The receipts whose JSON has this text, in no order.
    pub(super) fn receipts_with(&self, text: &str) -> Result<Vec<TransactionReceipt>, LedgerError> {
        let mut found: Vec<TransactionReceipt> = Vec::new();
        for entry in db(db(self.transaction.open_table(RECEIPTS))?.iter())? {
            let (_, receipt) = db(entry)?;
            if receipt.value().contains(text) {
                found
                    .push(serde_json::from_str(receipt.value()).map_err(|_| LedgerError::Damaged)?);
            }
        }
        Ok(found)
    }

    pub(super) fn ahead(&self) -> Result<u64, LedgerError> {
        Ok(db(db(self.transaction.open_table(META))?.get("ahead"))?
            .map_or(0, |seconds| seconds.value()))
    }

    pub(super) fn account(&self, address: Address) -> Result<AccountInfo, LedgerError> {
        Ok(self.basic_ref(address)?.unwrap_or_default())
    }
}

impl DatabaseRef for Snapshot {
    type Error = LedgerError;

    fn basic_ref(&self, address: Address) -> Result<Option<AccountInfo>, LedgerError> {
        let found = db(db(self.transaction.open_table(ACCOUNTS))?.get(address.into_array()))?
            .map(|account| account.value());
        Ok(found.map(|(nonce, balance, code_hash)| AccountInfo {
            nonce,
            balance: U256::from_be_bytes(balance),
            code_hash: code_hash.into(),
            code: None,
            ..AccountInfo::default()
        }))
    }

    fn code_by_hash_ref(&self, hash: B256) -> Result<Bytecode, LedgerError> {
        let analysed = || self.analysed.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(code) = analysed().get(&hash) {
            return Ok(code.clone());
        }
        let table = db(self.transaction.open_table(CODE))?;
        let Some(code) = db(table.get(hash.0))? else {
            return Ok(Bytecode::default());
        };
        let code = Bytecode::new_raw_checked(code.value().to_vec().into())
            .map_err(|_| LedgerError::Damaged)?;
        if analysed().len() < MAX_ANALYSED {
            analysed().insert(hash, code.clone());
        }
        Ok(code)
    }

    fn storage_ref(&self, address: Address, slot: U256) -> Result<U256, LedgerError> {
        let value = db(self.storage.get((address.into_array(), slot.to_be_bytes())))?;
        Ok(value.map_or(U256::ZERO, |value| U256::from_be_bytes(value.value())))
    }

    fn block_hash_ref(&self, number: u64) -> Result<B256, LedgerError> {
        Ok(match self.seed {
            Some(seed) => keccak256([seed, number].map(u64::to_be_bytes).as_flattened()),
            None => self.header(number)?.ok_or(LedgerError::Damaged)?.hash_slow(),
        })
    }
}
