//! The file that a blob is being read into. Source rows go straight to their place in it.

use std::{fs::File, os::unix::fs::FileExt as _, ptr, sync::Arc};

use super::{COPY_LEN, Content, CopyError, Piece};
use crate::{Axis, BlobId, Layout, PairIndex, Sliver};

/// A smaller blob stays in memory, and is written in one go.
const MIN_BLOB_LEN: u64 = 4 << 20;

/// A file that is to hold one blob. Clones share it.
#[derive(Debug, Clone)]
pub struct OutputFile {
    id: BlobId,
    file: Arc<File>,
}

impl OutputFile {
    /// `file` must be empty, and open for reading and writing.
    pub fn new(id: BlobId, file: File) -> Self {
        Self { id, file: file.into() }
    }

    /// Whether a sliver has a place in the file. It must be a source row with no padding.
    pub fn takes(&self, id: BlobId, layout: Layout, axis: Axis, pair: PairIndex) -> bool {
        let end = (u64::from(pair.0) + 1) * layout.sliver_len(axis) as u64;
        (id, axis) == (self.id, Axis::Primary) && end.max(MIN_BLOB_LEN) <= layout.blob_len()
    }

    /// Writes a sliver to its place, and returns it with its bytes there. It returns `None` if the sliver
    /// has no place, or the write fails. A lasting failure shows again in [`Self::write_at`].
    ///
    /// A [`Sliver`] has been checked, so whoever writes the same row again writes the same bytes.
    pub fn place(&self, sliver: &Sliver<Content>) -> Option<Sliver<Content>> {
        self.takes(sliver.id, sliver.layout, sliver.axis, sliver.pair).then_some(())?;
        let start = u64::from(sliver.pair.0) * sliver.data.len();
        self.write_at(start, &sliver.data).ok()?;
        Some(sliver.with(Content::stored(self.file.clone(), start..start + sliver.data.len())))
    }

    /// Writes `data` from `offset` on, except for the parts that are there already.
    pub fn write_at(&self, mut offset: u64, data: &Content) -> Result<(), CopyError> {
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
