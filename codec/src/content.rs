//! Bytes of any size, in memory or in temporary files.

mod output;
mod spool;
mod storage;

use std::{
    fmt,
    fs::File,
    io::{self, Write},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;

use self::storage::InputFile;
pub(crate) use self::storage::Storage;
pub use self::{output::OutputFile, spool::Spool, storage::SpillError};
use crate::buffer::Buffer;

/// The bytes that are copied at a time between a stream and a temporary file.
const COPY_LEN: u64 = 1 << 20;

/// A copy between a stream and [`Content`] failed.
#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    /// The caller's reader or writer failed.
    #[error(transparent)]
    Stream(#[from] io::Error),
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
}

#[derive(Clone)]
enum Piece {
    Memory(Bytes),
    /// Where the bytes are, and the offset of the piece's first byte there.
    Stored(Arc<dyn Storage>, u64),
    Zeros,
}

/// Bytes that never change, and that may lie in temporary files.
///
/// Cloning, slicing and joining (with `collect`) copy no data. A temporary file is deleted with the
/// last content that has a part of it. Unless the content [is in memory](Self::is_in_memory),
/// reading it blocks.
#[derive(Clone, Default)]
pub struct Content {
    /// The pieces, each with the offset of its end.
    pieces: Arc<[(u64, Piece)]>,
    range: Range<u64>,
}

impl Content {
    fn of(piece: Piece, len: u64) -> Self {
        Self { pieces: Arc::new([(len, piece)]), range: 0..len }
    }

    pub(crate) fn stored(storage: Arc<dyn Storage>, range: Range<u64>) -> Self {
        Self::of(Piece::Stored(storage, range.start), range.end - range.start)
    }

    /// The bytes of a regular file, which are read where they are and not copied. Once the file has been
    /// written to, reading them fails.
    #[doc(hidden)]
    pub fn of_file(file: File) -> io::Result<Self> {
        let file = InputFile::new(file)?;
        let len = file.len();
        Ok(Self::stored(Arc::new(file), 0..len))
    }

    pub(crate) fn zeros(len: u64) -> Self {
        Self::of(Piece::Zeros, len)
    }

    /// Its length in bytes.
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    /// The bytes in `range`. A range that reaches past the end is cut short.
    pub fn slice(&self, range: Range<u64>) -> Self {
        let (first, end) = (self.range.start, range.end.min(self.len()));
        Self { pieces: self.pieces.clone(), range: first + range.start.min(end)..first + end }
    }

    /// Its slices of `len` bytes. The last may be shorter.
    ///
    /// # Panics
    ///
    /// If `len` is 0.
    pub fn chunks(&self, len: u64) -> impl Iterator<Item = Self> + use<> {
        let whole = self.clone();
        let chunk = move |index: u64| whole.slice(index * len..(index * len).saturating_add(len));
        (0..self.len().div_ceil(len)).map(chunk)
    }

    /// Whether no part of it is in a file.
    #[doc(hidden)]
    pub fn is_in_memory(&self) -> bool {
        self.parts().all(|(piece, _)| !matches!(piece, Piece::Stored(..)))
    }

    /// All of it in one piece of memory.
    pub fn to_bytes(&self) -> Result<Bytes, SpillError> {
        if let Some((Piece::Memory(bytes), len)) = self.parts().next()
            && len == self.len()
        {
            return Ok(bytes);
        }
        let mut buffer = Buffer::zeroed(self.len() as usize);
        self.read_at(0, buffer.bytes_mut())?;
        self.check_unchanged()?;
        Ok(buffer.freeze())
    }

    /// Fills `out` with the bytes from `offset` on, and with zeros past the end. Call
    /// [`Self::check_unchanged`] before relying on them.
    pub(crate) fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), SpillError> {
        let (mut rest, past_end) =
            out.split_at_mut(self.len().saturating_sub(offset).min(out.len() as u64) as usize);
        past_end.fill(0);
        for (piece, skip, len) in self.overlap(offset..offset + rest.len() as u64) {
            let out = rest.split_off_mut(..len as usize).expect("the parts add up");
            match piece {
                Piece::Memory(bytes) => out.copy_from_slice(&bytes[skip as usize..][..out.len()]),
                Piece::Stored(storage, at) => storage.read_at(at + skip, out)?,
                Piece::Zeros => out.fill(0),
            }
        }
        Ok(())
    }

    /// Fails if a part of it is in a user's file that has been written to.
    pub(crate) fn check_unchanged(&self) -> Result<(), SpillError> {
        self.overlap(0..self.len()).try_for_each(|(piece, ..)| match piece {
            Piece::Stored(storage, _) => storage.check_unchanged(),
            _ => Ok(()),
        })
    }

    /// Writes all of it, a little at a time.
    pub fn write_to(&self, mut out: impl Write) -> Result<(), CopyError> {
        self.chunks(COPY_LEN).try_for_each(|chunk| Ok(out.write_all(&chunk.to_bytes()?)?))
    }

    /// The pieces that overlap a range of it, each with the start and the length of the overlap.
    fn overlap(&self, range: Range<u64>) -> impl Iterator<Item = (&Piece, u64, u64)> {
        let range = self.range.start + range.start..self.range.start + range.end;
        let first = self.pieces.partition_point(|(end, _)| *end <= range.start);
        (first..self.pieces.len()).map_while(move |index| {
            let start = index.checked_sub(1).map_or(0, |before| self.pieces[before].0);
            let (end, piece) = &self.pieces[index];
            let part = range.start.max(start)..range.end.min(*end);
            (part.start < part.end).then(|| (piece, part.start - start, part.end - part.start))
        })
    }

    /// Its pieces, each cut to its range and with its length.
    fn parts(&self) -> impl Iterator<Item = (Piece, u64)> {
        self.overlap(0..self.len()).map(|(piece, skip, len)| match piece {
            Piece::Memory(bytes) => (bytes.slice(skip as usize..(skip + len) as usize).into(), len),
            Piece::Stored(storage, at) => (Piece::Stored(storage.clone(), at + skip), len),
            Piece::Zeros => (Piece::Zeros, len),
        })
    }
}

impl From<Bytes> for Piece {
    fn from(bytes: Bytes) -> Self {
        Self::Memory(bytes)
    }
}

impl FromIterator<Content> for Content {
    fn from_iter<I: IntoIterator<Item = Self>>(contents: I) -> Self {
        let (mut pieces, mut end): (Vec<(u64, Piece)>, u64) = Default::default();
        for content in contents {
            for (piece, len) in content.parts() {
                end += len;
                pieces.push((end, piece));
            }
        }
        Self { pieces: pieces.into(), range: 0..end }
    }
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        let len = bytes.len() as u64;
        Self::of(bytes.into(), len)
    }
}

impl From<Vec<u8>> for Content {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<&'static str> for Content {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Content({} bytes)", self.len())
    }
}
