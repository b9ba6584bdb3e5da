//! The log, which holds the bodies of writes until they are in packs.
//!
//! A body is a row of blocks, each followed by its CRC-32. A body of one block lies in the index, so that it shares
//! its sync with other writes. A longer one has a file.

use std::{
    fs::File,
    io::{self, IoSlice, Write as _},
    os::unix::fs::FileExt as _,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use s3s::S3Result;

use super::{Store, admission::Reservation};
use crate::{
    error::{Error, ErrorKind, Result, at},
    folder::{Folder, remove_file, sync_file},
    index::{
        Transaction, key,
        records::{LogEntry, Piece},
    },
};

pub(crate) const BLOCK_LEN: u64 = 64 << 10;
const CRC_LEN: u64 = 4;

/// A body that is arriving. Its file is removed unless it is committed.
pub(crate) struct Draft {
    content: u64,
    len: u64,
    inline: Vec<u8>,
    file: Option<File>,
    reservation: Reservation,
}

impl Store {
    /// Admits a body of this length.
    pub(crate) async fn draft(self: &Arc<Self>, len: u64) -> S3Result<Draft> {
        let reservation = self.admit(len).await?;
        Ok(Draft { content: self.index.new_id(), len, inline: Vec::new(), file: None, reservation })
    }
}

impl Draft {
    fn path(&self) -> PathBuf {
        self.reservation.store.folder.log_file(self.content)
    }

    /// Whether its calls block.
    pub(crate) fn has_file(&self) -> bool {
        self.len > BLOCK_LEN
    }

    /// Adds whole blocks, or the rest of the body.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let (path, has_file) = (self.path(), self.has_file());
        if has_file && self.file.is_none() {
            self.file = Some(at(&path, File::create(&path))?);
        }
        for block in bytes.chunks(BLOCK_LEN as usize) {
            let crc = crc32fast::hash(block).to_le_bytes();
            match &mut self.file {
                Some(file) => at(&path, write_both(file, block, &crc))?,
                None => self.inline = [block, &crc].concat(),
            }
        }
        Ok(())
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| sync_file(file, &self.path()))
    }

    /// Enters the body in the log, after it has been synced. The caller gets the only reference to it.
    pub(crate) fn commit(mut self, transaction: &mut Transaction<'_>) -> Result<Piece> {
        if self.len == 0 {
            return Ok(Piece::default());
        }
        let (inline, generation) = (std::mem::take(&mut self.inline), transaction.state.generation);
        let entry = LogEntry { len: self.len, generation, packed: 0, inline };
        transaction.put(&key::log(self.content), &entry)?;
        transaction.state.waiting_bytes += self.len;
        transaction.state.written.content_bytes += self.len;
        self.file = None;
        Ok(Piece { content: self.content, len: self.len, ..Piece::default() })
    }
}

fn write_both(file: &mut File, first: &[u8], second: &[u8]) -> io::Result<()> {
    let written = file.write_vectored(&[IoSlice::new(first), IoSlice::new(second)])?;
    file.write_all(first.get(written..).unwrap_or_default())?;
    file.write_all(&second[written.saturating_sub(first.len())..])
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.file.is_some() {
            // The next start removes it otherwise.
            let _ = remove_file(&self.path());
        }
    }
}

/// One content of the log, open for reading.
pub(crate) struct LogFile {
    len: u64,
    inline: Bytes,
    file: Option<(File, PathBuf)>,
}

fn damaged() -> Error {
    ErrorKind::Damaged
        .because("the disk has damaged a write that was not flushed; check the disk, and put the object again")
}

/// Tells bytes that are gone from a failure that may pass.
fn missing_or<T>(path: &std::path::Path, result: io::Result<T>) -> Result<T> {
    use io::ErrorKind::{NotFound, UnexpectedEof};
    match result {
        Err(error) if matches!(error.kind(), NotFound | UnexpectedEof) => Err(damaged()),
        result => at(path, result),
    }
}

impl LogFile {
    pub(crate) fn open(folder: &Folder, content: u64, entry: LogEntry) -> Result<Self> {
        let path = folder.log_file(content);
        let file = match entry.len > BLOCK_LEN {
            true => Some((missing_or(&path, File::open(&path))?, path)),
            false => None,
        };
        Ok(Self { len: entry.len, inline: entry.inline.into(), file })
    }

    /// The block with this number, once it has passed its check. It blocks.
    pub(crate) fn block(&self, number: u64) -> Result<Bytes> {
        let len = self.len.saturating_sub(number.saturating_mul(BLOCK_LEN)).min(BLOCK_LEN);
        let framed = match &self.file {
            None => self.inline.clone(),
            Some((file, path)) => {
                let mut framed = vec![0; (len + CRC_LEN) as usize];
                missing_or(path, file.read_exact_at(&mut framed, number * (BLOCK_LEN + CRC_LEN)))?;
                framed.into()
            }
        };
        match framed.split_at_checked(len as usize) {
            Some((block, crc)) if len > 0 && crc32fast::hash(block).to_le_bytes() == crc => {
                Ok(framed.slice(..len as usize))
            }
            _ => Err(damaged()),
        }
    }
}
