//! `store` and `blob-id`.

use std::{mem, path::Path};

use floe_chain::{Account, format_amount};
use floe_codec::{BlobId, EncodedBlob, Metadata, ShardCount};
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

/// Encoded blobs wait in memory for others to share their transactions, up to about this size.
const BATCH_BYTES: u64 = 256 << 20;

fn identify(input: &mut Input, shards: ShardCount) -> Result<(BlobId, u64), Failure> {
    let data = input.read(shards)?;
    let _bar = Bar::new("Encoding");
    Ok((Metadata::of(shards, &data).map_err(Failure::usage)?.id(), data.len() as u64))
}

pub(super) fn blob_id(file: &Path, shards: ShardCount) -> Outcome {
    let (id, len) = identify(&mut Input::new(file)?, shards)?;
    let json = json!({ "id": id.to_string(), "size": len, "shards": shards.get() });
    Ok(Report::new(json, id.to_string()))
}

pub(super) async fn store(global: &Global, args: &StoreArgs) -> Outcome {
    let mut inputs: Vec<Input> =
        args.files.iter().map(|file| Input::new(file)).collect::<Result<_, _>>()?;
    if inputs.iter().filter(|input| input.is_stdin()).count() > 1 {
        return Err(Failure::usage("standard input can be read only once; give `-` once"));
    }
    let client = global.writer()?;
    let shards = client.chain()?.parameters().await?.shards;
    let mut options = StoreOptions::for_epochs(args.epochs);
    options.permanent = args.permanent;
    let mut results = Results { entries: Vec::new(), is_json: global.json, args };

    if args.dry_run {
        let blobs: Vec<(BlobId, u64)> =
            inputs.iter_mut().map(|input| identify(input, shards)).collect::<Result<_, _>>()?;
        let quotes = client.quote(&blobs, options).await?;
        for ((input, blob), quote) in inputs.iter().zip(blobs).zip(quotes) {
            results.add(input, blob, quote)?;
        }
        return Ok(Report::new(results.entries.into(), ""));
    }
    let mut waiting: Vec<(Input, EncodedBlob)> = Vec::new();
    for mut input in inputs {
        let data = input.read(shards)?;
        let bar = Bar::new("Encoding");
        waiting.push((input, client.encode(data).await?));
        drop(bar);
        let bytes: u64 =
            waiting.iter().map(|(_, blob)| blob.metadata().layout().stored_size()).sum();
        if waiting.len() == Account::MAX_BATCH || bytes >= BATCH_BYTES {
            store_batch(&client, mem::take(&mut waiting), options, &mut results).await?;
        }
    }
    store_batch(&client, waiting, options, &mut results).await?;
    Ok(Report::new(results.entries.into(), ""))
}

async fn store_batch(
    client: &Client,
    batch: Vec<(Input, EncodedBlob)>,
    options: StoreOptions,
    results: &mut Results<'_>,
) -> Result<(), Failure> {
    let (inputs, blobs): (Vec<Input>, Vec<EncodedBlob>) = batch.into_iter().unzip();
    inputs.iter().try_for_each(|input| input.check_unchanged(", so nothing was paid for it"))?;
    let bar = Bar::new("Paying");
    let named = |error: floe_light::Error| match &inputs[..] {
        [one] if results.args.files.len() > 1 => Failure::from(error).about(one),
        [first, .., last] => Failure::from(error).about(format_args!("{first} to {last}")),
        _ => error.into(),
    };
    let stored = bar.follow(client).store_all(&blobs, options).await.map_err(named)?;
    drop(bar);
    for ((input, blob), stored) in inputs.iter().zip(blobs).zip(stored) {
        let id = blob.id();
        input.check_unchanged(&format!(" and stored, so blob {id} is what it held before"))?;
        results.add(input, (id, blob.metadata().layout().blob_len()), stored)?;
    }
    Ok(())
}

struct Results<'a> {
    entries: Vec<Value>,
    is_json: bool,
    args: &'a StoreArgs,
}

impl Results<'_> {
    /// People see each line at once.
    fn add(
        &mut self,
        input: &Input,
        (id, len): (BlobId, u64),
        stored: Stored,
    ) -> Result<(), Failure> {
        let (outcome, verb) = match stored.outcome {
            _ if self.args.dry_run => ("dry_run", "would be stored"),
            Did::AlreadyStored => ("already_stored", "already stored"),
            Did::Extended => ("extended", "extended"),
            _ => ("stored", "stored"),
        };
        self.entries.push(json!({
            "path": input.path().to_string_lossy(),
            "id": id.to_string(),
            "size": len,
            "outcome": outcome,
            "end_epoch": stored.end_epoch.0,
            "cost": stored.cost.to_string(),
            "stored_size": stored.stored_size,
        }));
        if self.is_json {
            return Ok(());
        }
        let (name, len) = (plain(input), size(len));
        let (end, cost) = (stored.end_epoch, format_amount(stored.cost));
        print_line(format_args!("{id}  {name} ({len}) {verb} until epoch {end} for {cost}"))
    }
}
