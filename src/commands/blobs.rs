//! `status`, `list`, `extend` and `delete`.

use floe_chain::{BlobState, Registration, format_amount};
use floe_codec::BlobId;
use serde_json::json;

use super::Outcome;
use crate::{
    args::Global,
    bars::Bar,
    report::{Report, size, table},
};

pub(super) async fn status(id: BlobId, global: &Global) -> Outcome {
    let _bar = Bar::new("Asking the nodes");
    let status = global.reader()?.status(id).await?;
    let (state, end, now) = (status.chain.state, status.chain.end_epoch, status.chain.epoch);
    let term = match end {
        Some(end) if state.is_live() => format!(" until epoch {end} begins; it is epoch {now} now"),
        Some(end) => format!(" since epoch {end}"),
        None => String::new(),
    };
    Ok(Report::new(
        json!({
            "id": id.to_string(),
            "state": state.to_string(),
            "end_epoch": end.map(|end| end.0),
            "shards": status.shards,
            "shards_held": status.shards_held,
        }),
        format!(
            "{id} is {state}{term}\n{} of {} shards hold it",
            status.shards_held, status.shards
        ),
    ))
}

pub(super) async fn list(all: bool, global: &Global) -> Outcome {
    let mut owned = global.writer()?.list().await?;
    owned.retain(|own| all || own.state.is_live());
    let entry = |own: &Registration| {
        json!({
            "id": own.blob.to_string(),
            "size": own.length,
            "state": own.state.to_string(),
            "end_epoch": own.end_epoch.0,
            "permanent": own.permanent,
        })
    };
    let row = |own: &Registration| {
        let permanent = if own.permanent { "yes" } else { "no" };
        [
            own.blob.to_string(),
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

pub(super) async fn extend(id: BlobId, epochs: u32, global: &Global) -> Outcome {
    let _bar = Bar::new("Paying");
    let extended = global.writer()?.extend(id, epochs).await?;
    Ok(Report::new(
        json!({ "id": id.to_string(), "end_epoch": extended.end_epoch.0, "cost": extended.cost.to_string() }),
        format!(
            "{id} is extended until epoch {} for {}",
            extended.end_epoch,
            format_amount(extended.cost)
        ),
    ))
}

pub(super) async fn delete(id: BlobId, global: &Global) -> Outcome {
    let _bar = Bar::new("Deleting");
    let state = global.writer()?.delete(id).await?;
    let text = match state {
        BlobState::Deleted => format!("{id} is deleted"),
        _ => format!("This wallet's term for {id} has ended, but other wallets still pay for it"),
    };
    Ok(Report::new(json!({ "id": id.to_string(), "state": state.to_string() }), text))
}
