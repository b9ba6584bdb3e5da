//! `read`.

use floe_light::{Check, Client};
use serde_json::json;

use super::Outcome;
use crate::{
    args::{self, Global, ReadArgs},
    bars::Bar,
    failure::Failure,
    output::Output,
    report::{Report, plain, print_bytes, size},
};

pub(super) async fn run(global: &Global, args: ReadArgs) -> Outcome {
    let id = args.id.parse()?;
    let path = args.output.filter(|path| path.as_os_str() != "-");
    if global.json && path.is_none() {
        return Err(Failure::usage(
            "the blob and the JSON can't both go to standard output; give -o FILE",
        ));
    }
    let output = path.as_deref().map(Output::new).transpose()?;
    let client =
        if args.peer.is_empty() { global.reader()? } else { Client::from_peers(args.peer) };
    let check = match args.check {
        args::Check::Default => Check::Default,
        args::Check::Strict => Check::Strict,
        args::Check::Skip => Check::Skip,
    };
    let bar = Bar::new("Finding nodes");
    let data = bar.follow(&client).read(id, check).await?;
    drop(bar);

    let Some((output, path)) = output.zip(path) else {
        return print_bytes(&data).map(|()| Report::default());
    };
    output.write(&data)?;
    let received = client.traffic().received();
    Ok(Report::new(
        json!({ "id": id.to_string(), "size": data.len(), "bytes_received": received }),
        format!(
            "Wrote {} to {}, after downloading {}",
            size(data.len() as u64),
            plain(path.display()),
            size(received)
        ),
    ))
}
