//! Storing and reading on the default testnet: time, disk and traffic.

use std::{fs, process::Command};

use floe_proto::U256;
use serde_json::Value;

use crate::{
    bare,
    gas::GAS_PRICE,
    harness::{Home, noise, text, wei},
    measure::{median, timed, warm_memory},
    plot,
};

pub(crate) const NODES: usize = 7;

/// Stores a new blob with `floe`, which makes a command of its words. Gives the seconds and the report.
pub(crate) fn store(home: &Home, floe: impl Fn(&str) -> Command, len: usize) -> (f64, Value) {
    home.write("file", &noise(rand::random(), len));
    warm_memory(len);
    let (seconds, mut report) = timed(floe("store file"));
    (seconds, report[0].take())
}

/// The median seconds of three reads, and the most bytes that one received.
pub(crate) fn read(floe: impl Fn(&str) -> Command, stored: &Value) -> (f64, u64) {
    let runs = [(); 3].map(|()| {
        warm_memory(stored["size"].as_u64().unwrap() as usize / 4);
        timed(floe(&format!("read {} -o /dev/null", text(&stored["id"]))))
    });
    let received = runs.iter().map(|(_, report)| report["bytes_received"].as_u64().unwrap()).max();
    (median(runs.map(|(seconds, _)| seconds)), received.unwrap())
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
        let reads = Vec::from_iter(stores.iter().map(|(_, stored)| read(floe, stored)));
        let billed = stores[0].1["stored_size"].as_f64().unwrap();
        let amount = |bytes: f64| match len < 1 << 20 {
            true => format!("{:.2} MB", bytes / 1e6),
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

pub(crate) fn beside_quinn() {
    const LEN: usize = 256 << 20;
    let home = Home::with_testnet(NODES, 1000);
    let floe = |line: &str| home.command(line);
    // For storing and for reading: Floe, quinn as it comes, and quinn with Floe's settings.
    let rounds = [1, 2, 3].map(|round| {
        let (storing, stored) = store(&home, floe, LEN);
        home.until_all_whole(round);
        let slivers = stored["stored_size"].as_u64().unwrap() as usize;
        [(storing, slivers), (read(floe, &stored).0, LEN)]
            .map(|(own, len)| [own, bare::seconds(len, false), bare::seconds(len, true)])
    });
    let [storing, reading] =
        [0, 1].map(|step| [0, 1, 2].map(|who| median(rounds.iter().map(|round| round[step][who]))));
    println!(
        "| 256 MiB | Floe | quinn as it comes | quinn with Floe's settings |\n|---|---|---|---|"
    );
    for (name, [own, plain, tuned]) in [("store", storing), ("read", reading)] {
        println!(
            "| {name} | {own:.2} s | {plain:.2} s ({:.1}×) | {tuned:.2} s ({:.1}×) |",
            own / plain,
            own / tuned
        );
    }
    let series = |who: usize| vec![storing[who], reading[who]];
    let series = [
        ("Floe", series(0)),
        ("quinn as it comes", series(1)),
        ("with Floe's settings", series(2)),
    ];
    plot::bars(
        "beside-quinn",
        "256 MiB: seconds, beside quinn moving as many bytes",
        &["store", "read"],
        &series,
    );
}

pub(crate) fn small() {
    const BLOBS: u64 = 1000;
    let home = Home::with_testnet(NODES, 1000);
    fs::create_dir(home.path("in")).unwrap();
    let names: Vec<String> = (0..BLOBS).map(|number| format!("in/{number}")).collect();
    (0..).zip(&names).for_each(|(seed, name)| home.write(name, &noise(seed, 1 << 10)));
    println!(
        "| 1,000 files of 1 KiB | Time | Files a second | Billed | Gas |\n|---|---|---|---|---|"
    );
    for (name, line) in [
        ("as blobs", format!("store {}", names.join(" "))),
        ("as one quilt", "quilt store in".to_owned()),
    ] {
        let balance = || wei(&home.ok("wallet balance")["balance"]);
        let before = balance();
        let (seconds, report) = timed(home.command(&line));
        let all = report.as_array().cloned().unwrap_or_else(|| vec![report]);
        assert!(all.iter().all(|blob| text(&blob["outcome"]) == "stored"));
        let cost: U256 = all.iter().map(|blob| wei(&blob["cost"])).sum();
        let billed: u64 = all.iter().map(|blob| blob["stored_size"].as_u64().unwrap()).sum();
        let gas = (before - balance() - cost) / U256::from(GAS_PRICE);
        println!(
            "| {name} | {seconds:.1} s | {:.1} | {:.1} MB | {:.2} M |",
            BLOBS as f64 / seconds,
            billed as f64 / 1e6,
            gas.to::<u64>() as f64 / 1e6
        );
    }
}
