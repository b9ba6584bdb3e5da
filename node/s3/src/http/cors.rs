//! Answering a browser by a bucket's CORS rules.

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use s3s::{
    S3Result,
    dto::{CORSConfiguration, CORSRule},
    s3_error,
};

use crate::{api::from_xml, index::Versions as _, store::Store};

/// Whether a pattern with at most one `*` matches.
fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

/// The headers that let the request's origin see the answer. It fails if no rule allows the request.
pub(super) async fn headers_for(
    store: &Store,
    bucket: String,
    method: &Method,
    asked: &HeaderMap,
) -> S3Result<HeaderMap> {
    let text = |name: HeaderName| asked.get(name).and_then(|value| value.to_str().ok());
    let is_preflight = method == Method::OPTIONS;
    let method =
        text(header::ACCESS_CONTROL_REQUEST_METHOD).or((!is_preflight).then_some(method.as_str()));
    let (Some(origin), Some(method)) = (text(header::ORIGIN), method) else {
        return Err(s3_error!(InvalidRequest, "A preflight needs an origin and a method."));
    };
    let names =
        text(header::ACCESS_CONTROL_REQUEST_HEADERS).unwrap_or_default().to_ascii_lowercase();
    let allows = |rule: &CORSRule| {
        let allows_header = |name: &str| {
            rule.allowed_headers
                .iter()
                .flatten()
                .any(|pattern| matches(&pattern.to_ascii_lowercase(), name))
        };
        rule.allowed_origins.iter().any(|pattern| matches(pattern, origin))
            && rule.allowed_methods.iter().any(|allowed| allowed == method)
            && names.split(',').map(str::trim).filter(|name| !name.is_empty()).all(allows_header)
    };
    let rules = store.index.read(move |view| view.bucket(&bucket)).await?.cors;
    let rule = from_xml::<CORSConfiguration>(&rules)
        .and_then(|all| all.cors_rules.into_iter().find(allows));
    let rule = rule.ok_or_else(|| {
        s3_error!(AccessDenied, "No CORS rule of the bucket allows this request.")
    })?;
    let is_for_all = rule.allowed_origins.iter().any(|pattern| pattern == "*");
    let values = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, if is_for_all { "*" } else { origin }.to_owned()),
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_for_all { "" } else { "true" }.to_owned()),
        (header::ACCESS_CONTROL_ALLOW_METHODS, rule.allowed_methods.join(", ")),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, names),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, rule.expose_headers.unwrap_or_default().join(", ")),
        (
            header::ACCESS_CONTROL_MAX_AGE,
            rule.max_age_seconds.map(|age| age.to_string()).unwrap_or_default(),
        ),
        (
            header::VARY,
            "Origin, Access-Control-Request-Headers, Access-Control-Request-Method".to_owned(),
        ),
    ];
    let values = values.into_iter().filter(|(_, value)| !value.is_empty());
    Ok(values
        .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?)))
        .collect())
}
