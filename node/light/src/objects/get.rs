//! Reading the bytes of an object, all of them or a range, a piece at a time.

use std::{
    collections::VecDeque,
    mem,
    ops::{Bound, Range, RangeBounds},
    slice,
};

use bytes::Bytes;
use floe_codec::{AnyId, BlobId, Check, Content, Span, quilt::Patch};
use floe_p2p::load;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};

use super::{CONCURRENT_LOOKUPS, Objects, error::wrong_kind};
use crate::{Client, Error};

/// A longer read is passed on as its slivers arrive, about this many bytes at a time.
pub(super) const WINDOW: u64 = 32 << 20;
/// The most bytes in one chunk of a download.
const CHUNK: u64 = 128 << 10;

/// Whether a span is read window by window. The strict check needs all of a blob at once.
pub(super) fn is_streamed(span: &Span, check: Check) -> bool {
    span.range.end - span.range.start > WINDOW && check != Check::Strict
}

/// Reads the start of a span straight from the owners of its slivers. `None` if the first of them fails.
pub(super) async fn read_window(client: &Client, span: &Span) -> Result<Option<Content>, Error> {
    let Range { start, end } = span.range;
    let window = client.read_ahead(span.blob, start..start + WINDOW).await?;
    Ok((!window.is_empty()).then(|| window.slice(0..end - start)))
}

fn to_range(bounds: impl RangeBounds<u64>) -> Range<u64> {
    let start = match bounds.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match bounds.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    start..end.max(start)
}

/// The bytes of an object, which are fetched as they are taken. Each has been checked against the ID.
///
/// A failure does not skip anything, so the call that has failed can be repeated.
#[derive(Debug)]
pub struct Download {
    objects: Objects,
    object_size: u64,
    /// The next bytes, which have been fetched already.
    fetched: Content,
    /// Where the bytes after those are.
    spans: VecDeque<Span>,
    /// A manifest may lie about the length of a part, until that has been compared with the network's word.
    are_lengths_verified: bool,
}

impl Objects {
    /// Reads a blob, a large file or one file of a folder. Give `..` for all of it. Of a range it returns
    /// the bytes that the object has, and fetches only the slivers that hold them.
    pub async fn get(&self, id: &AnyId, range: impl RangeBounds<u64>) -> Result<Download, Error> {
        let range = to_range(range);
        let mut download = match *id {
            AnyId::Blob(blob) if self.reads_whole_blobs => {
                if self.check != Check::Strict && range != (0..u64::MAX) {
                    let part = self.client.read_range(blob, range).await?;
                    return Ok(Download { object_size: part.blob_len, ..self.serve(part.data) });
                }
                self.serve(self.client.download(blob, self.check).await?)
            }
            AnyId::Blob(blob) => self.concatenate(vec![self.locate(blob).await?]),
            AnyId::File(manifest) => {
                let file = self.read_manifest(manifest, self.client.read_large_file(manifest));
                let spans = file.await?.into_spans(0..u64::MAX).collect();
                Download { are_lengths_verified: false, ..self.concatenate(spans) }
            }
            AnyId::Patch(quilt, ref columns) => {
                self.check_quilt(quilt).await?;
                self.serve(self.read_patch(quilt, columns.clone()).await?.data)
            }
            _ => return Err(wrong_kind(id)),
        };
        download.narrow(range);
        Ok(download)
    }

    /// A download of these spans, one after the other. They must come from [`Self::locate`].
    #[doc(hidden)]
    pub fn concatenate(&self, mut spans: Vec<Span>) -> Download {
        spans.retain(|span| !span.range.is_empty());
        let object_size = spans.iter().map(|span| span.range.end - span.range.start).sum();
        Download { object_size, spans: spans.into(), ..self.serve(Content::default()) }
    }

    /// A download of bytes that are at hand.
    #[doc(hidden)]
    pub fn serve(&self, data: Content) -> Download {
        Download {
            objects: self.clone(),
            object_size: data.len(),
            fetched: data,
            spans: VecDeque::new(),
            are_lengths_verified: true,
        }
    }

    /// One file of a quilt, with its name and its tags.
    #[doc(hidden)]
    pub async fn read_patch(&self, quilt: BlobId, columns: Range<u16>) -> Result<Patch, Error> {
        match &self.cache {
            Some(cache) => cache.patch(&self.client, &self.locate(quilt).await?, columns).await,
            None => Ok(self.client.read_patches(quilt, slice::from_ref(&columns)).await?.remove(0)),
        }
    }

    /// Applies the strict check, if that is wanted, to a quilt of which only some files will be read.
    pub(super) async fn check_quilt(&self, quilt: BlobId) -> Result<(), Error> {
        if self.check == Check::Strict {
            self.client.download(quilt, self.check).await?;
        }
        Ok(())
    }

