//! `node`.

mod status;

use std::path::{self, Path};

use floe_chain::{Account, Chain, format_amount};
use floe_proto::U256;
use floe_storage::{Node, NodeFolder, Settings};
use floe_testnet::Misbehaviour;
use serde_json::json;

use super::Outcome;
use crate::{
    args::{Global, NodeCommand},
    bars::Bar,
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
        NodeCommand::Register { node, stake, gas } => register(global, &node.dir, stake, gas).await,
        NodeCommand::Run(node) => serve(&node.dir, None, global.json).await,
        NodeCommand::Status(node) => status::report(&NodeFolder::open(&node.dir)?.status().await?),
    }
}

async fn register(global: &Global, dir: &Path, stake: Option<U256>, gas: U256) -> Outcome {
    let folder = NodeFolder::open(dir)?;
    let network = folder.network()?;
    let operator = Account::new(
        Chain::new(&network.chain_rpc, network.contract)?,
        global.wallet(Some(&network))?,
    );
    let minimum = operator.chain().parameters().await?.min_stake;
    let stake = stake.unwrap_or(minimum);
    if stake < minimum {
        return Err(Failure::usage(format_args!(
            "a node stakes at least {}; raise --stake",
            format_amount(minimum)
        )));
    }
    let _bar = Bar::new("Registering");
    let is_new = folder.register(&operator, stake, gas).await?;
    let peer = folder.peer_id();
    let done = if is_new {
        format!("is registered with {}", format_amount(stake))
    } else {
        "was registered already".into()
    };
    let staked = if is_new { stake } else { U256::ZERO };
    Ok(Report::new(
        json!({ "peer_id": peer.to_string(), "staked": staked.to_string() }),
        format!("Node {peer} {done}.\nNext: floe node run --dir {}", plain(dir.display())),
    ))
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
