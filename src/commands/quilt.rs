//! `quilt`.

use std::path::{Path, PathBuf};

use floe_light::{
    Client, names,
    objects::{FileEntry, FileSet, StoredObject, has_hidden_names},
};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry, read::copy, store::Request};
use crate::{
    args::{Encrypt, Global, QuiltCommand, Source, Term},
    bars::Bar,
    catalog::{Catalog, Origin},
    failure::{Failure, Kind},
    output::Output,
    report::{Report, count, plain, size, table},
    sources, terminal,
};

pub(super) async fn run(global: &Global, command: QuiltCommand) -> Outcome {
    match command {
        QuiltCommand::Store { paths, tag, filters, encrypt, term } => {
            store(global, sources::file_set(&paths, &tag, &filters)?, &paths, &encrypt, &term).await
        }
        QuiltCommand::List(source) => Ok(report(&list(global, &source).await?.1)),
        QuiltCommand::Read { source, name, tag, output } => {
            let tag = tag.as_deref().map(|tag| {
                tag.split_once('=').ok_or_else(|| {
                    Failure::usage("a tag has a key and a value; give --tag KEY=VALUE")
                })
            });
            read(global, &source, &name, tag.transpose()?, &output).await
        }
    }
}

fn patches(files: &[FileEntry]) -> Value {
    let patch = |file: &FileEntry| json!({ "name": file.name, "id": file.id.to_string(), "tags": file.tags });
    files.iter().map(patch).collect()
}

fn report(files: &[FileEntry]) -> Report {
    let row = |file: &FileEntry| {
        let tags = Vec::from_iter(file.tags.iter().map(|(key, value)| format!("{key}={value}")));
        [file.id.to_string(), plain(&file.name), plain(tags.join(" "))]
    };
    Report::new(patches(files), table(["ID", "NAME", "TAGS"], files.iter().map(row)))
}

/// Says so if the quilts are billed for more than twice what a packed folder would be.
async fn suggest_packing(client: &Client, files: &FileSet) -> Result<(), Failure> {
    let [quilts, packed] = files.bills(client.chain()?.parameters().await?.shards)?;
    if quilts > 2 * packed {
        terminal::warn(format_args!(
            "as quilts these files are billed as {}, and as a packed folder they would be {} or less; `floe store DIR` makes one",
            size(quilts),
            size(packed)
        ));
    }
    Ok(())
}

async fn store(
    global: &Global,
    files: FileSet,
    paths: &[PathBuf],
    encrypt: &Encrypt,
    term: &Term,
) -> Outcome {
    files.check_names()?;
    let client = global.writer()?;
    let encryption = encrypt.for_wallet(&client)?;
    let (mut expiry, catalog) = (Expiry::read(client.chain()?).await?, Catalog::of(&client).await?);
    sources::warn_of_skipped(files.skipped());
    sources::warn_of_unused(files.unused_patterns());
    suggest_packing(&client, &files).await?;
    let (skipped, left_out) = sources::describe_skipped(files.skipped());

    let (hidden, mut report) =
        (if encrypt.is_on() { Vec::new() } else { files.hidden_entries() }, Report::default());
    let on_stored = async |_, object: StoredObject| {
        let StoredObject { id, stored, files, .. } = &object;
        if !term.dry_run {
            let mut origin = Origin::new("quilt", &paths[0], &object);
            origin.is_encrypted = encrypt.is_on();
            if paths.len() > 1 {
                origin.path += &format!(" and {} more", paths.len() - 1);
            }
            catalog.add(id, stored.cost, Some(origin));
        }
        let (json, done) = expiry.describe(json!({ "id": id.to_string() }), stored, term);
        let text = format!("{id}  {} {done}{left_out}", count(files.len(), "file"));
        report = Report::new(json, text).with("patches", patches(files));
        Ok(())
    };
    let sources = vec![sources::encrypted(files, encryption.as_ref())?];
    let request = Request { sources, hidden, options: term.options(), term };
    request.run(global, &client, on_stored).await?;
    expiry.warn_if_soon();
    Ok(report.with("skipped", skipped))
}

async fn list(global: &Global, source: &Source) -> Result<(Client, Vec<FileEntry>), Failure> {
    let (named, _bar) = (source.id.resolve(global).await?, Bar::new("Reading the index"));
    let client = global.reader_through(&source.peer)?;
    let id = named.id(&client).await?;
    let files = source
        .decrypt
        .objects(client.clone())?
        .list(&id)
        .await
        .map_err(Failure::from_read_error)?;
    if !source.decrypt.is_on() && has_hidden_names(&files) {
        terminal::warn(
            "these files are encrypted, and have numbers in place of their names; --decrypt opens them",
        );
    }
    Ok((client, files))
}

/// Keeps the files that have one of `names`, if there are any, and the tag, if there is one.
fn select(
    mut files: Vec<FileEntry>,
    names: &[String],
    tag: Option<(&str, &str)>,
) -> Result<Vec<FileEntry>, Failure> {
    let missing = |what: String| {
        Failure::new(Kind::NotFound, format_args!("no file {what}; `floe quilt list` shows them"))
    };
    let find = |name: &String| {
        let found = names::find(files.iter().map(|file| &*file.name), name);
        found.map(str::to_owned).ok_or_else(|| missing(format!("is named {name:?}")))
    };
    let names: Vec<String> = names.iter().map(find).collect::<Result<_, _>>()?;
    files.retain(|file| names.is_empty() || names.contains(&file.name));
    if let Some((key, value)) = tag {
        files.retain(|file| file.tags.get(key).is_some_and(|found| found == value));
        if files.is_empty() {
            return Err(missing(format!("has the tag {key}={value}")));
        }
    }
    Ok(files)
}

async fn read(
    global: &Global,
    source: &Source,
    names: &[String],
    tag: Option<(&str, &str)>,
    output: &Path,
) -> Outcome {
    let mut stream =
        Output::is_stream(output).then(|| Output::new(Some(output), global.json)).transpose()?;
    let (client, files) = list(global, source).await?;
    let (files, bar) = (select(files, names, tag)?, Bar::new("Receiving"));
    let objects = source.decrypt.objects(bar.follow(&client))?;
    let bytes = match (&mut stream, &files[..]) {
        (None, _) => objects.save(&files, output).await.map_err(Failure::from_read_error)?,
        (Some(stream), [file]) => copy(objects.get(&file.id, ..).await, None, stream).await?,
        (Some(_), _) => {
            return Err(Failure::usage(format_args!(
                "a pipe or a device takes one file, and these are {}; choose one with --name, or give -o a folder",
                files.len()
            )));
        }
    };
    let received = client.traffic().received();
    let report = Report::new(
        json!({ "patches": patches(&files), "size": bytes, "bytes_received": received }),
        format!(
            "Wrote {} with {} to {}, after downloading {}",
            count(files.len(), "file"),
            size(bytes),
            plain(output.display()),
            size(received)
        ),
    );
    match stream {
        Some(stream) => stream.finish(report),
        None => Ok(report),
    }
}
