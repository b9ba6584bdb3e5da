//! The blob that a packed folder's ID names. Its list of packs is public, so that a folder can be checked, extended and
//! deleted without its key.

use std::collections::BTreeMap;

use floe_codec::{BlobId, ShardCount};
use prost::Message as _;

use super::{chunks::Keys, format::Entry};
use crate::{
    Encryption, Error, Identities,
    encryption::MAX_HEADER_LEN,
    objects::{
        ObjectErrorKind,
        error::unsuitable,
        packs::{MAX_PACK_LEN, Pack, malformed},
    },
};

/// The format's name and version.
const MAGIC: &[u8; 16] = b"floe/packed/1\0\0\0";
/// The bytes of a pack's number, length and ID.
const RECORD_LEN: usize = 40;
const MAX_PACKS: usize = 1 << 18;
/// The most bytes of a root besides those records.
const MAX_REST: u64 = MAX_HEADER_LEN + 1024;
/// A root is padded so that its length leaves this remainder by 32. Other kinds of manifest leave others.
const REMAINDER: u64 = 8;

#[derive(prost::Message)]
struct RootMessage {
    #[prost(bytes = "vec", tag = "1")]
    packs: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    top: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Root {
    pub(super) packs: BTreeMap<u32, Pack>,
    /// An age file with the folder's key. It is empty unless the folder is encrypted.
    key: Vec<u8>,
    /// The entry of the top folder, which is encrypted with that key.
    top: Vec<u8>,
}

impl Root {
    pub(super) fn new(
        packs: BTreeMap<u32, Pack>,
        top: &Entry,
        encryption: Option<&Encryption>,
    ) -> Self {
        let key = encryption
            .map(|encryption| encryption.encrypt_bytes(encryption.folder_key().into(), ""));
        let top =
            Keys::new(encryption.map(Encryption::folder_key)).seal(&top.to_bytes()).into_owned();
        Self { packs, key: key.unwrap_or_default(), top }
    }

    /// Fails unless a root with this many packs fits in a blob.
    pub(super) fn check_pack_count(shards: ShardCount, count: usize) -> Result<(), Error> {
        match MAX_PACKS.min((shards.max_blob_len() - MAX_REST) as usize / RECORD_LEN) {
            most if count > most => Err(unsuitable(format_args!(
                "the folder takes more than {most} packs; store it in parts"
            ))),
            _ => Ok(()),
        }
    }

    /// Whether a root can have this length.
    pub(crate) fn has_len(len: u64) -> bool {
        len <= (MAX_PACKS * RECORD_LEN) as u64 + MAX_REST && len % 32 == REMAINDER
    }

    pub(crate) fn pack_ids(&self) -> impl Iterator<Item = BlobId> {
        self.packs.values().map(|pack| pack.id)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        !self.key.is_empty()
    }

    /// The sum of the sizes of the folder's files, unless that is encrypted.
    pub(crate) fn public_size(&self) -> Option<u64> {
        Some(self.top(&self.keys(None).ok()?).ok()?.size)
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let record = |(number, pack): (&u32, &Pack)| {
            [&number.to_le_bytes()[..], &pack.len.to_le_bytes(), &pack.id.0].concat()
        };
        let message = RootMessage {
            packs: self.packs.iter().flat_map(record).collect(),
            key: self.key.clone(),
            top: self.top.clone(),
        };
        let mut bytes = [&MAGIC[..], &message.encode_length_delimited_to_vec()].concat();
        bytes.resize(
            (bytes.len() - REMAINDER as usize).next_multiple_of(32) + REMAINDER as usize,
            0,
        );
        bytes
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let RootMessage { packs: records, key, top } =
            RootMessage::decode_length_delimited(bytes.strip_prefix(MAGIC)?).ok()?;
        let (records, []) = records.as_chunks::<RECORD_LEN>() else { return None };
        let read = |record: &[u8; RECORD_LEN]| {
            let [number, len] = [0, 1].map(|at| u32::from_le_bytes(record.as_chunks().0[at]));
            (1..=MAX_PACK_LEN)
                .contains(&len)
                .then_some((number, Pack { id: BlobId(*record.last_chunk()?), len }))
        };
        let packs: BTreeMap<u32, Pack> = records.iter().map(read).collect::<Option<_>>()?;
        (packs.len() == records.len() && (key.len() + top.len()) as u64 <= MAX_REST)
            .then_some(Self { packs, key, top })
    }

    /// The keys for a reader. A folder has to be encrypted if there are identities, and only then.
    pub(super) fn keys(&self, identities: Option<&Identities>) -> Result<Keys, Error> {
        match (identities, self.is_encrypted()) {
            (None, false) => Ok(Keys::new(None)),
            (None, true) => Err(ObjectErrorKind::encrypted()),
            (Some(_), false) => Err(ObjectErrorKind::not_encrypted()),
            (Some(identities), true) => {
                let key = identities.decrypt(&self.key.clone().into())?.to_bytes()?;
                Ok(Keys::new(Some(
                    key[..].try_into().map_err(|_| malformed("its key has another length"))?,
                )))
            }
        }
    }

    pub(super) fn top(&self, keys: &Keys) -> Result<Entry, Error> {
        keys.open(&self.top)
            .and_then(|top| Entry::parse_top(&top))
            .ok_or_else(|| malformed("its top entry can't be read"))
    }
}
