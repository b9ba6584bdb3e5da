//! The transactions of the contracts.

use alloy::{
    primitives::B256,
    sol_types::{SolCall, SolEvent as _},
};
use floe_codec::BlobId;
use floe_proto::{Address, Certificate, Epoch, Invalidity, RegistrationId, U256, wire::Malformed};

use crate::{Chain, ChainError, KeyScanner, Payment, Wallet, abi::Floe, send::send};

/// A wallet on a network. Each call returns once its transaction has its
/// [confirmations](crate::NetworkFile::confirmations).
///
/// Calls with the same key take turns, also in different processes.
#[derive(Debug, Clone)]
pub struct Account {
    chain: Chain,
    pub(crate) wallet: Wallet,
}

impl Account {
    /// The most blobs that one transaction registers.
    #[doc(hidden)]
    pub const MAX_BATCH: usize = 24;

    /// Pays with `wallet` on `chain`.
    pub fn new(chain: Chain, wallet: Wallet) -> Self {
        Self { chain, wallet }
    }

    /// The network.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The wallet's address.
    pub fn address(&self) -> Address {
        self.wallet.address()
    }

    /// A scanner for the wallet's key.
    #[doc(hidden)]
    pub fn key_scanner(&self) -> KeyScanner {
        self.wallet.scanner()
    }

    /// Sends `amount` wei to another address.
    pub async fn transfer(&self, to: Address, amount: U256) -> Result<(), ChainError> {
        self.send(to, amount, Vec::new()).await
    }

    /// Ends the epoch `current`, if that is [due](crate::EpochState::due). If there is stake to
    /// slash, a call only slashes some of it, and must be repeated.
    #[doc(hidden)]
    pub async fn advance_epoch(&self, current: Epoch) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::advanceEpochCall { current: current.0 }).await
    }

    /// Registers up to [`Self::MAX_BATCH`] blobs of these lengths, all or none.
    #[doc(hidden)]
    pub async fn register(
        &self,
        blobs: &[(BlobId, u64)],
        epochs: u32,
        permanent: bool,
        payment: impl Into<Payment>,
    ) -> Result<(), ChainError> {
        let order = |&(id, length): &(BlobId, u64)| Floe::Order { blobId: id.0.into(), length };
        let (orders, payment): (Vec<Floe::Order>, Payment) =
            (blobs.iter().map(order).collect(), payment.into());
        let call = Floe::registerCall { orders, epochs, permanent, parts: payment.parts() };
        self.call(payment.coins(), call).await
    }

    /// Registers a blob of this length for any `owner`, even if it is registered already. Every
    /// call pays.
    #[doc(hidden)]
    pub async fn register_anew(
        &self,
        (id, length): (BlobId, u64),
        epochs: u32,
        permanent: bool,
        payment: impl Into<Payment>,
        owner: Address,
    ) -> Result<RegistrationId, ChainError> {
        let (order, payment): (_, Payment) =
            (Floe::Order { blobId: id.0.into(), length }, payment.into());
        let call =
            Floe::registerAnewCall { order, epochs, permanent, parts: payment.parts(), owner };
        let contract = self.chain.parameters().await?.domain.contract;
        let receipt = send(
            &self.chain,
            &self.wallet,
            contract.into(),
            payment.coins(),
            call.abi_encode().into(),
        )
        .await?;
        let event = receipt
            .logs()
            .iter()
            .find_map(|log| Floe::Registered::decode_log_data(log.data()).ok());
        Ok(RegistrationId(event.ok_or(Malformed("receipt"))?.registration))
    }

    /// Puts a certificate on the chain. The registration may be anyone's.
    #[doc(hidden)]
    pub async fn certify(&self, certificate: &Certificate) -> Result<(), ChainError> {
        self.certify_all(std::slice::from_ref(certificate)).await
    }

    /// Puts certificates on the chain in one transaction, all or none.
    #[doc(hidden)]
    pub async fn certify_all(&self, certificates: &[Certificate]) -> Result<(), ChainError> {
        let entry = |certificate: &Certificate| Floe::Certificate {
            number: certificate.registration.0,
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        let call = Floe::certifyCall { certificates: certificates.iter().map(entry).collect() };
        self.call(U256::ZERO, call).await
    }

    /// Marks a blob invalid.
    #[doc(hidden)]
    pub async fn invalidate(&self, certificate: &Invalidity) -> Result<(), ChainError> {
        let call = Floe::invalidateCall {
            blobId: certificate.blob.0.into(),
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        self.call(U256::ZERO, call).await
    }

    /// Moves a registration's end, makes it permanent, or both. Only its owner may make it
    /// permanent.
    #[doc(hidden)]
    pub async fn extend(
        &self,
        registration: RegistrationId,
        end: Epoch,
        permanent: bool,
        payment: impl Into<Payment>,
    ) -> Result<(), ChainError> {
        let (number, payment): (u64, Payment) = (registration.0, payment.into());
        let call = Floe::extendCall { number, endEpoch: end.0, permanent, parts: payment.parts() };
        self.call(payment.coins(), call).await
    }

    /// Ends a registration early. The rest of its term becomes a resource of the wallet.
    #[doc(hidden)]
    pub async fn delete(&self, registration: RegistrationId) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::deleteBlobCall { number: registration.0 }).await
    }

    pub(crate) async fn call(&self, value: U256, call: impl SolCall) -> Result<(), ChainError> {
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

    pub(crate) async fn call_challenges(&self, call: impl SolCall) -> Result<(), ChainError> {
        self.send(self.chain.parameters().await?.challenges, U256::ZERO, call.abi_encode()).await
    }

    pub(crate) async fn send(
        &self,
        to: Address,
        value: U256,
        input: Vec<u8>,
    ) -> Result<(), ChainError> {
        send(&self.chain, &self.wallet, to.into(), value, input.into()).await.map(drop)
    }
}
