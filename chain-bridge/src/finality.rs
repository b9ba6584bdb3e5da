//! Reading the state of final blocks, also from servers that have pruned it.
//!
//! A pruned server keeps the state of about 128 blocks, and on a rollup the final block is thousands
//! back. Then a call is made on the newest block, and its answer is held until that block is final.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use alloy::{
    eips::{BlockId, BlockNumberOrTag},
    primitives::{B256, Bytes},
    sol_types::SolCall as _,
};
use floe_codec::BlobId;
use floe_proto::{Address, U256, wire::Malformed};
use futures::future::try_join_all;
use tokio::time::Instant;

use crate::{
    Chain, ChainError,
    abi::{Floe, FloeViews},
    chain::{ReadAt, decode},
    head::Header,
};

/// After the servers lacked a final block's state, they are not asked for it again for this long.
const RECHECK: Duration = Duration::from_secs(60);
/// A cached answer that nobody has asked for in this time is dropped.
const UNUSED: Duration = Duration::from_secs(3600);

/// A contract, and the inputs of some calls that are made on the same block.
type Calls = (Address, Vec<Bytes>);

/// The cached answers to one set of calls.
#[derive(Debug, Clone, Default)]
struct Answers {
    /// The newest answers that are known to be from a final block.
    finalized: Option<Vec<Bytes>>,
    /// Newer answers, with their block, which is not known to be final yet.
    pending: Option<(Header, Vec<Bytes>)>,
}

#[derive(Debug, Default)]
struct State {
    /// When the servers last lacked the state of a final block, unless they have had it since.
    pruned_at: Option<Instant>,
    /// The cached answers, each with the time when it was last asked for.
    cache: HashMap<Calls, (Answers, Instant)>,
}

/// What a handle and its clones know about the state of final blocks.
#[derive(Debug, Default)]
pub(crate) struct FinalReads(Mutex<State>);

impl FinalReads {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Chain {
    /// Whether the servers lacked the state of a final block when they were last asked for it.
    #[doc(hidden)]
    pub fn is_pruned(&self) -> bool {
        self.final_reads.state().pruned_at.is_some()
    }

    async fn final_block(&self) -> Result<BlockNumberOrTag, ChainError> {
        Ok(match self.final_depth {
            None => BlockNumberOrTag::Finalized,
            Some(depth) => self.height().await?.saturating_sub(depth.into()).into(),
        })
    }

    pub(crate) async fn final_height(&self) -> Result<u64, ChainError> {
        match self.header(self.final_block().await?).await {
            Ok(Some(header)) => Ok(header.number()),
            Ok(None) | Err(ChainError::Rejected(_)) => Err(ChainError::NoFinalBlock),
            Err(error) => Err(error),
        }
    }

    /// The answer to a call as of a final block, which need not be the newest such block.
    pub(crate) async fn call_final(&self, to: Address, input: Bytes) -> Result<Bytes, ChainError> {
        match self.call_on_final_state(to, &input).await? {
            Some(answer) => Ok(answer),
            None => Ok(self.cached_answers((to, vec![input])).await?.remove(0)),
        }
    }

    /// Makes a call on the final block. Returns `None` if the servers lack that block's state, or
    /// the contract did not exist in it yet.
    async fn call_on_final_state(
        &self,
        to: Address,
        input: &Bytes,
    ) -> Result<Option<Bytes>, ChainError> {
        if self.final_reads.state().pruned_at.is_some_and(|at| at.elapsed() < RECHECK) {
            return Ok(None);
        }
        let cause = match self.call_at(to, input, self.final_block().await?.into()).await {
            Ok(answer) => {
                self.final_reads.state().pruned_at = None;
                return Ok(Some(answer));
            }
            Err(ChainError::NoContract(_)) => return Ok(None),
            Err(cause) => cause,
        };
        // Servers report missing state in many ways. If the newest block fails too, it is an outage.
        self.call_at(to, input, BlockId::latest()).await?;
        if self.final_reads.state().pruned_at.replace(Instant::now()).is_none() {
            tracing::warn!(
                %cause,
                "the chain's servers seem to have pruned the state of final blocks, so garbage is \
                 collected up to twice as late"
            );
        }
        Ok(None)
    }

    /// Cached answers to these calls, from a block that has become final since they were made. Also
    /// makes the calls on the newest block, for a later caller.
    async fn cached_answers(&self, key: Calls) -> Result<Vec<Bytes>, ChainError> {
        let known = self.final_reads.state().cache.get(&key).map(|(answers, _)| answers.clone());
        let mut answers = known.unwrap_or_default();
        let last_final = self.final_height().await?;
        if let Some((block, answer)) =
            answers.pending.take_if(|(block, _)| block.number() <= last_final)
        {
            // A reorganisation may have replaced the block.
            let canonical = self.header(block.number().into()).await?;
            if canonical.is_some_and(|canonical| canonical.hash == block.hash) {
                answers.finalized = Some(answer);
            }
        }
        if answers.pending.is_none() {
            let head = self.head().await?;
            let calls = key.1.iter().map(|input| self.call_at(key.0, input, head.number().into()));
            answers.pending = Some((head, try_join_all(calls).await?));
        }
        let (finalized, cache) = (answers.finalized.clone(), &mut self.final_reads.state().cache);
        cache.retain(|_, (_, used)| used.elapsed() < UNUSED);
        cache.insert(key, (answers, Instant::now()));
        finalized.ok_or(ChainError::NotFinal)
    }

