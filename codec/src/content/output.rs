//! The file that a blob is being read into. Source rows go straight to their place in it.

use std::{
    fs::File,
    os::unix::fs::FileExt as _,
    ptr,
    sync::{Arc, OnceLock, PoisonError, RwLock},
};

use super::{COPY_LEN, Content, CopyError, Piece};
use crate::{Axis, BlobId, Layout, PairIndex, Sliver};

/// A smaller blob stays in memory, and is written in one go.
const MIN_BLOB_LEN: u64 = 4 << 20;

/// A file that is to hold one blob. Clones share it.
#[derive(Debug, Clone)]
pub struct OutputFile {
    id: BlobId,
    file: Arc<File>,
    /// An ID does not fix the number of shards, and a false committee may name another. Rows of two
    /// layouts could overwrite each other, so only those of the first are placed.
    layout: Arc<OnceLock<Layout>>,
    /// Set once the final bytes are being written. An abandoned read may still be checking rows then.
    is_closed: Arc<RwLock<bool>>,
}

impl OutputFile {
    /// `file` must be empty, and open for reading and writing.
    pub fn new(id: BlobId, file: File) -> Self {
        Self { id, file: file.into(), layout: Arc::default(), is_closed: Arc::default() }
    }

    /// Whether a sliver has a place in the file. It must be a source row with no padding.
    pub fn takes(&self, id: BlobId, layout: Layout, axis: Axis, pair: PairIndex) -> bool {
        let end = (u64::from(pair.0) + 1) * layout.sliver_len(axis) as u64;
        (id, axis) == (self.id, Axis::Primary) && end.max(MIN_BLOB_LEN) <= layout.blob_len()
    }

    /// Writes a sliver to its place, and returns it with its bytes there. It returns `None` if the sliver
    /// has no place, or the write fails. A lasting failure shows again in [`Self::write_at`].
    ///
    /// A [`Sliver`] has been checked, so whoever places the same row again writes the same bytes.
    pub fn place(&self, sliver: &Sliver<Content>) -> Option<Sliver<Content>> {
        let is_closed = self.is_closed.read().unwrap_or_else(PoisonError::into_inner);
        if *is_closed
            || !self.takes(sliver.id, sliver.layout, sliver.axis, sliver.pair)
            || *self.layout.get_or_init(|| sliver.layout) != sliver.layout
        {
            return None;
        }
        let start = u64::from(sliver.pair.0) * sliver.data.len();
        self.write_missing(start, &sliver.data).ok()?;
        Some(sliver.with(Content::stored(self.file.clone(), start..start + sliver.data.len())))
    }

    /// Writes the result of the read from `offset` on, except for the rows that are there already. No row
    /// is placed after this.
    pub fn write_at(&self, offset: u64, data: &Content) -> Result<(), CopyError> {
        *self.is_closed.write().unwrap_or_else(PoisonError::into_inner) = true;
        self.write_missing(offset, data)
    }

    fn write_missing(&self, mut offset: u64, data: &Content) -> Result<(), CopyError> {
        for (piece, len) in data.parts() {
            let is_there = matches!(&piece, Piece::Stored(storage, at)
                if *at == offset && ptr::addr_eq(Arc::as_ptr(storage), Arc::as_ptr(&self.file)));
            if !is_there {
                for (index, chunk) in (0..).zip(Content::of(piece, len).chunks(COPY_LEN)) {
                    self.file.write_all_at(&chunk.to_bytes()?, offset + index * COPY_LEN)?;
                }
            }
            offset += len;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read as _;

    use super::*;
    use crate::ShardCount;

    const ID: BlobId = BlobId([1; 32]);

    fn row(shards: u64, pair: u16, byte: u8) -> Sliver<Content> {
        let layout = Layout::new(ShardCount::new(shards).unwrap(), MIN_BLOB_LEN).unwrap();
        let data = vec![byte; layout.sliver_len(Axis::Primary)].into();
        Sliver { id: ID, layout, axis: Axis::Primary, pair: PairIndex(pair), data }
    }

    #[test]
    fn no_row_of_another_layout_and_no_late_row_changes_the_result() {
        for is_false_first in [false, true] {
            let mut file = tempfile::tempfile().unwrap();
            let output = OutputFile::new(ID, file.try_clone().unwrap());
            if is_false_first {
                assert!(output.place(&row(128, 0, 9)).is_some());
            }
            let placed = output.place(&row(100, 0, 7));
            assert_eq!(placed.is_some(), !is_false_first);
            assert_eq!(output.place(&row(128, 1, 9)).is_some(), is_false_first);

            let first = placed.unwrap_or(row(100, 0, 7)).data;
            let rest = vec![7; (MIN_BLOB_LEN - first.len()) as usize].into();
            output.write_at(0, &Content::from_iter([first, rest])).unwrap();
            assert!(output.place(&row(128, 0, 9)).is_none());
            let mut written = Vec::new();
            file.read_to_end(&mut written).unwrap();
            assert!(written == vec![7; MIN_BLOB_LEN as usize]);
        }
    }
}
