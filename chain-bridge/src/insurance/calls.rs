//! The transactions of insured storage.

use alloy::{
    primitives::B256,
    sol_types::{SolCall, SolEvent as _},
};
use floe_codec::seal::Word;
use floe_proto::{Address, PeerId, PeerKey, U256};

use super::{FileId, ReplicaId, SectorId, views::reader_hash};
use crate::{
    Account, ChainError,
    abi::{InsuranceV1, insured::Insurance},
};

pub(super) fn words(proof: &[Word]) -> Vec<B256> {
    proof.iter().copied().map(B256::from).collect()
}

impl Account {
    pub(super) async fn insurance(
        &self,
        value: U256,
        call: impl SolCall,
    ) -> Result<(), ChainError> {
        self.send(self.chain().parameters().await?.insurance, value, call.abi_encode()).await
    }

    /// Sends a call that creates a sector or a file, and returns the number that `event` names.
    pub(super) async fn create_insured(
        &self,
        value: U256,
        call: impl SolCall,
        event: B256,
    ) -> Result<u64, ChainError> {
        self.create(self.chain().parameters().await?.insurance, value, call, event).await
    }

    /// Registers a sector for the node with this identity and this gas wallet, and pays the deposit.
    #[doc(hidden)]
    pub async fn register_sector(
        &self,
        peer: PeerKey,
        prover: Address,
        capacity: u64,
    ) -> Result<SectorId, ChainError> {
        let deposit = self.chain().current_policy().await?.deposit_for(capacity);
        let call = Insurance::registerSectorCall { peerKey: peer.0.into(), prover, capacity };
        Ok(SectorId(
            self.create_insured(deposit, call, Insurance::SectorRegistered::SIGNATURE_HASH).await?
                as u32,
        ))
    }

    /// Names the operator, the gas wallet and the identity that one of the wallet's sectors is to have.
    #[doc(hidden)]
    pub async fn offer_sector(
        &self,
        id: SectorId,
        operator: Address,
        prover: Address,
        peer: PeerKey,
    ) -> Result<(), ChainError> {
        let call =
            Insurance::offerSectorCall { id: id.0, operator, prover, peerKey: peer.0.into() };
        self.insurance(U256::ZERO, call).await
    }

    /// Takes a sector that was offered, as its new operator or, if that stays, as its new gas wallet.
    #[doc(hidden)]
    pub async fn accept_sector(&self, id: SectorId) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::acceptSectorCall { id: id.0 }).await
    }

    /// Commits a sector to the Merkle root over its capacity replicas. Only its prover may.
    #[doc(hidden)]
    pub async fn commit_sector(&self, id: SectorId, root: Word) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::commitSectorCall { id: id.0, root: root.into() })
            .await
    }

    /// Proves that a sector's capacity replicas are sealed, which makes the sector active.
    #[doc(hidden)]
    pub async fn open_sector(&self, id: SectorId, proof: &[Word]) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, InsuranceV1::openSectorCall { id: id.0, proof: words(proof) })
            .await
    }

    /// Gives this round's proof that a sector holds the capacity replicas that it owes.
    #[doc(hidden)]
    pub async fn prove_sector(&self, id: SectorId, proof: &[Word]) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, InsuranceV1::proveSectorCall { id: id.0, proof: words(proof) })
            .await
    }

    /// Stops a sector from taking files, so that its replicas move away. Only its operator may.
    pub async fn disable_sector(&self, id: SectorId) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::disableSectorCall { id: id.0 }).await
    }

    /// Adds a file with the roots of its segments. `payment` is its upfront price and its rent.
    #[doc(hidden)]
    pub async fn add_insured(
        &self,
        roots: &[Word],
        size: u64,
        value: U256,
        payment: U256,
    ) -> Result<FileId, ChainError> {
        let call = Insurance::addCall { roots: words(roots), size, value: value.saturating_to() };
        self.create_insured(payment, call, Insurance::FileChanged::SIGNATURE_HASH).await.map(FileId)
    }

    /// Prepays more rent for a file, which may be anyone's.
    #[doc(hidden)]
    pub async fn extend_insured(&self, id: FileId, payment: U256) -> Result<(), ChainError> {
        self.insurance(payment, Insurance::extendCall { id: id.0 }).await
    }

    /// Ends the insurance of one of the wallet's files. What is left of its prepayment becomes
    /// credit.
    pub async fn discard_insured(&self, id: FileId) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::discardCall { id: id.0 }).await
    }

    /// Pays the traffic fee, after which the replica's provider serves it to `reader`.
    #[doc(hidden)]
    pub async fn request_replica(
        &self,
        id: ReplicaId,
        reader: PeerId,
        fee: U256,
    ) -> Result<(), ChainError> {
        self.insurance(fee, Insurance::getCall { id: id.0, reader: reader_hash(reader) }).await
    }

    /// Confirms that a replica with this root has arrived. Only the prover of its next sector may.
    #[doc(hidden)]
    pub async fn confirm_replica(&self, id: ReplicaId, root: Word) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, InsuranceV1::confirmCall { id: id.0, root: root.into() }).await
    }

    /// Proves that a replica is sealed. This must follow a confirmation with a new root.
    #[doc(hidden)]
    pub async fn open_replica(&self, id: ReplicaId, proof: &[Word]) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, InsuranceV1::openCall { id: id.0, proof: words(proof) }).await
    }

    /// Gives this round's proofs that replicas are held. The contract takes all of them or none.
    #[doc(hidden)]
    pub async fn prove_replicas(
        &self,
        proofs: &[(ReplicaId, Vec<Word>)],
    ) -> Result<(), ChainError> {
        let (ids, proofs) = proofs.iter().map(|(id, proof)| (id.0, words(proof))).unzip();
        self.insurance(U256::ZERO, InsuranceV1::proveCall { ids, proofs }).await
    }

    /// Shows that one word of a replica is [sealed wrongly](super::Claim::refute).
    #[doc(hidden)]
    pub async fn refute_replica(
        &self,
        id: ReplicaId,
        (index, proof): (u64, Vec<Word>),
    ) -> Result<(), ChainError> {
        self.insurance(
            U256::ZERO,
            InsuranceV1::refuteCall { id: id.0, index, proof: words(&proof) },
        )
        .await
    }

    /// Runs a bounded part of the tasks that are due, which earns credit. Returns whether there
    /// were any.
    #[doc(hidden)]
    pub async fn run_due(&self) -> Result<bool, ChainError> {
        match self.insurance(U256::ZERO, Insurance::runDueCall {}).await {
            Err(error) if error.is_out_of_turn() => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Withdraws the wallet's credit, if it has any, and returns the amount.
    pub async fn withdraw_credit(&self) -> Result<U256, ChainError> {
        let credit = self.chain().credit(self.address()).await?;
        if !credit.is_zero() {
            self.insurance(U256::ZERO, Insurance::withdrawCall {}).await?;
        }
        Ok(credit)
    }
}
