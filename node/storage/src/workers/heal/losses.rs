//! Judging which blobs are beyond healing, so that they don't hold up a handover.
//!
//! Nobody reads from the old owners once a handover has ended, so after a wrong verdict a blob can't be read until
//! they have delivered their slivers. The healer goes on trying whatever the verdict is.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use floe_codec::{Axis, BlobId, ShardCount};
use floe_proto::Epoch;

use crate::store::Job;

/// How often an attempt must have failed, or been put off, before a loss counts as likely.
const FAILURES: u8 = 4;

/// How sure the node is that a blob can't be rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Loss {
    /// Members claim to have it, and have not served it. They may only be busy.
    Unserved,
    /// The members that answer can't rebuild it, and those that don't answer might.
    Likely,
    /// Too few shards would have it even if all that don't answer did. Members with up to `f` shards can't
    /// bring this about by lying, since more than `f` honest shards have every certified blob.
    Certain,
}

/// What one committee has said of one blob, in shards. The node's own are included.
#[derive(Debug, Clone, Copy)]
pub(super) struct Count {
    pub(super) held: usize,
    pub(super) answered: usize,
}

/// The verdict on a blob from the counts of the committees that may have it.
pub(super) fn judge(job: Job, counts: &[Count], shards: ShardCount) -> Option<Loss> {
    let needed = shards.threshold(Axis::Primary);
    let is_surely_short =
        |count: &Count| count.held + shards.get().saturating_sub(count.answered) < needed;
    if counts.iter().any(|count| count.held >= needed) {
        // Members may claim slivers that they don't serve.
        (job.misses >= FAILURES).then_some(Loss::Unserved)
    } else if counts.iter().all(is_surely_short) {
        Some(Loss::Certain)
    } else {
        // While a committee is all but silent, every blob looks lost.
        let is_telling = counts.iter().all(|count| count.answered >= needed);
        (is_telling && job.waits >= FAILURES).then_some(Loss::Likely)
    }
}

#[derive(Debug)]
struct Verdict {
    loss: Loss,
    /// It holds only for the committees of this epoch.
    epoch: Epoch,
    /// The chain's time at which the first verdict of that epoch was reached.
    since: u64,
}

/// The healer's latest verdicts, which the handover reads.
#[derive(Debug, Default)]
pub(crate) struct Losses(Mutex<HashMap<BlobId, Verdict>>);

impl Losses {
    /// A blob that has not been served since before `cutoff` counts as likely lost.
    pub(crate) fn get(&self, id: BlobId, epoch: Epoch, cutoff: u64) -> Option<Loss> {
        let all = self.lock();
        let known = all.get(&id).filter(|known| known.epoch == epoch)?;
        Some(if known.since < cutoff { known.loss.max(Loss::Likely) } else { known.loss })
    }

    pub(super) fn set(&self, id: BlobId, verdict: Option<Loss>, epoch: Epoch, now: u64) {
        let Some(loss) = verdict else { return self.forget(id) };
        let mut all = self.lock();
        let since =
            all.get(&id).filter(|known| known.epoch == epoch).map_or(now, |known| known.since);
        all.insert(id, Verdict { loss, epoch, since });
    }

    pub(super) fn forget(&self, id: BlobId) {
        self.lock().remove(&id);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<BlobId, Verdict>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Priority;

    /// With ten shards, `f` is three, and four rebuild a blob.
    fn verdict(waits: u8, misses: u8, counts: &[(usize, usize)]) -> Option<Loss> {
        let job = Job { id: BlobId([0; 32]), place: Priority::ready(0), waits, misses };
        let counts =
            Vec::from_iter(counts.iter().map(|&(held, answered)| Count { held, answered }));
        judge(job, &counts, ShardCount::new(10).unwrap())
    }

    #[test]
    fn a_loss_is_certain_only_if_the_silent_shards_could_not_make_up_for_it() {
        assert_eq!(verdict(0, 0, &[(3, 10), (1, 8)]), Some(Loss::Certain));
        assert_eq!(verdict(0, 0, &[(3, 9), (0, 10)]), None);
        assert_eq!(verdict(9, 0, &[(3, 9), (0, 10)]), Some(Loss::Likely));
    }

    #[test]
    fn nothing_counts_as_lost_while_the_old_committee_is_down() {
        assert_eq!(verdict(200, 200, &[(0, 3), (0, 10)]), None);
    }

    #[test]
    fn claims_that_lead_to_no_slivers_for_long_make_a_loss_likely() {
        let (losses, id) = (Losses::default(), BlobId([0; 32]));
        for (misses, now) in [(3, 10), (4, 20), (5, 30)] {
            losses.set(id, verdict(9, misses, &[(4, 10)]), Epoch(2), now);
        }
        assert_eq!(
            [20, 21].map(|cutoff| losses.get(id, Epoch(2), cutoff)),
            [Some(Loss::Unserved), Some(Loss::Likely)]
        );
        assert_eq!(losses.get(id, Epoch(3), 21), None);
    }
}
