//! Building the pages of an index, from the bottom up.
//!
//! A page ends where the hash of an item says, as a chunk does. So one more entry changes one page on each level.

use super::{
    chunks::Keys,
    format::{Body, Child, Chunks, Entry, Hash, MAX_INLINE_CHUNKS, MAX_PAGE_LEN, Page, Reference},
    tree::Node,
};
use crate::Error;

/// A page has at least this many items unless it is full or the last, and then about [`SPACING`] more.
const MIN_ITEMS: usize = 16;
const SPACING: u8 = 128;
/// The bytes of a page besides its items, at most.
const PAGE_OVERHEAD: usize = 16;

/// Stores the bytes of a page, and says where they are.
pub(super) type StorePage<'a> = &'a mut dyn FnMut(&[u8]) -> Result<Reference, Error>;

struct Builder<'a> {
    keys: &'a Keys,
    store: StorePage<'a>,
}

/// Stores the pages for these nodes, and returns the entry of the top folder.
pub(super) fn build(nodes: &[Node], keys: &Keys, store: StorePage<'_>) -> Result<Entry, Error> {
    let mut builder = Builder { keys, store };
    // The folders around the current node, the outermost first, each with its entries so far.
    let mut open: Vec<(Entry, Level<Entry>)> = Vec::new();
    for node in nodes.iter().filter(|node| !node.is_unread) {
        while open.len() > node.depth {
            builder.close_folder(&mut open)?;
        }
        let mut entry = node.entry.clone();
        match &mut entry.body {
            Body::Folder(_) => {
                open.push((entry, Level::default()));
                continue;
            }
            Body::File(Chunks::Inline(chunks)) if chunks.len() > MAX_INLINE_CHUNKS => {
                let mut level = Level::default();
                for chunk in chunks {
                    builder.push(&mut level, (*chunk, Reference::LEN, chunk.hash), Page::Chunks)?;
                }
                let top = builder.finish(level, Page::Chunks)?.expect("there are chunks");
                entry.body = Body::File(Chunks::Paged(top.page));
            }
            _ => {}
        }
        builder.add_entry(&mut open, entry)?;
    }
    loop {
        if let Some(top) = builder.close_folder(&mut open)? {
            return Ok(top);
        }
    }
}

/// One level of a list: the pages that are complete, and the items of the next.
struct Level<T> {
    pages: Vec<Child>,
    items: Vec<T>,
    len: usize,
}

impl<T> Default for Level<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), items: Vec::new(), len: 0 }
    }
}

impl Builder<'_> {
    /// Adds an entry to the innermost folder, or returns it if there is none.
    fn add_entry(
        &mut self,
        open: &mut [(Entry, Level<Entry>)],
        entry: Entry,
    ) -> Result<Option<Entry>, Error> {
        let Some((_, level)) = open.last_mut() else { return Ok(Some(entry)) };
        let (len, hash) = (entry.max_len(), self.keys.hash(&entry.name));
        self.push(level, (entry, len, hash), Page::Entries).map(|()| None)
    }

    /// Completes the innermost folder, and returns its entry if it is the top one.
    fn close_folder(
        &mut self,
        open: &mut Vec<(Entry, Level<Entry>)>,
    ) -> Result<Option<Entry>, Error> {
        let (folder, level) = open.pop().expect("the first node is the top folder");
        let top = self.finish(level, Page::Entries)?;
        let size = top.as_ref().map_or(0, |top| top.size);
        self.add_entry(open, Entry { size, body: Body::Folder(top.map(|top| top.page)), ..folder })
    }

    /// Adds an item with its most bytes and its hash.
    fn push<T>(
        &mut self,
        level: &mut Level<T>,
        (item, len, hash): (T, usize, Hash),
        page: impl Fn(Vec<T>) -> Page,
    ) -> Result<(), Error> {
        if level.len + len > MAX_PAGE_LEN as usize - PAGE_OVERHEAD {
            self.close_page(level, &page)?;
        }
        level.items.push(item);
        level.len += len;
        if level.items.len() >= MIN_ITEMS && hash[0].is_multiple_of(SPACING) {
            self.close_page(level, &page)?;
        }
        Ok(())
    }

    fn close_page<T>(
        &mut self,
        level: &mut Level<T>,
        page: impl Fn(Vec<T>) -> Page,
    ) -> Result<(), Error> {
        if !level.items.is_empty() {
            let page = page(std::mem::take(&mut level.items));
            let size = page.size().expect("all these bytes are on one machine");
            level.pages.push(Child {
                first_name: page.first_name().to_vec(),
                size,
                page: (self.store)(&page.to_bytes())?,
            });
            level.len = 0;
        }
        Ok(())
    }

    /// Adds levels above this one until a single page is left, and returns that unless there were no items.
    fn finish<T>(
        &mut self,
        mut level: Level<T>,
        page: impl Fn(Vec<T>) -> Page,
    ) -> Result<Option<Child>, Error> {
        self.close_page(&mut level, page)?;
        let (mut pages, mut height) = (level.pages, 0);
        while pages.len() > 1 {
            height += 1;
            let (mut above, inner) =
                (Level::default(), |children: Vec<Child>| Page::Inner { height, children });
            for child in pages {
                let (len, hash) = (32 + Reference::LEN + child.first_name.len(), child.page.hash);
                self.push(&mut above, (child, len, hash), inner)?;
            }
            self.close_page(&mut above, inner)?;
            pages = above.pages;
        }
        Ok(pages.pop())
    }
}
