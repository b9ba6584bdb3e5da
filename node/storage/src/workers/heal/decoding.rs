//! Healing by decoding the whole blob and encoding it again.

use floe_codec::{
    Axis, Check, Content, DecodeError, EncodeError, Encoding, PairHeader, ShardIndex, Sliver,
    SpillError, Spool, decode_content, verify_contents,
};
use floe_p2p::compute;

use super::{HealError, blob::BlobRecovery};
use crate::store::Piece;

/// The blob and its slivers take this many times its size in memory, until they spill.
const MEMORY_FACTOR: u64 = 5;
const MOST_MEMORY: u64 = 256 << 20;
/// The slivers that are read from the database, or committed to it, at a time.
const BATCH_BYTES: usize = 32 << 20;

impl BlobRecovery<'_> {
    /// Says whether that worked. It doesn't if too few slivers of this kind are to be had, if there is
    /// no room for temporary files, or if the blob is inconsistent, which only symbols can prove.
    pub(super) async fn decode(&mut self, axis: Axis) -> Result<bool, HealError> {
        let (id, layout) = (self.id, self.layout());
        let _room =
            self.budget.reserve(MOST_MEMORY.min(MEMORY_FACTOR * layout.blob_len()) as usize).await;
        let mut slivers = self.own_slivers(axis).await?;
        let own: Vec<ShardIndex> =
            slivers.iter().map(|sliver| layout.shards().shard_of(&id, sliver.pair())).collect();
        let sources = &self.healer.sources;
        match self.ask("slivers", |committee| sources.slivers(committee, id, axis, &own)).await {
            Ok(found) => slivers.extend(found),
            Err(_) => return Ok(false),
        }
        let lacking = self.lacking(Axis::Primary);
        let coded = compute(move || {
            let data = match decode_content(&std::mem::take(&mut slivers), None, Check::Skip) {
                Err(DecodeError::Spill(error)) => return Err(error),
                data => data.ok(),
            };
            match data.map(|data| Encoding::new(layout.shards(), &data)) {
                Some(Ok(blob)) if blob.id() == id => {
                    Ok(Some((blob.metadata().headers(lacking), blob)))
                }
                Some(Err(EncodeError::Spill(error))) => Err(error),
                _ => Ok(None),
            }
        });
        let Some((headers, blob)) = self.unless_spill(coded.await).flatten() else {
            return Ok(false);
        };
        for batch in headers.chunks((BATCH_BYTES / layout.pair_len()).max(1)) {
            let (batch, blob) = (batch.to_vec(), blob.clone());
            let piece = move |header: PairHeader| {
                let load = |axis: Axis| blob.sliver(axis, header.pair()).load();
                Ok(Piece::Pair {
                    secondary: load(Axis::Secondary)?,
                    primary: load(Axis::Primary)?,
                    header,
                })
            };
            let pieces = compute(move || batch.into_iter().map(piece).collect()).await;
            let Some(pieces) = self.unless_spill(pieces) else { return Ok(false) };
            self.put(pieces).await?;
        }
        Ok(true)
    }

    fn unless_spill<T>(&self, result: Result<T, SpillError>) -> Option<T> {
        result
            .inspect_err(|error| {
                self.healer
                    .metrics
                    .note_error(format_args!("can't decode blob {}: {error}", self.id))
            })
            .ok()
    }

    async fn own_slivers(&self, axis: Axis) -> Result<Vec<Sliver<Content>>, HealError> {
        let (id, layout, spool) = (self.id, self.layout(), Spool::default());
        let (mut own, mut slivers): (Vec<ShardIndex>, Vec<Sliver<Content>>) =
            (self.holding.with(Some(axis)), Vec::new());
        own.truncate(layout.shards().threshold(axis));
        for batch in own.chunks((BATCH_BYTES / layout.sliver_len(axis)).max(1)) {
            let (stored, spool) =
                (self.healer.store.get(id, Some(axis), batch).await?, spool.clone());
            let verdicts = compute(move || {
                let sound =
                    Vec::from_iter(stored.iter().filter_map(|stored| stored.checked(id, layout)));
                let kept =
                    sound.iter().map(|(header, data)| Ok((header, spool.keep(data.clone())?)));
                verify_contents(axis, &kept.collect::<Result<Vec<_>, SpillError>>()?)
            });
            slivers.extend(self.unless_spill(verdicts.await).into_iter().flatten().flatten());
        }
        Ok(slivers)
    }
}
