//! Files that are too large for one blob: cutting them up, and their manifest.

use std::{io::Read, ops::Range};

use bytes::Bytes;

use crate::{BlobId, Content, CopyError, ShardCount, Spool};

/// The format's name and version.
const MAGIC: &[u8; 16] = b"floe/file/1\0\0\0\0\0";
/// The length of a manifest's head: the magic, the file's length and the length of a part.
const HEAD_LEN: usize = MAGIC.len() + size_of::<u64>() + size_of::<u32>();
const ID_LEN: usize = size_of::<BlobId>();
/// The largest part. It bounds temporary files, which hold one or two parts at a time.
const MAX_PART_LEN: u64 = 1 << 30;
const MAX_PARTS: usize = 1 << 18;

fn part_len(shards: ShardCount) -> u64 {
    shards.max_blob_len().min(MAX_PART_LEN)
}

/// The blobs that hold a file, in order. All but the last have the same length.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LargeFile {
    size: u64,
    part_len: u64,
    parts: Vec<BlobId>,
}

/// A range of bytes in one blob.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    /// The blob.
    pub blob: BlobId,
    /// The length that the blob must have.
    pub blob_len: u64,
    /// The range within the blob.
    pub range: Range<u64>,
}

impl LargeFile {
    /// The length of the longest manifest.
    pub const MAX_LEN: u64 = (HEAD_LEN + MAX_PARTS * ID_LEN) as u64;

    /// The size of the largest file, whose manifest is still one blob.
    pub fn max_size(shards: ShardCount) -> u64 {
        let parts = (Self::MAX_LEN.min(shards.max_blob_len()) - HEAD_LEN as u64) / ID_LEN as u64;
        parts * part_len(shards)
    }

    /// The file that was [`cut`] into these blobs. `None` if they don't add up, or are too many.
    pub fn new(shards: ShardCount, size: u64, parts: Vec<BlobId>) -> Option<Self> {
        Self { size, part_len: part_len(shards), parts }
            .checked()
            .filter(|_| size <= Self::max_size(shards))
    }

    fn checked(self) -> Option<Self> {
        let count = (self.part_len > 0).then(|| self.size.div_ceil(self.part_len))?;
        (count == self.parts.len() as u64 && self.parts.len() <= MAX_PARTS).then_some(self)
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Its blobs. One may come several times.
    pub fn parts(&self) -> &[BlobId] {
        &self.parts
    }

    /// The blobs, and the ranges in them, that hold `range` of the file. A range that reaches past
    /// the end is cut short.
    pub fn into_spans(self, range: Range<u64>) -> impl Iterator<Item = Span> {
        let Self { size, part_len, parts } = self;
        (0..).zip(parts).filter_map(move |(index, blob): (u64, BlobId)| {
            let start = index * part_len;
            let blob_len = part_len.min(size - start);
            let [first, end] =
                [range.start, range.end].map(|at| at.saturating_sub(start).min(blob_len));
            (first < end).then_some(Span { blob, blob_len, range: first..end })
        })
    }

    /// The manifest, which is stored as a blob.
    pub fn to_bytes(&self) -> Bytes {
        let head = [&MAGIC[..], &self.size.to_le_bytes(), &(self.part_len as u32).to_le_bytes()];
        head.concat().into_iter().chain(self.parts.iter().flat_map(|id| id.0)).collect()
    }

    /// Reads a manifest.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (size, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (part_len, rest) = rest.split_first_chunk()?;
        let (ids, []) = rest.as_chunks::<ID_LEN>() else { return None };
        let parts = ids.iter().take(MAX_PARTS + 1).copied().map(BlobId).collect();
        Self {
            size: u64::from_le_bytes(*size),
            part_len: u32::from_le_bytes(*part_len).into(),
            parts,
        }
        .checked()
    }

    /// Whether a manifest can have this length.
    #[doc(hidden)]
    pub fn has_len(len: u64) -> bool {
        len <= Self::MAX_LEN && len % ID_LEN as u64 == HEAD_LEN as u64
    }
}

/// A file as it will be stored: as one blob, or in parts.
#[derive(Debug)]
pub enum Cut<R> {
    /// It fits in one blob.
    Blob(Content),
    /// It is a [`LargeFile`].
    Parts(Parts<R>),
}

/// Reads as much of `source` as it takes to tell whether it fits in one blob. It blocks.
///
/// `size` is the source's length if that is known, or 0. If it is too large for one blob, nothing
/// is read ahead.
pub fn cut<R: Read>(shards: ShardCount, mut source: R, size: u64) -> Result<Cut<R>, CopyError> {
    let (max, mut ahead) = (shards.max_blob_len(), Content::default());
    if size <= max {
        ahead = Spool::default().read_from(source.by_ref().take(max + 1))?;
        if ahead.len() <= max {
            return Ok(Cut::Blob(ahead));
        }
    }
    Ok(Cut::Parts(Parts { ahead, source: Some(source), part_len: part_len(shards) }))
}

impl<R> Cut<R> {
    /// Like [`cut`], for bytes that need no reading. The parts share them.
    #[doc(hidden)]
    pub fn of_content(shards: ShardCount, data: Content) -> Self {
        match data.len() <= shards.max_blob_len() {
            true => Self::Blob(data),
            false => Self::Parts(Parts { ahead: data, source: None, part_len: part_len(shards) }),
        }
    }
}

/// The parts of a large file. Each is read when it is asked for, which blocks.
#[derive(Debug)]
pub struct Parts<R> {
    ahead: Content,
    /// The source, or `None` once it has ended.
    source: Option<R>,
    part_len: u64,
}

impl<R: Read> Iterator for Parts<R> {
    type Item = Result<Content, CopyError>;

    fn next(&mut self) -> Option<Self::Item> {
        let known = self.ahead.slice(0..self.part_len);
        // Joining drops the pieces outside the slice, which frees the temporary file once all of it
        // has been used.
        self.ahead = Content::from_iter([self.ahead.slice(self.part_len..u64::MAX)]);
        let Some(mut source) = self.source.take() else {
            return (!known.is_empty()).then_some(Ok(known));
        };
        let part =
            match Spool::default().read_from(source.by_ref().take(self.part_len - known.len())) {
                Ok(rest) => Content::from_iter([known, rest]),
                Err(error) => {
                    self.ahead = Content::default();
                    return Some(Err(error));
                }
            };
        self.source = (part.len() == self.part_len).then_some(source);
        (!part.is_empty()).then_some(Ok(part))
    }
}
