//! The blobs that wait to be healed.
//!
//! Its rows carry no checksum. Each is a hint that the healer checks against the chain and the
//! disk, and comparing those two brings back any that is lost.

use std::time::Duration;

use floe_codec::{BlobId, ShardIndex};
use floe_proto::wire::MAX_CENSUS;
use redb::{
    ReadableTable as _, ReadableTableMetadata as _, Table, TableDefinition, WriteTransaction,
};

use super::{Holding, Store};
use crate::store::DbError;

type PlaceKey = (u8, u64);
type JobKey = (u8, u64, [u8; 32]);

/// Each job by its place, with its waits and misses.
pub(super) const QUEUE: TableDefinition<'_, JobKey, (u8, u8)> = TableDefinition::new("queue");
/// The place of each blob's job.
pub(super) const PLACES: TableDefinition<'_, [u8; 32], PlaceKey> = TableDefinition::new("places");

const READY: u8 = 0;
const WAITING: u8 = 1;

/// Where a job stands in the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Priority(PlaceKey);

impl Priority {
    /// A ready job. The fewer shards hold its blob, the sooner it is taken.
    pub(crate) fn ready(shards_held: usize) -> Self {
        Self((READY, shards_held as u64))
    }

    /// A job that waits until `pause` from now.
    pub(crate) fn due_in(pause: Duration) -> Self {
        let due = floe_proto::time::since_1970() + pause;
        Self((WAITING, due.as_millis() as u64))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Job {
    pub(crate) id: BlobId,
    pub(crate) place: Priority,
    /// How often it has been put off.
    pub(crate) waits: u8,
    /// How often the other nodes had too few symbols for it.
    pub(crate) misses: u8,
}

fn key(id: BlobId, Priority((stage, rank)): Priority) -> JobKey {
    (stage, rank, id.0)
}

pub(super) struct Queue<'a> {
    jobs: Table<'a, JobKey, (u8, u8)>,
    places: Table<'a, [u8; 32], PlaceKey>,
}

impl<'a> Queue<'a> {
    pub(super) fn open(transaction: &'a WriteTransaction) -> Result<Self, DbError> {
        Ok(Self { jobs: transaction.open_table(QUEUE)?, places: transaction.open_table(PLACES)? })
    }

    /// Makes a blob's job due now, in place of any that it has.
    pub(super) fn add(&mut self, id: BlobId) -> Result<(), DbError> {
        self.put(Job { id, place: Priority::due_in(Duration::ZERO), waits: 0, misses: 0 })
    }

    fn put(&mut self, Job { id, place, waits, misses }: Job) -> Result<(), DbError> {
        if let Some(before) = self.places.insert(id.0, place.0)? {
            self.jobs.remove(key(id, Priority(before.value())))?;
        }
        self.jobs.insert(key(id, place), (waits, misses))?;
        Ok(())
    }

    /// Whether a row is among the first of its stage, which are those that the healer sees.
    fn is_listed(&self, row: JobKey) -> Result<bool, DbError> {
        let mut first = self.jobs.range((row.0, 0, [0; 32])..)?.take(MAX_CENSUS);
        Ok(first.any(|listed| listed.is_ok_and(|(key, _)| key.value() == row)))
    }

    /// Replaces a job, and says whether the queue was sound. If not, the queue is emptied, because a row
    /// that can be listed but not removed would come up for ever.
    fn replace(&mut self, job: Job, next: Option<Job>) -> Result<bool, DbError> {
        let row = key(job.id, job.place);
        if self.jobs.remove(row)?.is_none() && self.is_listed(row)? {
            self.jobs.retain(|_, _| false)?;
            self.places.retain(|_, _| false)?;
            return Ok(false);
        }
        // A blob that has been queued anew meanwhile keeps that job.
        if self.places.get(job.id.0)?.is_some_and(|place| place.value() != job.place.0) {
            return Ok(true);
        }
        self.places.remove(job.id.0)?;
        next.map_or(Ok(()), |next| self.put(next)).map(|()| true)
    }
}

impl Store {
    /// Queues those blobs that lack a sliver of the shards `own`. A blob that has a job keeps it, unless
    /// `afresh` is set, which makes the job due at once.
    pub(crate) async fn queue_lacking(
        &self,
        ids: Vec<BlobId>,
        own: &[ShardIndex],
        afresh: bool,
    ) -> Result<(), DbError> {
        let holdings = self.holdings(ids.clone()).await?;
        let is_whole = |held: &Holding| own.iter().all(|shard| held.whole.contains(shard));
        let mut lacking: Vec<BlobId> = (ids.into_iter().zip(holdings))
            .filter_map(|(id, held)| {
                (!own.is_empty() && !held.as_ref().is_some_and(is_whole)).then_some(id)
            })
            .collect();
        if !afresh && !lacking.is_empty() {
            let without_job = self.db.read(move |transaction| {
                let (places, mut new) = (transaction.open_table(PLACES)?, Vec::new());
                for &id in &lacking {
                    new.extend(places.get(id.0)?.is_none().then_some(id));
                }
                Ok(new)
            });
            lacking = without_job.await?;
        }
        if !lacking.is_empty() {
            let add = |transaction: &WriteTransaction| {
                let mut queue = Queue::open(transaction)?;
                lacking.into_iter().try_for_each(|id| queue.add(id))
            };
            self.db.write(add).await?;
            self.queued.notify_one();
        }
        Ok(())
    }

