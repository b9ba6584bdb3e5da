//! `store` and `blob-id`.

use std::path::Path;

use floe_codec::{AnyId, BlobId, ShardCount};
use floe_light::{
    Client, Source, StoreOptions,
    objects::{self, FileTree, Filters, StoredObject},
};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry};
use crate::{
    args::{Global, Id, StoreArgs, Term},
    bars::Bar,
    catalog::{Catalog, Origin},
    failure::Failure,
    report::{Report, count, plain, print_line, size},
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

/// Fails for options that do not suit the paths.
fn check_options(args: &StoreArgs) -> Result<(), Failure> {
    let folders = args.files.iter().filter(|path| sources::is_folder(path)).count();
    let problem = if args.parent.is_some() && (folders, args.files.len()) != (1, 1) {
        "a parent is an earlier version of one folder; give --parent with just that folder"
    } else if folders == 0 && Filters::from(&args.filters) != Filters::default() {
        "--exclude, --no-hidden and --gitignore apply inside folders; give a folder, or leave them out"
    } else if args.content_type.is_some() && (folders > 0 || args.encrypt.is_on()) {
        "a gateway serves no folder and no encrypted file with a type; leave out --content-type"
    } else {
        return sources::check_stdin_once(&args.files);
    };
    Err(Failure::usage(problem))
}

/// Lists the folders among the paths. Also returns their hidden entries.
async fn open_sources(
    global: &Global,
    client: &Client,
    args: &StoreArgs,
) -> Result<(Vec<Source>, Vec<String>), Failure> {
    let encryption = args.encrypt.for_wallet(client)?;
    let parent = match &args.parent {
        Some(text) => Some(Id::new(text).resolve(global).await?.id(client).await?),
        None => None,
    };
    let (mut all, mut hidden, _bar) = (Vec::new(), Vec::new(), Bar::new("Listing the files"));
    for path in &args.files {
        let source: Source = if sources::is_folder(path) {
            let tree = parent
                .iter()
                .try_fold(FileTree::new(path, &(&args.filters).into())?, FileTree::with_parent)?;
            sources::warn_of_unused(tree.unused_patterns());
            hidden.extend(tree.hidden_entries().into_iter().filter(|_| encryption.is_none()));
            tree.into()
        } else {
            sources::input(path)?.into()
        };
        all.push(sources::encrypted(source, encryption.as_ref())?);
    }
    Ok((all, hidden))
}

pub(super) async fn store(global: &Global, args: &StoreArgs) -> Outcome {
    for file in args.files.iter().filter(|path| !sources::is_folder(path)) {
        sources::input(file)?;
    }
    check_options(args)?;
    let (client, term) = (global.writer()?, &args.term);
    let (sources, hidden) = open_sources(global, &client, args).await?;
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
    let catalog = Catalog::of(&client).await?;

    let mut entries: Vec<Value> = Vec::new();
    let on_stored = async |position: usize, object: StoredObject| {
        let (path, id, len) = (&args.files[position], &object.id, object.size);
        let (input, is_folder) = (
            if path.as_os_str() == "-" { "standard input".into() } else { path.to_string_lossy() },
            matches!(id, AnyId::Packed(_)),
        );
        if !term.dry_run {
            let mut origin = Origin::new(if is_folder { "packed" } else { "file" }, path, &object);
            (origin.is_encrypted, origin.has_parent) =
                (args.encrypt.is_on(), args.parent.is_some());
            catalog.add(id, object.stored.cost, Some(origin));
        }
        if let Some(kind) = args.content_type.as_ref().filter(|_| !term.dry_run) {
            set_type(&client, id.blob(), kind).await.map_err(|error| {
                Failure::from(error)
                    .about(format!("{input} is stored as {id}, but has no type yet"))
            })?;
        }
        let entry = json!({ "path": path.to_string_lossy(), "id": id.to_string(), "size": len });
        let ((mut entry, mut done), mut what) =
            (expiry.describe(entry, &object.stored, term), size(len));
        if is_folder {
            sources::warn_of_skipped(&object.skipped);
            let (skipped, left_out) = sources::describe_skipped(&object.skipped);
            (entry["files"], entry["skipped"]) = (object.file_count.into(), skipped);
            (what, done) =
                (format!("{}, {what}", count(object.file_count, "file")), done + &left_out);
        }
        entries.push(entry);
        if global.json {
            return Ok(());
        }
        BARS.suspend(|| print_line(format_args!("{id}  {} ({what}) {done}", plain(input))))
    };
    Request { sources, hidden, options, term }.run(global, &client, on_stored).await?;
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
