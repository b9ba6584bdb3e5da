//! Packed folders, which are laid out like the repository of a backup tool. `docs/formats.md` has their bytes.
//!
//! Files are cut into chunks where their content says, and the chunks lie end to end in [packs](super::packs). The index
//! is a tree of small pages, which lie in packs too. The ID names the root, which lists the packs and holds the top folder's entry.

mod chunks;
mod file;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod pages;
mod parent;
mod restore;
mod root;
mod target;
#[cfg(test)]
mod tests;
mod traverse;
mod tree;
mod writer;

use std::{
    ffi::OsStr,
    fmt,
    ops::RangeBounds,
    os::unix::ffi::OsStrExt as _,
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use floe_codec::{AnyId, BlobId};

pub(crate) use self::root::Root;
pub(super) use self::writer::{FolderWriter, Packed};
use self::{
    chunks::Keys,
    file::PackedFile,
    format::{Body, Entry, MAX_PATH_LEN, Page},
    traverse::PageLoader,
};
pub use self::{restore::Restored, traverse::Listing, tree::FileTree};
use super::{
    Download, ObjectErrorKind, Objects,
    error::wrong_kind,
    get::to_range,
    packs::{PackReader, PackSource, StoredPacks},
};
use crate::{Error, names};

/// What an entry of a folder is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum EntryKind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link to this path.
    Link(PathBuf),
}

/// A file, a folder or a link inside a stored folder.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FolderEntry {
    /// Its path from the top of the stored folder.
    pub path: PathBuf,
    /// What it is.
    pub kind: EntryKind,
    /// The bytes of a file. It is 0 for anything else.
    pub size: u64,
}

impl FolderEntry {
    fn new(path: PathBuf, entry: &Entry) -> Self {
        let (kind, size) = match &entry.body {
            Body::File(_) => (EntryKind::File, entry.size),
            Body::Folder(_) => (EntryKind::Folder, 0),
            Body::Link(target) => (EntryKind::Link(OsStr::from_bytes(target).into()), 0),
        };
        Self { path, kind, size }
    }
}

/// The top of a packed folder's index, with all that it takes to read further. Clones share that.
#[derive(Clone)]
struct Index {
    packs: PackReader,
    keys: Keys,
    top: Entry,
}

impl Index {
    fn new(root: Root, keys: Keys, source: Arc<dyn PackSource>) -> Result<Self, Error> {
        Ok(Self {
            top: root.top(&keys)?,
            packs: PackReader { packs: root.packs.into(), source },
            keys,
        })
    }

    /// The entry at a path, and that path as it is stored. No link is followed.
    async fn find(&self, path: &Path) -> Result<(PathBuf, Entry), Error> {
        let (mut found, mut entry) = (PathBuf::new(), self.top.clone());
        for step in path_steps(path)? {
            let text = step.to_str().into_iter();
            let others = text.flat_map(|text| [names::composed(text), names::decomposed(text)]);
            let mut spellings = vec![step.as_bytes().to_vec()];
            spellings.extend(
                others
                    .map(|other| other.as_bytes().to_vec())
                    .filter(|other| other != step.as_bytes()),
            );
            entry = self.find_in(&entry, spellings).await?.ok_or_else(|| no_such_path(path))?;
            found.push(OsStr::from_bytes(&entry.name));
        }
        Ok((found, entry))
    }

    /// The entry of a folder with the first of these names that it has.
    async fn find_in(&self, folder: &Entry, names: Vec<Vec<u8>>) -> Result<Option<Entry>, Error> {
        let Body::Folder(Some(top)) = folder.body else { return Ok(None) };
        for name in names {
            let (mut loader, mut next) = (PageLoader::for_lookup(self.clone()), Some((top, None)));
            while let Some((page, height)) = next.take() {
                match loader.load(page, height).await? {
                    Page::Entries(entries) => {
                        if let Some(entry) = entries.into_iter().find(|entry| entry.name == name) {
                            return Ok(Some(entry));
                        }
                    }
                    Page::Inner { height, children } => {
                        let child = children
                            .into_iter()
                            .take_while(|child| child.first_name <= name)
                            .last();
                        next = child.map(|child| (child.page, Some(height - 1)));
                    }
                    Page::Chunks(_) => return Err(format::wrong_page()),
                }
            }
        }
        Ok(None)
    }
}

