//! Writing, reading and dropping the records of a blob's shards.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use floe_codec::{Axis, BlobId, EncodedBlob, Layout, PairHeader, ShardIndex, Sliver};

use super::{
    GcWatermark, Holding, Milestone, Store, candidates,
    chunks::{self, CHUNKS},
    holding::BLOBS,
    record::{HEADER, PRIMARY, Record, SECONDARY},
};
use crate::store::DbError;

/// What to add to one shard's record. These types exist only for data that has been verified.
pub(crate) enum Piece {
    Pair {
        header: PairHeader,
        secondary: Sliver,
        primary: Sliver,
    },
    Secondary(PairHeader, Sliver),
    /// It is left out unless the secondary sliver is there.
    Primary(Sliver),
}

/// A header and perhaps a sliver, as they were stored.
pub(crate) struct Stored {
    pub(crate) shard: ShardIndex,
    pub(crate) header: Bytes,
    pub(crate) sliver: Bytes,
}

impl Stored {
    /// Its header and its unchecked sliver, unless the header is not the blob's.
    pub(crate) fn checked(&self, id: BlobId, layout: Layout) -> Option<(PairHeader, Bytes)> {
        let (shards, bytes) = (layout.shards(), self.header.clone());
        let header = PairHeader::verify(id, shards, shards.pair_on(&id, self.shard), bytes).ok()?;
        Some((header, self.sliver.clone()))
    }
}

/// A record shorter than this is rewritten whole when its primary sliver arrives. Appending to it would
/// leave a page half empty.
const SHORT_RECORD: usize = 64 << 10;

impl Piece {
    /// The sliver pairs of these shards, from a blob that has just been encoded.
    pub(super) fn pairs_of(blob: &EncodedBlob, shards: &[ShardIndex]) -> Vec<Self> {
        let count = blob.metadata().layout().shards();
        let pairs = shards.iter().map(|shard| count.pair_on(&blob.id(), *shard));
        let piece = |header: PairHeader| Self::Pair {
            secondary: blob.sliver(Axis::Secondary, header.pair()),
            primary: blob.sliver(Axis::Primary, header.pair()),
            header,
        };
        blob.metadata().headers(pairs).into_iter().map(piece).collect()
    }

    pub(crate) fn shard(&self, id: BlobId, layout: Layout) -> ShardIndex {
        let (Self::Pair { primary: sliver, .. }
        | Self::Secondary(_, sliver)
        | Self::Primary(sliver)) = self;
        layout.shards().shard_of(&id, sliver.pair())
    }

    /// Writes pieces in their order. The pairs of neighbouring shards go in one run.
    fn write_all(
        pieces: &[Self],
        table: &mut chunks::Chunks<'_>,
        id: BlobId,
        holding: &mut Holding,
    ) -> Result<(), DbError> {
        let layout = holding.layout;
        let is_run = |a: &Self, b: &Self| {
            matches!((a, b), (Self::Pair { .. }, Self::Pair { .. }))
                && a.shard(id, layout).0 + 1 == b.shard(id, layout).0
        };
        for run in pieces.chunk_by(is_run) {
            let mut pairs: Vec<(Record, [&Bytes; 3])> = Vec::new();
            for piece in run {
                let shard = piece.shard(id, layout);
                let record = Record::new(id, layout, shard);
                match piece {
                    Self::Pair { header, secondary, primary } => {
                        pairs.push((record, [secondary.data(), header.bytes(), primary.data()]))
                    }
                    Self::Secondary(header, secondary) if !holding.has(None, shard) => {
                        record.write(table, SECONDARY, &[secondary.data(), header.bytes()])?;
                        holding.partial.insert(shard);
                        continue;
                    }
                    Self::Primary(primary) if holding.partial.contains(&shard) => {
                        let is_short = layout.pair_len() < SHORT_RECORD;
                        let front =
                            if is_short { record.read(table, SECONDARY..PRIMARY)? } else { None };
                        let front: Vec<Bytes> = front.unwrap_or_default();
                        let parts = Vec::from_iter(front.iter().chain([primary.data()]));
                        record.write(table, PRIMARY - front.len(), &parts)?;
                    }
                    _ => continue,
                }
                holding.partial.remove(&shard);
                holding.whole.insert(shard);
            }
            Record::write_run(
                table,
                &Vec::from_iter(
                    pairs.iter().map(|(record, parts)| (*record, SECONDARY, &parts[..])),
                ),
            )?;
        }
        Ok(())
    }
}

impl Store {
    /// Stores pieces of one blob durably, raises its mark, and returns what the node then has.
    pub(crate) async fn put(
        &self,
        id: BlobId,
        layout: Layout,
        mark: GcWatermark,
        pieces: Vec<Piece>,
    ) -> Result<Holding, DbError> {
        let bytes = (pieces.len() * layout.pair_len()) as u64;
        let (volume, _placement) = self.volumes.place(id).await?;
        let written = volume.db.write(move |transaction| {
            Holding::update(transaction, id, |entry| {
                if entry.is_none() {
                    // If the blob is never certified, nothing on the chain will remind the node of it.
                    candidates::add(transaction, Milestone::after(mark.epoch), id)?;
                }
                let holding = entry.get_or_insert_with(|| Holding::new(layout, mark));
                holding.mark.epoch = holding.mark.epoch.max(mark.epoch);
                holding.mark.registration = holding.mark.registration.max(mark.registration);
                let mut table = transaction.open_table(CHUNKS)?;
                Piece::write_all(&pieces, &mut table, id, holding)?;
                Ok(holding.clone())
            })
        });
        let outcome = written.await;
        if let Err(DbError::Full) = outcome {
            volume.room.note_failure();
            self.volumes.wanted.store(bytes, Relaxed);
        }
        outcome
    }

