//! `info` and `health`.

use std::time::Duration;

use floe_chain::format_amount;
use floe_codec::{Axis, Layout};
use floe_light::{Availability, NodeHealth};
use floe_proto::U256;
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::Global,
    bars::Bar,
    failure::Failure,
    report::{Report, count, size, table},
    terminal,
};

pub(super) async fn info(global: &Global) -> Outcome {
    let client = global.reader()?;
    let chain = client.chain()?;
    let (parameters, policy, clock, committee, verdicts) = tokio::try_join!(
        chain.parameters(),
        chain.policy(),
        chain.clock(),
        chain.committee(),
        chain.last_challenges()
    )?;
    let shards = parameters.shards;
    let members = || {
        committee.members().zip(&verdicts).map(|((seat, member), verdict)| {
            (
                member.peer.peer_id().to_string(),
                committee.weight([seat]),
                member.stake,
                verdict.to_string(),
            )
        })
    };
    let node = |(peer, shards, stake, verdict): (String, usize, U256, String)| json!({ "peer_id": peer, "shards": shards, "stake": stake.to_string(), "last_challenge": verdict });
    let json = json!({
        "contract_version": parameters.contract_version,
        "epoch": committee.epoch().0,
        "epoch_end": clock.epoch_end,
        "epoch_seconds": parameters.epoch_length.as_secs(),
        "shards": shards.get(),
        "price": clock.price.to_string(),
        "write_fee": clock.write_fee.to_string(),
        "min_stake": parameters.min_stake.to_string(),
        "deposit_ratio": policy.ratio,
        "capacity": clock.capacity,
        "used": clock.used,
        "handover": clock.settled != clock.epoch,
        "challenge_start": clock.round.timetable.start,
        "next_round": clock.next_round(clock.now()),
        "challenge_blobs": parameters.sample,
        "max_blob_size": shards.max_blob_len(),
        "nodes": members().map(node).collect::<Value>(),
    });

    let left = humantime::format_duration(Duration::from_secs(
        clock.epoch_end.saturating_sub(clock.now()),
    ));
    let smallest = Layout::new(shards, 0).map_err(Failure::failed)?.stored_size();
    let rows = members().map(|(peer, shards, stake, verdict)| {
        [peer, shards.to_string(), format_amount(stake), verdict]
    });
    let text = [
        format!(
            "Epoch   {}, ends in {left}{}",
            committee.epoch(),
            if clock.settled == clock.epoch { "" } else { "; shards are being handed over" }
        ),
        format!("Sold    {} of {}", size(clock.used), size(clock.capacity)),
        format!(
            "Shards  {shards}: a write needs {}, a read {}",
            shards.quorum(),
            shards.threshold(Axis::Primary)
        ),
        format!(
            "Price   {} an epoch for each stored GiB, and {} for writing it",
            format_amount(clock.cost(1 << 30, 1)),
            format_amount(clock.write_cost(1 << 30))
        ),
        format!("Insured deposits must be {:.2}% of the insured value", 100.0 * policy.ratio),
        format!("Version {} of the contracts", parameters.contract_version),
        format!(
            "Blobs   up to {}; the smallest is billed as {}\n",
            size(shards.max_blob_len()),
            size(smallest)
        ),
        table(["NODE", "SHARDS", "STAKE", "LAST CHALLENGE"], rows),
    ];
    Ok(Report::new(json, text.join("\n")))
}

pub(super) async fn health(global: &Global) -> Outcome {
    let (client, _bar) = (global.reader()?, Bar::new("Asking the nodes"));
    let (nodes, chain) = (client.health().await?, client.chain()?);
    let (parameters, clock) = tokio::try_join!(chain.parameters(), chain.clock())?;
    let (shards, stale) = (parameters.shards, chain.check_head(clock.time).await.err());
    stale.iter().for_each(terminal::warn);
    let Availability { up, with_data, is_readable, is_writable, has_spare } =
        Availability::of(shards, &nodes, clock.settled != clock.epoch);

    let entry = |node: &NodeHealth| {
        let health = node.answer.as_ref().ok();
        json!({
            "peer_id": node.peer.to_string(),
            "shards": node.shards,
            "up": node.answer.is_ok(),
            "error": node.answer.as_ref().err().map(ToString::to_string),
            "milliseconds": health.map(|health| health.took.as_millis() as u64),
            "epoch": health.map(|health| health.epoch.0),
            "blobs": health.map(|health| health.blobs),
            "peers": health.map(|health| health.peers),
            "chain_reachable": health.map(|health| health.chain_reachable),
            "chain_stale": health.map(|health| health.chain_stale),
            "backlog": health.map(|health| health.backlog),
            "disk_full": health.map(|health| health.disk_full),
            "version": health.map(|health| &health.version),
        })
    };
    let row = |node: &NodeHealth| {
        let state = match &node.answer {
            Ok(health) => format!(
                "up in {} ms: epoch {}, {}, {}{}{}{}",
                health.took.as_millis(),
                health.epoch,
                count(health.blobs, "blob"),
                count(health.peers, "peer"),
                match (health.chain_reachable, health.chain_stale) {
                    (true, _) => "",
                    (false, true) => ", stale chain",
                    (false, false) => ", no chain",
                },
                if health.disk_full { ", disk full" } else { "" },
                if health.backlog > 0 {
                    format!(", {} to heal", health.backlog)
                } else {
                    String::new()
                },
            ),
            Err(error) => error.to_string(),
        };
        [node.peer.to_string(), node.shards.to_string(), state]
    };
    let verdict = match (is_writable, is_readable) {
        (_, false) if up < shards.threshold(Axis::Primary) => "too few to read or to write",
        (_, false) => {
            "too few have all their data, so some blobs may be lost; `floe upkeep` restores them"
        }
        (false, true) => "enough to read, but not to write",
        (true, true) if !has_spare => {
            "enough to write and to read, but one more failure would stop writes"
        }
        (true, true) => "enough to write and to read",
    };
    Ok(Report::new(
        json!({
            "shards": shards.get(),
            "shards_up": up,
            "shards_with_data": with_data,
            "readable": is_readable,
            "writable": is_writable,
            "chain_stale": stale.is_some(),
            "nodes": nodes.iter().map(entry).collect::<Value>(),
        }),
        format!(
            "{}\n\n{up} of {shards} shards are up: {verdict}",
            table(["NODE", "SHARDS", "STATE"], nodes.iter().map(row))
        ),
    ))
}
