//! A network of many nodes.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    harness::Home,
    measure::{cpu_seconds, median, memory, timed},
    round_trip::{read, store},
};

const NODES: usize = 105;
const IDLE: Duration = Duration::from_secs(30);

fn report_idle(home: &Home, when: &str) {
    let nodes = home.ok("testnet status")["nodes"].take();
    let pids = Vec::from_iter((0..NODES).map(|node| nodes[node]["pid"].as_u64().unwrap()));
    sleep(IDLE / 2);
    let before = Vec::from_iter(pids.iter().map(|pid| cpu_seconds(*pid)));
    sleep(IDLE);
    let share =
        |(pid, before): (&u64, f64)| 100.0 * (cpu_seconds(*pid) - before) / IDLE.as_secs_f64();
    let shares = Vec::from_iter(pids.iter().zip(before).map(share));
    let sizes = Vec::from_iter(pids.iter().map(|pid| memory(*pid, "VmRSS").unwrap() as f64));
    let [(size, largest), (share, greatest)] =
        [sizes, shares].map(|all| (median(all.clone()), all.into_iter().fold(0.0, f64::max)));
    println!(
        "| an idle node, {when} | {size} MiB (at most {largest}), {share:.2}% of a core (at most {greatest:.2}%) |"
    );
}

pub(crate) fn nodes() {
    let home = Home::new();
    let floe = |line: &str| home.command(line);
    let row = |name: &str, seconds: f64| println!("| {name} | {seconds:.2} s |");
    println!("| 105 nodes | |\n|---|---|");
    row("start", timed(floe(&format!("testnet up --detach --nodes {NODES} --sector 0"))).0);
    report_idle(&home, "new");
    let empty = home.disk_use(1);
    let mut billed: f64 = 0.0;
    for (blobs, name, len) in [(1, "1 KiB", 1 << 10), (2, "32 MiB", 32 << 20)] {
        let (seconds, stored) = store(&home, |line| floe(&format!("{line} --epochs 5")), len);
        row(&format!("store {name}"), seconds);
        home.until_all_whole(blobs);
        row(&format!("read {name}"), read(&home, floe, &stored).0);
        billed += stored["stored_size"].as_f64().unwrap();
    }
    let share = billed * f64::from(home.status(1).shards) / 1000.0;
    println!(
        "| a node's disk over its share of the billed bytes | {:.2} |",
        (home.disk_use(1) - empty) as f64 / share
    );

    home.ok("testnet wipe 0");
    let start = Instant::now();
    timed(floe("testnet start 0"));
    home.until_whole(0, 2);
    row("start a wiped node, and heal it", start.elapsed().as_secs_f64());
    row("change the epoch", timed(floe("testnet next-epoch")).0);
    report_idle(&home, "after all that");
}
