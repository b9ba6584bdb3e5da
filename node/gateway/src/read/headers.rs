//! The headers of an answer with stored bytes, some of which their owner has chosen.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header, request::Parts};
use mime::Mime;

use super::Entity;

/// These steer the connection, the browser or a proxy, so no setting lets an owner have them.
/// A name that ends in `-` stands for all that start with it.
const RESERVED: &str = "accept- access-control- alt-svc clear-site-data connection content-length \
    content-range content-security-policy content-security-policy- cross-origin- date keep-alive location nel \
    proxy- refresh report-to reporting- service-worker- set-cookie strict-transport-security te trailer \
    transfer-encoding upgrade www-authenticate x-accel- x-content-type-options x-sendfile";
/// The most headers from tags, and the most bytes in one.
const MAX_STORED: (usize, usize) = (32, 4096);

fn is_reserved(name: &str) -> bool {
    RESERVED
        .split(' ')
        .any(|known| name == known || (known.ends_with('-') && name.starts_with(known)))
}

/// The attributes or tags that are legal as headers, and are `allowed` if there is such a list.
pub(super) fn stored(pairs: &BTreeMap<String, String>, allowed: Option<&[String]>) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        let is_allowed =
            allowed.is_none_or(|list| list.iter().any(|known| known.eq_ignore_ascii_case(name)));
        let is_short = name.len() + value.len() <= MAX_STORED.1;
        let name = HeaderName::try_from(name)
            .ok()
            .filter(|name| is_allowed && is_short && !is_reserved(name.as_str()))?;
        Some((name, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    let mut headers = HeaderMap::new();
    for (name, value) in pairs.iter().filter_map(header).take(MAX_STORED.0) {
        headers.entry(name).or_insert(value);
    }
    headers
}

/// The type that the request names, if that is just one.
pub(super) fn asked_type(request: &Parts) -> Option<HeaderValue> {
    let single = |name: HeaderName| {
        let value = request.headers.get(name)?;
        let text = value.to_str().ok().filter(|text| !text.contains(['*', ',']))?;
        text.parse::<Mime>().ok().map(|_| value.clone())
    };
    single(header::ACCEPT)
        .or_else(|| single(header::CONTENT_TYPE).filter(|_| request.method != Method::POST))
}

pub(super) fn of(request: &Parts, entity: &Entity) -> HeaderMap {
    let (mut headers, fixed) = (entity.headers.clone(), HeaderValue::from_static);
    let kind = asked_type(request).or_else(|| headers.remove(header::CONTENT_TYPE));
    headers.insert(header::CONTENT_TYPE, kind.unwrap_or(fixed("application/octet-stream")));
    headers.insert(
        header::ETAG,
        HeaderValue::try_from(format!("\"{}\"", entity.tag))
            .expect("a tag is made of IDs and digits"),
    );
    if !entity.is_type_unknown {
        let policy = "public, max-age=86400, stale-while-revalidate=3600";
        headers.insert(header::CACHE_CONTROL, fixed(policy));
    }
    headers.insert(header::VARY, fixed("Accept, Content-Type"));
    headers.extend(entity.takes_ranges.then_some((header::ACCEPT_RANGES, fixed("bytes"))));
    headers
}
