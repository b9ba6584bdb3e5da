//! The format in which the index is stored on the network.
//!
//! A segment is a zstd stream of rows, cut into blobs that are each an age file. Its first blob is a [`Head`]. The
//! first segment of an index has all rows, and each later one has those that have changed since the one before it.

use std::{
    fs::File,
    io::{self, BufRead as _, BufReader, BufWriter, Read, Write as _},
    path::Path,
};

use floe_codec::Content;
use prost::Message;

use crate::{
    error::{Error, ErrorKind, Result, at},
    index::{
        Rows as _, View, key,
        records::Blob,
        state::{FORMAT, Segment, Totals},
    },
};

const MAX_KEY_LEN: u32 = 4 << 10;
/// An object of 10,000 parts has a row of under 1 MiB.
const MAX_VALUE_LEN: u32 = 4 << 20;
/// This stands in place of a value's length if the row was removed.
const REMOVED: u32 = u32::MAX;
/// A segment with fewer rows is far from filling the smallest blob, so the next one takes them in for nothing.
const FEW_ROWS: u64 = 2000;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Head {
    #[prost(uint32, tag = 1)]
    pub(crate) format: u32,
    /// The first blob of the segment before.
    #[prost(message, optional, tag = 2)]
    pub(crate) parent: Option<Blob>,
    #[prost(uint64, tag = 3)]
    pub(crate) first_generation: u64,
    #[prost(uint64, tag = 4)]
    pub(crate) last_generation: u64,
    #[prost(message, required, tag = 5)]
    pub(crate) totals: Totals,
    /// The start of the stream, and the blobs with the rest of it.
    #[prost(bytes = "vec", tag = 6)]
    pub(crate) start: Vec<u8>,
    #[prost(message, repeated, tag = 7)]
    pub(crate) rest: Vec<Blob>,
}

pub(crate) fn malformed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Damaged.because(format_args!(
        "the wallet's name floe-s3 points at no whole index of buckets ({cause}); to give them up and start with none, run `floe name remove floe-s3`"
    ))
}

impl Head {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        match Self::decode(bytes).map_err(malformed)? {
            head if head.format == FORMAT => Ok(head),
            Self { format, .. } => Err(ErrorKind::Usage.because(format_args!(
                "the wallet's buckets have format {format}, which this floe does not know; upgrade floe"
            ))),
        }
    }
}

/// How many of the segments a new one with this many rows leaves in place. It takes in the others.
///
/// Each segment stays over twice as long as the next, so there are few, and a row is stored again only a few times.
/// A flush adds rows of its own after this choice, so the last segment may have come out too long. That is put right here.
pub(crate) fn segments_to_keep(mut kept: &[Segment], mut rows: u64) -> usize {
    while let [before @ .., last] = kept
        && (last.rows <= FEW_ROWS.max(2 * rows)
            || before.last().is_some_and(|before| before.rows <= 2 * last.rows))
    {
        (kept, rows) = (before, rows + last.rows);
    }
    kept.len()
}

/// Writes a stream of rows to a temporary file. All of it blocks.
pub(crate) struct RowWriter<'a> {
    stream: BufWriter<zstd::Encoder<'static, File>>,
    folder: &'a Path,
    pub(crate) rows: u64,
}

impl<'a> RowWriter<'a> {
    pub(crate) fn new(folder: &'a Path) -> Result<Self> {
        let stream = tempfile::tempfile_in(folder).and_then(|file| zstd::Encoder::new(file, 0));
        Ok(Self { stream: BufWriter::new(at(folder, stream)?), folder, rows: 0 })
    }

    pub(crate) fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let lens = [key.len() as u32, value.map_or(REMOVED, |value| value.len() as u32)]
            .map(u32::to_le_bytes);
        self.rows += 1;
        let parts = [lens.as_flattened(), key, value.unwrap_or_default()];
        at(self.folder, parts.into_iter().try_for_each(|part| self.stream.write_all(part)))
    }

    /// Writes the `wanted` rows that have changed in the generation `since` or later, or else all of them.
    pub(crate) fn copy(
        &mut self,
        view: &View,
        since: Option<u64>,
        wanted: fn(&[u8]) -> bool,
    ) -> Result<()> {
        let Some(since) = since else {
            for row in view.scan(&[], b"a") {
                let row = row?;
                if wanted(row.key()) {
                    self.write(row.key(), Some(row.value()))?;
                }
            }
            return Ok(());
        };
        for entry in view.scan(&[key::JOURNAL], &key::journal(since, &[])) {
            let entry = entry?;
            if let Some(key) = entry.key().get(key::JOURNAL_HEAD_LEN..).filter(|key| wanted(key)) {
                self.write(key, view.raw(key)?.as_ref().map(|value| value.value()))?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Content> {
        let stream = self.stream.into_inner().map_err(io::IntoInnerError::into_error);
        at(self.folder, stream.and_then(zstd::Encoder::finish).and_then(Content::of_file))
    }
}

/// A key with its value, or with none if the row was removed.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);

/// Reads a stream of rows. It blocks.
pub(crate) struct RowReader<R: Read>(BufReader<zstd::Decoder<'static, BufReader<R>>>);

impl<R: Read> RowReader<R> {
    pub(crate) fn new(stream: R) -> Result<Self> {
        Ok(Self(BufReader::new(zstd::Decoder::new(stream).map_err(malformed)?)))
    }

    fn bytes(&mut self, len: u32, max: u32) -> Result<Vec<u8>> {
        if len > max {
            return Err(malformed("a row is too long"));
        }
        let mut bytes = vec![0; len as usize];
        self.0.read_exact(&mut bytes).map_err(malformed).map(|()| bytes)
    }

    pub(crate) fn next(&mut self) -> Result<Option<Change>> {
        if self.0.fill_buf().map_err(malformed)?.is_empty() {
            return Ok(None);
        }
        let mut lens = [[0; 4]; 2];
        self.0.read_exact(lens.as_flattened_mut()).map_err(malformed)?;
        let [key_len, value_len] = lens.map(u32::from_le_bytes);
        let key = self.bytes(key_len, MAX_KEY_LEN)?;
        if !key::is_replicated(&key) {
            return Err(malformed("a row is of a kind that stays in a folder"));
        }
        let value = (value_len != REMOVED).then(|| self.bytes(value_len, MAX_VALUE_LEN));
        Ok(Some((key, value.transpose()?)))
    }
}

#[cfg(test)]
mod tests;
