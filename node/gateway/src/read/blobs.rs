//! The routes that read one blob, or one large file.

use std::time::Duration;

use axum::{
    extract::Path,
    http::{HeaderMap, HeaderValue, Method, header},
};
use floe_chain::BlobState;
use floe_codec::{AnyId, BlobId, Check, Span};
use floe_proto::RegistrationId;
use futures::FutureExt as _;
use tokio::time::timeout;

use super::{Answer, Entity, Read, headers};
use crate::{
    error::{ApiError, Cause, NO_BLOB},
    ids::{parse_id, parse_object_id},
    routes::Shared,
};

/// The most parts of a large file. Each costs a lookup, and a manifest can name one cheap blob many times.
const MAX_PARTS: usize = 4096;
const TYPE_TIMEOUT: Duration = Duration::from_secs(3);

impl Read {
    /// The check of a request that will get all bytes of what it names, so that fetching them need not
    /// wait for their number.
    fn eager(&self, check: Check) -> Option<Check> {
        let has = |name| self.request.headers.contains_key(name);
        let is_plain = self.request.method == Method::GET
            && ![header::RANGE, header::IF_NONE_MATCH, header::IF_MATCH].into_iter().any(has);
        (is_plain && self.shared.settings.max_read.is_none()).then_some(check)
    }

    /// Looks up a blob or a large file, and its type. With an [`eager`](Self::eager) check it starts to
    /// fetch the bytes too.
    async fn file(&self, id: &str, eager: Option<Check>) -> Result<Entity, ApiError> {
        let id = parse_id(id)?;
        if !matches!(id, AnyId::Blob(_) | AnyId::File(_)) {
            return Err(Cause::Malformed
                .because("that names a patch or a folder; see /v1/api for their routes"));
        }
        let Shared { objects, content_types, .. } = &*self.shared;
        let body = async {
            let mut body = match eager {
                Some(check) => objects.clone().with_check(check).get(&id, ..).await?,
                None => objects.open(&id).await?,
            };
            if body.blob_count() > MAX_PARTS {
                return Err(Cause::ReadTooLarge.because(format_args!(
                    "the file has over {MAX_PARTS} parts; use `floe read`"
                )));
            }
            body.verify_blobs().await?;
            Ok(body)
        };
        let found = tokio::try_join!(body, self.type_header(id.blob()).map(Ok));
        if found.is_err() {
            // A blob that is not stored has no registrations, and may get one at any time.
            content_types.forget(id.blob()).await;
        }
        let (body, headers) = found?;
        Ok(Entity {
            is_type_unknown: headers.is_none(),
            headers: headers.unwrap_or_default(),
            ..Entity::new(id.to_string(), body)
        })
    }

    /// The blob's `Content-Type`, if it has one and the request names none. A read does not need the
    /// chain, so this gives up and returns `None` if that is slow or down.
    async fn type_header(&self, blob: BlobId) -> Option<HeaderMap> {
        if headers::asked_type(&self.request).is_some() {
            return Some(HeaderMap::new());
        }
        let Shared { client, content_types, settings, .. } = &*self.shared;
        let kind = timeout(TYPE_TIMEOUT, content_types.of(client, blob)).await.ok()?.ok()?;
        let attribute = kind.map(|kind| (header::CONTENT_TYPE.to_string(), kind));
        let allowed = Some(&settings.allowed_headers[..]);
        Some(headers::stored(&attribute.into_iter().collect(), allowed))
    }

    /// The blob of a registration, and the headers that its attributes give.
    pub(super) async fn object(&self, id: RegistrationId) -> Result<(Span, HeaderMap), ApiError> {
        let chain = self.shared.client.chain()?;
        let (seen, attributes) = tokio::try_join!(chain.registration(id), chain.attributes(id))?;
        let Some(found) = seen.registration.filter(|found| found.state == BlobState::Certified)
        else {
            return Err(NO_BLOB.because(
                "no certified registration has that ID; it may have expired or been deleted",
            ));
        };
        let allowed = Some(&self.shared.settings.allowed_headers[..]);
        Ok((self.locate(found.blob).await?, headers::stored(&attributes, allowed)))
    }
}

pub(crate) async fn by_id(Path(id): Path<String>, read: Read) -> Answer {
    let check = read.query().into_check()?;
    let entity = Entity { check, takes_ranges: true, ..read.file(&id, read.eager(check)).await? };
    read.answer(entity).await
}

pub(crate) async fn by_object_id(Path(id): Path<String>, read: Read) -> Answer {
    let check = read.query().into_check()?;
    let id = parse_object_id(&id)
        .ok_or_else(|| Cause::Malformed.because("an object ID is 0x and 64 hex digits"))?;
    let (span, headers) = read.object(id).await?;
    let entity = Entity::new(span.blob.to_string(), read.shared.objects.concatenate(vec![span]));
    read.answer(Entity { check, headers, takes_ranges: true, ..entity }).await
}

pub(crate) async fn byte_range(Path(id): Path<String>, read: Read) -> Answer {
    let mut query = read.query();
    let given: Option<(u64, u64)> = query.number("start")?.zip(query.number("length")?);
    query.finish()?;
    let (start, length) =
        given.ok_or_else(|| Cause::Malformed.because("give both `start` and `length`"))?;
    let mut entity = read.file(&id, None).await?;
    let size = entity.body.remaining();
    let end =
        start.checked_add(length).filter(|end| length > 0 && *end <= size).ok_or_else(|| {
            Cause::Invalid("INVALID_BYTE_RANGE")
                .because(format_args!("the range is empty, or reaches past the {size} bytes"))
        })?;
    entity.body.narrow(start..end);
    entity.tag += &format!("-{start}-{length}");
    read.answer(entity).await
}

pub(crate) async fn stream(Path(id): Path<String>, read: Read) -> Answer {
    let answer = async {
        let mut entity = read.file(&id, read.eager(Check::Default)).await?;
        entity.headers.insert("x-walrus-streaming", HeaderValue::from_static("true"));
        read.answer(entity).await
    };
    answer.await.map_err(|error| error.replace_cause(Cause::Unavailable, Cause::Retrieval))
}