    async fn verify_length(&self, span: &Span) -> Result<(), Error> {
        match self.locate(span.blob).await?.blob_len == span.blob_len {
            true => Ok(()),
            false => Err(Error::NoFile(span.blob)),
        }
    }

    /// Returns the first bytes of a span, or all of them.
    async fn read_start(&self, span: &Span) -> Result<Content, Error> {
        if let Some(cache) = &self.cache {
            return cache.read(&self.client, span, self.check).await;
        }
        if !self.reads_whole_blobs
            && is_streamed(span, self.check)
            && let Some(window) = read_window(&self.client, span).await?
        {
            return Ok(window);
        }
        self.client.read_span(span, self.check).await
    }
}

impl Download {
    /// The size of the whole object in bytes, whatever range is being read.
    pub fn object_size(&self) -> u64 {
        self.object_size
    }

    /// The number of bytes that have not been taken yet.
    pub fn remaining(&self) -> u64 {
        let spans = self.spans.iter().map(|span| span.range.end - span.range.start);
        self.fetched.len() + spans.sum::<u64>()
    }

    /// Takes the next few bytes, or returns `None` after the last.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.prefetch().await?;
        let chunk = load(self.fetched.slice(0..CHUNK)).await?;
        // Even an empty slice would keep its temporary file open.
        self.fetched = match self.fetched.slice(CHUNK..u64::MAX) {
            rest if rest.is_empty() => Content::default(),
            rest => rest,
        };
        Ok((!chunk.is_empty()).then_some(chunk))
    }

    /// Takes all the remaining bytes into memory. For an ID from a stranger, look at
    /// [`remaining`](Self::remaining) first.
    pub async fn bytes(mut self) -> Result<Bytes, Error> {
        let mut pieces = Vec::new();
        while let Some(piece) = self.next_piece().await? {
            pieces.push(piece);
        }
        Ok(load(pieces.into_iter().collect()).await?)
    }

    /// The remaining chunks as a stream, which ends after its first error.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + 'static {
        let next = |mut download: Self| async move {
            Ok(download.chunk().await?.map(|chunk| (chunk, download)))
        };
        stream::try_unfold(self, next).boxed()
    }

    /// Takes all that one fetch gives, which may be in temporary files, or returns `None` after the last.
    #[doc(hidden)]
    pub async fn next_piece(&mut self) -> Result<Option<Content>, Error> {
        self.prefetch().await?;
        Ok(Some(mem::take(&mut self.fetched)).filter(|piece| !piece.is_empty()))
    }

    /// Fetches the next bytes, unless some are at hand or none are left.
    #[doc(hidden)]
    pub async fn prefetch(&mut self) -> Result<(), Error> {
        let Some(span) = self.spans.front_mut().filter(|_| self.fetched.is_empty()) else {
            return Ok(());
        };
        // Reading a whole span verifies its length anyway.
        if !self.are_lengths_verified && !self.objects.reads_whole_blobs {
            self.objects.verify_length(span).await?;
        }
        self.fetched = self.objects.read_start(span).await?;
        if self.fetched.is_empty() {
            return Err(Error::NoFile(span.blob));
        }
        span.range.start += self.fetched.len();
        if span.range.is_empty() {
            self.spans.pop_front();
        }
        Ok(())
    }

    /// Keeps only this range of the remaining bytes.
    #[doc(hidden)]
    pub fn narrow(&mut self, range: Range<u64>) {
        let mut offset = self.fetched.len();
        self.fetched = self.fetched.slice(range.clone());
        self.spans.retain_mut(|span| {
            let (first, len) = (span.range.start, span.range.end - span.range.start);
            let [start, end] =
                [range.start, range.end].map(|at| first + at.saturating_sub(offset).min(len));
            (span.range, offset) = (start..end, offset + len);
            start < end
        });
    }

    /// Applies this check to the bytes that have not been fetched yet.
    #[doc(hidden)]
    pub fn set_check(&mut self, check: Check) {
        self.objects.check = check;
    }

    /// The number of blobs that are still to be fetched.
    #[doc(hidden)]
    pub fn blob_count(&self) -> usize {
        self.spans.len()
    }

    /// Makes sure now that each of those blobs is stored, may be served and has the length that it should.
    #[doc(hidden)]
    pub async fn verify_blobs(&mut self) -> Result<(), Error> {
        if !self.are_lengths_verified {
            let checks =
                Vec::from_iter(self.spans.iter().map(|span| self.objects.verify_length(span)));
            stream::iter(checks).buffered(CONCURRENT_LOOKUPS).try_collect::<()>().await?;
        }
        self.are_lengths_verified = true;
        Ok(())
    }
}
