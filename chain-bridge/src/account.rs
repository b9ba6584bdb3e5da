//! The transactions of the contracts.

use alloy::{
    primitives::{B256, Bytes, TxKind},
    rpc::types::TransactionReceipt,
    sol_types::{SolCall, SolEvent as _},
};
use floe_codec::BlobId;
use floe_proto::{
    Address, BatchCertificate, Certificate, Epoch, Invalidity, RegistrationId, U256,
    wire::Malformed,
};

use crate::{
    Budget, Chain, ChainError, KeyScanner, Observed, Payment, Wallet,
    abi::{Floe, FloeState, code},
    chain::decode,
    send::{Sent, send, simulate_ahead, sweep},
};

/// A wallet on a network. Each call returns once its transaction has its
/// [confirmations](crate::NetworkFile::confirmations).
///
/// Calls with the same key take turns, also in different processes.
#[derive(Debug, Clone)]
pub struct Account {
    chain: Chain,
    wallet: Wallet,
    budget: Budget,
}

impl Account {
    /// The blobs that one transaction can register on every network. [`Rules`](crate::Rules) may allow more.
    #[doc(hidden)]
    pub const MAX_BATCH: usize = 24;

    /// Pays with `wallet` on `chain`.
    pub fn new(chain: Chain, wallet: Wallet) -> Self {
        Self { chain, wallet, budget: Budget::default() }
    }

    /// The same wallet, limited to sending `limit` wei in all, gas aside. Clones of the result share the limit.
    /// A call that would go over it fails with [`ChainError::OverBudget`].
    #[must_use]
    pub fn with_max_cost(self, limit: U256) -> Self {
        self.with_budget(Budget::new(limit))
    }

    /// The same wallet with another budget.
    #[doc(hidden)]
    #[must_use]
    pub fn with_budget(self, budget: Budget) -> Self {
        Self { budget, ..self }
    }

