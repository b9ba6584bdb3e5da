//! `read`.

use std::{ops::Range, time::Duration};

use floe_light::{AnyId, Check, Client, Objects};
use serde_json::json;
use tokio::time::timeout;

use super::Outcome;
use crate::{
    args::{self, Global, ReadArgs},
    bars::Bar,
    failure::{Failure, Kind},
    output::Output,
    report::{Report, plain, size},
};

pub(super) async fn run(global: &Global, args: ReadArgs) -> Outcome {
    let named = args.id.resolve(global).await?;
    let mut output = Output::new(args.output.as_deref(), global.json)?;
    let client = global.reader_through(&args.peer)?;
    let client = args.timeout.into_iter().fold(client, Client::with_read_timeout);
    let check = match args.check {
        args::Check::Default => Check::Default,
        args::Check::Strict => Check::Strict,
        args::Check::Skip => Check::Skip,
    };
    let bar = Bar::new("Finding nodes");

    let read = async {
        let id = named.id(&client).await?;
        // With no check, the rows that arrive may differ from the bytes that are decoded.
        let is_whole_blob =
            matches!(id, AnyId::Blob(_)) && args.range.is_none() && check != Check::Skip;
        let file = is_whole_blob.then(|| output.for_blob(id.blob())).flatten();
        let reader = file.into_iter().fold(bar.follow(&client), Client::with_output);
        let objects = Objects::new(reader).with_check(check).reading_whole_blobs();
        let len = copy(&objects, &id, args.range, &mut output).await?;
        Ok::<_, Failure>((id, len))
    };
    let (id, len) = match args.timeout {
        // The client limits the time for each blob, and a large file has many.
        Some(limit) => timeout(limit, read).await.map_err(|_| timed_out(limit))??,
        None => read.await?,
    };
    drop(bar);

    let (received, path) = (client.traffic().received(), plain(output.path().display()));
    output.finish(Report::new(
        json!({ "id": id.to_string(), "size": len, "bytes_received": received }),
        format!("Wrote {} to {path}, after downloading {}", size(len), size(received)),
    ))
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

/// Writes an object or a range of it to `output`, and returns the number of bytes.
pub(super) async fn copy(
    objects: &Objects,
    id: &AnyId,
    range: Option<Range<u64>>,
    output: &mut Output,
) -> Result<u64, Failure> {
    // A range is read from the slivers that hold it even if it is open at both ends, unlike a whole blob.
    let wanted =
        range.clone().map_or(0..u64::MAX, |range| range.start..range.end.min(u64::MAX - 1));
    let download = objects.get(id, wanted).await;
    let mut download = download.map_err(Failure::from_read_error)?;
    if range.is_some() && download.remaining() == 0 {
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
