//! Reading the contracts.

use std::{
    fmt::Display,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use alloy::{
    eips::BlockId,
    primitives::{B256, Bytes},
    providers::{Provider as _, RootProvider},
    rpc::{client::RpcClient, json_rpc::RpcError, types::TransactionRequest},
    sol_types::SolCall,
    transports::TransportError,
};
use backon::{ConstantBuilder, Retryable as _};
use floe_codec::{BlobId, ShardCount};
use floe_proto::{
    Address, Committee, Committees, Domain, Epoch, Member, PeerKey, PublicKey, RegistrationId,
    U256,
    wire::{Malformed, printable},
};
use futures::future::try_join_all;
use serde::de::IgnoredAny;
use tokio::sync::OnceCell;

use crate::{
    BlobState, BlobStatus, ChainError, EpochState, NetworkFile, Observed, Parameters, Registration,
    Rules,
    abi::{Floe, FloeViews, Pools, Staking},
    finality::FinalReads,
    head::HeadWatch,
    insurance::{AllocationTable, Policy},
    latest::LastSent,
    rpc::Transport,
    rules::padded,
    send::SendHints,
};

/// The age in seconds at which a server's newest block counts as stale, unless the network file
/// says otherwise.
const MAX_BLOCK_AGE: u32 = 60;

/// The block whose state a handle reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadAt {
    Latest,
    Final,
    Block(u64),
}

/// One network's contracts. Clones share their connections.
#[derive(Debug, Clone)]
pub struct Chain {
    pub(crate) provider: RootProvider,
    pub(crate) transport: Transport,
    /// The servers' origins, for error messages.
    pub(crate) servers: Arc<str>,
    contract: Address,
    pub(crate) confirmations: u32,
    pub(crate) final_depth: Option<u32>,
    pub(crate) max_block_age: Option<Duration>,
    pub(crate) read_at: ReadAt,
    pub(crate) last_sent: Arc<LastSent>,
    /// The height that the servers last gave.
    pub(crate) last_height: Arc<AtomicU64>,
    pub(crate) send_hints: Arc<SendHints>,
    pub(crate) inclusions: Arc<tokio::sync::Notify>,
    pub(crate) head_watch: Arc<HeadWatch>,
    pub(crate) final_reads: Arc<FinalReads>,
    parameters: Arc<OnceCell<Parameters>>,
    pub(crate) policy: Arc<OnceCell<Policy>>,
    /// The last copy of the allocation table, and the lock for bringing it up to date.
    pub(crate) allocation: Arc<tokio::sync::Mutex<Option<Arc<AllocationTable>>>>,
}

impl Chain {
    /// Connects on first use, so it succeeds while the chain is down.
    pub fn new(network: &NetworkFile) -> Result<Self, ChainError> {
        let servers =
            Vec::from_iter(network.chain_rpc.iter().map(ToString::to_string)).join(" or ");
        let max_block_age = Some(network.max_block_age.unwrap_or(MAX_BLOCK_AGE))
            .filter(|seconds| *seconds > 0)
            .map(|seconds| Duration::from_secs(seconds.into()));
        let transport = Transport::new(&network.chain_rpc, max_block_age)
            .map_err(|cause| ChainError::Unreachable { endpoint: servers.clone(), cause })?;
        Ok(Self {
            provider: RootProvider::new(RpcClient::new(transport.clone(), false)),
            transport,
            servers: servers.into(),
            contract: network.contract,
            confirmations: network.confirmations.map_or(1, NonZeroU32::get),
            final_depth: network.final_depth,
            max_block_age,
            read_at: ReadAt::Latest,
            last_sent: Arc::default(),
            last_height: Arc::default(),
            send_hints: Arc::default(),
            inclusions: Arc::default(),
            head_watch: Arc::default(),
            final_reads: Arc::default(),
            parameters: Arc::default(),
            policy: Arc::default(),
            allocation: Arc::default(),
        })
    }

    /// The same contracts, read as of a block that can't be reorganised. A read fails with
    /// [`ChainError::NotFinal`] while there is no such block to read.
    #[doc(hidden)]
    pub fn finalized(&self) -> Self {
        self.reading(ReadAt::Final)
    }

