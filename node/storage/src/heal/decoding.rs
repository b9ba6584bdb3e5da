//! Healing by decoding the whole blob and encoding it again.

use bytes::Bytes;
use floe_codec::{Axis, Check, PairHeader, ShardIndex, Sliver, decode, encode, verify_slivers};
use floe_p2p::compute;

use super::{Setback, blob::Patient};
use crate::store::Piece;

/// The blob and its slivers take this many times its size in memory.
const MEMORY_FACTOR: u64 = 5;
/// A larger blob is healed from symbols alone.
const MAX_LEN: u64 = 384 << 20;

impl Patient<'_> {
    /// Says whether that worked. It doesn't if the blob is too large, if too few slivers of this
    /// kind are to be had, or if it is inconsistent, which only symbols can prove.
    pub(super) async fn decode(&mut self, axis: Axis) -> Result<bool, Setback> {
        let (id, layout) = (self.id, self.layout());
        if layout.blob_len() > MAX_LEN {
            return Ok(false);
        }
        let _room = self.budget.reserve((MEMORY_FACTOR * layout.blob_len()) as usize).await;
        let mut slivers = self.own_slivers(axis).await?;
        let own: Vec<ShardIndex> =
            slivers.iter().map(|sliver| layout.shards().shard_of(&id, sliver.pair())).collect();
        let sources = &self.context.sources;
        match self.ask("slivers", |committee| sources.slivers(committee, id, axis, &own)).await {
            Ok(found) => slivers.extend(found),
            Err(_) => return Ok(false),
        }
        let lacking = self.lacking(Axis::Primary);
        let pieces = compute(move || {
            let data = decode(&std::mem::take(&mut slivers), None, Check::Skip).ok()?;
            let blob = encode(layout.shards(), data).ok().filter(|blob| blob.id() == id)?;
            let piece = |header: PairHeader| Piece::Pair {
                secondary: blob.sliver(Axis::Secondary, header.pair()),
                primary: blob.sliver(Axis::Primary, header.pair()),
                header,
            };
            Some(blob.metadata().headers(lacking).into_iter().map(piece).collect())
        });
        let Some(pieces) = pieces.await else { return Ok(false) };
        self.put(pieces).await.map(|()| true)
    }

    async fn own_slivers(&self, axis: Axis) -> Result<Vec<Sliver>, Setback> {
        let (id, layout) = (self.id, self.layout());
        let mut own: Vec<ShardIndex> = self.holding.with(Some(axis));
        own.truncate(layout.shards().threshold(axis));
        let stored = self.context.store.get(id, Some(axis), &own).await?;
        Ok(compute(move || {
            let sound = stored.iter().filter_map(|stored| stored.checked(id, layout));
            let sound: Vec<(PairHeader, Bytes)> = sound.collect();
            let slivers: Vec<_> =
                sound.iter().map(|(header, data)| (header, data.clone())).collect();
            verify_slivers(axis, &slivers).into_iter().flatten().collect()
        })
        .await)
    }
}
