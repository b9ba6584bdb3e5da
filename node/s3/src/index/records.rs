//! The values of the index's rows, as protobuf. Their tags are a stored format.

use std::{collections::BTreeMap, ops::Range};

use floe_codec::BlobId;
use prost::Message;

pub(crate) type Map = BTreeMap<String, String>;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct AccessKey {
    #[prost(string, tag = 1)]
    pub(crate) secret: String,
    /// The buckets that it may use, each with whether it may write there. Without any, it may use them all.
    #[prost(btree_map = "string, bool", tag = 2)]
    pub(crate) buckets: BTreeMap<String, bool>,
    #[prost(bool, tag = 3)]
    pub(crate) is_read_only: bool,
}

/// Times in this module are milliseconds since 1970.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Bucket {
    #[prost(uint64, tag = 1)]
    pub(crate) created: u64,
    /// Whether versioning is enabled or suspended, if it has ever been set.
    #[prost(bool, optional, tag = 2)]
    pub(crate) is_versioned: Option<bool>,
    #[prost(bool, tag = 3)]
    pub(crate) is_public: bool,
    /// This and the next are S3's own XML, or are empty.
    #[prost(string, tag = 4)]
    pub(crate) cors: String,
    #[prost(string, tag = 5)]
    pub(crate) lifecycle: String,
    /// This is S3's own JSON, or is empty.
    #[prost(string, tag = 6)]
    pub(crate) policy: String,
    #[prost(btree_map = "string, string", tag = 7)]
    pub(crate) tags: Map,
}

/// What a writer says about an object.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Attributes {
    /// The standard headers that a read repeats, by their names in lower case.
    #[prost(btree_map = "string, string", tag = 1)]
    pub(crate) headers: Map,
    #[prost(btree_map = "string, string", tag = 2)]
    pub(crate) metadata: Map,
    #[prost(btree_map = "string, string", tag = 3)]
    pub(crate) tags: Map,
    /// Whether anyone may read it. If this is not set, the bucket decides.
    #[prost(bool, optional, tag = 4)]
    pub(crate) is_public: Option<bool>,
}

/// The bytes of one request's body. Copies of an object share them.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Piece {
    /// The ID of its content, unless it is empty.
    #[prost(uint64, tag = 1)]
    pub(crate) content: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) len: u64,
    /// Its number in a multipart upload, or 0.
    #[prost(uint32, tag = 3)]
    pub(crate) number: u32,
    /// The checksum of a part, by the algorithm of its upload.
    #[prost(string, tag = 4)]
    pub(crate) checksum: String,
}

/// A checksum in S3's own words: an algorithm in upper case, and Base64 that may end in `-` and a count of parts.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Checksum {
    #[prost(string, tag = 1)]
    pub(crate) algorithm: String,
    #[prost(string, tag = 2)]
    pub(crate) value: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Version {
    #[prost(uint64, tag = 1)]
    pub(crate) modified: u64,
    /// Whether it was written without versioning, and so has the version ID `null`.
    #[prost(bool, tag = 2)]
    pub(crate) is_null: bool,
    #[prost(bool, tag = 3)]
    pub(crate) is_delete_marker: bool,
    #[prost(string, tag = 4)]
    pub(crate) etag: String,
    #[prost(message, repeated, tag = 5)]
    pub(crate) pieces: Vec<Piece>,
    #[prost(message, required, tag = 6)]
    pub(crate) attributes: Attributes,
    #[prost(message, optional, tag = 7)]
    pub(crate) checksum: Option<Checksum>,
    /// The multipart upload that has made it, or 0.
    #[prost(uint64, tag = 8)]
    pub(crate) upload: u64,
}

impl Version {
    pub(crate) fn size(&self) -> u64 {
        self.pieces.iter().fold(0, |size, piece| size.saturating_add(piece.len))
    }

    pub(crate) fn is_multipart(&self) -> bool {
        self.pieces.first().is_some_and(|piece| piece.number != 0)
    }
}

/// A multipart upload that is under way.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Upload {
    #[prost(uint64, tag = 1)]
    pub(crate) created: u64,
    #[prost(message, required, tag = 2)]
    pub(crate) attributes: Attributes,
    #[prost(string, optional, tag = 3)]
    pub(crate) algorithm: Option<String>,
    /// Whether the checksum is that of all bytes, and not that of the parts' checksums.
    #[prost(bool, tag = 4)]
    pub(crate) is_full_object: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Part {
    #[prost(uint64, tag = 1)]
    pub(crate) modified: u64,
    #[prost(message, required, tag = 2)]
    pub(crate) piece: Piece,
    #[prost(string, tag = 3)]
    pub(crate) etag: String,
    /// The algorithm of the piece's checksum.
    #[prost(string, tag = 4)]
    pub(crate) algorithm: String,
}

/// Where a run of a content's bytes lies in the plaintext of a pack.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Extent {
    #[prost(uint32, tag = 1)]
    pub(crate) pack: u32,
    #[prost(uint32, tag = 2)]
    pub(crate) offset: u32,
    #[prost(uint32, tag = 3)]
    pub(crate) len: u32,
}

impl Extent {
    pub(crate) fn range(self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.len)
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Blob {
    #[prost(bytes = "vec", tag = 1)]
    pub(crate) id: Vec<u8>,
    #[prost(uint32, tag = 2)]
    pub(crate) len: u32,
}

impl Blob {
    /// An ID of the wrong length becomes one that no blob has.
    pub(crate) fn id(&self) -> BlobId {
        BlobId(self.id.as_slice().try_into().unwrap_or_default())
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Pack {
    #[prost(message, required, tag = 1)]
    pub(crate) blob: Blob,
    /// Its age header, so that reading a range takes nothing else from the blob.
    #[prost(bytes = "vec", tag = 2)]
    pub(crate) header: Vec<u8>,
    /// The bytes that extents refer to.
    #[prost(uint32, tag = 3)]
    pub(crate) live: u32,
    /// No content in it has a lower ID than this one, or a higher ID than the next.
    #[prost(uint64, tag = 4)]
    pub(crate) first_content: u64,
    #[prost(uint64, tag = 5)]
    pub(crate) last_content: u64,
}

/// A content that is not wholly in packs yet.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct LogEntry {
    #[prost(uint64, tag = 1)]
    pub(crate) len: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) generation: u64,
    /// The bytes before this offset are in packs.
    #[prost(uint64, tag = 3)]
    pub(crate) packed: u64,
    /// Its one block with its checksum, if it is short. Otherwise it has a file.
    #[prost(bytes = "vec", tag = 4)]
    pub(crate) inline: Vec<u8>,
}

/// A blob that is of no more use once this generation has been published.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Obsolete {
    #[prost(message, required, tag = 1)]
    pub(crate) blob: Blob,
    #[prost(uint64, tag = 2)]
    pub(crate) generation: u64,
}