    pub(crate) fn reading(&self, read_at: ReadAt) -> Self {
        Self { read_at, ..self.clone() }
    }

    /// The address of the `Floe` contract.
    pub fn contract(&self) -> Address {
        self.contract
    }

    /// The network's settings. They are read once and cached, so see [`Self::current_parameters`] for those
    /// that a vote can change.
    pub async fn parameters(&self) -> Result<&Parameters, ChainError> {
        self.parameters.get_or_try_init(|| self.current_parameters()).await
    }

    /// The network's settings as they are now.
    pub async fn current_parameters(&self) -> Result<Parameters, ChainError> {
        if let Some(fixed) = self.parameters.get().filter(|known| !known.rules.is_upgradeable) {
            return Ok(fixed.clone());
        }
        let latest = self.reading(ReadAt::Latest);
        let (chain_id, answer) = tokio::try_join!(
            self.request(self.provider.get_chain_id()),
            latest.view(Floe::parametersCall {})
        )?;
        let rules = Rules::of(answer.version);
        Ok(Parameters {
            domain: Domain { chain_id, contract: self.contract },
            contract_version: rules.version,
            rules,
            shards: ShardCount::new(answer.shards.into()).map_err(|_| Malformed("shard count"))?,
            epoch_length: Duration::from_secs(answer.epochSeconds),
            min_stake: answer.minStake,
            max_epochs: answer.maxEpochs,
            sample: answer.sample,
            staking: answer.staking,
            challenges: answer.challenges,
            insurance: answer.insurance,
            names: answer.names,
            governance: answer.governance,
        })
    }

    /// The chain's ID, which needs no contract.
    pub(crate) async fn id(&self) -> Result<u64, ChainError> {
        match self.parameters.get() {
            Some(known) => Ok(known.domain.chain_id),
            None => self.request(self.provider.get_chain_id()).await,
        }
    }

    /// What the network's contracts can do.
    #[doc(hidden)]
    pub async fn rules(&self) -> Result<Rules, ChainError> {
        Ok(self.parameters().await?.rules)
    }

    /// The current epoch, its price and the chain's time.
    pub async fn clock(&self) -> Result<EpochState, ChainError> {
        Ok(match self.read_at {
            ReadAt::Final => Box::pin(self.final_epoch_state()).await?.into(),
            _ => self.view(Floe::clockCall {}).await?.into(),
        })
    }

    /// The committee of the current epoch, which takes the writes.
    #[doc(hidden)]
    pub async fn committee(&self) -> Result<Committee, ChainError> {
        Ok(Arc::unwrap_or_clone(self.committees().await?.current))
    }

