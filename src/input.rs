//! The files that are to be stored.

use std::{
    fmt::{self, Display},
    fs::{self, File, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use floe_codec::{AnyId, Content, CopyError, Cut, LargeFile, ShardCount, Spool, cut};

use crate::failure::Failure;

pub(crate) type Source = Box<dyn Read>;

/// What changes when a file is written or replaced.
type Stamp = [i128; 4];

fn stamp(metadata: &Metadata) -> Option<Stamp> {
    let nanos = |seconds: i64, nanos: i64| i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
    let times = [
        nanos(metadata.mtime(), metadata.mtime_nsec()),
        nanos(metadata.ctime(), metadata.ctime_nsec()),
    ];
    metadata.is_file().then_some([metadata.len().into(), metadata.ino().into(), times[0], times[1]])
}

/// A file, or standard input.
pub(crate) struct Input {
    path: PathBuf,
    /// Of a regular file, from just before it was read.
    stamp: Option<Stamp>,
}

impl Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_stdin() { f.write_str("standard input") } else { self.path.display().fmt(f) }
    }
}

impl Input {
    /// Checks what can be checked without reading.
    pub(crate) fn new(path: &Path) -> Result<Self, Failure> {
        let input = Self { path: path.to_owned(), stamp: None };
        if !path.exists() && path.to_str().is_some_and(|text| text.parse::<AnyId>().is_ok()) {
            return Err(Failure::usage(format_args!(
                "{input} is an ID, and no file has that name; give the file itself"
            )));
        } else if !input.is_stdin() {
            let metadata = fs::metadata(path).map_err(|error| input.unreadable(&error))?;
            if metadata.is_dir() {
                return Err(Failure::usage(format_args!(
                    "{input} is a folder; store it with `floe quilt store`"
                )));
            } else if metadata.is_file() {
                File::open(path).map_err(|error| input.unreadable(&error))?;
            }
        }
        Ok(input)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_stdin(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    /// Its size if it is a regular file, which can be read more than once.
    pub(crate) fn file_size(&self) -> Option<u64> {
        let metadata = fs::metadata(&self.path).ok().filter(|_| !self.is_stdin())?;
        metadata.is_file().then_some(metadata.len())
    }

    /// With its size, or 0 if that is not known.
    fn open(&mut self) -> Result<(Source, u64), Failure> {
        if self.is_stdin() {
            return Ok((Box::new(io::stdin()), 0));
        }
        let opened = File::open(&self.path).and_then(|file| Ok((file.metadata()?, file)));
        let (metadata, file) = opened.map_err(|error| self.unreadable(&error))?;
        self.stamp = stamp(&metadata);
        Ok((Box::new(file), metadata.len()))
    }

    /// Reads all of it. It blocks.
    pub(crate) fn read(&mut self, spool: &Spool) -> Result<Content, Failure> {
        let source = self.open()?.0;
        self.checked(spool.read_from(source))
    }

    /// Reads it, or its first `limit` bytes. It blocks.
    pub(crate) fn read_at_most(&mut self, limit: u64) -> Result<Content, Failure> {
        let source = self.open()?.0;
        self.checked(Spool::default().read_from(source.take(limit)))
    }

    /// Reads all of it if it fits in one blob, or else gives its parts, which must be
    /// [checked](Self::checked). It blocks.
    pub(crate) fn cut(&mut self, shards: ShardCount) -> Result<Cut<Source>, Failure> {
        let (source, size) = self.open()?;
        self.check_size(shards, size)?;
        self.checked(cut(shards, source, size))
    }

    pub(crate) fn check_size(&self, shards: ShardCount, size: u64) -> Result<(), Failure> {
        match LargeFile::max_size(shards) {
            max if size > max => Err(Failure::usage(format_args!(
                "{self} is larger than the {max} bytes that one file holds at {shards} shards; split it"
            ))),
            _ => Ok(()),
        }
    }

    /// What has been read of it, unless it has changed meanwhile.
    pub(crate) fn checked<T>(&self, read: Result<T, CopyError>) -> Result<T, Failure> {
        match read {
            Ok(read) => self.check_unchanged("").map(|()| read),
            Err(CopyError::Stream(error)) => Err(self.unreadable(&error)),
            Err(CopyError::Spill(error)) => Err(error.into()),
        }
    }

    /// Fails if the file has changed since it was read. `effect` says what came of that.
    pub(crate) fn check_unchanged(&self, effect: &str) -> Result<(), Failure> {
        if self.stamp.is_none()
            || self.stamp == fs::metadata(&self.path).ok().as_ref().and_then(stamp)
        {
            return Ok(());
        }
        Err(Failure::failed(format_args!(
            "{self} changed while it was being read{effect}; try again when nothing is writing to it"
        )))
    }

    pub(crate) fn unreadable(&self, error: &io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::NotFound if self.path.is_symlink() => {
                Failure::usage(format_args!("{self} is a link to nothing; check where it leads"))
            }
            io::ErrorKind::NotFound => {
                Failure::usage(format_args!("{self} does not exist; check the path"))
            }
            _ => Failure::usage(format_args!(
                "{self} can't be read ({error}); check the path and its permissions"
            )),
        }
    }
}
