//! The operator's HTTP port: Prometheus metrics and the status. `docs/nodes.md` lists them.

use std::{net, sync::Arc};

use axum::{
    Json, Router,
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
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use crate::{NodeStatus, WorkerState, WorkerStatus, context::Context};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) async fn serve(context: Arc<Context>, listener: Arc<net::TcpListener>) {
    let routes = Router::new().route("/metrics", get(report)).route("/status", get(status));
    let serving = async {
        axum::serve(TcpListener::from_std(listener.try_clone()?)?, routes.with_state(context)).await
    };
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

async fn status(State(context): State<Arc<Context>>) -> Result<Json<NodeStatus>, StatusCode> {
    NodeStatus::of(&context).await.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

async fn report(State(context): State<Arc<Context>>) -> Result<impl IntoResponse, StatusCode> {
    let Json(status) = status(State(context.clone())).await?;
    let (tally, traffic) = (&context.tally, context.network.traffic());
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
        ("gas_low", "Whether the gas wallet needs filling up", status.gas_low.into()),
        ("disk_full", "Whether slivers are refused for want of room", status.disk_full.into()),
        ("replicas", "Insured replicas on the disk", status.replicas),
        ("proof_round", "The last proof round that it has seen to", status.proof_round.into()),
        ("recovery_backlog", "Blobs that wait to be healed", status.backlog),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("sent_bytes", "Bytes sent in answer to requests", traffic.sent()),
        ("received_bytes", "Bytes received in requests", traffic.received()),
        ("certificates", "Valid certificates from writers and gossip", tally.certificates.get()),
        ("chain_failovers", "Servers replaced for being behind", status.chain_failovers),
        ("recovered_blobs", "Blobs that were healed", status.healed),
        ("recovery_received_bytes", "Bytes received for healing", status.received_bytes),
        ("recovery_regained_bytes", "Bytes that healing has stored", status.regained_bytes),
        ("scrubbed_bytes", "Bytes that the scrubber has reread", status.scrubbed_bytes),
        ("audited_bytes", "Bytes read for the audits of owners", tally.audited_bytes.get()),
        ("damaged_pairs", "Sliver pairs that were found damaged", status.damaged),
        ("collected_blobs", "Blobs dropped as no longer needed", status.collected),
        ("challenge_sent_bytes", "Bytes of evidence sent", context.challenging.traffic().sent()),
        ("challenge_acknowledgements", "Acknowledgements from gossip", tally.heard.get()),
        ("attestations", "Inconsistency proofs of others that held", tally.attested.get()),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register("requests", "Requests by kind and outcome", tally.requests.clone());
    // An alert on a rise misses a series that begins at 1.
    for result in ["passed", "failed", "void"] {
        tally.challenges.get_or_create(&[("result", result)]).inc_by(0);
    }
    registry.register("challenges", "Rounds by result", tally.challenges.clone());
    register_workers(&mut registry, &status.workers);
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
}
