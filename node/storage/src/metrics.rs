//! Prometheus metrics. `docs/nodes.md` lists them.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use crate::context::Context;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What is counted as it happens. The rest is read from the node when it is asked for.
#[derive(Default)]
pub(crate) struct Metrics {
    requests: Family<[(&'static str, &'static str); 2], Counter>,
    pub(crate) certificates: Counter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn count_request(&self, kind: &'static str, outcome: &'static str) {
        self.requests.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
    }
}

pub(crate) async fn serve(context: Arc<Context>, listener: TcpListener) {
    let routes = Router::new().route("/metrics", get(report)).with_state(context);
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the metrics server has stopped");
    }
}

async fn report(State(context): State<Arc<Context>>) -> Result<impl IntoResponse, StatusCode> {
    let health = context.health().await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let (metrics, traffic) = (&context.metrics, context.network.traffic());
    let mut registry = Registry::with_prefix("floe");
    for (name, help, value) in [
        ("epoch", "The newest epoch that the node has seen", health.epoch.into()),
        ("shards", "Shards that the node owns", health.shards.into()),
        ("blobs", "Blobs of which the node has slivers", health.blobs),
        ("connected_members", "Other members that are connected", health.peers.into()),
        ("chain_reachable", "Whether the chain answers", health.chain_reachable.into()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("sent_bytes", "Bytes sent in answer to requests", traffic.sent()),
        ("received_bytes", "Bytes received in requests", traffic.received()),
        ("certificates", "Valid certificates from writers and gossip", metrics.certificates.get()),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register("requests", "Requests by kind and outcome", metrics.requests.clone());
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
}
