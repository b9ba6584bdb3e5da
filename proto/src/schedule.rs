//! The rounds that members hold among themselves, several in each epoch. Times are seconds since 1970.

use std::ops::Range;

use crate::{Epoch, PassList, Timetable};

/// When an epoch's rounds are held. Epochs end on a fixed grid, so a node can follow this without the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Schedule {
    /// The timetable, whose `start` is that of the epoch's first round.
    pub timetable: Timetable,
    /// The number of rounds in an epoch, which is at most 8.
    pub rounds: u8,
}

impl Schedule {
    /// With fewer rounds that count, an epoch's challenge is void. One restart would fail a member otherwise.
    pub const LEAST_ROUNDS: u8 = 3;

    /// The ID by which statements name a round of their epoch.
    pub fn round_id(number: u8) -> [u8; 32] {
        std::array::from_fn(|at| if at == 31 { number } else { 0 })
    }

    /// The time from one round's start to the next.
    pub fn spacing(&self) -> u64 {
        self.timetable.period / 8
    }

    /// The start of a round. Their numbers begin at 0.
    pub fn start(&self, number: u8) -> u64 {
        self.timetable.start.saturating_add(self.spacing().saturating_mul(number.into()))
    }

    /// The start of each round of the epoch.
    pub fn starts(self) -> impl DoubleEndedIterator<Item = u64> {
        (0..self.rounds).map(move |number| self.start(number))
    }

    /// How far the clocks of two honest nodes may differ.
    pub fn skew(&self) -> u64 {
        (self.timetable.window / 8).clamp(1, 4)
    }

    /// Until when members record commitments in the round that begins at `start`.
    pub fn commit_deadline(&self, start: u64) -> u64 {
        let window = self.timetable.window;
        start.saturating_add((window / 2).min(20).max(window / 30))
    }

    /// Until when members check evidence in that round.
    pub fn deadline(&self, start: u64) -> u64 {
        start.saturating_add(self.timetable.window)
    }

    /// The time in which that round limits what a node serves. It covers the time from the start to the
    /// commit deadline on every honest clock.
    pub fn gate(&self, start: u64) -> Range<u64> {
        start.saturating_sub(self.skew())..self.commit_deadline(start).saturating_add(self.skew())
    }

    /// How long before a round's start a member lists the blobs.
    pub fn lead(&self) -> u64 {
        (self.timetable.period / 256).max(2 * self.skew())
    }

    /// How long before a round's start the chain shows whether it is held. A new blob is not asked of a member
    /// for as long either, so that one who has missed the upload can heal it.
    pub fn notice(&self) -> u64 {
        self.timetable.period / 32
    }

    /// The start of the first round whose gate has not opened again at `now`. It may be in another epoch.
    pub fn next_start(&self, now: u64) -> Option<u64> {
        let Timetable { start, period, window } = self.timetable;
        let since = (i128::from(now) - i128::from(start)).checked_rem_euclid(period.into())?;
        let first = i128::from(now) - since;
        let offsets = (0..self.rounds).map(|number| self.spacing().saturating_mul(number.into()));
        (offsets.chain([period]).filter(|_| window != 0))
            .filter_map(|offset| u64::try_from(first + i128::from(offset)).ok())
            .find(|start| now < self.gate(*start).end)
    }

    /// When the members of a wave deal a new key. The first wave is 0, and the last is 2.
    pub fn dealing_time(&self, wave: usize) -> u64 {
        let period = self.timetable.period;
        let epoch_start = self.list_time().saturating_add(self.spacing()).saturating_sub(period);
        let delay = (period / 128).max(1).saturating_mul(wave as u64);
        epoch_start.saturating_add(period / 32).saturating_add(delay)
    }

    /// The last time at which a new key is of use. After it come the time for complaints, the notice, and
    /// the fewest rounds that count.
    pub fn dealing_deadline(&self) -> u64 {
        let latest = self.start(self.rounds.saturating_sub(Self::LEAST_ROUNDS));
        latest.saturating_sub(self.timetable.period / 16 + self.notice())
    }

    /// The deadline of the last round, from which members sign the pass list.
    pub fn list_time(&self) -> u64 {
        self.deadline(self.start(self.rounds.saturating_sub(1)))
    }

