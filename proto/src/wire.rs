//! The messages of `floe.proto`, and functions that read and check their fields.

use std::fmt;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, ShardCount, ShardIndex};

pub use self::generated::*;
use crate::bitmap;

#[allow(missing_docs, reason = "documented in floe.proto")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/floe.v1.rs"));
}

/// The most blobs in one census.
pub const MAX_CENSUS: usize = 256;
/// The most rounds whose results a node reports.
pub const MAX_ROUND_RESULTS: usize = 12;
/// The most characters of a peer's text that are shown.
const MAX_TEXT: usize = 200;

/// A message has a field that is missing or out of range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

pub(crate) fn array<const N: usize>(
    bytes: &[u8],
    field: &'static str,
) -> Result<[u8; N], Malformed> {
    bytes.try_into().map_err(|_| Malformed(field))
}

/// Reads a blob ID field.
pub fn blob_id(bytes: &[u8]) -> Result<BlobId, Malformed> {
    array(bytes, "blob ID").map(BlobId)
}

/// Writes a blob ID field.
pub fn blob_id_bytes(id: BlobId) -> Bytes {
    Bytes::copy_from_slice(&id.0)
}

/// Reads a set of shards, in ascending order.
pub fn shard_set(shards: ShardCount, bytes: &[u8]) -> Result<Vec<ShardIndex>, Malformed> {
    let items = bitmap::read(shards.get(), bytes).ok_or(Malformed("set of shards"))?;
    Ok(items.map(|item| ShardIndex(item as u16)).collect())
}

/// Writes a set of shards.
pub fn shard_set_bytes(shards: ShardCount, set: &[ShardIndex]) -> Bytes {
    bitmap::write(shards.get(), set.iter().map(|shard| shard.0.into()))
}

/// Reads a set of the entries of a list of `len`, in ascending order.
pub fn entry_set(len: usize, bytes: &[u8]) -> Result<Vec<usize>, Malformed> {
    Ok(bitmap::read(len, bytes).ok_or(Malformed("set of entries"))?.collect())
}

/// Writes such a set.
pub fn entry_set_bytes(len: usize, set: impl Iterator<Item = usize>) -> Bytes {
    bitmap::write(len, set)
}

/// Reads a field that must name a kind of sliver.
pub fn axis(part: i32) -> Result<Axis, Malformed> {
    Part::try_from(part).ok().and_then(Part::axis).ok_or(Malformed("part"))
}

/// Makes untrusted text safe to show: it is cut short, and has nothing that a terminal or a log
/// would act on.
pub fn printable(text: &str) -> String {
    let plain = |c: char| if c == ' ' || c.is_ascii_graphic() { c } else { '?' };
    text.chars().take(MAX_TEXT).map(plain).collect()
}

impl Part {
    /// The kind of sliver that is asked for, if any.
    pub fn axis(self) -> Option<Axis> {
        match self {
            Self::HeaderOnly => None,
            Self::Primary => Some(Axis::Primary),
            Self::Secondary => Some(Axis::Secondary),
        }
    }
}

impl From<Axis> for Part {
    fn from(axis: Axis) -> Self {
        match axis {
            Axis::Primary => Self::Primary,
            Axis::Secondary => Self::Secondary,
        }
    }
}

impl Outcome {
    /// All of them.
    pub const ALL: [Self; 7] = [
        Self::Passed,
        Self::Offline,
        Self::NoKey,
        Self::NoCoin,
        Self::Late,
        Self::Lacking,
        Self::Unsigned,
    ];

    /// Its name for programs, and its meaning for people.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Passed => ("passed", "a quorum signed for its evidence"),
            Self::Offline => {
                ("offline", "it was not running, or its view of the chain was out of date")
            }
            Self::NoKey => {
                ("no_key", "it could not get the coin's key from the chain or the members")
            }
            Self::NoCoin => ("no_coin", "too few members sent their shares of the coin"),
            Self::Late => (
                "late",
                "its commitment did not reach a quorum in time; check its clock, disk and link",
            ),
            Self::Lacking => ("lacking", "it lacked slivers that it was asked for"),
            Self::Unsigned => ("unsigned", "too few members signed for its evidence"),
        }
    }
}

impl RoundResult {
    /// `passed`, `missed`, or `void` if the node has not passed a round that does not count.
    pub fn result(&self) -> &'static str {
        match (self.outcome(), self.counts) {
            (Outcome::Passed, _) => "passed",
            (_, true) => "missed",
            (_, false) => "void",
        }
    }
}

impl Refusal {
    /// A refusal for `reason`, with `detail` for people.
    pub fn new(reason: Reason, detail: impl fmt::Display) -> Self {
        Self { reason: reason.into(), detail: detail.to_string(), evidence_block: 0 }
    }

    /// The refusal of a node that has not yet seen a block that the asker has.
    pub fn behind() -> Self {
        Self::new(Reason::TryAgain, "it is behind the chain")
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.detail))
    }
}
