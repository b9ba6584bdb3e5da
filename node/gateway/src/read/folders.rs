//! Finding a file by its name, in a quilt or among the quilts of a folder.

use std::ops::Range;

use floe_codec::{AnyId, BlobId};
use floe_light::names;

use super::{Read, fetcher::SLIVERS, indexes::Index};
use crate::{
    error::{ApiError, Cause},
    ids::parse_id,
};

/// The most quilts that are searched one after the other. In a larger folder the search relies on the
/// order of names, in which `floe quilt store` fills its quilts.
const MAX_SCANNED: usize = 256;

/// A quilt, and the columns of a file in it.
type Place = (BlobId, Range<u16>);

impl Read {
    pub(super) async fn quilts(&self, id: &str) -> Result<Vec<BlobId>, ApiError> {
        match parse_id(id)? {
            AnyId::Blob(quilt) => Ok(vec![quilt]),
            AnyId::Folder(manifest) => {
                let len = self.locate(manifest).await?.blob_len;
                let _room = self.shared.fetcher.reserve(len).await;
                Ok(self.shared.client.read_folder(manifest).await?.quilts().to_vec())
            }
            _ => Err(Cause::Malformed.because("that is no ID of a quilt or a folder")),
        }
    }

    /// The index of a quilt that is known to be kept.
    pub(super) async fn index(&self, quilt: BlobId) -> Result<Index, ApiError> {
        let (len, fetcher) = (self.locate(quilt).await?.blob_len, &self.shared.fetcher);
        if let Some(index) = fetcher.indexes.get(quilt) {
            return Ok(index);
        }
        let _room = fetcher.reserve(len / SLIVERS).await;
        let index: Index = self.shared.client.list_quilt(quilt).await?.into();
        fetcher.indexes.put(quilt, index.clone());
        Ok(index)
    }

    /// The same for a search, which asks whether a quilt is still kept only once it has found the file.
    async fn any_index(&self, quilt: BlobId) -> Result<Index, ApiError> {
        match self.shared.fetcher.indexes.get(quilt) {
            Some(index) => Ok(index),
            None => self.index(quilt).await,
        }
    }

    /// The file with exactly this name, or else the first whose name has the same composed form.
    pub(super) async fn find(
        &self,
        quilts: &[BlobId],
        name: &str,
    ) -> Result<Option<Place>, ApiError> {
        if quilts.len() <= MAX_SCANNED {
            return self.scan(quilts, name).await;
        }
        let mut spellings = vec![name.into(), names::composed(name), names::decomposed(name)];
        spellings.dedup();
        for spelling in spellings {
            let at = self.position_of(quilts, &spelling).await?;
            let index = self.any_index(quilts[at]).await?;
            if let Some(entry) = index.iter().find(|entry| entry.name == spelling) {
                return Ok(Some((quilts[at], entry.columns.clone())));
            }
        }
        // A path may mix both forms. All its spellings agree up to the letter before the first accent.
        let Some(accent) = name.find(|c: char| !c.is_ascii()) else { return Ok(None) };
        let prefix = &name[..accent.saturating_sub(1)];
        let first = self.position_of(quilts, prefix).await?;
        let last = self.position_of(quilts, &format!("{prefix}{}", char::MAX)).await?;
        self.scan(&quilts[first..=last.clamp(first, first + MAX_SCANNED - 1)], name).await
    }

    async fn scan(&self, quilts: &[BlobId], name: &str) -> Result<Option<Place>, ApiError> {
        let mut alike: Option<Place> = None;
        for quilt in quilts {
            let index = self.any_index(*quilt).await?;
            let found = names::find(index.iter().map(|entry| &*entry.name), name);
            if let Some(entry) = index.iter().find(|entry| Some(&*entry.name) == found) {
                let place = (*quilt, entry.columns.clone());
                if entry.name == name {
                    return Ok(Some(place));
                }
                alike.get_or_insert(place);
            }
        }
        Ok(alike)
    }

    /// The last quilt that begins with this name or an earlier one, or else the first quilt.
    async fn position_of(&self, quilts: &[BlobId], name: &str) -> Result<usize, ApiError> {
        let (mut low, mut high) = (0, quilts.len());
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            match self.any_index(quilts[middle]).await?.first() {
                Some(first) if *first.name > *name => high = middle,
                _ => low = middle,
            }
        }
        Ok(low)
    }
}
