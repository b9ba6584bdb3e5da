//! A blob's length and sliver hashes.

use bytes::Bytes;

use crate::{Axis, BlobId, GeometryError, Layout, PairIndex, hash::Hash, merkle::Tree};

/// The bytes in the two hashes of a pair.
pub(crate) const PAIR_HASHES_LEN: usize = 2 * size_of::<Hash>();

/// Why some bytes are not what a blob ID commits to.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// No blob has the claimed length.
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    /// There are too few or too many bytes.
    #[error("expected {expected} bytes and got {got}")]
    Length {
        /// What the layout asks for.
        expected: usize,
        /// What was given.
        got: usize,
    },
    /// The hashes and the length lead to another ID.
    #[error("the metadata does not match the blob ID")]
    Metadata,
    /// A sliver does not match its hash.
    #[error("the {axis} sliver of pair {} does not match its hash", pair.0)]
    Sliver {
        /// The sliver's kind.
        axis: Axis,
        /// Its pair.
        pair: PairIndex,
    },
    /// Recovery symbols do not lead to their sliver's hash.
    #[error("the recovery symbols do not match their proof")]
    Symbols,
    /// The symbols of an inconsistency proof recover the right sliver.
    #[error("the proof shows no inconsistency")]
    Consistent,
}

/// A blob's length and the hashes of all its slivers, known to match its ID.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Metadata {
    id: BlobId,
    layout: Layout,
    hashes: Bytes,
}

impl Metadata {
    /// Builds metadata from the bytes of [`Self::hashes`], and derives its ID from them.
    pub fn new(layout: Layout, hashes: Bytes) -> Result<Self, VerifyError> {
        let expected = layout.shards().get() * PAIR_HASHES_LEN;
        if hashes.len() != expected {
            return Err(VerifyError::Length { expected, got: hashes.len() });
        }
        Ok(Self::from_hashes(layout, hashes))
    }

    /// Checks a length and the bytes of [`Self::hashes`] against an ID.
    pub fn verify(id: BlobId, layout: Layout, hashes: Bytes) -> Result<Self, VerifyError> {
        let metadata = Self::new(layout, hashes)?;
        if metadata.id == id { Ok(metadata) } else { Err(VerifyError::Metadata) }
    }

    pub(crate) fn from_hashes(layout: Layout, hashes: Bytes) -> Self {
        let id = BlobId::derive(layout.blob_len(), &pair_tree(&hashes).root());
        Self { id, layout, hashes }
    }

    /// The blob's ID.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// The blob's sizes.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The primary and then the secondary hash of each pair, in order: 64 bytes a pair.
    pub fn hashes(&self) -> &Bytes {
        &self.hashes
    }

    pub(crate) fn pair_hashes(&self, pair: PairIndex) -> &[u8] {
        &self.hashes[pair.get() * PAIR_HASHES_LEN..][..PAIR_HASHES_LEN]
    }

    pub(crate) fn sliver_hash(&self, axis: Axis, pair: PairIndex) -> Hash {
        hash_of(axis, self.pair_hashes(pair))
    }
}

/// The tree whose root is the blob root.
pub(crate) fn pair_tree(hashes: &[u8]) -> Tree {
    Tree::new(hashes.chunks_exact(PAIR_HASHES_LEN), PAIR_HASHES_LEN)
}

/// One of a pair's two hashes.
pub(crate) fn hash_of(axis: Axis, pair_hashes: &[u8]) -> Hash {
    pair_hashes.as_chunks().0[usize::from(axis == Axis::Secondary)]
}
