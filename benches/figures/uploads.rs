//! Many uploads to one gateway at once, on a chain with slow blocks.

use std::time::Instant;

use futures::future::join_all;
use serde_json::json;

use crate::{
    harness::{Home, block_on, http, noise, post, text, wei},
    measure::{median, memory},
    round_trip::NODES,
};

const UPLOADS: usize = 64;
const LEN: usize = 10 << 10;

/// The seconds that one round of uploads takes, and its transactions.
fn round(home: &Home, gateway: &str) -> (f64, u64) {
    let params = json!([home.account().address(), "latest"]);
    let request = json!({ "id": 1, "method": "eth_getTransactionCount", "params": params });
    let transactions =
        || wei(&block_on(post(home.network().chain_rpc[0].as_str(), &request))["result"]);
    let (before, client, start) = (transactions(), http(), Instant::now());
    let upload = |_| {
        let request = client.put(format!("{gateway}/v1/blobs")).body(noise(rand::random(), LEN));
        async move { request.send().await.unwrap().error_for_status().unwrap() }
    };
    block_on(async { join_all((0..UPLOADS).map(upload)).await });
    (start.elapsed().as_secs_f64(), (transactions() - before).to())
}

pub(crate) fn run() {
    println!(
        "| Shards | Time | Transactions in each round | The gateway's peak memory |\n|---|---|---|---|"
    );
    for shards in [100, 1000] {
        let home = Home::new();
        let status = home.ok(&format!(
            "testnet up --detach --nodes {NODES} --shards {shards} --sector 0 --block-time 2s"
        ));
        let rounds = [1, 2, 3].map(|number| {
            let figures = round(&home, &text(&status["gateway"]));
            home.until_all_whole(number * UPLOADS);
            figures
        });
        println!(
            "| {shards} | {:.1} s | {} | {} MiB |",
            median(rounds.map(|(seconds, _)| seconds)),
            rounds.map(|(_, transactions)| transactions.to_string()).join(", "),
            memory(status["gateway_pid"].as_u64().unwrap(), "VmHWM").unwrap()
        );
    }
}