    /// How long each member leaves the posting of the pass list to the one before it.
    pub fn list_turn(&self) -> u64 {
        (self.timetable.period / 1440).max(2)
    }
}

/// An epoch's rounds as one block has them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rounds {
    /// When they are held.
    pub schedule: Schedule,
    /// The block's time.
    pub time: u64,
    /// The epoch in which the coin's key is dealt.
    pub key_epoch: Epoch,
    /// That epoch's seating.
    pub key_seating: [u8; 32],
    /// When the key stops taking complaints, once it has its dealings.
    pub key_fixed_at: Option<u64>,
    /// The rounds that start at this time or later are held. It is known once the key has its dealings and the
    /// handover is over.
    pub held_from: Option<u64>,
    /// The pass list once it has been posted, with the members whose appeals have succeeded.
    pub list: Option<PassList>,
}

impl Rounds {
    /// Whether the round that begins at `start` is one of this epoch's, and is known to be held.
    pub fn is_held(&self, start: u64) -> bool {
        self.held_from.is_some_and(|from| from <= start)
            && self.schedule.starts().any(|own| own == start)
    }

    /// Whether a later block could show that the round at `start` is held, or this one does.
    pub fn may_be_held(&self, start: u64) -> bool {
        let is_decided = start < self.schedule.timetable.start
            || (self.held_from.is_some() && start < self.schedule.list_time());
        self.is_held(start)
            || (!is_decided && self.time.saturating_add(self.schedule.notice()) <= start)
    }

    /// The start of the next round at `now` that may be held, or of the one under way.
    pub fn next_start(&self, now: u64) -> Option<u64> {
        let schedule = self.schedule;
        let first = schedule.next_start(now.max(schedule.timetable.start));
        std::iter::successors(first, |start| schedule.next_start(schedule.gate(*start).end))
            .take(2 * usize::from(schedule.rounds))
            .find(|start| self.may_be_held(*start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;
    /// The default schedule of an epoch that ends at `11 * DAY`.
    const SCHEDULE: Schedule = Schedule {
        timetable: Timetable { start: 10 * DAY + DAY / 4 - 600, period: DAY, window: 600 },
        rounds: 6,
    };

    #[test]
    fn by_default_a_round_limits_reads_for_28_seconds_and_leaves_three_hours_for_the_list() {
        assert_eq!(SCHEDULE.gate(100), 96..124);
        assert_eq!(SCHEDULE.list_time(), 11 * DAY - 3 * 3600);
        assert_eq!(SCHEDULE.dealing_time(0), 10 * DAY + 45 * 60);
    }

    #[test]
    fn the_next_round_is_found_in_any_epoch_and_nothing_overflows() {
        let (first, last) = (SCHEDULE.start(0), SCHEDULE.start(5));
        for (now, next) in [
            (first - 5_000, first),
            (first + 23, first),
            (first + 24, SCHEDULE.start(1)),
            (last + 24, first + DAY),
            (last - 3 * DAY, last - 3 * DAY),
        ] {
            assert_eq!(SCHEDULE.next_start(now), Some(next), "{now}");
        }
        for (start, period, window) in [(1, 0, 6), (1, DAY, 0), (u64::MAX, u64::MAX, u64::MAX)] {
            let odd = Schedule { timetable: Timetable { start, period, window }, rounds: 8 };
            assert_eq!(odd.next_start(u64::MAX), None);
        }
    }

    #[test]
    fn a_node_that_is_behind_the_chain_expects_every_round() {
        let (first, second) = (SCHEDULE.start(0), SCHEDULE.start(1));
        let seen = |time: u64, held_from: Option<u64>| Rounds {
            schedule: SCHEDULE,
            time,
            key_epoch: Epoch(1),
            key_seating: [0; 32],
            key_fixed_at: None,
            held_from,
            list: None,
        };
        assert!(seen(first - 3_000, None).may_be_held(first));
        assert!(!seen(first - 60, None).may_be_held(first));
        let late = seen(first - 9_000, Some(first + 1));
        assert_eq!((late.may_be_held(first), late.next_start(0)), (false, Some(second)));
        assert!(late.may_be_held(first + DAY) && !late.is_held(first + DAY));
    }
}
