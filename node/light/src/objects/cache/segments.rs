//! Keeping the source rows of blobs.
//!
//! A temporary file for each row would be too many, and one for each blob could not be evicted in part.
//! So neighbouring rows form a segment, which is one entry of the cache and fills up as they are read.

use std::{collections::BTreeMap, ops::Range};

use floe_codec::{Axis, BlobId, Content, Layout, Spool};
use floe_p2p::compute;
use moka::ops::compute::Op;

use super::entries::{Entries, Entry, Key, MAX_IN_MEMORY, Rows, spool_for};
use crate::{Error, objects::get::WINDOW};

/// A full segment is about this fraction of the cache, and no longer than about a window.
const SEGMENTS_PER_CACHE: u64 = 32;
/// The most segments whose files one reader keeps open, even after they have been evicted.
const MAX_SEGMENTS_PER_READ: usize = 2;

/// A row with its position.
type Row = (usize, Content);

/// A blob, and how its bytes lie in rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Blob {
    pub(super) id: BlobId,
    pub(super) layout: Layout,
}

impl Blob {
    pub(super) fn row_len(self) -> u64 {
        self.layout.sliver_len(Axis::Primary) as u64
    }

    /// The positions of the rows that hold a range of bytes, as far as the blob has those.
    pub(super) fn positions(self, range: &Range<u64>) -> Range<usize> {
        let end = range.end.min(self.layout.blob_len());
        if range.start >= end {
            return 0..0;
        }
        (range.start / self.row_len()) as usize..end.div_ceil(self.row_len()) as usize
    }
}

pub(super) struct Segments {
    entries: Entries,
    size: u64,
}

/// Copies rows into a spool, and adds the copies to `kept`. It skips those that are there already.
async fn copy_rows(
    rows: Vec<Row>,
    spool: Spool,
    mut kept: BTreeMap<usize, Content>,
) -> Result<Rows, Error> {
    compute(move || {
        let missing = Vec::from_iter(rows.iter().filter(|(at, _)| !kept.contains_key(at)));
        for (position, row) in missing {
            kept.insert(*position, spool.copy(row)?);
        }
        Ok(kept.into())
    })
    .await
}

impl Segments {
    pub(super) fn new(entries: Entries, size: u64) -> Self {
        Self { entries, size }
    }

    /// The number of this blob's rows that the whole cache has room for.
    pub(super) fn capacity(&self, blob: Blob) -> usize {
        usize::try_from(self.size / blob.row_len()).unwrap_or(usize::MAX)
    }

    fn key(&self, blob: Blob, position: usize) -> Key {
        let rows = (self.size / SEGMENTS_PER_CACHE).clamp(1, WINDOW).div_ceil(blob.row_len());
        Key::Segment { id: blob.id, row_len: blob.row_len(), number: position / rows as usize }
    }

    /// The rows of the segment that has this row, if it is cached.
    pub(super) async fn find(&self, blob: Blob, position: usize) -> Option<Rows> {
        match self.entries.get(&self.key(blob, position)).await? {
            Entry::Segment(rows, _) if rows.contains_key(&position) => Some(rows),
            _ => None,
        }
    }

    pub(super) fn has_any(&self, blob: Blob) -> bool {
        let mut positions = blob.positions(&(0..u64::MAX));
        positions.any(|position| self.entries.contains_key(&self.key(blob, position)))
    }

    /// Caches rows that have been checked. Returns them for their readers, in little memory and few files.
    pub(super) async fn keep(
        &self,
        blob: Blob,
        rows: BTreeMap<usize, Content>,
    ) -> Result<Rows, Error> {
        let (rows, capacity) = (Vec::from_iter(rows), self.capacity(blob));
        // If not all fit, the last is among those that stay, since the next range mostly begins in it.
        let fitting = match rows.len() > capacity && capacity > 0 {
            true => [&rows[..capacity - 1], &rows[rows.len() - 1..]].concat(),
            false => rows[..capacity.min(rows.len())].to_vec(),
        };
        if fitting.len() < rows.len() || self.groups(blob, &rows).len() > MAX_SEGMENTS_PER_READ {
            self.insert(blob, fitting).await?;
            let spool = spool_for(rows.iter().map(|(_, row)| row.len()).sum());
            return copy_rows(rows, spool, BTreeMap::new()).await;
        }
        let mut kept = BTreeMap::new();
        for (key, group) in self.groups(blob, &rows) {
            let segment = self.add(key, group.to_vec()).await?;
            kept.extend(group.iter().map(|(position, _)| (*position, segment[position].clone())));
        }
        Ok(kept.into())
    }

