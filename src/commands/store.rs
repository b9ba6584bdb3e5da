//! `store` and `blob-id`.

use std::{mem, path::Path};

use floe_chain::{Account, format_amount};
use floe_codec::{AnyId, BlobId, Content, Cut, Encoding, LargeFile, Metadata, Parts, ShardCount};
use floe_light::{Client, Outcome as Did, StoreOptions, Stored};
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, StoreArgs, Term},
    bars::Bar,
    failure::Failure,
    input::{Input, Source},
    report::{Report, plain, print_line, size},
};

/// Encoded blobs wait for others to share their transactions, up to about this size.
const BATCH_BYTES: u64 = 128 << 20;

/// Gives each part of a large file to `add`, and then its manifest. Returns its ID and size.
async fn add_parts(
    input: &Input,
    (shards, parts): (ShardCount, Parts<Source>),
    mut add: impl AsyncFnMut(Content) -> Result<BlobId, Failure>,
) -> Result<(AnyId, u64), Failure> {
    let (mut ids, mut len): (Vec<BlobId>, u64) = Default::default();
    for part in parts {
        let part = input.checked(part)?;
        len += part.len();
        input.check_size(shards, len)?;
        ids.push(add(part).await?);
    }
    input.check_unchanged("")?;
    let file = LargeFile::new(shards, len, ids).expect("the parts were cut for these shards");
    Ok((AnyId::File(add(file.to_bytes().into()).await?), len))
}

/// Gives each blob of a file to `add`. Returns its ID and size.
pub(super) async fn add_file(
    input: &mut Input,
    shards: ShardCount,
    mut add: impl AsyncFnMut(Content) -> Result<BlobId, Failure>,
) -> Result<(AnyId, u64), Failure> {
    match input.cut(shards)? {
        Cut::Blob(data) => Ok((AnyId::Blob(add(data.clone()).await?), data.len())),
        Cut::Parts(parts) => add_parts(input, (shards, parts), add).await,
    }
}

pub(super) async fn blob_id(file: &Path, shards: ShardCount) -> Outcome {
    let (mut input, _bar) = (Input::new(file)?, Bar::new("Encoding"));
    let identify = async |data: Content| Ok(Metadata::of_content(shards, &data)?.id());
    let (id, len) = add_file(&mut input, shards, identify).await?;
    let json = json!({ "id": id.to_string(), "size": len, "shards": shards.get() });
    Ok(Report::new(json, id.to_string()))
}

/// A file that is one blob. It has no slivers in a dry run.
struct Waiting {
    input: Input,
    metadata: Metadata,
    blob: Option<Encoding>,
}

pub(super) async fn store(global: &Global, args: &StoreArgs) -> Outcome {
    let inputs: Vec<Input> =
        args.files.iter().map(|file| Input::new(file)).collect::<Result<_, _>>()?;
    if inputs.iter().filter(|input| input.is_stdin()).count() > 1 {
        return Err(Failure::usage("standard input can be read only once; give `-` once"));
    }
    let client = global.writer()?;
    let shards = client.chain()?.parameters().await?.shards;
    let options = args.term.options();
    let mut results = Results { entries: Vec::new(), is_json: global.json, args };
    let mut waiting: Vec<Waiting> = Vec::new();
    for mut input in inputs {
        let bar = Bar::new("Encoding");
        let (metadata, blob) = match input.cut(shards)? {
            Cut::Blob(data) if args.term.dry_run => (Metadata::of_content(shards, &data)?, None),
            Cut::Blob(data) => {
                client.encode(data).await.map(|blob| (blob.metadata().clone(), Some(blob)))?
            }
            Cut::Parts(parts) => {
                drop(bar);
                store_batch(&client, mem::take(&mut waiting), options, &mut results).await?;
                let bar = Bar::new("Encoding");
                let mut bundle = args.term.bundle(bar.follow(&client));
                let named = |error: floe_light::Error| Failure::from(error).about(&input);
                let add = async |part: Content| bundle.add(part).await.map_err(named);
                let file = add_parts(&input, (shards, parts), add).await;
                if file.is_err() && !args.term.dry_run {
                    tracing::warn!(
                        "any parts that `floe list` shows stay paid for, and another run uses them"
                    );
                }
                let file = file?;
                let stored = bundle.finish(&file.0).await.map_err(named)?;
                drop(bar);
                results.add(&input, file, stored)?;
                continue;
            }
        };
        drop(bar);
        waiting.push(Waiting { input, metadata, blob });
        let bytes: u64 = waiting.iter().map(|one| one.metadata.layout().stored_size()).sum();
        if !args.term.dry_run && (waiting.len() == Account::MAX_BATCH || bytes >= BATCH_BYTES) {
            store_batch(&client, mem::take(&mut waiting), options, &mut results).await?;
        }
    }
    store_batch(&client, waiting, options, &mut results).await?;
    Ok(Report::new(results.entries.into(), ""))
}

async fn store_batch(
    client: &Client,
    batch: Vec<Waiting>,
    options: StoreOptions,
    results: &mut Results<'_>,
) -> Result<(), Failure> {
    let inputs: Vec<&Input> = batch.iter().map(|one| &one.input).collect();
    let orders = Vec::from_iter(
        batch.iter().map(|one| (one.metadata.id(), one.metadata.layout().blob_len())),
    );
    let blobs: Vec<Encoding> = batch.iter().filter_map(|one| one.blob.clone()).collect();
    inputs.iter().try_for_each(|input| input.check_unchanged(", so nothing was paid for it"))?;
    let bar = Bar::new("Paying");
    let named = |error: floe_light::Error| match &inputs[..] {
        [one] if results.args.files.len() > 1 => Failure::from(error).about(one),
        [first, .., last] => Failure::from(error).about(format_args!("{first} to {last}")),
        _ => error.into(),
    };
    let stored = match results.args.term.dry_run {
        true => client.quote(&orders, options).await?,
        false => bar.follow(client).store_all(&blobs, options).await.map_err(named)?,
    };
    drop(bar);
    for ((input, (id, len)), stored) in inputs.iter().zip(orders).zip(stored) {
        if !results.args.term.dry_run {
            input.check_unchanged(&format!(" and stored, so blob {id} is what it held before"))?;
        }
        results.add(input, (AnyId::Blob(id), len), stored)?;
    }
    Ok(())
}

/// An outcome for programs and for people.
pub(super) fn describe(outcome: Did, term: &Term) -> (&'static str, &'static str) {
    match outcome {
        _ if term.dry_run => ("dry_run", "would be stored"),
        Did::AlreadyStored => ("already_stored", "already stored"),
        Did::Extended => ("extended", "extended"),
        _ => ("stored", "stored"),
    }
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
        (id, len): (AnyId, u64),
        stored: Stored,
    ) -> Result<(), Failure> {
        let (outcome, verb) = describe(stored.outcome, &self.args.term);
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
