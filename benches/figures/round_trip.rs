//! Storing and reading on the default testnet: time, disk and traffic.

use std::{fs, process::Command};

use floe_codec::PairIndex;
use serde_json::Value;

use crate::{
    files::write_random,
    harness::{Home, block_on, text},
    measure::{median, timed, warm_memory},
};

pub(crate) const NODES: usize = 7;

/// Stores a new blob with `floe`, which makes a command of its words. Gives the seconds and the report.
pub(crate) fn store(home: &Home, floe: impl Fn(&str) -> Command, len: usize) -> (f64, Value) {
    write_random(&home.path("file"), len);
    warm_memory(len);
    let (seconds, mut report) = timed(floe("store file"));
    (seconds, report[0].take())
}

/// The median seconds of three reads into a new file, and the most bytes that one received.
pub(crate) fn read(home: &Home, floe: impl Fn(&str) -> Command, stored: &Value) -> (f64, u64) {
    let runs = [(); 3].map(|()| {
        warm_memory(stored["size"].as_u64().unwrap() as usize / 4);
        let run = timed(floe(&format!("read {} -o copy", text(&stored["id"]))));
        fs::remove_file(home.path("copy")).unwrap();
        run
    });
    let received = runs.iter().map(|(_, report)| report["bytes_received"].as_u64().unwrap()).max();
    (median(runs.map(|(seconds, _)| seconds)), received.unwrap())
}

/// The node that has the first source row of a blob, which every read of the whole blob wants.
pub(crate) fn first_row_owner(home: &Home, id: &str) -> usize {
    let account = home.account();
    let committee = block_on(account.chain().committee()).unwrap();
    let shard = committee.shards().shard_of(&id.parse().unwrap(), PairIndex(0));
    let owner = committee.peer_id(committee.owner(shard));
    (0..NODES).find(|node| home.address(*node).peer == owner).unwrap()
}

pub(crate) fn sizes() {
    println!(
        "| Blob | Store | Read | Billed | Disk over billed | Downloaded |\n|---|---|---|---|---|---|"
    );
    for (name, len, count) in [
        ("1 KiB", 1 << 10, 21),
        ("1 MiB", 1 << 20, 21),
        ("1.5 MiB", 3 << 19, 11),
        ("4 MiB", 4 << 20, 11),
        ("32 MiB", 32 << 20, 5),
    ] {
        let home = Home::with_testnet(NODES, 1000);
        let disk_use = || (0..NODES).map(|node| home.disk_use(node)).sum::<u64>() as f64;
        let (empty, floe) = (disk_use(), |line: &str| home.command(line));
        let stores = Vec::from_iter((0..count).map(|_| store(&home, floe, len)));
        home.until_all_whole(count);
        let reads = Vec::from_iter(stores.iter().map(|(_, stored)| read(&home, floe, stored)));
        let billed = stores[0].1["stored_size"].as_f64().unwrap();
        let amount = |bytes: f64| match len < 1 << 20 {
            true => format!("{:.3} MB", bytes / 1e6),
            false => format!("{:.3}×", bytes / len as f64),
        };
        println!(
            "| {name} | {:.3} s | {:.3} s | {} | {:.3} | {} |",
            median(stores.iter().map(|(seconds, _)| *seconds)),
            median(reads.iter().map(|(seconds, _)| *seconds)),
            amount(billed),
            (disk_use() - empty) / (count as f64 * billed),
            amount(median(reads.iter().map(|(_, received)| *received as f64))),
        );
    }
}
