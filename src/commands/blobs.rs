//! `status`, `list`, `extend` and `delete`.

use floe_chain::{BlobState, Registration, format_amount};
use floe_codec::{AnyId, ShardIndex};
use floe_light::{Client, Holder, Status};
use serde_json::{Value, json};

use super::{Outcome, storage};
use crate::{
    args::{Global, Id},
    bars::Bar,
    failure::Failure,
    report::{Report, size, table},
};

/// The status of the blob that stands worst of those that `id` takes.
async fn worst(client: &Client, id: &AnyId) -> Result<Status, Failure> {
    let mut all = vec![client.status(id.blob()).await?];
    if all[0].chain.state == BlobState::Certified {
        for part in client.parts_of(id).await? {
            all.push(client.status(part).await?);
        }
    }
    all.sort_by_key(|status| {
        (status.chain.state == BlobState::Certified, status.chain.end_epoch, status.shards_held)
    });
    Ok(all.swap_remove(0))
}

pub(super) async fn status(id: &AnyId, global: &Global) -> Outcome {
    let _bar = Bar::new("Asking the nodes");
    let status = worst(&global.reader()?, id).await?;
    let (state, end, now) = (status.chain.state, status.chain.end_epoch, status.chain.epoch);
    let term = match end {
        Some(end) if state.is_live() => format!(" until epoch {end} begins; it is epoch {now} now"),
        Some(end) => format!(" since epoch {end}"),
        None => String::new(),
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
            "shards": status.shards,
            "shards_held": status.shards_held,
            "evidence_block": evidence,
            "nodes": status.holders.iter().map(entry).collect::<Value>(),
        }),
        format!(
            "{id} is {state}{term}{}\n{} of {} shards hold it{}",
            evidence_text.unwrap_or_default(),
            status.shards_held,
            status.shards,
            nodes.unwrap_or_default()
        ),
    ))
}

/// Ascending shards as `0-142 150`.
fn runs(shards: &[ShardIndex]) -> String {
    let run = |run: &[ShardIndex]| match run {
        [first, .., last] => format!("{}-{}", first.0, last.0),
        _ => run[0].0.to_string(),
    };
    Vec::from_iter(shards.chunk_by(|a, b| a.0 + 1 == b.0).map(run)).join(" ")
}

pub(super) async fn list(all: bool, global: &Global) -> Outcome {
    let (client, mut owned): (Client, Vec<(AnyId, Registration)>) = (global.writer()?, Vec::new());
    for own in client.list().await?.into_iter().filter(|own| all || own.state.is_live()) {
        owned.push((client.full_id(&own).await?, own));
    }
    let entry = |(id, own): &(AnyId, Registration)| {
        json!({
            "id": id.to_string(),
            "size": own.length,
            "state": own.state.to_string(),
            "end_epoch": own.end_epoch.0,
            "permanent": own.permanent,
        })
    };
    let row = |(id, own): &(AnyId, Registration)| {
        let permanent = if own.permanent { "yes" } else { "no" };
        [
            id.to_string(),
            size(own.length),
            own.state.to_string(),
            own.end_epoch.to_string(),
            permanent.into(),
        ]
    };
    let text = match owned[..] {
        [] => "This wallet has no blobs.".to_owned(),
        _ => table(["ID", "SIZE", "STATE", "END EPOCH", "PERMANENT"], owned.iter().map(row)),
    };
    Ok(Report::new(owned.iter().map(entry).collect(), text))
}

pub(super) async fn extend(id: &Id, epochs: u32, global: &Global) -> Outcome {
    let _bar = Bar::new("Paying");
    let id = id.parse_whole()?;
    let extended = global.writer()?.extend_all(&id, epochs).await?;
    Ok(Report::new(
        json!({ "id": id.to_string(), "end_epoch": extended.end_epoch.0, "cost": extended.cost.to_string() }),
        format!(
            "{id} is extended until epoch {} for {}",
            extended.end_epoch,
            format_amount(extended.cost)
        ),
    ))
}

pub(super) async fn delete(id: &Id, global: &Global) -> Outcome {
    let _bar = Bar::new("Deleting");
    let (id, account) = (id.parse_whole()?, global.account()?);
    let before = storage::owned(&account).await?;
    let state = global.writer()?.delete_all(&id).await?;
    let returned = storage::gained(&account, &before).await?;
    let mut lines = vec![match state {
        BlobState::Deleted => format!("{id} is deleted"),
        _ => format!("This wallet's term for {id} has ended, but other wallets still pay for it"),
    }];
    lines.extend(returned.iter().map(storage::describe));
    let resources: Value = returned.iter().map(storage::entry).collect();
    let json = json!({ "id": id.to_string(), "state": state.to_string(), "resources": resources });
    Ok(Report::new(json, lines.join("\n")))
}
