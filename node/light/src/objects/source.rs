//! What can be stored as one object.

use std::path::Path;

use floe_codec::Content;

use super::{FileSet, FileTree, Filters, Input};
use crate::{Encryption, Error};

/// Bytes, a file or a folder, to be [stored](super::Objects::put) under one ID.
#[derive(Debug)]
pub struct Source(pub(super) SourceKind);

#[derive(Debug)]
pub(super) enum SourceKind {
    Single(Input),
    Files(FileSet),
    Tree(FileTree),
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

    /// A folder with all that is in it, as a packed folder. It blocks while it lists that. To leave files out or to
    /// build on an earlier version, convert a [`FileTree`] instead.
    pub fn tree(path: impl AsRef<Path>) -> Result<Self, Error> {
        FileTree::new(path, &Filters::default()).map(Self::from)
    }

    /// All files in a folder as quilts, which Walrus's clients can read, and which cost several times as much as a
    /// [tree](Self::tree). It blocks while it lists them. To leave files out or to tag them, convert a [`FileSet`] instead.
    pub fn folder(path: impl AsRef<Path>) -> Result<Self, Error> {
        FileSet::new(&[path], &Filters::default()).map(Self::from)
    }

    /// Encrypts it, the names and the tags of files included. It is then not searched for secrets.
    pub fn encrypted(mut self, encryption: &Encryption) -> Result<Self, Error> {
        match &mut self.0 {
            SourceKind::Single(input) if !input.is_encrypted() => input.encrypt(encryption, ""),
            SourceKind::Files(set) if set.real_names.is_none() => set.encrypt(encryption)?,
            SourceKind::Tree(tree) if tree.encryption.is_none() => {
                tree.encryption = Some(encryption.clone())
            }
            _ => {
                return Err(super::error::unsuitable(
                    "it is encrypted already; name all recipients at once",
                ));
            }
        }
        Ok(self)
    }

    /// A second source with the same data, unless that can be read only once.
    pub(super) fn reopen(&self) -> Option<Self> {
        match &self.0 {
            SourceKind::Single(input) => input.known_size().map(|_| input.clone().into()),
            SourceKind::Files(set) => Some(set.clone().into()),
            SourceKind::Tree(tree) => Some(tree.clone().into()),
        }
    }

    /// All that has to be read to store it, and that anyone will be able to read then.
    pub(super) fn public_inputs(&self) -> Box<dyn Iterator<Item = Input> + Send> {
        let inputs: Vec<Input> = match &self.0 {
            SourceKind::Single(input) => vec![input.clone()],
            SourceKind::Files(set) => set.files.iter().map(|file| file.input.clone()).collect(),
            SourceKind::Tree(tree) if tree.encryption.is_none() => {
                return Box::new(tree.unread_files());
            }
            SourceKind::Tree(_) => Vec::new(),
        };
        Box::new(inputs.into_iter().filter(|input| !input.is_encrypted()))
    }
}

impl From<FileTree> for Source {
    fn from(tree: FileTree) -> Self {
        Self(SourceKind::Tree(tree))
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
