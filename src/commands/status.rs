//! `status`.

use floe_chain::BlobState;
use floe_codec::ShardIndex;
use floe_light::{Error, Holder, Objects, objects::ObjectStatus};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry};
use crate::{
    args::{Global, Named},
    bars::Bar,
    failure::Failure,
    report::{Report, table},
};

pub(super) async fn run(named: &Named, global: &Global) -> Outcome {
    let (client, _bar) = (global.reader()?, Bar::new("Asking the nodes"));
    let (id, registration) = match named {
        Named::Id(id) => (id.clone(), None),
        Named::Registration(number) => {
            let found = client.chain()?.registration(*number).await?.registration;
            let found = found.ok_or(Error::NoRegistration(*number))?;
            (client.full_id(&found).await?, Some(found))
        }
    };
    let objects = Objects::new(client.clone());
    let status = async { objects.status(&id).await.map_err(Failure::from) };
    let (ObjectStatus { worst: mut status, parts_checked, .. }, expiry) =
        tokio::try_join!(status, Expiry::read(client.chain()?))?;
    if let Some(own) = registration {
        let has_end = !matches!(own.state, BlobState::Deleted | BlobState::Invalid);
        (status.chain.state, status.chain.end_epoch) =
            (own.state, has_end.then_some(own.end_epoch));
    }
    let subject = match registration {
        Some(own) => format!("Registration {:#x} of {id}", own.id.0),
        None => id.to_string(),
    };
    let (state, end, now) = (status.chain.state, status.chain.end_epoch, status.chain.epoch);
    let term = match end {
        Some(end) if state.is_live() => format!(" {}; it is epoch {now} now", expiry.until(end)),
        Some(end) => format!(" since epoch {end}"),
        None => String::new(),
    };
    let held = match parts_checked {
        true => "it",
        false => {
            "its manifest, which can't be read, so its parts are unknown; `floe upkeep` restores it from your own copy"
        }
    };
    let evidence = status.chain.evidence_block;
    let evidence_text = evidence.map(|block| format!("; the evidence is in block {block}"));
    let entry = |holder: &Holder| {
        json!({
            "peer_id": holder.peer.to_string(),
            "shards": holder.shards,
            "held": holder.held.iter().flatten().map(|shard| shard.0).collect::<Value>(),
            "error": holder.held.as_ref().err().map(ToString::to_string),
        })
    };
    let row = |holder: &Holder| {
        let (count, which) = match &holder.held {
            Ok(held) => (held.len().to_string(), runs(held)),
            Err(error) => ("?".into(), error.to_string()),
        };
        [holder.peer.to_string(), format!("{count} of {}", holder.shards), which]
    };
    let nodes = (state.is_live() || status.shards_held > 0).then(|| {
        format!("\n\n{}", table(["NODE", "HOLDS", "SHARDS"], status.holders.iter().map(row)))
    });
    Ok(Report::new(
        json!({
            "id": id.to_string(),
            "state": state.to_string(),
            "end_epoch": end.map(|end| end.0),
            "end_time": end.filter(|_| state.is_live()).map(|end| expiry.time_of(end)),
            "parts_checked": parts_checked,
            "shards": status.shards,
            "shards_held": status.shards_held,
            "evidence_block": evidence,
            "nodes": status.holders.iter().map(entry).collect::<Value>(),
        }),
        format!(
            "{subject} is {state}{term}{}\n{} of {} shards hold {held}{}",
            evidence_text.unwrap_or_default(),
            status.shards_held,
            status.shards,
            nodes.unwrap_or_default()
        ),
    ))
}

/// Writes ascending shards as ranges, such as `0-142 150`.
fn runs(shards: &[ShardIndex]) -> String {
    let run = |run: &[ShardIndex]| match run {
        [first, .., last] => format!("{}-{}", first.0, last.0),
        _ => run[0].0.to_string(),
    };
    Vec::from_iter(shards.chunk_by(|a, b| a.0 + 1 == b.0).map(run)).join(" ")
}
