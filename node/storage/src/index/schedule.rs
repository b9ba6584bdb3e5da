//! When to poll something that changes in bursts. RPC providers charge by the call.

use std::{ops::RangeInclusive, time::Duration};

use tokio::time::Instant;

/// The pause between two polls is a third of the time for which nothing has happened, within limits.
#[derive(Debug)]
pub(crate) struct PollSchedule {
    pauses: RangeInclusive<Duration>,
    active_at: Instant,
    polled_at: Option<Instant>,
}

impl PollSchedule {
    /// The first poll is due at once.
    pub(crate) fn new(now: Instant, pauses: RangeInclusive<Duration>) -> Self {
        Self { pauses, active_at: now, polled_at: None }
    }

    /// Goes back to the shortest pause, because something has changed or is about to.
    pub(crate) fn handle_activity(&mut self, now: Instant) {
        self.active_at = now;
    }

    pub(crate) fn handle_poll(&mut self, now: Instant) {
        self.polled_at = Some(now);
    }

    pub(crate) fn next_poll(&self) -> Instant {
        self.polled_at.map_or(self.active_at, |polled_at| {
            let idle = polled_at.saturating_duration_since(self.active_at);
            polled_at + (idle / 3).clamp(*self.pauses.start(), *self.pauses.end())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_slow_down_while_idle_and_speed_up_with_activity() {
        let (start, seconds) = (Instant::now(), Duration::from_secs);
        let mut schedule = PollSchedule::new(start, seconds(1)..=seconds(10));
        let mut polls = Vec::new();
        while schedule.next_poll() < start + seconds(86_400) {
            polls.push(schedule.next_poll());
            schedule.handle_poll(schedule.next_poll());
        }
        assert_eq!(polls[..4], [0, 1, 2, 3].map(|at| start + seconds(at)));
        assert!((8_640..8_660).contains(&polls.len()), "{}", polls.len());
        let last = polls[polls.len() - 1];
        schedule.handle_activity(last + seconds(4));
        assert_eq!(schedule.next_poll(), last + seconds(1));
    }
}
