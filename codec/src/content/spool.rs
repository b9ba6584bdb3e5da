//! Keeping bytes in memory up to a limit, and in a temporary file beyond it.

use std::{
    fs::File,
    io::Read,
    os::unix::fs::FileExt as _,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;

use super::{COPY_LEN, Content, CopyError, SpillError};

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
        drop(state);
        self.spill(&bytes)
    }

    /// Stores some bytes in the file, whatever memory is left.
    pub(crate) fn spill(&self, bytes: &[u8]) -> Result<Content, SpillError> {
        let (mut state, len) = (self.state(), bytes.len() as u64);
        let file = match &state.file {
            Some(file) => file.clone(),
            None => Arc::new(tempfile::tempfile().map_err(SpillError::new)?),
        };
        let at = state.file_len;
        (state.file, state.file_len) = (Some(file.clone()), at + len);
        drop(state);
        file.write_all_at(bytes, at).map_err(SpillError::new)?;
        Ok(Content::stored(file, at..at + len))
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
