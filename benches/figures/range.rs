//! Reading a little of a large blob.

use crate::harness::{Home, noise};

pub(crate) fn run() {
    let home = Home::with_testnet(7, 1000);
    let id = home.store(&noise(1, 256 << 20), "");
    home.until_all_whole(1);
    let read = |name: &str| {
        // One read in each sixteenth, so that some meet the node that is down.
        let received = |part: u64| {
            let first = (part << 24) + 12_345;
            home.ok(&format!("read {id} --range {first}-{} -o part", first + 1023))["bytes_received"].as_u64().unwrap()
        };
        let all: Vec<u64> = (0..16).map(received).collect();
        let megabytes = |bytes: Option<&u64>| *bytes.unwrap() as f64 / 1e6;
        println!(
            "| {name} | {:.2} MB | {:.2} MB |",
            megabytes(all.iter().min()),
            megabytes(all.iter().max())
        );
    };
    println!("| Nodes | Least downloaded | Most |\n|---|---|---|");
    read("all up");
    let first_row = floe_codec::ShardCount::new(1000)
        .unwrap()
        .shard_of(&id.parse().unwrap(), floe_codec::PairIndex(0));
    home.ok(&format!("testnet stop {}", first_row.0 / 143));
    read("one down");
}
