//! Dropping the blobs and the shards that are no longer needed, going by blocks that can't be reorganised.
//!
//! The collector looks only at the store's candidates. The index says which of them are live. Before any
//! other is dropped the contract itself is asked, so that a wrong index can never cost data.

mod delivery;

use std::{collections::HashSet, sync::Arc};

use floe_chain::{BlobState, ChainError};

use floe_codec::BlobId;
use floe_proto::{Epoch, RegistrationId};
use tokio::sync::watch;

pub(crate) use self::delivery::Delivery;
use super::reconciler::Reconciled;
use crate::{
    index::{BlobRecord, Index},
    runtime::{Metrics, supervisor},
    store::{DbError, GcWatermark, Holding, Milestone, Store},
};

const PAGE: usize = 256;
/// The blobs in one commit. Uploads wait while it runs.
const GROUP: usize = 16;

#[derive(Debug, thiserror::Error)]
enum CollectError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

/// Whether a final block lets the node drop a blob. The block has `epoch` and `last_registration`.
///
/// An acknowledgement counts only in its epoch and for its registration. So once that epoch is over
/// or that registration has ended, for good, signatures that were saved up can certify nothing.
fn is_garbage(
    (state, epoch, last_registration): (BlobState, Epoch, RegistrationId),
    mark: Option<GcWatermark>,
) -> bool {
    match (state, mark) {
        (BlobState::Invalid, _) => true,
        (BlobState::Certified, _) => false,
        (_, Some(mark)) if mark.epoch < epoch => true,
        (BlobState::Registered, _) => false,
        (_, mark) => mark.is_none_or(|mark| mark.registration <= last_registration),
    }
}

fn is_live(record: &Option<BlobRecord>) -> bool {
    record.is_some_and(|record| record.live.is_some())
}

/// When to look again at a blob that was not dropped, if at all. `handover` is the end of the current
/// epoch's handover, unless that is final.
fn next_review(
    is_live: bool,
    has_surplus: bool,
    handover: Option<Milestone>,
    final_epoch: Epoch,
) -> Option<Milestone> {
    match handover {
        // That holds for a blob that is not live too, since the index may learn of its certificate only later.
        Some(end) if has_surplus => Some(end),
        _ => (has_surplus || !is_live).then_some(Milestone::after(final_epoch)),
    }
}

#[derive(Clone)]
pub(crate) struct Collector {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) reconciled: watch::Receiver<Option<Reconciled>>,
    pub(crate) delivery: Delivery,
}

impl Collector {
    pub(crate) async fn run(self) {
        tokio::select! {
            () = self.collect() => {}
            () = self.delivery.run() => {}
        }
    }

    async fn collect(&self) {
        let mut reconciled = self.reconciled.clone();
        while reconciled.changed().await.is_ok() {
            loop {
                match self.collect_page().await {
                    Ok(true) => {}
                    Ok(false) | Err(CollectError::Chain(ChainError::NotFinal)) => break,
                    Err(error) => {
                        break self
                            .metrics
                            .note_error(format_args!("can't collect garbage: {error}"));
                    }
                }
            }
        }
    }

    fn may_collect(&self) -> bool {
        self.index.gate.borrow().may_collect(self.index.now())
    }

    /// Deals with a page of the candidates that are due, and says whether any of them could be dealt with.
    async fn collect_page(&self) -> Result<bool, CollectError> {
        let Some(reconciled) = self.reconciled.borrow().clone() else { return Ok(false) };
        let Some(finalized) = reconciled.synced.finalized else { return Ok(false) };
        let reached = Milestone::reached(finalized.epoch, finalized.settled);
        let mut candidates = self.store.due_candidates(reached, PAGE).await?;
        supervisor::set_backlog(candidates.len() as u64);
        candidates.retain(|candidate| !self.store.writes.contains(candidate.id));
        let committee = self.index.committee();
        let (epoch, own) = (committee.epoch(), self.index.own_shards(&committee));
        // Shards that were dropped without the reconciler's knowledge would not be healed if they came back.
        if candidates.is_empty() || !self.may_collect() || reconciled.shards != own {
            return Ok(false);
        }
        let ids = Vec::from_iter(HashSet::<BlobId>::from_iter(
            candidates.iter().map(|candidate| candidate.id),
        ));
        let records = self.index.blobs(ids.clone()).await?;
        let suspects =
            ids.iter().zip(&records).filter(|(_, record)| !is_live(record)).map(|(id, _)| *id);
        if !self.drop_garbage(suspects.collect()).await? {
            return Ok(false);
        }

        let ids = Vec::from_iter(candidates.iter().map(|candidate| candidate.id));
        let mut holdings = self.store.holdings(ids.clone()).await?;
        let has_surplus = |holding: &Option<Holding>| {
            holding.as_ref().is_some_and(|held| !held.beyond(own).is_empty())
        };
        if reached == Milestone::handover_of(epoch) {
            // A node that runs with other keys than the chain has for it finds no seat, and still has its shards.
            if own.is_empty()
                && holdings.iter().any(has_surplus)
                && self.index.own_pool().await?.is_none_or(|pool| pool.is_seated_in(epoch))
            {
                return Ok(false);
            }
            // A later watermark means that this view of the chain is behind one that the node has had.
            let surplus = Vec::from_iter(ids.iter().zip(&holdings).filter_map(|(id, held)| {
                let may_trim =
                    |held: &&Holding| !held.beyond(own).is_empty() && held.mark.epoch <= epoch;
                Some((*id, held.as_ref().filter(may_trim)?))
            }));
            let surplus = self.delivery.release(&committee, surplus).await;
            // A round may have begun meanwhile.
            if !self.may_collect() {
                return Ok(false);
            }
            for group in surplus.chunks(GROUP) {
                // A new epoch may give a shard back.
                self.store.trim(group.to_vec(), own.to_vec(), self.index.while_in(epoch)).await?;
            }
            holdings = self.store.holdings(ids.clone()).await?;
        }

        let records = self.index.blobs(ids.clone()).await?;
        let next = |(record, holding): (&Option<BlobRecord>, &Option<Holding>)| {
            let handover = Some(Milestone::handover_of(epoch)).filter(|end| *end > reached);
            next_review(is_live(record), has_surplus(holding), handover, finalized.epoch)
        };
        self.store
            .reschedule(
                candidates.into_iter().zip(records.iter().zip(&holdings).map(next)).collect(),
            )
            .await?;

        // The index may have moved meanwhile, and the reconciler may have acted on what was there before.
        let (mut revived, mut ended): (Vec<BlobId>, Vec<(BlobId, Milestone)>) = Default::default();
        let newer = self.index.blobs(ids.clone()).await?;
        for ((id, before), now) in ids.into_iter().zip(records).zip(newer) {
            revived.extend(is_live(&now).then_some(id));
            ended.extend((is_live(&before) && !is_live(&now)).then_some((id, Milestone::NOW)));
        }
        self.store.queue_lacking(revived, own, false).await?;
        self.store.add_candidates(ended).await?;
        Ok(true)
    }

