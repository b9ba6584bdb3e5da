//! Thresholds, sizes and indices: everything that follows from a shard count and a length.

use std::fmt;

use crate::{BlobId, PairHeader};

/// The largest even length that fits in 16 bits. Walrus has the same limit.
const MAX_SYMBOL_SIZE: u64 = 65_534;

/// A shard count or blob length that the code does not cover.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GeometryError {
    /// Too few or too many shards.
    #[error(
        "a network has {min} to {max} shards, not {0}",
        min = ShardCount::MIN,
        max = ShardCount::MAX
    )]
    ShardCount(u64),
    /// The blob would need symbols above the largest size.
    #[error("{len} bytes is more than the {max} that one blob holds at {shards} shards")]
    TooLarge {
        /// The blob's length.
        len: u64,
        /// The largest length.
        max: u64,
        /// The shard count that sets it.
        shards: ShardCount,
    },
}

/// The two kinds of sliver.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Axis {
    /// A row of the matrix.
    Primary,
    /// A column of the matrix.
    Secondary,
}

impl Axis {
    /// The other kind.
    pub fn crossing(self) -> Self {
        match self {
            Self::Primary => Self::Secondary,
            Self::Secondary => Self::Primary,
        }
    }
}

impl fmt::Display for Axis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Primary => "primary",
            Self::Secondary => "secondary",
        })
    }
}

/// A shard: the unit of storage that the committee hands to nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardIndex(pub u16);

/// One of a blob's sliver pairs: primary sliver `i` and secondary sliver `n - 1 - i`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PairIndex(pub u16);

impl PairIndex {
    pub(crate) fn get(self) -> usize {
        self.0.into()
    }
}

/// The number of shards in a network, `n`, and the thresholds that follow from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ShardCount(u16);

impl ShardCount {
    /// The fewest shards that tolerate a fault.
    pub const MIN: u16 = 4;
    /// The most shards. Encoding takes `3n²` hashes whatever the blob's size.
    pub const MAX: u16 = 4096;

    /// Checks that `n` is within [`Self::MIN`] and [`Self::MAX`].
    pub fn new(n: u64) -> Result<Self, GeometryError> {
        match u16::try_from(n) {
            Ok(n @ Self::MIN..=Self::MAX) => Ok(Self(n)),
            _ => Err(GeometryError::ShardCount(n)),
        }
    }

    /// `n`.
    pub fn get(self) -> usize {
        self.0.into()
    }

    /// `f`: how many shards may lie.
    pub fn faulty(self) -> usize {
        (self.get() - 1) / 3
    }

    /// `n - f`: how many shards must sign a certificate.
    pub fn quorum(self) -> usize {
        self.get() - self.faulty()
    }

    /// How many slivers of this kind give the blob: `R` primary or `C` secondary ones.
    pub fn threshold(self, axis: Axis) -> usize {
        match axis {
            Axis::Primary => self.get() - 2 * self.faulty(),
            Axis::Secondary => self.get() - self.faulty(),
        }
    }

    /// The length of the largest blob.
    pub fn max_blob_len(self) -> u64 {
        self.source_symbols() * MAX_SYMBOL_SIZE
    }

    /// Every shard, in order.
    pub fn shards(self) -> impl DoubleEndedIterator<Item = ShardIndex> {
        (0..self.0).map(ShardIndex)
    }

    /// Every pair, in order.
    pub fn pairs(self) -> impl DoubleEndedIterator<Item = PairIndex> {
        (0..self.0).map(PairIndex)
    }

    /// The shard that keeps a pair. The ID rotates the pairs, so that no shard gets all the
    /// source slivers, which readers ask for first.
    pub fn shard_of(self, id: &BlobId, pair: PairIndex) -> ShardIndex {
        ShardIndex(((pair.get() + self.rotation(id)) % self.get()) as u16)
    }

    /// The pair that a shard keeps: the inverse of [`Self::shard_of`].
    pub fn pair_on(self, id: &BlobId, shard: ShardIndex) -> PairIndex {
        PairIndex(((usize::from(shard.0) + self.get() - self.rotation(id)) % self.get()) as u16)
    }

    /// The row or column that holds a pair's sliver. Positions below the threshold are source data.
    ///
    /// # Panics
    ///
    /// If the pair is not one of [`Self::pairs`].
    #[doc(hidden)]
    pub fn position(self, axis: Axis, pair: PairIndex) -> usize {
        assert!(self.has(pair), "pair {} of {self} shards", pair.0);
        match axis {
            Axis::Primary => pair.get(),
            Axis::Secondary => self.get() - 1 - pair.get(),
        }
    }

    /// Every shard, ordered by the position of its sliver of this kind, so that source slivers come
    /// first.
    #[doc(hidden)]
    pub fn source_first(self, id: &BlobId, axis: Axis) -> Vec<ShardIndex> {
        let mut shards: Vec<ShardIndex> =
            self.pairs().map(|pair| self.shard_of(id, pair)).collect();
        if axis == Axis::Secondary {
            shards.reverse();
        }
        shards
    }

    pub(crate) fn has(self, pair: PairIndex) -> bool {
        pair.0 < self.0
    }

    fn rotation(self, id: &BlobId) -> usize {
        id.0.iter().fold(0, |rest, &byte| (rest * 256 + usize::from(byte)) % self.get())
    }

    fn source_symbols(self) -> u64 {
        (self.threshold(Axis::Primary) * self.threshold(Axis::Secondary)) as u64
    }
}

impl fmt::Display for ShardCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The sizes of one blob's encoding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    shards: ShardCount,
    blob_len: u64,
    symbol_size: usize,
}

impl Layout {
    /// Fails if the blob is longer than [`ShardCount::max_blob_len`].
    pub fn new(shards: ShardCount, blob_len: u64) -> Result<Self, GeometryError> {
        let max = shards.max_blob_len();
        if blob_len > max {
            return Err(GeometryError::TooLarge { len: blob_len, max, shards });
        }
        let symbol_size = blob_len.max(1).div_ceil(shards.source_symbols()).next_multiple_of(2);
        Ok(Self { shards, blob_len, symbol_size: symbol_size as usize })
    }

    /// The network's shard count.
    pub fn shards(self) -> ShardCount {
        self.shards
    }

    /// The blob's length in bytes.
    pub fn blob_len(self) -> u64 {
        self.blob_len
    }

    /// The bytes in one symbol.
    pub fn symbol_size(self) -> usize {
        self.symbol_size
    }

    /// The bytes in one sliver of this kind.
    pub fn sliver_len(self, axis: Axis) -> usize {
        self.shards.threshold(axis.crossing()) * self.symbol_size
    }

    /// The bytes in both slivers of a pair.
    pub fn pair_len(self) -> usize {
        self.sliver_len(Axis::Primary) + self.sliver_len(Axis::Secondary)
    }

    /// The bytes that one shard keeps: its pair, and the pair's header.
    pub fn shard_len(self) -> usize {
        PairHeader::byte_len(self.shards) + self.pair_len()
    }

    /// The bytes that all shards together keep, which is what a writer pays for.
    pub fn stored_size(self) -> u64 {
        self.shard_len() as u64 * self.shards.get() as u64
    }
}
