//! `read`.

use std::{path::Path, time::Duration};

use floe_light::{AnyId, Check, Client, Error, objects::Download};
use serde_json::json;
use tokio::time::timeout;

use super::Outcome;
use crate::{
    args::{self, Global, Named, ReadArgs},
    bars::Bar,
    failure::{Failure, Kind},
    limits,
    output::Output,
    report::{Report, count, plain, size},
};

pub(super) async fn run(global: &Global, args: ReadArgs) -> Outcome {
    let named = args.id.resolve(global).await?;
    let read = read(global, &args, named);
    match args.timeout {
        // The client limits the time for each blob, and a large file has many.
        Some(limit) => timeout(limit, read).await.map_err(|_| timed_out(limit))?,
        None => read.await,
    }
}

async fn read(global: &Global, args: &ReadArgs, named: Named) -> Outcome {
    let connect = || {
        Ok::<_, Failure>(
            args.timeout
                .into_iter()
                .fold(global.reader_through(&args.peer)?, Client::with_read_timeout),
        )
    };
    // Only an object ID needs the network this early, so a bad output is reported without it.
    let id = match named {
        Named::Id(id) => id,
        named => named.id(&connect()?).await?,
    };
    let check = match args.check {
        args::Check::Default => Check::Default,
        args::Check::Strict => Check::Strict,
        args::Check::Skip => Check::Skip,
    };
    let path = args
        .path
        .as_deref()
        .or(matches!(id, AnyId::Folder(_) | AnyId::Packed(_)).then_some(Path::new("")));
    let target =
        args.output.as_deref().filter(|target| !Output::is_stream(target) && args.range.is_none());
    if let Some((path, target)) = path.zip(target) {
        let (client, bar) = (connect()?, Bar::new("Finding nodes"));
        // A restore has a folder open on each level.
        limits::raise_open_files(0);
        let objects = args.decrypt.objects(bar.follow(&client))?.with_check(check);
        let restored =
            objects.restore(&id, path, target).await.map_err(Failure::from_read_error)?;
        let what = format!("{} with {}", count(restored.files, "file"), size(restored.size));
        return Ok(
            report(&client, &id, restored.size, &what, target).with("files", restored.files.into())
        );
    }

    let mut output = Output::new(args.output.as_deref(), global.json)?;
    let (client, bar) = (connect()?, Bar::new("Finding nodes"));
    let is_as_stored = path.is_none() && !args.decrypt.is_on();
    // With no check, the rows that arrive may differ from the bytes that are decoded.
    let is_whole_blob = is_as_stored
        && matches!(id, AnyId::Blob(_))
        && args.range.is_none()
        && check != Check::Skip;
    let file = is_whole_blob.then(|| output.for_blob(id.blob())).flatten();
    let objects = args
        .decrypt
        .objects(file.into_iter().fold(bar.follow(&client), Client::with_output))?
        .with_check(check);
    // A range is read from the slivers that hold it even if it is open at both ends, unlike a whole blob.
    let wanted =
        args.range.clone().map_or(0..u64::MAX, |range| range.start..range.end.min(u64::MAX - 1));
    let download = match path {
        Some(path) => objects.get_at(&id, path, wanted).await,
        None if is_as_stored => objects.reading_whole_blobs().get(&id, wanted).await,
        None => objects.get(&id, wanted).await,
    };
    let len = copy(download, args.range.is_some().then_some(&id), &mut output).await?;
    drop(bar);
    let report = report(&client, &id, len, &size(len), output.path());
    output.finish(if path.is_some() { report.with("files", 1.into()) } else { report })
}

fn report(client: &Client, id: &AnyId, len: u64, what: &str, target: &Path) -> Report {
    let received = client.traffic().received();
    Report::new(
        json!({ "id": id.to_string(), "size": len, "bytes_received": received }),
        format!(
            "Wrote {what} to {}, after downloading {}",
            plain(target.display()),
            size(received)
        ),
    )
}

fn timed_out(limit: Duration) -> Failure {
    let limit = humantime::format_duration(limit);
    Failure::new(
        Kind::Unavailable,
        format_args!(
            "the read timed out after {limit}; try again later, or give a longer --timeout"
        ),
    )
}

/// Writes a download to `output`, and returns the number of bytes. If it is a `range_of` an object, it must have some.
pub(super) async fn copy(
    download: Result<Download, Error>,
    range_of: Option<&AnyId>,
    output: &mut Output,
) -> Result<u64, Failure> {
    let mut download = download.map_err(Failure::from_read_error)?;
    if let Some(id) = range_of.filter(|_| download.remaining() == 0) {
        return Err(Failure::usage(format_args!(
            "{id} has {} bytes; give a --range that starts before its end",
            download.object_size()
        )));
    }
    let mut len = 0;
    while let Some(piece) = download.next_piece().await.map_err(Failure::from_read_error)? {
        len += piece.len();
        if !output.write(&piece)? {
            break;
        }
    }
    Ok(len)
}
