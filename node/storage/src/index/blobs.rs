//! What the rest of the node asks the index about blobs, and the worker that keeps the answers current.

use std::{ops::Range, sync::Arc, time::Duration};

use floe_chain::BlobState;
use floe_challenge::{Standing, healed_before};
use floe_codec::BlobId;
use floe_p2p::compute;
use floe_proto::{Committee, Epoch, wire::Malformed};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::{
    BlobRecord, ChainHealth, Index, LiveKey,
    follower::{FollowError, Follower},
    source::Progress,
    watcher::Reading,
};
use crate::{
    runtime::{Metrics, supervisor},
    store::DbError,
};

const PAGE: usize = 4096;
/// An index that has not caught up for this long is not trusted to say that a blob is gone.
const MAX_AGE: Duration = Duration::from_secs(60);
/// How long a request waits for the index to catch up.
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);

/// Strangers can make the index catch up, so that causes a read at most this often.
const SYNC_PAUSE: Duration = Duration::from_secs(1);

/// Where the index stood when it had caught up with one read of the epoch state.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Synced {
    /// It changes when the index is built anew, which makes the numbers of earlier changes meaningless.
    pub(crate) index_id: u64,
    /// The number that the next change will get.
    pub(crate) next_change: u64,
    pub(crate) epoch: Epoch,
    pub(crate) seating: [u8; 32],
    /// The progress of a final block, if the servers have given one.
    pub(crate) finalized: Option<Progress>,
    /// When that read began.
    pub(super) started: Instant,
}

impl Index {
    /// It changes each time that the index has caught up with the chain.
    pub(crate) fn synced(&self) -> watch::Receiver<Option<Synced>> {
        let mut synced = self.synced.subscribe();
        synced.mark_changed();
        synced
    }

    /// How long ago the chain was in the state that the index has, if it has caught up in this run.
    pub(crate) fn age(&self) -> Option<Duration> {
        self.synced.borrow().map(|synced| synced.started.elapsed())
    }

    /// Whether the index follows a chain that is current. If not, it may lack new blobs.
    pub(crate) fn is_fresh(&self) -> bool {
        self.health() == ChainHealth::Current && self.age().is_some_and(|age| age < MAX_AGE)
    }

    /// Catches up with what the chain has now, and says whether that worked in time. Callers share the work.
    pub(crate) async fn sync(&self) -> bool {
        let (asked, mut synced) = (Instant::now(), self.synced());
        let done = synced.wait_for(|synced| synced.is_some_and(|synced| synced.started >= asked));
        let last_read = self.reading.borrow().map(|reading| reading.started);
        let request = async {
            sleep_until(last_read.map_or(asked, |at| at + SYNC_PAUSE)).await;
            self.request_read();
            sleep(SYNC_TIMEOUT).await;
        };
        self.health() != ChainHealth::Unreachable
            && tokio::select! {
                _ = done => true,
                () = request => false,
            }
    }

    /// The record of each blob. A blob that was never certified, deleted or marked invalid has none.
    /// It fails while the index is being built.
    pub(crate) async fn blobs(&self, ids: Vec<BlobId>) -> Result<Vec<Option<BlobRecord>>, DbError> {
        // The check comes second, because damage can empty the file at any moment.
        let records = self.tables.records(ids).await?;
        self.tables.check_built().await.map(|()| records)
    }

    pub(crate) async fn blob(&self, id: BlobId) -> Result<Option<BlobRecord>, DbError> {
        Ok(self.blobs(vec![id]).await?.pop().flatten())
    }

    /// The next `limit` blobs that the node has to keep.
    pub(crate) async fn live_after(
        &self,
        last: Option<LiveKey>,
        limit: usize,
    ) -> Result<Vec<LiveKey>, DbError> {
        let keys = self.tables.live_after(last, limit).await?;
        self.tables.check_built().await.map(|()| keys)
    }

