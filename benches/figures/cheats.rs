//! What each cheat comes to over ten epochs, beside an honest twin with the same stake.

use floe_codec::{Axis, Layout, ShardCount};
use serde_json::Value;

use crate::harness::{Home, eventually, wei};

const EPOCHS: u64 = 10;
const SHARDS: u64 = 70;
const LEN: usize = 5_000;
/// The prices, in dollars for each terabyte that the twin stores: its fees and its disk for an epoch of a day, its
/// stake, and receiving a terabyte.
const FEES: f64 = 1.0;
const DISK: f64 = 0.5;
const STAKE: f64 = 100.0;
const TRAFFIC: f64 = 10.0;

/// Runs two cheaters as nodes 1 and 2, and node 0 as their twin. Half of the blobs last for one epoch.
fn run_pair(kinds: [&str; 2], blobs: u64) {
    let home = Home::with_testnet(7, SHARDS as usize);
    home.store_many(0..blobs / 2, LEN, 20);
    home.until_all_whole(blobs as usize / 2);
    for (index, kind) in (1..).zip(kinds) {
        home.ok(&format!("testnet stop {index}"));
        home.ok(&format!("testnet start {index} --byzantine {kind}"));
    }
    // The bytes on each node's disk, summed over the epochs.
    let mut disk = [0.0; 3];
    for epoch in 1..=EPOCHS {
        home.store_many(epoch * blobs..epoch * blobs + blobs / 2, LEN, 1);
        home.until_whole(0, blobs as usize);
        home.ok("testnet challenge");
        let prefetcher = kinds.iter().position(|kind| *kind == "prefetcher");
        eventually("the prefetcher is between rounds", || {
            prefetcher.is_none_or(|at| home.status(at + 1).blobs == 0)
        });
        (0..3).for_each(|index| disk[index] += home.status(index).stored_bytes as f64);
        home.ok("testnet next-epoch");
    }
    let nodes = home.ok("nodes");
    let amount = |node: &Value, field: &str| f64::from(wei(&node[field]));
    // A node that has lost its seat can withdraw just its fees, since its stake stays until it is unstaked.
    let (twin_fees, twin_bytes) = (amount(&nodes[0], "withdrawable"), disk[0] / EPOCHS as f64);
    assert_eq!(amount(&nodes[0], "stake"), 100e18);
    for (index, kind) in (1..).zip(kinds) {
        let layout = Layout::new(ShardCount::new(SHARDS).unwrap(), LEN as u64).unwrap();
        // The room of an erased sliver stays in the node's file, and a real cheater would have it free.
        let erased = if kind == "primary-only" {
            layout.sliver_len(Axis::Secondary) as f64 / layout.pair_len() as f64
        } else {
            0.0
        };
        let fees = amount(&nodes[index], "withdrawable") / twin_fees;
        let lost = 1.0 - amount(&nodes[index], "staked") / 100e18;
        let saved = 1.0 - disk[index] * (1.0 - erased) / disk[0];
        let received = |index: usize| home.status(index).received_bytes as f64;
        let traffic = (received(index) - received(0)).max(0.0) / twin_bytes;
        let epochs = EPOCHS as f64;
        let costs = (1.0 - fees) * FEES * epochs + lost * STAKE + traffic * TRAFFIC;
        let behind = costs - saved * DISK * epochs;
        let turns =
            if saved > 0.01 { format!("${:.2}", costs / saved / epochs) } else { "never".into() };
        println!(
            "| `{kind}` | {:.0}% | {:.1}% | {:.0}% | {traffic:.1} TB | ${behind:.2} | {turns} |",
            100.0 * fees,
            100.0 * lost,
            100.0 * saved
        );
        assert!(behind > 0.0, "{kind} pays");
    }
}

pub(crate) fn run() {
    println!(
        "| Cheat | Fees | Stake lost | Disk saved | Extra traffic | Poorer by | Disk price at which it pays |"
    );
    println!("|---|---|---|---|---|---|---|");
    run_pair(["freeloader", "short-term"], 40);
    run_pair(["primary-only", "partial"], 200);
    run_pair(["prefetcher", "hoarder"], 20);
}
