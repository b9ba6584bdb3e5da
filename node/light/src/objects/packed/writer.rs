//! Turning a folder on the disk into packs and a root.
//!
//! The files are read first. That shows which of the parent's packs are still worth their bill, and what is live in the
//! others is copied. The pages come last. Each step depends only on the files and the parent, so a write that is
//! repeated gives the same packs, and pays for none of them twice.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io::{self, Read as _},
    mem,
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use floe_codec::{BlobId, Content, ShardCount};
use floe_p2p::compute;
use futures::{FutureExt as _, future::RemoteHandle};
use tokio::sync::mpsc;

use super::{
    FileTree, Root,
    chunks::{Chunker, Encoder, Keys},
    format::{Body, Chunks, Entry, Hash, Reference},
    pages,
    parent::{MAX_KNOWN_CHUNKS, Parent},
    tree::{Node, PathCursor, modified, open_no_follow},
};
use crate::{
    Encryption, Error,
    objects::{
        SkipReason,
        error::unsuitable,
        packs::{Location, Pack, PackSink, PackWriter},
    },
};

/// Pages get shorter packs than chunks, since a lookup fetches a whole row for each page.
const MAX_INDEX_PACK_LEN: u32 = 8 << 20;
/// The pages follow the last chunks in one pack if those have no more than this many bytes. That saves a blob.
const MAX_SHARED_LEN: u32 = 1 << 20;

/// A folder whose packs have all been handed out.
pub(in crate::objects) struct Packed {
    top: Entry,
    /// The parent's packs that it uses.
    shared: BTreeMap<u32, Pack>,
    pub(in crate::objects) file_count: u64,
    pub(in crate::objects) skipped: Vec<(PathBuf, SkipReason)>,
}

impl Packed {
    pub(in crate::objects) fn size(&self) -> u64 {
        self.top.size
    }

    pub(in crate::objects) fn shared_packs(&self) -> Vec<(BlobId, u64)> {
        self.shared.values().map(|pack| (pack.id, pack.len.into())).collect()
    }
}

/// Hands out the packs of a folder while the next is being filled, and then makes its root.
pub(in crate::objects) struct FolderWriter {
    shards: ShardCount,
    encryption: Option<Encryption>,
    packs: mpsc::Receiver<(u32, Content)>,
    /// The number and the length of each pack that has been handed out.
    handed_out: Vec<(u32, u32)>,
    task: RemoteHandle<Result<Packed, Error>>,
}

impl FolderWriter {
    /// The tree's parent must have been read.
    pub(in crate::objects) fn start(tree: FileTree, shards: ShardCount) -> Self {
        let ((sender, packs), encryption) = (mpsc::channel(1), tree.encryption.clone());
        let sink = move |number: u32, pack: Content| {
            sender.blocking_send((number, pack)).map_err(|_| unsuitable("the write was given up"))
        };
        let (work, task) = pack(tree, shards, Box::new(sink)).remote_handle();
        tokio::spawn(work);
        Self { shards, encryption, packs, handed_out: Vec::new(), task }
    }

    /// Returns `None` after the last pack, or after a failure that [`Self::finish`] will return.
    pub(in crate::objects) async fn next_pack(&mut self) -> Result<Option<Content>, Error> {
        let Some((number, pack)) = self.packs.recv().await else { return Ok(None) };
        self.handed_out.push((number, pack.len() as u32));
        Root::check_pack_count(self.shards, self.handed_out.len()).map(|()| Some(pack))
    }

    /// Takes the IDs of the packs in their order, and returns the root.
    pub(in crate::objects) async fn finish(
        self,
        ids: &[BlobId],
    ) -> Result<(Content, Packed), Error> {
        let packed = self.task.await?;
        let mut packs = packed.shared.clone();
        packs.extend(
            self.handed_out
                .into_iter()
                .zip(ids)
                .map(|((number, len), &id)| (number, Pack { id, len })),
        );
        Root::check_pack_count(self.shards, packs.len())?;
        Ok((Root::new(packs, &packed.top, self.encryption.as_ref()).to_bytes().into(), packed))
    }
}