/// The names in a path inside a stored folder. A slash at its start and steps that are a dot mean nothing.
pub(super) fn path_steps(path: &Path) -> Result<Vec<&OsStr>, Error> {
    if path.as_os_str().len() > MAX_PATH_LEN
        || path.components().any(|step| step == Component::ParentDir)
    {
        return Err(no_such_path(path));
    }
    Ok(path
        .components()
        .filter(|step| matches!(step, Component::Normal(_)))
        .map(Component::as_os_str)
        .collect())
}

pub(super) fn no_such_path(path: &Path) -> Error {
    ObjectErrorKind::NoSuchPath
        .because(format_args!("the folder has nothing at {path:?}; `floe ls` shows what it has"))
}

/// A packed folder that is open for reading. Paths lead from its top, and the empty one names the top itself.
///
/// Its index is untrusted. The work that any call does is bounded by what the folder's writer has paid for, and by the sizes that it states.
#[derive(Clone)]
pub struct PackedFolder {
    objects: Objects,
    id: BlobId,
    index: Index,
}

impl fmt::Debug for PackedFolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PackedFolder({})", AnyId::Packed(self.id))
    }
}

impl Objects {
    /// Reads the root of a packed folder. An encrypted one needs [identities](Self::with_identities).
    pub async fn open_folder(&self, id: &AnyId) -> Result<PackedFolder, Error> {
        let AnyId::Packed(blob) = *id else { return Err(wrong_kind(id)) };
        let root = Box::pin(self.read_root(blob)).await?;
        let keys = root.keys(self.identities.as_ref())?;
        Ok(PackedFolder {
            objects: self.clone(),
            id: blob,
            index: Index::new(root, keys, self.pack_source())?,
        })
    }

    pub(super) async fn read_root(&self, blob: BlobId) -> Result<Root, Error> {
        let Some(cache) = &self.cache else { return self.client.read_root(blob).await };
        let root = cache
            .manifest(&self.client, &self.locate(blob).await?, Root::has_len, Root::parse)
            .await?;
        root.ok_or(Error::NoFolder(blob))
    }

    fn pack_source(&self) -> Arc<dyn PackSource> {
        Arc::new(StoredPacks::new(self.clone()))
    }
}

impl PackedFolder {
    /// The sum of the sizes of its files.
    pub fn size(&self) -> u64 {
        self.index.top.size
    }

    /// What is at a path. A name that is not there as it is spelled is also tried in Unicode's two normal forms.
    pub async fn entry(&self, path: impl AsRef<Path>) -> Result<FolderEntry, Error> {
        let (path, entry) = self.index.find(path.as_ref()).await?;
        Ok(FolderEntry::new(path, &entry))
    }

    /// Lists what is in the folder at a path, one level or all. For a file or a link it lists just that.
    pub async fn list(&self, path: impl AsRef<Path>, is_recursive: bool) -> Result<Listing, Error> {
        let (path, entry) = self.index.find(path.as_ref()).await?;
        let listing = Listing::new(self.index.clone(), path, entry, is_recursive);
        Ok(if self.objects.filter.is_some() { listing.for_server() } else { listing })
    }

    /// Reads the file at a path, or a range of it.
    pub async fn get(
        &self,
        path: impl AsRef<Path>,
        range: impl RangeBounds<u64>,
    ) -> Result<Download, Error> {
        let range = to_range(range);
        let (path, entry) = self.index.find(path.as_ref()).await?;
        let Body::File(chunks) = entry.body else {
            let kind = if matches!(entry.body, Body::Link(_)) { "link" } else { "folder" };
            let path = Path::new(".").join(path);
            return Err(ObjectErrorKind::WrongKind.because(format_args!(
                "{path:?} is a {kind}; restore it with `floe read -o TARGET`, or name a file with --path"
            )));
        };
        let file = PackedFile { index: self.index.clone(), chunks, size: entry.size };
        let mut download = self.objects.download_from(self.id, entry.size, Arc::new(file));
        download.narrow(range);
        Ok(download)
    }

    /// Writes what is at a path to the disk, with its modes and times. The entries of a folder go into `target`, which
    /// is made if need be. A file or a link takes the name `target`, or goes inside if that is a folder.
    ///
    /// It follows no link inside the target or at its name, and replaces each file whole or not at all. Files that are
    /// there already are not fetched, so a call that was cut short can be repeated.
    pub async fn restore(
        &self,
        path: impl AsRef<Path>,
        target: impl AsRef<Path>,
    ) -> Result<Restored, Error> {
        let (_, entry) = self.index.find(path.as_ref()).await?;
        restore::run(self.index.clone(), entry, target.as_ref()).await
    }
}
