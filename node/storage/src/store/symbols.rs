//! Recovery symbols from the node's own slivers, for other nodes and for itself.

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, ShardIndex, recovery_symbols};
use floe_p2p::compute;

use super::{DbError, Store};

/// The batches that are computed at once. The limit leaves processor time for readers.
pub(super) const CONCURRENT_BATCHES: usize = 2;
/// Small enough that the asker sees progress, and checks one batch while the next is on its way.
const BATCH_BYTES: usize = 1 << 20;
/// Even the smallest sliver costs two hashes for every shard, so the count of slivers is limited too.
const MAX_BATCH: usize = 64;

/// How many slivers of this kind to pass to [`of`] at once.
pub(crate) fn batch_len(layout: Layout, axis: Axis) -> usize {
    (BATCH_BYTES / layout.sliver_len(axis)).clamp(1, MAX_BATCH)
}

/// The symbols for `targets`, with their proof, of each of these shards' slivers of kind `axis`.
/// A sliver that is missing or damaged is left out.
pub(crate) async fn of(
    store: &Store,
    (id, layout): (BlobId, Layout),
    axis: Axis,
    shards: &[ShardIndex],
    targets: Vec<PairIndex>,
) -> Result<Vec<(ShardIndex, Bytes)>, DbError> {
    let _turn = store.coding.acquire().await;
    let found = store.get(id, Some(axis), shards).await?;
    let mut damaged: Vec<ShardIndex> = found.iter().map(|stored| stored.shard).collect();
    let answers: Vec<(ShardIndex, Bytes)> = compute(move || {
        let sound: Vec<(PairHeader, Bytes)> =
            found.iter().filter_map(|stored| stored.checked(id, layout)).collect();
        let slivers: Vec<_> = sound.iter().map(|(header, data)| (header, data.clone())).collect();
        let keep = |((header, _), answer): (&(PairHeader, Bytes), Result<Bytes, _>)| {
            Some((layout.shards().shard_of(&id, header.pair()), answer.ok()?))
        };
        sound.iter().zip(recovery_symbols(axis, &slivers, &targets)).filter_map(keep).collect()
    })
    .await;
    damaged.retain(|shard| answers.iter().all(|(sound, _)| sound != shard));
    store.discard(id, damaged).await;
    Ok(answers)
}
