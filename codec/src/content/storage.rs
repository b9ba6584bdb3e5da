//! The places outside memory where content can be, and how reading them fails.

use std::{env, fs::File, io, os::unix::fs::FileExt as _, panic::RefUnwindSafe, time::SystemTime};

/// A temporary file could not be made, written or read. A file that is being encoded where it lies
/// fails in the same way, also if it changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct SpillError(Cause);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error(
        "a temporary file in {folder} failed ({0}); make room there, or set TMPDIR to another folder",
        folder = env::temp_dir().display()
    )]
    Temporary(io::ErrorKind),
    #[error("the file can't be read any more ({0}); check its disk")]
    Unreadable(io::ErrorKind),
    #[error("the file changed while it was being read; try again when nothing is writing to it")]
    Changed,
}

impl SpillError {
    pub(crate) fn new(error: io::Error) -> Self {
        Self(Cause::Temporary(error.kind()))
    }
}

/// Bytes that take I/O or computation to read.
pub(crate) trait Storage: Send + Sync + RefUnwindSafe {
    /// Fills `out` with the bytes from `offset` on, all of which exist.
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), SpillError>;

    /// Fails if what has been read may not be the original bytes. It is apart from reading, so that
    /// many small reads can share it.
    fn check_unchanged(&self) -> Result<(), SpillError> {
        Ok(())
    }
}

/// A temporary file.
impl Storage for File {
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), SpillError> {
        self.read_exact_at(out, offset).map_err(SpillError::new)
    }
}

/// A user's file, which other programs may write to.
pub(super) struct InputFile {
    file: File,
    /// Its length and the time of its last write, when it was opened.
    version: (u64, SystemTime),
}

fn version_of(file: &File) -> io::Result<(u64, SystemTime)> {
    let metadata = file.metadata()?;
    Ok((metadata.len(), metadata.modified()?))
}

fn unreadable(error: io::Error) -> SpillError {
    SpillError(match error.kind() {
        io::ErrorKind::UnexpectedEof => Cause::Changed,
        kind => Cause::Unreadable(kind),
    })
}

impl InputFile {
    pub(super) fn new(file: File) -> io::Result<Self> {
        Ok(Self { version: version_of(&file)?, file })
    }

    pub(super) fn len(&self) -> u64 {
        self.version.0
    }
}

impl Storage for InputFile {
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), SpillError> {
        self.file.read_exact_at(out, offset).map_err(unreadable)
    }

    fn check_unchanged(&self) -> Result<(), SpillError> {
        let is_unchanged = version_of(&self.file).map_err(unreadable)? == self.version;
        is_unchanged.then_some(()).ok_or(SpillError(Cause::Changed))
    }
}
