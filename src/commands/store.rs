//! `store` and `blob-id`.

use std::path::Path;

use floe_chain::format_amount;
use floe_codec::{BlobId, Metadata, ShardCount};
use floe_light::{Client, Outcome as Did, StoreOptions, Stored};
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, StoreArgs},
    bars::Bar,
    failure::Failure,
    input::Input,
    report::{Report, plain, print_line, size},
};

pub(super) fn blob_id(file: &Path, shards: ShardCount) -> Outcome {
    let data = Input::new(file)?.read(shards)?;
    let _bar = Bar::new("Encoding");
    let id = Metadata::of(shards, &data).map_err(Failure::usage)?.id().to_string();
    Ok(Report::new(json!({ "id": id, "size": data.len(), "shards": shards.get() }), id))
}

pub(super) async fn store(global: &Global, args: &StoreArgs) -> Outcome {
    let inputs: Vec<Input> =
        args.files.iter().map(|file| Input::new(file)).collect::<Result<_, _>>()?;
    if inputs.iter().filter(|input| input.is_stdin()).count() > 1 {
        return Err(Failure::usage("standard input can be read only once; give `-` once"));
    }
    let client = global.writer()?;
    let mut options = StoreOptions::for_epochs(args.epochs);
    options.permanent = args.permanent;
    options.dry_run = args.dry_run;

    let mut results: Vec<Value> = Vec::new();
    for mut input in inputs {
        let (id, len, stored) =
            store_one(&client, &mut input, options, args.files.len() > 1).await?;
        let (outcome, verb) = match stored.outcome {
            Did::AlreadyStored => ("already_stored", "already stored"),
            Did::Extended => ("extended", "extended"),
            Did::DryRun => ("dry_run", "would be stored"),
            _ => ("stored", "stored"),
        };
        if !global.json {
            let (end, cost) = (stored.end_epoch, format_amount(stored.cost));
            print_line(format_args!(
                "{id}  {} ({}) {verb} until epoch {end} for {cost}",
                plain(&input),
                size(len)
            ))?;
        }
        results.push(json!({
            "path": input.path().to_string_lossy(),
            "id": id.to_string(),
            "size": len,
            "outcome": outcome,
            "end_epoch": stored.end_epoch.0,
            "cost": stored.cost.to_string(),
            "stored_size": stored.stored_size,
        }));
    }
    Ok(Report::new(results.into(), ""))
}

async fn store_one(
    client: &Client,
    input: &mut Input,
    options: StoreOptions,
    one_of_many: bool,
) -> Result<(BlobId, u64, Stored), Failure> {
    let data = input.read(client.chain()?.parameters().await?.shards)?;
    let (len, bar) = (data.len() as u64, Bar::new("Encoding"));
    let client = bar.follow(client);
    let named = |error: floe_light::Error| {
        if one_of_many { Failure::from(error).about(&input) } else { error.into() }
    };
    let blob = client.encode(data).await.map_err(named)?;
    input.check_unchanged(", so nothing was paid")?;
    let stored = client.store(&blob, options).await.map_err(named)?;
    if !options.dry_run {
        input.check_unchanged(&format!(
            " and stored, so blob {} is what it held before",
            blob.id()
        ))?;
    }
    Ok((blob.id(), len, stored))
}
