//! The chain's time as the node reckons it, and what a challenge lets the node serve at that time.

use std::{sync::Arc, time::Duration};

use floe_chain::EpochState;
use floe_challenge::{Sample, Stage};

use floe_proto::time::since_1970;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use super::Index;
use crate::store::{DbError, SavedTimetable, Store};

/// A block that suggests a time this much earlier than the clock's shows that the chain has gone back.
const GONE_BACK: Duration = Duration::from_secs(60);
/// The time that a block suggests counts for this long, so that neither an odd block nor a wall clock that was wrong
/// at the start has a lasting effect.
const MEMORY: Duration = Duration::from_secs(120);
/// A wait for a time looks at the wall clock this often, since that may be set meanwhile.
const RECHECK: Duration = Duration::from_secs(10);

/// The chain's time, as far as blocks have shown it. It matters where that is ahead of the wall clock.
///
/// A block is seen some seconds late, so the latest time that any recent block suggests is the best. A block's time has no
/// fraction of a second, and gets that of the wall clock, so that the seconds of all nodes begin together.
#[derive(Debug, Clone, Copy)]
pub(super) struct ChainClock {
    time: Duration,
    at: Instant,
    /// The least that any block since then was behind it.
    lag: Option<Duration>,
}

impl ChainClock {
    pub(super) fn leading_by(seconds: u64) -> Self {
        Self {
            time: since_1970().saturating_add(Duration::from_secs(seconds)),
            at: Instant::now(),
            lag: None,
        }
    }

    fn at(self, now: Instant) -> Duration {
        self.time.saturating_add(now.saturating_duration_since(self.at))
    }

    /// Takes in a new block, whose time was `shown` at `now`.
    fn observe(&mut self, shown: Duration, now: Instant) {
        let own = self.at(now);
        let lag = own.saturating_sub(shown);
        let least = self.lag.map_or(lag, |least| least.min(lag));
        if lag < Duration::from_millis(500) || lag > GONE_BACK {
            *self = Self { time: shown, at: now, lag: None };
        } else if now.saturating_duration_since(self.at) > MEMORY {
            *self = Self { time: own - least, at: now, lag: None };
        } else {
            self.lag = Some(least);
        }
    }
}

/// Waits until no time is `left`, and works that out anew after each of the `changes`.
async fn wait_for_zero<T>(left: impl Fn() -> Duration, mut changes: watch::Receiver<T>) {
    while !left().is_zero() {
        let _ = timeout(left().min(RECHECK), changes.changed()).await;
    }
}

impl Index {
    /// Gives the last known epoch state after each read, and at least every second while the chain
    /// answers. Workers whose duties fall due with time use it as their timer.
    pub(crate) fn clock(&self) -> watch::Receiver<Option<EpochState>> {
        let mut ticks = self.ticks.subscribe();
        ticks.mark_changed();
        ticks
    }

    pub(super) fn set_clock(&self, clock: EpochState) {
        // The first block that the node sees may be old, and the chain's time has gone on since.
        let is_new =
            self.ticks.borrow().map_or(clock.time > self.now(), |last| last.time != clock.time);
        if is_new {
            let shown = Duration::new(clock.time, since_1970().subsec_nanos());
            self.clock.send_modify(|own| own.observe(shown, Instant::now()));
        }
        self.gate.send_modify(|gate| match clock.rounds {
            Some(rounds) => gate.observe_rounds(rounds),
            None => gate.observe(clock.round),
        });
        self.ticks.send_replace(Some(clock));
    }

    /// The last known epoch state.
    pub(crate) fn state(&self) -> Option<EpochState> {
        *self.ticks.borrow()
    }

    /// Waits for an epoch state for which `condition` holds. That may be the last known one.
    pub(crate) async fn state_when(&self, condition: impl Fn(&EpochState) -> bool) -> EpochState {
        let mut ticks = self.clock();
        loop {
            let _ = ticks.changed().await;
            let state = *ticks.borrow();
            if let Some(state) = state.filter(&condition) {
                return state;
            }
        }
    }

