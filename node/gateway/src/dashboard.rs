//! The facts that the dashboard polls.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::{Json, extract::State};
use floe_chain::{BlobStatus, Chain, ChainError, EpochState, Verdict, format_amount};
use floe_codec::{Axis, BlobId, ShardCount};
use floe_light::{Availability, Client, Error, NodeHealth};
use floe_proto::wire::{Outcome, RoundResult};
use serde_json::{Value, json};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use crate::{
    error::{ApiError, Cause},
    routes::Shared,
};

/// However many people watch, the nodes are asked no more often.
const MAX_AGE: Duration = Duration::from_secs(1);
/// After this long, the chain counts as down, and the nodes are asked without it.
const CHAIN_TIMEOUT: Duration = Duration::from_secs(4);
/// The journal's last entries, of which the distinct blobs are shown.
const RECENT: u64 = 12;

#[derive(Default)]
pub(crate) struct Overview(Mutex<Option<(Instant, Result<Value, ApiError>)>>);

pub(crate) async fn overview(State(shared): State<Arc<Shared>>) -> Result<Json<Value>, ApiError> {
    let mut last = shared.overview.0.lock().await;
    if let Some((_, known)) = last.as_ref().filter(|(time, _)| time.elapsed() < MAX_AGE) {
        return known.clone().map(Json);
    }
    let found = survey(&shared).await;
    last.insert((Instant::now(), found)).1.clone().map(Json)
}

/// What the chain says and each seat's last challenge, or why the chain says nothing.
async fn ask_chain(client: &Client) -> Result<(Value, Vec<Verdict>), String> {
    let Ok(chain) = client.chain() else { return Ok((Value::Null, Vec::new())) };
    let facts = async { tokio::try_join!(chain_facts(chain), chain.last_challenges()) };
    let facts = timeout(CHAIN_TIMEOUT, facts).await.map_err(|_| "the chain does not answer")?;
    facts.map_err(|error| error.to_string())
}

async fn survey(shared: &Shared) -> Result<Value, ApiError> {
    let (client, settings) = (&shared.client, &shared.settings);
    let (facts, chain_error) = match ask_chain(client).await {
        Ok(facts) => (facts, None),
        Err(error) => (Default::default(), Some(error)),
    };
    let (chain, verdicts) = facts;
    let nodes: Vec<NodeHealth> = match chain_error {
        None => match client.health().await {
            Err(Error::Chain(_)) => client.health_without_chain().await?,
            nodes => nodes?,
        },
        Some(_) => client.health_without_chain().await?,
    };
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
            "rounds": health.map(|health| health.rounds.iter().map(round_facts).collect::<Value>()),
            "error": node.answer.as_ref().err().map(ToString::to_string),
            "milliseconds": health.map(|health| health.took.as_millis() as u64),
            "blobs": health.map(|health| health.blobs),
            "backlog": health.map(|health| health.backlog),
            "disk_full": health.map(|health| health.disk_full),
            "chain_reachable": health.map(|health| health.chain_reachable),
            "chain_stale": health.map(|health| health.chain_stale),
        })
    };
    let availability = Availability::of(shards, &nodes, chain["handover"] == true);
    Ok(json!({
        "publishes": client.account().is_ok(),
        "needs_token": settings.jwt.is_some(),
        "max_body": settings.max_body,
        "max_form": settings.max_quilt_body,
        "manages": settings.allows_managing && client.account().is_ok(),
        "site_domain": settings.site_domain,
        "read_threshold": shards.threshold(Axis::Primary),
        "write_threshold": shards.quorum(),
        "shards_up": availability.up,
        "shards_with_data": availability.with_data,
        "readable": availability.is_readable,
        "writable": availability.is_writable && chain_error.is_none(),
        "has_spare": availability.has_spare,
        "owners": owners,
        "nodes": nodes.iter().enumerate().map(node).collect::<Value>(),
        "chain": chain,
        "chain_error": chain_error,
    }))
}

/// One of a node's rounds, by its own account. The words are the gateway's, so a node can put none on the page.
fn round_facts(round: &RoundResult) -> Value {
    let reason = Some(round.outcome())
        .filter(|outcome| *outcome != Outcome::Passed)
        .map(|outcome| outcome.describe().1);
    json!({ "epoch": round.epoch, "round": round.round.saturating_add(1), "result": round.result(), "reason": reason })
}

/// The state of the epoch's challenge, and the start of its next round.
fn challenge_facts(clock: &EpochState) -> Value {
    let (round, time) = (clock.round, clock.now());
    let next = clock.next_round(time);
    let state = match clock.rounds {
        _ if round.timetable.window == 0 => "off",
        Some(_) if round.counts => "over",
        Some(_) if next.is_some_and(|start| start <= time) => "running",
        Some(_) if next.is_some_and(|start| start < clock.epoch_end) => "scheduled",
        Some(rounds) if rounds.held_from.is_some() && time < round.end => "counting",
        Some(_) => "void",
        None if time < round.timetable.start => "scheduled",
        None if time < round.end => "running",
        None if round.counts => "over",
        None => "void",
    };
    let start = next.filter(|_| clock.rounds.is_some()).unwrap_or(round.timetable.start);
    json!({ "state": state, "start": start, "next_round": next, "passed": round.passed.iter().count() })
}

async fn insurance_facts(chain: &Chain) -> Result<Value, ChainError> {
    let (cover, policy) = tokio::try_join!(chain.cover(), chain.current_policy())?;
    Ok(json!({
        "sectors": cover.sectors,
        "capacity": cover.capacity,
        "stored": cover.stored,
        "value": format_amount(cover.value),
        "deposits": format_amount(cover.deposits),
        "deposit_ratio": policy.ratio,
        "pool": format_amount(cover.pool),
        "owed": (!cover.owed.is_zero()).then(|| format_amount(cover.owed)),
    }))
}

async fn chain_facts(chain: &Chain) -> Result<Value, ChainError> {
    let (parameters, clock, insurance) =
        tokio::try_join!(chain.current_parameters(), chain.clock(), insurance_facts(chain))?;
    let journal = chain.journal(clock.journal_len.saturating_sub(RECENT)).await?;
    let mut seen: HashSet<BlobId> = HashSet::new();
    let blob = |(id, status): (BlobId, BlobStatus)| {
        let (state, end) = (status.state.to_string(), status.end_epoch.map(|end| end.0));
        json!({ "id": id.to_string(), "state": state, "size": status.length, "end_epoch": end })
    };
    let recent: Value =
        journal.into_iter().rev().filter(|(id, _)| seen.insert(*id)).map(blob).collect();
    Ok(json!({
        "time": clock.now(),
        "stale": chain.check_head(clock.time).await.err().map(|stale| stale.to_string()),
        "max_epochs": parameters.max_epochs,
        "epoch": clock.epoch.0,
        "epoch_end": clock.epoch_end,
        "epoch_seconds": parameters.epoch_length.as_secs(),
        "handover": clock.settled != clock.epoch,
        "used": clock.used,
        "challenge": challenge_facts(&clock),
        "insurance": insurance,
        "recent": recent,
    }))
}
