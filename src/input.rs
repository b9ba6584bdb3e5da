//! The files that are to be stored.

use std::{
    fmt::{self, Display},
    fs::{self, File, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use floe_codec::{Layout, ShardCount};

use crate::failure::Failure;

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
        if !input.is_stdin() {
            let metadata = fs::metadata(path).map_err(|error| input.unreadable(&error))?;
            if metadata.is_dir() {
                return Err(Failure::usage(format_args!(
                    "{input} is a folder; name the files in it, or pack it with tar"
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

    /// Reads all of it, unless it is too large for a blob. It blocks.
    pub(crate) fn read(&mut self, shards: ShardCount) -> Result<Bytes, Failure> {
        let (source, len): (Box<dyn Read>, u64) = if self.is_stdin() {
            (Box::new(io::stdin()), 0)
        } else {
            let opened = File::open(&self.path).and_then(|file| Ok((file.metadata()?, file)));
            let (metadata, file) = opened.map_err(|error| self.unreadable(&error))?;
            self.stamp = stamp(&metadata);
            (Box::new(file), metadata.len())
        };
        let fits = |len: u64| {
            let too_large = |_| {
                format!(
                    "{self} is larger than the {} bytes that one blob holds at {shards} shards; split it",
                    shards.max_blob_len()
                )
            };
            Layout::new(shards, len).map_err(too_large).map_err(Failure::usage)
        };
        fits(len)?;
        let mut data: Vec<u8> = Vec::new();
        (data.try_reserve_exact(len as usize).map_err(io::Error::from))
            .and_then(|()| source.take(shards.max_blob_len() + 1).read_to_end(&mut data))
            .map_err(|error| self.unreadable(&error))?;
        fits(data.len() as u64)?;
        self.check_unchanged("")?;
        Ok(data.into())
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

    fn unreadable(&self, error: &io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::NotFound => {
                Failure::usage(format_args!("{self} does not exist; check the path"))
            }
            _ => Failure::usage(format_args!(
                "{self} can't be read ({error}); check the path and its permissions"
            )),
        }
    }
}
