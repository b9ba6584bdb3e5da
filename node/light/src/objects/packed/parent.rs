//! Reading what an earlier version of a folder has to share with the next.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    path::PathBuf,
    sync::Arc,
};

use super::{
    FileTree, Index, Root,
    chunks::Keys,
    format::{Body, Chunks, Hash, Reference},
    traverse::{ChunkCursor, PageLoader, Traversal, Visit},
    tree::PathCursor,
};
use crate::{
    Encryption, Error,
    objects::{
        Objects,
        error::unsuitable,
        packs::{Location, PackReader, PackSource},
    },
};

/// The most chunks that a writer remembers, to keep equal ones once. They are those of some 500 GB.
pub(super) const MAX_KNOWN_CHUNKS: usize = 3_500_000;

pub(super) struct Parent {
    pub(super) packs: PackReader,
    pub(super) chunks: HashMap<Hash, Location>,
    /// Equal pages are there several times, since none may be referred to twice.
    pub(super) pages: BTreeSet<Reference>,
}

impl fmt::Debug for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Parent").finish_non_exhaustive()
    }
}

impl FileTree {
    /// Reads the parent's index, if there is one and that has not been done.
    pub(in crate::objects) async fn read_parent(&mut self, objects: &Objects) -> Result<(), Error> {
        match self.parent_id.filter(|_| self.parent.is_none()) {
            Some(id) => {
                self.compare_with(objects.read_root(id).await?, objects.pack_source()).await
            }
            None => Ok(()),
        }
    }

    /// Takes the chunks of each file that has the same path, size and time in the parent.
    pub(super) async fn compare_with(
        &mut self,
        root: Root,
        source: Arc<dyn PackSource>,
    ) -> Result<(), Error> {
        let keys = Keys::new(self.encryption.as_ref().map(Encryption::folder_key));
        match (root.is_encrypted(), self.encryption.is_some()) {
            (true, false) => Err("the parent is encrypted; give the same --encrypt as for it"),
            (false, true) => Err("the parent is not encrypted, so nothing can be shared with it; leave out --parent"),
            (true, true) if root.top(&keys).is_err() => Err("the parent was encrypted by another wallet or for other recipients; give the same ones, or leave out --parent"),
            _ => Ok(()),
        }
        .map_err(unsuitable)?;
        let index = Index::new(root, keys, source)?;
        let mut loader = PageLoader::for_many(index.clone());
        loader.log = Some(Vec::new());
        let mut traversal = Traversal::new(loader, PathBuf::new(), &index.top, true);

        // Both trees are in the same order, so one pass through each finds all pairs.
        let (mut nodes, mut cursor) =
            (Arc::make_mut(&mut self.nodes).iter_mut(), PathCursor::new(PathBuf::new()));
        let mut next = || nodes.next().map(|node| (cursor.advance(node).to_owned(), node));
        let (mut local, mut chunks) = (next(), HashMap::new());
        while let Some(visit) = traversal.next().await? {
            let Visit::Entry(old) = visit else { continue };
            let Body::File(list) = &old.body else { continue };
            while local.as_ref().is_some_and(|(path, _)| path < traversal.path()) {
                local = next();
            }
            let mut unchanged = local.as_mut().filter(|(path, node)| {
                path == traversal.path()
                    && !self.reads_all
                    && node.is_unread
                    && (node.entry.size, node.entry.modified) == (old.size, old.modified)
            });
            let (mut list, mut all) = (ChunkCursor::new(list, old.size, 0), Vec::new());
            while let Some((_, chunk)) = list.next(&mut traversal.loader).await? {
                index.packs.pack_of(chunk.location)?;
                if chunks.len() < MAX_KNOWN_CHUNKS {
                    chunks.entry(chunk.hash).or_insert(chunk.location);
                }
                all.extend(unchanged.is_some().then_some(chunk));
            }
            if let Some((_, node)) = &mut unchanged {
                all.shrink_to_fit();
                (node.entry.body, node.is_unread) = (Body::File(Chunks::Inline(all)), false);
            }
        }
        let pages = traversal.loader.log.into_iter().flatten().collect();
        self.parent = Some(Parent { packs: index.packs, chunks, pages }.into());
        Ok(())
    }
}
