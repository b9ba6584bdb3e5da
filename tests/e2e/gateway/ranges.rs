//! What many range reads through the gateway download from the nodes.

use std::{fs, ops::Range, thread};

use floe_codec::{BlobId, PairIndex, ShardCount};
use floe_light::Objects;
use reqwest::Method;

use super::Gateway;
use crate::harness::{Home, block_on, eventually, noise, numbers};

const SHARDS: usize = 70;
/// A blob of this length has 24 rows of this length.
const ROW: usize = 47 * 2_660;
const LEN: usize = 24 * ROW - 480;

/// A stored blob or large file.
struct Stored {
    id: String,
    data: Vec<u8>,
}

impl Stored {
    /// The first file of a testnet, which takes this many blobs.
    fn new(home: &Home, len: usize, blobs: usize) -> Self {
        let data = noise(1, len);
        let id = home.store(&data, "");
        home.until_all_whole(blobs);
        Self { id, data }
    }

    fn path(&self) -> String {
        format!("/v1/blobs/{}", self.id)
    }

    #[track_caller]
    fn read(&self, gateway: &Gateway, range: Range<usize>) {
        let header = format!("bytes={}-{}", range.start, range.end - 1);
        assert!(gateway.get(&self.path(), &[("range", &header)]).bytes(206) == &self.data[range]);
    }

    /// Reads a few bytes inside a row.
    #[track_caller]
    fn read_in_row(&self, gateway: &Gateway, row: usize, offset: usize) {
        self.read(gateway, row * ROW + offset..row * ROW + offset + 100);
    }
}

fn received(gateway: &Gateway) -> usize {
    let metrics = String::from_utf8(gateway.get("/metrics", &[]).body).unwrap();
    let name = "floe_gateway_node_received_bytes_total ";
    metrics.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
}

/// The rows that the gateway downloads during `reads`. Headers take much less than a row.
fn rows_during(gateway: &Gateway, reads: impl FnOnce()) -> usize {
    let before = received(gateway);
    reads();
    (received(gateway) - before) / ROW
}

/// The node that has a row of a blob.
fn owner_of(home: &Home, gateway: &Gateway, id: &str, row: u16) -> usize {
    let id: BlobId = id.parse().unwrap();
    let shard = ShardCount::new(SHARDS as u64).unwrap().shard_of(&id, PairIndex(row));
    let network = gateway.get("/v1/network", &[]).json();
    let seat = network["owners"][usize::from(shard.0)].as_u64().unwrap();
    let peer = &network["nodes"][seat as usize]["peer_id"];
    (0..4).find(|node| home.node(*node)["peer_id"] == *peer).unwrap()
}

#[test]
fn sequential_ranges_fetch_each_row_once_and_are_read_ahead() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    let gateway = Gateway::with(&home, "");
    let play = |range: Range<usize>| {
        range.step_by(32_768).for_each(|at| blob.read(&gateway, at..LEN.min(at + 32_768)));
    };
    // These lie in 5 rows, and the window is between a half and all of their length.
    play(0..1 << 19);
    eventually("later rows are fetched", || received(&gateway) > 7 * ROW);
    assert!(received(&gateway) < 10 * ROW);
    play(1 << 19..LEN);
    assert_eq!(received(&gateway) / ROW, 24);

    let before = received(&gateway);
    play(0..LEN);
    assert!(gateway.get(&blob.path(), &[]).bytes(200) == blob.data);
    assert_eq!(received(&gateway), before);
}

#[test]
fn random_and_concurrent_ranges_fetch_only_the_rows_that_are_missing() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    let gateway = Gateway::with(&home, "");
    let scattered = || {
        for offset in [ROW - 600, 0, 70_000, 300] {
            for row in [9, 2, 23, 5] {
                blob.read_in_row(&gateway, row, offset);
            }
        }
    };
    assert_eq!(rows_during(&gateway, scattered), 4);
    // Rows 2 and 5 are cached, and 3, 4 and 6 are not.
    assert_eq!(rows_during(&gateway, || blob.read(&gateway, 3 * ROW - 9..6 * ROW + 9)), 3);

    let together = || {
        thread::scope(|scope| {
            for reader in 0..24 {
                let (blob, gateway) = (&blob, &gateway);
                let start = 14 * ROW + 4_000 * reader + 1;
                scope.spawn(move || blob.read(gateway, start..start + 2 * ROW));
            }
        });
    };
    assert_eq!(rows_during(&gateway, together), 3);
    assert_eq!(received(&gateway) / ROW, 10);

    // Rows don't stand in for the strict check.
    let strict = format!("{}?strict_consistency_check=true", blob.path());
    assert!(
        rows_during(&gateway, || assert!(gateway.get(&strict, &[]).bytes(200) == blob.data)) >= 24
    );
}

#[test]
fn rows_stay_within_the_size_of_the_cache_and_an_unchecked_blob_is_not_kept() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    let small = Gateway::with(&home, &format!("--cache-size {}", 3 * ROW + 1_000));
    let rows_for =
        |gateway: &Gateway, row: usize| rows_during(gateway, || blob.read_in_row(gateway, row, 5));
    let fetched = [0, 1, 2, 0, 3, 0, 2, 3, 1].map(|row| rows_for(&small, row));
    assert_eq!(fetched, [1, 1, 1, 0, 1, 0, 0, 0, 1]);
    assert_eq!(rows_during(&small, || blob.read(&small, 10 * ROW..20 * ROW)), 10);

    let none = Gateway::with(&home, "--cache-size 0");
    assert_eq!(
        [5, 105, 205].map(|at| rows_during(&none, || blob.read_in_row(&none, 7, at))),
        [1; 3]
    );

    let roomy = Gateway::with(&home, "");
    let skip = format!("{}?skip_consistency_check=true", blob.path());
    assert!(roomy.get(&skip, &[]).bytes(200) == blob.data);
    assert!(rows_for(&roomy, 7) > 0);
}

