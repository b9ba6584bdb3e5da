//! `quilt store`.

use std::path::PathBuf;

use floe_chain::format_amount;
use floe_codec::{
    AnyId, BlobId, Folder, Spool,
    quilt::{self, Patch},
};
use serde_json::json;

use super::{Listing, entries, files, patches};
use crate::{
    args::{Global, Term},
    bars::Bar,
    commands::{Outcome, store::describe},
    failure::Failure,
    report::Report,
};

pub(super) async fn run(
    global: &Global,
    paths: &[PathBuf],
    tags: &[String],
    term: &Term,
) -> Outcome {
    let (found, bar) = (files::find(paths, tags)?, Bar::new("Packing"));
    let client = bar.follow(&global.writer()?);
    let shards = client.chain()?.parameters().await?.shards;
    let quilts = files::divide(shards, found)?;
    let most =
        Folder::MAX_QUILTS.min((shards.max_blob_len() / size_of::<BlobId>() as u64) as usize - 1);
    if quilts.len() > most {
        return Err(Failure::usage(format_args!(
            "these files take more than {most} quilts; store them in parts"
        )));
    }
    let (mut blobs, mut listing): (_, Listing) = (term.bundle(client), Vec::new());
    for group in quilts {
        let spool = Spool::default();
        let read = |mut file: files::File| {
            Ok(Patch { data: file.input.read(&spool)?, name: file.name, tags: file.tags })
        };
        let group: Vec<Patch> = group.into_iter().map(read).collect::<Result<_, Failure>>()?;
        let (data, entries) = quilt::pack(shards, group).map_err(files::refusal)?;
        listing.push((blobs.add(data).await?, entries));
    }
    let id = match listing[..] {
        [(quilt, _)] => AnyId::Blob(quilt),
        _ => {
            let folder = Folder::new(listing.iter().map(|(quilt, _)| *quilt).collect());
            AnyId::Folder(
                blobs.add(folder.expect("quilts of other names differ").to_bytes().into()).await?,
            )
        }
    };
    let stored = blobs.finish(&id).await?;
    let ((outcome, verb), cost, end) =
        (describe(stored.outcome, term), stored.cost, stored.end_epoch.0);
    let json = json!({
        "id": id.to_string(),
        "outcome": outcome,
        "end_epoch": end,
        "cost": cost.to_string(),
        "stored_size": stored.stored_size,
        "patches": patches(&listing),
    });
    let count = entries(&listing).count();
    Ok(Report::new(
        json,
        format!("{id}  {count} files {verb} until epoch {end} for {}", format_amount(cost)),
    ))
}
