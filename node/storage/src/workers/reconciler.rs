//! Turning the changes in the chain index into work for the healer and the garbage collector.
//!
//! A live blob that the node lacks joins the healing queue, and a stored blob that has ended becomes a
//! candidate for garbage collection. A checkpoint in the store says how far this has come, so a start
//! costs only the changes since.
//!
//! The whole store is compared with the whole index only when the changes can't tell: when the node's
//! shards have changed, when data was lost, and after each pass of the scrubber. That takes no RPC call.

use std::sync::Arc;

use floe_codec::{BlobId, ShardIndex};
use floe_proto::{Epoch, wire};
use tokio::sync::{Notify, watch};

use crate::{
    index::{BlobRecord, Index, Synced},
    runtime::{Metrics, supervisor},
    store::{Checkpoint, DbError, Holding, Milestone, Store},
};

const PAGE: usize = 1024;
/// Applied changes are dropped from the index in groups of this many, to save commits.
const KEPT_CHANGES: u64 = 4096;

/// A promise that every live blob in the index was either whole or in the healing queue.
#[derive(Debug, Clone)]
pub(crate) struct Reconciled {
    /// The state of the index for which that holds.
    pub(crate) synced: Synced,
    pub(crate) shards: Vec<ShardIndex>,
    /// What [`disruptions`] gave. A higher count voids the promise.
    pub(crate) disruptions: u64,
}

/// Counts the events after which the queue may lack a blob: data was lost, or the node's shards changed.
/// Shards that change and change back count too, because the healer may have ended jobs in between.
pub(crate) fn disruptions(index: &Index, store: &Store) -> u64 {
    store.losses() + index.shard_changes()
}

#[derive(Clone)]
pub(crate) struct Reconciler {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) metrics: Arc<Metrics>,
    /// The scrubber asks for a full comparison through this.
    pub(crate) full_comparison: Arc<Notify>,
    pub(crate) reconciled: watch::Sender<Option<Reconciled>>,
}

/// When the garbage collector should look at a stored blob, if at all. `epoch` is the current one.
fn review_at(
    record: Option<BlobRecord>,
    holding: Option<&Holding>,
    own: &[ShardIndex],
    epoch: Epoch,
) -> Option<Milestone> {
    match (record.map(|record| record.live), holding) {
        (Some(Some(_)), Some(held)) if !held.beyond(own).is_empty() => {
            Some(Milestone::handover_of(epoch))
        }
        (Some(Some(_)), _) => None,
        // It is not certified yet, and may still be while the node's signature counts.
        (None, Some(held)) => Some(Milestone::after(held.mark.epoch)),
        (Some(None), _) | (None, None) => Some(Milestone::NOW),
    }
}

impl Reconciler {
    pub(crate) async fn run(self) {
        let mut synced = self.index.synced();
        // The disruptions that the checkpoint has made up for. A loss while the files were opened counts too.
        let mut handled: u64 = self.reconciled.borrow().as_ref().map_or(0, |done| done.disruptions);
        let mut wants_comparison = false;
        loop {
            tokio::select! {
                _ = synced.changed() => {}
                () = self.full_comparison.notified() => wants_comparison = true,
            }
            let Some(synced) = *synced.borrow() else { continue };
            match self.reconcile(synced, &mut handled, wants_comparison).await {
                Ok(()) => wants_comparison = false,
                Err(error) => {
                    self.metrics.note_error(format_args!("can't look for blobs to heal: {error}"))
                }
            }
        }
    }

    async fn reconcile(
        &self,
        synced: Synced,
        handled: &mut u64,
        wants_comparison: bool,
    ) -> Result<(), DbError> {
        let (count, committee) = (disruptions(&self.index, &self.store), self.index.committee());
        let own = self.index.own_shards(&committee);
        let goal = Checkpoint {
            index_id: synced.index_id,
            next_change: synced.next_change,
            shards: wire::shard_set_bytes(committee.shards(), own),
            files: self.store.file_names_checksum(),
        };
        let saved = self.store.checkpoint().await?;
        // While the node runs, files are only added, unless a loss is counted.
        let has_run = self.reconciled.borrow().is_some();
        let usable = saved.as_ref().filter(|saved| {
            (saved.index_id, &saved.shards, *handled) == (goal.index_id, &goal.shards, count)
                && (has_run || saved.files == goal.files)
                && saved.next_change <= goal.next_change
        });
        let is_applied = match usable {
            Some(saved) => self.apply_changes(saved.next_change, goal.next_change, own).await?,
            None => false,
        };
        if !is_applied {
            self.reconciled.send_replace(None);
            if saved.is_some() {
                self.store.set_checkpoint(None).await?;
            }
            // The collector may have been about to drop shards that are now the node's again.
            self.store.flush().await?;
        }
        if !is_applied || wants_comparison {
            self.compare_all(own, [committee.epoch(), synced.epoch], !is_applied).await?;
        }
        if !is_applied || saved.as_ref() != Some(&goal) {
            self.store.set_checkpoint(Some(&goal)).await?;
        }
        *handled = count;
        self.reconciled.send_replace(Some(Reconciled {
            synced,
            shards: own.to_vec(),
            disruptions: count,
        }));
        if saved.map_or(0, |saved| saved.next_change) / KEPT_CHANGES
            != goal.next_change / KEPT_CHANGES
        {
            self.index.drop_changes_before(goal.next_change).await?;
        }
        Ok(())
    }