async fn pack(tree: FileTree, shards: ShardCount, sink: PackSink) -> Result<Packed, Error> {
    let FileTree { path, nodes, skipped, parent, encryption, .. } = tree;
    let keys = Keys::new(encryption.as_ref().map(Encryption::folder_key));
    let last = parent.as_ref().and_then(|parent| parent.packs.packs.keys().last().copied());
    let packs = PackWriter::new(shards, last.map_or(0, |last| last.saturating_add(1)), sink);
    let (chunker, encoder, known) =
        (Chunker::new(&keys, packs.max_len()), Encoder::new(keys), HashMap::new());
    let mut packer = Box::new(Packer {
        parent: parent.clone(),
        chunker,
        encoder,
        packs,
        known,
        nodes: Vec::new(),
        skipped,
    });

    let (mut packer, retired) = compute(move || {
        packer.read_files(path, Arc::unwrap_or_clone(nodes))?;
        packer.packs_to_retire(shards).map(|retired| (packer, retired))
    })
    .await?;
    let mut moved: HashMap<Location, Location> = HashMap::new();
    for live in retired.values().filter(|live| !live.is_empty()).cloned() {
        let pieces = parent
            .as_ref()
            .expect("only a parent has packs to retire")
            .packs
            .read_all(&live)
            .await?;
        let places: Result<Vec<Location>, Error>;
        (places, packer) = compute(move || {
            (pieces.iter().map(|piece| packer.packs.append(piece)).collect(), packer)
        })
        .await;
        moved.extend(live.into_iter().zip(places?));
    }
    compute(move || packer.finish(&moved, &retired.into_keys().collect())).await
}

/// The state of a write. All its calls block.
struct Packer {
    parent: Option<Arc<Parent>>,
    chunker: Chunker,
    encoder: Encoder,
    packs: PackWriter,
    /// The chunks that this write has stored.
    known: HashMap<Hash, Location>,
    nodes: Vec<Node>,
    skipped: Vec<(PathBuf, SkipReason)>,
}

fn chunks_of(nodes: &mut [Node]) -> impl Iterator<Item = &mut Reference> {
    nodes.iter_mut().flat_map(|node| match &mut node.entry.body {
        Body::File(Chunks::Inline(chunks)) => &mut chunks[..],
        _ => &mut [],
    })
}

/// Takes a page with this hash out of those that can be shared.
fn take_page(pages: &mut BTreeSet<Reference>, hash: Hash) -> Option<Reference> {
    let first = Reference { hash, size: 0, location: Location::default() };
    let found = *pages.range(first..).next().filter(|page| page.hash == hash)?;
    pages.take(&found)
}

impl Packer {
    fn read_files(&mut self, top: PathBuf, mut nodes: Vec<Node>) -> Result<(), Error> {
        let (mut cursor, mut buffer) = (PathCursor::new(top), Vec::new());
        for node in &mut nodes {
            let path = cursor.advance(node);
            if node.is_unread {
                let loss = self
                    .read_file(path, node, &mut buffer)?
                    .unwrap_or_else(|error| Some(SkipReason::of_error(error.kind())));
                self.skipped.extend(loss.map(|reason| (path.to_owned(), reason)));
            }
        }
        (self.nodes, self.known) = (nodes, HashMap::new());
        Ok(())
    }

    /// Stores the chunks of a file, and says whether it changed meanwhile. The inner error is the file's own.
    fn read_file(
        &mut self,
        path: &Path,
        node: &mut Node,
        buffer: &mut Vec<u8>,
    ) -> Result<io::Result<Option<SkipReason>>, Error> {
        let (before, file) =
            match open_no_follow(path).and_then(|file| Ok((file.metadata()?, file))) {
                Ok((before, _)) if !before.is_file() => return Ok(Ok(Some(SkipReason::Vanished))),
                Ok(opened) => opened,
                Err(error) => return Ok(Err(error)),
            };
        // A file that keeps growing must not keep the write from ending.
        let (mut reader, mut chunks, max_len) =
            ((&file).take(before.len()), Vec::new(), self.chunker.max_len);
        buffer.clear();
        loop {
            let wanted = 4 * max_len - buffer.len();
            buffer.reserve(wanted);
            let is_last = match reader.by_ref().take(wanted as u64).read_to_end(buffer) {
                Ok(read) => read < wanted,
                Err(error) => return Ok(Err(error)),
            };
            let mut rest = &buffer[..];
            while rest.len() >= if is_last { 1 } else { max_len } {
                chunks.push(self.store_chunk(
                    rest.split_off(..self.chunker.cut(rest)).expect("it is that long"),
                )?);
            }
            buffer.drain(..buffer.len() - rest.len());
            if is_last {
                break;
            }
        }
        let size = chunks.iter().map(|chunk| u64::from(chunk.size)).sum();
        let version = |metadata: &std::fs::Metadata| {
            (metadata.len(), modified(metadata), metadata.ctime(), metadata.ctime_nsec())
        };
        let is_unchanged = size == before.len()
            && file.metadata().is_ok_and(|after| version(&after) == version(&before));
        chunks.shrink_to_fit();
        // With the time from before the change, the next version reads such a file again.
        (node.entry.size, node.entry.modified) = (size, modified(&before));
        (node.entry.body, node.is_unread) = (Body::File(Chunks::Inline(chunks)), false);
        Ok(Ok((!is_unchanged).then_some(SkipReason::Changed)))
    }

