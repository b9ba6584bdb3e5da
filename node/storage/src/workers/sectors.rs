//! The node as a provider of insured storage, on a network whose chain checks every proof.
//!
//! It reads what the contract wants of its sectors, and works toward that: proofs at once, and beside
//! them the slow work of fetching and sealing. A wiped node therefore needs nothing else to catch up.

pub(super) mod capacity;
mod inbox;
pub(crate) mod keeper;
mod obtain;
mod proofs;
mod sealing;

use std::{io, ops::RangeInclusive, sync::Arc, time::Duration};

use floe_chain::{Account, ChainError, insurance::InsuranceStatus};
use floe_p2p::{Network, PeerError};
use floe_proto::PeerKey;
use tokio::{sync::watch, task::JoinSet, time::Instant};

pub(crate) use self::inbox::SegmentInbox;
use self::sealing::{JobKind, SealingWorker};
use crate::{
    index::{Index, OwnSectors, PollSchedule},
    runtime::{Metrics, supervisor},
    store::replicas::ReplicaStore,
};

/// The time between two reads of the contract while it is busy, and while it is idle.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(30);

/// Why a job for a sector has failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum SectorError {
    #[error("its sealed words are damaged")]
    Damaged,
    #[error("it is not on the disk")]
    Missing,
    #[error("no sector has it")]
    NoHolder,
    #[error("no provider hands over a true copy")]
    NoCopy,
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Spill(#[from] floe_codec::SpillError),
}

/// Whether the contract has refused a proof or a confirmation because its sector or replica has changed
/// since it was read. A proof that the contract finds wrong is an error of the node, and is not meant.
pub(super) fn is_outdated(error: &ChainError) -> bool {
    error.is_out_of_turn() || error.revert() == Some(floe_chain::Revert::NotYours)
}

pub(crate) struct Provider {
    pub(crate) index: Arc<Index>,
    pub(crate) files: Arc<ReplicaStore>,
    pub(crate) inbox: Arc<SegmentInbox>,
    pub(crate) network: Network,
    pub(crate) peer: PeerKey,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    /// What was last read of the contract as a whole. The [`keeper`] follows it.
    pub(crate) status: watch::Sender<Option<InsuranceStatus>>,
}

impl Provider {
    /// What the contract wants of the node now.
    async fn read_state(&self) -> Result<OwnSectors, ChainError> {
        let read = || self.index.own_sectors(self.peer, self.account.address());
        let mut state = read().await?;
        for sector in state.offered.clone() {
            match self.account.accept_sector(sector).await {
                Ok(()) => state = read().await?,
                Err(error) if is_outdated(&error) => {}
                Err(error) => self.metrics.note_error(format_args!(
                    "can't move sector {sector} to the new keys: {error}"
                )),
            }
        }
        self.status.send_replace(Some(state.status));
        Ok(state)
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut ticks, mut prompts) = (self.index.clock(), self.index.prompts());
        let (mut schedule, mut known) =
            (PollSchedule::new(Instant::now(), PAUSES), None::<OwnSectors>);
        // Each of the two workers is either in `idle` or in `working`.
        let mut idle =
            vec![SealingWorker::new(JobKind::Files), SealingWorker::new(JobKind::Capacity)];
        let mut working: JoinSet<SealingWorker> = JoinSet::new();
        loop {
            let is_prompted = tokio::select! {
                _ = ticks.changed() => false,
                _ = prompts.changed() => true,
                () = self.inbox.wake.notified() => true,
                Some(worker) = working.join_next() => {
                    idle.extend(supervisor::output(worker));
                    true
                }
            };
            let has_work = known
                .as_ref()
                .is_some_and(|state| idle.iter_mut().any(|worker| worker.has_work(&self, state)));
            let is_due = known.as_ref().is_some_and(|state| state.status.is_due(self.index.now()));
            if is_prompted || is_due {
                schedule.handle_activity(Instant::now());
            }
            if !is_prompted && !has_work && Instant::now() < schedule.next_poll() {
                continue;
            }
            schedule.handle_poll(Instant::now());
            let Ok(state) = self.read_state().await else { continue };
            let proofs = proofs::send(&self, &state).await;
            if let Err(error) = &proofs
                && !is_outdated(error)
            {
                self.metrics.note_error(format_args!("can't send proofs: {error}"));
            }
            if proofs.is_err() || known.is_none_or(|known| known.differs_from(&state)) {
                schedule.handle_activity(Instant::now());
            }
            for worker in idle.extract_if(.., |worker| worker.has_work(&self, &state)) {
                supervisor::spawn_in(&mut working, worker.work(self.clone()));
            }
            if working.is_empty() && proofs.is_ok() && !state.status.is_busy && !state.awaits_seed()
            {
                self.metrics.proof_round.set(state.status.round.into());
            }
            known = Some(state);
        }
    }
}
