//! Reading one file, pipe or buffer that is to be stored, and noticing a file that changes meanwhile.

use std::{
    fmt::{self, Display},
    fs::{self, File, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use floe_codec::{AnyId, Content, CopyError, Cut, LargeFile, ShardCount, Spool, cut};

use super::{ObjectErrorKind, error::unsuitable};
use crate::{Encryption, Error};

pub(super) type Reader = Box<dyn Read + Send + Sync>;

/// A regular file of more than this is read where it lies. A smaller one is copied into memory.
const MAX_COPIED: u64 = 32 << 20;

/// A file's length, inode and times, one of which changes when it is written or replaced.
type FileVersion = [i128; 4];

fn version_of(metadata: &Metadata) -> Option<FileVersion> {
    let nanos = |seconds: i64, nanos: i64| i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
    let times = [
        nanos(metadata.mtime(), metadata.mtime_nsec()),
        nanos(metadata.ctime(), metadata.ctime_nsec()),
    ];
    metadata.is_file().then_some([metadata.len().into(), metadata.ino().into(), times[0], times[1]])
}

#[derive(Debug, Clone)]
enum Origin {
    Path(PathBuf),
    Stdin,
    Bytes(Content),
}

/// Reads content from its start.
struct ContentReader(Content);

impl Read for ContentReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.0.slice(0..buffer.len() as u64).to_bytes().map_err(io::Error::other)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.0 = self.0.slice(bytes.len() as u64..u64::MAX);
        Ok(bytes.len())
    }
}

/// A file, a pipe or some bytes. All calls that read it block.
#[derive(Debug, Clone)]
pub struct Input {
    origin: Origin,
    /// The version that a regular file had just before it was read.
    version: Option<FileVersion>,
    /// If this is set, reading it gives an age file, whose key also depends on the label.
    encryption: Option<(Encryption, String)>,
}

impl Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.origin {
            Origin::Path(path) => path.display().fmt(f),
            Origin::Stdin => f.write_str("standard input"),
            Origin::Bytes(_) => f.write_str("the data"),
        }
    }
}

impl Input {
    /// A file or a named pipe. This checks all that can be checked without reading it.
    pub fn file(path: &Path) -> Result<Self, Error> {
        let input = Self::unchecked(path);
        if !path.exists() && path.to_str().is_some_and(|text| text.parse::<AnyId>().is_ok()) {
            return Err(ObjectErrorKind::Unreadable.because(format_args!(
                "{input} is an ID, and no file has that name; give the file itself"
            )));
        }
        let metadata = fs::metadata(path).map_err(|error| input.unreadable(&error))?;
        if metadata.is_dir() {
            return Err(unsuitable(format_args!(
                "{input} is a folder; give a file, or store it as a folder, as `floe store` does"
            )));
        } else if metadata.is_file() {
            File::open(path).map_err(|error| input.unreadable(&error))?;
        }
        Ok(input)
    }

    /// The standard input of this process.
    pub fn stdin() -> Self {
        Self { origin: Origin::Stdin, version: None, encryption: None }
    }

    pub(super) fn bytes(data: Content) -> Self {
        Self { origin: Origin::Bytes(data), version: None, encryption: None }
    }

    pub(super) fn unchecked(path: &Path) -> Self {
        Self { origin: Origin::Path(path.to_owned()), version: None, encryption: None }
    }

    /// Equal inputs with different labels get unrelated keys.
    pub(super) fn encrypt(&mut self, encryption: &Encryption, label: &str) {
        self.encryption = Some((encryption.clone(), label.to_owned()));
    }

    /// The size that it has had if reading it gave this many bytes.
    pub(super) fn size_before_encryption(&self, len: u64) -> u64 {
        self.encryption.as_ref().map_or(len, |(encryption, _)| encryption.plain_len(len))
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.encryption.is_some()
    }

    pub(super) fn path(&self) -> Option<&Path> {
        if let Origin::Path(path) = &self.origin { Some(path) } else { None }
    }

    /// Its size, unless it is a pipe or a device, which can be read only once.
    pub(super) fn known_size(&self) -> Option<u64> {
        let size = self.plain_size()?;
        Some(
            self.encryption.as_ref().map_or(size, |(encryption, _)| encryption.encrypted_len(size)),
        )
    }

    fn plain_size(&self) -> Option<u64> {
        match &self.origin {
            Origin::Path(path) => {
                fs::metadata(path).ok().filter(Metadata::is_file).map(|m| m.len())
            }
            Origin::Stdin => None,
            Origin::Bytes(data) => Some(data.len()),
        }
    }

