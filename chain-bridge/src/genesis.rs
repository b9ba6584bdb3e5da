//! Deploying a new network.

use std::{num::NonZeroU32, time::Duration};

use alloy::{
    primitives::Bytes,
    providers::Provider as _,
    rpc::types::TransactionRequest,
    sol_types::{SolCall, SolValue as _},
};
use floe_codec::ShardCount;
use floe_proto::{Address, U256};

use crate::{
    Account, Chain, ChainError, Contract, Endpoint, NetworkFile, Rules, Settings, Wallet,
    abi::{
        Floe, Staking, code, governing::Governance, insured::Insurance, naming::Names,
        rounds::Challenges,
    },
    insurance::Policy,
};

/// The address of the precompile that adds two points of G1, and the length of a point.
const G1_ADD: (u8, usize) = (0x0b, 128);

/// What a new network is deployed with.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Genesis {
    /// The version of the contracts. Version 1 serves to test that its networks keep working.
    pub version: u32,
    /// The number of shards.
    pub shards: ShardCount,
    /// The time from one epoch's end to the next, in whole seconds.
    pub epoch_length: Duration,
    /// The least stake that registers a node, in wei.
    pub min_stake: U256,
    /// The time from a round's start to its deadline: at most an eighth of an epoch, and at
    /// most 1,000 s. Zero turns challenges off.
    pub round_length: Duration,
    /// The most blobs on which one node is challenged in a round, from 1 to 4,096.
    pub sample: u32,
    /// The rules of insured storage.
    pub insurance: Policy,
    /// See [`NetworkFile::confirmations`].
    pub confirmations: Option<NonZeroU32>,
}

impl Genesis {
    /// A shorter round leaves honest nodes no time, even on one machine.
    pub const SHORTEST_ROUND: Duration = Duration::from_secs(6);

    /// A network where a node stakes at least 1 eth, and is challenged on 640 blobs within 10 minutes.
    pub fn new(shards: ShardCount, epoch_length: Duration) -> Self {
        let round_length = Duration::from_secs(600).min(epoch_length / 8);
        let round_length =
            Some(round_length).filter(|length| *length >= Self::SHORTEST_ROUND).unwrap_or_default();
        Self {
            version: Rules::NEWEST_VERSION,
            shards,
            epoch_length,
            min_stake: U256::from(10_u64.pow(18)),
            round_length,
            sample: 640,
            insurance: Policy::new(U256::from(10_u64.pow(18)), 100),
            confirmations: None,
        }
    }

    /// Deploys the contracts. `founder` pays, and may [`start`](crate::Account::start) them.
    pub async fn deploy(
        &self,
        chain_rpc: Vec<Endpoint>,
        founder: &Wallet,
    ) -> Result<NetworkFile, ChainError> {
        let mut network = NetworkFile::new(chain_rpc, Address::ZERO);
        network.confirmations = self.confirmations;
        let chain = Chain::new(&network)?;
        let sum = TransactionRequest::default().to(Address::with_last_byte(G1_ADD.0));
        let sum = chain.provider.call(sum.input(vec![0; 2 * G1_ADD.1].into())).latest();
        if chain.request(sum).await?.len() != G1_ADD.1 {
            return Err(ChainError::NoPrecompiles);
        }

        let founder = Account::new(chain, founder.clone());
        network.contract = match Rules::of(self.version).is_upgradeable {
            true => self.deploy_proxies(&founder).await?,
            false => self.deploy_version_1(&founder).await?,
        };
        Ok(network)
    }

    /// Each contract takes a transaction of its own, so that none comes near a chain's limits on gas or bytes.
    async fn deploy_proxies(&self, founder: &Account) -> Result<Address, ChainError> {
        let settings = Settings {
            epoch_length: self.epoch_length,
            min_stake: self.min_stake,
            round_length: self.round_length,
            sample: self.sample,
        };
        let first = settings.to_abi();
        let governance = founder.deploy(code::GOVERNANCE, &first.epochSeconds.abi_encode()).await?;
        // The timelock is the first contract that `Governance` creates.
        let timelock = governance.create(1);
        let proxy = async |contract: Contract, initializer: Vec<u8>| {
            let implementation = founder.deploy_implementation(contract).await?;
            let arguments = (implementation, timelock, Bytes::from(initializer));
            founder.deploy(code::PROXY, &arguments.abi_encode_params()).await
        };

        let shards = self.shards.get() as u16;
        let call = Staking::initializeCall { founder: founder.address(), timelock, shards, first };
        let staking = proxy(Contract::Staking, call.abi_encode()).await?;
        let call = Challenges::initializeCall { staking };
        let challenges = proxy(Contract::Challenges, call.abi_encode()).await?;
        let call = Insurance::initializeCall { rules: self.insurance.to_abi(), timelock, staking };
        let insurance = proxy(Contract::Insurance, call.abi_encode()).await?;
        let names = proxy(Contract::Names, Names::initializeCall {}.abi_encode()).await?;
        let call = Floe::initializeCall { staking, challenges, insurance, names, governance };
        let floe = proxy(Contract::Floe, call.abi_encode()).await?;

        let call = Governance::bindCall { pools: staking };
        founder.send(governance, U256::ZERO, call.abi_encode()).await?;
        founder
            .send(staking, U256::ZERO, Staking::bindCall { floe, challenges }.abi_encode())
            .await?;
        Ok(floe)
    }

    async fn deploy_version_1(&self, founder: &Account) -> Result<Address, ChainError> {
        let insurance = founder
            .deploy(code::V1_INSURANCE, &self.insurance.for_version_1().to_abi().abi_encode())
            .await?;
        let blueprint = founder.deploy(code::V1_BLUEPRINT, &[]).await?;
        let (epoch, window) = (self.epoch_length.as_secs(), self.round_length.as_secs());
        let arguments = (
            self.shards.get() as u16,
            epoch,
            self.min_stake,
            window,
            self.sample,
            blueprint,
            insurance,
        );
        founder.deploy(code::V1_FLOE, &arguments.abi_encode_params()).await
    }
}