    /// Applies the changes with the numbers from `first` up to `end`, and says whether the index had them.
    async fn apply_changes(
        &self,
        first: u64,
        end: u64,
        own: &[ShardIndex],
    ) -> Result<bool, DbError> {
        for start in (first..end).step_by(PAGE) {
            supervisor::set_backlog(end - start);
            let Some(ids) = self.index.changes(start..end.min(start + PAGE as u64)).await? else {
                return Ok(false);
            };
            let records = self.index.blobs(ids.clone()).await?;
            let (live, ended): (Vec<_>, Vec<_>) = ids
                .into_iter()
                .zip(records)
                .partition(|(_, record)| record.is_some_and(|record| record.live.is_some()));
            self.store
                .queue_lacking(live.into_iter().map(|(id, _)| id).collect(), own, true)
                .await?;
            self.store
                .add_candidates(ended.into_iter().map(|(id, _)| (id, Milestone::NOW)).collect())
                .await?;
        }
        supervisor::set_backlog(0);
        Ok(true)
    }

    /// With `afresh`, blobs that have a job get a new one. An attempt that is under way may be for the
    /// node's old shards, and would otherwise end the job without the new ones.
    async fn compare_all(
        &self,
        own: &[ShardIndex],
        [epoch, indexed_epoch]: [Epoch; 2],
        afresh: bool,
    ) -> Result<(), DbError> {
        let mut left = self.store.blob_count().await?;
        supervisor::set_backlog(left.max(1));
        let mut live = self.index.live_after(None, PAGE).await?;
        while let Some(&last) = live.last() {
            self.store
                .queue_lacking(live.iter().map(|key| BlobId(key.1)).collect(), own, afresh)
                .await?;
            live = self.index.live_after(Some(last), PAGE).await?;
        }
        let mut stored = self.store.ids_after(None, PAGE).await?;
        while let Some(&last) = stored.last() {
            left = left.saturating_sub(stored.len() as u64);
            let (records, holdings) = tokio::try_join!(
                self.index.blobs(stored.clone()),
                self.store.holdings(stored.clone())
            )?;
            // The index learns of a term's end from a key that has no checksum, so damage may have hidden that.
            let is_overdue = |record: &Option<BlobRecord>| {
                record.and_then(|record| record.live).is_some_and(|live| live.end <= indexed_epoch)
            };
            let overdue = stored.iter().zip(&records).filter(|(_, record)| is_overdue(record));
            self.index.recheck(overdue.map(|(id, _)| *id).collect()).await?;
            let candidates = (stored.into_iter().zip(records).zip(holdings)).filter_map(
                |((id, record), holding)| {
                    Some((id, review_at(record, holding.as_ref(), own, epoch)?))
                },
            );
            self.store.add_candidates(candidates.collect()).await?;
            supervisor::set_backlog(left);
            stored = self.store.ids_after(Some(last), PAGE).await?;
        }
        supervisor::set_backlog(0);
        self.metrics.full_comparisons.inc();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use floe_codec::{ShardCount, encode};

    use super::*;
    use crate::store::{
        Priority,
        fixtures::{open, put},
    };

    #[tokio::test]
    async fn a_blob_whose_end_the_index_has_missed_is_read_again() {
        let folder = tempfile::tempdir().unwrap();
        let blob = encode(ShardCount::new(4).unwrap(), vec![1; 100].into()).unwrap();
        let store = open(folder.path()).await.unwrap();
        put(&store, &blob, &[ShardIndex(0)]).await.unwrap();
        let (index, mut synced) = Index::with_live_blob(folder.path(), blob.id()).await;
        let (metrics, full_comparison, reconciled) = Default::default();
        let reconciler =
            Reconciler { index: index.into(), store, metrics, full_comparison, reconciled };
        for (epoch, expected) in [(8, vec![]), (9, vec![blob.id()])] {
            synced.epoch = Epoch(epoch);
            reconciler.reconcile(synced, &mut 0, true).await.unwrap();
            assert_eq!(reconciler.index.unconfirmed().await, expected);
        }
    }

    #[tokio::test]
    async fn no_change_of_shards_leaves_a_blob_without_a_job() {
        let folder = tempfile::tempdir().unwrap();
        let blob = encode(ShardCount::new(4).unwrap(), vec![1; 100].into()).unwrap();
        let store = open(folder.path()).await.unwrap();
        let (index, synced) = Index::with_live_blob(folder.path(), blob.id()).await;
        let (index, metrics, full_comparison, reconciled) =
            (Arc::new(index), Arc::default(), Arc::default(), Default::default());
        let reconciler = Reconciler {
            index: index.clone(),
            store: store.clone(),
            metrics,
            full_comparison,
            reconciled,
        };
        let mut handled = 0;
        let mut reconcile = async || reconciler.reconcile(synced, &mut handled, false).await;
        let due = async || store.due_jobs(Priority::due_in(Duration::ZERO), 9).await.unwrap();

        // An attempt for the first shard is under way when the node gets a second.
        reconcile().await.unwrap();
        let waiting = due().await[0];
        let running = crate::store::Job { place: Priority::ready(3), ..waiting };
        store.settle(vec![(waiting, Some(running))]).await.unwrap();
        index.enter(2, 2);
        reconcile().await.unwrap();
        put(&store, &blob, &[ShardIndex(0)]).await.unwrap();
        store.settle(vec![(running, None)]).await.unwrap();
        assert_eq!(store.backlog().await.unwrap(), 1);

        // A server that lags takes the second shard away for a moment, and the healer ends the job.
        index.enter(1, 1);
        store.settle(vec![(due().await[0], None)]).await.unwrap();
        index.enter(2, 2);
        reconcile().await.unwrap();
        assert_eq!(store.backlog().await.unwrap(), 1);

        index.enter(3, 2);
        reconcile().await.unwrap();
        assert_eq!(reconciler.metrics.full_comparisons.get(), 3);
        // An empty index must not pass for one in which no blob is live.
        index.lose_tables().await;
        assert!(index.blob(blob.id()).await.is_err() && index.live_after(None, 9).await.is_err());
    }
}
