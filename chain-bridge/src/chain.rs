//! Reading the contracts.

use std::{sync::Arc, time::Duration};

use alloy::{
    eips::BlockId,
    primitives::{B256, keccak256},
    providers::{Provider as _, RootProvider},
    rpc::types::TransactionRequest,
    sol_types::SolCall,
    transports::TransportError,
};
use floe_codec::{BlobId, ShardCount};
use floe_proto::{
    Address, Committee, Domain, Epoch, Member, PeerKey, PublicKey, RegistrationId, U256,
    wire::Malformed,
};
use tokio::sync::OnceCell;

use crate::{
    BlobStatus, ChainError, Clock, Endpoint, Observed, Parameters, Registration,
    abi::{Floe, Staking},
};

/// One network's contracts. Clones share their connections.
#[derive(Debug, Clone)]
pub struct Chain {
    pub(crate) provider: RootProvider,
    pub(crate) endpoint: Endpoint,
    pub(crate) contract: Address,
    parameters: Arc<OnceCell<Parameters>>,
    block: BlockId,
}

impl Chain {
    /// Connects on first use, so it succeeds while the chain is down.
    pub fn new(endpoint: &Endpoint, contract: Address) -> Result<Self, ChainError> {
        let provider = endpoint.provider()?;
        let (endpoint, block) = (endpoint.clone(), BlockId::latest());
        Ok(Self { provider, endpoint, contract, parameters: Arc::default(), block })
    }

    /// The same contracts, read as of the newest block that can't be reorganised.
    pub fn finalized(&self) -> Self {
        Self { block: BlockId::finalized(), ..self.clone() }
    }

    /// The address of the `Floe` contract.
    pub fn contract(&self) -> Address {
        self.contract
    }

    /// What was fixed at deployment. It is read once.
    pub async fn parameters(&self) -> Result<&Parameters, ChainError> {
        let read = || async {
            let (chain_id, fixed) = tokio::try_join!(
                self.request(self.provider.get_chain_id()),
                self.view(Floe::parametersCall {})
            )?;
            Ok(Parameters {
                domain: Domain { chain_id, contract: self.contract },
                shards: ShardCount::new(fixed.shards.into())
                    .map_err(|_| Malformed("shard count"))?,
                epoch_length: Duration::from_secs(fixed.epochSeconds),
                min_stake: fixed.minStake,
                price: fixed.price,
                max_epochs: fixed.maxEpochs,
                staking: fixed.staking,
            })
        };
        self.parameters.get_or_try_init(read).await
    }

    /// The current epoch and the chain's time.
    pub async fn clock(&self) -> Result<Clock, ChainError> {
        let clock = self.view(Floe::clockCall {}).await?;
        Ok(Clock {
            epoch: Epoch(clock.epoch),
            epoch_end: clock.epochEnd,
            time: clock.time,
            journal_len: clock.journalLength,
        })
    }

    /// The committee of the current epoch.
    pub async fn committee(&self) -> Result<Committee, ChainError> {
        let parameters = self.parameters().await?;
        let seated = self.call(parameters.staking, Staking::committeeCall {}).await?;
        if seated.current == 0 {
            return Err(ChainError::NotStarted);
        }
        if seated.owners.len() != parameters.shards.get() {
            return Err(Malformed("shard count").into());
        }
        let member = |node: &Staking::Node| {
            let key =
                PublicKey::from_evm(node.blsKey.map(|word| word.0)).ok_or(Malformed("BLS key"))?;
            Ok(Member { peer: PeerKey(node.peerKey.0), key, stake: node.stake })
        };
        let members = seated.members.iter().map(member).collect::<Result<_, Malformed>>()?;
        Ok(Committee::new(parameters.domain, Epoch(seated.current), members, seated.owners.0)?)
    }

    /// Whether a node has registered this key.
    pub async fn has_node(&self, key: PublicKey) -> Result<bool, ChainError> {
        let hash: B256 = keccak256(key.to_evm().as_flattened());
        let call = Staking::nodeWithKeyCall { keyHash: hash };
        Ok(self.call(self.parameters().await?.staking, call).await? != 0)
    }

