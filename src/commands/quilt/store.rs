//! `quilt store`.

use std::path::PathBuf;

use floe_codec::{
    AnyId, BlobId, Content, Folder, ShardCount, Spool,
    quilt::{self, Patch},
};
use serde_json::{Value, json};

use super::{Listing, Selection, entries, files, patches, target, walk::Reason};
use crate::{
    args::{Global, Term},
    bars::Bar,
    commands::{Outcome, expiry::Expiry},
    failure::Failure,
    report::{Report, count},
    secrets::{self, Guard},
};

/// Gives each quilt of some files to `add`, and then their manifest if they need one.
pub(in crate::commands) async fn add_quilts(
    shards: ShardCount,
    selection: Selection,
    mut add: impl AsyncFnMut(Content) -> Result<BlobId, Failure>,
) -> Result<(AnyId, Listing), Failure> {
    let quilts = files::divide(shards, selection.files)?;
    let most =
        Folder::MAX_QUILTS.min((shards.max_blob_len() / size_of::<BlobId>() as u64) as usize - 1);
    if quilts.len() > most {
        return Err(Failure::usage(format_args!(
            "these files take more than {most} quilts; store them in parts"
        )));
    }
    let mut listing: Listing = Vec::new();
    for group in quilts {
        let spool = Spool::default();
        let read = |mut file: files::File| {
            Ok(Patch { data: file.input.read(&spool)?, name: file.name, tags: file.tags })
        };
        let group: Vec<Patch> = group.into_iter().map(read).collect::<Result<_, Failure>>()?;
        let (data, entries) = quilt::pack(shards, group).map_err(files::refusal)?;
        listing.push((add(data).await?, entries));
    }
    let id = match listing[..] {
        [(quilt, _)] => AnyId::Blob(quilt),
        _ => {
            let folder = Folder::new(listing.iter().map(|(quilt, _)| *quilt).collect());
            AnyId::Folder(
                add(folder.expect("quilts of other names differ").to_bytes().into()).await?,
            )
        }
    };
    Ok((id, listing))
}

pub(super) async fn run(global: &Global, selection: Selection, term: &Term) -> Outcome {
    if let Some((name, problem)) = target::unfit(selection.files.iter().map(|file| &*file.name)) {
        return Err(Failure::usage(format_args!(
            "the name {name:?} {problem}, so the folder could not be read back; rename one, or leave it out with --exclude"
        )));
    }
    let (client, bar) = (global.writer()?, Bar::new("Looking for secrets"));
    let (shards, mut expiry) =
        (client.chain()?.parameters().await?.shards, Expiry::read(client.chain()?).await?);
    let mut guard = Guard::after_checking(global, client.account()?, &selection.inputs()).await?;
    let tags = selection.files.iter().flat_map(|file| &file.tags);
    secrets::check_text(client.account()?, tags.flat_map(|(key, value)| [key, value]))?;
    drop(bar);
    selection.warn_of_skipped();
    guard.confirm(&selection.hidden(), !term.yes && !term.dry_run)?;
    let skipped = |(path, reason): &(PathBuf, Reason)| json!({ "path": path.to_string_lossy(), "reason": reason.name() });
    let left_out = match selection.skipped.len() {
        0 => String::new(),
        paths => format!("; left out {}", count(paths, "path")),
    };
    let skipped: Value = selection.skipped.iter().map(skipped).collect();

    let bar = Bar::new("Packing");
    let mut blobs = term.bundle(bar.follow(&client));
    let (id, listing) =
        add_quilts(shards, selection, async |data: Content| Ok(blobs.add(data).await?)).await?;
    let stored = blobs.finish(&id).await?;
    let (json, done) = expiry.describe(json!({ "id": id.to_string() }), &stored, term);
    expiry.warn_if_soon();
    let report = Report::new(
        json,
        format!("{id}  {} {done}{left_out}", count(entries(&listing).count(), "file")),
    );
    Ok(report.with("patches", patches(&listing)).with("skipped", skipped))
}
