//! Listing the files of a quilt or a folder.

use std::{collections::HashSet, sync::Arc};

use floe_codec::{
    AnyId, BlobId,
    quilt::{Entry, Tags},
};
use futures::{StreamExt as _, TryStreamExt as _, stream};

use super::{
    CONCURRENT_LOOKUPS, Objects,
    error::{unsuitable, wrong_kind},
};
use crate::Error;

/// The entries of one quilt.
pub(super) type Index = Arc<[Entry]>;

/// One file of a quilt or a folder.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileEntry {
    /// Its name. Whoever stored it has chosen that, so it need not be a safe path.
    pub name: String,
    /// Its tags.
    pub tags: Tags,
    /// The ID to read it by.
    pub id: AnyId,
}

impl FileEntry {
    pub(super) fn new(quilt: BlobId, Entry { name, tags, columns }: Entry) -> Self {
        Self { name, tags, id: AnyId::Patch(quilt, columns) }
    }
}

/// Roughly the memory that a file's name and tags take in a listing.
pub(super) fn entry_size(name: &str, tags: &Tags) -> usize {
    let tags = tags.iter().map(|(key, value)| 256 + key.len() + value.len());
    256 + name.len() + tags.sum::<usize>()
}

/// Bounds the memory of a listing. Writers apply the same bound, so every folder that they store can be listed.
#[derive(Default)]
pub(super) struct ListingSize(usize);

impl ListingSize {
    /// This is enough for some 400,000 files with short names.
    pub(super) const MAX: usize = 128 << 20;

    pub(super) fn add(&mut self, name: &str, tags: &Tags) -> Result<(), Error> {
        self.0 += entry_size(name, tags);
        let problem = "that is too many names and tags for one folder; store it in parts";
        (self.0 <= Self::MAX).then_some(()).ok_or_else(|| unsuitable(problem))
    }
}

impl Objects {
    /// The files of a quilt or a folder. Of two files with the same name, only the first counts.
    ///
    /// Without [identities](Self::with_identities), an encrypted one has numbered age files. A packed folder has a
    /// [listing](super::PackedFolder::list) of its own.
    pub async fn list(&self, id: &AnyId) -> Result<Vec<FileEntry>, Error> {
        let patches = self.list_patches(id).await?;
        match self.identities {
            Some(_) => {
                Ok(self.reveal_names(patches).await?.into_iter().map(|(file, _)| file).collect())
            }
            None => Ok(patches),
        }
    }

    pub(super) async fn list_patches(&self, id: &AnyId) -> Result<Vec<FileEntry>, Error> {
        let mut files = Vec::new();
        let add = |file: FileEntry| {
            files.push(file);
            Ok::<(), Error>(())
        };
        self.for_each_file(&self.quilts_of(id).await?, add).await?;
        Ok(files)
    }

    /// The quilts of a folder, or the one quilt that a blob's ID is taken to name.
    #[doc(hidden)]
    pub async fn quilts_of(&self, id: &AnyId) -> Result<Vec<BlobId>, Error> {
        match *id {
            AnyId::Blob(quilt) => Ok(vec![quilt]),
            AnyId::Folder(manifest) => Ok(self.read_folder(manifest).await?.quilts().to_vec()),
            _ => Err(wrong_kind(id)),
        }
    }

    /// Passes each file of these quilts to `visit` as their indexes arrive, until `visit` fails.
    #[doc(hidden)]
    pub async fn for_each_file<E: From<Error>>(
        &self,
        quilts: &[BlobId],
        mut visit: impl FnMut(FileEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut names, mut size) = (HashSet::new(), ListingSize::default());
        let read = |quilt: BlobId| async move { Ok::<_, Error>((quilt, self.index(quilt).await?)) };
        let mut indexes = stream::iter(quilts.to_vec()).map(read).buffered(CONCURRENT_LOOKUPS);
        while let Some((quilt, index)) = indexes.try_next().await? {
            for entry in index.iter() {
                // Repeated names count too, or a folder full of them would be read to its end.
                size.add(&entry.name, &entry.tags)?;
                if names.insert(entry.name.clone()) {
                    visit(FileEntry::new(quilt, entry.clone()))?;
                }
            }
        }
        Ok(())
    }

    /// The entries of a quilt. It fails if the quilt is no longer stored, even if they are in the cache.
    #[doc(hidden)]
    pub async fn index(&self, quilt: BlobId) -> Result<Arc<[Entry]>, Error> {
        match &self.cache {
            Some(cache) => cache.index(&self.client, &self.locate(quilt).await?).await,
            None => Ok(self.client.list_quilt(quilt).await?.into()),
        }
    }
}
