//! Reading large files and folders, which take several blobs and a manifest that lists them.

use bytes::Bytes;
use floe_codec::{AnyId, BlobId, Check, Content, Folder, LargeFile, Span};

use crate::{Client, Error, objects::Root};

/// The kind of manifest that a blob of this length can be. No two kinds share a length.
pub fn possible_manifest(blob: BlobId, len: u64) -> Option<AnyId> {
    match len {
        _ if Folder::has_len(len) => Some(AnyId::Folder(blob)),
        _ if LargeFile::has_len(len) => Some(AnyId::File(blob)),
        _ => Root::has_len(len).then_some(AnyId::Packed(blob)),
    }
}

impl Client {
    /// The folder whose manifest is this blob.
    pub async fn read_folder(&self, manifest: BlobId) -> Result<Folder, Error> {
        let bytes = self.manifest(manifest, Folder::has_len).await?;
        bytes.and_then(|bytes| Folder::parse(&bytes)).ok_or(Error::NoFolder(manifest))
    }

    /// The large file whose manifest is this blob. Its [spans](LargeFile::into_spans) give its bytes.
    pub async fn read_large_file(&self, manifest: BlobId) -> Result<LargeFile, Error> {
        let bytes = self.manifest(manifest, LargeFile::has_len).await?;
        bytes.and_then(|bytes| LargeFile::parse(&bytes)).ok_or(Error::NoFile(manifest))
    }

    pub(crate) async fn read_root(&self, blob: BlobId) -> Result<Root, Error> {
        let bytes = self.manifest(blob, Root::has_len).await?;
        bytes.and_then(|bytes| Root::parse(&bytes)).ok_or(Error::NoFolder(blob))
    }

    /// Exactly the bytes of a span. For a part of a blob it reads only the slivers that hold them,
    /// unless the check is strict.
    pub async fn read_span(&self, span: &Span, check: Check) -> Result<Content, Error> {
        if span.range.end > span.blob_len || self.size(span.blob).await? != span.blob_len {
            return Err(Error::NoFile(span.blob));
        }
        Ok(match check == Check::Strict || span.range == (0..span.blob_len) {
            true => self.download(span.blob, check).await?.slice(span.range.clone()),
            false => self.read_range(span.blob, span.range.clone()).await?.data,
        })
    }

    /// The distinct blobs that the manifest of a folder or a large file lists. Other IDs have none.
    pub async fn parts_of(&self, id: &AnyId) -> Result<Vec<BlobId>, Error> {
        let mut parts: Vec<BlobId> = match *id {
            AnyId::Folder(manifest) => {
                return Ok(self.read_folder(manifest).await?.quilts().to_vec());
            }
            AnyId::File(manifest) => self.read_large_file(manifest).await?.parts().to_vec(),
            AnyId::Packed(root) => self.read_root(root).await?.pack_ids().collect(),
            _ => Vec::new(),
        };
        parts.sort();
        parts.dedup();
        Ok(parts)
    }

    /// A blob, unless its length shows that it is no such manifest.
    async fn manifest(&self, id: BlobId, has_len: fn(u64) -> bool) -> Result<Option<Bytes>, Error> {
        Ok(if has_len(self.size(id).await?) {
            Some(self.read(id, Check::Default).await?)
        } else {
            None
        })
    }
}
