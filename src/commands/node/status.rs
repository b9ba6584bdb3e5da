//! `node status`.

use std::time::Duration;

use floe_chain::{format_amount, parse_amount};
use floe_storage::{NodeStatus, RoundStatus, WorkerState, WorkerStatus};

use crate::{
    commands::Outcome,
    failure::Failure,
    report::{Report, count, plain, size, table},
};

fn age(seconds: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds))
}

fn challenge(status: &NodeStatus) -> String {
    match (&*status.challenge, status.next_round) {
        ("none", Some(start)) if start > status.time => {
            format!("the next round starts in {}", age(start - status.time))
        }
        ("none", Some(_)) => "a round is under way".to_owned(),
        (phase, _) => phase.to_owned(),
    }
}

/// A line for the node's last rounds, and one for each that it has not passed.
fn rounds(status: &NodeStatus) -> Vec<String> {
    let (passed, others): (Vec<&RoundStatus>, Vec<&RoundStatus>) =
        status.rounds.iter().partition(|round| round.result == "passed");
    let summary =
        format!("Rounds      passed {} of the last {}", passed.len(), status.rounds.len());
    let line = |RoundStatus { epoch, round, result, explanation, .. }: &RoundStatus| {
        format!(
            "            epoch {epoch}, round {round}: {result}; {}",
            explanation.as_deref().unwrap_or_default()
        )
    };
    (!status.rounds.is_empty())
        .then_some(summary)
        .into_iter()
        .chain(others.into_iter().map(line))
        .collect()
}

pub(super) fn report(status: &NodeStatus) -> Outcome {
    let NodeStatus { peer_id, epoch, shards, peers, blobs, backlog, healing, healed, .. } = status;
    let NodeStatus { damaged, collected, scrub_passes, .. } = status;

    let newest = age(status.block_age.unwrap_or_default());
    let chain = match (status.chain_reachable, status.chain_stale) {
        (true, _) => format!("its newest block is {newest} old"),
        (false, true) => {
            format!("it is STALE, as its newest block is {newest} old; check the RPC server")
        }
        (false, false) => "the chain does not answer".to_owned(),
    };
    let pruned = if status.chain_pruned {
        "; the server prunes old state, so garbage goes later"
    } else {
        ""
    };
    let handover = match (status.ready_in >= *epoch, status.handover) {
        (false, _) => "; it lacks older blobs for its shards",
        (true, true) => "; it waits for the handover to end",
        (true, false) => "",
    };
    let full = if status.disk_full { "; the disk is FULL, so it takes no slivers" } else { "" };
    let reach = match status.reachable {
        Some(true) => "peers can reach it",
        Some(false) => "peers CAN'T reach it; open its UDP port, or see --announce",
        None => "no peer has tried to reach it",
    };
    let gas = status
        .gas_balance
        .as_deref()
        .and_then(parse_amount)
        .map_or("unknown".into(), format_amount);
    let low =
        if status.gas_low { "; that is LOW, so fill it up with `floe node register`" } else { "" };
    let [blobs, healed, collected] = [blobs, healed, collected].map(|number| count(number, "blob"));
    let (shards, peers) = (count(shards, "shard"), count(peers, "peer"));
    let queue = match backlog {
        0 => "nothing to heal".to_owned(),
        _ => format!(
            "{} to heal, {healing} under way, {:.0}% done",
            count(backlog, "blob"),
            (100.0 * status.progress).floor()
        ),
    };
    let [stored, received, regained, scrubbed] =
        [status.stored_bytes, status.received_bytes, status.regained_bytes, status.scrubbed_bytes]
            .map(size);
    let mut lines = vec![
        format!("Node        {peer_id}"),
        format!("Network     epoch {epoch}, {shards}, {peers}{handover}"),
        format!("Chain       {chain}{pruned}"),
        match status.index_age {
            Some(seconds) => format!("Index       caught up with the chain {} ago", age(seconds)),
            None => "Index       has not caught up with the chain yet".to_owned(),
        },
        format!("Address     {reach}"),
        format!("Gas         {gas}{low}"),
        format!("Challenge   {}", challenge(status)),
        format!("Stored      {blobs}, {stored}{full}"),
        format!("Backlog     {queue}"),
        format!("Healed      {healed}, regaining {regained} for {received} received"),
        format!(
            "Scrubbed    {scrubbed}; full passes: {scrub_passes}; damaged sliver pairs: {damaged}"
        ),
        format!("Collected   {collected}"),
        format!(
            "Insured     {}, and {} to seal; done with proof round {}",
            count(status.replicas, "replica"),
            status.replicas_to_seal,
            status.proof_round
        ),
    ];
    lines.extend(rounds(status));
    lines.extend(status.no_seat.iter().map(|reason| format!("No seat     {reason}")));
    lines.extend(status.set_aside.iter().map(|path| {
        format!("Set aside   {path}; delete it once the backlog is empty, or if the disk is full")
    }));
    let now = floe_proto::time::now();
    let error_text = |error: &Option<String>, at: Option<u64>| match error.as_ref().zip(at) {
        Some((error, at)) => format!("{} ago: {error}", age(now.saturating_sub(at))),
        None => "none".to_owned(),
    };
    lines.push(format!("Last error  {}", error_text(&status.last_error, status.last_error_at)));
    let mut text = Vec::from_iter(lines.iter().map(plain)).join("\n");
    let row = |worker: &WorkerStatus| {
        let state = if worker.state == WorkerState::Running { "running" } else { "RESTARTING" };
        let error = error_text(&worker.last_error, worker.last_error_at);
        [
            worker.name.clone(),
            state.into(),
            worker.restarts.to_string(),
            worker.backlog.to_string(),
            error,
        ]
        .map(plain)
    };
    // A node of an earlier release names no workers.
    if !status.workers.is_empty() {
        let heading = ["Worker", "State", "Restarts", "Backlog", "Last error"];
        text = format!("{text}\n\n{}", table(heading, status.workers.iter().map(row)));
    }
    Ok(Report::new(serde_json::to_value(status).map_err(Failure::failed)?, text))
}
