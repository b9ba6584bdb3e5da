//! Deploying a new network.

use std::{num::NonZeroU32, time::Duration};

use alloy::{
    hex, primitives::TxKind, providers::Provider as _, rpc::types::TransactionRequest,
    sol_types::SolConstructor as _,
};
use floe_codec::ShardCount;
use floe_proto::{Address, U256, wire::Malformed};

use crate::{
    Chain, ChainError, Endpoint, NetworkFile, Wallet,
    abi::{self, Floe},
    insurance::Policy,
    send::send,
};

/// The address of the precompile that adds two points of G1, and the length of a point.
const G1_ADD: (u8, usize) = (0x0b, 128);

/// What a new network is deployed with.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Genesis {
    /// The number of shards.
    pub shards: ShardCount,
    /// The time from one epoch's end to the next, in whole seconds.
    pub epoch_length: Duration,
    /// The least stake that registers a node, in wei.
    pub min_stake: U256,
    /// The time from a challenge's start to its deadline: at most an eighth of an epoch, and at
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

        let create = async |code: &str, arguments: Vec<u8>| {
            let code = hex::decode(code.trim()).expect("the artifact is hex digits");
            let receipt = send(
                &chain,
                founder,
                TxKind::Create,
                U256::ZERO,
                [code, arguments].concat().into(),
            )
            .await?;
            Ok::<Address, ChainError>(receipt.contract_address.ok_or(Malformed("receipt"))?)
        };
        let arguments = Floe::constructorCall {
            shards: self.shards.get() as u16,
            epochSeconds: self.epoch_length.as_secs(),
            minStake: self.min_stake,
            window: self.round_length.as_secs(),
            sample: self.sample,
            insurance: create(abi::INSURANCE_CODE, self.insurance.to_abi()).await?,
            blueprint: create(abi::BLUEPRINT_CODE, Vec::new()).await?,
        };
        network.contract = create(abi::FLOE_CODE, arguments.abi_encode()).await?;
        Ok(network)
    }
}
