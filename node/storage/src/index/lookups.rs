//! The questions that the tables can't answer, each of which costs a call to the chain.
//!
//! None of them is asked for a read of slivers. They concern what the journal does not record, or guard
//! an action that can't be taken back, such as signing or dropping a blob.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable as _};
use floe_chain::{BlobStatus, Chain, ChainError, Observed, Pool};
use floe_codec::BlobId;
use floe_proto::{Address, Committees, DkgMessage, Epoch, RegistrationId, Round, Seats, U256};

use super::Index;

const FIRST_READ_PAUSE: Duration = Duration::from_secs(2);

/// Waits until the chain gives its committees. A node needs them for its very first start.
pub(crate) async fn first_committees(chain: &Chain) -> Result<Committees, ChainError> {
    let mut is_logged = false;
    (|| chain.committees())
        .retry(ConstantBuilder::new().with_delay(FIRST_READ_PAUSE).without_max_times())
        .when(ChainError::is_transient)
        .notify(|error, _| {
            if !std::mem::replace(&mut is_logged, true) {
                tracing::warn!(%error, "waiting for the chain");
            }
        })
        .await
}

impl Index {
    /// A registration that a writer names. The journal has a blob only from its certification on.
    pub(crate) async fn registration(&self, id: RegistrationId) -> Result<Observed, ChainError> {
        self.chain.registration(id).await
    }

    /// Some blobs as the newest block has them at this moment.
    pub(crate) async fn newest_statuses(
        &self,
        ids: &[BlobId],
    ) -> Result<Vec<BlobStatus>, ChainError> {
        self.chain.blobs(ids).await
    }

    pub(crate) async fn newest_status(&self, id: BlobId) -> Result<BlobStatus, ChainError> {
        self.chain.blob(id).await
    }

    /// Some blobs as a final block has them.
    pub(crate) async fn final_statuses(
        &self,
        ids: &[BlobId],
    ) -> Result<Vec<BlobStatus>, ChainError> {
        self.check_network().await?;
        self.chain.finalized().blobs(ids).await
    }

    /// The challenge round as the newest block has it at this moment.
    pub(crate) async fn newest_round(&self) -> Result<Round, ChainError> {
        Ok(self.chain.clock().await?.round)
    }

    /// The messages of this epoch's key generation, or `None` if their hash is no longer `board`.
    pub(crate) async fn dkg_messages(
        &self,
        board: [u8; 32],
    ) -> Result<Option<Vec<DkgMessage>>, ChainError> {
        self.chain.notices(board).await
    }

    /// The bytes of such a message, unless the server has left them out of its logs.
    pub(crate) async fn dkg_payload(
        &self,
        message: &DkgMessage,
    ) -> Result<Option<Vec<u8>>, ChainError> {
        self.chain.payload(message).await
    }

    /// The blobs, with their lengths, from which the round with this ID draws its sample. All members
    /// must get exactly the same list, which depends on the times of single registrations.
    pub(crate) async fn challengeable(
        &self,
        round: [u8; 32],
    ) -> Result<Option<Vec<(BlobId, u64)>>, ChainError> {
        self.chain.challengeable(round).await
    }

    /// The most blobs on which one node is challenged.
    pub(crate) async fn sample_size(&self) -> Result<u32, ChainError> {
        Ok(self.chain.current_parameters().await?.sample)
    }

    /// The same in `epoch`, which is the current one. It asks the chain until that has answered once in the epoch,
    /// so that no later round waits for a slow server.
    pub(crate) async fn sample_size_in(&self, epoch: Epoch) -> u32 {
        let mut known = self.sample.lock().await;
        loop {
            match *known {
                Some((of, size)) if of == epoch => return size,
                _ => match self.sample_size().await {
                    Ok(size) => *known = Some((epoch, size)),
                    Err(_) => tokio::time::sleep(FIRST_READ_PAUSE).await,
                },
            }
        }
    }

    /// For each shard, its owner's seat when the coin's key was dealt.
    pub(crate) async fn key_owners(&self) -> Result<Vec<u8>, ChainError> {
        self.chain.key_owners().await
    }

    /// The seats whose miss in this epoch is excused.
    pub(crate) async fn copying(&self) -> Result<Seats, ChainError> {
        self.chain.copying().await
    }

    pub(crate) async fn min_stake(&self) -> Result<U256, ChainError> {
        Ok(self.chain.current_parameters().await?.min_stake)
    }

    /// This node's staking pool, if it is registered.
    pub(crate) async fn own_pool(&self) -> Result<Option<Pool>, ChainError> {
        match self.chain.node_with_key(self.key).await? {
            Some(id) => self.chain.pool(id, Address::ZERO).await,
            None => Ok(None),
        }
    }

    /// What a wallet holds, and what the dearest call of a node may cost.
    pub(crate) async fn balance_and_reserve(
        &self,
        wallet: Address,
    ) -> Result<(U256, U256), ChainError> {
        tokio::try_join!(self.chain.balance(wallet), self.chain.gas_reserve())
    }

    /// Whether the servers have pruned the state of final blocks.
    pub(crate) fn is_pruned(&self) -> bool {
        self.chain.is_pruned()
    }

    /// How often a server has been replaced because it was behind the others.
    pub(crate) fn failovers(&self) -> u64 {
        self.chain.failovers()
    }
}
