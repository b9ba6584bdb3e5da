//! `attribute`.

use std::collections::BTreeMap;

use floe_light::objects::check_text;
use serde_json::json;

use super::Outcome;
use crate::{
    args::{AttributeCommand, Global, Id, Named},
    bars::Bar,
    report::{Report, plain},
};

pub(super) async fn run(global: &Global, command: AttributeCommand) -> Outcome {
    match command {
        AttributeCommand::Get { id, owner } => {
            let (named, client) = (id.resolve_whole(global).await?, global.reader()?);
            Ok(report(match named {
                Named::Id(id) => {
                    let owner =
                        owner.map_or_else(|| global.account().map(|own| own.address()), Ok)?;
                    client.attributes(owner, id.blob()).await?
                }
                Named::Registration(number) => {
                    client.chain()?.attributes(client.registration(number).await?.id).await?
                }
            }))
        }
        AttributeCommand::Set { id, pairs } => change(global, id, pairs).await,
        AttributeCommand::Remove { id, keys } => {
            change(global, id, keys.into_iter().map(|key| (key, String::new())).collect()).await
        }
    }
}

async fn change(global: &Global, id: Id, changes: Vec<(String, String)>) -> Outcome {
    let (named, client, _bar) =
        (id.resolve_whole(global).await?, global.writer()?, Bar::new("Sending"));
    check_text(client.account()?, changes.iter().flat_map(|(key, value)| [key, value]))?;
    Ok(report(match named {
        Named::Id(id) => client.set_attributes(id.blob(), &changes).await?,
        Named::Registration(number) => {
            let (account, own) = (client.account()?, client.registration(number).await?);
            if own.owner != account.address() {
                return Err(floe_light::Error::NotOwner(own.blob).into());
            }
            account.set_attributes(number, &changes).await?;
            account.chain().attributes(number).await?
        }
    }))
}

fn report(attributes: BTreeMap<String, String>) -> Report {
    let lines = attributes.iter().map(|(key, value)| plain(format_args!("{key}={value}")));
    Report::new(json!(attributes), Vec::from_iter(lines).join("\n"))
}