    fn precise_now(&self) -> Duration {
        since_1970().max(self.clock.borrow().at(Instant::now()))
    }

    /// The later of the wall clock and the chain's time, in seconds since 1970.
    pub(crate) fn now(&self) -> u64 {
        self.precise_now().as_secs()
    }

    /// Whether a round is about to start, on a chain that is ahead of the wall clock. The node's clock is then only as
    /// good as its polls are frequent.
    pub(super) fn needs_exact_blocks(&self) -> bool {
        let now = self.now();
        let next = self.state().and_then(|state| state.rounds?.next_start(now));
        now > since_1970().as_secs() + 1
            && next.is_some_and(|start| (now..now.saturating_add(45)).contains(&start))
    }

    /// How long ago [`Self::now`] has reached `time`.
    pub(crate) fn since(&self, time: u64) -> Duration {
        self.precise_now().saturating_sub(Duration::from_secs(time))
    }

    /// Returns once [`Self::now`] has reached `time`.
    pub(crate) async fn until(&self, time: u64) {
        let left = || Duration::from_secs(time).saturating_sub(self.precise_now());
        wait_for_zero(left, self.clock.subscribe()).await;
    }

    /// The age of the newest block that the node has seen.
    pub(crate) fn block_age(&self) -> Option<Duration> {
        self.ticks.borrow().map(|clock| self.chain.block_age(clock.time))
    }

    pub(crate) fn stage(&self) -> Stage {
        self.gate.borrow().stage(self.now())
    }

    /// The sample of the round with this ID, while that is open and its coin known.
    pub(crate) fn sample(&self, round: [u8; 32]) -> Option<Arc<Sample>> {
        self.gate.borrow().sample().filter(|(id, _)| *id == round).map(|(_, sample)| sample.clone())
    }

    /// Saves what the gate needs after a restart, if that has changed.
    pub(crate) async fn save_timetable(&self, store: &Store) -> Result<(), DbError> {
        let mut saved = self.saved.lock().await;
        let Some(state) = self.state() else { return Ok(()) };
        let (timetable, rounds) =
            (state.round.timetable, state.rounds.map_or(0, |rounds| rounds.schedule.rounds));
        let lead = self.precise_now().saturating_sub(since_1970()).as_secs_f64().round() as u64;
        let begun = self.gate.borrow().begun();
        let (fresh, losses) = (SavedTimetable { timetable, rounds, lead, begun }, store.losses());
        let is_same = |(old, at): (SavedTimetable, u64)| {
            (SavedTimetable { lead, ..old }, at) == (fresh, losses) && old.lead.abs_diff(lead) <= 1
        };
        if !saved.is_some_and(is_same) {
            store.set_timetable(fresh).await?;
            *saved = Some((fresh, losses));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_ends_when_the_clock_stands_at_exactly_its_time() {
        let (end, looks) = (Instant::now() + Duration::from_secs(25), std::cell::Cell::new(0));
        let left = || {
            assert!(looks.replace(looks.get() + 1) < 10, "it spins");
            end.saturating_duration_since(Instant::now())
        };
        let changes = watch::Sender::new(());
        wait_for_zero(left, changes.subscribe()).await;
        assert_eq!(Instant::now(), end);
    }

    #[test]
    fn a_block_that_is_seen_late_does_not_set_the_clock_back_and_an_odd_one_wears_off() {
        let (start, seconds) = (Instant::now(), Duration::from_secs);
        let mut clock = ChainClock { time: seconds(1_000), at: start, lag: None };
        let mut after = |elapsed: u64, shown: u64| {
            clock.observe(seconds(shown), start + seconds(elapsed));
            clock.at(start + seconds(elapsed)).as_secs()
        };
        assert_eq!(after(20, 1_011), 1_020);
        assert_eq!(after(30, 1_035), 1_035);
        assert_eq!(after(40, 1_085), 1_085);
        assert_eq!(after(100, 1_105), 1_145);
        assert_eq!(after(170, 1_170), 1_175);
        assert_eq!(after(180, 900), 900);
    }
}