    fn store_chunk(&mut self, plain: &[u8]) -> Result<Reference, Error> {
        let (hash, size) = (self.encoder.keys.hash(plain), plain.len() as u32);
        let known = self
            .parent
            .as_ref()
            .and_then(|parent| parent.chunks.get(&hash))
            .or_else(|| self.known.get(&hash));
        if let Some(&location) = known {
            return Ok(Reference { hash, size, location });
        }
        let location = self.packs.append(&self.encoder.encode(plain))?;
        if self.known.len() < MAX_KNOWN_CHUNKS {
            self.known.insert(hash, location);
        }
        Ok(Reference { hash, size, location })
    }

    /// The parent's packs that this version is better off without, each with the chunks that have to be copied from it.
    fn packs_to_retire(
        &mut self,
        shards: ShardCount,
    ) -> Result<BTreeMap<u32, Vec<Location>>, Error> {
        let Some(parent) = &self.parent else { return Ok(BTreeMap::new()) };
        let mut chunks = Vec::from_iter(chunks_of(&mut self.nodes).map(|chunk| chunk.location));
        chunks.sort_unstable();
        chunks.dedup();
        let (mut live, mut has_changed): (HashMap<u32, u64>, bool) = Default::default();
        let mut count =
            |location: Location| *live.entry(location.pack).or_default() += u64::from(location.len);
        chunks.iter().copied().for_each(&mut count);
        // Building the index without storing it shows which pages can be shared.
        let (keys, mut unused) = (&self.encoder.keys, parent.pages.clone());
        pages::build(&self.nodes, keys, &mut |plain| {
            let new = Reference {
                hash: keys.hash(plain),
                size: plain.len() as u32,
                location: Location::default(),
            };
            let shared = take_page(&mut unused, new.hash).inspect(|page| count(page.location));
            has_changed |= shared.is_none();
            Ok(shared.unwrap_or(new))
        })?;
        // A tiny pack is merged only into a pack that has to be written anyway.
        let is_retired = |(number, pack): &(&u32, &Pack)| {
            pack.is_mostly_dead(live.get(number).copied().unwrap_or(0))
                || (has_changed && pack.is_tiny(shards))
        };
        let mut retired = BTreeMap::from_iter(
            parent.packs.packs.iter().filter(is_retired).map(|(number, _)| (*number, Vec::new())),
        );
        for chunk in chunks {
            retired.entry(chunk.pack).and_modify(|live| live.push(chunk));
        }
        Ok(retired)
    }

    fn finish(
        mut self,
        moved: &HashMap<Location, Location>,
        retired: &BTreeSet<u32>,
    ) -> Result<Packed, Error> {
        let (mut used, mut nodes): (BTreeSet<u32>, _) =
            (BTreeSet::new(), mem::take(&mut self.nodes));
        for chunk in chunks_of(&mut nodes) {
            chunk.location = *moved.get(&chunk.location).unwrap_or(&chunk.location);
            used.insert(chunk.location.pack);
        }
        if self.packs.len() > MAX_SHARED_LEN {
            self.packs.close_pack()?;
        }
        self.packs.limit_to(MAX_INDEX_PACK_LEN);
        let pages = self.parent.iter().flat_map(|parent| &parent.pages);
        let mut unused = BTreeSet::from_iter(
            pages.filter(|page| !retired.contains(&page.location.pack)).copied(),
        );
        let keys = self.encoder.keys.clone();
        let top = pages::build(&nodes, &keys, &mut |plain| {
            let hash = keys.hash(plain);
            let location = match take_page(&mut unused, hash) {
                Some(shared) => shared.location,
                None => self.packs.append(&self.encoder.encode(plain))?,
            };
            used.insert(location.pack);
            Ok(Reference { hash, size: plain.len() as u32, location })
        })?;
        self.packs.close_pack()?;
        let packs = self.parent.iter().flat_map(|parent| parent.packs.packs.iter());
        let shared = packs
            .filter(|(number, _)| used.contains(number))
            .map(|(number, pack)| (*number, *pack))
            .collect();
        let file_count = nodes
            .iter()
            .filter(|node| !node.is_unread && matches!(node.entry.body, Body::File(_)))
            .count() as u64;
        Ok(Packed { top, shared, file_count, skipped: self.skipped })
    }
}
