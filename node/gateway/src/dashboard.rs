//! The dashboard: one page with its script and style inside, and the facts that it polls.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::{
    Json,
    extract::State,
    http::header,
    response::{Html, IntoResponse as _, Response},
};
use base64::{Engine as _, engine::general_purpose::STANDARD};
use floe_chain::{BlobStatus, Chain, ChainError, Verdict, format_amount};
use floe_codec::{Axis, BlobId, ShardCount};
use floe_light::NodeHealth;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    error::{ApiError, Cause},
    routes::Shared,
};

const STYLE: &str = include_str!("../assets/style.css");
const SCRIPT: &str = include_str!("../assets/dashboard.js");
/// However many people watch, the nodes are asked no more often.
const FRESH: Duration = Duration::from_secs(1);
/// The journal's last entries, of which the distinct blobs are shown.
const RECENT: u64 = 12;

/// A page around `body`. Its policy lets only this style and this script run, not even a stored one.
pub(crate) fn document(title: &str, body: &str, script: &str) -> Response {
    let [style_hash, script_hash] =
        [STYLE, script].map(|text| STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style_hash}'; script-src 'sha256-{script_hash}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<link rel=\"icon\" href=\"data:,\">\n<style>{STYLE}</style>\n{body}\n\
         <script type=\"module\">{script}</script>\n</html>\n"
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page)).into_response()
}

pub(crate) async fn page() -> Response {
    document("Floe", include_str!("../assets/dashboard.html"), SCRIPT)
}

#[derive(Default)]
pub(crate) struct Overview(Mutex<Option<(Instant, Result<Value, ApiError>)>>);

pub(crate) async fn overview(State(shared): State<Arc<Shared>>) -> Result<Json<Value>, ApiError> {
    let mut last = shared.overview.0.lock().await;
    if let Some((_, known)) = last.as_ref().filter(|(time, _)| time.elapsed() < FRESH) {
        return known.clone().map(Json);
    }
    let found = survey(&shared).await;
    last.insert((Instant::now(), found)).1.clone().map(Json)
}

async fn survey(shared: &Shared) -> Result<Value, ApiError> {
    let (client, settings) = (&shared.client, &shared.settings);
    let facts = async {
        match client.chain() {
            Ok(chain) => Ok((chain_facts(chain).await?, chain.last_challenges().await?)),
            Err(_) => Ok((Value::Null, Vec::new())),
        }
    };
    let (nodes, (chain, verdicts)): (Vec<NodeHealth>, (Value, Vec<Verdict>)) =
        tokio::try_join!(client.health(), facts)?;
    let shards: usize = nodes.iter().map(|node| node.shards).sum();
    let shards = ShardCount::new(shards as u64).map_err(|error| Cause::Internal.because(error))?;
    let mut owners: Vec<usize> = vec![0; shards.get()];
    for (seat, node) in nodes.iter().enumerate() {
        node.owned.iter().for_each(|shard| owners[usize::from(shard.0)] = seat);
    }
    let node = |(seat, node): (usize, &NodeHealth)| {
        let health = node.answer.as_ref().ok();
        let verdict = verdicts.get(seat).copied().unwrap_or_default();
        json!({
            "peer_id": node.peer.to_string(),
            "shards": node.shards,
            "stake": format_amount(node.stake),
            "last_challenge": verdict.to_string(),
            "error": node.answer.as_ref().err().map(ToString::to_string),
            "milliseconds": health.map(|health| health.took.as_millis() as u64),
            "blobs": health.map(|health| health.blobs),
            "backlog": health.map(|health| health.backlog),
            "disk_full": health.map(|health| health.disk_full),
            "chain_reachable": health.map(|health| health.chain_reachable),
        })
    };
    Ok(json!({
        "publishes": client.account().is_ok(),
        "needs_token": settings.jwt.is_some(),
        "max_body": settings.max_body,
        "read_threshold": shards.threshold(Axis::Primary),
        "write_threshold": shards.quorum(),
        "owners": owners,
        "nodes": nodes.iter().enumerate().map(node).collect::<Value>(),
        "chain": chain,
    }))
}

async fn chain_facts(chain: &Chain) -> Result<Value, ChainError> {
    let (parameters, clock) = tokio::try_join!(chain.parameters(), chain.clock())?;
    let journal = chain.journal(clock.journal_len.saturating_sub(RECENT)).await?;
    let mut seen: HashSet<BlobId> = HashSet::new();
    let blob = |(id, status): (BlobId, BlobStatus)| {
        let (state, end) = (status.state.to_string(), status.end_epoch.map(|end| end.0));
        json!({ "id": id.to_string(), "state": state, "size": status.length, "end_epoch": end })
    };
    let recent: Value =
        journal.into_iter().rev().filter(|(id, _)| seen.insert(*id)).map(blob).collect();
    let (round, time) = (clock.round, clock.now());
    let state = match round.timetable {
        timetable if timetable.window == 0 => "off",
        timetable if time < timetable.start => "scheduled",
        _ if time < round.end => "running",
        _ if round.counts => "over",
        _ => "void",
    };
    Ok(json!({
        "time": time,
        "epoch": clock.epoch.0,
        "epoch_end": clock.epoch_end,
        "epoch_seconds": parameters.epoch_length.as_secs(),
        "handover": clock.settled != clock.epoch,
        "used": clock.used,
        "challenge": { "state": state, "start": round.timetable.start, "passed": round.passed.iter().count() },
        "recent": recent,
    }))
}
