//! `attribute`.

use std::collections::BTreeMap;

use serde_json::json;

use super::Outcome;
use crate::{
    args::{AttributeCommand, Global, Id},
    bars::Bar,
    report::{Report, plain},
};

pub(super) async fn run(global: &Global, command: AttributeCommand) -> Outcome {
    match command {
        AttributeCommand::Get { id, owner } => {
            let id = id.parse_whole()?.blob();
            let owner = owner.map_or_else(|| global.account().map(|own| own.address()), Ok)?;
            Ok(report(global.reader()?.attributes(owner, id).await?))
        }
        AttributeCommand::Set { id, pairs } => change(global, id, pairs).await,
        AttributeCommand::Remove { id, keys } => {
            change(global, id, keys.into_iter().map(|key| (key, String::new())).collect()).await
        }
    }
}

async fn change(global: &Global, id: Id, changes: Vec<(String, String)>) -> Outcome {
    let (id, _bar) = (id.parse_whole()?.blob(), Bar::new("Sending"));
    Ok(report(global.writer()?.set_attributes(id, &changes).await?))
}

fn report(attributes: BTreeMap<String, String>) -> Report {
    let lines = attributes.iter().map(|(key, value)| plain(format_args!("{key}={value}")));
    Report::new(json!(attributes), Vec::from_iter(lines).join("\n"))
}
