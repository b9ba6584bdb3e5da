//! Answering a read: conditions, ranges, and a body that can't end early unnoticed.

pub(crate) mod blobs;
pub(crate) mod concat;
mod content_type;
pub(crate) mod describe;
mod headers;
mod packed;
pub(crate) mod patches;
pub(crate) mod range;
pub(crate) mod site;

use std::sync::Arc;

use axum::{
    body::Body,
    extract::FromRequestParts,
    http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header, request::Parts},
    response::{IntoResponse as _, Response},
};
use bytes::Bytes;
use floe_codec::{BlobId, Check, Span};
use floe_light::objects::Download;
use futures::stream;
use tokio::sync::mpsc;

pub(crate) use self::content_type::{ContentTypes, type_in};
use self::range::Wanted;
use crate::{
    admission::Permit,
    error::{ApiError, Cause},
    query::Query,
    routes::Shared,
};

type Answer = Result<Response, ApiError>;

/// A read that has been admitted.
pub(crate) struct Read {
    shared: Arc<Shared>,
    request: Parts,
    _permit: Permit,
}

impl FromRequestParts<Arc<Shared>> for Read {
    type Rejection = ApiError;

    async fn from_request_parts(
        request: &mut Parts,
        shared: &Arc<Shared>,
    ) -> Result<Self, ApiError> {
        Ok(Self {
            _permit: shared.reads.admit().await?,
            shared: shared.clone(),
            request: request.clone(),
        })
    }
}

/// What a route has found. Its blobs are known to be stored.
struct Entity {
    tag: String,
    body: Download,
    check: Check,
    /// The route's own headers, and those from attributes or tags.
    headers: HeaderMap,
    takes_ranges: bool,
    hides_length: bool,
    /// Its type could not be looked up, so the answer must not be cached with the default one.
    is_type_unknown: bool,
}

impl Entity {
    fn new(tag: String, body: Download) -> Self {
        Self {
            tag,
            body,
            check: Check::Default,
            headers: HeaderMap::new(),
            takes_ranges: false,
            hides_length: false,
            is_type_unknown: false,
        }
    }
}

impl Read {
    fn query(&self) -> Query {
        Query::of(&self.request.uri)
    }

    async fn locate(&self, blob: BlobId) -> Result<Span, ApiError> {
        Ok(self.shared.objects.locate(blob).await?)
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
        let (request, size) = (&self.request, entity.body.remaining());
        range::check_match(&request.headers, Some(&entity.tag))?;
        let mut headers = headers::of(request, &entity);
        let text = |text: String| HeaderValue::try_from(text).expect("it is digits and signs");
        // This body has no known length, so the router does not add a `Content-Length` of 0.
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
                entity.body.narrow(part);
                // The strict check would download a whole blob for a few bytes.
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
        let len = entity.body.remaining();
        // HTTP/1.0 has no chunks, so only the length can show its clients that a body was cut short.
        if !entity.hides_length || request.version < Version::HTTP_11 {
            headers.insert(header::CONTENT_LENGTH, len.into());
        }
        if request.method == Method::HEAD {
            return Ok((status, headers, nothing()).into_response());
        }
        self.check_size(len)?;
        entity.body.set_check(entity.check);
        // Most failures show in the first fetch. Doing that before the head is sent gives them a status code.
        entity.body.prefetch().await?;
        Ok((status, headers, self.body(entity.body)).into_response())
    }

    fn body(self, download: Download) -> Body {
        let (len, (chunks, receiver)) = (download.remaining(), mpsc::channel::<Bytes>(2));
        tokio::spawn(async move {
            tokio::select! {
                fed = self.feed(download, &chunks) => {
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

    async fn feed(
        &self,
        mut download: Download,
        chunks: &mpsc::Sender<Bytes>,
    ) -> Result<(), ApiError> {
        while let Ok(slot) = chunks.reserve().await
            && let Some(chunk) = download.chunk().await?
        {
            self.shared.metrics.served_bytes.inc_by(chunk.len() as u64);
            slot.send(chunk);
        }
        // The read keeps its permit until the client has taken the last chunks.
        let _ = chunks.reserve_many(chunks.max_capacity()).await;
        Ok(())
    }
}
