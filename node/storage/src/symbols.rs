//! Recovery symbols from the node's own slivers, for other nodes and for itself.

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, ShardIndex, recovery_symbols};
use floe_p2p::compute;

use crate::{context::Context, db::DbError};

/// Small enough that the asker sees progress, and checks one batch while the next is on its way.
const BATCH_BYTES: usize = 1 << 20;
/// However small a sliver is, it takes two hashes for every shard.
const MAX_BATCH: usize = 64;

/// How many slivers of this kind to pass to [`of`] at once.
pub(crate) fn batch_len(layout: Layout, axis: Axis) -> usize {
    (BATCH_BYTES / layout.sliver_len(axis)).clamp(1, MAX_BATCH)
}

/// The symbols for `targets`, with their proof, of each of these shards' slivers of kind `axis`.
/// A sliver that is missing or damaged is left out.
pub(crate) async fn of(
    context: &Context,
    (id, layout): (BlobId, Layout),
    axis: Axis,
    shards: &[ShardIndex],
    targets: Vec<PairIndex>,
) -> Result<Vec<(ShardIndex, Bytes)>, DbError> {
    let _turn = context.coding.acquire().await;
    let found = context.store.get(id, Some(axis), shards).await?;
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
    context.store.discard(id, damaged).await;
    Ok(answers)
}
