//! Reading the contracts.

use std::{sync::Arc, time::Duration};

use alloy::{
    eips::BlockId,
    providers::{Provider as _, RootProvider},
    rpc::types::TransactionRequest,
    sol_types::SolCall,
    transports::TransportError,
};
use floe_codec::{BlobId, ShardCount};
use floe_proto::{
    Address, Committee, Committees, Domain, Epoch, Member, PeerKey, PublicKey, RegistrationId,
    U256, wire::Malformed,
};
use serde::de::IgnoredAny;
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
                max_epochs: fixed.maxEpochs,
                staking: fixed.staking,
            })
        };
        self.parameters.get_or_try_init(read).await
    }

    /// The current epoch, its price and the chain's time.
    pub async fn clock(&self) -> Result<Clock, ChainError> {
        Ok(self.view(Floe::clockCall {}).await?.into())
    }

    /// The committee of the current epoch, which takes the writes.
    pub async fn committee(&self) -> Result<Committee, ChainError> {
        Ok(Arc::unwrap_or_clone(self.committees().await?.current))
    }

    /// That committee, and the one before if it is still handing over.
    pub async fn committees(&self) -> Result<Committees, ChainError> {
        let parameters = self.parameters().await?;
        let answer = self.view_staking(Staking::committeesCall {}).await?;
        let before = answer.current.checked_sub(1).ok_or(ChainError::NotStarted)?;
        let member = |node: &Staking::Member| {
            let key =
                PublicKey::from_evm(node.blsKey.map(|word| word.0)).ok_or(Malformed("BLS key"))?;
            Ok(Member { peer: PeerKey(node.peerKey.0), key, stake: node.stake })
        };
        let committee = |epoch: u32, view: Staking::CommitteeView| {
            if view.owners.len() != parameters.shards.get() {
                return Err(Malformed("shard count"));
            }
            let members = view.members.iter().map(member).collect::<Result<_, Malformed>>()?;
            Committee::new(parameters.domain, Epoch(epoch), members, view.owners.0).map(Arc::new)
        };
        let previous = Some(answer.before).filter(|view| !view.members.is_empty());
        Ok(Committees {
            current: committee(answer.current, answer.seated)?,
            previous: previous.map(|view| committee(before, view)).transpose()?,
        })
    }

    /// Moves the clock of a development chain on, and makes a block with the new time.
    pub async fn pass_time(&self, seconds: u64) -> Result<(), ChainError> {
        for (method, params) in [("evm_increaseTime", vec![seconds]), ("evm_mine", Vec::new())] {
            self.request(self.provider.raw_request::<_, IgnoredAny>(method.into(), params)).await?;
        }
        Ok(())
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

    pub(crate) async fn view_staking<C: SolCall>(&self, call: C) -> Result<C::Return, ChainError> {
        self.call(self.parameters().await?.staking, call).await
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
