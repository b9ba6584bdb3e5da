//! The route that reads several blobs as one.

use axum::{body::Body, http::HeaderMap};
use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use floe_codec::{BlobId, Check, Span};
use floe_p2p::load;
use futures::{StreamExt as _, TryStreamExt as _, stream};
use serde::Deserialize;
use sha2::{Digest as _, Sha256};

use super::{Answer, Entity, Read};
use crate::{
    error::{ApiError, Cause, NO_BLOB},
    ids::parse_object_id,
    names,
    publish::body,
    query,
};

const CONCURRENT_LOOKUPS: usize = 8;
const MAX_IDS: usize = 1000;
const MAX_BODY: u64 = 128 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConcatRequest {
    ids: Vec<String>,
    strict_consistency_check: Option<bool>,
    skip_consistency_check: Option<bool>,
}

pub(crate) async fn by_query(read: Read) -> Answer {
    let mut query = read.query();
    let ids = query.text("ids")?.unwrap_or_default();
    read.join(ids.split(',').map(String::from).collect(), query.into_check()?).await
}

pub(crate) async fn by_body(read: Read, json: Body) -> Answer {
    let json =
        load(body::collect(body::limited(json, MAX_BODY), &Default::default()).await?).await?;
    let request: ConcatRequest = serde_json::from_slice(&json).map_err(|error| {
        Cause::Malformed.because(format_args!("the body is no list of IDs: {error}"))
    })?;
    let [is_strict, is_skipped] =
        [request.strict_consistency_check, request.skip_consistency_check]
            .map(|flag| flag == Some(true));
    read.join(request.ids, query::check(is_strict, is_skipped)?).await
}

impl Read {
    async fn resolve_name(&self, id: &str) -> Result<String, ApiError> {
        Ok(if id.contains('/') {
            names::resolve(&self.shared, id).await?.to_string()
        } else {
            id.to_owned()
        })
    }

    async fn item(&self, id: &str) -> Result<(Span, HeaderMap), ApiError> {
        let unresolved = |error: ApiError| {
            error.replace_cause(NO_BLOB, Cause::NotFound("OBJECT_ID_RESOLUTION_FAILED"))
        };
        match (id.parse::<BlobId>(), parse_object_id(id)) {
            (Ok(blob), None) => Ok((self.locate(blob).await?, HeaderMap::new())),
            // A blob's ID in hex looks like the object ID of another network.
            (Ok(blob), Some(_)) => {
                Ok((self.locate(blob).await.map_err(unresolved)?, HeaderMap::new()))
            }
            (_, Some(object)) => self.object(object).await.map_err(unresolved),
            _ => Err(Cause::Invalid("INVALID_ID_FORMAT")
                .because(format_args!("`{id:.80}` is no blob ID and no object ID"))),
        }
    }

    async fn join(self, ids: Vec<String>, check: Check) -> Answer {
        let ids: Vec<&str> = ids.iter().map(|id| id.trim()).filter(|id| !id.is_empty()).collect();
        if !(1..=MAX_IDS).contains(&ids.len()) {
            return Err(
                Cause::Malformed.because(format_args!("`ids` must list 1 to {MAX_IDS} IDs"))
            );
        }
        let has_names = ids.iter().any(|id| id.contains('/'));
        let ids = Vec::from_iter(ids.into_iter().map(|id| self.resolve_name(id)));
        let ids: Vec<String> = stream::iter(ids).buffered(CONCURRENT_LOOKUPS).try_collect().await?;
        let items = Vec::from_iter(ids.iter().map(|id| self.item(id)));
        let items: Vec<(Span, HeaderMap)> =
            stream::iter(items).buffered(CONCURRENT_LOOKUPS).try_collect().await?;
        let (tag, headers) =
            (URL_SAFE_NO_PAD.encode(Sha256::digest(ids.join(","))), items[0].1.clone());
        let spans = items.into_iter().map(|(span, _)| span).collect();
        let entity = Entity::new(tag, self.shared.objects.concatenate(spans));
        let mut response =
            self.answer(Entity { check, headers, hides_length: true, ..entity }).await?;
        if has_names {
            names::require_revalidation(&mut response);
        }
        Ok(response)
    }
}
