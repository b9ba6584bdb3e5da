//! Nodes that join and leave while the network is in use.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use floe_proto::U256;
use floe_storage::{NodeFolder, RoundStep};
use floe_testnet::DevChain as _;
use serde_json::json;

use crate::{
    challenges::{advance_to, rounds},
    harness::{Home, block_on, eventually, noise, numbers, text, wei},
    proxy::Proxy,
    writer::Writer,
};

const LEN: usize = 60_000;
/// The blobs that are there before the load begins: three times what a node heals at once.
const FIRST: usize = 48;

/// Ends a test's background load, however the work beside it ends.
pub(crate) struct Done<'a>(pub(crate) &'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Does `work` while one client writes and another reads. Returns the ID of each seed's blob.
pub(crate) fn under_load(home: &Home, work: impl FnOnce()) -> Vec<String> {
    let store = |seed: usize| home.store(&noise(seed as u64, LEN), "--epochs 50");
    let first = home.store_many(0..FIRST as u64, LEN, 50).into_iter().map(|id| id.to_string());
    let (ids, is_done) = (Mutex::new(Vec::from_iter(first)), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for seed in (FIRST..).take_while(|_| !is_done.load(Relaxed)) {
                let id = store(seed);
                ids.lock().unwrap().push(id);
            }
        });
        scope.spawn(|| {
            for turn in (0..).take_while(|_| !is_done.load(Relaxed)) {
                // The newest blob, and one of the oldest.
                let known = ids.lock().unwrap().clone();
                for seed in [known.len() - 1, turn % FIRST] {
                    home.assert_reads(&known[seed], "", &noise(seed as u64, LEN));
                }
            }
        });
        let _done = Done(&is_done);
        work();
    });
    ids.into_inner().unwrap()
}

/// Checks that these nodes are the committee, each with just its own slivers, and need no others.
fn assert_taken_over(home: &Home, members: &[usize], gone: &[usize], ids: &[String]) {
    members.iter().for_each(|index| drop(home.until_whole(*index, ids.len())));
    home.ok(&format!("testnet stop {}", numbers(gone.iter().copied())));
    let writer = Writer::new(home);
    assert_eq!(writer.committee.members().len(), members.len());
    for (seed, id) in (0..).zip(ids) {
        (0..members.len()).for_each(|seat| writer.assert_holds(seat as u8, &noise(seed, LEN)));
        if seed < 6 {
            home.assert_reads(id, "--check strict", &noise(seed, LEN));
        }
    }
}

#[test]
fn the_whole_committee_is_replaced_under_load() {
    replace_the_whole_committee(&Home::with_testnet(4, 16));
}

pub(crate) fn replace_the_whole_committee(home: &Home) {
    let ids = under_load(home, || {
        // One node, then two, and then four at once for the four that are left.
        for (joining, leaving) in [(1, vec![0]), (2, vec![1, 2]), (4, vec![3, 4, 5, 6])] {
            (0..joining).for_each(|_| drop(home.ok("testnet add")));
            leaving.iter().for_each(|index| drop(home.ok(&format!("testnet remove {index}"))));
            home.ok("testnet next-epoch");
        }
    });
    (0..7).for_each(|index| drop(home.until_whole(index, 0)));
    assert_taken_over(home, &[7, 8, 9, 10], &[0, 1, 2, 3, 4, 5, 6], &ids);
    let billed: u64 = home.ok("info")["used"].as_u64().unwrap();
    assert_eq!((7..11).map(|index| home.status(index).stored_bytes).sum::<u64>(), billed);
    assert_eq!(home.ok("list --all").as_array().unwrap().len(), ids.len());
}

