//! `quilt store`.

use std::path::PathBuf;

use floe_chain::format_amount;
use floe_codec::{
    AnyId, BlobId, Content, Folder, ShardCount, Spool,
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

/// Gives each quilt of some files to `add`, and then their manifest if they need one.
pub(in crate::commands) async fn add_quilts(
    shards: ShardCount,
    (paths, tags): (&[PathBuf], &[String]),
    mut add: impl AsyncFnMut(Content) -> Result<BlobId, Failure>,
) -> Result<(AnyId, Listing), Failure> {
    let found = files::find(paths, tags)?;
    let quilts = files::divide(shards, found)?;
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

pub(super) async fn run(
    global: &Global,
    paths: &[PathBuf],
    tags: &[String],
    term: &Term,
) -> Outcome {
    let bar = Bar::new("Packing");
    let client = bar.follow(&global.writer()?);
    let (shards, mut blobs) = (client.chain()?.parameters().await?.shards, term.bundle(client));
    let (id, listing) =
        add_quilts(shards, (paths, tags), async |data: Content| Ok(blobs.add(data).await?)).await?;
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
