//! Turning a source into the blobs that hold it.

use std::{mem, sync::Arc, vec};

use floe_codec::{
    AnyId, BlobId, Check, Content, Cut, Encoding, Folder, LargeFile, Metadata, Parts, ShardCount,
    Spool,
    quilt::{self, Entry, Patch},
};
use floe_p2p::compute;

use super::{
    FileEntry, Input, Source, StoredObject,
    file_set::{NamedFile, quilt_error},
    hidden_names::Record,
    input::Reader,
    packed::{FolderWriter, Packed},
    source::SourceKind,
};
use crate::{Client, Error, Stored};

/// What has not been handed out yet.
enum Remaining {
    Blob(Content),
    Parts(Box<Input>, Parts<Reader>),
    Quilts(vec::IntoIter<Vec<NamedFile>>),
    Packs(Box<FolderWriter>),
    /// Blobs that are downloaded from the network.
    Stored(Box<Client>, vec::IntoIter<BlobId>),
    Nothing,
}

/// Hands out the blobs of one source, one at a time, so that only one takes up room.
///
/// The last blob may be a manifest, which lists the IDs of the others. So each blob's ID has to be
/// recorded before the next blob is asked for.
pub struct Splitter {
    shards: ShardCount,
    /// A folder has none.
    input: Option<Input>,
    remaining: Remaining,
    ids: Vec<BlobId>,
    /// Makes the object's ID from that of its last blob.
    object_id: fn(BlobId) -> AnyId,
    size: u64,
    /// The index of each quilt so far.
    indexes: Vec<Vec<Entry>>,
    /// The names and tags of the files, if the quilts are encrypted.
    real_names: Option<Arc<[Record]>>,
    /// A packed folder, once its root has been handed out.
    packed: Option<Packed>,
}

impl Splitter {
    /// Reads as much as it takes to tell whether the source fits in one blob. A tree's parent must have been read.
    pub async fn open(source: Source, shards: ShardCount) -> Result<Self, Error> {
        let real_names =
            if let SourceKind::Files(set) = &source.0 { set.real_names.clone() } else { None };
        let open = move || match source.0 {
            SourceKind::Single(mut input) => input.cut(shards).map(|cut| match cut {
                Cut::Blob(data) => (Some(input), Remaining::Blob(data)),
                Cut::Parts(parts) => (Some(input.clone()), Remaining::Parts(input.into(), parts)),
            }),
            SourceKind::Files(set) => {
                set.into_quilts(shards).map(|quilts| (None, Remaining::Quilts(quilts.into_iter())))
            }
            SourceKind::Tree(tree) => {
                Ok((None, Remaining::Packs(FolderWriter::start(tree, shards).into())))
            }
        };
        let (input, remaining) = compute(open).await?;
        Ok(Self { input, real_names, ..Self::new(shards, remaining) })
    }

    /// Hands out the blobs of an object that is stored, as it downloads them. That takes no key for an encrypted one.
    pub async fn of_stored(client: &Client, id: &AnyId, shards: ShardCount) -> Result<Self, Error> {
        let mut blobs = client.parts_of(id).await?;
        blobs.push(id.blob());
        let object_id = match id {
            AnyId::File(_) => AnyId::File,
            AnyId::Folder(_) => AnyId::Folder,
            AnyId::Packed(_) => AnyId::Packed,
            _ => AnyId::Blob,
        };
        Ok(Self {
            object_id,
            ..Self::new(shards, Remaining::Stored(client.clone().into(), blobs.into_iter()))
        })
    }

    fn new(shards: ShardCount, remaining: Remaining) -> Self {
        let (input, ids, size, indexes, real_names, packed) = Default::default();
        Self {
            shards,
            input,
            remaining,
            ids,
            object_id: AnyId::Blob,
            size,
            indexes,
            real_names,
            packed,
        }
    }

    /// Whether the blobs that come next are packs.
    pub(super) fn has_packs(&self) -> bool {
        matches!(self.remaining, Remaining::Packs(_))
    }

    /// The packs of earlier versions that the packed folder uses, once its root has been handed out.
    pub(super) fn shared_packs(&self) -> Vec<(BlobId, u64)> {
        self.packed.as_ref().map(Packed::shared_packs).unwrap_or_default()
    }

    /// The input and its bytes, if it is one plain blob that has not been handed out.
    pub fn as_single_blob(&self) -> Option<(&Input, &Content)> {
        let Remaining::Blob(data) = &self.remaining else { return None };
        Some((self.input.as_ref()?, data))
    }

    pub(super) fn input(&self) -> Option<&Input> {
        self.input.as_ref()
    }

    /// Reads the next blob, or returns `None` after the last.
    pub(super) async fn next_blob(&mut self) -> Result<Option<Content>, Error> {
        match mem::replace(&mut self.remaining, Remaining::Nothing) {
            Remaining::Blob(data) => {
                self.size = data.len();
                Ok(Some(data))
            }
            Remaining::Parts(input, parts) => self.next_part(input, parts).await.map(Some),
            Remaining::Quilts(quilts) => self.next_quilt(quilts).await,
            Remaining::Packs(writer) => self.next_pack(writer).await.map(Some),
            Remaining::Stored(client, mut blobs) => {
                let Some(blob) = blobs.next() else { return Ok(None) };
                let data = client.download(blob, Check::Default).await?;
                self.remaining = Remaining::Stored(client, blobs);
                Ok(Some(data))
            }
            Remaining::Nothing => Ok(None),
        }
    }

