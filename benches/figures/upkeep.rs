//! Upkeep beside sending the whole file again.

use std::time::Instant;

use floe_codec::{Axis, Layout, ShardCount};
use floe_light::{Client, StoreOptions, Wallet};

use crate::harness::{Home, block_on, noise, numbers};

const NODES: usize = 7;
const RUNS: usize = 3;

fn median(mut runs: Vec<(f64, f64)>) -> (f64, f64) {
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    runs[RUNS / 2]
}

/// The bytes of all slivers that are in the padding rows. A write may leave them out, and a repair does not.
fn padding(layout: Layout) -> f64 {
    let rows = layout.padding_rows();
    let symbols = layout.shards().get() + layout.shards().threshold(Axis::Secondary);
    (usize::from(rows.end.0 - rows.start.0) * symbols * layout.symbol_size()) as f64
}

/// The seconds and the bytes of a write of new data to nodes that have none of it.
fn upload(home: &Home, seed: u64, len: usize) -> (f64, f64) {
    let (network, data) = (home.network(), noise(seed, len));
    let wallet = Wallet::load(network.wallet.as_ref().unwrap()).unwrap();
    block_on(async {
        let (start, client) = (Instant::now(), Client::new(&network).unwrap().with_wallet(wallet));
        let blob = client.encode(data.into()).await.unwrap();
        client.store(&blob, StoreOptions::for_epochs(1)).await.unwrap();
        let (seconds, bytes) =
            (start.elapsed().as_secs_f64(), client.traffic().sent() + client.traffic().received());
        let layout: Layout = blob.metadata().layout();
        let least = (1000 * layout.pair_len()) as f64 - padding(layout);
        assert!(bytes as f64 > least, "a node was left behind");
        (seconds, bytes as f64)
    })
}

pub(crate) fn run() {
    println!(
        "| File | Full upload | No loss | 1% | 10% | 50% | 100% |\n|---|---|---|---|---|---|---|"
    );
    for megabytes in [1, 10, 100] {
        let (len, all) = (megabytes * 1_000_000, numbers(0..NODES));
        let layout = Layout::new(ShardCount::new(1000).unwrap(), len as u64).unwrap();
        let other = Home::with_testnet(NODES, 1000);
        let full = median((0..RUNS as u64).map(|seed| upload(&other, seed, len)).collect());
        drop(other);

        let home = Home::with_testnet(NODES, 1000);
        home.store(&noise(1, len), "");
        home.until_all_whole(1);
        let cell = |percent: u64| {
            let once = |_| {
                home.ok(&format!("testnet corrupt {all} --percent {percent}"));
                home.ok(&format!("testnet start {all} --byzantine idler"));
                // The nodes drop what they find damaged, so that it is lost and no more.
                home.start("upkeep input --dry-run").finish();
                let start = Instant::now();
                let found = &home.ok("upkeep input")[0];
                assert_eq!(found["shards_restored"], 10 * percent);
                let bytes = found["bytes_sent"].as_f64().unwrap()
                    + found["bytes_received"].as_f64().unwrap();
                (start.elapsed().as_secs_f64(), bytes)
            };
            let (seconds, bytes) = median((0..RUNS).map(once).collect());
            let most = if percent == 0 && megabytes >= 10 { 0.01 } else { 1.02 };
            assert!(bytes <= most * (full.1 + padding(layout)), "{bytes} bytes at {percent}% loss");
            format!("{:.2}%, {:.0}%", 100.0 * bytes / full.1, 100.0 * seconds / full.0)
        };
        let cells = [0, 1, 10, 50, 100].map(cell).join(" | ");
        println!("| {megabytes} MB | {:.1} MB, {:.2} s | {cells} |", full.1 / 1e6, full.0);
    }
}
