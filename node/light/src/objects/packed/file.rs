//! Reading ranges of one file in a packed folder.

use std::ops::Range;

use floe_codec::Content;
use floe_p2p::compute;
use futures::{FutureExt as _, future::BoxFuture};

use super::{
    Index,
    format::{Chunks, Reference},
    traverse::{ChunkCursor, PageLoader},
};
use crate::{Error, objects::download::RangeSource};

/// About this many bytes of a file are fetched and decoded at a time.
const WINDOW: u64 = 8 << 20;

pub(super) struct PackedFile {
    pub(super) index: Index,
    pub(super) chunks: Chunks,
    pub(super) size: u64,
}

impl RangeSource for PackedFile {
    fn read(&self, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>> {
        let read = async move {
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
            let keys = self.index.keys.clone();
            let decode = move || {
                let plain = chunks.into_iter().zip(stored).map(|(chunk, stored)| {
                    Ok(Content::from(keys.decode(chunk, &stored)?.into_owned()))
                });
                plain.collect::<Result<Content, Error>>()
            };
            Ok(compute(decode).await?.slice(range.start - first..range.end - first))
        };
        read.boxed()
    }
}