    /// Returns a reader and the size, which is 0 if it is not known.
    pub(super) fn open(&mut self) -> Result<(Reader, u64), Error> {
        let Some((encryption, label)) = self.encryption.clone() else { return self.open_plain() };
        // The key depends on all of the plaintext, so a pipe has to be read to its end first.
        let plaintext = match self.in_place()? {
            Some(data) => data,
            None => self
                .open_plain()
                .and_then(|(reader, _)| self.checked(Spool::default().read_from(reader)))?,
        };
        let size = encryption.encrypted_len(plaintext.len());
        Ok((
            Box::new(
                encryption
                    .encrypt(plaintext, &label)
                    .map_err(|error| self.explain(error.into(), ""))?,
            ),
            size,
        ))
    }

    fn open_plain(&mut self) -> Result<(Reader, u64), Error> {
        match &self.origin {
            Origin::Path(path) => {
                let (file, size) = self.open_file(&path.clone())?;
                Ok((Box::new(file), size))
            }
            Origin::Stdin => Ok((Box::new(io::stdin()), 0)),
            Origin::Bytes(data) => Ok((Box::new(ContentReader(data.clone())), data.len())),
        }
    }

    fn open_file(&mut self, path: &Path) -> Result<(File, u64), Error> {
        let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
        let (metadata, file) = opened.map_err(|error| self.unreadable(&error))?;
        self.version = version_of(&metadata);
        Ok((file, metadata.len()))
    }

    /// Its bytes, if they are at hand or in a large regular file, and so need no copy.
    fn in_place(&mut self) -> Result<Option<Content>, Error> {
        match self.origin.clone() {
            Origin::Bytes(data) => Ok(Some(data)),
            Origin::Path(path) if self.plain_size().is_some_and(|size| size > MAX_COPIED) => {
                let data = Content::of_file(self.open_file(&path)?.0);
                data.map(Some).map_err(|error| self.unreadable(&error))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn read(&mut self, spool: &Spool) -> Result<Content, Error> {
        let reader = self.open()?.0;
        self.checked(spool.read_from(reader))
    }

    /// Returns all of it, or its first `limit` bytes if it has more. A large regular file is left where it lies.
    pub fn read_at_most(&mut self, limit: u64) -> Result<Content, Error> {
        if !self.is_encrypted()
            && let Some(data) = self.in_place()?
        {
            return Ok(data.slice(0..limit));
        }
        let reader = self.open()?.0;
        self.checked(Spool::default().read_from(reader.take(limit)))
    }

    /// Returns all of it if it fits in one blob. Otherwise it returns the parts unread, and the caller has to
    /// pass each through [`Self::checked`].
    pub(super) fn cut(&mut self, shards: ShardCount) -> Result<Cut<Reader>, Error> {
        if !self.is_encrypted()
            && let Some(data) = self.in_place()?
        {
            self.check_size(shards, data.len())?;
            return Ok(Cut::of_content(shards, data));
        }
        let (reader, size) = self.open()?;
        self.check_size(shards, size)?;
        self.checked(cut(shards, reader, size))
    }

    pub(super) fn check_size(&self, shards: ShardCount, size: u64) -> Result<(), Error> {
        match LargeFile::max_size(shards) {
            max if size > max => Err(unsuitable(format_args!(
                "{self} is larger than the {max} bytes that one file holds at {shards} shards; split it"
            ))),
            _ => Ok(()),
        }
    }

    /// Returns what a read has given, unless the read failed or the file has changed since it was opened.
    pub(super) fn checked<T>(&self, read: Result<T, CopyError>) -> Result<T, Error> {
        match read {
            Ok(read) => self.check_unchanged("").map(|()| read),
            Err(CopyError::Stream(error)) => {
                self.check_unchanged("").and(Err(self.unreadable(&error)))
            }
            Err(CopyError::Spill(error)) => Err(error.into()),
        }
    }

    /// Fails if the file has changed since it was opened. `effect` continues the error's first clause.
    pub(super) fn check_unchanged(&self, effect: &str) -> Result<(), Error> {
        let current = || version_of(&fs::metadata(self.path()?).ok()?);
        if self.version.is_none() || self.version == current() {
            return Ok(());
        }
        Err(ObjectErrorKind::Changed.because(format_args!(
            "{self} changed while it was being read{effect}; try again when nothing is writing to it"
        )))
    }

    /// A large file is read again while it is encoded and sent. If that has failed because the file has
    /// changed, this returns an error that names it. `effect` is as for [`Self::check_unchanged`].
    pub(super) fn explain(&self, error: Error, effect: &str) -> Error {
        match error {
            Error::Spill(_) => self.check_unchanged(effect).err().unwrap_or(error),
            error => error,
        }
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> Error {
        ObjectErrorKind::Unreadable.because(match error.kind() {
            io::ErrorKind::NotFound if self.path().is_some_and(Path::is_symlink) => {
                format!("{self} is a link to nothing; check where it leads")
            }
            io::ErrorKind::NotFound => format!("{self} does not exist; check the path"),
            _ => format!("{self} can't be read ({error}); check the path and its permissions"),
        })
    }
}
