//! Listing a folder on the disk that is to be stored as a packed folder.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::{self, File, Metadata},
    os::unix::{
        ffi::{OsStrExt as _, OsStringExt as _},
        fs::MetadataExt as _,
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use floe_codec::{AnyId, BlobId};
use rustix::fs::{Mode, OFlags};

use super::{
    format::{
        Body, Chunks, Entry, FILE_MODE_BITS, FOLDER_MODE_BITS, MAX_NAME_LEN, MAX_PATH_LEN, Time,
    },
    parent::Parent,
};
use crate::{
    Encryption, Error,
    objects::{
        Filters, Input, SkipReason,
        error::unsuitable,
        walk::{Found, Walker, unreadable},
    },
};

/// An entry on the disk. Until the index is written, a file has all its chunks inline and a folder has no page.
#[derive(Debug, Clone)]
pub(super) struct Node {
    /// The top folder has the depth 0. Each folder is followed by what is in it, in the order of the names.
    pub(super) depth: usize,
    pub(super) entry: Entry,
    /// Whether it is a file that is still to be read. One that turns out unreadable stays so, and is left out.
    pub(super) is_unread: bool,
}

pub(super) fn modified(metadata: &Metadata) -> Time {
    Time { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 }
}

/// Opens a file for reading. Its name may have become that of a link or of a pipe since it was examined, so this
/// neither follows the one nor waits for the other.
pub(super) fn open_no_follow(path: &Path) -> std::io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// Follows the paths of nodes that are visited in their order.
pub(super) struct PathCursor {
    path: PathBuf,
    depth: usize,
}

impl PathCursor {
    pub(super) fn new(top: PathBuf) -> Self {
        Self { path: top, depth: 0 }
    }

    /// Moves on to the next node, and returns its path.
    pub(super) fn advance(&mut self, node: &Node) -> &Path {
        if node.depth > 0 {
            (node.depth..=self.depth).for_each(|_| _ = self.path.pop());
            self.path.push(OsStr::from_bytes(&node.entry.name));
        }
        self.depth = node.depth;
        &self.path
    }
}

/// A folder with all that is in it, to be stored as a packed folder. It converts into a [`Source`](crate::Source).
///
/// Modes, times, symbolic links, empty folders and names of any bytes are kept.
#[derive(Debug, Clone)]
pub struct FileTree {
    pub(super) path: PathBuf,
    pub(super) nodes: Arc<Vec<Node>>,
    pub(super) skipped: Vec<(PathBuf, SkipReason)>,
    unused_patterns: Vec<String>,
    pub(super) parent_id: Option<BlobId>,
    /// Whether a file is read although the parent has one with its path, size and time.
    pub(super) reads_all: bool,
    /// What the parent has to share, once that has been read.
    pub(super) parent: Option<Arc<Parent>>,
    pub(in crate::objects) encryption: Option<Encryption>,
}

impl FileTree {
    /// Lists a folder, which blocks. No link inside it is followed. What can't be kept is left out, and is in the
    /// [result](crate::objects::StoredObject::skipped) of the write.
    pub fn new(path: impl AsRef<Path>, filters: &Filters) -> Result<Self, Error> {
        // This takes a slash or a dot off the end, so that a step can be added and removed again.
        let path = PathBuf::from_iter(path.as_ref().components());
        if !path.is_dir() {
            Input::file(&path)?;
            return Err(unsuitable(format_args!(
                "{} is no folder; store it as a file",
                path.display()
            )));
        }
        let top = fs::read_dir(&path)
            .and_then(|_| fs::metadata(&path))
            .map_err(|error| unreadable(&path, error.kind()))?;
        let (mut lister, mut walker) = (Lister::default(), Walker::new(filters)?);
        lister.add(0, Vec::new(), &top, Body::Folder(None));
        walker.walk((&path, true), |found| {
            lister.visit(found);
            Ok(())
        })?;
        let Lister { mut nodes, skipped, .. } = lister;
        nodes.shrink_to_fit();
        Ok(Self {
            path,
            nodes: nodes.into(),
            skipped,
            unused_patterns: walker.unused_patterns(),
            parent_id: None,
            reads_all: false,
            parent: None,
            encryption: None,
        })
    }

    pub(in crate::objects) fn reading_all(self) -> Self {
        Self { reads_all: true, ..self }
    }

    /// Stores only what this earlier packed folder lacks, and keeps the packs that both use for the new term. A file with the
    /// same path, size and time as there is not read. Both must be encrypted for the same recipients by this wallet, or neither.
    pub fn with_parent(self, parent: &AnyId) -> Result<Self, Error> {
        match *parent {
            AnyId::Packed(root) => Ok(Self { parent_id: Some(root), ..self }),
            _ => Err(unsuitable(
                "only a packed folder can be a parent; give an ID that `floe store DIR` has printed",
            )),
        }
    }

    /// The patterns of [`Filters::exclude`] that matched nothing, which may be typing mistakes.
    #[doc(hidden)]
    pub fn unused_patterns(&self) -> &[String] {
        &self.unused_patterns
    }

    /// The outermost hidden entries that it has, with a slash after each folder.
    #[doc(hidden)]
    pub fn hidden_entries(&self) -> Vec<String> {
        let (mut cursor, mut hidden_at, mut found) =
            (PathCursor::new(PathBuf::new()), None, Vec::new());
        for node in self.nodes.iter() {
            let path = cursor.advance(node);
            hidden_at.take_if(|depth| node.depth <= *depth);
            if hidden_at.is_none() && node.entry.name.starts_with(b".") {
                let slash = if matches!(node.entry.body, Body::Folder(_)) { "/" } else { "" };
                found.push(format!("{}{slash}", path.display()));
                hidden_at = Some(node.depth);
            }
        }
        found
    }

    /// The files that storing it will read.
    pub(in crate::objects) fn unread_files(&self) -> impl Iterator<Item = Input> + Send + use<> {
        let (nodes, mut cursor) = (self.nodes.clone(), PathCursor::new(self.path.clone()));
        (0..nodes.len()).filter_map(move |at| {
            Some(cursor.advance(&nodes[at])).filter(|_| nodes[at].is_unread).map(Input::unchecked)
        })
    }
}

#[derive(Default)]
struct Lister {
    nodes: Vec<Node>,
    skipped: Vec<(PathBuf, SkipReason)>,
    /// The last name so far in each folder around the current entry, the outermost first.
    last_names: Vec<Vec<u8>>,
    /// The devices and inodes of the files that have several names.
    linked: HashSet<(u64, u64)>,
}

impl Lister {
    fn visit(&mut self, found: Found<'_>) {
        let (path, reason) = match found {
            Found::LeftOut(path, reason) => (path, Some(reason)),
            Found::Failed(path, cause) => (path, Some(SkipReason::of_error(cause))),
            Found::Kept { path, depth, .. } if !self.comes_next(path, depth) => return,
            Found::Kept { path, name, depth, .. } => {
                let is_short = name.as_os_str().len() <= MAX_PATH_LEN
                    && name.iter().all(|step| step.len() <= MAX_NAME_LEN);
                let added = if is_short {
                    self.add_path(path, depth)
                } else {
                    Err(std::io::ErrorKind::InvalidFilename.into())
                };
                (path, added.unwrap_or_else(|error| Some(SkipReason::of_error(error.kind()))))
            }
        };
        // A folder that can't be examined can't be listed either.
        if let Some(reason) =
            reason.filter(|_| self.skipped.last().is_none_or(|(last, _)| last != path))
        {
            self.skipped.push((path.to_owned(), reason));
        }
    }

    /// Whether an entry follows the last in order. A folder that changes during the walk can give a name twice, or
    /// entries of a folder that was left out.
    fn comes_next(&mut self, path: &Path, depth: usize) -> bool {
        if !(1..=self.last_names.len()).contains(&depth) {
            return false;
        }
        self.last_names.truncate(depth);
        let name = path.file_name().unwrap_or_default().as_bytes();
        std::mem::replace(&mut self.last_names[depth - 1], name.to_vec()).as_slice() < name
    }

    /// Returns what is lost of the entry, if anything is.
    fn add_path(&mut self, path: &Path, depth: usize) -> std::io::Result<Option<SkipReason>> {
        let metadata = fs::symlink_metadata(path)?;
        let body = match metadata.file_type() {
            kind if kind.is_file() => Body::File(Chunks::Inline(Vec::new())),
            kind if kind.is_dir() => Body::Folder(None),
            kind if kind.is_symlink() => {
                Body::Link(fs::read_link(path)?.into_os_string().into_vec())
            }
            _ => return Ok(Some(SkipReason::SpecialFile)),
        };
        let is_linked = metadata.is_file()
            && metadata.nlink() > 1
            && !self.linked.insert((metadata.dev(), metadata.ino()));
        let mode = self.add(
            depth,
            path.file_name().unwrap_or_default().as_bytes().to_vec(),
            &metadata,
            body,
        );
        let loses_bits = !metadata.is_symlink() && metadata.mode() & 0o7777 != mode;
        Ok(loses_bits.then_some(SkipReason::SetId).or(is_linked.then_some(SkipReason::HardLink)))
    }

    /// Returns the mode that is kept.
    fn add(&mut self, depth: usize, name: Vec<u8>, metadata: &Metadata, body: Body) -> u32 {
        let (bits, size) = match body {
            Body::File(_) => (FILE_MODE_BITS, metadata.len()),
            Body::Folder(_) => (FOLDER_MODE_BITS, 0),
            Body::Link(_) => (0, 0),
        };
        self.last_names.extend(matches!(body, Body::Folder(_)).then(Vec::new));
        let entry =
            Entry { name, mode: metadata.mode() & bits, modified: modified(metadata), size, body };
        self.nodes.push(Node { depth, is_unread: metadata.is_file(), entry });
        metadata.mode() & bits
    }
}