    /// Caches rows that have been checked, which are in ascending order.
    pub(super) async fn insert(&self, blob: Blob, rows: Vec<Row>) -> Result<(), Error> {
        for (key, group) in self.groups(blob, &rows) {
            self.add(key, group.to_vec()).await?;
        }
        Ok(())
    }

    /// Splits rows by their segments.
    fn groups<'a>(&self, blob: Blob, rows: &'a [Row]) -> Vec<(Key, &'a [Row])> {
        let groups = rows.chunk_by(|a, b| self.key(blob, a.0) == self.key(blob, b.0));
        groups.map(|group| (self.key(blob, group[0].0), group)).collect()
    }

    /// Adds rows to one segment, and returns all that it has now.
    async fn add(&self, key: Key, rows: Vec<Row>) -> Result<Rows, Error> {
        let mut all = Rows::default();
        let extend = |found: Option<moka::Entry<Key, Entry>>| async {
            let (kept, spool) = match found.map(moka::Entry::into_value) {
                Some(Entry::Segment(kept, spool)) => (Rows::unwrap_or_clone(kept), spool),
                _ => (BTreeMap::new(), Spool::with_memory(MAX_IN_MEMORY)),
            };
            all = copy_rows(rows, spool.clone(), kept).await?;
            // Putting the entry again makes the cache weigh it anew.
            Ok::<_, Error>(Op::Put(Entry::Segment(all.clone(), spool)))
        };
        self.entries.entry(key).and_try_compute_with(extend).await?;
        self.entries.run_pending_tasks().await;
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use floe_codec::ShardCount;

    use super::{super::entries::data_cache, *};

    const ROW: u64 = 667 * 2;

    async fn keep(segments: &Segments, blob: Blob, positions: Range<usize>) {
        let row = |position: usize| vec![position as u8; ROW as usize];
        let rows = positions.clone().map(|position| (position, row(position).into())).collect();
        let kept = segments.keep(blob, rows).await.unwrap();
        assert!(kept.keys().copied().eq(positions));
        assert!(kept.iter().all(|(position, data)| data.to_bytes().unwrap() == row(*position)));
    }

    async fn cached(segments: &Segments, blob: Blob) -> Vec<usize> {
        let mut found = Vec::new();
        for position in 0..334 {
            found.extend(segments.find(blob, position).await.map(|_| position));
        }
        found
    }

    fn cache_of(rows: u64) -> (Segments, Blob) {
        let layout = Layout::new(ShardCount::new(1_000).unwrap(), 334 * ROW).unwrap();
        let size = rows * ROW + ROW / 2;
        (Segments::new(data_cache(size), size), Blob { id: BlobId([1; 32]), layout })
    }

    #[tokio::test]
    async fn segments_that_grow_stay_within_the_size_of_the_cache() {
        let (segments, blob) = cache_of(100);
        for position in 0..300 {
            keep(&segments, blob, position..position + 1).await;
        }
        assert_eq!(cached(&segments, blob).await, Vec::from_iter(200..300));
        assert_eq!(segments.entries.entry_count(), 25);
    }

    #[tokio::test]
    async fn a_reader_gets_all_its_rows_even_if_few_or_none_are_kept() {
        for (room, expected) in [(3, &[5, 6, 49][..]), (0, &[])] {
            let (segments, blob) = cache_of(room);
            keep(&segments, blob, 5..50).await;
            assert_eq!(cached(&segments, blob).await, expected);
            assert_eq!(segments.has_any(blob), room > 0);
        }
    }
}
