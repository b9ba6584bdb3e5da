//! The worker that polls the epoch state and the committees, and notices when the chain is out of reach.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use floe_chain::{ChainError, EpochState};
use floe_challenge::Stage;
use floe_proto::{Epoch, Round};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::{Index, PollSchedule};
use crate::runtime::Metrics;

/// The time between two ticks of [`Index::clock`].
const TICK: Duration = Duration::from_secs(1);
/// The time between two reads while the chain is busy, and while it is idle.
const PAUSES: RangeInclusive<Duration> = TICK..=Duration::from_secs(10);
/// Two reads are at least this far apart, however often the node is asked to read at once.
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// The time between two reads while readers wait for a challenge to end.
const URGENT_PAUSE: Duration = Duration::from_millis(200);

/// How the chain's servers did when they were last asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChainHealth {
    Current,
    /// They answer, but their newest block is too old.
    Stale,
    Unreachable,
}

/// One successful read of the epoch state.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    pub(super) clock: EpochState,
    /// When the read began. It shows everything that the servers had by then.
    pub(super) started: Instant,
}

/// Whether anything but the time differs.
fn has_changed(before: EpochState, mut after: EpochState) -> bool {
    (after.time, after.round.time) = (before.time, before.round.time);
    after.rounds.iter_mut().for_each(|rounds| rounds.time = before.time);
    before != after
}

/// The times at which members begin to send transactions.
fn deadlines(clock: &EpochState) -> Vec<u64> {
    let Round { timetable, end, .. } = clock.round;
    let own: Vec<u64> = match clock.rounds.map(|rounds| rounds.schedule) {
        None => {
            (0..3).map(|wave| timetable.dealing_time(wave)).chain([timetable.start, end]).collect()
        }
        Some(schedule) => {
            (0..3).map(|wave| schedule.dealing_time(wave)).chain([schedule.list_time()]).collect()
        }
    };
    [own, vec![clock.due]].concat()
}

impl Index {
    pub(crate) fn health(&self) -> ChainHealth {
        *self.health.borrow()
    }

    /// Says that the chain is likely to change, so that it is polled every second for a while.
    pub(crate) fn expect_change(&self) {
        self.activity.notify_one();
    }

    /// Has the epoch state read at once, without waiting for that.
    pub(crate) fn request_read(&self) {
        self.read_now.notify_one();
    }

    /// Returns once the epoch state has been read after this call. Callers share one read.
    pub(crate) async fn read_again(&self) {
        let (asked, mut readings) = (Instant::now(), self.reading.subscribe());
        self.request_read();
        let _ = readings.wait_for(|last| last.is_some_and(|last| last.started >= asked)).await;
    }

    /// Has every worker that polls the chain do so at once.
    pub(crate) fn prompt(&self) {
        self.prompts.send_replace(());
        self.expect_change();
        self.request_read();
    }

    /// It changes with each call of [`Self::prompt`].
    pub(crate) fn prompts(&self) -> watch::Receiver<()> {
        self.prompts.subscribe()
    }

    /// Runs the worker.
    pub(crate) async fn watch(self: Arc<Self>, metrics: Arc<Metrics>) {
        let mut schedule = PollSchedule::new(Instant::now(), PAUSES);
        let (mut committees_for, mut last_tick, mut is_requested) = (None, self.now(), false);
        loop {
            let (started, last) = (Instant::now(), *self.ticks.borrow());
            let passed = last_tick.saturating_add(1)..=self.now();
            last_tick = *passed.end();
            let is_due =
                last.is_some_and(|last| deadlines(&last).iter().any(|time| passed.contains(time)));
            let (stage, is_current) =
                (self.stage_on_chain(), self.health() == ChainHealth::Current);
            if is_due || stage != Stage::Open || !is_current || self.needs_exact_blocks() {
                schedule.handle_activity(started);
            }
            if std::mem::take(&mut is_requested)
                || is_due
                || stage != Stage::Open
                || started >= schedule.next_poll()
            {
                schedule.handle_poll(started);
                let outcome = self.read_clock(&mut committees_for).await;
                self.report(&outcome, &metrics).await;
                if let Ok(clock) = outcome {
                    self.reading.send_replace(Some(Reading { clock, started }));
                    if last.is_none_or(|last| has_changed(last, clock)) {
                        schedule.handle_activity(Instant::now());
                    }
                }
            } else {
                self.ticks.send_modify(|_| {});
            }

            sleep(MIN_PAUSE).await;
            let pause = if self.is_urgent() { URGENT_PAUSE } else { TICK };
            tokio::select! {
                () = sleep_until(schedule.next_poll().min(started + pause)) => {}
                () = self.activity.notified() => schedule.handle_activity(Instant::now()),
                () = self.read_now.notified() => is_requested = true,
            }
        }
    }

    /// The stage of a round that is held on the chain. Other rounds need no reads of it.
    fn stage_on_chain(&self) -> Stage {
        if self.state().is_some_and(|state| state.rounds.is_some()) {
            Stage::Open
        } else {
            self.stage()
        }
    }

    /// Whether a challenge keeps readers waiting until this node has taken its next step.
    fn is_urgent(&self) -> bool {
        let (round, seat) =
            (self.ticks.borrow().map(|clock| clock.round), self.seat(&self.committee()));
        let has_passed = round.zip(seat).is_some_and(|(round, seat)| round.passed.has(seat));
        self.health() == ChainHealth::Current
            && matches!(self.stage_on_chain(), Stage::Paused | Stage::Drawn)
            && !has_passed
    }

    /// Reads the epoch state, and the committees too unless they are those that `committees_for` names
    /// by their seating and their settled epoch. After a reorganisation both may go back.
    async fn read_clock(
        &self,
        committees_for: &mut Option<([u8; 32], Epoch)>,
    ) -> Result<EpochState, ChainError> {
        let (clock, known) = (self.chain.clock().await?, self.committees());
        let is_handing_over = clock.settled != clock.epoch;
        if *committees_for != Some((clock.seating, clock.settled))
            || (known.current.epoch(), known.previous.is_some()) != (clock.epoch, is_handing_over)
        {
            self.refresh().await?;
            *committees_for = Some((clock.seating, clock.settled));
        }
        self.set_clock(clock);
        Ok(clock)
    }

    /// Notes whether the servers answer and follow the chain, and logs each change.
    async fn report(&self, outcome: &Result<EpochState, ChainError>, metrics: &Metrics) {
        let (health, problem) = match outcome {
            Err(error) => {
                (ChainHealth::Unreachable, Some(format!("no writes or healing: {error}")))
            }
            Ok(clock) => match self.chain.check_head(clock.time).await {
                Err(stale) => {
                    (ChainHealth::Stale, Some(format!("writes and challenges will fail: {stale}")))
                }
                Ok(()) => (ChainHealth::Current, None),
            },
        };
        match (self.health.send_replace(health) != health, problem) {
            (true, Some(problem)) => metrics.note_outage(problem),
            (true, None) => tracing::info!("the chain is back"),
            (false, _) => {}
        }
    }
}