    /// The first jobs that were due at `time`.
    pub(crate) async fn due_jobs(&self, time: Priority, limit: usize) -> Result<Vec<Job>, DbError> {
        self.jobs(Priority((WAITING, 0)), time, limit).await
    }

    /// The ready jobs whose blobs are nearest to loss.
    pub(crate) async fn ready_jobs(&self, limit: usize) -> Result<Vec<Job>, DbError> {
        self.jobs(Priority::ready(0), Priority((READY, u64::MAX)), limit).await
    }

    /// Ends each job, or replaces it with the job beside it.
    pub(crate) async fn settle(&self, jobs: Vec<(Job, Option<Job>)>) -> Result<(), DbError> {
        let is_sound = self.db.write(|transaction| {
            let mut queue = Queue::open(transaction)?;
            jobs.into_iter()
                .try_fold(true, |sound, (job, next)| Ok(sound && queue.replace(job, next)?))
        });
        if !is_sound.await? {
            self.db.note_loss();
        }
        Ok(())
    }

    /// The next `limit` blobs that have a job, in the order of their IDs.
    pub(crate) async fn queued_after(
        &self,
        last: Option<BlobId>,
        limit: usize,
    ) -> Result<Vec<BlobId>, DbError> {
        self.db
            .read(move |transaction| {
                super::ids_after(&transaction.open_table(PLACES)?, last, limit)
            })
            .await
    }

    pub(crate) async fn is_queued(&self, id: BlobId) -> Result<bool, DbError> {
        self.db
            .read(move |transaction| Ok(transaction.open_table(PLACES)?.get(id.0)?.is_some()))
            .await
    }

    pub(crate) async fn backlog(&self) -> Result<u64, DbError> {
        self.db.read(|transaction| Ok(transaction.open_table(QUEUE)?.len()?)).await
    }

    async fn jobs(
        &self,
        first: Priority,
        last: Priority,
        limit: usize,
    ) -> Result<Vec<Job>, DbError> {
        let range = key(BlobId([0; 32]), first)..=key(BlobId([u8::MAX; 32]), last);
        self.db
            .read(move |transaction| {
                let table = transaction.open_table(QUEUE)?;
                let mut jobs: Vec<Job> = Vec::new();
                for row in table.range(range.clone())?.take(limit) {
                    let (key, value) = row?;
                    let ((stage, rank, id), (waits, misses)) = (key.value(), value.value());
                    jobs.push(Job {
                        id: BlobId(id),
                        place: Priority((stage, rank)),
                        waits,
                        misses,
                    });
                }
                Ok(jobs)
            })
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::fixtures::open;

    #[tokio::test]
    async fn jobs_wait_their_time_go_by_need_and_outlive_the_process() {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path()).await.unwrap();
        let (ids, own) = ([1, 2, 3, 4].map(|byte| BlobId([byte; 32])), [ShardIndex(0)]);
        store.queue_lacking(ids.into(), &own, true).await.unwrap();
        let now = || Priority::due_in(Duration::ZERO);
        let due = store.due_jobs(now(), 9).await.unwrap();
        let later = Priority::due_in(Duration::from_secs(3600));
        let places = [Priority::ready(9), later, Priority::ready(4), Priority::ready(7)];
        let moves = due.iter().zip(places).map(|(job, place)| (*job, Some(Job { place, ..*job })));
        store.settle(moves.collect()).await.unwrap();
        store.queue_lacking(ids.into(), &own, false).await.unwrap();
        store.close().await;

        let store = open(folder.path()).await.unwrap();
        let ready = store.ready_jobs(9).await.unwrap();
        assert_eq!(Vec::from_iter(ready.iter().map(|job| job.id)), [ids[2], ids[3], ids[0]]);
        assert_eq!(store.due_jobs(now(), 9).await.unwrap(), []);

        // News of a blob that is being healed survives the end of that attempt.
        store.queue_lacking(vec![ids[2]], &own, true).await.unwrap();
        store.settle(ready.into_iter().map(|job| (job, None)).collect()).await.unwrap();
        assert_eq!(store.due_jobs(now(), 9).await.unwrap()[0].id, ids[2]);
        assert_eq!(store.backlog().await.unwrap(), 2);
    }
}
