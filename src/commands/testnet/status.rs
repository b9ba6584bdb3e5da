//! The report with which most `testnet` commands end.

use floe_testnet::{NodeProcess, Testnet};
use serde_json::{Value, json};

use crate::{
    commands::Outcome,
    report::{Report, plain, table},
};

pub(super) async fn status(testnet: &Testnet, advice: &str) -> Outcome {
    let status = testnet.status().await?;
    let network = testnet.network_file();
    let entry = |(index, node): (usize, &NodeProcess)| {
        json!({
            "index": index,
            "peer_id": node.address.peer.to_string(),
            "pid": node.pid,
            "running": node.pid.is_some(),
            "address": node.address.to_string(),
            "dir": node.folder.to_string_lossy(),
            "shards": node.shards,
            "metrics": format!("http://{}/metrics", node.metrics),
        })
    };
    let json = json!({
        "network": network.to_string_lossy(),
        "chain_rpc": status.chain_rpc.to_string(),
        "chain_pid": status.chain_pid,
        "gateway": status.gateway.map(|address| format!("http://{address}")),
        "gateway_pid": status.gateway_pid,
        "s3": status.s3.as_ref().map(|s3| json!({
            "endpoint": format!("http://{}", s3.address),
            "access_key": s3.access_key,
            "secret_key": s3.secret_key,
            "dir": s3.folder.to_string_lossy(),
            "pid": s3.pid,
        })),
        "epoch": status.epoch.map(|epoch| epoch.0),
        "nodes": status.nodes.iter().enumerate().map(entry).collect::<Value>(),
    });

    let row = |(index, node): (usize, &NodeProcess)| {
        let pid = node.pid.map_or("stopped".into(), |pid| pid.to_string());
        [
            index.to_string(),
            pid,
            node.shards.map_or("-".into(), |shards| shards.to_string()),
            node.address.to_string(),
        ]
    };
    let chain = status.epoch.map_or("stopped".into(), |epoch| format!("in epoch {epoch}"));
    let gateway = status.gateway.filter(|_| status.gateway_pid.is_some());
    let gateway =
        gateway.map_or("stopped".into(), |address| format!("http://{address}, with the dashboard"));
    let s3 = match &status.s3 {
        None => String::new(),
        Some(s3) if s3.pid.is_none() => "S3       stopped\n".into(),
        Some(s3) => format!(
            "S3       http://{}, access key {}, secret key {}\n",
            s3.address, s3.access_key, s3.secret_key
        ),
    };
    let nodes =
        table(["NODE", "PID", "SHARDS", "ADDRESS"], status.nodes.iter().enumerate().map(row));
    let text = format!(
        "Network  {}\nChain    {}, {chain}\nGateway  {gateway}\n{s3}\n{nodes}{advice}",
        plain(network.display()),
        status.chain_rpc
    );
    Ok(Report::new(json, text))
}
