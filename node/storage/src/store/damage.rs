//! Records that turn out damaged.

use std::{
    collections::HashMap,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use floe_codec::{BlobId, ShardIndex};
use redb::WriteTransaction;

use super::{Holding, Store, chunks::CHUNKS, queue::Queue, record::Record};
use crate::store::DbError;

/// A record that is found damaged this often lies under a damaged key, where rewriting won't help.
const MAX_REPEATS: u8 = 3;
const MAX_REMEMBERED: usize = 1 << 16;

/// The damage that this run has seen.
#[derive(Default)]
pub(super) struct Damage {
    total: AtomicU64,
    times: Mutex<HashMap<(BlobId, ShardIndex), u8>>,
}

impl Damage {
    /// Says whether one of these records keeps going bad.
    fn note(&self, id: BlobId, shards: &[ShardIndex]) -> bool {
        self.total.fetch_add(shards.len() as u64, Relaxed);
        let mut times = self.times.lock().unwrap_or_else(PoisonError::into_inner);
        let is_recurring = shards.iter().any(|shard| {
            let count = times.entry((id, *shard)).or_default();
            *count += 1;
            *count >= MAX_REPEATS
        });
        if is_recurring || times.len() > MAX_REMEMBERED {
            times.clear();
        }
        is_recurring
    }
}

impl Store {
    /// The records that were found damaged in this run.
    pub(crate) fn damaged(&self) -> u64 {
        self.damage.total.load(Relaxed)
    }

    /// Drops damaged records, and queues the blob for healing.
    pub(crate) async fn discard(&self, id: BlobId, shards: Vec<ShardIndex>) {
        if shards.is_empty() {
            return;
        }
        tracing::warn!(%id, shards = shards.len(), "stored slivers are damaged");
        match self.drop_records(id, shards).await {
            Ok(()) => self.queued.notify_one(),
            // They are found again by the next read.
            Err(error) => tracing::debug!(%id, %error, "can't drop damaged slivers"),
        }
    }

    async fn drop_records(&self, id: BlobId, mut shards: Vec<ShardIndex>) -> Result<(), DbError> {
        let Some(volume) = self.volumes.find(id).await? else { return Ok(()) };
        // The job is queued first, so that no crash leaves the blob without one. The healer waits meanwhile.
        let _write = self.writes.begin(id);
        let add_job = move |transaction: &WriteTransaction| Queue::open(transaction)?.add(id);
        self.db.write(add_job).await?;
        let dropped = volume.db.write(move |transaction| {
            Holding::update(transaction, id, |entry| {
                let Some(holding) = entry else { return Ok(Vec::new()) };
                // Another reader may have been first.
                shards.retain(|shard| holding.forget(*shard));
                let mut table = transaction.open_table(CHUNKS)?;
                shards.iter().try_for_each(|shard| {
                    Record::new(id, holding.layout, *shard).clear(&mut table)
                })?;
                Ok(shards)
            })
        });
        let shards = dropped.await?;
        // It is queued again, in case an attempt that was under way has found the blob whole and ended it.
        let queued = self.db.write(add_job).await;
        if self.damage.note(id, &shards) {
            volume.db.give_up().await;
        }
        queued
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use floe_codec::{Axis, ShardCount, encode};

    use crate::store::fixtures::{open, put};

    #[tokio::test]
    async fn whichever_key_is_damaged_storing_again_ends_with_every_record_readable() {
        let count = ShardCount::new(10).unwrap();
        let (blob, all) =
            (encode(count, vec![1; 3000].into()).unwrap(), Vec::from_iter(count.shards()));
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path()).await.unwrap();
        put(&store, &blob, &all).await.unwrap();
        store.close().await;
        let good = fs::read(folder.path().join("slivers.redb")).unwrap();
        let keys = (0..good.len() - 32).filter(|at| good[*at..].starts_with(&blob.id().0));

        let mut set_aside = 0;
        for (at, byte) in keys.flat_map(|at| [(at, 0), (at, 0xff)]) {
            let (folder, mut file) = (tempfile::tempdir().unwrap(), good.clone());
            file[at] = byte;
            fs::write(folder.path().join("slivers.redb"), file).unwrap();
            let store = open(folder.path()).await.unwrap();
            for round in 0.. {
                let found = store.get(blob.id(), Some(Axis::Primary), &all).await.unwrap();
                let mut lacking = all.clone();
                lacking.retain(|shard| found.iter().all(|stored| stored.shard != *shard));
                if lacking.is_empty() {
                    break;
                }
                assert!(round < 10, "byte {at} keeps records from being read");
                let _ = put(&store, &blob, &lacking).await;
            }
            set_aside += store.set_aside().len();
            store.close().await;
        }
        assert!(set_aside > 0, "no damage got past rewriting");
    }
}
