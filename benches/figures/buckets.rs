//! The S3 server, beside Garage with fsync. One client drives both, and signs no body.

use std::{fs::File, ops::Range, os::unix::fs::FileExt as _, time::Instant};

use futures::{StreamExt as _, stream};
use serde_json::Value;

use crate::{
    files::write_random,
    harness::{Home, block_on, http, noise, text},
    measure::{median, memory, print_header, timed},
    peers::{garage::Garage, servers},
    round_trip::NODES,
    s3_client::S3,
};

const COUNT: u64 = 10_000;
const LEN: usize = 4096;
const AT_A_TIME: usize = 16;
const PART_LEN: u64 = 8 << 20;

fn testnet() -> (Home, S3) {
    let home = Home::with_testnet(NODES, 1000);
    let server = &home.ok("testnet status")["s3"];
    let s3 = S3::new(&text(&server["endpoint"]), server);
    s3.put("/files", "");
    (home, s3)
}

/// The target of a numbered object. Its key is as scattered as a hash, which is the hard case for an index.
fn target(number: u64) -> String {
    format!("/files/data/{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Puts or gets numbered objects, and returns how many that were in a second.
fn rate(s3: &S3, method: &str, numbers: Range<u64>, len: usize, at_a_time: usize) -> f64 {
    let (start, count) = (Instant::now(), numbers.end - numbers.start);
    let call = async |number: u64| {
        let data = noise(number, len);
        let (sent, expected) =
            if method == "PUT" { (data, Vec::new()) } else { (Vec::new(), data) };
        assert!(
            s3.try_call(&format!("{method} {}", target(number)), &[], sent)
                .await
                .unwrap()
                .ok()
                .body
                == expected
        );
    };
    block_on(stream::iter(numbers).for_each_concurrent(at_a_time, call));
    count as f64 / start.elapsed().as_secs_f64()
}

/// Uploads a file in parts, four at a time, and returns the seconds.
fn upload(s3: &S3, file: &File) -> f64 {
    let (start, len) = (Instant::now(), file.metadata().unwrap().len());
    let id = s3.call("POST /files/large?uploads").ok().all("UploadId").remove(0);
    let part = async |index: u64| {
        let mut data = vec![0; PART_LEN as usize];
        file.read_exact_at(&mut data, index * PART_LEN).unwrap();
        let line = format!("PUT /files/large?partNumber={}&uploadId={id}", index + 1);
        s3.try_call(&line, &[], data).await.unwrap().ok().header("etag")
    };
    let etags: Vec<String> =
        block_on(stream::iter(0..len / PART_LEN).map(part).buffered(4).collect());
    s3.complete("/files/large", &id, &etags).ok();
    start.elapsed().as_secs_f64()
}

fn downloaded(home: &Home) -> f64 {
    let url = text(&home.ok("s3 status")["metrics"]);
    let page = block_on(async { http().get(url).send().await?.text().await }).unwrap();
    page.lines()
        .find_map(|line| line.strip_prefix("floe_s3_node_received_bytes_total "))
        .unwrap()
        .parse()
        .unwrap()
}

/// Erases the server's folder, and returns the seconds that it takes to serve again.
fn restore(home: &Home) -> f64 {
    home.ok("testnet wipe s3");
    timed(home.command("testnet start s3")).0
}

fn peak_memory(home: &Home) -> u64 {
    memory(home.ok("testnet status")["s3"]["pid"].as_u64().unwrap(), "VmHWM").unwrap()
}

fn flush(home: &Home) -> (f64, Value) {
    timed(home.command("s3 flush"))
}

pub(crate) fn small_objects() {
    print_header(["Server", "Puts a second", "Gets a second"]);
    let both = |name: &str, s3: &S3| {
        let [puts, gets] = ["PUT", "GET"].map(|method| rate(s3, method, 0..COUNT, LEN, AT_A_TIME));
        println!("| {name} | {puts:.0} | {gets:.0} |");
    };
    for nodes in [NODES, 1] {
        let garage = Garage::with_nodes(&servers::find("garage"), nodes, None);
        both(&format!("Garage, {nodes} nodes"), &garage.client());
    }
    let (home, s3) = testnet();
    let before = home.transactions();
    both("Floe", &s3);
    let (seconds, status) = flush(&home);
    let transactions = home.transactions() - before;
    println!("| Floe, after the flush | | {:.0} |", rate(&s3, "GET", 0..COUNT, LEN, AT_A_TIME));
    restore(&home);
    let start = downloaded(&home);
    let cold = rate(&s3, "GET", COUNT / 2..COUNT / 2 + 1, LEN, 1);
    let bytes = downloaded(&home) - start;
    println!(
        "| Floe, restored on an empty folder | | {:.0} |",
        rate(&s3, "GET", 0..COUNT, LEN, AT_A_TIME)
    );
    let ratio = status["stored_size"].as_f64().unwrap() / status["bytes"].as_f64().unwrap();
    println!(
        "\nThe flush took {seconds:.1} s. All took {transactions} transactions, and is billed at {ratio:.2} times its bytes."
    );
    println!(
        "The first get after the restore took {:.3} s and downloaded {:.2} MB.",
        1.0 / cold,
        bytes / 1e6
    );

    let delete = async |number: u64| {
        drop(s3.try_call(&format!("DELETE {}", target(number)), &[], "").await.unwrap().ok())
    };
    block_on(
        stream::iter((0..COUNT).filter(|number| !number.is_multiple_of(4)))
            .for_each_concurrent(AT_A_TIME, delete),
    );
    let left = flush(&home).1["stored_size"].as_f64().unwrap();
    drop(home);
    let (fresh, s3) = testnet();
    rate(&s3, "PUT", 0..COUNT / 4, LEN, AT_A_TIME);
    let need = flush(&fresh).1["stored_size"].as_f64().unwrap();
    println!(
        "With three quarters deleted the bill is {:.1} MB, and {:.2} times that of the rest stored afresh.",
        left / 1e6,
        left / need
    );
}

pub(crate) fn large_object() {
    print_header(["2 GiB", "Answered", "On the network", "Peak memory"]);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("large");
    write_random(&path, 2 << 30);
    let file = File::open(&path).unwrap();
    file.sync_all().unwrap();
    println!(
        "| Garage | {:.1} s | | |",
        upload(&Garage::start(&servers::find("garage"), None).client(), &file)
    );
    for _ in 0..2 {
        let home = Home::with_testnet(NODES, 1000);
        let mut store = home.command("store");
        store.arg(&path);
        println!("| `floe store` | | {:.1} s | |", timed(store).0);
        drop(home);
        let (home, s3) = testnet();
        let answered = upload(&s3, &file);
        println!(
            "| S3 | {answered:.1} s | {:.1} s | {} MiB |",
            answered + flush(&home).0,
            peak_memory(&home)
        );
    }
}

pub(crate) fn many_objects() {
    print_header([
        "Objects of 100 bytes",
        "Puts a second",
        "A page of 1,000",
        "Peak memory",
        "Restoring",
        "Its peak memory",
    ]);
    let ((home, s3), mut count) = (testnet(), 0);
    for total in [COUNT, 1_000_000] {
        let puts = rate(&s3, "PUT", count..total, 100, 64);
        assert_eq!(flush(&home).1["objects"], total);
        let list = |number: u64| {
            let (line, start) = (
                format!("GET /files?list-type=2&start-after=data%2F{:02x}", 2 * number),
                Instant::now(),
            );
            let page = s3.call(&line);
            let seconds = start.elapsed().as_secs_f64();
            assert_eq!(page.all("Key").len(), 1000);
            seconds
        };
        let (page, peak) = (median((0..101).map(list)), peak_memory(&home));
        let seconds = restore(&home);
        rate(&s3, "GET", total - 10..total, 100, 1);
        println!(
            "| {total} | {puts:.0} | {:.2} ms | {peak} MiB | {seconds:.1} s | {} MiB |",
            page * 1e3,
            peak_memory(&home)
        );
        count = total;
    }
}
