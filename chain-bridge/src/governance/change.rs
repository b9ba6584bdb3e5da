//! What a proposal changes, and the call that the timelock makes for that.

use std::time::Duration;

use alloy::{primitives::Bytes, sol_types::SolCall};
use floe_proto::{Address, U256};

use super::Contract;
use crate::{
    Parameters,
    abi::{Staking, StakingState, governing::Governance, insured::Insurance, upgradeAndCallCall},
    insurance::Policy,
};

/// The settings that a vote can change. [`Genesis`](crate::Genesis) explains them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    /// The time from one epoch's end to the next.
    pub epoch_length: Duration,
    /// The least stake that registers a node, or gets it a seat.
    pub min_stake: U256,
    /// The time from a challenge's start to its deadline.
    pub round_length: Duration,
    /// The most blobs on which one node is challenged.
    pub sample: u32,
}

impl Settings {
    pub(crate) fn to_abi(self) -> StakingState::Settings {
        let seconds = |time: Duration| time.as_secs().try_into().unwrap_or(u32::MAX);
        StakingState::Settings {
            minStake: self.min_stake.saturating_to(),
            epochSeconds: seconds(self.epoch_length),
            window: seconds(self.round_length),
            sample: self.sample,
        }
    }

    pub(super) fn from_abi(settings: StakingState::Settings) -> Self {
        Self {
            epoch_length: Duration::from_secs(settings.epochSeconds.into()),
            min_stake: U256::from(settings.minStake),
            round_length: Duration::from_secs(settings.window.into()),
            sample: settings.sample,
        }
    }
}

/// The part of a [`Policy`] that a vote can change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct InsuranceTerms {
    /// See [`Policy::min_value`].
    pub min_value: u128,
    /// See [`Policy::deposit`].
    pub deposit: u128,
    /// [`Policy::ratio`], in billionths.
    pub ratio: u64,
    /// See [`Policy::crowd`].
    pub crowd: u32,
    /// See [`Policy::min_capacity`].
    pub min_capacity: u64,
}

impl From<Policy> for InsuranceTerms {
    fn from(policy: Policy) -> Self {
        let rules = policy.to_abi();
        Self {
            min_value: rules.minValue.to(),
            deposit: rules.deposit.to(),
            ratio: rules.ratio,
            crowd: rules.crowd,
            min_capacity: rules.minCapacity,
        }
    }
}

/// One change of a proposal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// A contract gets the implementation at this address.
    Code(Contract, Address),
    /// The settings change when the next epoch begins.
    Settings(Settings),
    /// New sectors and insured files get these terms.
    Insurance(InsuranceTerms),
    /// Any other call, with its target and its input. It may do anything that the timelock can.
    Call(Address, Vec<u8>),
}

impl Change {
    pub(super) fn to_call(&self, network: &Parameters) -> Governance::Call {
        let (target, data) = match *self {
            Self::Code(contract, implementation) => {
                let proxy = contract.proxy(network);
                (
                    contract.admin(network),
                    upgradeAndCallCall { proxy, implementation, data: Bytes::new() }.abi_encode(),
                )
            }
            Self::Settings(settings) => {
                (network.staking, Staking::configureCall { next: settings.to_abi() }.abi_encode())
            }
            Self::Insurance(terms) => {
                let call = Insurance::setCoverCall {
                    minValue: U256::from(terms.min_value).saturating_to(),
                    deposit: U256::from(terms.deposit).saturating_to(),
                    ratio: terms.ratio,
                    crowd: terms.crowd,
                    minCapacity: terms.min_capacity,
                };
                (network.insurance, call.abi_encode())
            }
            Self::Call(target, ref data) => (target, data.clone()),
        };
        Governance::Call { target, data: data.into() }
    }

    /// A call counts as one of the known changes only if it is that change's call to the byte. So no proposal
    /// can look like a harmless one and do more.
    pub(super) fn from_call(call: Governance::Call, network: &Parameters) -> Self {
        let code = upgradeAndCallCall::abi_decode(&call.data).ok().and_then(|upgrade| {
            let contract =
                Contract::ALL.into_iter().find(|one| one.proxy(network) == upgrade.proxy)?;
            Some(Self::Code(contract, upgrade.implementation))
        });
        let settings = Staking::configureCall::abi_decode(&call.data).ok();
        let terms =
            Insurance::setCoverCall::abi_decode(&call.data).ok().map(|terms| InsuranceTerms {
                min_value: terms.minValue.to(),
                deposit: terms.deposit.to(),
                ratio: terms.ratio,
                crowd: terms.crowd,
                min_capacity: terms.minCapacity,
            });
        let is_exact = |change: &Self| {
            let again = change.to_call(network);
            (again.target, &again.data) == (call.target, &call.data)
        };
        code.or(settings.map(|call| Self::Settings(Settings::from_abi(call.next))))
            .or(terms.map(Self::Insurance))
            .filter(is_exact)
            .unwrap_or_else(|| Self::Call(call.target, call.data.to_vec()))
    }
}
