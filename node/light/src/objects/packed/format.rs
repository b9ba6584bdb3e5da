//! The entries and the pages of a packed folder's index, and their bytes.
//!
//! Parsing checks all that a page can show by itself. What depends on other pages is checked by [`super::traverse`].

use prost::Message as _;

use crate::{
    Error,
    objects::packs::{Location, malformed},
};

/// The most bytes in a chunk. Only the last chunk of a file has fewer than the least.
pub(super) const MAX_CHUNK_LEN: u32 = 512 << 10;
pub(super) const MIN_CHUNK_LEN: u32 = 32 << 10;
pub(super) const MAX_PAGE_LEN: u32 = 64 << 10;
/// The most levels of pages above the entries of one folder, or above the chunks of one file.
const MAX_HEIGHT: u32 = 16;
/// A file with more chunks lists them in pages of its own.
pub(super) const MAX_INLINE_CHUNKS: usize = 16;
/// The most bytes in a name, and in a path or the target of a link. macOS counts 255 characters of up to 3 bytes.
pub(super) const MAX_NAME_LEN: usize = 765;
pub(super) const MAX_PATH_LEN: usize = 4096;
/// The bits of a mode that are kept. A file has no setuid or setgid bit, and a folder no setuid bit.
pub(super) const FILE_MODE_BITS: u32 = 0o1777;
pub(super) const FOLDER_MODE_BITS: u32 = 0o3777;

pub(super) type Hash = [u8; 32];

/// Names a chunk or a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reference {
    /// The hash and the number of its bytes before they were compressed and encrypted.
    pub(super) hash: Hash,
    pub(super) size: u32,
    pub(super) location: Location,
}

impl Reference {
    pub(super) const LEN: usize = 48;

    fn to_bytes(self) -> Vec<u8> {
        let Location { pack, offset, len } = self.location;
        [[pack, offset, len, self.size].map(u32::to_le_bytes).as_flattened(), &self.hash].concat()
    }

    fn parse(bytes: &[u8], max_size: u32) -> Option<Self> {
        let (numbers, hash) = bytes.split_first_chunk::<16>()?;
        let [pack, offset, len, size] =
            std::array::from_fn(|at| u32::from_le_bytes(numbers.as_chunks().0[at]));
        let is_sound =
            (1..=max_size).contains(&size) && (1..=size + super::chunks::OVERHEAD).contains(&len);
        is_sound.then_some(Self {
            hash: hash.try_into().ok()?,
            size,
            location: Location { pack, offset, len },
        })
    }

    fn join(all: &[Self]) -> Vec<u8> {
        all.iter().flat_map(|one| one.to_bytes()).collect()
    }

    fn parse_chunks(bytes: &[u8]) -> Option<Vec<Self>> {
        bytes.chunks(Self::LEN).map(|one| Self::parse(one, MAX_CHUNK_LEN)).collect()
    }
}

/// A time of modification, since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Time {
    pub(super) seconds: i64,
    pub(super) nanos: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Chunks {
    Inline(Vec<Reference>),
    /// The top page of their list.
    Paged(Reference),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Body {
    File(Chunks),
    /// The top page of its entries, unless it has none.
    Folder(Option<Reference>),
    Link(Vec<u8>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Entry {
    /// It is empty for the top folder alone.
    pub(super) name: Vec<u8>,
    pub(super) mode: u32,
    pub(super) modified: Time,
    /// The bytes of a file, or of all files in and below a folder.
    pub(super) size: u64,
    pub(super) body: Body,
}

/// A page as the page above it lists it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Child {
    /// The first name below it. It is empty in a list of chunks.
    pub(super) first_name: Vec<u8>,
    /// The sum of the sizes of the entries or the chunks below it.
    pub(super) size: u64,
    pub(super) page: Reference,
}

/// A page is never empty.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Page {
    Entries(Vec<Entry>),
    Chunks(Vec<Reference>),
    /// Its height is one more than that of its children, and at least 1.
    Inner {
        height: u32,
        children: Vec<Child>,
    },
}

pub(super) fn wrong_page() -> Error {
    malformed("a page is not what its parent says")
}

const FILE: u32 = 0;
const FOLDER: u32 = 1;
const LINK: u32 = 2;

#[derive(prost::Message)]
struct EntryMessage {
    #[prost(bytes = "vec", tag = "1")]
    name: Vec<u8>,
    #[prost(uint32, tag = "2")]
    kind: u32,
    #[prost(uint32, tag = "3")]
    mode: u32,
    #[prost(sint64, tag = "4")]
    seconds: i64,
    #[prost(uint32, tag = "5")]
    nanos: u32,
    #[prost(uint64, tag = "6")]
    size: u64,
    #[prost(bytes = "vec", tag = "7")]
    chunks: Vec<u8>,
    #[prost(bytes = "vec", tag = "8")]
    page: Vec<u8>,
    #[prost(bytes = "vec", tag = "9")]
    target: Vec<u8>,
}

#[derive(prost::Message)]
struct ChildMessage {
    #[prost(bytes = "vec", tag = "1")]
    first_name: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
    #[prost(bytes = "vec", tag = "3")]
    page: Vec<u8>,
}

#[derive(prost::Message)]
struct PageMessage {
    #[prost(uint32, tag = "1")]
    height: u32,
    #[prost(message, repeated, tag = "2")]
    entries: Vec<EntryMessage>,
    #[prost(bytes = "vec", tag = "3")]
    chunks: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    children: Vec<ChildMessage>,
}

/// Whether a name is one step of a path, which can lead nowhere else.
fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME_LEN
        && !name.contains(&b'/')
        && !name.contains(&0)
}