    /// What it may still pay.
    #[doc(hidden)]
    pub fn budget(&self) -> &Budget {
        &self.budget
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

    /// A secret for this purpose that only the wallet's key gives, and that says nothing about that key.
    #[doc(hidden)]
    pub fn derive_key(&self, purpose: &str) -> [u8; 32] {
        alloy::primitives::keccak256(
            [&self.wallet.signer.to_bytes()[..], purpose.as_bytes()].concat(),
        )
        .0
    }

    /// Sends `amount` wei to another address.
    pub async fn transfer(&self, to: Address, amount: U256) -> Result<(), ChainError> {
        self.send(to, amount, Vec::new()).await
    }

    /// Sends all that the wallet holds to another address, less the gas for that, and returns the amount.
    pub async fn transfer_all(&self, to: Address) -> Result<U256, ChainError> {
        self.budget.check(self.chain.balance(self.address()).await?)?;
        sweep(&self.chain, &self.wallet, to).await
    }

    /// Ends the epoch `current`, if that is [due](crate::EpochState::due). If there is stake to
    /// slash, a call only slashes some of it, and must be repeated.
    #[doc(hidden)]
    pub async fn advance_epoch(&self, current: Epoch) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::advanceEpochCall { current: current.0 }).await
    }

    /// Registers [a batch](crate::Rules::max_batch) of blobs of these lengths, all or none.
    #[doc(hidden)]
    pub async fn register(
        &self,
        blobs: &[(BlobId, u64)],
        epochs: u32,
        permanent: bool,
        payment: impl Into<Payment>,
    ) -> Result<(), ChainError> {
        let payment: Payment = payment.into();
        self.call(payment.coins(), register_call(blobs, epochs, permanent, &payment)).await
    }

    /// Like [`Self::register`]. If the chain makes a block at once, it may also return the wallet's
    /// [latest registrations](Chain::latest_registrations) of the blobs, which then take no round trip of
    /// their own. They may have been read just before the transaction.
    #[doc(hidden)]
    pub async fn register_and_observe(
        &self,
        blobs: &[(BlobId, u64)],
        epochs: u32,
        permanent: bool,
        payment: Payment,
    ) -> Result<Option<Vec<Observed>>, ChainError> {
        let (parameters, owner) = (self.chain.parameters().await?, self.address());
        let ids: Vec<B256> = blobs.iter().map(|(id, _)| id.0.into()).collect();
        let view = match ids[..] {
            [id] => Some(Floe::latestRegistrationCall { owner, blobId: id }.abi_encode()),
            _ => (parameters.rules.has_batch_calls)
                .then(|| Floe::latestRegistrationsCall { owner, blobIds: ids }.abi_encode()),
        };
        let input = register_call(blobs, epochs, permanent, &payment).abi_encode();
        let to = parameters.domain.contract.into();
        let sent = self.transact_and_view(to, payment.coins(), input, view.map(Into::into)).await?;
        let found = sent.view.and_then(|answer| match blobs {
            [_] => decode::<Floe::latestRegistrationCall>(&answer).ok().map(|seen| vec![seen]),
            _ => decode::<Floe::latestRegistrationsCall>(&answer).ok(),
        });
        let found = found.filter(|found| found.len() == blobs.len());
        Ok(found.map(|found| found.into_iter().map(Into::into).collect()))
    }

    /// Simulates a registration without sending it. If the same one is sent right afterwards, that saves it a
    /// round trip. The wallet's nonce must have been [looked up](Self::look_up_nonce).
    #[doc(hidden)]
    pub async fn simulate_register(
        &self,
        blobs: &[(BlobId, u64)],
        epochs: u32,
        permanent: bool,
        payment: &Payment,
    ) {
        let input = register_call(blobs, epochs, permanent, payment).abi_encode().into();
        simulate_ahead(&self.chain, self.address(), self.chain.contract(), payment.coins(), input)
            .await;
    }

    /// Learns the wallet's nonce ahead, which saves its first transaction a round trip.
    #[doc(hidden)]
    pub async fn look_up_nonce(&self) -> Result<(), ChainError> {
        self.chain.look_up_nonce(self.address()).await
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
            (FloeState::Order { blobId: id.0.into(), length }, payment.into());
        let call =
            Floe::registerAnewCall { order, epochs, permanent, parts: payment.parts(), owner };
        let contract = self.chain.parameters().await?.domain.contract;
        let receipt = self.transact(contract.into(), payment.coins(), call.abi_encode()).await?;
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

    /// Puts certificates on the chain in one transaction. Version 1 takes all or none, and later versions
    /// pass over registrations that are certified already or have ended.
    #[doc(hidden)]
    pub async fn certify_all(&self, certificates: &[Certificate]) -> Result<(), ChainError> {
        self.certify_each(certificates).await.map(drop)
    }

    /// Like [`Self::certify_all`], and returns the registrations that the transaction has certified.
    #[doc(hidden)]
    pub async fn certify_each(
        &self,
        certificates: &[Certificate],
    ) -> Result<Vec<RegistrationId>, ChainError> {
        let entry = |certificate: &Certificate| Floe::Certificate {
            number: certificate.registration.0,
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        let call = Floe::certifyCall { certificates: certificates.iter().map(entry).collect() };
        self.send_certification(call).await
    }

    /// Certifies a batch of registrations with one signature, and returns those that were not passed over.
    #[doc(hidden)]
    pub async fn certify_batch(
        &self,
        certificate: &BatchCertificate,
    ) -> Result<Vec<RegistrationId>, ChainError> {
        let call = Floe::certifyBatchCall {
            numbers: numbers(&certificate.registrations),
            signedIn: certificate.epoch.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        self.send_certification(call).await
    }

    async fn send_certification(
        &self,
        call: impl SolCall,
    ) -> Result<Vec<RegistrationId>, ChainError> {
        let contract = self.chain.parameters().await?.domain.contract;
        let receipt = self.transact(contract.into(), U256::ZERO, call.abi_encode()).await?;
        let logs = receipt.logs().iter().filter(|log| log.address() == contract);
        let events = logs.filter_map(|log| Floe::Certified::decode_log_data(log.data()).ok());
        Ok(events.map(|event| RegistrationId(event.registration)).collect())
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
        self.extend_all(&[registration], end, permanent, payment.into()).await
    }

    /// Like [`Self::extend`], for [several](crate::Rules::max_changes) registrations, all or none.
    #[doc(hidden)]
    pub async fn extend_all(
        &self,
        registrations: &[RegistrationId],
        end: Epoch,
        permanent: bool,
        payment: Payment,
    ) -> Result<(), ChainError> {
        let (coins, parts) = (payment.coins(), payment.parts());
        match *registrations {
            [RegistrationId(number)] => {
                self.call(coins, Floe::extendCall { number, endEpoch: end.0, permanent, parts })
                    .await
            }
            _ => {
                let numbers = numbers(registrations);
                self.call(
                    coins,
                    Floe::extendBatchCall { numbers, endEpoch: end.0, permanent, parts },
                )
                .await
            }
        }
    }

    /// Ends a registration early. The rest of its term becomes a resource of the wallet.
    #[doc(hidden)]
    pub async fn delete(&self, registration: RegistrationId) -> Result<(), ChainError> {
        self.delete_all(&[registration]).await
    }

    /// Like [`Self::delete`], for [several](crate::Rules::max_changes) registrations, all or none.
    #[doc(hidden)]
    pub async fn delete_all(&self, registrations: &[RegistrationId]) -> Result<(), ChainError> {
        match *registrations {
            [RegistrationId(number)] => {
                self.call(U256::ZERO, Floe::deleteBlobCall { number }).await
            }
            _ => {
                self.call(U256::ZERO, Floe::deleteBatchCall { numbers: numbers(registrations) })
                    .await
            }
        }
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
        self.transact(to.into(), value, input).await.map(drop)
    }

    /// Deploys one of the artifacts with these encoded arguments, and returns its address.
    pub(crate) async fn deploy(
        &self,
        artifact: &str,
        arguments: &[u8],
    ) -> Result<Address, ChainError> {
        let input = code::with_arguments(artifact, arguments);
        let receipt = self.transact(TxKind::Create, U256::ZERO, input).await?;
        Ok(receipt.contract_address.ok_or(Malformed("receipt"))?)
    }

    pub(crate) async fn transact(
        &self,
        to: TxKind,
        value: U256,
        input: Vec<u8>,
    ) -> Result<TransactionReceipt, ChainError> {
        Ok(self.transact_and_view(to, value, input, None).await?.receipt)
    }

    async fn transact_and_view(
        &self,
        to: TxKind,
        value: U256,
        input: Vec<u8>,
        view: Option<Bytes>,
    ) -> Result<Sent, ChainError> {
        let reservation = self.budget.reserve(value)?;
        let outcome = send(&self.chain, &self.wallet, to, value, input.into(), view).await;
        reservation.settle(&outcome);
        outcome
    }

    /// Sends a call that creates something, and returns its number. That is the first indexed field of the
    /// event with the signature `event`.
    pub(crate) async fn create(
        &self,
        to: Address,
        value: U256,
        call: impl SolCall,
        event: B256,
    ) -> Result<u64, ChainError> {
        let receipt = self.transact(to.into(), value, call.abi_encode()).await?;
        let number = receipt
            .logs()
            .iter()
            .find_map(|log| log.topics().get(1).filter(|_| log.topic0() == Some(&event)));
        Ok(U256::from_be_bytes(number.ok_or(Malformed("receipt"))?.0).saturating_to())
    }
}

fn register_call(
    blobs: &[(BlobId, u64)],
    epochs: u32,
    permanent: bool,
    payment: &Payment,
) -> Floe::registerCall {
    let order = |&(id, length): &(BlobId, u64)| FloeState::Order { blobId: id.0.into(), length };
    let orders = blobs.iter().map(order).collect();
    Floe::registerCall { orders, epochs, permanent, parts: payment.parts() }
}

fn numbers(registrations: &[RegistrationId]) -> Vec<u64> {
    registrations.iter().map(|id| id.0).collect()
}