    /// Drops those blobs that a final block has no use for. Returns `false` if that has to wait for a round.
    async fn drop_garbage(&self, ids: Vec<BlobId>) -> Result<bool, CollectError> {
        if ids.is_empty() {
            return Ok(true);
        }
        // The watermarks are read before the chain, and a blob whose watermark has moved since is kept.
        let marks = self
            .store
            .holdings(ids.clone())
            .await?
            .into_iter()
            .map(|held| held.map(|held| held.mark));
        let (mut garbage, mut certified): (Vec<(BlobId, Option<GcWatermark>)>, Vec<BlobId>) =
            Default::default();
        for ((id, mark), status) in
            ids.iter().copied().zip(marks).zip(self.index.final_statuses(&ids).await?)
        {
            garbage.extend(
                is_garbage((status.state, status.epoch, status.last_registration), mark)
                    .then_some((id, mark)),
            );
            certified.extend((status.state == BlobState::Certified).then_some(id));
        }
        // Either the blob's end is not final yet, or the index is wrong about it.
        self.index.recheck(certified).await?;
        if garbage.is_empty() {
            return Ok(true);
        }
        // A blob that has been certified again since would only have to be healed.
        let mut newest = self
            .index
            .newest_statuses(&Vec::from_iter(garbage.iter().map(|blob| blob.0)))
            .await?
            .into_iter();
        garbage
            .retain(|_| newest.next().is_some_and(|status| status.state != BlobState::Certified));
        // A blob that is deleted during a round may be in its sample.
        let is_on_chain = self.index.state().is_none_or(|state| state.rounds.is_none());
        let round = if is_on_chain { Some(self.index.newest_round().await?) } else { None };
        if !self.may_collect()
            || round.is_some_and(|round| round.time >= round.timetable.start && !round.is_over())
        {
            return Ok(false);
        }
        for group in garbage.chunks(GROUP) {
            self.metrics.collected.inc_by(self.store.remove(group.to_vec()).await?);
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_goes_while_a_signature_for_it_could_still_count() {
        use BlobState::*;
        let mark = Some(GcWatermark { epoch: Epoch(5), registration: RegistrationId(9) });
        let goes = |epoch, last| {
            let all = [Unknown, Registered, Certified, Expired, Deleted, Invalid].into_iter();
            Vec::from_iter(
                all.filter(|s| is_garbage((*s, Epoch(epoch), RegistrationId(last)), mark)),
            )
        };
        // The final block is from before the registration, or the endpoint is far behind.
        assert_eq!(goes(5, 8), [Invalid]);
        assert_eq!(goes(1, 0), [Invalid]);
        assert_eq!(goes(5, 9), [Unknown, Expired, Deleted, Invalid]);
        assert_eq!(goes(6, 8), [Unknown, Registered, Expired, Deleted, Invalid]);
    }

    #[test]
    fn shards_that_were_handed_over_go_with_the_handover_whatever_the_index_says() {
        let (handover, later) =
            (Some(Milestone::handover_of(Epoch(4))), Some(Milestone::after(Epoch(4))));
        let next = |has_surplus, handover| {
            [true, false].map(|is_live| next_review(is_live, has_surplus, handover, Epoch(4)))
        };
        assert_eq!(next(true, handover), [handover; 2]);
        assert_eq!(next(true, None), [later; 2]);
        assert_eq!(next(false, handover), [None, later]);
    }
}
