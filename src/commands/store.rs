//! `store` and `blob-id`.

use std::{mem, path::Path};

use floe_chain::Account;
use floe_codec::{AnyId, BlobId, Content, Cut, Encoding, LargeFile, Metadata, Parts, ShardCount};
use floe_light::{Client, StoreOptions, Stored};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry};
use crate::{
    args::{Global, StoreArgs},
    bars::Bar,
    failure::Failure,
    input::{Input, Source},
    report::{Report, plain, print_line, size},
    secrets::Guard,
};

/// Encoded blobs wait for others to share their transactions, up to about this size.
const BATCH_BYTES: u64 = 128 << 20;
const CONTENT_TYPE: &str = "content-type";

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
    for input in &inputs {
        input.check_size(shards, input.file_size().unwrap_or(0))?;
    }
    let (bar, may_ask) = (Bar::new("Looking for secrets"), !args.term.yes && !args.term.dry_run);
    let mut guard =
        Guard::after_checking(global, client.account()?, &Vec::from_iter(&inputs)).await?;
    drop(bar);
    guard.confirm(&[], may_ask)?;
    let mut check = async |input: &Input, data: &Content| -> Result<(), Failure> {
        if input.file_size().is_none() {
            guard.check_data(input, data).await?;
        }
        guard.confirm(&[], may_ask)
    };

    let options = args.term.options();
    let options = if args.content_type.is_some() { options.owned() } else { options };
    let expiry = Expiry::read(client.chain()?).await?;
    let mut results =
        Results { entries: Vec::new(), is_json: global.json, args, client: &client, expiry };
    let mut waiting: Vec<Waiting> = Vec::new();
    for mut input in inputs {
        let bar = Bar::new("Encoding");
        let cut = input.cut(shards)?;
        if let Cut::Blob(data) = &cut {
            check(&input, data).await?;
        }
        let (metadata, blob) = match cut {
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
                let add = async |part: Content| {
                    check(&input, &part).await?;
                    bundle.add(part).await.map_err(named)
                };
                let file = add_parts(&input, (shards, parts), add).await;
                if file.is_err() && !args.term.dry_run {
                    tracing::warn!(
                        "any parts that `floe list` shows stay paid for, and another run uses them"
                    );
                }
                let file = file?;
                let stored = bundle.finish(&file.0).await.map_err(named)?;
                drop(bar);
                results.add(&input, file, stored).await?;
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
    results.expiry.warn_if_soon();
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
        results.add(input, (AnyId::Blob(id), len), stored).await?;
    }
    Ok(())
}

struct Results<'a> {
    entries: Vec<Value>,
    is_json: bool,
    args: &'a StoreArgs,
    client: &'a Client,
    expiry: Expiry,
}

impl Results<'_> {
    /// Gives a stored file its type, and notes the result. People see each line at once.
    async fn add(
        &mut self,
        input: &Input,
        (id, len): (AnyId, u64),
        stored: Stored,
    ) -> Result<(), Failure> {
        if let Some(kind) = self.args.content_type.as_ref().filter(|_| !self.args.term.dry_run) {
            let unset = format!("{input} is stored as {id}, but has no type yet");
            self.set_type(id.blob(), kind)
                .await
                .map_err(|error| Failure::from(error).about(unset))?;
        }
        let entry =
            json!({ "path": input.path().to_string_lossy(), "id": id.to_string(), "size": len });
        let (entry, done) = self.expiry.describe(entry, &stored, &self.args.term);
        self.entries.push(entry);
        if self.is_json {
            return Ok(());
        }
        print_line(format_args!("{id}  {} ({}) {done}", plain(input), size(len)))
    }

    async fn set_type(&self, id: BlobId, kind: &str) -> Result<(), floe_light::Error> {
        let known = self.client.attributes(self.client.account()?.address(), id).await?;
        // A key in another case would name the same header.
        let key = known.keys().find(|key| key.eq_ignore_ascii_case(CONTENT_TYPE));
        let key = key.map_or(CONTENT_TYPE, String::as_str);
        if known.get(key).is_none_or(|known| known != kind) {
            self.client.set_attributes(id, &[(key.into(), kind.into())]).await?;
        }
        Ok(())
    }
}
