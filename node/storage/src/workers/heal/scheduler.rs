//! Deciding which blobs are healed when. It does no I/O, and is given the time.

use std::{collections::HashMap, time::Duration};

use floe_codec::BlobId;
use tokio::time::Instant;

use super::HealError;
use crate::store::{Job, Priority};

/// The blobs that are healed at once while no client is being served.
pub(super) const WIDTH: usize = 16;
/// The longest time that healing stands back after an attempt.
const LONGEST_REST: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
enum Slot {
    Running {
        since: Instant,
    },
    /// The attempt has ended, but its slot stays taken for now.
    Resting {
        until: Instant,
    },
}

#[derive(Debug, Default)]
pub(super) struct Scheduler {
    slots: HashMap<BlobId, Slot>,
}

impl Scheduler {
    /// Whether an attempt at this blob is under way, or has only just ended.
    pub(super) fn is_active(&self, id: BlobId) -> bool {
        self.slots.contains_key(&id)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.slots.is_empty()
    }

    /// Frees the slots whose rest is over.
    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.slots.retain(|_, slot| !matches!(slot, Slot::Resting { until } if *until <= now));
    }

    /// When [`Self::handle_timeout`] next has something to do.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.slots
            .values()
            .filter_map(|slot| if let Slot::Resting { until } = slot { Some(*until) } else { None })
            .min()
    }

    /// Takes the ready jobs, the most urgent first, and returns those to start now.
    pub(super) fn start(
        &mut self,
        now: Instant,
        mut ready: Vec<Job>,
        has_clients: bool,
    ) -> Vec<Job> {
        let width = if has_clients { 1 } else { WIDTH };
        ready.retain(|job| !self.is_active(job.id));
        ready.truncate(width.saturating_sub(self.slots.len()));
        self.slots.extend(ready.iter().map(|job| (job.id, Slot::Running { since: now })));
        ready
    }

    /// `is_saved` says whether the queue has taken the attempt's outcome.
    pub(super) fn handle_end(
        &mut self,
        now: Instant,
        id: BlobId,
        is_saved: bool,
        has_clients: bool,
    ) {
        let Some(Slot::Running { since }) = self.slots.remove(&id) else { return };
        let rest = match (is_saved, has_clients) {
            // The job is still ready, and would be taken again at once.
            (false, _) => LONGEST_REST,
            // Clients get at least half of the time.
            (true, true) => LONGEST_REST.min(now - since),
            (true, false) => return,
        };
        self.slots.insert(id, Slot::Resting { until: now + rest });
    }
}

/// What becomes of a due job whose blob is live, if `held` shards have the blob and `needed` must.
pub(super) fn rank(job: Job, held: usize, needed: usize) -> Result<Job, HealError> {
    match held < needed {
        true => Err(HealError::Scarce { held, needed }),
        false => Ok(Job { place: Priority::ready(held), ..job }),
    }
}

/// The job that follows a failed one.
pub(super) fn retry(job: Job, error: &HealError) -> Job {
    Job {
        id: job.id,
        place: Priority::due_in(error.pause(job.waits)),
        waits: job.waits.saturating_add(1),
        misses: job.misses.saturating_add(matches!(error, HealError::Short { .. }).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jobs(count: u8) -> Vec<Job> {
        (0..count)
            .map(|byte| Job {
                id: BlobId([byte; 32]),
                place: Priority::ready(0),
                waits: 0,
                misses: 0,
            })
            .collect()
    }

    #[test]
    fn many_blobs_heal_at_once_and_none_twice() {
        let (mut scheduler, now, jobs) = (Scheduler::default(), Instant::now(), jobs(20));
        assert_eq!(scheduler.start(now, jobs[..3].into(), false), jobs[..3]);
        assert_eq!(scheduler.start(now, jobs.clone(), false), jobs[3..WIDTH]);
        assert_eq!(scheduler.start(now, jobs.clone(), false), []);
        scheduler.handle_end(now, jobs[0].id, true, false);
        assert_eq!(scheduler.start(now, jobs[1..].into(), false), [jobs[WIDTH]]);
    }

    #[test]
    fn with_clients_one_blob_heals_at_a_time_and_they_get_half_of_the_time() {
        let (mut scheduler, start, jobs) = (Scheduler::default(), Instant::now(), jobs(3));
        let at = |millis| start + Duration::from_millis(millis);
        assert_eq!(scheduler.start(start, jobs.clone(), true), jobs[..1]);
        scheduler.handle_end(at(300), jobs[0].id, true, true);
        assert_eq!(scheduler.poll_timeout(), Some(at(600)));
        scheduler.handle_timeout(at(599));
        assert_eq!(scheduler.start(at(599), jobs[1..].into(), true), []);
        scheduler.handle_timeout(at(600));
        assert_eq!(scheduler.start(at(600), jobs[1..].into(), true), jobs[1..2]);
    }

    #[test]
    fn a_job_whose_outcome_was_not_saved_is_not_taken_again_at_once() {
        let (mut scheduler, now, jobs) = (Scheduler::default(), Instant::now(), jobs(1));
        scheduler.start(now, jobs.clone(), false);
        scheduler.handle_end(now, jobs[0].id, false, false);
        assert_eq!(scheduler.start(now, jobs.clone(), false), []);
        scheduler.handle_timeout(now + LONGEST_REST);
        assert_eq!(scheduler.start(now, jobs.clone(), false), jobs);
    }

    #[test]
    fn only_a_lack_of_symbols_counts_as_a_miss() {
        let job = jobs(1)[0];
        assert_eq!(rank(job, 4, 4).unwrap().place, Priority::ready(4));
        let scarce = retry(job, &rank(job, 3, 4).unwrap_err());
        let short = retry(scarce, &HealError::Short { what: "symbols", detail: String::new() });
        assert_eq!([scarce, short].map(|job| (job.waits, job.misses)), [(1, 0), (2, 1)]);
    }
}
