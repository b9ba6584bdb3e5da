//! The transactions of the contracts.

use std::{sync::Arc, time::Duration};

use alloy::{
    hex,
    primitives::{B256, TxKind},
    sol_types::{SolCall, SolConstructor as _},
};
use floe_codec::{BlobId, ShardCount};
use floe_proto::{Address, Certificate, Epoch, Invalidity, RegistrationId, U256, wire::Malformed};
use tokio::sync::Mutex;

use crate::{
    Chain, ChainError, Endpoint, Wallet,
    abi::{self, Floe},
    send::send,
};

/// What a new network is deployed with.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Genesis {
    /// The number of shards.
    pub shards: ShardCount,
    /// The shortest time that an epoch lasts, in whole seconds.
    pub epoch_length: Duration,
    /// The least stake that registers a node, in wei.
    pub min_stake: U256,
}

impl Genesis {
    /// A network where a node stakes at least 1 eth.
    pub fn new(shards: ShardCount, epoch_length: Duration) -> Self {
        Self { shards, epoch_length, min_stake: U256::from(10_u64.pow(18)) }
    }
}

/// A wallet on a network. Each call returns once its transaction is in a block.
///
/// Clones take turns, and other processes may use the same wallet at the same time.
#[derive(Debug, Clone)]
pub struct Account {
    chain: Chain,
    wallet: Wallet,
    turn: Arc<Mutex<()>>,
}

impl Account {
    /// Pays with `wallet` on `chain`.
    pub fn new(chain: Chain, wallet: Wallet) -> Self {
        Self { chain, wallet, turn: Arc::default() }
    }

    /// Deploys the contracts. The wallet becomes the founder, who may [`start`](Self::start) them.
    pub async fn deploy(
        endpoint: &Endpoint,
        wallet: Wallet,
        genesis: &Genesis,
    ) -> Result<Self, ChainError> {
        let arguments = Floe::constructorCall {
            shards: genesis.shards.get() as u16,
            epochSeconds: genesis.epoch_length.as_secs(),
            minStake: genesis.min_stake,
        };
        let mut code = hex::decode(abi::INIT_CODE.trim()).expect("the artifact is hex digits");
        code.extend(arguments.abi_encode());
        let bare = Chain::new(endpoint, Address::ZERO)?;
        let receipt = send(&bare, &wallet, TxKind::Create, U256::ZERO, code.into()).await?;
        let contract = receipt.contract_address.ok_or(Malformed("receipt"))?;
        Ok(Self::new(Chain::new(endpoint, contract)?, wallet))
    }

    /// The network.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The wallet's address.
    pub fn address(&self) -> Address {
        self.wallet.address()
    }

    /// Sends `amount` wei to another address.
    pub async fn transfer(&self, to: Address, amount: U256) -> Result<(), ChainError> {
        self.send(to, amount, Vec::new()).await
    }

    /// Ends `current`, if that is [due](crate::Clock::due).
    pub async fn advance_epoch(&self, current: Epoch) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::advanceEpochCall { current: current.0 }).await
    }

    /// Buys storage for a blob and registers it. `payment` must be the exact cost.
    pub async fn register(
        &self,
        blob: BlobId,
        length: u64,
        epochs: u32,
        permanent: bool,
        payment: U256,
    ) -> Result<(), ChainError> {
        self.call(
            payment,
            Floe::buyAndRegisterCall { blobId: blob.0.into(), length, epochs, permanent },
        )
        .await
    }

    /// Puts a certificate on the chain. The registration may be anyone's.
    pub async fn certify(&self, certificate: &Certificate) -> Result<(), ChainError> {
        let call = Floe::certifyCall {
            number: certificate.registration.0,
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        self.call(U256::ZERO, call).await
    }

    /// Marks a blob invalid.
    pub async fn invalidate(&self, certificate: &Invalidity) -> Result<(), ChainError> {
        let call = Floe::invalidateCall {
            blobId: certificate.blob.0.into(),
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        self.call(U256::ZERO, call).await
    }

    /// Moves a registration's end, makes it permanent, or both. `payment` must be the exact cost.
    pub async fn extend(
        &self,
        registration: RegistrationId,
        end: Epoch,
        permanent: bool,
        payment: U256,
    ) -> Result<(), ChainError> {
        self.call(payment, Floe::extendCall { number: registration.0, endEpoch: end.0, permanent })
            .await
    }

    /// Ends a registration early.
    pub async fn delete(&self, registration: RegistrationId) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::deleteBlobCall { number: registration.0 }).await
    }

    async fn call(&self, value: U256, call: impl SolCall) -> Result<(), ChainError> {
        // Coins sent to an address without the contract would be lost.
        let contract = self.chain.parameters().await?.domain.contract;
        self.send(contract, value, call.abi_encode()).await
    }

    pub(crate) async fn call_staking(
        &self,
        value: U256,
        call: impl SolCall,
    ) -> Result<(), ChainError> {
        self.send(self.chain.parameters().await?.staking, value, call.abi_encode()).await
    }

    async fn send(&self, to: Address, value: U256, input: Vec<u8>) -> Result<(), ChainError> {
        let _turn = self.turn.lock().await;
        send(&self.chain, &self.wallet, to.into(), value, input.into()).await.map(drop)
    }
}
