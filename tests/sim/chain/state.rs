//! The accounts and the storage as of every block.

use std::{collections::HashMap, convert::Infallible};

use alloy::primitives::{Address, B256, U256};
use revm::{
    DatabaseRef,
    bytecode::Bytecode,
    state::{AccountInfo, EvmState},
};

/// The values that something has had, oldest first, each with the block that has set it.
type Versions<T> = Vec<(u64, T)>;

fn value_at<T>(versions: Option<&Versions<T>>, block: u64) -> Option<&T> {
    versions?.iter().rfind(|(since, _)| *since <= block).map(|(_, value)| value)
}

#[derive(Default)]
pub(super) struct History {
    accounts: HashMap<Address, Versions<AccountInfo>>,
    storage: HashMap<(Address, U256), Versions<U256>>,
    pub(super) hashes: Vec<B256>,
}

impl History {
    pub(super) fn fund(&mut self, wallet: Address, balance: U256) {
        self.accounts.insert(wallet, vec![(0, AccountInfo { balance, ..AccountInfo::default() })]);
    }

    pub(super) fn commit(&mut self, block: u64, changes: EvmState) {
        for (address, account) in changes.into_iter().filter(|(_, account)| account.is_touched()) {
            for (slot, value) in account.changed_storage_slots() {
                self.storage
                    .entry((address, *slot))
                    .or_default()
                    .push((block, value.present_value));
            }
            self.accounts.entry(address).or_default().push((block, account.info));
        }
    }

    /// Forgets all blocks after `block`.
    pub(super) fn revert_to(&mut self, block: u64) {
        self.accounts
            .values_mut()
            .for_each(|versions| versions.retain(|(since, _)| *since <= block));
        self.storage
            .values_mut()
            .for_each(|versions| versions.retain(|(since, _)| *since <= block));
        self.hashes.truncate(block as usize + 1);
    }
}

/// The state after one block.
pub(super) struct StateAt<'a> {
    pub(super) history: &'a History,
    pub(super) block: u64,
}

impl StateAt<'_> {
    pub(super) fn account(&self, address: Address) -> AccountInfo {
        value_at(self.history.accounts.get(&address), self.block).cloned().unwrap_or_default()
    }

    pub(super) fn slot(&self, address: Address, slot: U256) -> U256 {
        value_at(self.history.storage.get(&(address, slot)), self.block)
            .copied()
            .unwrap_or_default()
    }
}

impl DatabaseRef for StateAt<'_> {
    type Error = Infallible;

    fn basic_ref(&self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        Ok(value_at(self.history.accounts.get(&address), self.block).cloned())
    }

    /// Every account comes with its code, so this is asked only for accounts that have none.
    fn code_by_hash_ref(&self, _: B256) -> Result<Bytecode, Infallible> {
        Ok(Bytecode::default())
    }

    fn storage_ref(&self, address: Address, slot: U256) -> Result<U256, Infallible> {
        Ok(self.slot(address, slot))
    }

    fn block_hash_ref(&self, number: u64) -> Result<B256, Infallible> {
        Ok(self.history.hashes.get(number as usize).copied().unwrap_or_default())
    }
}
