//! `node`.

mod keys;
pub(super) mod seat;
mod status;

use std::{mem, path, time::Duration};

use floe_proto::PeerAddress;
use floe_storage::{Node, NodeError, NodeFolder, Settings};
use floe_testnet::{Misbehaviour, TestnetError};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::Outcome;
use crate::{
    args::{Global, NodeCommand},
    failure::Failure,
    heap, limits,
    report::{Report, plain},
    signals::{self, Signals},
};

/// A node keeps a file open for each 64 GiB that it stores, and more for sealed replicas, for large
/// blobs that it heals and for its connections to the chain.
const OPEN_FILES: u64 = 4096;
/// After a change of keys, the ports stay in use until the old connections have closed.
const REOPENING: Duration = Duration::from_secs(60);

pub(super) async fn run(global: &Global, command: NodeCommand) -> Outcome {
    match command {
        NodeCommand::Init { node, listen, public, metrics } => {
            global.network()?;
            let network = path::absolute(global.network_path()?).map_err(Failure::failed)?;
            let mut settings = Settings::new(network, listen, metrics);
            settings.announce = public.announce;
            Ok(made(&NodeFolder::init(&node.dir, &settings)?, plain(node.dir.display())))
        }
        NodeCommand::Register(args) => seat::register(global, args).await,
        NodeCommand::Vote { node, votes } => seat::vote(global, &node.dir, votes).await,
        NodeCommand::RotateKeys { node, gas } => keys::rotate(global, &node.dir, gas).await,
        NodeCommand::SetOperator { node, successor } => {
            keys::set_operator(global, &node.dir, successor).await
        }
        NodeCommand::Leave(node) => seat::leave(global, &node.dir).await,
        NodeCommand::Run { node, public } => {
            let mut folder = NodeFolder::open(&node.dir)?;
            if global.network.is_some() && global.network().ok() != folder.network().ok() {
                tracing::warn!(
                    "a node runs on the network in its node.toml, whatever --network says"
                );
            }
            if !public.announce.is_empty() {
                folder.announce(public.announce);
            }
            serve(folder, None, global.json).await
        }
        NodeCommand::Status(node) => status::report(&NodeFolder::open(&node.dir)?.status().await?),
    }
}

fn made(folder: &NodeFolder, dir: String) -> Report {
    let (peer, settings) = (folder.peer_id(), folder.settings());
    let fixed = Settings::parse_announce(&settings.listen.to_string()).ok();
    let address = settings.announce.first().cloned().or(fixed);
    let address = address.map(|address| PeerAddress { peer, address }.to_string());
    let found = address.as_ref().map(|address| format!("\nIts address is {address}"));
    Report::new(
        json!({ "peer_id": peer.to_string(), "address": address, "gas_wallet": folder.gas_address().to_string() }),
        format!(
            "Made node {peer} in {dir}. Back up its .key files.{}\nNext: floe node register --dir {dir}",
            found.unwrap_or_default()
        ),
    )
}

/// Opens a node, and tries again for this long if that fails.
async fn open(folder: &NodeFolder, patience: Duration) -> Result<Node, NodeError> {
    let start = Instant::now();
    loop {
        match Node::open(folder).await {
            Err(error) if start.elapsed() < patience => {
                tracing::debug!(%error, "can't open the node yet")
            }
            outcome => return outcome,
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// Runs a node, and reports as soon as it serves.
pub(super) async fn serve(
    mut folder: NodeFolder,
    misbehaviour: Option<Misbehaviour>,
    json: bool,
) -> Outcome {
    let mut signals = Signals::catch()?;
    signals::survive_file_size_limit()?;
    heap::keep_small();
    limits::raise_open_files(OPEN_FILES);
    let mut has_reported = false;
    loop {
        let node = signals
            .interrupt(open(&folder, if has_reported { REOPENING } else { Duration::ZERO }))
            .await;
        let node =
            node.ok_or_else(|| Failure::failed("the node was stopped before it served"))??;
        let metrics = node.metrics_address().unwrap_or(folder.settings().metrics);
        let (address, metrics) = (node.address().to_string(), format!("http://{metrics}/metrics"));
        if mem::replace(&mut has_reported, true) {
            tracing::info!(address, "serving with new keys");
        } else {
            let text = format!("Serving at {address}\nMetrics at {metrics}");
            Report::new(json!({ "address": address, "metrics": metrics }), text).print(json)?;
        }
        let outcome = match misbehaviour {
            None => node.run(signals.next()).await.map_err(TestnetError::from),
            Some(misbehaviour) => misbehaviour.run(node, &folder, signals.next()).await,
        };
        match outcome {
            Err(TestnetError::Node(NodeError::KeysChanged)) => folder.reload_keys()?,
            outcome => return Ok(outcome.map(|()| Report::default())?),
        }
    }
}
