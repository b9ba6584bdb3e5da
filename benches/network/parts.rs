//! Reading a little of a large blob, and storing many small files together.

use std::{fs, time::Instant};

use floe_chain::format_amount;
use floe_proto::U256;

use crate::harness::{Home, noise, text, wei};

pub(crate) fn range() {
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

pub(crate) fn quilt() {
    let home = Home::with_testnet(7, 1000);
    fs::create_dir(home.path("in")).unwrap();
    let names: Vec<String> = (0..600).map(|number| format!("in/{number}")).collect();
    (0..).zip(&names).for_each(|(seed, name)| home.write(name, &noise(seed, 10_000)));
    println!("| Stored as | Time | Billed | Storage | Gas |\n|---|---|---|---|---|");
    for (name, line) in [
        ("one quilt", "quilt store in".to_owned()),
        ("600 blobs", format!("store {}", names.join(" "))),
    ] {
        let balance = || wei(&home.ok("wallet balance")["balance"]);
        let (before, start) = (balance(), Instant::now());
        // It takes longer than the harness waits.
        let output = home.command(&line).arg("--json").output().unwrap();
        let (time, report) = (
            start.elapsed().as_secs_f64(),
            serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap(),
        );
        let all = report.as_array().cloned().unwrap_or_else(|| vec![report]);
        assert!(all.iter().all(|blob| text(&blob["outcome"]) == "stored"));
        let cost: U256 = all.iter().map(|blob| wei(&blob["cost"])).sum();
        let billed: u64 = all.iter().map(|blob| blob["stored_size"].as_u64().unwrap()).sum();
        let gas = (before - balance() - cost) / U256::from(crate::handover::GAS_PRICE);
        println!(
            "| {name} | {time:.1} s | {:.1} MB | {} | {:.2} M |",
            billed as f64 / 1e6,
            format_amount(cost),
            gas.to::<u64>() as f64 / 1e6
        );
    }
}
