//! Answering a read: conditions, ranges, and a body that can't end early unnoticed.

pub(crate) mod blobs;
pub(crate) mod concat;
mod content_type;
pub(crate) mod describe;
mod fetcher;
mod folders;
mod headers;
mod indexes;
pub(crate) mod patches;
pub(crate) mod range;

use std::{ops::Range, sync::Arc};

use axum::{
    body::Body,
    extract::FromRequestParts,
    http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header, request::Parts},
    response::{IntoResponse as _, Response},
};
use bytes::Bytes;
use floe_codec::{BlobId, Check, Content, Span};
use floe_p2p::load;
use futures::stream;
use tokio::sync::mpsc;

use self::range::Wanted;
pub(crate) use self::{
    content_type::{ContentTypes, type_in},
    fetcher::Fetcher,
};
use crate::{
    admission::Turn,
    error::{ApiError, Cause},
    query::Query,
    routes::Shared,
};

const CHUNK: u64 = 128 << 10;

type Answer = Result<Response, ApiError>;

/// A read that has been admitted.
pub(crate) struct Read {
    shared: Arc<Shared>,
    request: Parts,
    _turn: Turn,
}

impl FromRequestParts<Arc<Shared>> for Read {
    type Rejection = ApiError;

    async fn from_request_parts(
        request: &mut Parts,
        shared: &Arc<Shared>,
    ) -> Result<Self, ApiError> {
        Ok(Self {
            _turn: shared.reads.admit().await?,
            shared: shared.clone(),
            request: request.clone(),
        })
    }
}

/// What a route has found. Its blobs are known to be kept.
#[derive(Default)]
struct Entity {
    tag: String,
    /// Its first bytes, if they are at hand, and where the others are.
    start: Content,
    spans: Vec<Span>,
    check: Check,
    /// The route's own headers, and those from attributes or tags.
    headers: HeaderMap,
    takes_ranges: bool,
    hides_length: bool,
    /// Its type could not be looked up, so the answer must not be cached with the default one.
    is_type_unknown: bool,
}

impl Entity {
    fn len(&self) -> u64 {
        self.start.len()
            + self.spans.iter().map(|span| span.range.end - span.range.start).sum::<u64>()
    }

    fn narrow(&mut self, range: Range<u64>) {
        let mut offset = self.start.len();
        self.start = self.start.slice(range.clone());
        self.spans.retain_mut(|span| {
            let (first, len) = (span.range.start, span.range.end - span.range.start);
            let [start, end] =
                [range.start, range.end].map(|at| first + at.saturating_sub(offset).min(len));
            (span.range, offset) = (start..end, offset + len);
            start < end
        });
    }
}

impl Read {
    fn query(&self) -> Query {
        Query::of(&self.request.uri)
    }

    /// All of a blob. The network is asked each time, whatever the cache has.
    async fn locate(&self, blob: BlobId) -> Result<Span, ApiError> {
        self.shared.blocklist.check(blob).await?;
        let blob_len = self.shared.client.size(blob).await?;
        Ok(Span { blob, blob_len, range: 0..blob_len })
    }

    fn check_size(&self, len: u64) -> Result<(), ApiError> {
        match self.shared.settings.max_read {
            Some(max) if len > max => Err(Cause::ReadTooLarge.because(format_args!(
                "this gateway serves at most {max} bytes in one read; ask for a range"
            ))),
            _ => Ok(()),
        }
    }

    async fn answer(self, mut entity: Entity) -> Answer {
        let (request, size) = (&self.request, entity.len());
        range::check_match(&request.headers, Some(&entity.tag))?;
        let mut headers = headers::of(request, &entity);
        let text = |text: String| HeaderValue::try_from(text).expect("it is digits and signs");
        // With no length of its own, so that the router adds none.
        let nothing = || Body::from_stream(stream::empty::<Result<Bytes, ApiError>>());
        if request.method != Method::POST && range::is_known(&request.headers, &entity.tag) {
            return Ok((StatusCode::NOT_MODIFIED, headers, nothing()).into_response());
        }
        let mut status = StatusCode::OK;
        let is_ranged = entity.takes_ranges && request.method == Method::GET;
        match if is_ranged {
            range::wanted(&request.headers, &entity.tag, size)
        } else {
            Wanted::All
        } {
            Wanted::All => {}
            Wanted::Part(part) => {
                headers.insert(
                    header::CONTENT_RANGE,
                    text(format!("bytes {}-{}/{size}", part.start, part.end - 1)),
                );
                entity.narrow(part);
                // A few bytes must not cost a whole blob.
                entity.check = Check::Default;
                status = StatusCode::PARTIAL_CONTENT;
            }
            Wanted::Nothing => {
                let error =
                    Cause::Range.because(format_args!("the range has none of the {size} bytes"));
                return Ok(([(header::CONTENT_RANGE, text(format!("bytes */{size}")))], error)
                    .into_response());
            }
        }
        let len = entity.len();
        // Without chunks, only the length shows that a body was cut.
        if !entity.hides_length || request.version < Version::HTTP_11 {
            headers.insert(header::CONTENT_LENGTH, len.into());
        }
        if request.method == Method::HEAD {
            return Ok((status, headers, nothing()).into_response());
        }
        self.check_size(len)?;
        // Most failures show at once, and can then have a status.
        if let Some(first) = entity.spans.first_mut() {
            let next = self.shared.fetcher.advance(first, entity.check).await?;
            entity.start = Content::from_iter([entity.start, next]);
        }
        Ok((status, headers, self.body(entity, len)).into_response())
    }

    fn body(self, entity: Entity, len: u64) -> Body {
        let (chunks, receiver) = mpsc::channel::<Bytes>(2);
        tokio::spawn(async move {
            tokio::select! {
                fed = self.feed(entity, &chunks) => {
                    if let Err(error) = fed {
                        self.shared.metrics.broken_downloads.inc();
                        tracing::info!("broke off a download: {error}");
                    }
                }
                () = chunks.closed() => {}
            }
        });
        // An error makes the server close the connection without ending the body.
        Body::from_stream(stream::try_unfold((receiver, len), async |(mut receiver, left)| {
            if left == 0 {
                return Ok(None);
            }
            let chunk = receiver.recv().await.ok_or("the download was broken off")?;
            let left = left.checked_sub(chunk.len() as u64).ok_or("the download is too long")?;
            Ok::<_, &str>(Some((chunk, (receiver, left))))
        }))
    }

    async fn feed(&self, entity: Entity, chunks: &mpsc::Sender<Bytes>) -> Result<(), ApiError> {
        self.send(entity.start, chunks).await?;
        for mut span in entity.spans {
            while !span.range.is_empty() {
                self.send(self.shared.fetcher.advance(&mut span, entity.check).await?, chunks)
                    .await?;
            }
        }
        // The last chunks are still to be taken.
        let _ = chunks.reserve_many(chunks.max_capacity()).await;
        Ok(())
    }

    /// If the client has gone, the caller is about to be dropped.
    async fn send(&self, data: Content, chunks: &mpsc::Sender<Bytes>) -> Result<(), ApiError> {
        for chunk in data.chunks(CHUNK) {
            let Ok(place) = chunks.reserve().await else { break };
            self.shared.metrics.served_bytes.inc_by(chunk.len());
            place.send(load(chunk).await?);
        }
        Ok(())
    }
}
