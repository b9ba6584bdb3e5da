//! Passing on the bytes of an object a piece at a time, while the next piece is being fetched.

use std::{collections::VecDeque, fmt, mem, ops::Range, sync::Arc};

use bytes::Bytes;
use floe_codec::{BlobId, Check, Content, Span};
use floe_p2p::load;
use futures::{
    FutureExt as _, Stream, StreamExt as _, TryStreamExt as _,
    future::{BoxFuture, RemoteHandle},
    stream,
};

use super::{CONCURRENT_LOOKUPS, Objects};
use crate::Error;

/// The most bytes in one chunk of a download.
const CHUNK: u64 = 128 << 10;

/// A fetch that runs in a task of its own, and that stops when this is dropped.
pub(super) type Fetch = RemoteHandle<Result<Content, Error>>;

pub(super) fn spawn_fetch(
    fetch: impl Future<Output = Result<Content, Error>> + Send + 'static,
) -> Fetch {
    let (task, handle) = fetch.boxed().remote_handle();
    tokio::spawn(task);
    handle
}

/// Bytes that lie in no blob as they are, but have to be decoded or decrypted.
pub(super) trait RangeSource: Send + Sync {
    /// Returns the first bytes of a range that is not empty and lies within it, or all of them.
    fn read(&self, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>>;
}

impl fmt::Debug for dyn RangeSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RangeSource")
    }
}

/// The bytes of an object, which are fetched shortly before they are taken. Each has been checked against the ID.
///
/// A failure does not skip anything, so the call that has failed can be repeated.
#[derive(Debug)]
pub struct Download {
    objects: Objects,
    object_size: u64,
    /// The next bytes, which have been fetched already.
    fetched: Content,
    /// The fetch of the next piece starts when no more than this many of them are left.
    low_water_mark: u64,
    /// Where the bytes after those are.
    spans: VecDeque<Span>,
    /// If this is set, the one span is a range of it, and not of that span's blob.
    source: Option<Arc<dyn RangeSource>>,
    /// The fetch of the first bytes of the first span, if it has started.
    next: Option<Fetch>,
    /// Whether an earlier piece came from the first span too.
    is_span_begun: bool,
    /// A manifest may lie about the length of a part, until that has been compared with the network's word.
    are_lengths_verified: bool,
}

impl Objects {
    /// A download of these spans, one after the other. They must come from [`Self::locate`].
    #[doc(hidden)]
    pub fn concatenate(&self, mut spans: Vec<Span>) -> Download {
        spans.retain(|span| !span.range.is_empty());
        let object_size = spans.iter().map(|span| span.range.end - span.range.start).sum();
        Download { object_size, spans: spans.into(), ..self.serve(Content::default()) }
    }

    /// A download of all `size` bytes of a source, which belongs to the object with this blob.
    pub(super) fn download_from(
        &self,
        blob: BlobId,
        size: u64,
        source: Arc<dyn RangeSource>,
    ) -> Download {
        Download {
            source: Some(source),
            ..self.concatenate(vec![Span { blob, blob_len: size, range: 0..size }])
        }
    }

    /// A download of bytes that are at hand.
    #[doc(hidden)]
    pub fn serve(&self, data: Content) -> Download {
        Download {
            objects: self.clone(),
            object_size: data.len(),
            fetched: data,
            low_water_mark: 0,
            spans: VecDeque::new(),
            source: None,
            next: None,
            is_span_begun: false,
            are_lengths_verified: true,
        }
    }
}

impl Download {
    /// Another download of a range of the remaining bytes.
    pub(super) fn part(&self, range: Range<u64>) -> Self {
        let (objects, fetched, spans, source) =
            (self.objects.clone(), self.fetched.clone(), self.spans.clone(), self.source.clone());
        let mut part =
            Self { objects, fetched, spans, source, next: None, is_span_begun: false, ..*self };
        part.narrow(range);
        part
    }

    /// Marks the lengths of its blobs as a manifest's claims.
    pub(super) fn with_unverified_lengths(self) -> Self {
        Self { are_lengths_verified: false, ..self }
    }

    /// Makes it a range of a larger object.
    pub(super) fn with_object_size(self, object_size: u64) -> Self {
        Self { object_size, ..self }
    }

    /// Takes its first bytes from a fetch that is under way.
    pub(super) fn with_fetch(self, fetch: Option<Fetch>) -> Self {
        Self { next: fetch, ..self }
    }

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
        // A reader who stops early, as a video player does when it seeks, should not cost another piece.
        if self.fetched.len() <= self.low_water_mark {
            self.start_fetch();
        }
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
        self.start_fetch();
        Ok(Some(mem::take(&mut self.fetched)).filter(|piece| !piece.is_empty()))
    }

    /// Fetches the next bytes, unless some are at hand or none are left.
    #[doc(hidden)]
    pub async fn prefetch(&mut self) -> Result<(), Error> {
        if !self.fetched.is_empty() {
            return Ok(());
        }
        self.start_fetch();
        let (Some(fetch), Some(span)) = (&mut self.next, self.spans.front_mut()) else {
            return Ok(());
        };
        let piece = fetch.await;
        self.next = None;
        self.fetched = piece?;
        if self.fetched.is_empty() {
            return Err(Error::NoFile(span.blob));
        }
        span.range.start += self.fetched.len();
        (self.low_water_mark, self.is_span_begun) =
            (self.fetched.len() / 2, !span.range.is_empty());
        if span.range.is_empty() {
            self.spans.pop_front();
        }
        Ok(())
    }

    /// Starts to fetch the next piece, unless that is under way or there is none.
    fn start_fetch(&mut self) {
        let (None, Some(span)) = (&self.next, self.spans.front().cloned()) else { return };
        if let Some(source) = self.source.clone() {
            self.next = Some(spawn_fetch(async move { source.read(span.range).await }));
            return;
        }
        let (objects, is_first) = (self.objects.clone(), !self.is_span_begun);
        // Reading a whole span verifies its length anyway.
        let verifies = is_first && !self.are_lengths_verified && !objects.reads_whole_blobs;
        self.next = Some(spawn_fetch(async move {
            if verifies {
                objects.verify_length(&span).await?;
            }
            let piece = objects.read_start(&span).await?;
            if is_first {
                objects.read_ahead(&span).await;
            }
            Ok(piece)
        }));
    }

    /// Keeps only this range of the remaining bytes.
    #[doc(hidden)]
    pub fn narrow(&mut self, range: Range<u64>) {
        if range.start == 0 && range.end >= self.remaining() {
            return;
        }
        (self.next, self.is_span_begun) = (None, false);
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
        if self.objects.check != check {
            (self.objects.check, self.next) = (check, None);
        }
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
