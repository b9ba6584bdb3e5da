//! Storing and reading on the default testnet: time, disk and traffic.

use std::time::Instant;

use crate::harness::{Home, noise, text};

const SIZES: [(&str, usize); 4] =
    [("1 byte", 1), ("1 MiB", 1 << 20), ("32 MiB", 32 << 20), ("256 MiB", 256 << 20)];
const NODES: usize = 7;
const READS: usize = 5;

fn disk_use(home: &Home) -> u64 {
    (0..NODES).map(|node| home.disk_use(node)).sum()
}

pub(crate) fn run() {
    println!(
        "| Blob | Store | Read | Billed | On all disks | Downloaded |\n|---|---|---|---|---|---|"
    );
    for (name, len) in SIZES {
        let home = Home::with_testnet(NODES, 1000);
        home.write("file", &noise(1, len));
        let empty = disk_use(&home);
        let start = Instant::now();
        let stored = &home.ok("store file")[0];
        let storing = start.elapsed().as_secs_f64();
        let id = text(&stored["id"]);
        assert_eq!(home.shards_held(&id), 1000);

        let read = |_| {
            let start = Instant::now();
            let received = home.ok(&format!("read {id} -o /dev/null"))["bytes_received"].as_u64();
            (start.elapsed(), received.unwrap())
        };
        let (mut times, received): (Vec<_>, Vec<u64>) = (0..READS).map(read).unzip();
        times.sort();
        let amount = |bytes: u64| match len {
            1 => format!("{:.2} MB", bytes as f64 / 1e6),
            _ => format!("{:.3}×", bytes as f64 / len as f64),
        };
        println!(
            "| {name} | {storing:.2} s | {:.2} s | {} | {} | {} |",
            times[READS / 2].as_secs_f64(),
            amount(stored["stored_size"].as_u64().unwrap()),
            amount(disk_use(&home) - empty),
            amount(received.into_iter().max().unwrap()),
        );
    }
}
