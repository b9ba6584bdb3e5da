//! Telling the chain when the node has all older blobs for its shards.
//!
//! The slivers themselves come through healing. The reconciler sees to it that every blob which the node
//! lacks is in the healing queue, so the node is ready once no blob from an earlier epoch is left there,
//! except for those that are beyond healing. Until then it signals that it runs, if the chain asks for that.

mod machine;

use std::sync::Arc;

use floe_chain::{Account, ChainError, EpochState};
use floe_codec::{Axis, BlobId};
use floe_proto::{Committee, Epoch, Seat, SecretKey, Statement};
use tokio::sync::watch;

use self::machine::{Action, Handover, Observation, Page};
use super::{
    heal::{Loss, Losses},
    reconciler::{Reconciled, disruptions},
};
use crate::{
    index::Index,
    runtime::{Metrics, supervisor},
    store::{DbError, Store},
};

const PAGE: usize = 256;
/// The seconds for which the signal that the node runs waits. Most nodes are ready by then, and send only that.
const PRESENCE_DELAY: u64 = 3;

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
    pub(crate) losses: Arc<Losses>,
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
        let is_reconciled = is_reconciled && self.index.is_confirmed(&committee).await?;
        let seat = self.index.seat(&committee);
        let is_asked = clock
            .presence_from
            .is_some_and(|from| self.index.now() >= from.saturating_add(PRESENCE_DELAY));
        handover.handle_observation(Observation {
            epoch: clock.epoch,
            seating: clock.seating,
            awaited: seat.filter(|seat| clock.awaits(*seat)),
            is_presence_awaited: is_asked && seat.is_some_and(|seat| clock.awaits_presence(seat)),
            is_reconciled,
            faults: count + self.store.damaged(),
        });
        loop {
            if let Some(epoch) = handover.ready_in() {
                self.metrics.ready_in.set(epoch.0.into());
            }
            match handover.poll_action() {
                Some(Action::CheckQueue { after }) => {
                    handover.handle_page(self.check_queue(&committee, &clock, after).await?)
                }
                Some(Action::Signal { epoch, seat }) => {
                    handover.handle_signal_sent();
                    self.signal(&committee, epoch, seat).await?;
                }
                Some(Action::SignalPresence { epoch, seat }) => {
                    handover.handle_signal_sent();
                    let signature =
                        self.key.sign(committee.domain(), &Statement::Present { epoch });
                    self.follow_up(self.account.signal_present(epoch, seat, signature).await)
                        .await?;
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
        clock: &EpochState,
        after: Option<BlobId>,
    ) -> Result<Page, DbError> {
        let (ids, own) =
            (self.store.queued_after(after, PAGE).await?, self.index.own_shards(committee));
        let Some(&last) = ids.last().filter(|_| !own.is_empty()) else { return Ok(Page::End) };
        let (records, holdings) =
            tokio::try_join!(self.index.blobs(ids.clone()), self.store.holdings(ids.clone()))?;
        // Members that don't answer have had a whole epoch to come back by the time that this holds.
        let is_overdue = self.index.now() >= clock.epoch_end
            || clock.settled.0.saturating_add(1) < clock.epoch.0;
        let enough = if is_overdue { Loss::Likely } else { Loss::Certain };
        // Members that are only busy get half an epoch to serve a blob.
        let cutoff = self.index.now().saturating_sub(clock.round.timetable.period / 2);
        let is_blocking =
            ids.into_iter().zip(records).zip(holdings).any(|((id, record), holding)| {
                // A blob that was certified in this epoch is with a quorum of this committee already.
                let is_older = record
                    .and_then(|record| record.live)
                    .is_some_and(|live| live.certified_in < committee.epoch());
                is_older
                    && self.losses.get(id, clock.epoch, cutoff).is_none_or(|loss| loss < enough)
                    && holding.is_none_or(|held| !held.lacking(Axis::Primary, own).is_empty())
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
        let outcome = self.account.signal_ready(epoch, seat, signature).await;
        self.follow_up(outcome.inspect(|()| tracing::info!(%epoch, "has taken over its shards")))
            .await
    }

    /// Reads the chain again after a signal. It is no failure if the chain had stopped waiting for that.
    async fn follow_up(&self, outcome: Result<(), ChainError>) -> Result<(), ChainError> {
        outcome.or_else(|error| if error.is_out_of_turn() { Ok(()) } else { Err(error) })?;
        self.index.read_again().await;
        Ok(())
    }
}
