//! What can be stored as one object.

use std::path::Path;

use floe_codec::Content;

use super::{FileSet, Filters, Input};
use crate::Error;

/// Bytes, a file or a folder, to be [stored](super::Objects::put) under one ID.
#[derive(Debug)]
pub struct Source(pub(super) SourceKind);

#[derive(Debug)]
pub(super) enum SourceKind {
    Single(Input),
    Files(FileSet),
}

impl Source {
    /// Bytes of any size.
    pub fn bytes(data: impl Into<Content>) -> Self {
        Input::bytes(data.into()).into()
    }

    /// A file of any size, or a named pipe. It is read only when it is stored.
    pub fn file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Input::file(path.as_ref()).map(Self::from)
    }

    /// All files in a folder, hidden ones too, each named by its path inside the folder. It blocks while
    /// it lists them. To leave files out or to tag them, convert a [`FileSet`] instead.
    pub fn folder(path: impl AsRef<Path>) -> Result<Self, Error> {
        FileSet::new(&[path], &Filters::default()).map(Self::from)
    }

    /// A second source with the same data, unless that can be read only once.
    pub(super) fn reopen(&self) -> Option<Self> {
        match &self.0 {
            SourceKind::Single(input) => input.known_size().map(|_| input.clone().into()),
            SourceKind::Files(set) => Some(set.clone().into()),
        }
    }

    /// Everything that has to be read to store it.
    pub(super) fn inputs(&self) -> Vec<Input> {
        match &self.0 {
            SourceKind::Single(input) => vec![input.clone()],
            SourceKind::Files(set) => set.files.iter().map(|file| file.input.clone()).collect(),
        }
    }
}

impl From<FileSet> for Source {
    fn from(set: FileSet) -> Self {
        Self(SourceKind::Files(set))
    }
}

#[doc(hidden)]
impl From<Input> for Source {
    fn from(input: Input) -> Self {
        Self(SourceKind::Single(input))
    }
}
