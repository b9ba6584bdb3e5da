//! The access log and the Prometheus metrics. `docs/gateway.md` lists them.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::{MatchedPath, Request, State},
    http::{Method, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use floe_chain::QualifiedName;
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::time::Instant;

use crate::{
    error::{ApiError, Cause},
    routes::Shared,
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// The dashboard and monitors ask for these every few seconds, so they are logged only at debug level.
const POLLED: [&str; 3] = ["/status", "/metrics", "/v1/network"];

/// The address at the other end of a request's connection.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Remote(pub(crate) SocketAddr);

type Label = (&'static str, String);

pub(crate) struct Metrics {
    requests: Family<[Label; 3], Counter>,
    durations: Family<[Label; 1], Histogram>,
    pub(crate) served_bytes: Counter,
    pub(crate) stored_bytes: Counter,
    pub(crate) broken_downloads: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            // From 4 ms to over 4 minutes.
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.004, 4.0, 9))
            }),
            served_bytes: Counter::default(),
            stored_bytes: Counter::default(),
            broken_downloads: Counter::default(),
        }
    }
}

/// A request that is counted and logged when it is dropped, so also if its client hangs up.
struct Access {
    shared: Arc<Shared>,
    start: Instant,
    remote: Option<Remote>,
    method: Method,
    /// The route's pattern. The labels take nothing that a client can choose freely.
    route: String,
    target: String,
    /// As in nginx, 499 means that the client left before the answer.
    status: u16,
    bytes: Option<u64>,
}

impl Drop for Access {
    fn drop(&mut self) {
        let Self { shared, route, target, status, bytes, .. } = &*self;
        let method = match self.method {
            Method::GET
            | Method::HEAD
            | Method::PUT
            | Method::POST
            | Method::DELETE
            | Method::OPTIONS => self.method.as_str(),
            _ => "other",
        };
        let (took, route_label) = (self.start.elapsed(), ("route", route.clone()));
        let labels =
            [("method", method.into()), route_label.clone(), ("status", status.to_string())];
        shared.metrics.requests.get_or_create(&labels).inc();
        shared.metrics.durations.get_or_create(&[route_label]).observe(took.as_secs_f64());

        let client = self.remote.map(|remote| tracing::field::display(remote.0));
        let ms = took.as_millis() as u64;
        if POLLED.contains(&route.as_str()) {
            tracing::debug!(target: "floe_gateway::access", client, status, bytes, ms, "{method} {target}");
        } else {
            tracing::info!(target: "floe_gateway::access", client, status, bytes, ms, "{method} {target}");
        }
    }
}

pub(crate) async fn observe(
    State(shared): State<Arc<Shared>>,
    request: Request,
    next: Next,
) -> Response {
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    let unmatched =
        if request.extensions().get::<QualifiedName>().is_some() { "site" } else { "none" };
    let route = request.extensions().get::<MatchedPath>().map_or(unmatched, MatchedPath::as_str);
    let mut access = Access {
        shared,
        start: Instant::now(),
        remote: request.extensions().get().copied(),
        method: request.method().clone(),
        route: route.to_owned(),
        target: target.escape_default().take(500).collect(),
        status: 499,
        bytes: None,
    };
    let response = next.run(request).await;
    let length = response.headers().get(header::CONTENT_LENGTH);
    access.bytes = length.and_then(|length| length.to_str().ok()?.parse().ok());
    access.status = response.status().as_u16();
    response
}

pub(crate) async fn report(
    State(shared): State<Arc<Shared>>,
) -> Result<impl IntoResponse, ApiError> {
    let (metrics, traffic) = (&shared.metrics, shared.client.traffic());
    let (blocked, is_complete) = shared.blocklist.size();
    let mut registry = Registry::with_prefix("floe_gateway");
    registry.register("requests", "Requests by method, route and status", metrics.requests.clone());
    registry.register(
        "request_duration_seconds",
        "The time until an answer begins",
        metrics.durations.clone(),
    );
    for (name, help, value) in [
        ("reads", "Reads that run or wait", shared.reads.taken()),
        ("uploads", "Uploads that run or wait", shared.uploads.taken()),
        ("blocked_blobs", "Blobs that the blocklist names", blocked),
        (
            "blocklist_incomplete",
            "Whether a listed manifest has yet to be read",
            (!is_complete).into(),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("served_bytes", "Bytes of downloads", metrics.served_bytes.get()),
        ("stored_bytes", "Bytes of uploads that succeeded", metrics.stored_bytes.get()),
        (
            "broken_downloads",
            "Downloads that failed after they had begun",
            metrics.broken_downloads.get(),
        ),
        ("node_sent_bytes", "Bytes sent to nodes", traffic.sent()),
        ("node_received_bytes", "Bytes received from nodes", traffic.received()),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|error| Cause::Internal.because(error))?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text))
}
