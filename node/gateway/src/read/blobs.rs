//! The routes that read one blob, or one large file.

use std::time::Duration;

use axum::{
    extract::Path,
    http::{HeaderMap, HeaderValue, header},
};
use floe_chain::BlobState;
use floe_codec::{AnyId, BlobId, Span};
use floe_proto::RegistrationId;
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
    async fn file(&self, id: &str) -> Result<Entity, ApiError> {
        let id = parse_id(id)?;
        if !matches!(id, AnyId::Blob(_) | AnyId::File(_)) {
            return Err(Cause::Malformed
                .because("that names a patch or a folder; see /v1/api for their routes"));
        }
        let mut body = self.shared.objects.get(&id, ..).await?;
        if body.blob_count() > MAX_PARTS {
            return Err(Cause::ReadTooLarge
                .because(format_args!("the file has over {MAX_PARTS} parts; use `floe read`")));
        }
        body.verify_blobs().await?;
        let mut entity = Entity::new(id.to_string(), body);
        if headers::asked_type(&self.request).is_none() {
            self.add_type(&mut entity, id.blob()).await;
        }
        Ok(entity)
    }

    /// A read does not need the chain, so it goes on without a type if that is slow or down.
    async fn add_type(&self, entity: &mut Entity, blob: BlobId) {
        let Shared { client, content_types, settings, .. } = &*self.shared;
        match timeout(TYPE_TIMEOUT, content_types.of(client, blob)).await {
            Ok(Ok(kind)) => {
                let attribute = kind.map(|kind| (header::CONTENT_TYPE.to_string(), kind));
                let allowed = Some(&settings.allowed_headers[..]);
                entity.headers = headers::stored(&attribute.into_iter().collect(), allowed);
            }
            Ok(Err(_)) | Err(_) => entity.is_type_unknown = true,
        }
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
    let entity = Entity { check, takes_ranges: true, ..read.file(&id).await? };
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
    let mut entity = read.file(&id).await?;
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
        let mut entity = read.file(&id).await?;
        entity.headers.insert("x-walrus-streaming", HeaderValue::from_static("true"));
        read.answer(entity).await
    };
    answer.await.map_err(|error| error.replace_cause(Cause::Unavailable, Cause::Retrieval))
}
