//! Many nodes, and many blobs.

use std::{
    ops::Range,
    thread::sleep,
    time::{Duration, Instant},
};

use floe_chain::{Account, Wallet};
use floe_codec::{BlobId, Encoding};
use floe_light::{Client, StoreOptions};
use futures::{StreamExt as _, future::try_join_all, stream};
use rustix::process::Signal;

use crate::{
    harness::{Home, block_on, eventually, is_alive, noise, signal},
    measure::{cpu_seconds, median, memory, timed},
    plot,
    round_trip::{read, store},
};

const NODES: usize = 105;
const IDLE: Duration = Duration::from_secs(30);
const COUNTS: [u64; 2] = [10_000, 100_000];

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
        row(&format!("read {name}"), read(floe, &stored).0);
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
    let (seconds, chain) = (timed(floe("testnet challenge")).0, home.account().chain().clone());
    let passed = block_on(chain.clock()).unwrap().round.passed.iter().count();
    println!("| deal the coin and run a challenge | {seconds:.0} s, {passed} pass |");
    report_idle(&home, "after all that");
}

/// Stores tiny blobs as fast as the chain takes them.
fn fill(home: &Home, seeds: Range<u64>) -> Vec<BlobId> {
    let network = home.network();
    let wallet = Wallet::load(network.wallet.as_ref().unwrap()).unwrap();
    block_on(async {
        let client = &Client::new(&network).unwrap().with_wallet(wallet);
        let store = |seeds: Vec<u64>| async move {
            let encode = |seed: u64| client.encode(noise(seed, 1 << 10).into());
            let blobs: Vec<Encoding> = try_join_all(seeds.into_iter().map(encode)).await.unwrap();
            client.store_all(&blobs, StoreOptions::for_epochs(20)).await.unwrap();
            Vec::from_iter(blobs.iter().map(Encoding::id))
        };
        stream::iter(seeds).chunks(Account::MAX_BATCH).map(store).buffered(3).concat().await
    })
}

/// Waits until node 0 has done comparing the chain with its disk, and returns the seconds of that.
fn until_calm(home: &Home) -> f64 {
    /// Of a core. The scrubber never rests, and takes a third of this.
    const CALM: f64 = 0.15;
    let pids = [home.pid(0), home.ok("testnet status")["chain_pid"].as_u64().unwrap()];
    let (used, start) = (|| pids.map(cpu_seconds).iter().sum::<f64>(), Instant::now());
    loop {
        let (before, busy) = (used(), start.elapsed());
        assert!(busy < Duration::from_secs(600), "the node does not come to rest");
        sleep(Duration::from_secs(2));
        if used() - before < 2.0 * CALM {
            return busy.as_secs_f64();
        }
    }
}

pub(crate) fn blobs() {
    const ROWS: [(&str, &str); 7] = [
        ("memory", "MiB"),
        ("start", "ms"),
        ("after kill -9", "ms"),
        ("read", "ms"),
        ("epoch change", "ms"),
        ("checks in the background after a start", "s"),
        ("and after an epoch change", "s"),
    ];
    let (home, mut ids) = (Home::with_testnet(1, 10), Vec::new());
    let millis = |line: &str| 1e3 * timed(home.command(line)).0;
    let [few, many] = COUNTS.map(|count| {
        ids.extend(fill(&home, ids.len() as u64..count));
        home.until_whole(0, ids.len());
        let [start, restart] = [Signal::TERM, Signal::KILL].map(|how| {
            median((0..7).map(|_| {
                let pid = home.pid(0);
                signal(pid, how);
                eventually("the node ends", || !is_alive(pid));
                millis("testnet start 0")
            }))
        });
        let pid = home.pid(0);
        let checking = until_calm(&home);
        let read = median(
            ids.iter().step_by(ids.len() / 21).map(|id| millis(&format!("read {id} -o /dev/null"))),
        );
        let changes = [(); 3].map(|()| (millis("testnet next-epoch"), until_calm(&home)));
        let [change, sweep] = [changes.map(|both| both.0), changes.map(|both| both.1)].map(median);
        [memory(pid, "VmHWM").unwrap() as f64, start, restart, read, change, checking, sweep]
    });
    println!("| | 10,000 blobs | 100,000 blobs | Ratio |\n|---|---|---|---|");
    for (((name, unit), few), many) in ROWS.into_iter().zip(few).zip(many) {
        let ratio = if unit == "s" { String::new() } else { format!("{:.2}", many / few) };
        println!("| {name} | {few:.0} {unit} | {many:.0} {unit} | {ratio} |");
    }
    let ratios = Vec::from_iter(few.into_iter().zip(many).take(5).map(|(few, many)| many / few));
    let groups = Vec::from_iter(ROWS.iter().take(5).map(|(name, _)| *name));
    plot::bars(
        "many-blobs",
        "A node with 100,000 blobs, over one with 10,000",
        &groups,
        &[("ratio", ratios)],
    );
}