    /// The header of each shard with the sliver of `axis`. Missing and damaged ones are left out.
    pub(crate) async fn get(
        &self,
        id: BlobId,
        axis: Option<Axis>,
        shards: &[ShardIndex],
    ) -> Result<Vec<Stored>, DbError> {
        let parts = move |holding: &Holding, shard: ShardIndex| {
            holding.has(axis, shard).then_some(match axis {
                None => HEADER..PRIMARY,
                Some(Axis::Primary) => HEADER..PRIMARY + 1,
                Some(Axis::Secondary) => SECONDARY..PRIMARY,
            })
        };
        let name = move |shard: ShardIndex, mut parts: Vec<Bytes>| {
            let header = parts.remove(usize::from(axis == Some(Axis::Secondary)));
            Stored { shard, header, sliver: parts.pop().unwrap_or_default() }
        };
        self.read(id, shards, parts, name).await
    }

    /// The records of those shards that have both slivers. Damaged ones are left out.
    pub(crate) async fn records(
        &self,
        id: BlobId,
        shards: &[ShardIndex],
    ) -> Result<Vec<(ShardIndex, Bytes)>, DbError> {
        let parts = |holding: &Holding, shard: ShardIndex| {
            holding.whole.contains(&shard).then_some(SECONDARY..PRIMARY + 1)
        };
        self.read(id, shards, parts, |shard, parts| (shard, parts.concat().into())).await
    }

    /// Reads these shards' records whole, for the damage that this brings to light.
    pub(crate) async fn reread(&self, id: BlobId, shards: &[ShardIndex]) -> Result<(), DbError> {
        let parts = |holding: &Holding, shard: ShardIndex| {
            let end = PRIMARY + usize::from(holding.whole.contains(&shard));
            holding.has(None, shard).then_some(SECONDARY..end)
        };
        self.read(id, shards, parts, |_, _| ()).await.map(drop)
    }

    /// Drops each blob whose mark is still the given one, or whose entry is damaged, and counts them.
    pub(crate) async fn remove(
        &self,
        blobs: Vec<(BlobId, Option<GcWatermark>)>,
    ) -> Result<u64, DbError> {
        let mut total: u64 = 0;
        for volume in self.volumes.listing(blobs.iter().map(|(id, _)| *id).collect()).await? {
            let blobs = blobs.clone();
            let removed = volume.db.write(move |transaction| {
                let mut count: u64 = 0;
                for (id, mark) in blobs {
                    Holding::update(transaction, id, |entry| {
                        if entry.as_ref().is_none_or(|holding| Some(holding.mark) == mark) {
                            count += u64::from(entry.take().is_some());
                            chunks::remove_blob(&mut transaction.open_table(CHUNKS)?, id)?;
                        }
                        Ok(())
                    })?;
                }
                Ok(count)
            });
            total += removed.await.inspect(|count| volume.room.note_removal(*count))?;
        }
        Ok(total)
    }

    /// Drops all of these blobs' records but those of `kept`, unless `is_current` fails by then.
    pub(crate) async fn trim(
        &self,
        ids: Vec<BlobId>,
        kept: Vec<ShardIndex>,
        is_current: impl Fn() -> bool + Clone + Send + 'static,
    ) -> Result<(), DbError> {
        for volume in self.volumes.listing(ids.clone()).await? {
            let (count, ids, kept, is_current) =
                (ids.len() as u64, ids.clone(), kept.clone(), is_current.clone());
            let trimmed = volume.db.write(move |transaction| {
                ids.into_iter().filter(|_| is_current()).try_for_each(|id| {
                    Holding::update(transaction, id, |entry| {
                        let Some(holding) = entry else { return Ok(()) };
                        let mut table = transaction.open_table(CHUNKS)?;
                        for shard in holding.beyond(&kept) {
                            holding.forget(shard);
                            Record::new(id, holding.layout, shard).clear(&mut table)?;
                        }
                        entry.take_if(|holding| holding.with(None).is_empty());
                        Ok(())
                    })
                })
            });
            trimmed.await.map(|()| volume.room.note_removal(count))?;
        }
        Ok(())
    }

    /// Reads the `parts` of each shard's record that has them, and discards those that are damaged.
    async fn read<T: Send + 'static>(
        &self,
        id: BlobId,
        shards: &[ShardIndex],
        parts: impl Fn(&Holding, ShardIndex) -> Option<Range<usize>> + Send + 'static,
        keep: impl Fn(ShardIndex, Vec<Bytes>) -> T + Send + 'static,
    ) -> Result<Vec<T>, DbError> {
        let shards = shards.to_vec();
        let Some(volume) = self.volumes.find(id).await? else { return Ok(Vec::new()) };
        let reading = volume.db.read(move |transaction| {
            let (mut found, mut damaged) = (Vec::new(), Vec::new());
            // The entry is read with the chunks, so that a blob that has just been dropped does not look damaged.
            if let Some(holding) = Holding::load(&transaction.open_table(BLOBS)?, id)? {
                let table = transaction.open_table(CHUNKS)?;
                for &shard in &shards {
                    let Some(parts) = parts(&holding, shard) else { continue };
                    match Record::new(id, holding.layout, shard).read(&table, parts)? {
                        Some(parts) => found.push(keep(shard, parts)),
                        None => damaged.push(shard),
                    }
                }
            }
            Ok((found, damaged))
        });
        let (found, damaged) = reading.await?;
        self.discard(id, damaged).await;
        Ok(found)
    }
}
