//! The manifest of a folder that takes several quilts.

use std::collections::HashSet;

use bytes::Bytes;

use crate::BlobId;

/// The format's name and version.
const MAGIC: &[u8; 16] = b"floe/folder/1\0\0\0";
const ID_LEN: usize = size_of::<BlobId>();

/// The quilts of a folder, in the order of the names in them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Folder(Vec<BlobId>);

impl Folder {
    /// The most quilts in one folder.
    pub const MAX_QUILTS: usize = 1 << 15;
    /// The length of the longest manifest.
    pub const MAX_LEN: u64 = (MAGIC.len() + Self::MAX_QUILTS * ID_LEN) as u64;

    /// `None` if there are too many quilts, or one comes twice.
    pub fn new(quilts: Vec<BlobId>) -> Option<Self> {
        let distinct = HashSet::<&BlobId>::from_iter(&quilts).len();
        (distinct == quilts.len() && distinct <= Self::MAX_QUILTS).then_some(Self(quilts))
    }

    /// Its quilts.
    pub fn quilts(&self) -> &[BlobId] {
        &self.0
    }

    /// The manifest, which is stored as a blob.
    pub fn to_bytes(&self) -> Bytes {
        MAGIC.iter().copied().chain(self.0.iter().flat_map(|id| id.0)).collect()
    }

    /// Reads a manifest.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (ids, []) = bytes.strip_prefix(MAGIC)?.as_chunks::<ID_LEN>() else { return None };
        Self::new(ids.iter().take(Self::MAX_QUILTS + 1).copied().map(BlobId).collect())
    }

    /// Whether a manifest can have this length.
    #[doc(hidden)]
    pub fn has_len(len: u64) -> bool {
        len <= Self::MAX_LEN && len % ID_LEN as u64 == MAGIC.len() as u64
    }
}
