//! `node`.

mod seat;
mod status;

use std::path::{self, Path};

use floe_storage::{Node, NodeFolder, Settings};
use floe_testnet::Misbehaviour;
use serde_json::json;

use super::Outcome;
use crate::{
    args::{Global, NodeCommand},
    failure::Failure,
    report::{Report, plain},
    signals::{self, Signals},
};

pub(super) async fn run(global: &Global, command: NodeCommand) -> Outcome {
    match command {
        NodeCommand::Init { node, listen, metrics } => {
            global.network()?;
            let network = path::absolute(global.network_path()?).map_err(Failure::failed)?;
            let folder = NodeFolder::init(&node.dir, &Settings::new(network, listen, metrics))?;
            let (peer, dir) = (folder.peer_id(), plain(node.dir.display()));
            Ok(Report::new(
                json!({ "peer_id": peer.to_string(), "gas_wallet": folder.gas_address().to_string() }),
                format!(
                    "Made node {peer} in {dir}. Back up its .key files.\nNext: floe node register --dir {dir}"
                ),
            ))
        }
        NodeCommand::Register(args) => seat::register(global, args).await,
        NodeCommand::Vote { node, votes } => seat::vote(global, &node.dir, votes).await,
        NodeCommand::Leave(node) => seat::leave(global, &node.dir).await,
        NodeCommand::Run(node) => serve(&node.dir, None, global.json).await,
        NodeCommand::Status(node) => status::report(&NodeFolder::open(&node.dir)?.status().await?),
    }
}

/// Runs the node in `dir`, and reports as soon as it serves.
pub(super) async fn serve(dir: &Path, misbehaviour: Option<Misbehaviour>, json: bool) -> Outcome {
    let mut signals = Signals::catch()?;
    signals::survive_file_size_limit()?;
    let folder = NodeFolder::open(dir)?;
    let node = signals.interrupt(Node::open(&folder)).await;
    let node = node.ok_or_else(|| Failure::failed("the node was stopped before it served"))??;
    let (address, metrics) =
        (node.address().to_string(), format!("http://{}/metrics", node.metrics_address()));
    let text = format!("Serving at {address}\nMetrics at {metrics}");
    Report::new(json!({ "address": address, "metrics": metrics }), text).print(json)?;
    match misbehaviour {
        None => node.run(signals.next()).await,
        Some(misbehaviour) => misbehaviour.run(node, signals.next()).await,
    }
    Ok(Report::default())
}