#[test]
fn old_owners_serve_and_keep_everything_until_a_quorum_has_taken_over() {
    let home = Home::with_testnet(4, 8);
    let data = noise(1, LEN);
    let id = home.store(&data, "--epochs 9");
    home.until_all_whole(1);
    for index in 0..4 {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {index}"));
    }
    home.ok("testnet stop 5 6 7");
    assert!(home.fails(4, "testnet next-epoch").contains("start more nodes"));
    home.until_whole(4, 1);
    // Only a copy from the old owner gets by with no symbols.
    assert!(
        (0..4).all(|index| home
            .metric(index, r#"floe_requests_total{kind="symbols",outcome="done"}"#)
            == 0)
    );
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 1 2 3");
    home.assert_reads(&id, "", &data);
    Home::new().assert_reads(&id, &format!("--peer {}", home.address(4)), &data);
    let leave = "node leave --dir .floe/testnet/node-0";
    assert_eq!(home.ok(leave)["has_duties"], true);
    assert_eq!(wei(&home.ok("withdraw")["locked"]), U256::from(400 * 10_u128.pow(18)));
    assert!((0..4).all(|index| home.status(index).blobs == 1));

    home.ok("testnet start 5 6");
    (0..4).for_each(|index| drop(home.until_whole(index, 0)));
    assert_eq!(home.ok(leave)["has_duties"], false);
    home.assert_reads(&id, "", &data);
}

#[test]
fn a_write_that_a_new_committee_catches_pays_once() {
    let home = Home::with_testnet(4, 8);
    home.write("file", &noise(1, LEN));
    for index in 0..2 {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {index}"));
    }
    home.move_near_epoch_end();
    let (before, mut proxy) = (home.takings(), Proxy::start(&home));
    let client = home.start("store file --network proxy.toml");
    drop(proxy.next_transaction(&client));
    let estimate =
        std::iter::from_fn(|| proxy.next(&client)).find(|held| held.method == "eth_estimateGas");
    home.ok("testnet next-epoch");
    proxy.open();
    drop(estimate);
    let stored = &client.json(0)[0];
    assert_eq!((home.takings() - before, &stored["end_epoch"]), (wei(&stored["cost"]), &json!(3)));
    home.ok("testnet stop 0 1 2 3");
    home.assert_reads(&text(&stored["id"]), "", &noise(1, LEN));
}

/// Holds this epoch's rounds with the testnet's four nodes and one more. `testnet advance` waits only for its own nodes, and
/// would move the clock on before the other has taken part.
fn hold_rounds_with(home: &Home, folder: &str) {
    let paths = (0..4).map(|index| home.folder(index)).chain([home.path(folder)]);
    let nodes = Vec::from_iter(paths.map(|path| NodeFolder::open(&path).unwrap()));
    let until_all = |start: u64, step: RoundStep| {
        for node in &nodes {
            eventually("every node has come so far", || {
                let progress = block_on(async {
                    node.sync().await;
                    node.status().await
                })
                .unwrap()
                .round_progress;
                (progress.start, progress.step) >= (start, step)
            });
        }
    };
    let schedule = rounds(home).schedule;
    for start in schedule.starts() {
        advance_to(home, start - schedule.lead());
        if rounds(home).is_held(start) {
            until_all(start, RoundStep::Prepared);
            block_on(home.account().chain().pass_time(start.saturating_sub(rounds(home).time)))
                .unwrap();
            until_all(start, RoundStep::Done);
        }
    }
}

#[test]
fn an_operator_joins_earns_and_leaves_with_a_network_file_and_a_wallet() {
    let home = Home::with_testnet(4, 20);
    home.ok("testnet advance 1h");
    let id = home.store(&noise(1, LEN), "--epochs 9");
    home.add_wallet("operator.key");
    let own = |line: &str| format!("{line} --key operator.key");
    home.ok("node init --dir mine --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0");
    assert!(home.fails(2, &own("node leave --dir mine")).contains("not registered"));
    let made =
        home.ok(&own("node register --dir mine --stake 2eth --commission 50 --capacity 2GB"));
    let node = home.start("node run --dir mine");
    eventually("the node serves", || node.has_printed());
    assert_eq!(home.ok(&format!("stake {} 98eth", text(&made["peer_id"])))["node"], 5);
    for (line, cause) in [
        ("stake 9 1eth", "no such node"),
        ("unstake 5 99eth", "98 eth"),
        ("node leave --dir mine", "operator is"),
    ] {
        assert!(home.fails(2, line).contains(cause));
    }
    assert_eq!(home.ok(&own("node vote --dir mine --price 3gwei"))["capacity"], 2_000_000_000_u64);

    assert_eq!(home.ok("testnet advance 24h")["epoch"], 2);
    eventually("it holds the blob", || home.shards_held(&id) == 20);
    assert_eq!(home.ok("node status --dir mine")["shards"], 4);
    assert_eq!(home.ok(&own("node leave --dir mine"))["has_duties"], true);
    assert_eq!(home.ok(&own("withdraw"))["withdrawn"], "0");

    hold_rounds_with(&home, "mine");
    assert_eq!(home.ok("testnet advance 2d")["epoch"], 4);
    eventually("it has let go of the blob", || home.ok("node status --dir mine")["blobs"] == 0);
    // A fifth of what gas has left of one epoch's fees: half of that as commission, and a fiftieth of the rest.
    let info = home.ok("info");
    let fees = wei(&info["price"]) * U256::from(info["used"].as_u64().unwrap());
    let due = U256::from(2 * 10_u128.pow(18)) + fees * U256::from(3 * 51) / U256::from(4 * 500);
    assert_eq!(wei(&home.ok(&own("withdraw"))["withdrawn"]), due);
    assert_eq!(home.ok("nodes")[4]["leaving"], true);
}

#[test]
fn on_version_1_a_committee_that_never_takes_over_hands_back_and_nothing_is_lost() {
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 8 --sector 0 --contract-version 1");
    let (data, chain) = (noise(1, LEN), home.account().chain().clone());
    let id = home.store(&data, "--epochs 9");
    for index in 0..2 {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {index}"));
    }
    home.ok("testnet stop 4 5");
    home.fails(4, "testnet next-epoch");
    block_on(chain.pass_time(49 * 3600)).unwrap();
    eventually("the old committee is back", || block_on(chain.clock()).unwrap().settled.0 == 3);
    assert_eq!((home.shards_held(&id), home.status(0).healed), (8, 0));
    home.store(b"writes work again", "--epochs 9");
    assert_eq!(home.ok("withdraw")["locked"], "0");

    home.ok("testnet start 4 5");
    home.ok("testnet next-epoch");
    home.ok("testnet stop 0 1 2 3");
    home.assert_reads(&id, "--check strict", &data);
}
