//! `quilt`.

mod files;
mod store;
mod target;
mod walk;

use std::{collections::HashSet, ops::Range, path::Path};

use floe_codec::{
    AnyId, BlobId,
    quilt::{Entry, Tags},
};
use floe_light::{Client, names};
use serde_json::{Value, json};

use self::target::Target;
pub(super) use self::{files::Selection, store::add_quilts};
use super::Outcome;
use crate::{
    args::{Global, QuiltCommand, Source},
    bars::Bar,
    failure::{Failure, Kind},
    output::Output,
    report::{Report, count, plain, size, table},
};

/// Each quilt of a folder, with its entries.
type Listing = Vec<(BlobId, Vec<Entry>)>;

/// The memory that a folder's listing has taken so far, roughly.
#[derive(Default)]
struct Room(usize);

impl Room {
    /// For some 400,000 files with short names.
    const MAX: usize = 128 << 20;

    fn take(&mut self, name: &str, tags: &Tags) -> Result<(), Failure> {
        self.0 += 256
            + name.len()
            + tags.iter().map(|(key, value)| 256 + key.len() + value.len()).sum::<usize>();
        let problem = "that is too many names and tags for one folder; store it in parts";
        (self.0 <= Self::MAX).then_some(()).ok_or_else(|| Failure::usage(problem))
    }
}

pub(super) async fn run(global: &Global, command: QuiltCommand) -> Outcome {
    match command {
        QuiltCommand::Store { paths, tag, filters, term } => {
            store::run(global, Selection::new(&paths, &tag, &filters)?, &term).await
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

fn patch_id(quilt: BlobId, entry: &Entry) -> String {
    AnyId::Patch(quilt, entry.columns.clone()).to_string()
}

fn entries(listing: &Listing) -> impl Iterator<Item = (BlobId, &Entry)> {
    listing.iter().flat_map(|(quilt, entries)| entries.iter().map(|entry| (*quilt, entry)))
}

fn patches(listing: &Listing) -> Value {
    let patch = |(quilt, entry): (BlobId, &Entry)| json!({ "name": entry.name, "id": patch_id(quilt, entry), "tags": entry.tags });
    entries(listing).map(patch).collect()
}

fn report(listing: &Listing) -> Report {
    let row = |(quilt, entry): (BlobId, &Entry)| {
        let tags = Vec::from_iter(entry.tags.iter().map(|(key, value)| format!("{key}={value}")));
        [patch_id(quilt, entry), plain(&entry.name), plain(tags.join(" "))]
    };
    Report::new(patches(listing), table(["ID", "NAME", "TAGS"], entries(listing).map(row)))
}

async fn list(global: &Global, source: &Source) -> Result<(Client, Listing), Failure> {
    let (named, _bar) = (source.id.parse()?, Bar::new("Reading the index"));
    let client = global.reader_through(&source.peer)?;
    let id = named.id(&client).await?;
    let quilts: Vec<BlobId> = match id {
        AnyId::Folder(manifest) => {
            client.read_folder(manifest).await.map_err(Failure::of_read)?.quilts().to_vec()
        }
        AnyId::Blob(quilt) => vec![quilt],
        AnyId::File(_) => return Err(Failure::usage("that names a large file; use `floe read`")),
        _ => {
            return Err(Failure::usage(format_args!(
                "that names one file; use `floe read`, or give its quilt {}",
                id.blob()
            )));
        }
    };
    let (mut listing, mut names, mut room): (Listing, HashSet<String>, Room) = Default::default();
    for quilt in quilts {
        let mut entries = client.list_quilt(quilt).await.map_err(Failure::of_read)?;
        entries.retain(|entry| names.insert(entry.name.clone()));
        entries.iter().try_for_each(|entry| room.take(&entry.name, &entry.tags))?;
        listing.push((quilt, entries));
    }
    Ok((client, listing))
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
    let (client, mut listing) = list(global, source).await?;
    let missing = |what: String| {
        Failure::new(Kind::NotFound, format_args!("no file {what}; `floe quilt list` shows them"))
    };
    let find = |name: &String| {
        let found = names::find(entries(&listing).map(|(_, entry)| &*entry.name), name);
        found.map(str::to_owned).ok_or_else(|| missing(format!("is named {name:?}")))
    };
    let names: Vec<String> = names.iter().map(find).collect::<Result<_, _>>()?;
    let is_wanted = |entry: &Entry| {
        let is_tagged =
            tag.is_none_or(|(key, value)| entry.tags.get(key).is_some_and(|found| found == value));
        is_tagged && (names.is_empty() || names.contains(&entry.name))
    };
    listing.iter_mut().for_each(|(_, entries)| entries.retain(is_wanted));
    if let (Some((key, value)), None) = (tag, entries(&listing).next()) {
        return Err(missing(format!("has the tag {key}={value}")));
    }
    let files = entries(&listing).count();
    if stream.is_some() && files != 1 {
        return Err(Failure::usage(format_args!(
            "a pipe or a device takes one file, and these are {files}; choose one with --name, or give -o a folder"
        )));
    }
    let chosen = entries(&listing).map(|(_, entry)| &*entry.name);
    let folder = stream.is_none().then(|| Target::new(output, chosen)).transpose()?;

    let (bar, mut bytes) = (Bar::new("Receiving"), 0);
    for (quilt, entries) in &listing {
        let columns: Vec<Range<u16>> = entries.iter().map(|entry| entry.columns.clone()).collect();
        let patches =
            bar.follow(&client).read_patches(*quilt, &columns).await.map_err(Failure::of_read)?;
        // The names that were checked are those of the index. A record may have another.
        for (entry, patch) in entries.iter().zip(patches) {
            if let Some(stream) = &mut stream {
                stream.write(&patch.data)?;
            } else if let Some(folder) = &folder {
                folder.write(&entry.name, &patch.data)?;
            }
            bytes += patch.data.len();
        }
    }
    let received = client.traffic().received();
    let report = Report::new(
        json!({ "patches": patches(&listing), "size": bytes, "bytes_received": received }),
        format!(
            "Wrote {} with {} to {}, after downloading {}",
            count(files, "file"),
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
