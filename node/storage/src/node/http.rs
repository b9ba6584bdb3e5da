//! The operator's HTTP port: Prometheus metrics, the status, and a request to read the chain now.
//! `docs/nodes.md` lists them.

use std::{
    net::{self, SocketAddr},
    sync::Arc,
};

use axum::{
    Json, Router,
    extract::{ConnectInfo, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::{get, post},
};
use floe_proto::wire::Outcome;
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use super::status::Reporter;
use crate::{NodeStatus, RoundStatus, WorkerState, WorkerStatus};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) async fn serve((reporter, listener): (Reporter, Arc<net::TcpListener>)) {
    let own = listener.local_addr().ok().map(|address| address.ip());
    // Each request costs calls to the chain, so only programs on this machine may make one.
    let sync = async move |State(reporter): State<Reporter>,
                           ConnectInfo(from): ConnectInfo<SocketAddr>| {
        if !from.ip().to_canonical().is_loopback() && Some(from.ip()) != own {
            return StatusCode::FORBIDDEN;
        }
        reporter.backend.index.prompt();
        if reporter.backend.index.sync().await {
            StatusCode::NO_CONTENT
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    };
    let routes = Router::new()
        .route("/metrics", get(report))
        .route("/status", get(status))
        .route("/sync", post(sync));
    let service = routes.with_state(reporter).into_make_service_with_connect_info::<SocketAddr>();
    let serving =
        async { axum::serve(TcpListener::from_std(listener.try_clone()?)?, service).await };
    if let Err(error) = serving.await {
        tracing::error!(%error, "the metrics server has stopped");
    }
}

fn register_workers(registry: &mut Registry, workers: &[WorkerStatus]) {
    type ByWorker<Metric> = Family<[(&'static str, String); 1], Metric>;
    let [up, backlog, error_at]: [ByWorker<Gauge>; 3] = Default::default();
    let restarts = ByWorker::<Counter>::default();
    for worker in workers {
        let label = [("worker", worker.name.clone())];
        up.get_or_create(&label).set((worker.state == WorkerState::Running).into());
        backlog.get_or_create(&label).set(worker.backlog as i64);
        error_at.get_or_create(&label).set(worker.last_error_at.unwrap_or(0) as i64);
        restarts.get_or_create(&label).inc_by(worker.restarts);
    }
    registry.register("worker_up", "Whether a worker runs", up);
    registry.register("worker_backlog", "What waits for it", backlog);
    registry.register("worker_last_error_timestamp_seconds", "When it last had an error", error_at);
    registry.register("worker_restarts", "How often it has panicked", restarts);
}

fn register_rounds(registry: &mut Registry, rounds: &[RoundStatus]) {
    let recent = Family::<[(&'static str, String); 2], Gauge>::default();
    let series = |result: &str, reason: &str| {
        recent.get_or_create_owned(&[("result", result.to_owned()), ("reason", reason.to_owned())])
    };
    for reason in Outcome::ALL.into_iter().filter(|outcome| *outcome != Outcome::Passed) {
        series("missed", reason.describe().0).set(0);
    }
    for round in rounds {
        series(&round.result, round.reason.as_deref().unwrap_or_default()).inc();
    }
    registry.register("recent_rounds", "The node's last 12 rounds, by result and reason", recent);
}

async fn status(State(reporter): State<Reporter>) -> Result<Json<NodeStatus>, StatusCode> {
    reporter.status().await.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

async fn report(State(reporter): State<Reporter>) -> Result<impl IntoResponse, StatusCode> {
    let Json(status) = status(State(reporter.clone())).await?;
    let (metrics, traffic) = (&reporter.backend.metrics, reporter.backend.network.traffic());
    let mut registry = Registry::with_prefix("floe");
    for (name, help, value) in [
        ("epoch", "The newest epoch that the node has seen", status.epoch.into()),
        ("shards", "Shards that the node owns", status.shards.into()),
        ("blobs", "Blobs of which the node has slivers", status.blobs),
        ("stored_bytes", "Bytes of their slivers and headers", status.stored_bytes),
        ("connected_members", "Other members that are connected", status.peers.into()),
        (
            "chain_reachable",
            "Whether the chain answers and is current",
            status.chain_reachable.into(),
        ),
        ("chain_stale", "Whether the chain's newest block is too old", status.chain_stale.into()),
        ("chain_block_age_seconds", "The age of that block", status.block_age.unwrap_or(0)),
        (
            "index_fresh",
            "Whether the chain index is up to date",
            reporter.backend.index.is_fresh().into(),
        ),
        ("chain_pruned", "Whether the state of final blocks is pruned", status.chain_pruned.into()),
        (
            "unreachable",
            "Whether members fail to dial the node",
            (status.reachable == Some(false)).into(),
        ),
        (
            "challenge_paused",
            "Whether a challenge limits what it serves",
            (status.challenge != "none").into(),
        ),
        (
            "next_round_timestamp_seconds",
            "The start of the next round",
            status.next_round.unwrap_or(0),
        ),
        (
            "round_paused_milliseconds",
            "For how long the node served no slivers in its last round",
            status.round_progress.paused_millis,
        ),
        ("gas_low", "Whether the gas wallet needs filling up", status.gas_low.into()),
        ("disk_full", "Whether slivers are refused for want of room", status.disk_full.into()),
        ("replicas", "Insured replicas on the disk", status.replicas),
        ("replicas_to_seal", "Replicas that it has yet to seal", status.replicas_to_seal),
        ("proof_round", "The last proof round that it has seen to", status.proof_round.into()),
        ("recovery_backlog", "Blobs that wait to be healed", status.backlog),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("sent_bytes", "Bytes sent in answer to requests", traffic.sent()),
        ("received_bytes", "Bytes received in requests", traffic.received()),
        ("certificates", "Valid certificates from writers and gossip", metrics.certificates.get()),
        ("chain_failovers", "Servers replaced for being behind", status.chain_failovers),
        (
            "full_comparisons",
            "Comparisons of all blobs with the index",
            metrics.full_comparisons.get(),
        ),
        ("recovered_blobs", "Blobs that were healed", status.healed),
        ("recovery_received_bytes", "Bytes received for healing", status.received_bytes),
        ("recovery_regained_bytes", "Bytes that healing has stored", status.regained_bytes),
        ("scrubbed_bytes", "Bytes that the scrubber has reread", status.scrubbed_bytes),
        ("audited_bytes", "Bytes read for the audits of owners", metrics.audited_bytes.get()),
        ("damaged_pairs", "Sliver pairs that were found damaged", status.damaged),
        ("collected_blobs", "Blobs dropped as no longer needed", status.collected),
        (
            "challenge_sent_bytes",
            "Bytes of evidence sent",
            reporter.challenge_network.traffic().sent(),
        ),
        ("challenge_acknowledgements", "Acknowledgements from gossip", metrics.heard.get()),
        ("attestations", "Inconsistency proofs of others that held", metrics.attested.get()),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register("requests", "Requests by kind and outcome", metrics.requests.clone());
    // Each series starts at 0, because an alert on a rise would miss one that first appears with 1.
    for result in ["passed", "failed", "void", "excused", "withholding"] {
        metrics.challenges.get_or_create(&[("result", result)]).inc_by(0);
    }
    registry.register(
        "challenges",
        "Epochs by the result of their challenge",
        metrics.challenges.clone(),
    );
    register_rounds(&mut registry, &status.rounds);
    register_workers(&mut registry, &status.workers);
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
}
