//! The bytes that are downloaded to read a little of a large blob.

use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::SliceRandom as _};

use crate::{
    gateway::Gateway,
    harness::{Home, block_on, http, noise},
    measure::print_header,
    round_trip::{NODES, first_row_owner},
};

const BLOB_LEN: usize = 256 << 20;
/// What a client of the gateway reads in all.
const WANTED: usize = 2 << 20;

/// Reads 1 KiB with a new process each time.
fn commands(home: &Home, id: &str, nodes: &str) {
    // One read in each sixteenth, so that some meet a node that is down.
    let received = Vec::from_iter((0..16).map(|part| {
        let first = part * (BLOB_LEN / 16) + 12_345;
        let report = home.ok(&format!("read {id} --range {first}-{} -o part", first + 1023));
        report["bytes_received"].as_u64().unwrap()
    }));
    let megabytes = |bytes: Option<&u64>| *bytes.unwrap() as f64 / 1e6;
    let (least, most) = (megabytes(received.iter().min()), megabytes(received.iter().max()));
    println!("| {nodes} | {least:.2} MB | {most:.2} MB |");
}

/// Asks a new gateway for `len` bytes at each of `starts`, one request after the other.
fn requests(home: &Home, id: &str, blob: &[u8], name: &str, len: usize, starts: &[usize]) {
    let (gateway, client) = (Gateway::start(|line| home.command(line), "127.0.0.1"), http());
    for &start in starts {
        let range = format!("bytes={start}-{}", start + len - 1);
        let request = client.get(gateway.blob_url(id)).header("range", range);
        let body = block_on(async { request.send().await?.error_for_status()?.bytes().await });
        assert!(body.unwrap() == blob[start..start + len], "a range has other bytes");
    }
    let downloaded = gateway.downloaded() as f64;
    println!(
        "| {} of {} KiB, {name} | {:.1} MiB | {:.2} |",
        starts.len(),
        len >> 10,
        downloaded / f64::from(1 << 20),
        downloaded / (starts.len() * len) as f64
    );
}

pub(crate) fn run() {
    let (home, blob) = (Home::with_testnet(NODES, 1000), noise(1, BLOB_LEN));
    let id = home.store(&blob, "");
    home.until_all_whole(1);

    print_header(["Requests to a gateway for 2 MiB in all", "Downloaded", "Over the bytes read"]);
    let (mut dice, [small, large]) = (StdRng::seed_from_u64(1), [4 << 10, 64 << 10]);
    let adjacent = |len: usize| Vec::from_iter((BLOB_LEN / 2..).step_by(len).take(WANTED / len));
    requests(&home, &id, &blob, "in sequence", large, &adjacent(large));
    let mut shuffled = adjacent(small);
    shuffled.shuffle(&mut dice);
    requests(&home, &id, &blob, "adjacent but in random order", small, &shuffled);
    let place = |_| dice.random_range(0..BLOB_LEN - large);
    let scattered = Vec::from_iter((0..WANTED / large).map(place));
    requests(&home, &id, &blob, "at random places", large, &scattered);

    println!();
    print_header(["`floe read --range` of 1 KiB", "Least downloaded", "Most"]);
    commands(&home, &id, "all nodes up");
    home.ok(&format!("testnet stop {}", first_row_owner(&home, &id)));
    commands(&home, &id, "one down");
}
