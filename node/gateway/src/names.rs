//! Names in place of IDs. A route that takes an ID also takes `OWNER/NAME`.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, Uri, header},
    middleware::Next,
    response::{IntoResponse as _, Response},
};
use floe_chain::QualifiedName;
use floe_codec::AnyId;
use percent_encoding::percent_decode_str;

use crate::{
    error::{ApiError, Cause},
    routes::Shared,
};

/// What comes before the ID in the paths that have one.
const PREFIXES: [&str; 6] = [
    "/v1/blobs/by-quilt-patch-id/",
    "/v1/blobs/by-quilt-id/",
    "/v1/blobs/",
    "/v1/quilts/",
    "/v1/ids/",
    "/v1alpha/blobs/",
];
/// The length of an address with its `0x`. No ID has that form.
const OWNER_LEN: usize = 42;

/// Splits a path into what comes before a name, the name with its owner, and what comes after it. The slash
/// after the owner may be percent-encoded, as it is by a client that takes the whole for an ID.
pub(crate) fn split(path: &str) -> Option<(&str, &str, &str)> {
    let (prefix, rest) =
        PREFIXES.iter().find_map(|prefix| Some((*prefix, path.strip_prefix(prefix)?)))?;
    let (owner, after) = rest.split_at_checked(OWNER_LEN)?;
    let is_owner = owner.strip_prefix("0x")?.bytes().all(|digit| digit.is_ascii_hexdigit());
    let name = ["/", "%2F", "%2f"]
        .iter()
        .find_map(|slash| after.strip_prefix(slash))
        .filter(|_| is_owner)?;
    let suffix = &name[name.find('/').unwrap_or(name.len())..];
    Some((prefix, &rest[..rest.len() - suffix.len()], suffix))
}

/// The ID that `OWNER/NAME` stands for now.
pub(crate) async fn resolve(shared: &Shared, text: &str) -> Result<AnyId, ApiError> {
    let name: QualifiedName = text.parse().map_err(|error| Cause::Malformed.because(error))?;
    Ok(shared.client.resolve(&name).await?)
}

/// A name may point elsewhere at any time, so a cache has to ask again, with the answer's `ETag`.
pub(crate) fn require_revalidation(response: &mut Response) {
    if let Some(policy) = response.headers_mut().get_mut(header::CACHE_CONTROL) {
        *policy = HeaderValue::from_static("no-cache");
    }
}

/// Replaces a name in a read's path with its ID, before the request is routed.
pub(crate) async fn resolve_in_path(
    State(shared): State<Arc<Shared>>,
    mut request: Request,
    next: Next,
) -> Response {
    let (uri, is_read) =
        (request.uri().clone(), matches!(*request.method(), Method::GET | Method::HEAD));
    let Some((prefix, name, suffix)) = split(uri.path()).filter(|_| is_read) else {
        return next.run(request).await;
    };
    let rewritten = async {
        // A lookup costs a call to the chain, so it counts as a read.
        let _permit = shared.reads.admit().await?;
        let name = percent_decode_str(name)
            .decode_utf8()
            .map_err(|error| Cause::Malformed.because(error))?;
        let (id, query) =
            (resolve(&shared, &name).await?, uri.query().map(|query| format!("?{query}")));
        let path = format!("{prefix}{id}{suffix}{}", query.unwrap_or_default());
        path.parse::<Uri>().map_err(|error| Cause::Malformed.because(error))
    };
    match rewritten.await {
        Ok(uri) => *request.uri_mut() = uri,
        Err(error) => drop(request.extensions_mut().insert(error)),
    }
    let mut response = next.run(request).await;
    require_revalidation(&mut response);
    response
}

/// Answers a request whose name could not be resolved. It runs after routing, so that this is logged and counted.
pub(crate) async fn refuse_unresolved(mut request: Request, next: Next) -> Response {
    match request.extensions_mut().remove::<ApiError>() {
        Some(error) => error.into_response(),
        None => next.run(request).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_and_a_slash_in_the_place_of_an_id_begin_a_name() {
        let owner = format!("0x{}", "aB".repeat(20));
        for (prefix, name, suffix) in [
            ("/v1/blobs/", format!("{owner}/site"), ""),
            ("/v1/blobs/", format!("{owner}%2Fbyte-range"), "/byte-range"),
            ("/v1/blobs/by-quilt-id/", format!("{owner}/site"), "/img/a.png"),
        ] {
            assert_eq!(split(&format!("{prefix}{name}{suffix}")), Some((prefix, &*name, suffix)));
        }
        let hex_id = format!("0x{}/byte-range", "ab".repeat(32));
        for rest in [&owner, &hex_id, &format!("by-object-id/{owner}/x"), &"é".repeat(30)] {
            assert_eq!(split(&format!("/v1/blobs/{rest}")), None, "{rest}");
        }
    }
}