    /// Reads, encodes and records the next blob, or returns `None` after the last.
    pub async fn next_encoded(&mut self, client: &Client) -> Result<Option<Encoding>, Error> {
        let Some(data) = self.next_blob().await? else { return Ok(None) };
        let blob = client.encode(data).await?;
        self.record(blob.id());
        Ok(Some(blob))
    }

    /// Notes the ID of the blob that was handed out last.
    pub(super) fn record(&mut self, id: BlobId) {
        self.ids.push(id);
    }

    /// The object's ID, once all of its blobs have been recorded.
    pub fn id(&self) -> AnyId {
        (self.object_id)(*self.ids.last().expect("every source has at least one blob"))
    }

    /// The bytes of the file, or of all files, that have been read.
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// Describes the object, once all of its blobs have been stored.
    pub(super) fn into_object(self, stored: Stored) -> StoredObject {
        let size = self.input().map_or(self.size, |input| input.size_before_encryption(self.size));
        let mut object = StoredObject::new(self.id(), size, stored);
        let files = |(quilt, index): (BlobId, Vec<Entry>)| {
            index.into_iter().map(move |entry| FileEntry::new(quilt, entry))
        };
        object.files.extend(self.ids.into_iter().zip(self.indexes).flat_map(files));
        if let Some(records) = self.real_names {
            let reveal = |(patch, record): (FileEntry, &Record)| FileEntry {
                name: record.name.clone(),
                tags: record.tags.clone(),
                ..patch
            };
            object.files =
                object.files.into_iter().skip(1).zip(records.iter()).map(reveal).collect();
            object.size = records.iter().map(|record| record.size).sum();
        }
        object.file_count = object.files.len() as u64;
        if let Some(packed) = self.packed {
            (object.file_count, object.skipped) = (packed.file_count, packed.skipped);
        }
        object
    }

    /// Returns the next pack of a packed folder, or its root after the last.
    async fn next_pack(&mut self, mut writer: Box<FolderWriter>) -> Result<Content, Error> {
        if let Some(pack) = writer.next_pack().await? {
            self.remaining = Remaining::Packs(writer);
            return Ok(pack);
        }
        let (root, packed) = writer.finish(&self.ids).await?;
        (self.object_id, self.size, self.packed) = (AnyId::Packed, packed.size(), Some(packed));
        Ok(root)
    }

    /// Returns the next part of a large file, or its manifest after the last part.
    async fn next_part(
        &mut self,
        input: Box<Input>,
        mut parts: Parts<Reader>,
    ) -> Result<Content, Error> {
        let (part, parts) = compute(move || (parts.next(), parts)).await;
        let Some(part) = input.checked(part.transpose())? else {
            self.object_id = AnyId::File;
            let file = LargeFile::new(self.shards, self.size, self.ids.clone());
            return Ok(file.expect("each part's ID has been recorded").to_bytes().into());
        };
        self.size += part.len();
        input.check_size(self.shards, self.size)?;
        self.remaining = Remaining::Parts(input, parts);
        Ok(part)
    }

    /// Returns the next quilt of a folder, or its manifest after the last. One quilt needs no manifest.
    async fn next_quilt(
        &mut self,
        mut quilts: vec::IntoIter<Vec<NamedFile>>,
    ) -> Result<Option<Content>, Error> {
        let Some(files) = quilts.next() else {
            if self.ids.len() == 1 {
                return Ok(None);
            }
            self.object_id = AnyId::Folder;
            let folder = Folder::new(self.ids.clone());
            return Ok(Some(folder.expect("quilts of other names differ").to_bytes().into()));
        };
        let shards = self.shards;
        let (data, index, size) = compute(move || pack(shards, files)).await?;
        self.size += size;
        self.indexes.push(index);
        self.remaining = Remaining::Quilts(quilts);
        Ok(Some(data))
    }
}

/// Reads some files, and returns their quilt, its index and the sum of their sizes. It blocks.
fn pack(shards: ShardCount, files: Vec<NamedFile>) -> Result<(Content, Vec<Entry>, u64), Error> {
    let spool = Spool::default();
    let read = |NamedFile { name, tags, mut input, .. }: NamedFile| {
        input.read(&spool).map(|data| Patch { name, tags, data })
    };
    let patches: Vec<Patch> = files.into_iter().map(read).collect::<Result<_, _>>()?;
    let size = patches.iter().map(|patch| patch.data.len()).sum();
    let (data, index) = quilt::pack(shards, patches).map_err(quilt_error)?;
    Ok((data, index, size))
}

/// The ID and the size that a source would have on a network with this many shards.
pub async fn identify(source: Source, shards: ShardCount) -> Result<(AnyId, u64), Error> {
    let mut splitter = Splitter::open(source, shards).await?;
    while let Some(data) = splitter.next_blob().await? {
        let metadata = compute(move || Metadata::of_content(shards, &data)).await;
        splitter.input().map_or(Ok(()), |input| input.check_unchanged(""))?;
        splitter.record(metadata?.id());
    }
    Ok((splitter.id(), splitter.size()))
}