    /// The cached epoch state of a final block. The blob view is there only to give that block's
    /// number of registrations.
    async fn cached_epoch_state(
        &self,
    ) -> Result<(FloeViews::Clock, FloeViews::BlobView), ChainError> {
        let any_blob = Floe::blobsCall { blobIds: vec![B256::ZERO] };
        let inputs = vec![Floe::clockCall {}.abi_encode().into(), any_blob.abi_encode().into()];
        let answers = self.cached_answers((self.contract(), inputs)).await?;
        let view =
            decode::<Floe::blobsCall>(&answers[1])?.pop().ok_or(Malformed("list of blobs"))?;
        Ok((decode::<Floe::clockCall>(&answers[0])?, view))
    }

    /// The epoch state of a final block. Later reads of blobs come from this block or a newer one.
    pub(crate) async fn final_epoch_state(&self) -> Result<FloeViews::Clock, ChainError> {
        let input = Floe::clockCall {}.abi_encode().into();
        match self.call_on_final_state(self.contract(), &input).await? {
            Some(answer) => decode::<Floe::clockCall>(&answer),
            None => Ok(self.cached_epoch_state().await?.0),
        }
    }

    /// Some blobs as of a final block. On a pruned server a blob may seem to live longer than it did
    /// in that block, and never shorter.
    pub(crate) async fn final_views(
        &self,
        ids: Vec<B256>,
    ) -> Result<Vec<FloeViews::BlobView>, ChainError> {
        let input = Floe::blobsCall { blobIds: ids.clone() }.abi_encode().into();
        match self.call_on_final_state(self.contract(), &input).await? {
            Some(answer) => decode::<Floe::blobsCall>(&answer),
            None => self.derived_views(ids).await,
        }
    }

    /// Like [`Self::final_views`], for a page of the journal.
    pub(crate) async fn final_journal(&self, skip: u64) -> Result<Floe::journalReturn, ChainError> {
        let call = Floe::journalCall { skip: U256::from(skip) };
        let input = call.abi_encode().into();
        if let Some(answer) = self.call_on_final_state(self.contract(), &input).await? {
            return decode::<Floe::journalCall>(&answer);
        }
        let len = self.cached_epoch_state().await?.0.journalLength;
        let mut ids = self.reading(ReadAt::Latest).view(call).await?.blobIds;
        ids.truncate(len.saturating_sub(skip).try_into().unwrap_or(usize::MAX));
        Ok(Floe::journalReturn { views: self.derived_views(ids.clone()).await?, blobIds: ids })
    }

    /// Derives blobs' final state from their newest state, so that a call about many blobs does not
    /// have to wait for finality.
    ///
    /// A blob's life ends only when epochs pass or with an entry in the journal. So each blob is
    /// judged in the epoch of a final block, and counts as live if the journal has named it since
    /// that block.
    async fn derived_views(&self, ids: Vec<B256>) -> Result<Vec<FloeViews::BlobView>, ChainError> {
        let (final_state, then) = self.cached_epoch_state().await?;
        let mut skip = final_state.journalLength;
        let newest = self.reading(ReadAt::Block(self.height().await?));
        let mut views = newest.view(Floe::blobsCall { blobIds: ids.clone() }).await?;
        let end = newest.clock().await?.journal_len;
        while skip < end {
            let page: Vec<(BlobId, _)> = Box::pin(newest.journal(skip)).await?;
            if page.is_empty() {
                return Err(Malformed("journal").into());
            }
            skip += page.len() as u64;
            for (id, view) in ids.iter().zip(&mut views) {
                if page.iter().any(|(changed, _)| changed.0 == id.0) {
                    let beyond_now = view.epoch.saturating_add(1);
                    view.invalidIn = 0;
                    view.pendingUntil = view.pendingUntil.max(beyond_now);
                    if view.certifiedIn != 0 {
                        view.certifiedUntil = view.certifiedUntil.max(beyond_now);
                    }
                }
            }
        }
        // A server may have gone back to before the cached block. If they were judged in that
        // block's epoch, the blobs that the server has not seen yet would look like garbage.
        for view in &mut views {
            view.epoch = view.epoch.min(then.epoch);
            view.registrationCount = view.registrationCount.min(then.registrationCount);
        }
        Ok(views)
    }
}
