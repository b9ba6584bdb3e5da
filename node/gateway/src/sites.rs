//! Sites. Each has a host name of its own, under which the gateway serves its files and nothing else.

use std::{iter, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse as _, Response},
    routing::get,
};
use floe_chain::QualifiedName;
use floe_codec::AnyId;
use floe_light::{Error, objects::SiteName};
use moka::future::Cache;
use tower::Service as _;

use crate::{error::ApiError, metrics, read::site, routes::Shared};

/// The most sites whose last ID is remembered.
const MAX_REMEMBERED: u64 = 4096;

/// A domain as a host name has it, if it is one.
pub(crate) fn normal_domain(domain: &str) -> Option<String> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    domain.split('.').all(is_label).then(|| domain.to_ascii_lowercase())
}

/// The site that a host is, if it is one.
pub(crate) fn site_at(domain: Option<&str>, host: &str) -> Option<QualifiedName> {
    let (label, rest) = host.split(':').next()?.trim_end_matches('.').split_once('.')?;
    let is_known =
        iter::once("localhost").chain(domain).any(|known| known.eq_ignore_ascii_case(rest));
    SiteName::from_label(label).filter(|_| is_known)
}

/// Whether a host is the domain for sites, or is under it. A proxy sends all such hosts here, for anyone.
fn is_under(domain: &str, host: &str) -> bool {
    let name =
        host.split(':').next().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
    domain != "localhost"
        && name.strip_suffix(domain).is_some_and(|start| start.is_empty() || start.ends_with('.'))
}

/// What each site's name has last pointed at.
pub(crate) struct LastIds(Cache<QualifiedName, AnyId>);

impl Default for LastIds {
    fn default() -> Self {
        Self(Cache::new(MAX_REMEMBERED))
    }
}

/// The site's ID. The chain is asked each time, so a new version shows at once. While it is down, sites stay as they were.
pub(crate) async fn resolve(shared: &Shared, name: &QualifiedName) -> Result<AnyId, ApiError> {
    let last = &shared.last_site_ids.0;
    match shared.client.resolve(name).await {
        Ok(id) => {
            last.insert(name.clone(), id.clone()).await;
            Ok(id)
        }
        Err(Error::Chain(error)) if error.is_transient() => {
            last.get(name).await.ok_or(error.into())
        }
        Err(error) => {
            last.invalidate(name).await;
            Err(error.into())
        }
    }
}

/// Puts the sites in front of the gateway's own routes.
pub(crate) fn in_front_of(routes: Router, shared: Arc<Shared>) -> Router {
    let sites = Router::new()
        .fallback(get(site::file))
        .layer(middleware::from_fn_with_state(shared.clone(), metrics::observe))
        .with_state(shared.clone());
    routes.layer(middleware::from_fn_with_state((shared, sites), dispatch))
}

async fn dispatch(
    State((shared, mut sites)): State<(Arc<Shared>, Router)>,
    mut request: Request,
    next: Next,
) -> Response {
    let host =
        request.headers().get(header::HOST).map(|host| String::from_utf8_lossy(host.as_bytes()));
    let (host, domain) = (host.unwrap_or_default(), shared.settings.site_domain.as_deref());
    let name = match site_at(domain, &host) {
        Some(name) => name,
        None if domain.is_some_and(|domain| is_under(domain, &host)) => {
            return (StatusCode::NOT_FOUND, "this host name is no site's\n").into_response();
        }
        None => return next.run(request).await,
    };
    request.extensions_mut().insert(name);
    let Ok(mut response) = sites.call(request).await;
    for (name, value) in [
        ("cache-control", "no-cache"),
        ("x-content-type-options", "nosniff"),
        ("access-control-allow-origin", "*"),
        // Two sites then can't become one origin by setting `document.domain`.
        ("origin-agent-cluster", "?1"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