    /// Where a blob stands.
    pub async fn blob(&self, id: BlobId) -> Result<BlobStatus, ChainError> {
        Ok(self.blobs(&[id]).await?[0])
    }

    /// Where each of some blobs stands, in one call. Endpoints limit its gas, so pass 256 at most.
    pub async fn blobs(&self, ids: &[BlobId]) -> Result<Vec<BlobStatus>, ChainError> {
        let call = Floe::blobsCall { blobIds: ids.iter().map(|id| id.0.into()).collect() };
        statuses(ids.len(), self.view(call).await?)
    }

    /// A page of the journal after its first `skip` entries. An empty page is the last.
    ///
    /// The journal has an entry for every certification, deletion and invalidation, and only
    /// grows. Each blob comes as it stands now, whatever its entry was made for.
    pub async fn journal(&self, skip: u64) -> Result<Vec<(BlobId, BlobStatus)>, ChainError> {
        let page = self.view(Floe::journalCall { skip: U256::from(skip) }).await?;
        let statuses = statuses(page.blobIds.len(), page.views)?;
        Ok(page.blobIds.into_iter().map(|id| BlobId(id.0)).zip(statuses).collect())
    }

    /// A registration by its number.
    pub async fn registration(&self, id: RegistrationId) -> Result<Observed, ChainError> {
        let seen = self.view(Floe::registrationCall { number: id.0 }).await?;
        let exists = !seen.entry.owner.is_zero();
        Ok(Observed {
            registration: exists
                .then(|| Registration::new(id.0, seen.entry, seen.invalid, seen.epoch)),
            epoch: Epoch(seen.epoch),
            block: seen.height,
        })
    }

    /// A wallet's latest registration of a blob. No earlier one is live.
    pub async fn latest_registration(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<Observed, ChainError> {
        let number = self.view(Floe::latestOfCall { owner, blobId: id.0.into() }).await?;
        self.registration(RegistrationId(number)).await
    }

    /// Every registration of a wallet, oldest first.
    pub async fn registrations_of(&self, owner: Address) -> Result<Vec<Registration>, ChainError> {
        let epoch = self.clock().await?.epoch.0;
        let mut all: Vec<Registration> = Vec::new();
        loop {
            let page =
                self.view(Floe::registrationsOfCall { owner, skip: U256::from(all.len()) }).await?;
            let mut entries =
                page.numbers.into_iter().zip(page.entries.into_iter().zip(page.invalid)).peekable();
            match entries.peek() {
                None => return Ok(all),
                Some((first, _)) if all.last().is_some_and(|last| last.id.0 >= *first) => {
                    return Err(Malformed("list of registrations").into());
                }
                Some(_) => all.extend(entries.map(|(number, (entry, invalid))| {
                    Registration::new(number, entry, invalid, epoch)
                })),
            }
        }
    }

    /// What an address holds, in wei.
    pub async fn balance(&self, address: Address) -> Result<U256, ChainError> {
        self.request(self.provider.get_balance(address)).await
    }

    pub(crate) async fn request<T>(
        &self,
        request: impl IntoFuture<Output = Result<T, TransportError>>,
    ) -> Result<T, ChainError> {
        request.await.map_err(|error| self.endpoint.explain(error))
    }

    async fn view<C: SolCall>(&self, call: C) -> Result<C::Return, ChainError> {
        self.call(self.contract, call).await
    }

    async fn call<C: SolCall>(&self, to: Address, call: C) -> Result<C::Return, ChainError> {
        let request = TransactionRequest::default().to(to).input(call.abi_encode().into());
        match self.request(self.provider.call(request).block(self.block)).await {
            Ok(answer) if !answer.is_empty() => {
                C::abi_decode_returns(&answer).map_err(|_| Malformed("answer").into())
            }
            // Floe's views don't revert, so this is some other contract, or none.
            Ok(_) | Err(ChainError::Reverted(_)) => Err(ChainError::NoContract(self.contract)),
            Err(error) => Err(error),
        }
    }
}

fn statuses(expected: usize, views: Vec<Floe::BlobView>) -> Result<Vec<BlobStatus>, ChainError> {
    if views.len() != expected {
        return Err(Malformed("list of blobs").into());
    }
    Ok(views.into_iter().map(Into::into).collect())
}
