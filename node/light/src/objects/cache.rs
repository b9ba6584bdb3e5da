//! Verified bytes and indexes that were read lately, and a budget of memory for fetching them.
//!
//! The cache never says whether a blob is still stored. Its callers ask the network for that.

mod entries;
mod memory;
mod read_ahead;
mod rows;
mod segments;

use std::{ops::Range, slice, sync::Arc};

use floe_codec::{BlobId, Check, Content, Span, quilt::Patch};
use floe_p2p::load;
use futures::future::OptionFuture;
use moka::future;

pub use self::entries::MAX_CACHED_FILES;
use self::{
    entries::{Entries, Entry, Key, compact, data_cache, get_or_fetch, index_cache},
    memory::{MemoryBudget, Reservation},
    read_ahead::ReadAhead,
    rows::RowCache,
    segments::Segments,
};
use super::{
    get::{WINDOW, is_streamed},
    list::Index,
};
use crate::{Client, Error};

/// A sliver is taken to be at most this fraction of its blob. With fewer shards, all blobs are small.
const SLIVERS_PER_BLOB: u64 = 128;

pub(super) struct Cache {
    size: u64,
    /// Whole blobs, patches and segments of rows, which share one bound.
    entries: Entries,
    indexes: future::Cache<BlobId, Index>,
    rows: Arc<RowCache>,
    read_ahead: ReadAhead,
    memory: MemoryBudget,
}

/// The keys under which a blob may be that will do for a reader with this check.
fn blob_keys(id: BlobId, check: Check) -> impl Iterator<Item = Key> {
    let suffices = move |is_strict: &bool| *is_strict || check != Check::Strict;
    [false, true].into_iter().filter(suffices).map(move |is_strict| Key::Blob { id, is_strict })
}

fn is_whole(span: &Span) -> bool {
    span.range == (0..span.blob_len)
}

impl Cache {
    pub(super) fn new(size: u64) -> Self {
        let (entries, memory) = (data_cache(size), MemoryBudget::default());
        let rows = Arc::new(RowCache::new(Segments::new(entries.clone(), size), memory.clone()));
        let read_ahead = ReadAhead::new(rows.clone(), size);
        Self { size, entries, indexes: index_cache(size), rows, read_ahead, memory }
    }

    /// Returns the first bytes of a span, or all of them.
    pub(super) async fn read(
        &self,
        client: &Client,
        span: &Span,
        check: Check,
    ) -> Result<Content, Error> {
        for key in blob_keys(span.blob, check) {
            if let Some(Entry::Blob(whole)) = self.entries.get(&key).await {
                return Ok(whole.slice(span.range.clone()));
            }
        }
        if check == Check::Strict {
            return Ok(self.whole(client, span, check).await?.slice(span.range.clone()));
        }
        if is_streamed(span, check) {
            // Rebuilding makes every node read its slivers, so it is not done for each window.
            let range = span.range.start..span.range.start + WINDOW;
            if let Some(window) = self.rows.read(client, span, range, false).await? {
                return Ok(window);
            }
        }
        // A download of a whole blob can turn to any node, so it is better unless some rows are at hand.
        let is_by_rows = !is_whole(span) || (span.blob_len <= WINDOW && self.rows.has_any(span));
        if is_by_rows
            && let Some(start) = self.rows.read(client, span, span.range.clone(), true).await?
        {
            return Ok(start);
        }
        // A range is always checked, so the blob that has to be decoded for one can be kept.
        let check = if is_whole(span) { check } else { Check::Default };
        let whole = self.whole(client, span, check).await?;
        if check == Check::Default && whole.len() > self.size {
            self.rows.keep_part_of(client, span, &whole).await?;
        }
        Ok(whole.slice(span.range.clone()))
    }

    /// Takes note of a read of a span. If it follows another, the next rows are fetched in the background.
    pub(super) async fn read_ahead(&self, client: &Client, span: &Span) {
        let is_one_download = is_whole(span) && span.blob_len <= WINDOW;
        if !is_one_download && !self.has_whole(span.blob, Check::Default) {
            self.read_ahead.record(client, span, self.memory.is_half_free()).await;
        }
    }

    fn has_whole(&self, blob: BlobId, check: Check) -> bool {
        blob_keys(blob, check).any(|key| self.entries.contains_key(&key))
    }

    /// Memory for downloading a blob before its length is known. There is none if the cache may have
    /// some of the blob, or if the memory is better left to other reads.
    pub(super) fn reserve_early(&self, blob: BlobId, check: Check) -> Option<Reservation> {
        let is_known = self.has_whole(blob, check) || self.read_ahead.has_seen(blob);
        if is_known { None } else { self.memory.reserve_spare() }
    }

    /// All of the blob that a span lies in.
    async fn whole(&self, client: &Client, span: &Span, check: Check) -> Result<Content, Error> {
        let whole = self.download(client, span.blob, check, Some(span.blob_len)).await?;
        (whole.len() == span.blob_len).then_some(whole).ok_or(Error::NoFile(span.blob))
    }

    /// A whole blob, which is kept if it was checked. Without a `len`, the caller must have reserved memory.
    pub(super) async fn download(
        &self,
        client: &Client,
        id: BlobId,
        check: Check,
        len: Option<u64>,
    ) -> Result<Content, Error> {
        let fetch = async {
            let _memory = OptionFuture::from(len.map(|len| self.memory.reserve(len))).await;
            compact(client.download(id, check).await?).await
        };
        if check == Check::Skip {
            return fetch.await;
        }
        let key = Key::Blob { id, is_strict: check == Check::Strict };
        match get_or_fetch(&self.entries, key, async { fetch.await.map(Entry::Blob) }).await? {
            Entry::Blob(whole) => Ok(whole),
            _ => unreachable!("the key is that of a blob"),
        }
    }

    /// Parses a blob as a manifest, unless its length shows that it is none.
    pub(super) async fn manifest<T>(
        &self,
        client: &Client,
        span: &Span,
        has_len: fn(u64) -> bool,
        parse: fn(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        if !has_len(span.blob_len) {
            return Ok(None);
        }
        let manifest = self.whole(client, span, Check::Default).await?;
        let _memory = self.memory.reserve(span.blob_len).await;
        Ok(parse(&load(manifest).await?))
    }

    pub(super) async fn patch(
        &self,
        client: &Client,
        quilt: &Span,
        columns: Range<u16>,
    ) -> Result<Patch, Error> {
        let fetch = async {
            let len = quilt.blob_len / SLIVERS_PER_BLOB * columns.len() as u64;
            let _memory = self.memory.reserve(quilt.blob_len.min(len)).await;
            let patch = client.read_patches(quilt.blob, slice::from_ref(&columns)).await?.remove(0);
            Ok(Entry::Patch(Patch { data: compact(patch.data).await?, ..patch }))
        };
        match get_or_fetch(&self.entries, Key::Patch(quilt.blob, columns.clone()), fetch).await? {
            Entry::Patch(patch) => Ok(patch),
            _ => unreachable!("the key is that of a patch"),
        }
    }

    pub(super) async fn index(&self, client: &Client, quilt: &Span) -> Result<Index, Error> {
        let fetch = async {
            let _memory = self.memory.reserve(quilt.blob_len / SLIVERS_PER_BLOB).await;
            Ok(client.list_quilt(quilt.blob).await?.into())
        };
        get_or_fetch(&self.indexes, quilt.blob, fetch).await
    }

    pub(super) async fn cached_index(&self, quilt: BlobId) -> Option<Index> {
        self.indexes.get(&quilt).await
    }
}