    /// Adds every live blob to `blobs`, with its length. One is due if it was certified before the committee's epoch,
    /// or if a member could have healed it between the time that the index found it and `cutoff`.
    pub(crate) async fn live_blobs(
        &self,
        committee: &Arc<Committee>,
        cutoff: u64,
        blobs: &mut Vec<(BlobId, u64, Standing)>,
    ) -> Result<(), DbError> {
        // The place and the time of each blob that was certified in this epoch.
        let (epoch, mut new): (Epoch, Vec<(usize, u64)>) = (committee.epoch(), Vec::new());
        let mut keys = self.live_after(None, PAGE).await?;
        while let Some(&last) = keys.last() {
            let ids = Vec::from_iter(keys.iter().map(|key| BlobId(key.1)));
            for (id, record) in ids.iter().zip(self.blobs(ids.clone()).await?) {
                let Some((record, live)) = record.and_then(|record| Some((record, record.live?)))
                else {
                    continue;
                };
                let is_certified = record.state == BlobState::Certified && live.end > epoch;
                let is_due = is_certified && live.certified_in < epoch;
                new.extend((is_certified && !is_due).then_some((blobs.len(), record.named_at)));
                blobs.push((
                    *id,
                    live.length,
                    if is_due { Standing::Due } else { Standing::Recent },
                ));
            }
            keys = self.live_after(Some(last), PAGE).await?;
        }
        let (committee, timed) =
            (committee.clone(), new.iter().map(|(place, time)| (*time, blobs[*place].1)).collect());
        let cutoff = compute(move || healed_before(&committee, timed, cutoff)).await;
        for (place, _) in new.into_iter().filter(|(_, time)| *time < cutoff) {
            blobs[place].2 = Standing::Due;
        }
        Ok(())
    }

    /// The blobs of the changes with these numbers, or `None` if the index no longer has all of them.
    pub(crate) async fn changes(
        &self,
        numbers: Range<u64>,
    ) -> Result<Option<Vec<BlobId>>, DbError> {
        self.tables.changes(numbers).await
    }

    pub(crate) async fn drop_changes_before(&self, number: u64) -> Result<(), DbError> {
        self.tables.drop_changes_before(number).await
    }

    /// Has these blobs read from the chain again, because something suggests that their records are wrong.
    /// That can happen when a reorganisation drops an extension, which the journal does not show.
    pub(crate) async fn recheck(&self, ids: Vec<BlobId>) -> Result<(), DbError> {
        if ids.is_empty() { Ok(()) } else { self.tables.mark_unconfirmed(ids).await }
    }

    /// Runs the worker, which catches up after each of the watcher's reads.
    pub(crate) async fn follow(self: Arc<Self>, metrics: Arc<Metrics>) {
        let domain = self.committee().domain();
        let network = [&domain.chain_id.to_be_bytes()[..], &domain.contract[..]].concat();
        let mut follower = Follower::new(&self.chain, &self.tables, network);
        let mut readings = self.reading.subscribe();
        readings.mark_changed();
        while readings.changed().await.is_ok() {
            let Some(Reading { clock, started }) = *readings.borrow() else { continue };
            if self.age().is_some() && self.tables.check_built().await.is_err() {
                self.synced.send_replace(None);
            }
            let outcome = match self.check_network().await {
                Ok(()) => follower.catch_up(clock.into()).await,
                Err(error) => Err(error.into()),
            };
            match outcome {
                Ok(position) => {
                    supervisor::set_backlog(0);
                    self.synced.send_replace(Some(Synced {
                        index_id: position.id,
                        next_change: position.next_change,
                        epoch: clock.epoch,
                        seating: clock.seating,
                        finalized: follower.finalized,
                        started,
                    }));
                }
                Err(error) => {
                    if matches!(error, FollowError::Diverged) {
                        self.synced.send_replace(None);
                    }
                    // The watcher has reported a server that is stale, which explains why it is behind.
                    if self.health() == ChainHealth::Current {
                        metrics.note_error(format_args!("can't update the chain index: {error}"));
                    }
                    if !matches!(error, FollowError::Db(_)) {
                        self.expect_change();
                    }
                }
            }
            if let Some(error) = &follower.finality_error {
                metrics.note_error(format_args!("can't collect garbage: {error}"));
            }
        }
    }

    /// On another network every blob would look unknown. The contract is asked only once.
    pub(super) async fn check_network(&self) -> Result<(), floe_chain::ChainError> {
        match self.chain.parameters().await?.domain == self.committee().domain() {
            true => Ok(()),
            false => Err(Malformed("contract of another network").into()),
        }
    }
}
