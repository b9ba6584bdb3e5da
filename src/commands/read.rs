//! `read`.

use std::ops::Range;

use floe_light::{AnyId, Check, Client, Content};
use serde_json::json;

use super::Outcome;
use crate::{
    args::{self, Global, ReadArgs},
    bars::Bar,
    failure::Failure,
    output::Output,
    report::{Report, plain, size},
};

pub(super) async fn run(global: &Global, args: ReadArgs) -> Outcome {
    let named = args.id.parse()?;
    let mut output = Output::new(args.output.as_deref(), global.json)?;
    let client = global.reader_through(&args.peer)?;
    let id = named.id(&client).await?;
    let check = match args.check {
        args::Check::Default => Check::Default,
        args::Check::Strict => Check::Strict,
        args::Check::Skip => Check::Skip,
    };
    let bar = Bar::new("Finding nodes");
    let len = copy(&bar.follow(&client), &id, args.range, check, &mut output).await?;
    drop(bar);

    let (received, path) = (client.traffic().received(), plain(output.path().display()));
    output.finish(Report::new(
        json!({ "id": id.to_string(), "size": len, "bytes_received": received }),
        format!("Wrote {} to {path}, after downloading {}", size(len), size(received)),
    ))
}

/// Returns the number of bytes.
async fn copy(
    client: &Client,
    id: &AnyId,
    range: Option<Range<u64>>,
    check: Check,
    output: &mut Output,
) -> Result<u64, Failure> {
    let within = |len: u64| match &range {
        Some(range) if range.start >= len => Err(Failure::usage(format_args!(
            "{id} has {len} bytes; give a --range that starts before its end"
        ))),
        _ => Ok(range.clone().unwrap_or(0..len)),
    };
    let part_of = |whole: Content| within(whole.len()).map(|range| whole.slice(range));
    let data: Content = match (id, &range) {
        (AnyId::Blob(blob), Some(range)) if check != Check::Strict => {
            let excerpt =
                client.read_range(*blob, range.clone()).await.map_err(Failure::of_read)?;
            within(excerpt.blob_len).map(|_| excerpt.data)?
        }
        (AnyId::Blob(blob), _) => {
            part_of(client.download(*blob, check).await.map_err(Failure::of_read)?)?
        }
        (AnyId::Patch(quilt, columns), _) => {
            if check == Check::Strict {
                client.download(*quilt, check).await.map_err(Failure::of_read)?;
            }
            part_of(
                client
                    .read_patches(*quilt, std::slice::from_ref(columns))
                    .await
                    .map_err(Failure::of_read)?
                    .remove(0)
                    .data,
            )?
        }
        (AnyId::File(manifest), _) => {
            let file = client.read_large_file(*manifest).await.map_err(Failure::of_read)?;
            let (range, mut len) = (within(file.size())?, 0);
            for span in file.into_spans(range) {
                let part = client.read_span(&span, check).await.map_err(Failure::of_read)?;
                len += part.len();
                if !output.write(&part)? {
                    break;
                }
            }
            return Ok(len);
        }
        _ => return Err(Failure::usage("that names a folder; use `floe quilt read`")),
    };
    output.write(&data).map(|_| data.len())
}
