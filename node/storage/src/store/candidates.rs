//! The blobs that the garbage collector has to look at, each with the point at which that falls due.
//!
//! This table spares the collector from walking all blobs. Its rows carry no checksum, since each is
//! only a hint that the collector checks against the chain. A file that the first release wrote
//! lacks the table until a row is added.

use std::sync::Arc;

use floe_codec::BlobId;
use floe_proto::Epoch;
use redb::{ReadableTable as _, TableDefinition, TableError, WriteTransaction};

use super::{DbError, Store, holding::BLOBS, volumes::Volume};

const CANDIDATES: TableDefinition<'_, (u64, [u8; 32]), ()> = TableDefinition::new("candidates");

/// The start of an epoch or the end of its handover, in the order in which the chain passes them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Milestone(u64);

impl Milestone {
    /// Every chain has passed this one, so a candidate with it is due at once.
    pub(crate) const NOW: Self = Self(0);

    /// The last one passed by a chain in `epoch`, whose last finished handover is that of `settled`.
    pub(crate) fn reached(epoch: Epoch, settled: Epoch) -> Self {
        Self(2 * u64::from(epoch.0) + u64::from(settled == epoch))
    }

    /// The start of the epoch that follows `epoch`.
    pub(crate) fn after(epoch: Epoch) -> Self {
        Self(2 * (u64::from(epoch.0) + 1))
    }

    /// The end of the handover to the committee of `epoch`.
    pub(crate) fn handover_of(epoch: Epoch) -> Self {
        Self::reached(epoch, epoch)
    }
}

/// A row of the table, and the file that has it.
pub(crate) struct Candidate {
    pub(crate) id: BlobId,
    due: Milestone,
    volume: Arc<Volume>,
}

pub(super) fn add(
    transaction: &WriteTransaction,
    due: Milestone,
    id: BlobId,
) -> Result<(), DbError> {
    transaction.open_table(CANDIDATES)?.insert((due.0, id.0), ())?;
    Ok(())
}

impl Store {
    /// Makes candidates of those blobs that the node has or is writing.
    pub(crate) async fn add_candidates(
        &self,
        blobs: Vec<(BlobId, Milestone)>,
    ) -> Result<(), DbError> {
        if blobs.is_empty() {
            return Ok(());
        }
        // This is checked before the files are, so a write that ends in between is seen in one of them.
        let mut unlisted =
            Vec::from_iter(blobs.iter().copied().filter(|(id, _)| self.writes.contains(*id)));
        let listed = self.volumes.read(move |transaction| {
            let (table, mut found) = (transaction.open_table(BLOBS)?, Vec::new());
            for blob in &blobs {
                found.extend(table.get(blob.0.0)?.map(|_| *blob));
            }
            Ok(found)
        });
        let listed = listed.await?;
        unlisted.retain(|blob| listed.iter().all(|(_, found)| !found.contains(blob)));
        for (volume, mut blobs) in listed {
            // A blob that is being written and has no file yet goes to the first.
            blobs.append(&mut unlisted);
            if !blobs.is_empty() {
                let write = |transaction: &WriteTransaction| {
                    blobs.into_iter().try_for_each(|(id, due)| add(transaction, due, id))
                };
                volume.db.write(write).await?;
            }
        }
        Ok(())
    }

    /// Up to `limit` of the candidates that are due once the chain has passed `reached`.
    pub(crate) async fn due_candidates(
        &self,
        reached: Milestone,
        limit: usize,
    ) -> Result<Vec<Candidate>, DbError> {
        let files = self.volumes.read(move |transaction| {
            let table = match transaction.open_table(CANDIDATES) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
            let rows = table.range(..=(reached.0, [u8::MAX; 32]))?.take(limit);
            rows.map(|row| Ok(row?.0.value())).collect()
        });
        let candidates = files.await?.into_iter().flat_map(|(volume, rows): (_, Vec<_>)| {
            let candidate = move |(due, id)| Candidate {
                id: BlobId(id),
                due: Milestone(due),
                volume: volume.clone(),
            };
            rows.into_iter().map(candidate)
        });
        Ok(candidates.take(limit).collect())
    }

    /// Removes each candidate, or moves it to the milestone beside it if its file still has the blob.
    pub(crate) async fn reschedule(
        &self,
        moves: Vec<(Candidate, Option<Milestone>)>,
    ) -> Result<(), DbError> {
        for group in moves.chunk_by(|a, b| Arc::ptr_eq(&a.0.volume, &b.0.volume)) {
            let rows = Vec::from_iter(group.iter().map(|(old, next)| (old.id, old.due, *next)));
            let write = |transaction: &WriteTransaction| {
                let (mut table, blobs) =
                    (transaction.open_table(CANDIDATES)?, transaction.open_table(BLOBS)?);
                for (id, due, next) in rows {
                    // A row that can be listed but not removed has a damaged key, and would come up for ever.
                    if table.remove((due.0, id.0))?.is_none() {
                        table.retain(|_, ()| false)?;
                        return Ok(false);
                    }
                    if let Some(next) = next
                        && blobs.get(id.0)?.is_some()
                    {
                        table.insert((next.0, id.0), ())?;
                    }
                }
                Ok(true)
            };
            let db = &group[0].0.volume.db;
            if !db.write(write).await? {
                db.note_loss();
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use floe_codec::{ShardCount, ShardIndex, encode};

    use super::*;
    use crate::store::fixtures::{MARK, open, put, with_two_files};

    #[tokio::test]
    async fn a_new_blob_is_due_when_its_epoch_is_over_and_unknown_blobs_never_are() {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path()).await.unwrap();
        let due = async |reached| store.due_candidates(reached, 9).await.unwrap();
        assert!(due(Milestone::after(Epoch(9))).await.is_empty());
        let blob = encode(ShardCount::new(4).unwrap(), vec![1; 100].into()).unwrap();
        put(&store, &blob, &[ShardIndex(0)]).await.unwrap();
        store.add_candidates(vec![(BlobId([7; 32]), Milestone::NOW)]).await.unwrap();
        assert!(due(Milestone::handover_of(MARK.epoch)).await.is_empty());

        let next = Milestone::reached(Epoch(2), Epoch(1));
        let [candidate] = <[Candidate; 1]>::try_from(due(next).await).ok().unwrap();
        assert_eq!(candidate.id, blob.id());
        let later = Milestone::handover_of(Epoch(2));
        store.reschedule(vec![(candidate, Some(later))]).await.unwrap();
        assert_eq!((due(next).await.len(), due(later).await.len()), (0, 1));
    }

    #[tokio::test]
    async fn a_blob_that_is_being_written_stays_a_candidate_in_any_file() {
        let folder = tempfile::tempdir().unwrap();
        let (store, blob) = with_two_files(folder.path()).await;
        let _write = store.writes.begin(blob.id());
        store.add_candidates(vec![(blob.id(), Milestone::NOW)]).await.unwrap();
        let (due, later) = (
            store.due_candidates(Milestone::NOW, 9).await.unwrap(),
            Milestone::handover_of(MARK.epoch),
        );
        store.reschedule(due.into_iter().map(|row| (row, Some(later))).collect()).await.unwrap();
        assert_eq!(store.due_candidates(later, 9).await.unwrap().len(), 1);
    }
}
