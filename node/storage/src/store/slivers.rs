//! Writing, reading and dropping the records of a blob's shards.

use std::ops::Range;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, ShardIndex, Sliver};

use super::{
    Holding, Mark, Store,
    chunks::{self, CHUNKS},
    holding::BLOBS,
};
use crate::db::DbError;

/// What to add to one shard's record. Its types can only be had by checking it.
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

/// Where the header lies in a record. Either sliver makes a single run with it.
fn header_range(layout: Layout) -> Range<usize> {
    let start = layout.sliver_len(Axis::Secondary);
    start..start + PairHeader::byte_len(layout.shards())
}

impl Piece {
    fn write(
        &self,
        table: &mut chunks::Chunks<'_>,
        id: BlobId,
        holding: &mut Holding,
    ) -> Result<(), DbError> {
        let (Self::Pair { primary: sliver, .. }
        | Self::Secondary(_, sliver)
        | Self::Primary(sliver)) = self;
        let shard = holding.layout.shards().shard_of(&id, sliver.pair());
        let (start, parts): (usize, &[&Bytes]) = match self {
            Self::Pair { header, secondary, primary } => {
                (0, &[secondary.data(), header.bytes(), primary.data()])
            }
            Self::Secondary(header, secondary) if !holding.has(None, shard) => {
                (0, &[secondary.data(), header.bytes()])
            }
            Self::Primary(primary) if holding.partial.contains(&shard) => {
                (header_range(holding.layout).end, &[primary.data()])
            }
            _ => return Ok(()),
        };
        chunks::write(table, id, shard, start, parts)?;
        if sliver.axis() == Axis::Primary {
            holding.partial.remove(&shard);
            holding.whole.insert(shard);
        } else {
            holding.partial.insert(shard);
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
        mark: Mark,
        pieces: Vec<Piece>,
    ) -> Result<Holding, DbError> {
        let bytes = (pieces.len() * layout.pair_len()) as u64;
        let written = self.db.write(move |transaction| {
            Holding::update(transaction, id, |entry| {
                let holding = entry.get_or_insert_with(|| Holding::new(layout, mark));
                holding.mark.epoch = holding.mark.epoch.max(mark.epoch);
                holding.mark.registration = holding.mark.registration.max(mark.registration);
                let mut table = transaction.open_table(CHUNKS)?;
                pieces.iter().try_for_each(|piece| piece.write(&mut table, id, holding))?;
                Ok(holding.clone())
            })
        });
        written.await.inspect_err(|error| self.room.note_failure(error, bytes))
    }

    /// The header of each shard with the sliver of `axis`. Missing and damaged ones are left out.
    pub(crate) async fn get(
        &self,
        id: BlobId,
        axis: Option<Axis>,
        shards: &[ShardIndex],
    ) -> Result<Vec<Stored>, DbError> {
        let range = move |holding: &Holding, shard: ShardIndex| {
            let header = header_range(holding.layout);
            holding.has(axis, shard).then(|| match axis {
                None => header,
                Some(Axis::Primary) => header.start..holding.record_len(shard),
                Some(Axis::Secondary) => 0..header.end,
            })
        };
        let split = move |layout: Layout, shard: ShardIndex, mut sliver: Bytes| {
            let len = header_range(layout).len();
            let header = match axis {
                Some(Axis::Secondary) => sliver.split_off(sliver.len() - len),
                _ => sliver.split_to(len),
            };
            Stored { shard, header, sliver }
        };
        self.read(id, shards, range, split).await
    }

    /// The records of those shards that have both slivers. Damaged ones are left out.
    pub(crate) async fn records(
        &self,
        id: BlobId,
        shards: &[ShardIndex],
    ) -> Result<Vec<(ShardIndex, Bytes)>, DbError> {
        let range = |holding: &Holding, shard: ShardIndex| {
            holding.whole.contains(&shard).then(|| 0..holding.record_len(shard))
        };
        self.read(id, shards, range, |_, shard, record| (shard, record)).await
    }

    /// Reads these shards' records whole, for the damage that this brings to light.
    pub(crate) async fn reread(&self, id: BlobId, shards: &[ShardIndex]) -> Result<(), DbError> {
        let range = |holding: &Holding, shard: ShardIndex| {
            holding.has(None, shard).then(|| 0..holding.record_len(shard))
        };
        self.read(id, shards, range, |_, _, _| ()).await.map(drop)
    }

    /// Drops each blob whose mark is still the given one, or whose entry is damaged, and counts them.
    pub(crate) async fn remove(&self, blobs: Vec<(BlobId, Option<Mark>)>) -> Result<u64, DbError> {
        let removed = self.db.write(move |transaction| {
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
        removed.await.inspect(|count| self.room.note_removal(*count))
    }

    /// Drops all of these blobs' records but those of `kept`, unless `is_current` fails by then.
    pub(crate) async fn trim(
        &self,
        ids: Vec<BlobId>,
        kept: Vec<ShardIndex>,
        is_current: impl Fn() -> bool + Send + 'static,
    ) -> Result<(), DbError> {
        let count = ids.len() as u64;
        let trimmed = self.db.write(move |transaction| {
            ids.into_iter().filter(|_| is_current()).try_for_each(|id| {
                Holding::update(transaction, id, |entry| {
                    let Some(holding) = entry else { return Ok(()) };
                    let mut table = transaction.open_table(CHUNKS)?;
                    for shard in holding.beyond(&kept) {
                        holding.forget(shard);
                        chunks::write(&mut table, id, shard, 0, &[])?;
                    }
                    entry.take_if(|holding| holding.with(None).is_empty());
                    Ok(())
                })
            })
        });
        trimmed.await.map(|()| self.room.note_removal(count))
    }

    /// Reads the `range` of each shard's record that has one, and discards those that are damaged.
    async fn read<T: Send + 'static>(
        &self,
        id: BlobId,
        shards: &[ShardIndex],
        range: impl Fn(&Holding, ShardIndex) -> Option<Range<usize>> + Send + 'static,
        keep: impl Fn(Layout, ShardIndex, Bytes) -> T + Send + 'static,
    ) -> Result<Vec<T>, DbError> {
        let shards = shards.to_vec();
        let reading = self.db.read(move |transaction| {
            let (mut found, mut damaged) = (Vec::new(), Vec::new());
            // The entry is read with the chunks, so that what has just been dropped is no damage.
            if let Some(holding) = Holding::load(&transaction.open_table(BLOBS)?, id)? {
                let table = transaction.open_table(CHUNKS)?;
                for &shard in &shards {
                    let Some(range) = range(&holding, shard) else { continue };
                    match chunks::read(&table, id, shard, range)? {
                        Some(bytes) => found.push(keep(holding.layout, shard, bytes)),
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
