//! The bytes that a handover moves.

use crate::harness::{Home, eventually};

/// 100 shards, with symbols of 4 KiB.
const BLOB_LEN: usize = 34 * 67 * 4096;

pub(crate) fn traffic() {
    println!("| Change | Shards moved | Received over moved |\n|---|---|---|");
    for (name, commands) in [
        ("one joins", &["testnet add"][..]),
        ("one leaves", &["testnet remove 0"]),
        ("one is replaced", &["testnet add", "testnet remove 0"]),
        ("a dead one is replaced", &["testnet add", "testnet remove 0", "testnet stop 0"]),
        ("a dead one leaves", &["testnet remove 0", "testnet stop 0"]),
    ] {
        let home = Home::with_testnet(7, 100);
        home.store_many(0..4, BLOB_LEN, 9);
        home.until_all_whole(4);
        let each = home.status(1).stored_bytes / u64::from(home.status(1).shards);
        commands.iter().for_each(|line| drop(home.ok(line)));
        let nodes = home.ok("testnet next-epoch")["nodes"].as_array().unwrap().len();
        eventually("all are ready", || (1..nodes).all(|node| home.status(node).ready_in == 2));
        let statuses: Vec<_> = (1..nodes).map(|node| home.status(node)).collect();
        let received: u64 = statuses.iter().map(|status| status.received_bytes).sum();
        let moved: u64 = statuses.iter().map(|status| status.regained_bytes).sum();
        println!("| {name} | {} | {:.2} |", moved / each, received as f64 / moved as f64);
    }
}
