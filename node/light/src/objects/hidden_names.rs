//! The names and tags of an encrypted quilt or folder of quilts.
//!
//! Its patches are numbered, and each is an age file. One more patch, also an age file, says what each number stands for.

use std::collections::{HashMap, HashSet};

use floe_codec::{AnyId, quilt::Tags};
use floe_p2p::load;
use prost::Message as _;

use super::{FileEntry, ObjectErrorKind, Objects, list::ListingSize, packs::malformed};
use crate::Error;

/// The name of that patch, which has the format's version. It sorts before the numbers.
pub(super) const PATCH_NAME: &str = ".floe-names-1.age";
/// A quilt holds no name or tags that would make a record longer.
const MAX_RECORD_LEN: usize = 256 << 10;

#[derive(prost::Message)]
pub(super) struct Record {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(btree_map = "string, string", tag = "2")]
    pub(super) tags: Tags,
    #[prost(uint64, tag = "3")]
    pub(super) size: u64,
}

/// The name of the patch for the record at this position.
pub(super) fn patch_name(position: usize) -> String {
    format!("{position:06}.age")
}

pub(super) fn to_bytes(records: &[Record]) -> Vec<u8> {
    records.iter().flat_map(Record::encode_length_delimited_to_vec).collect()
}

pub(super) fn parse(mut bytes: &[u8]) -> Result<Vec<Record>, Error> {
    let (mut records, mut size) = (Vec::new(), ListingSize::default());
    while !bytes.is_empty() {
        let len =
            prost::decode_length_delimiter(&mut bytes).ok().filter(|len| *len <= MAX_RECORD_LEN);
        let record = len.and_then(|len| Record::decode(bytes.split_off(..len)?).ok());
        let record = record.ok_or_else(|| malformed("its names can't be read"))?;
        size.add(&record.name, &record.tags)?;
        records.push(record);
    }
    Ok(records)
}

/// Whether this listing, made with no identities, is that of an encrypted folder.
pub fn has_hidden_names(files: &[FileEntry]) -> bool {
    files.first().is_some_and(|file| file.name == PATCH_NAME)
}

impl Objects {
    /// Replaces the numbered patches of a listing with the files that they stand for, each with its size.
    pub(super) async fn reveal_names(
        &self,
        patches: Vec<FileEntry>,
    ) -> Result<Vec<(FileEntry, u64)>, Error> {
        let Some(AnyId::Patch(quilt, columns)) =
            patches.first().filter(|_| has_hidden_names(&patches)).map(|first| first.id.clone())
        else {
            return Err(ObjectErrorKind::not_encrypted());
        };
        let file = self.read_patch(quilt, columns).await?.data;
        if file.len() > ListingSize::MAX as u64 {
            return Err(malformed("it has too many names"));
        }
        let records = parse(&load(self.decrypt(file).await?).await?)?;
        let mut ids = HashMap::<String, AnyId>::from_iter(
            patches.into_iter().map(|patch| (patch.name, patch.id)),
        );
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        for (position, Record { name, tags, size }) in records.into_iter().enumerate() {
            let id =
                ids.remove(&patch_name(position)).ok_or_else(|| malformed("a name has no file"))?;
            files.extend(seen.insert(name.clone()).then_some((FileEntry { name, tags, id }, size)));
        }
        Ok(files)
    }
}
