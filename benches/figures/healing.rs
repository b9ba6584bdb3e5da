//! Healing a wiped node: the bytes that takes, and how time and memory grow with the blobs.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use floe_codec::{Axis, ShardCount};
use floe_storage::NodeStatus;

use crate::harness::Home;

/// Nodes, shards, and the symbol sizes to try.
const NETWORKS: [(usize, usize, &[usize]); 4] = [
    (7, 100, &[4096, 256, 2]),
    (10, 100, &[4096, 256, 2]),
    (31, 100, &[4096, 256, 2]),
    (7, 1000, &[150, 2]),
];
const BLOBS_OF_A_SIZE: u64 = 4;
const COUNTS: [u64; 2] = [1_000, 10_000];
const SMALL_BLOB: usize = 64 << 10;

/// Wipes node 0. Returns its status once it is whole, and the time since its start.
fn heal(home: &Home, blobs: u64) -> (NodeStatus, Duration) {
    home.ok("testnet wipe 0");
    let start = Instant::now();
    home.ok("testnet start 0");
    loop {
        let status = home.status(0);
        if status.blobs == blobs && status.backlog == 0 {
            return (status, start.elapsed());
        }
        sleep(Duration::from_millis(50));
    }
}

pub(crate) fn traffic() {
    println!(
        "| Nodes | Shards | Symbol | Blob | Received over regained | One dimension |\n|---|---|---|---|---|---|"
    );
    for (nodes, shards, symbols) in NETWORKS {
        let count = ShardCount::new(shards as u64).unwrap();
        let (rows, columns) = (count.threshold(Axis::Primary), count.threshold(Axis::Secondary));
        for symbol in symbols {
            let (home, len) = (Home::with_testnet(nodes, shards), rows * columns * symbol);
            home.store_many(0..BLOBS_OF_A_SIZE, len, 1);
            let (status, _) = heal(&home, BLOBS_OF_A_SIZE);
            let ratio = status.received_bytes as f64 / status.regained_bytes as f64;
            // With R of n shares, a node downloads the blob to regain one R-th for each shard.
            let one_dimension = rows as f64 / f64::from(status.shards);
            let blob = indicatif::HumanBytes(len as u64);
            println!(
                "| {nodes} | {shards} | {symbol} B | {blob} | {ratio:.2} | {one_dimension:.2} |"
            );
        }
    }
}

pub(crate) fn scale() {
    println!("| Blobs | Time | For each blob | Peak memory |\n|---|---|---|---|");
    let (home, mut stored) = (Home::with_testnet(4, 100), 0);
    for count in COUNTS {
        home.store_many(stored..count, SMALL_BLOB, 1);
        stored = count;
        let seconds = heal(&home, count).1.as_secs_f64();
        let peak = crate::measure::memory(home.pid(0), "VmHWM").unwrap();
        println!(
            "| {count} | {seconds:.1} s | {:.1} ms | {peak} MiB |",
            1e3 * seconds / count as f64
        );
    }
}
