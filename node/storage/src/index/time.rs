//! The chain's time as the node reckons it, and what a challenge lets the node serve at that time.

use std::{sync::Arc, time::Duration};

use floe_chain::EpochState;
use floe_challenge::{Sample, Stage};
use floe_proto::time::now as wall_clock;
use tokio::{sync::watch, time::Instant};

use super::Index;
use crate::store::{DbError, SavedTimetable, Store};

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
            self.block.send_replace((clock.time, Instant::now()));
        }
        self.gate.send_modify(|gate| gate.observe(clock.round));
        self.ticks.send_replace(Some(clock));
    }

    /// The later of the wall clock, and the newest block's time plus what has passed since.
    pub(crate) fn now(&self) -> u64 {
        let (time, seen) = *self.block.borrow();
        wall_clock().max(time.saturating_add(seen.elapsed().as_secs()))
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
        let Some(timetable) = self.ticks.borrow().map(|clock| clock.round.timetable) else {
            return Ok(());
        };
        let (lead, begun) = (self.now().saturating_sub(wall_clock()), self.gate.borrow().begun());
        let (fresh, losses) = (SavedTimetable { timetable, lead, begun }, store.losses());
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
