//! Bytes of any size, in memory or in temporary files.

use std::{
    env, fmt,
    fs::File,
    io::{self, Read, Write},
    ops::Range,
    os::unix::fs::FileExt as _,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;

use crate::buffer::Buffer;

/// The bytes that are copied at a time between a stream and a temporary file.
const COPY_LEN: u64 = 1 << 20;

/// A temporary file could not be made, written or read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "a temporary file in {folder} failed ({0}); make room there, or set TMPDIR to another folder",
    folder = env::temp_dir().display()
)]
pub struct SpillError(io::ErrorKind);

impl SpillError {
    fn new(error: io::Error) -> Self {
        Self(error.kind())
    }
}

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
    /// A file, and the offset of the piece's first byte in it.
    File(Arc<File>, u64),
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
        self.parts().all(|(piece, _)| !matches!(piece, Piece::File(..)))
    }

    /// All of it in one piece of memory.
    pub fn to_bytes(&self) -> Result<Bytes, SpillError> {
        if let Some((Piece::Memory(bytes), len)) = self.parts().next()
            && len == self.len()
        {
            return Ok(bytes);
        }
        let mut buffer = Buffer::zeroed(self.len() as usize);
        let mut rest = buffer.bytes_mut();
        for (piece, len) in self.parts() {
            let out = rest.split_off_mut(..len as usize).expect("the parts add up");
            match piece {
                Piece::Memory(bytes) => out.copy_from_slice(&bytes),
                Piece::File(file, at) => file.read_exact_at(out, at).map_err(SpillError::new)?,
                Piece::Zeros => {}
            }
        }
        Ok(buffer.freeze())
    }

    /// Writes all of it, a little at a time.
    pub fn write_to(&self, mut out: impl Write) -> Result<(), CopyError> {
        self.chunks(COPY_LEN).try_for_each(|chunk| Ok(out.write_all(&chunk.to_bytes()?)?))
    }

    /// The pieces that overlap its range, each cut to that range and with its length.
    fn parts(&self) -> impl Iterator<Item = (Piece, u64)> {
        let first = self.pieces.partition_point(|(end, _)| *end <= self.range.start);
        (first..self.pieces.len()).map_while(|index| {
            let start = index.checked_sub(1).map_or(0, |before| self.pieces[before].0);
            let (end, piece) = &self.pieces[index];
            let part = self.range.start.max(start)..self.range.end.min(*end);
            let (skip, len) = (part.start - start, part.end.checked_sub(part.start)?);
            let piece = match piece {
                Piece::Memory(bytes) => bytes.slice(skip as usize..(skip + len) as usize).into(),
                Piece::File(file, at) => Piece::File(file.clone(), at + skip),
                Piece::Zeros => Piece::Zeros,
            };
            (len > 0).then_some((piece, len))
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

/// Stores bytes as [`Content`]: in memory at first, and then in a file under `TMPDIR`. Clones share
/// the memory limit and the file.
///
/// The file has no name, so it is gone however the process ends.
#[derive(Debug, Clone)]
pub struct Spool(Arc<Mutex<SpoolState>>);

#[derive(Debug)]
struct SpoolState {
    memory_left: u64,
    file: Option<Arc<File>>,
    file_len: u64,
}

/// A spool with room in memory for the slivers of the largest blob that is coded in memory.
impl Default for Spool {
    fn default() -> Self {
        Self::with_memory(40 << 20)
    }
}

impl Spool {
    /// A spool that keeps up to this many bytes in memory. The limit is a total over its whole
    /// life.
    pub fn with_memory(bytes: u64) -> Self {
        Self(Arc::new(SpoolState { memory_left: bytes, file: None, file_len: 0 }.into()))
    }

    fn state(&self) -> MutexGuard<'_, SpoolState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How many more bytes it would keep in memory. For more than that, [`Self::keep`] writes to
    /// the file and blocks.
    #[doc(hidden)]
    pub fn memory_left(&self) -> u64 {
        self.state().memory_left
    }

    /// Stores some bytes.
    pub fn keep(&self, bytes: Bytes) -> Result<Content, SpillError> {
        let (mut state, len) = (self.state(), bytes.len() as u64);
        if len <= state.memory_left {
            state.memory_left -= len;
            return Ok(bytes.into());
        }
        let file = match &state.file {
            Some(file) => file.clone(),
            None => Arc::new(tempfile::tempfile().map_err(SpillError::new)?),
        };
        let at = state.file_len;
        (state.file, state.file_len) = (Some(file.clone()), at + len);
        drop(state);
        file.write_all_at(&bytes, at).map_err(SpillError::new)?;
        Ok(Content::of(Piece::File(file, at), len))
    }

    /// Stores a copy of `content`. The copy shares no memory or files with it, so those can be
    /// freed.
    pub fn copy(&self, content: &Content) -> Result<Content, SpillError> {
        let copy = |chunk: Content| self.keep(Bytes::copy_from_slice(&chunk.to_bytes()?));
        content.chunks(COPY_LEN).map(copy).collect()
    }

    /// Reads `source` to its end, and stores the bytes.
    pub fn read_from(&self, mut source: impl Read) -> Result<Content, CopyError> {
        let mut parts: Vec<Content> = Vec::new();
        loop {
            let mut chunk: Vec<u8> = Vec::with_capacity(COPY_LEN as usize);
            let len = source.by_ref().take(COPY_LEN).read_to_end(&mut chunk)? as u64;
            chunk.shrink_to_fit();
            parts.push(self.keep(chunk.into())?);
            if len < COPY_LEN {
                return Ok(parts.into_iter().collect());
            }
        }
    }
}