#[test]
fn a_row_that_was_rebuilt_or_decoded_is_kept() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    let [first, roomy, small] =
        ["1GiB", "1GiB", "1MiB"].map(|size| Gateway::with(&home, &format!("--cache-size {size}")));
    let owner = owner_of(&home, &first, &blob.id, 8);
    home.ok(&format!("testnet stop {owner}"));
    assert!((1..4).contains(&rows_during(&first, || blob.read_in_row(&first, 8, 0))));
    let before = received(&first);
    blob.read_in_row(&first, 8, 50_000);
    assert_eq!(received(&first), before);

    // Half of the shards are too few to rebuild a row, and enough to decode the blob.
    home.ok(&format!("testnet stop {}", (owner + 1) % 4));
    for gateway in [&roomy, &small] {
        assert!(rows_during(gateway, || blob.read_in_row(gateway, 8, 0)) >= 24);
    }
    home.ok(&format!("testnet stop {}", numbers([(owner + 2) % 4, (owner + 3) % 4])));
    blob.read(&roomy, 1..LEN);
    blob.read(&small, 8 * ROW..11 * ROW);
}

#[test]
fn cached_rows_of_a_blocked_or_deleted_blob_are_not_served() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    home.write("blocked", b"");
    let chainless = format!("--read-only --peer {}", home.address(0));
    let gateways = ["--blocklist blocked", &chainless].map(|options| Gateway::with(&home, options));
    for gateway in &gateways {
        assert_eq!(
            [0, 9_000].map(|at| rows_during(gateway, || blob.read_in_row(gateway, 0, at))),
            [1, 0]
        );
    }
    let ask = |gateway: &Gateway| gateway.get(&blob.path(), &[("range", "bytes=0-99")]);
    home.write("blocked", blob.id.as_bytes());
    eventually("the blob is blocked", || ask(&gateways[0]).status == 451);
    home.write("blocked", b"");
    eventually("the blob is served", || ask(&gateways[0]).status == 206);

    home.ok(&format!("delete {}", blob.id));
    home.sync_nodes();
    for gateway in &gateways {
        ask(gateway).is_error(404, "BLOB_NOT_FOUND");
    }
}

#[test]
fn the_manifest_and_the_rows_of_a_large_file_are_fetched_once() {
    let home = Home::with_testnet(4, 10);
    let part = ShardCount::new(10).unwrap().max_blob_len() as usize;
    let file = Stored::new(&home, 2 * part, 3);
    let gateway = Gateway::with(&home, "");
    file.read(&gateway, part - 10..part + 10);
    let before = received(&gateway);
    // Each part has four rows.
    assert_eq!(before / (part / 4), 2);
    for start in [part - 90_000, part + 5_000, part - 1] {
        file.read(&gateway, start..start + 1_000);
    }
    assert_eq!(received(&gateway), before);
}

#[test]
fn the_windows_of_a_long_read_are_kept_in_few_files() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, 40_000_000, 1);
    let gateway = Gateway::with(&home, "");
    let pid = gateway.process.as_ref().unwrap().pid();
    blob.read(&gateway, 20_000_000..20_000_100);
    for _ in 0..2 {
        assert!(gateway.get(&blob.path(), &[]).bytes(200) == blob.data);
    }
    blob.read(&gateway, 33_000_000..39_000_000);
    assert_eq!(received(&gateway) / 1_000_000, 40);
    if let Ok(files) = fs::read_dir(format!("/proc/{pid}/fd")) {
        let targets = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
        assert_eq!(targets.filter(|target| target.starts_with(home.path(""))).count(), 2);
    }
}

#[test]
fn a_request_that_gets_no_body_fetches_no_rows() {
    let home = Home::with_testnet(4, SHARDS);
    let blob = Stored::new(&home, LEN, 1);
    let gateway = Gateway::with(&home, "");
    assert_eq!(gateway.ask(Method::HEAD, &blob.path(), &[], b"").status, 200);
    gateway.get(&blob.path(), &[("if-none-match", &blob.id)]).bytes(304);
    gateway.get(&blob.path(), &[("if-match", "other")]).bytes(412);
    let limited = Gateway::with(&home, "--max-blob-size 1000");
    limited.get(&blob.path(), &[]).bytes(403);
    assert_eq!([received(&gateway), received(&limited)], [0; 2]);
}

#[test]
fn a_download_fetches_a_short_blob_and_each_next_part_before_they_are_taken() {
    let home = Home::with_testnet(4, 10);
    let part = ShardCount::new(10).unwrap().max_blob_len();
    let file = Stored::new(&home, 3 * part as usize, 4);
    let objects = Objects::new(home.client());
    let parts_received = || objects.client().traffic().received() / part;
    let mut download = block_on(objects.get(&file.id.parse().unwrap(), ..)).unwrap();
    let first = block_on(download.next_piece()).unwrap().unwrap();
    eventually("the second part arrives", || parts_received() >= 2);
    assert!([first.to_bytes().unwrap(), block_on(download.bytes()).unwrap()].concat() == file.data);

    let data = noise(2, part as usize);
    let (id, before) = (home.store(&data, "").parse().unwrap(), parts_received());
    let download = block_on(objects.get(&id, ..)).unwrap();
    eventually("the blob arrives", || parts_received() > before);
    assert!(block_on(download.bytes()).unwrap() == data);
}
