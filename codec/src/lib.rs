//! Red Stuff, the two-dimensional erasure code, with the blob IDs of Walrus.
//!
//! [`encode`] turns a blob into one pair of slivers per shard. A third of the primary slivers,
//! or two thirds of the secondary ones, give the blob back through [`decode`], and single symbols
//! of other slivers rebuild lost ones in a [`Recovery`].
//!
//! The [`BlobId`] is all that a caller has to trust. [`Metadata`], [`PairHeader`], [`Sliver`] and
//! [`Symbols`] can only be built by encoding or by a check that leads back to an ID. A writer may
//! still commit to slivers that are not the encoding of any blob; [`Check`] says how much of that a
//! reader rules out, and an [`Inconsistency`] proves it to others.
//!
//! Calls block and use every core through rayon. The only I/O is to temporary files:
//! [`Encoding`] and [`decode_content`] work on [`Content`], and keep memory bounded at any size.
//!
//! ```
//! use floe_codec::{Axis, Check, ShardCount, decode, encode};
//!
//! let shards = ShardCount::new(10)?;
//! let blob = encode(shards, "any four of ten".into())?;
//! let slivers: Vec<_> = shards.pairs().skip(6).map(|p| blob.sliver(Axis::Primary, p)).collect();
//! assert_eq!(decode(&slivers, Some(blob.metadata()), Check::Default)?, "any four of ten");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod any_id;
mod buffer;
mod column_cache;
mod content;
#[cfg(target_arch = "x86_64")]
mod cpu;
mod decode;
mod encode;
mod encoding;
mod field;
mod folder;
mod geometry;
mod hash;
mod header;
mod id;
mod inconsistency;
mod large;
mod merkle;
mod metadata;
mod packing;
mod padding;
pub mod quilt;
mod recovery;
mod rows;
mod scratch;
#[doc(hidden)]
pub mod seal;
mod sliver;
mod transform;
mod wide;
mod workers;

pub use any_id::AnyId;
#[doc(hidden)]
pub use content::OutputFile;
pub use content::{Content, CopyError, SpillError, Spool};
pub use decode::{Check, DecodeError, decode, decode_content};
pub use encode::{EncodedBlob, encode};
#[doc(hidden)]
pub use encoding::ReadPlan;
pub use encoding::{EncodeError, Encoding};
pub use folder::Folder;
pub use geometry::{Axis, GeometryError, Layout, PairIndex, ShardCount, ShardIndex};
pub use header::{PairHeader, recover_metadata};
pub use id::{BlobId, ParseIdError};
pub use inconsistency::Inconsistency;
pub use large::{Cut, LargeFile, Parts, Span, cut};
pub use metadata::{Metadata, VerifyError};
pub use recovery::{Recovery, RecoveryError, Symbols, recovery_symbols};
pub use sliver::{Sliver, verify_contents, verify_slivers};
