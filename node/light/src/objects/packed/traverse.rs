//! Going through an untrusted index in order, in bounded memory and time.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fmt, mem,
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use floe_codec::BlobId;

use super::{
    FolderEntry, Index,
    format::{
        Body, Child, Chunks, Entry, MAX_PATH_LEN, MIN_CHUNK_LEN, Page, Reference, wrong_page,
    },
};
use crate::{
    Error,
    objects::packs::{Location, Pack, malformed},
};

/// A reader of many pages fetches the aligned window of this many bytes around each.
const READ_AHEAD: u32 = 512 << 10;
/// The most memory for the entries that wait while the folders before them are read.
const MAX_WAITING: usize = 64 << 20;
/// The same for a server, which has many readers and refuses long listings anyway.
const MAX_WAITING_IN_SERVER: usize = 2 << 20;

/// Fetches and parses pages.
pub(super) struct PageLoader {
    pub(super) index: Index,
    /// The bytes of the pages that have been read from each blob. No writer refers to a page twice, so they are no more than
    /// the blob has. Without this bound, a few pages that each list the next one many times would never end.
    read: HashMap<BlobId, u32>,
    reads_ahead: bool,
    window: (Location, Bytes),
    /// If this is set, each page that is read is added to it.
    pub(super) log: Option<Vec<Reference>>,
}

impl PageLoader {
    pub(super) fn for_lookup(index: Index) -> Self {
        Self {
            read: HashMap::new(),
            index,
            reads_ahead: false,
            window: Default::default(),
            log: None,
        }
    }

    pub(super) fn for_many(index: Index) -> Self {
        Self { reads_ahead: true, ..Self::for_lookup(index) }
    }

    /// Reads a page, which must have this height if one is given.
    pub(super) async fn load(
        &mut self,
        page: Reference,
        height: Option<u32>,
    ) -> Result<Page, Error> {
        let Location { pack, offset, len } = page.location;
        let Pack { id, len: pack_len } = self.index.packs.pack_of(page.location)?;
        let read = self.read.entry(id).or_default();
        *read = Some(*read + len)
            .filter(|read| *read <= pack_len)
            .ok_or_else(|| malformed("it repeats its pages"))?;
        let known = self.window.0;
        if known.pack != pack || offset < known.offset || offset + len > known.offset + known.len {
            let step = if self.reads_ahead { READ_AHEAD } else { 1 };
            let (start, end) =
                (offset - offset % step, (offset + len).next_multiple_of(step).min(pack_len));
            let wanted = Location { pack, offset: start, len: end - start };
            self.window = (wanted, self.index.packs.read(wanted).await?);
        }
        let stored = &self.window.1[(offset - self.window.0.offset) as usize..][..len as usize];
        let parsed = Page::parse(&self.index.keys.decode(page, stored)?)
            .ok_or_else(|| malformed("a page can't be read"))?;
        self.log.iter_mut().for_each(|log| log.push(page));
        height
            .is_none_or(|height| height == parsed.height())
            .then_some(parsed)
            .ok_or_else(wrong_page)
    }

    /// Reads a page, and holds it to what its parent says. Only the top page of a list has no height.
    async fn load_child(&mut self, child: &Child, height: Option<u32>) -> Result<Page, Error> {
        let page = self.load(child.page, height).await?;
        let is_as_said = page.size() == Some(child.size)
            && (height.is_none() || page.first_name() == child.first_name);
        is_as_said.then_some(page).ok_or_else(wrong_page)
    }
}

/// What is still to be visited. On a stack, the next one is last.
enum Pending {
    Page(Child, Option<u32>),
    Chunk(Reference),
    Entry(Entry),
    /// The end of a folder.
    Leave(Entry),
}

impl Pending {
    fn top_page(page: Reference, size: u64) -> Self {
        Self::Page(Child { first_name: Vec::new(), size, page }, None)
    }

    fn all_in(page: Page) -> Vec<Self> {
        match page {
            Page::Entries(entries) => entries.into_iter().map(Self::Entry).collect(),
            Page::Chunks(chunks) => chunks.into_iter().map(Self::Chunk).collect(),
            Page::Inner { height, children } => {
                children.into_iter().map(|child| Self::Page(child, Some(height - 1))).collect()
            }
        }
    }

    fn memory(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Page(child, _) => child.first_name.len(),
                Self::Chunk(_) => 0,
                Self::Entry(entry) | Self::Leave(entry) => entry.max_len(),
            }
    }
}

/// Goes through the chunks of one file.
pub(super) struct ChunkCursor {
    stack: Vec<Pending>,
    /// Where the next item of the stack starts in the file.
    offset: u64,
    /// Chunks that end here or before are passed over, and their pages are not read.
    start: u64,
    size: u64,
}

impl ChunkCursor {
    pub(super) fn new(chunks: &Chunks, size: u64, start: u64) -> Self {
        let stack = match chunks {
            Chunks::Inline(chunks) => chunks.iter().rev().copied().map(Pending::Chunk).collect(),
            Chunks::Paged(page) => vec![Pending::top_page(*page, size)],
        };
        Self { stack, offset: 0, start, size }
    }

