//! Which web pages may publish. Any may read.

use std::net::IpAddr;

use axum::http::{HeaderMap, Uri, header};

use crate::error::{ApiError, Cause};

/// An origin as browsers write it.
pub(crate) fn normal(origin: &str) -> Option<String> {
    if origin == "*" {
        return Some(origin.into());
    }
    let uri: Uri = origin.to_ascii_lowercase().parse().ok()?;
    let (scheme, host) = (uri.scheme_str()?, uri.host()?);
    let port =
        uri.port_u16().filter(|port| !matches!((scheme, port), ("http", 80) | ("https", 443)));
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    (uri.path() == "/" && uri.query().is_none()).then(|| format!("{scheme}://{host}{port}"))
}

/// Whether the page is the gateway's own. A name proves nothing: its owner can point it at the
/// gateway once the page has loaded.
fn is_own(origin: &str, host: &str) -> bool {
    let is_fixed =
        |name: &str| name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    origin.strip_prefix("http://") == Some(host)
        && origin.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(is_fixed))
}

/// Browsers name the page behind every `PUT`, and other clients name none.
pub(crate) fn check(allowed: &[String], headers: &HeaderMap) -> Result<(), ApiError> {
    let Some(origin) = headers.get(header::ORIGIN) else { return Ok(()) };
    let origin = origin.to_str().unwrap_or("null");
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    if is_own(origin, host) || allowed.iter().any(|known| known == "*" || known == origin) {
        return Ok(());
    }
    Err(Cause::Denied("ORIGIN_NOT_ALLOWED").because(format_args!(
        "pages of {origin:.200} may not publish here; the gateway's operator can allow that with --allow-origin"
    )))
}
