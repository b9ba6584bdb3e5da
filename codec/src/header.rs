//! The coded metadata: the small part of it that each shard keeps beside its slivers.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{
    Axis, BlobId, Layout, Metadata, PairIndex, ShardCount, VerifyError,
    hash::Hash,
    merkle::{self, Tree},
    metadata::{PAIR_HASHES_LEN, hash_of, pair_tree},
    wide::{Code, Extender},
};

/// What a shard keeps of a blob's metadata, known to match the blob's ID.
///
/// Its bytes are the blob's length (8, little-endian), the pair's two hashes, their path to the
/// blob root, one share of all the hashes, and that share's path to a root over all shares.
///
/// The first three let a reader check the pair's slivers against the ID alone. The ID does not
/// commit to the shares, so [`recover_metadata`] tells wrong ones apart by the root that they lead
/// to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PairHeader {
    id: BlobId,
    layout: Layout,
    pair: PairIndex,
    bytes: Bytes,
}

/// A header's bytes, field by field.
struct Fields<'a> {
    blob_len: u64,
    hashes: &'a [u8],
    path: &'a [Hash],
    share: &'a [u8],
    share_path: &'a [Hash],
}

impl<'a> Fields<'a> {
    /// `bytes` has the length [`PairHeader::byte_len`].
    fn of(shards: ShardCount, bytes: &'a [u8]) -> Self {
        let (blob_len, rest) = bytes.split_at(size_of::<u64>());
        let (hashes, rest) = rest.split_at(PAIR_HASHES_LEN);
        let (path, rest) = rest.split_at(path_len(shards));
        let (share, share_path) = rest.split_at(share_code(shards).size);
        Self {
            blob_len: u64::from_le_bytes(blob_len.as_chunks().0[0]),
            hashes,
            path: path.as_chunks().0,
            share,
            share_path: share_path.as_chunks().0,
        }
    }
}

fn path_len(shards: ShardCount) -> usize {
    merkle::depth(shards.get()) * size_of::<Hash>()
}

/// The code of the metadata. It takes as many shares to recover that as it takes primary slivers to
/// recover the blob.
fn share_code(shards: ShardCount) -> Code {
    let source = shards.threshold(Axis::Primary);
    let size = (shards.get() * PAIR_HASHES_LEN).div_ceil(source).next_multiple_of(2);
    Code { source, total: shards.get(), size }
}

fn root_over(shards: ShardCount, pair: PairIndex, leaf: &[u8], path: &[Hash]) -> Option<Hash> {
    merkle::root_from(shards.get(), vec![(pair.get(), merkle::hash_leaf(leaf))], path, |_, _| ())
}

impl PairHeader {
    /// The length of every header in a network.
    pub fn byte_len(shards: ShardCount) -> usize {
        size_of::<u64>() + PAIR_HASHES_LEN + share_code(shards).size + 2 * path_len(shards)
    }

    /// Checks that `bytes` carry the length of blob `id` and the hashes of its pair `pair`.
    pub fn verify(
        id: BlobId,
        shards: ShardCount,
        pair: PairIndex,
        bytes: Bytes,
    ) -> Result<Self, VerifyError> {
        let expected = Self::byte_len(shards);
        if bytes.len() != expected {
            return Err(VerifyError::Length { expected, got: bytes.len() });
        }
        let fields = Fields::of(shards, &bytes);
        let root = root_over(shards, pair, fields.hashes, fields.path);
        if root.map(|root| BlobId::derive(fields.blob_len, &root)) != Some(id) {
            return Err(VerifyError::Metadata);
        }
        Ok(Self { id, layout: Layout::new(shards, fields.blob_len)?, pair, bytes })
    }

    /// The blob it belongs to.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// The blob's sizes.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The pair it describes.
    pub fn pair(&self) -> PairIndex {
        self.pair
    }

    /// Its bytes, as stored and sent.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The length of every share of the metadata in a network.
    #[doc(hidden)]
    pub fn share_len(shards: ShardCount) -> usize {
        share_code(shards).size
    }

    /// The share of the metadata in the bytes of a header, or `None` if they have the wrong length.
    #[doc(hidden)]
    pub fn share_in(shards: ShardCount, header: &Bytes) -> Option<Bytes> {
        (header.len() == Self::byte_len(shards))
            .then(|| header.slice_ref(Fields::of(shards, header).share))
    }

    pub(crate) fn sliver_hash(&self, axis: Axis) -> Hash {
        hash_of(axis, self.fields().hashes)
    }

    fn fields(&self) -> Fields<'_> {
        Fields::of(self.layout.shards(), &self.bytes)
    }
}

impl Metadata {
    /// The headers of `pairs`. Each call codes the whole metadata, so ask for all at once.
    ///
    /// # Panics
    ///
    /// If a pair is not one of [`ShardCount::pairs`].
    pub fn headers(&self, pairs: impl IntoIterator<Item = PairIndex>) -> Vec<PairHeader> {
        let layout = self.layout();
        let code = share_code(layout.shards());
        let mut padded = self.hashes().to_vec();
        padded.resize(code.source * code.size, 0);
        let shares = Extender::new(code).extend_one(&padded);
        let pair_tree = pair_tree(self.hashes());
        let share_tree = Tree::new(shares.chunks_exact(code.size), code.size);
        let header = |pair: PairIndex| {
            let [path, share_path] =
                [&pair_tree, &share_tree].map(|tree| tree.prove(&[pair.get()]));
            let bytes = [
                &layout.blob_len().to_le_bytes(),
                self.pair_hashes(pair),
                path.as_flattened(),
                &shares[pair.get() * code.size..][..code.size],
                share_path.as_flattened(),
            ];
            PairHeader { id: self.id(), layout, pair, bytes: bytes.concat().into() }
        };
        pairs.into_iter().map(header).collect()
    }

    /// Rebuilds metadata from the `R` shares of the lowest pairs, and checks it against the ID. Returns
    /// `None` if there are too few, or if one of those is false.
    #[doc(hidden)]
    pub fn from_shares(
        id: BlobId,
        layout: Layout,
        shares: &BTreeMap<PairIndex, impl AsRef<[u8]>>,
    ) -> Option<Self> {
        let code = share_code(layout.shards());
        let shares = shares.iter().map(|(pair, share)| (pair.get(), share.as_ref()));
        let is_usable = |(at, share): &(usize, &[u8])| *at < code.total && share.len() == code.size;
        let known = Vec::from_iter(shares.filter(is_usable).take(code.source));
        if known.len() < code.source {
            return None;
        }
        let mut hashes = vec![0; code.source * code.size];
        code.restore(&known, &mut hashes);
        hashes.truncate(code.total * PAIR_HASHES_LEN);
        Self::verify(id, layout, hashes.into()).ok()
    }
}

/// Rebuilds a blob's metadata from its headers, if `R` of them have true shares.
///
/// Shares are grouped by the root they lead to and each large enough group is tried once, so
/// wrong shares cost no search.
pub fn recover_metadata(headers: &[PairHeader]) -> Option<Metadata> {
    let PairHeader { id, layout, .. } = *headers.first()?;
    let mut groups: BTreeMap<Option<Hash>, BTreeMap<PairIndex, &[u8]>> = BTreeMap::new();
    for header in headers.iter().filter(|header| header.id == id && header.layout == layout) {
        let Fields { share, share_path, .. } = header.fields();
        let root = root_over(layout.shards(), header.pair, share, share_path);
        groups.entry(root).or_default().insert(header.pair, share);
    }
    groups.values().find_map(|shares| Metadata::from_shares(id, layout, shares))
}