    /// The next chunk with its offset in the file.
    pub(super) async fn next(
        &mut self,
        loader: &mut PageLoader,
    ) -> Result<Option<(u64, Reference)>, Error> {
        // No sum overflows, since each page adds up to what its parent says.
        while let Some(next) = self.stack.pop() {
            match next {
                Pending::Page(child, _) if child.size == 0 => return Err(wrong_page()),
                Pending::Page(child, _) if self.offset + child.size <= self.start => {
                    self.offset += child.size
                }
                Pending::Page(child, height) => {
                    let page = loader.load_child(&child, height).await?;
                    self.stack.extend(Pending::all_in(page).into_iter().rev());
                }
                Pending::Chunk(chunk) => {
                    let offset = self.offset;
                    self.offset += u64::from(chunk.size);
                    if chunk.size < MIN_CHUNK_LEN && self.offset != self.size {
                        return Err(malformed("a chunk is too short"));
                    } else if self.offset > self.start {
                        return Ok(Some((offset, chunk)));
                    }
                }
                Pending::Entry(_) | Pending::Leave(_) => return Err(wrong_page()),
            }
        }
        Ok(None)
    }
}

pub(super) enum Visit {
    /// In a recursive traversal, the entries of a folder follow it.
    Entry(Entry),
    /// All of this folder has been visited.
    Leave(Entry),
}

/// Goes through the entries of a folder in the order of their names, which must all differ.
pub(super) struct Traversal {
    pub(super) loader: PageLoader,
    is_recursive: bool,
    stack: Vec<Pending>,
    memory: usize,
    max_memory: usize,
    /// The folder whose entries are being visited, and the last name in it so far.
    folder: PathBuf,
    last_name: Vec<u8>,
    /// The path of the last entry.
    path: PathBuf,
}

impl Traversal {
    /// Begins inside `folder`, which is at `path`. For a file or a link it visits nothing.
    pub(super) fn new(
        loader: PageLoader,
        path: PathBuf,
        folder: &Entry,
        is_recursive: bool,
    ) -> Self {
        let mut traversal = Self {
            loader,
            is_recursive,
            stack: Vec::new(),
            memory: 0,
            max_memory: MAX_WAITING,
            folder: path,
            last_name: Vec::new(),
            path: PathBuf::new(),
        };
        traversal.push_entries_of(folder);
        traversal
    }

    /// The path of the entry that was visited last.
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    fn push(&mut self, pending: Pending) {
        self.memory += pending.memory();
        self.stack.push(pending);
    }

    fn push_entries_of(&mut self, folder: &Entry) {
        if let Body::Folder(Some(page)) = folder.body {
            self.push(Pending::top_page(page, folder.size));
        }
    }

    /// After a failure, it must not be called again.
    pub(super) async fn next(&mut self) -> Result<Option<Visit>, Error> {
        while let Some(next) = self.stack.pop() {
            self.memory -= next.memory();
            match next {
                Pending::Page(child, height) => {
                    let page = self.loader.load_child(&child, height).await?;
                    Pending::all_in(page).into_iter().rev().for_each(|pending| self.push(pending));
                    if self.memory > self.max_memory {
                        return Err(malformed("it nests too many large folders"));
                    }
                }
                Pending::Entry(entry) => return self.enter(entry).map(Some),
                Pending::Leave(folder) => {
                    self.folder.pop();
                    self.last_name.clone_from(&folder.name);
                    return Ok(Some(Visit::Leave(folder)));
                }
                Pending::Chunk(_) => return Err(wrong_page()),
            }
        }
        Ok(None)
    }

    fn enter(&mut self, entry: Entry) -> Result<Visit, Error> {
        self.path = self.folder.join(OsStr::from_bytes(&entry.name));
        if mem::replace(&mut self.last_name, entry.name.clone()) >= entry.name {
            return Err(malformed("its names are repeated or out of order"));
        } else if self.path.as_os_str().len() > MAX_PATH_LEN {
            return Err(malformed("a path is too long"));
        }
        if self.is_recursive && matches!(entry.body, Body::Folder(_)) {
            (self.folder, self.last_name) = (self.path.clone(), Vec::new());
            self.push(Pending::Leave(entry.clone()));
            self.push_entries_of(&entry);
        }
        Ok(Visit::Entry(entry))
    }
}

/// The entries of a packed folder, which are fetched as they are taken. Each folder comes before its entries.
pub struct Listing {
    /// The one entry of a listing of a file or a link.
    only: Option<FolderEntry>,
    /// A failure takes the place of the traversal, so that no later call skips what has failed.
    traversal: Result<Traversal, Error>,
}

impl fmt::Debug for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").finish_non_exhaustive()
    }
}

impl Listing {
    pub(super) fn new(index: Index, path: PathBuf, entry: Entry, is_recursive: bool) -> Self {
        let only = (!matches!(entry.body, Body::Folder(_)))
            .then(|| FolderEntry::new(path.clone(), &entry));
        Self {
            only,
            traversal: Ok(Traversal::new(PageLoader::for_many(index), path, &entry, is_recursive)),
        }
    }

    pub(super) fn for_server(mut self) -> Self {
        self.traversal
            .iter_mut()
            .for_each(|traversal| traversal.max_memory = MAX_WAITING_IN_SERVER);
        self
    }

    /// Takes the next entry, or returns `None` after the last. A call that is cancelled may lose entries.
    pub async fn next(&mut self) -> Result<Option<FolderEntry>, Error> {
        loop {
            let traversal = self.traversal.as_mut().map_err(|error| error.clone())?;
            match traversal.next().await {
                Ok(Some(Visit::Entry(entry))) => {
                    return Ok(Some(FolderEntry::new(traversal.path().to_owned(), &entry)));
                }
                Ok(Some(Visit::Leave(_))) => {}
                Ok(None) => return Ok(self.only.take()),
                Err(error) => self.traversal = Err(error),
            }
        }
    }
}
