//! `name`.

use floe_chain::{BlobState, Name, NameRecord, QualifiedName};
use floe_light::{AnyId, Error};
use floe_proto::Address;
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, Id, NameCommand},
    bars::Bar,
    failure::Failure,
    report::{Report, plain, table},
    terminal,
};

pub(super) async fn run(global: &Global, command: NameCommand) -> Outcome {
    match command {
        NameCommand::Set { name, id, if_version } => set(global, name, &id, if_version).await,
        NameCommand::Get { name } => get(global, &name).await,
        NameCommand::List { owner } => list(global, owner).await,
        NameCommand::Remove { name } => remove(global, name).await,
    }
}

fn entry(QualifiedName { owner, name }: &QualifiedName, id: Option<&AnyId>, version: u64) -> Value {
    json!({
        "owner": owner.to_string(),
        "name": name.as_str(),
        "id": id.map(ToString::to_string),
        "version": version,
    })
}

async fn set(global: &Global, name: Name, id: &Id, if_version: Option<u64>) -> Outcome {
    let (named, client, _bar) = (id.resolve(global).await?, global.writer()?, Bar::new("Sending"));
    let (id, account) = (named.id(&client).await?, client.account()?);
    let (chain, name) = (account.chain(), QualifiedName { owner: account.address(), name });
    let (before, status) = tokio::try_join!(chain.name(&name), chain.blob(id.blob()))?;
    if status.state != BlobState::Certified {
        terminal::warn(format_args!(
            "{id} is {}, so the name can't be read until that is stored",
            status.state
        ));
    }
    let version = if_version.unwrap_or(before.version);
    account.set_name(&name.name, &id, version).await?;
    Ok(Report::new(
        entry(&name, Some(&id), version + 1),
        format!("{} points at {id}", plain(&name)),
    ))
}

async fn get(global: &Global, text: &str) -> Outcome {
    let name: QualifiedName = match text.contains('/') {
        true => text.parse().map_err(Failure::usage)?,
        false => QualifiedName {
            name: text.parse().map_err(Failure::usage)?,
            owner: global.account()?.address(),
        },
    };
    let NameRecord { id, version, .. } = global.reader()?.chain()?.name(&name).await?;
    let id = id.ok_or_else(|| Error::NoName(name.clone()))?;
    Ok(Report::new(entry(&name, Some(&id), version), id.to_string()))
}

async fn list(global: &Global, owner: Option<Address>) -> Outcome {
    let owner = owner.map_or_else(|| global.account().map(|own| own.address()), Ok)?;
    let names = global.reader()?.chain()?.names_of(owner).await?;
    let row = |(name, record): (&Name, &NameRecord)| {
        let id = record.id.as_ref().map_or("(no ID)".into(), ToString::to_string);
        [plain(name), id, record.version.to_string()]
    };
    let text = match names.is_empty() {
        true => format!("{owner} has no names."),
        false => table(["NAME", "ID", "VERSION"], names.iter().map(row)),
    };
    let entry = |(name, record): (Name, NameRecord)| {
        entry(&QualifiedName { owner, name }, record.id.as_ref(), record.version)
    };
    Ok(Report::new(names.into_iter().map(entry).collect(), text))
}

async fn remove(global: &Global, name: Name) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Sending"));
    let name = QualifiedName { owner: account.address(), name };
    let NameRecord { id, version, .. } = account.chain().name(&name).await?;
    match account.remove_name(&name.name, version).await {
        Err(error) if error.revert() == Some(floe_chain::Revert::NoSuchName) => {
            Err(Error::NoName(name).into())
        }
        Err(error) => Err(error.into()),
        Ok(()) => Ok(Report::new(
            entry(&name, id.as_ref(), version + 1),
            format!("Removed {}", plain(&name)),
        )),
    }
}
