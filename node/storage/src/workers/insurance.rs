//! Insured storage on a network whose committee checks it. `docs/insurance-checks.md` describes the protocol.
//!
//! Every node follows the allocation table, and derives a [`View`] from it. As a provider it works toward what that
//! wants of its sectors ([`provider`]), and answers members ([`proofs`]) and the chain ([`disputes`]). As a member it
//! checks every sector in each round ([`audit`]), follows replicas to their sectors ([`transfers`]), and signs
//! ([`reports`]) or proposes ([`leader`]) the decisions that follow. All of that is worked out anew after a restart.

mod audit;
mod disputes;
mod intake;
mod leader;
mod obtain;
mod peers;
mod proofs;
mod provider;
mod reports;
mod sources;
mod transfers;
mod view;

use std::{
    ops::RangeInclusive,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_chain::{
    Account, ChainError,
    insurance::{AllocationTable, InsuranceStatus, SectorId},
};
use floe_p2p::{Network, compute};
use floe_proto::{
    PeerKey, SecretKey,
    wire::{Reason, Refusal},
};
use tokio::{
    sync::{self, watch},
    time::{Instant, sleep_until},
};

pub(crate) use self::{sources::small_spool, view::View};
use super::{
    challenge::ChallengeState,
    sectors::{SegmentInbox, is_outdated},
};
use crate::{
    index::{Index, PollSchedule},
    runtime::Metrics,
    store::replicas::ReplicaStore,
};

/// The time between two reads of the contract while it is busy, and while it is idle.
const PAUSES: RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(30);
/// The least time between two reads that peers cause.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct InsuranceDriver {
    pub(crate) index: Arc<Index>,
    pub(crate) files: Arc<ReplicaStore>,
    /// Only its signal is used here, which says that the contract is worth reading at once.
    pub(crate) inbox: Arc<SegmentInbox>,
    pub(crate) challenges: Arc<ChallengeState>,
    pub(crate) network: Network,
    pub(crate) peer: PeerKey,
    pub(crate) key: SecretKey,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) state: InsuranceState,
}

/// What the driver's tasks and the service share.
#[derive(Default)]
pub(crate) struct InsuranceState {
    view: watch::Sender<Option<Arc<View>>>,
    /// It is held while the table is read.
    reading: sync::Mutex<LastRead>,
    /// The status of the last read, which changes more often than the view.
    status: Mutex<Option<InsuranceStatus>>,
    intake: watch::Sender<intake::Intake>,
    observed: watch::Sender<reports::Observations>,
    turns: Mutex<reports::Turns>,
    peers: peers::Peers,
    limits: obtain::Limits,
}

#[derive(Default)]
struct LastRead {
    began: Option<Instant>,
    /// The node's sectors, with the round and the count of changes at which they were listed.
    own: Option<((u32, u64), Vec<SectorId>)>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `status` gets what is read of the contract as a whole, for the keeper.
pub(crate) async fn run(
    driver: Arc<InsuranceDriver>,
    status: &watch::Sender<Option<InsuranceStatus>>,
) {
    tokio::join!(
        Box::pin(driver.follow(status)),
        Box::pin(provider::run(&driver)),
        Box::pin(audit::run(&driver)),
        Box::pin(transfers::run(&driver)),
        Box::pin(leader::run(&driver)),
    );
}

impl InsuranceDriver {
    /// Polls the contract, less often while nothing happens.
    async fn follow(&self, status: &watch::Sender<Option<InsuranceStatus>>) {
        let (mut ticks, mut prompts, mut views) =
            (self.index.clock(), self.index.prompts(), self.state.view.subscribe());
        let mut schedule = PollSchedule::new(Instant::now(), PAUSES);
        loop {
            let (is_prompted, has_changed) = tokio::select! {
                () = sleep_until(schedule.next_poll()) => (false, false),
                _ = ticks.changed() => (false, false),
                _ = views.changed() => (false, true),
                _ = prompts.changed() => (true, false),
                () = self.inbox.wake.notified() => (true, false),
            };
            let is_due =
                lock(&self.state.status).is_some_and(|known| known.is_due(self.index.now()));
            if is_prompted || has_changed || is_due {
                schedule.handle_activity(Instant::now());
            }
            if is_prompted || Instant::now() >= schedule.next_poll() {
                schedule.handle_poll(Instant::now());
                if self.refresh().await.is_ok() {
                    status.send_replace(*lock(&self.state.status));
                    self.settled_table();
                }
            }
        }
    }

    /// The view after a read that has begun since this call. Callers that overlap share one read.
    async fn refresh(&self) -> Result<Arc<View>, ChainError> {
        let (called, mut last) = (Instant::now(), self.state.reading.lock().await);
        let known = self.state.view.borrow().clone();
        if let Some(began) = last.began {
            match known.clone().filter(|_| began > called) {
                Some(view) => return Ok(view),
                None => sleep_until(began + LEAST_PAUSE).await,
            }
        }
        last.began = Some(Instant::now());
        let table = self.index.allocation_table().await?;
        *lock(&self.state.status) = Some(table.status);
        let stamp = (table.status.round, table.counters.sector_changes);
        let own = match last.own.clone().filter(|(then, _)| *then == stamp) {
            Some((_, own)) => own,
            None => self.list_own_sectors(&table).await?,
        };
        last.own = Some((stamp, own.clone()));
        if let Some(view) = known.filter(|view| view.is_of(&table)) {
            return Ok(view);
        }
        let view = Arc::new(compute(move || View::new(table, own)).await);
        self.state.view.send_replace(Some(view.clone()));
        Ok(view)
    }

    /// The node's open sectors, with those that its operator has offered to its present keys.
    async fn list_own_sectors(&self, table: &AllocationTable) -> Result<Vec<SectorId>, ChainError> {
        if table.status.sectors == 0 {
            return Ok(Vec::new());
        }
        let mut own = self.index.registered_sectors(self.account.address()).await?;
        own.retain(|id| table.sectors.get(*id).is_some_and(|sector| sector.standing.is_open()));
        Ok(own)
    }

    /// The last view if `is_recent` holds for it, and otherwise a fresh one, for which that may not hold either.
    pub(crate) async fn view_where(
        &self,
        is_recent: impl Fn(&View) -> bool,
    ) -> Result<Arc<View>, Refusal> {
        let known = self.state.view.borrow().clone();
        match known.filter(|view| is_recent(view)) {
            Some(view) => Ok(view),
            None => self
                .refresh()
                .await
                .map_err(|_| Refusal::new(Reason::TryAgain, "it can't reach the chain")),
        }
    }

    /// Waits for the first view, and returns the last.
    async fn view(&self) -> Arc<View> {
        super::challenge::when_set(&self.state.view).await
    }

    fn is_member(&self) -> bool {
        self.index.seat(&self.index.committee()).is_some()
    }

    /// The version of the table, if the node has done all that it can about it. It also notes that table's round.
    pub(crate) fn settled_table(&self) -> Option<u64> {
        let view = self.state.view.borrow().clone()?;
        let (version, has_provided) = (view.table.version(), self.state.intake.borrow().idle_at);
        (has_provided == Some(version) && (!self.is_member() || self.is_idle_member(&view)))
            .then_some(())?;
        self.metrics.proof_round.set(view.table.status.round.into());
        Some(version)
    }

    /// Notes a failure, unless it is that of a call which something else has overtaken.
    fn note_unless_outdated(&self, what: impl std::fmt::Display, error: &ChainError) {
        if !is_outdated(error) && !matches!(error, ChainError::NotFinal) {
            self.metrics.note_error(format_args!("can't {what}: {error}"));
        }
    }
}