    /// The current committee, and the previous one if it is still handing over.
    #[doc(hidden)]
    pub async fn committees(&self) -> Result<Committees, ChainError> {
        let parameters = self.parameters().await?;
        let answer = self.view_staking(Staking::committeesCall {}).await?;
        let before = answer.current.checked_sub(1).ok_or(ChainError::NotStarted)?;
        let member = |node: &Pools::Member| {
            let key =
                PublicKey::from_evm(node.blsKey.map(|word| word.0)).ok_or(Malformed("BLS key"))?;
            Ok(Member { peer: PeerKey(node.peerKey.0), key, stake: node.stake })
        };
        let committee = |epoch: u32, view: Pools::CommitteeView| {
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

    /// Calls a JSON-RPC method for its effect, and ignores its answer.
    #[doc(hidden)]
    pub async fn call_method(
        &self,
        method: &'static str,
        params: Vec<u64>,
    ) -> Result<(), ChainError> {
        self.request(self.provider.raw_request::<_, IgnoredAny>(method.into(), params))
            .await
            .map(drop)
    }

    /// The current status of a blob.
    pub async fn blob(&self, id: BlobId) -> Result<BlobStatus, ChainError> {
        Ok(self.blobs(&[id]).await?[0])
    }

    /// The status of several blobs, in one call. Servers limit a call's gas, so pass 256 at most.
    pub async fn blobs(&self, ids: &[BlobId]) -> Result<Vec<BlobStatus>, ChainError> {
        statuses(ids.len(), self.views(ids).await?)
    }

    async fn views(&self, ids: &[BlobId]) -> Result<Vec<FloeViews::BlobView>, ChainError> {
        let ids: Vec<B256> = ids.iter().map(|id| id.0.into()).collect();
        match self.read_at {
            ReadAt::Final => Box::pin(self.final_views(ids)).await,
            _ => self.view(Floe::blobsCall { blobIds: ids }).await,
        }
    }

    /// Like [`Self::blobs`], with the length of the journal in the very block that they were read from.
    /// That shows whether the server was behind, even if one URL stands for many servers.
    #[doc(hidden)]
    pub async fn blobs_with_journal_len(
        &self,
        ids: &[BlobId],
    ) -> Result<(Vec<BlobStatus>, u64), ChainError> {
        let read = || async {
            let block = self.reading(ReadAt::Block(self.height().await?));
            let (blobs, state) = tokio::try_join!(block.blobs(ids), block.clock())?;
            Ok((blobs, state.journal_len))
        };
        // The next server may lack that block, or keep only the state of a newer one.
        let backoff =
            ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(8);
        read.retry(backoff).when(|error| matches!(error, ChainError::Rejected(_))).await
    }

    /// Like [`Self::blobs`], but a certified blob counts as such until its deletion is final.
    #[doc(hidden)]
    pub async fn blobs_to_keep(&self, ids: &[BlobId]) -> Result<Vec<BlobStatus>, ChainError> {
        let mut views = self.views(ids).await?;
        let may_be_deleted = |view: &FloeViews::BlobView| {
            let state = BlobStatus::from(view.clone()).state;
            view.certifiedIn != 0 && matches!(state, BlobState::Deleted | BlobState::Registered)
        };
        let uncertain: Vec<usize> =
            (0..views.len().min(ids.len())).filter(|at| may_be_deleted(&views[*at])).collect();
        let asked: Vec<BlobId> = uncertain.iter().map(|at| ids[*at]).collect();
        let is_kept: Vec<bool> = match asked.is_empty() {
            true => Vec::new(),
            false => match self.finalized().views(&asked).await {
                Ok(settled) => (uncertain.iter().map(|at| &views[*at]).zip(settled))
                    .map(|(now, then)| {
                        then.certifiedUntil > now.epoch || then.certifiedIn != now.certifiedIn
                    })
                    .collect(),
                // The server has pruned the final state, and no cached answer is final yet. Search
                // the logs instead, so that a node that has just started does not wait for blobs
                // that the others dropped long ago.
                Err(ChainError::NotFinal) => {
                    self.may_be_deleted_after(self.final_height().await?, &asked).await?
                }
                // No deletion is known to be final, so keep everything. The node's garbage
                // collector reports the missing final block.
                Err(ChainError::NoFinalBlock) => vec![true; asked.len()],
                Err(error) => return Err(error),
            },
        };
        if is_kept.len() != uncertain.len() {
            return Err(Malformed("list of blobs").into());
        }
        for (at, _) in uncertain.into_iter().zip(is_kept).filter(|(_, is_kept)| *is_kept) {
            views[at].certifiedUntil = views[at].epoch.saturating_add(1);
        }
        statuses(ids.len(), views)
    }

    /// A page of the journal after its first `skip` entries. An empty page is the last.
    ///
    /// The journal has an entry for every certification, deletion and invalidation, and only grows.
    /// Each blob comes with its current status, not with that at the time of the entry.
    #[doc(hidden)]
    pub async fn journal(&self, skip: u64) -> Result<Vec<(BlobId, BlobStatus)>, ChainError> {
        let page = match self.read_at {
            ReadAt::Final => Box::pin(self.final_journal(skip)).await?,
            _ => self.view(Floe::journalCall { skip: U256::from(skip) }).await?,
        };
        let statuses = statuses(page.blobIds.len(), page.views)?;
        Ok(page.blobIds.into_iter().map(|id| BlobId(id.0)).zip(statuses).collect())
    }

    /// A registration by its number.
    #[doc(hidden)]
    pub async fn registration(&self, id: RegistrationId) -> Result<Observed, ChainError> {
        Ok(self.view(Floe::registrationCall { number: id.0 }).await?.into())
    }

    /// The registration that a wallet's writes of a blob resume. The wallet has other live ones
    /// only if they were [made anew](crate::Account::register_anew).
    #[doc(hidden)]
    pub async fn latest_registration(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<Observed, ChainError> {
        Ok(self.view(Floe::latestRegistrationCall { owner, blobId: id.0.into() }).await?.into())
    }

    /// Like [`Self::latest_registration`], for [a batch](Rules::max_batch) of blobs.
    #[doc(hidden)]
    pub async fn latest_registrations(
        &self,
        owner: Address,
        ids: &[BlobId],
    ) -> Result<Vec<Observed>, ChainError> {
        if ids.len() == 1 || !self.rules().await?.has_batch_calls {
            return try_join_all(ids.iter().map(|id| self.latest_registration(owner, *id))).await;
        }
        let call = Floe::latestRegistrationsCall {
            owner,
            blobIds: ids.iter().map(|id| id.0.into()).collect(),
        };
        match self.view(call).await? {
            found if found.len() == ids.len() => Ok(found.into_iter().map(Into::into).collect()),
            _ => Err(Malformed("list of registrations").into()),
        }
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
        self.at_latest(|block| self.request(self.provider.get_balance(address).block_id(block)))
            .await
    }

    pub(crate) async fn height(&self) -> Result<u64, ChainError> {
        let height = self.request(self.provider.get_block_number()).await?;
        self.last_height.store(height, Relaxed);
        Ok(height)
    }

    /// Awaits an RPC request, and turns its failure into the matching [`ChainError`].
    pub(crate) async fn request<T>(
        &self,
        request: impl IntoFuture<Output = Result<T, TransportError>>,
    ) -> Result<T, ChainError> {
        request.await.map_err(|error| match error {
            RpcError::ErrorResp(answer) => match answer.as_revert_data() {
                Some(data) => ChainError::reverted_with(&data),
                None => ChainError::Rejected(printable(&answer.message)),
            },
            RpcError::DeserError { .. } => {
                self.unreachable("its answer is not that of an EVM chain")
            }
            error => self.unreachable(error),
        })
    }

    pub(crate) fn unreachable(&self, cause: impl Display) -> ChainError {
        let cause = printable(&cause.to_string());
        ChainError::Unreachable { endpoint: self.servers.to_string(), cause }
    }

    pub(crate) async fn view<C: SolCall>(&self, call: C) -> Result<C::Return, ChainError> {
        self.call(self.contract, call).await
    }

    pub(crate) async fn view_staking<C: SolCall>(&self, call: C) -> Result<C::Return, ChainError> {
        self.call(self.parameters().await?.staking, call).await
    }

    pub(crate) async fn call<C: SolCall>(
        &self,
        to: Address,
        call: C,
    ) -> Result<C::Return, ChainError> {
        let input = Bytes::from(call.abi_encode());
        let answer = match self.read_at {
            ReadAt::Latest => self.at_latest(|block| self.call_at(to, &input, block)).await?,
            ReadAt::Final => Box::pin(self.call_final(to, input)).await?,
            ReadAt::Block(number) => self.call_at(to, &input, number.into()).await?,
        };
        decode::<C>(&answer)
    }

    pub(crate) async fn call_at(
        &self,
        to: Address,
        input: &Bytes,
        block: BlockId,
    ) -> Result<Bytes, ChainError> {
        let request = TransactionRequest::default().to(to).input(input.clone().into());
        match self.request(self.provider.call(request).block(block)).await {
            Ok(answer) if !answer.is_empty() => Ok(answer),
            // Floe's views don't revert, so this is some other contract, or none.
            Ok(_) | Err(ChainError::Reverted(_)) => Err(ChainError::NoContract(self.contract)),
            Err(error) => Err(error),
        }
    }
}

pub(crate) fn decode<C: SolCall>(answer: &[u8]) -> Result<C::Return, ChainError> {
    C::abi_decode_returns(&padded::<C>(answer)).map_err(|_| Malformed("answer").into())
}

fn statuses(
    expected: usize,
    views: Vec<FloeViews::BlobView>,
) -> Result<Vec<BlobStatus>, ChainError> {
    if views.len() != expected {
        return Err(Malformed("list of blobs").into());
    }
    Ok(views.into_iter().map(Into::into).collect())
}
