//! `extend` and `delete`.

use floe_chain::{BlobState, format_amount};
use floe_codec::AnyId;
use floe_light::{Client, Objects};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry, storage};
use crate::{
    args::{Global, Id, Named},
    bars::Bar,
    catalog::Catalog,
    failure::Failure,
    report::{Report, count},
};

pub(super) async fn extend(id: &Id, epochs: u32, is_dry_run: bool, global: &Global) -> Outcome {
    let (named, client, _bar) =
        (id.resolve_whole(global).await?, global.writer()?, Bar::new("Paying"));
    let (id, expiry) = tokio::try_join!(named.id(&client), Expiry::read(client.chain()?))?;
    let chosen = match named {
        Named::Registration(number) => client.registration(number).await?,
        Named::Id(_) => client.longest_registration(id.blob()).await?,
    };
    let extended = client.extend_with_parts(chosen, &id, epochs, is_dry_run).await?;
    if !is_dry_run {
        Catalog::of(&client).await?.add(&id, extended.cost, None);
    }
    let verb = if is_dry_run { "would be" } else { "is" };
    let (end, cost) = (extended.end_epoch, extended.cost);
    Ok(Report::new(
        json!({ "id": id.to_string(), "end_epoch": end.0, "end_time": expiry.time_of(end), "cost": cost.to_string() }),
        format!(
            "{id} {verb} extended {} for {}; expires {}",
            expiry.until(end),
            format_amount(cost),
            expiry.date_of(end)
        ),
    ))
}

/// What keeps a blob alive after a deletion.
async fn what_is_left(client: &Client, id: &AnyId) -> Result<String, Failure> {
    let own = client.live_registrations(client.account()?.address(), id.blob()).await?;
    let Some(end) = own.iter().map(|own| own.end_epoch).max() else {
        return Ok(format!(
            "This wallet's term for {id} has ended, but other wallets still pay for it"
        ));
    };
    let is_permanent = own.iter().all(|own| own.permanent);
    let left = count(
        own.len(),
        if is_permanent { "permanent registration" } else { "other registration" },
    );
    Ok(format!("A term for {id} has ended, but this wallet keeps it until epoch {end} with {left}"))
}

pub(super) async fn delete(id: &Id, is_forced: bool, global: &Global) -> Outcome {
    let (named, client, _bar) =
        (id.resolve_whole(global).await?, global.writer()?, Bar::new("Deleting"));
    let (id, account) = (named.id(&client).await?, client.account()?);
    let before = storage::owned(account).await?;
    let state = match named {
        Named::Registration(number) => client.delete_registration(number, is_forced).await?,
        Named::Id(_) if is_forced => client.delete_with_parts(&id, is_forced).await?,
        Named::Id(_) => Objects::new(client.clone()).delete(&id).await?,
    };
    let returned = storage::gained(account, &before).await?;
    let mut lines = vec![match state {
        BlobState::Certified | BlobState::Registered => what_is_left(&client, &id).await?,
        state => format!("{id} is {state}"),
    }];
    lines.extend(returned.iter().map(storage::describe));
    let resources: Value = returned.iter().map(storage::entry).collect();
    let json = json!({ "id": id.to_string(), "state": state.to_string(), "resources": resources });
    Ok(Report::new(json, lines.join("\n")))
}
