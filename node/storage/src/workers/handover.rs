//! Telling the chain when the node has all older blobs for its shards.
//!
//! The slivers themselves come through healing. The reconciler sees to it that every blob which the node
//! lacks is in the healing queue, so the node is ready once no blob from an earlier epoch is left there.

mod machine;

use std::sync::Arc;

use floe_chain::{Account, ChainError, EpochState};
use floe_codec::{Axis, BlobId};
use floe_proto::{Committee, Epoch, Seat, SecretKey, Statement};
use tokio::sync::watch;

use self::machine::{Action, Handover, Observation, Page};
use super::reconciler::{Reconciled, disruptions};
use crate::{
    index::Index,
    runtime::{Metrics, supervisor},
    store::{DbError, Store},
};

const PAGE: usize = 256;

#[derive(Debug, thiserror::Error)]
enum HandoverError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

#[derive(Clone)]
pub(crate) struct HandoverDriver {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) account: Account,
    pub(crate) key: SecretKey,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) reconciled: watch::Receiver<Option<Reconciled>>,
}

impl HandoverDriver {
    pub(crate) async fn run(mut self) {
        let (mut ticks, mut handover) = (self.index.clock(), Handover::new());
        loop {
            tokio::select! {
                _ = ticks.changed() => {}
                Ok(()) = self.reconciled.changed() => {}
            }
            let Some(clock) = *ticks.borrow() else { continue };
            if let Err(error) = self.drive(&mut handover, clock).await {
                self.metrics.note_error(format_args!("can't signal readiness: {error}"));
            }
        }
    }

    async fn drive(&self, handover: &mut Handover, clock: EpochState) -> Result<(), HandoverError> {
        let committee = self.index.committee();
        if committee.epoch() != clock.epoch {
            return Ok(());
        }
        let (own, count) =
            (self.index.own_shards(&committee), disruptions(&self.index, &self.store));
        let is_reconciled = self.reconciled.borrow().as_ref().is_some_and(|done| {
            (done.synced.epoch, done.synced.seating, &done.shards[..], done.disruptions)
                == (clock.epoch, clock.seating, own, count)
        });
        handover.handle_observation(Observation {
            epoch: clock.epoch,
            seating: clock.seating,
            awaited: self.index.seat(&committee).filter(|seat| clock.awaits(*seat)),
            is_reconciled,
            faults: count + self.store.damaged(),
        });
        loop {
            if let Some(epoch) = handover.ready_in() {
                self.metrics.ready_in.set(epoch.0.into());
            }
            match handover.poll_action() {
                Some(Action::CheckQueue { after }) => {
                    handover.handle_page(self.check_queue(&committee, after).await?)
                }
                Some(Action::Signal { epoch, seat }) => {
                    handover.handle_signal_sent();
                    self.signal(&committee, epoch, seat).await?;
                }
                None => break,
            }
        }
        supervisor::set_backlog(if handover.ready_in().is_some() {
            0
        } else {
            self.store.backlog().await?
        });
        Ok(())
    }

    async fn check_queue(
        &self,
        committee: &Committee,
        after: Option<BlobId>,
    ) -> Result<Page, DbError> {
        let (ids, own) =
            (self.store.queued_after(after, PAGE).await?, self.index.own_shards(committee));
        let Some(&last) = ids.last().filter(|_| !own.is_empty()) else { return Ok(Page::End) };
        let (records, holdings) =
            tokio::try_join!(self.index.blobs(ids.clone()), self.store.holdings(ids))?;
        let is_blocking = records.into_iter().zip(holdings).any(|(record, holding)| {
            // A blob that was certified in this epoch is with a quorum of this committee already.
            let is_older = record
                .and_then(|record| record.live)
                .is_some_and(|live| live.certified_in < committee.epoch());
            is_older && holding.is_none_or(|held| !held.lacking(Axis::Primary, own).is_empty())
        });
        Ok(if is_blocking { Page::Blocking } else { Page::Clear(last) })
    }

    async fn signal(
        &self,
        committee: &Committee,
        epoch: Epoch,
        seat: Seat,
    ) -> Result<(), ChainError> {
        let signature = self.key.sign(committee.domain(), &Statement::Ready { epoch });
        match self.account.signal_ready(epoch, seat, signature).await {
            Ok(()) => tracing::info!(%epoch, "has taken over its shards"),
            // The handover has ended meanwhile.
            Err(error) if error.is_out_of_turn() => {}
            Err(error) => return Err(error),
        }
        self.index.read_again().await;
        Ok(())
    }
}
