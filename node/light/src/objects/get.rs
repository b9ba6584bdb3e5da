//! Reading the bytes of an object, all of them or a range.

use std::{
    ops::{Bound, Range, RangeBounds},
    slice,
};

use floe_codec::{AnyId, BlobId, Check, Content, Span, quilt::Patch};
use tokio::sync::oneshot;

use super::{
    Download, Objects,
    download::{Fetch, spawn_fetch},
    error::wrong_kind,
};
use crate::{Client, Error};

/// A longer read is passed on as its slivers arrive, about this many bytes at a time.
pub(super) const WINDOW: u64 = 32 << 20;

/// Whether a span is read window by window. The strict check needs all of a blob at once.
pub(super) fn is_streamed(span: &Span, check: Check) -> bool {
    span.range.end - span.range.start > WINDOW && check != Check::Strict
}

/// Reads the start of a span straight from the owners of its slivers. `None` if the first of them fails.
async fn read_window(client: &Client, span: &Span) -> Result<Option<Content>, Error> {
    let Range { start, end } = span.range;
    let window = client.read_ahead(span.blob, start..start + WINDOW).await?;
    Ok((!window.is_empty()).then(|| window.slice(0..end - start)))
}

pub(super) fn to_range(bounds: impl RangeBounds<u64>) -> Range<u64> {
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

impl Objects {
    /// Reads a blob, a large file or one file of a folder. Give `..` for all of it. Of a range it returns
    /// the bytes that the object has, and fetches only the slivers that hold them.
    pub async fn get(&self, id: &AnyId, range: impl RangeBounds<u64>) -> Result<Download, Error> {
        let range = to_range(range);
        let mut download = match *id {
            AnyId::Blob(blob) if self.reads_whole_blobs && self.identities.is_none() => {
                if self.check != Check::Strict && range != (0..u64::MAX) {
                    let part = self.client.read_range(blob, range).await?;
                    return Ok(self.serve(part.data).with_object_size(part.blob_len));
                }
                self.serve(self.client.download(blob, self.check).await?)
            }
            AnyId::Blob(blob) if range == (0..u64::MAX) && self.identities.is_none() => {
                self.get_whole(blob).await?
            }
            _ => self.open(id).await?,
        };
        download.narrow(range);
        Ok(download)
    }

    /// Like [`Self::get`] of a whole object, for a caller who may go on to take only a range or nothing.
    /// It fetches none of the bytes of a blob or a large file yet.
    #[doc(hidden)]
    pub async fn open(&self, id: &AnyId) -> Result<Download, Error> {
        // Boxing keeps these large futures out of every caller's stack frame.
        match &self.identities {
            Some(identities) => Box::pin(self.open_encrypted(id, identities)).await,
            None => Box::pin(self.open_stored(id)).await,
        }
    }

    /// A download of the bytes as they are stored, encrypted or not.
    pub(super) async fn open_stored(&self, id: &AnyId) -> Result<Download, Error> {
        Ok(match *id {
            AnyId::Blob(blob) => self.concatenate(vec![self.locate(blob).await?]),
            AnyId::File(manifest) => {
                let spans = self.read_large_file(manifest).await?.into_spans(0..u64::MAX);
                self.concatenate(spans.collect()).with_unverified_lengths()
            }
            AnyId::Patch(quilt, ref columns) => {
                self.check_quilt(quilt).await?;
                self.serve(self.read_patch(quilt, columns.clone()).await?.data)
            }
            _ => return Err(wrong_kind(id)),
        })
    }

    /// Asks for a blob's length and for its bytes at the same time, which saves a round trip. The fetch
    /// is dropped if the blob turns out not to be stored, or to be longer than a window.
    async fn get_whole(&self, blob: BlobId) -> Result<Download, Error> {
        self.check_allowed(blob).await?;
        let (tell_len, len) = oneshot::channel();
        let fetch = self.fetch_early(blob, len);
        let blob_len = self.client.size(blob).await?;
        let fetch = fetch.filter(|_| (1..=WINDOW).contains(&blob_len));
        let _ = tell_len.send(blob_len);
        Ok(self.concatenate(vec![Span { blob, blob_len, range: 0..blob_len }]).with_fetch(fetch))
    }

    /// Starts to fetch a blob whose length is yet to come, unless the cache has a reason to wait for it.
    fn fetch_early(&self, blob: BlobId, len: oneshot::Receiver<u64>) -> Option<Fetch> {
        let memory = match &self.cache {
            Some(cache) => Some(cache.reserve_early(blob, self.check)?),
            None => None,
        };
        let (client, cache, check) = (self.client.clone(), self.cache.clone(), self.check);
        Some(spawn_fetch(async move {
            let download = async {
                match cache {
                    Some(cache) => cache.download(&client, blob, check, None).await,
                    None => client.download(blob, check).await,
                }
            };
            let resize = async {
                let len = len.await.ok();
                Ok((len, memory.zip(len).map(|(memory, len)| memory.shrunk_to(len))))
            };
            let (data, (len, _memory)) = tokio::try_join!(download, resize)?;
            (Some(data.len()) == len).then_some(data).ok_or(Error::NoFile(blob))
        }))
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

    pub(super) async fn verify_length(&self, span: &Span) -> Result<(), Error> {
        match self.locate(span.blob).await?.blob_len == span.blob_len {
            true => Ok(()),
            false => Err(Error::NoFile(span.blob)),
        }
    }

    /// Returns the first bytes of a span, or all of them.
    pub(super) async fn read_start(&self, span: &Span) -> Result<Content, Error> {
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

    /// Tells the cache of a read of a span, so that it can fetch what a sequential reader will want next.
    pub(super) async fn read_ahead(&self, span: &Span) {
        if let Some(cache) = self.cache.as_ref().filter(|_| self.check != Check::Strict) {
            cache.read_ahead(&self.client, span).await;
        }
    }
}
