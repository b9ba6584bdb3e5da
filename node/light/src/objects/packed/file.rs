//! Reading ranges of one file in a packed folder.

use std::ops::Range;

use floe_codec::{Content, Spool};
use floe_p2p::compute;
use futures::{FutureExt as _, future::BoxFuture};
use tokio::sync::Semaphore;

use super::{
    Index,
    format::{Chunks, Reference},
    traverse::{ChunkCursor, PageLoader},
};
use crate::{Error, objects::download::RangeSource};

/// About this many bytes of a file are fetched and decoded at a time.
const WINDOW: u64 = 4 << 20;
/// The rest of a window waits for its reader in a temporary file, since a server's clients may be slow.
const IN_MEMORY: u64 = 256 << 10;
/// Bounds the windows that a process has in memory while it fetches and decodes them.
static WINDOWS: Semaphore = Semaphore::const_new(32);

pub(super) struct PackedFile {
    pub(super) index: Index,
    pub(super) chunks: Chunks,
    pub(super) size: u64,
}

impl RangeSource for PackedFile {
    fn read(&self, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>> {
        let read = async move {
            let _turn = WINDOWS.acquire().await;
            let (mut loader, end) = (
                PageLoader::for_lookup(self.index.clone()),
                range.end.min(range.start.saturating_add(WINDOW)),
            );
            let mut cursor = ChunkCursor::new(&self.chunks, self.size, range.start);
            let (mut chunks, mut first): (Vec<Reference>, u64) = (Vec::new(), range.start);
            while let Some((offset, chunk)) = cursor.next(&mut loader).await? {
                first = first.min(offset);
                chunks.push(chunk);
                if offset + u64::from(chunk.size) >= end {
                    break;
                }
            }
            let stored = self
                .index
                .packs
                .read_all(&Vec::from_iter(chunks.iter().map(|chunk| chunk.location)))
                .await?;
            let (keys, spool) = (self.index.keys.clone(), Spool::with_memory(IN_MEMORY));
            let decode = move || {
                let plain = chunks.into_iter().zip(stored).map(|(chunk, stored)| {
                    Ok(spool.keep(keys.decode(chunk, &stored)?.into_owned().into())?)
                });
                plain.collect::<Result<Content, Error>>()
            };
            Ok(compute(decode).await?.slice(range.start - first..range.end - first))
        };
        read.boxed()
    }
}