impl Entry {
    fn to_message(&self) -> EntryMessage {
        let Time { seconds, nanos } = self.modified;
        let mut message = EntryMessage {
            name: self.name.clone(),
            mode: self.mode,
            seconds,
            nanos,
            size: self.size,
            ..Default::default()
        };
        match &self.body {
            Body::File(Chunks::Inline(chunks)) => message.chunks = Reference::join(chunks),
            Body::File(Chunks::Paged(page)) => message.page = page.to_bytes(),
            Body::Folder(page) => {
                (message.kind, message.page) = (FOLDER, Reference::join(page.as_slice()))
            }
            Body::Link(target) => (message.kind, message.target) = (LINK, target.clone()),
        }
        message
    }

    fn from_message(message: EntryMessage) -> Option<Self> {
        let EntryMessage { name, kind, mode, seconds, nanos, size, chunks, page, target } = message;
        let page =
            if page.is_empty() { None } else { Some(Reference::parse(&page, MAX_PAGE_LEN)?) };
        let is_target = (1..=MAX_PATH_LEN).contains(&target.len()) && !target.contains(&0);
        let (body, bits) = match (kind, page) {
            (FILE, Some(page)) => (Body::File(Chunks::Paged(page)), FILE_MODE_BITS),
            (FILE, None) => {
                let chunks = Reference::parse_chunks(&chunks)
                    .filter(|all| all.len() <= MAX_INLINE_CHUNKS)?;
                (chunks.iter().map(|chunk| u64::from(chunk.size)).sum::<u64>() == size)
                    .then_some(())?;
                (Body::File(Chunks::Inline(chunks)), FILE_MODE_BITS)
            }
            (FOLDER, page) if page.is_some() || size == 0 => (Body::Folder(page), FOLDER_MODE_BITS),
            (LINK, None) if is_target && size == 0 => (Body::Link(target), 0),
            _ => return None,
        };
        (nanos < 1_000_000_000).then_some(Self {
            name,
            mode: mode & bits,
            modified: Time { seconds, nanos },
            size,
            body,
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.to_message().encode_to_vec()
    }

    /// Reads the entry of the top folder.
    pub(super) fn parse_top(bytes: &[u8]) -> Option<Self> {
        let entry = Self::from_message(EntryMessage::decode(bytes).ok()?)?;
        (entry.name.is_empty() && matches!(entry.body, Body::Folder(_))).then_some(entry)
    }

    /// It takes no more than this many bytes in a page.
    pub(super) fn max_len(&self) -> usize {
        64 + self.name.len()
            + match &self.body {
                Body::File(Chunks::Inline(chunks)) => chunks.len() * Reference::LEN,
                Body::Link(target) => target.len(),
                _ => Reference::LEN,
            }
    }
}

impl Page {
    pub(super) fn height(&self) -> u32 {
        if let Self::Inner { height, .. } = self { *height } else { 0 }
    }

    /// The sum of the sizes below it, unless that overflows.
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Entries(entries) => {
                entries.iter().map(|entry| entry.size).try_fold(0, u64::checked_add)
            }
            Self::Chunks(chunks) => Some(chunks.iter().map(|chunk| u64::from(chunk.size)).sum()),
            Self::Inner { children, .. } => {
                children.iter().map(|child| child.size).try_fold(0, u64::checked_add)
            }
        }
    }

    pub(super) fn first_name(&self) -> &[u8] {
        match self {
            Self::Entries(entries) => &entries[0].name,
            Self::Chunks(_) => &[],
            Self::Inner { children, .. } => &children[0].first_name,
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut message = PageMessage { height: self.height(), ..Default::default() };
        let child = |child: &Child| ChildMessage {
            first_name: child.first_name.clone(),
            size: child.size,
            page: child.page.to_bytes(),
        };
        match self {
            Self::Entries(entries) => {
                message.entries = entries.iter().map(Entry::to_message).collect()
            }
            Self::Chunks(chunks) => message.chunks = Reference::join(chunks),
            Self::Inner { children, .. } => message.children = children.iter().map(child).collect(),
        }
        message.encode_to_vec()
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let PageMessage { height, entries, chunks, children } = PageMessage::decode(bytes).ok()?;
        let entry = |message: EntryMessage| {
            Entry::from_message(message).filter(|entry| is_name(&entry.name))
        };
        let child = |ChildMessage { first_name, size, page }| {
            Some(Child { first_name, size, page: Reference::parse(&page, MAX_PAGE_LEN)? })
        };
        Some(match (height, entries.len(), chunks.len(), children.len()) {
            (0, 1.., 0, 0) => Self::Entries(entries.into_iter().map(entry).collect::<Option<_>>()?),
            (0, 0, 1.., 0) => Self::Chunks(Reference::parse_chunks(&chunks)?),
            (1..=MAX_HEIGHT, 0, 0, 1..) => Self::Inner {
                height,
                children: children.into_iter().map(child).collect::<Option<_>>()?,
            },
            _ => return None,
        })
    }
}
