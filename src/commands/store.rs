//! `store` and `blob-id`.

use std::path::Path;

use floe_codec::{BlobId, ShardCount};
use floe_light::{
    Client, Source, StoreOptions,
    objects::{self, StoredObject},
};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry};
use crate::{
    args::{Global, StoreArgs, Term},
    bars::Bar,
    failure::Failure,
    report::{Report, plain, print_line, size},
    sources,
    terminal::BARS,
};

const CONTENT_TYPE: &str = "content-type";

pub(super) async fn blob_id(file: &Path, shards: ShardCount) -> Outcome {
    let (input, _bar) = (sources::input(file)?, Bar::new("Encoding"));
    let (id, len) = objects::identify(input.into(), shards).await?;
    let json = json!({ "id": id.to_string(), "size": len, "shards": shards.get() });
    Ok(Report::new(json, id.to_string()))
}

/// What `store` or `quilt store` has been asked to store.
pub(super) struct Request<'a> {
    pub(super) sources: Vec<Source>,
    /// The hidden entries among them, which the user is warned of.
    pub(super) hidden: Vec<String>,
    pub(super) options: StoreOptions,
    pub(super) term: &'a Term,
}

impl Request<'_> {
    /// Stores the sources, and gives `on_stored` the position and the result of each as soon as that is there.
    pub(super) async fn run(
        self,
        global: &Global,
        client: &Client,
        mut on_stored: impl AsyncFnMut(usize, StoredObject) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (bar, &Term { dry_run, yes, .. }) = (Bar::new("Looking for secrets"), self.term);
        let (objects, may_ask) = (global.objects(bar.follow(client)), !yes && !dry_run);
        let mut put = objects.begin_put(self.sources, self.options, dry_run).await?;
        sources::confirm_publishing(&self.hidden, &put.take_likely_secrets(), may_ask)?;
        let review = |names: Vec<String>| sources::confirm_publishing(&[], &names, may_ask);
        for position in 0.. {
            match (put.next(review).await, put.failed_inputs()) {
                (Ok(Some(object)), _) => on_stored(position, object).await?,
                (Ok(None), _) => break,
                (Err(failure), Some(inputs)) => return Err(failure.about(inputs)),
                (Err(failure), None) => return Err(failure),
            }
        }
        Ok(())
    }
}

pub(super) async fn store(global: &Global, args: &StoreArgs) -> Outcome {
    let inputs: Vec<_> =
        args.files.iter().map(|file| sources::input(file)).collect::<Result<_, _>>()?;
    sources::check_stdin_once(&args.files)?;
    let (client, term) = (global.writer()?, &args.term);
    if !term.dry_run {
        client.prepare_to_write().await;
    }
    let price = async {
        if !term.dry_run {
            client.read_price_ahead().await;
        }
    };
    let mut expiry = tokio::join!(Expiry::read(client.chain()?), price).0?;
    let options = if args.content_type.is_some() { term.options().owned() } else { term.options() };
    let sources = inputs.iter().cloned().map(Source::from).collect();

    let mut entries: Vec<Value> = Vec::new();
    let on_stored = async |position: usize, object: StoredObject| {
        let (input, id, len) = (&inputs[position], &object.id, object.size);
        if let Some(kind) = args.content_type.as_ref().filter(|_| !term.dry_run) {
            set_type(&client, id.blob(), kind).await.map_err(|error| {
                Failure::from(error)
                    .about(format!("{input} is stored as {id}, but has no type yet"))
            })?;
        }
        let path = args.files[position].to_string_lossy();
        let entry = json!({ "path": path, "id": id.to_string(), "size": len });
        let (entry, done) = expiry.describe(entry, &object.stored, term);
        entries.push(entry);
        if global.json {
            return Ok(());
        }
        BARS.suspend(|| print_line(format_args!("{id}  {} ({}) {done}", plain(input), size(len))))
    };
    Request { sources, hidden: Vec::new(), options, term }.run(global, &client, on_stored).await?;
    expiry.warn_if_soon();
    Ok(Report::new(entries.into(), ""))
}

async fn set_type(client: &Client, id: BlobId, kind: &str) -> Result<(), floe_light::Error> {
    let known = client.attributes(client.account()?.address(), id).await?;
    // A key in another case would name the same header.
    let key = known.keys().find(|key| key.eq_ignore_ascii_case(CONTENT_TYPE));
    let key = key.map_or(CONTENT_TYPE, String::as_str);
    if known.get(key).is_none_or(|known| known != kind) {
        client.set_attributes(id, &[(key.into(), kind.into())]).await?;
    }
    Ok(())
}
