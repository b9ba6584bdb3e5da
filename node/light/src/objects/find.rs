//! Finding a file by its name, in a quilt or among the quilts of a folder.

use floe_codec::{AnyId, BlobId};

use super::{FileEntry, Objects, list::Index};
use crate::{Error, names};

/// The most quilts that are searched one after the other. A larger folder gets a binary search, which
/// relies on its quilts having been filled in the order of the names.
const MAX_SCANNED: usize = 256;

impl Objects {
    /// The file of a quilt or a folder that has exactly this name, or else the first whose name differs only
    /// in its Unicode normalisation. In a large folder it reads only a few of the quilts' indexes.
    pub async fn find(&self, id: &AnyId, name: &str) -> Result<Option<FileEntry>, Error> {
        if self.identities.is_some() {
            let files = Box::pin(self.list(id)).await?;
            let found = names::find(files.iter().map(|file| &*file.name), name);
            return Ok(files.iter().find(|file| Some(&*file.name) == found).cloned());
        }
        let quilts = &self.quilts_of(id).await?;
        if quilts.len() <= MAX_SCANNED {
            return self.scan(quilts, name).await;
        }
        let mut spellings = vec![name.into(), names::composed(name), names::decomposed(name)];
        spellings.dedup();
        for spelling in spellings {
            let quilt = quilts[self.position_of(quilts, &spelling).await?];
            let index = self.index_for_search(quilt).await?;
            if let Some(entry) = index.iter().find(|entry| entry.name == spelling) {
                return Ok(Some(FileEntry::new(quilt, entry.clone())));
            }
        }
        // A path may mix both forms. All its spellings agree up to the letter before the first accent.
        let Some(accent) = name.find(|c: char| !c.is_ascii()) else { return Ok(None) };
        let prefix = &name[..accent.saturating_sub(1)];
        let first = self.position_of(quilts, prefix).await?;
        let last = self.position_of(quilts, &format!("{prefix}{}", char::MAX)).await?;
        self.scan(&quilts[first..=last.clamp(first, first + MAX_SCANNED - 1)], name).await
    }

    /// A search takes a cached index without asking whether its quilt is still stored. Reading the file
    /// that it finds does ask.
    async fn index_for_search(&self, quilt: BlobId) -> Result<Index, Error> {
        if let Some(cache) = &self.cache
            && let Some(index) = cache.cached_index(quilt).await
        {
            return Ok(index);
        }
        self.index(quilt).await
    }

    async fn scan(&self, quilts: &[BlobId], name: &str) -> Result<Option<FileEntry>, Error> {
        let mut similar: Option<FileEntry> = None;
        for quilt in quilts {
            let index = self.index_for_search(*quilt).await?;
            let found = names::find(index.iter().map(|entry| &*entry.name), name);
            if let Some(entry) = index.iter().find(|entry| Some(&*entry.name) == found) {
                let file = FileEntry::new(*quilt, entry.clone());
                if entry.name == name {
                    return Ok(Some(file));
                }
                similar.get_or_insert(file);
            }
        }
        Ok(similar)
    }

    /// The position of the last quilt that begins with this name or an earlier one, or else 0.
    async fn position_of(&self, quilts: &[BlobId], name: &str) -> Result<usize, Error> {
        let (mut low, mut high) = (0, quilts.len());
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            match self.index_for_search(quilts[middle]).await?.first() {
                Some(first) if *first.name > *name => high = middle,
                _ => low = middle,
            }
        }
        Ok(low)
    }
}
