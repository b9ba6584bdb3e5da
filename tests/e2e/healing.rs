//! Nodes that get back what they lack from one another.

use floe_proto::wire::request;
use rustix::process::Signal;
use serde_json::json;

use crate::{
    harness::{Home, block_on, eventually, noise, numbers, signal},
    writer::Writer,
};

const SYMBOL_REQUESTS: &str = r#"floe_requests_total{kind="symbols",outcome="done"}"#;
const FETCH_REQUESTS: &str = r#"floe_requests_total{kind="fetch",outcome="done"}"#;

#[test]
fn every_node_can_be_wiped_in_turn() {
    // Nodes 0 to 5 have two shards each, and f is 4.
    let home = Home::with_testnet(7, 13);
    let blobs = [0, 1, 4_321, 1_500_001].map(|len| noise(1, len));
    let ids = blobs.each_ref().map(|data| home.store(data, ""));
    for group in [vec![0, 1], vec![2, 3], vec![4, 5], vec![6]] {
        let nodes = numbers(group.clone());
        home.ok(&format!("testnet wipe {nodes}"));
        assert!(group.iter().all(|index| !home.folder(*index).join("data").exists()));
        home.ok(&format!("testnet start {nodes}"));
        for index in group {
            let status = home.until_whole(index, blobs.len());
            assert_eq!((status.healed, status.regained_bytes), (4, status.stored_bytes));
            assert!(home.metric(index, "floe_recovery_received_bytes_total") > 0);
        }
    }
    let writer = Writer::new(&home);
    for (id, data) in ids.iter().zip(&blobs) {
        home.assert_reads(id, "--check strict", data);
        (0..7).for_each(|seat| writer.assert_holds(seat, data));
    }
}

#[test]
fn nodes_that_missed_a_write_catch_up() {
    let home = Home::with_testnet(4, 8);
    home.ok("testnet stop 3");
    let id = home.store(&noise(1, 200_000), "");
    let status = home.ok(&format!("status {id}"));
    let nodes = &status["nodes"];
    assert_eq!((&status["shards_held"], &nodes[2]["held"]), (&json!(6), &json!([4, 5])));
    assert!(nodes[3]["held"] == json!([]) && nodes[3]["error"].is_string());
    home.ok("testnet start 3");
    home.until_whole(3, 1);
    assert_eq!(home.shards_held(&id), 8);
    assert!((0..3).any(|index| home.metric(index, SYMBOL_REQUESTS) > 0));

    // This writer leaves a running node out, and tells nobody.
    let writer = Writer::new(&home);
    writer.certify_on(1..4, &writer.encode(noise(2, 200_000)));
    home.until_whole(0, 2);
    writer.assert_holds(0, &noise(2, 200_000));
}

#[test]
fn a_certificate_alone_makes_no_node_fetch() {
    let home = Home::with_testnet(4, 4);
    let writer = Writer::new(&home);
    let blob = writer.encode(noise(1, 9_000));
    let certificate = writer.collect(0..3, &writer.register(&blob, 9_000, 1), &blob);
    home.ok("testnet stop chain");
    block_on(writer.network.announce(writer.peer(3), &certificate)).unwrap();
    assert_eq!(home.status(3).backlog, 1);
    // The queue outlives the process, and the chain has the last word.
    home.ok("testnet stop 3");
    home.ok("testnet start 3");
    assert_eq!(home.status(3).backlog, 1);
    home.ok("testnet start chain");
    assert_eq!(home.until_whole(3, 0).received_bytes, 0);
}

#[test]
fn a_bare_quorum_of_which_f_go_silent_reaches_every_honest_node() {
    let home = Home::with_testnet(7, 7);
    let (writer, data) = (Writer::new(&home), noise(1, 900_000));
    home.ok("testnet stop 5 6");
    let id = writer.certify_on(0..5, &writer.encode(data.clone())).blob;
    home.ok("testnet stop 0 1");
    home.ok("testnet start 0 1 --byzantine silent");
    home.ok("testnet start 5 6");
    // Neither downloads the blob, so each has used the secondary sliver that the other recovered.
    for index in [5, 6] {
        assert!(home.until_whole(index, 1).received_bytes < data.len() as u64);
    }
    home.ok("testnet stop 0 1 2 3");
    home.assert_reads(&id.to_string(), "--check strict", &data);
}

#[test]
fn liars_and_silent_peers_neither_stop_nor_poison_healing() {
    let home = Home::with_testnet(7, 7);
    let seeds = 0..8;
    let ids = home.fill(seeds.clone(), 30_000);
    let assert_healed = || {
        home.until_whole(6, ids.len());
        let writer = Writer::new(&home);
        seeds.clone().for_each(|seed| writer.assert_holds(6, &noise(seed, 30_000)));
    };

    // Without the liar's metadata shares there are too few, so it is asked for them.
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 --byzantine liar");
    home.ok("testnet wipe 6");
    home.ok("testnet start 6");
    let last_error = || home.status(6).last_error.unwrap_or_default();
    eventually("the false shares show", || last_error().contains("too few metadata shares"));
    assert_eq!((home.status(6).blobs, home.metric(0, FETCH_REQUESTS) > 0), (0, true));

    // Now the same holds for its symbols.
    home.ok("testnet start 3");
    home.ok("testnet wipe 6");
    home.ok("testnet start 6");
    assert_healed();
    assert!(home.metric(0, SYMBOL_REQUESTS) > 0);

    home.ok("testnet start 2");
    home.ok("testnet start 1 --byzantine silent");
    home.ok("testnet wipe 6");
    home.ok("testnet start 6");
    assert_healed();
}

#[test]
fn a_node_with_many_shards_decodes_the_blob_instead() {
    let home = Home::with_testnet(2, 10);
    let data = noise(1, 500_000);
    home.store(&data, "");
    home.ok("testnet wipe 1");
    home.ok("testnet start 1");
    let status = home.until_whole(1, 1);
    assert!(status.received_bytes < status.regained_bytes);
    assert_eq!(home.metric(0, SYMBOL_REQUESTS), 0);
    Writer::new(&home).assert_holds(1, &data);
}

#[test]
fn a_blob_that_too_few_hold_waits_and_says_why() {
    let home = Home::with_testnet(4, 4);
    home.store(b"rare", "");
    home.ok("testnet stop 0 1");
    home.ok("testnet wipe 3");
    home.ok("testnet start 3");
    eventually("the node says why", || {
        home.status(3).last_error.is_some_and(|error| error.contains("only 1 shards"))
    });
    let status = home.ok("node status --dir .floe/testnet/node-3");
    assert_eq!((&status["backlog"], &status["progress"]), (&json!(1), &json!(0.0)));
    eventually("the metrics name the worker", || {
        home.metrics(3).contains("floe_worker_backlog{worker=\"healing\"} 1")
    });
    for worker in home.status(3).workers {
        let is_scarce = worker.last_error.is_some_and(|error| error.contains("only 1 shards"));
        assert_eq!((is_scarce, worker.restarts), (worker.name == "healing", 0), "{}", worker.name);
    }

    home.ok("testnet start 0");
    assert_eq!(home.until_whole(3, 1).progress, 1.0);
}

#[test]
fn kill_9_in_the_middle_of_healing_loses_nothing() {
    let home = Home::with_testnet(4, 8);
    let seeds = 0..48;
    let ids = home.fill(seeds.clone(), 100_000);
    eventually("a kill finds the node half healed", || {
        home.ok("testnet wipe 3");
        home.ok("testnet start 3");
        let pid = home.pid(3);
        let mut before = home.status(3);
        eventually("it has committed something", || {
            before = home.status(3);
            before.stored_bytes > 0
        });
        signal(pid, Signal::KILL);
        home.ok("testnet stop 3");
        home.ok("testnet start 3");
        let after = home.until_whole(3, ids.len());
        // What it had committed was not fetched again.
        assert!(after.regained_bytes + before.stored_bytes <= after.stored_bytes);
        after.healed > 0
    });
    let writer = Writer::new(&home);
    seeds.for_each(|seed| writer.assert_holds(3, &noise(seed, 100_000)));
}

#[test]
fn healing_goes_one_blob_at_a_time_while_a_client_is_served() {
    let home = Home::with_testnet(4, 4);
    let ids = home.fill(0..20, 100_000);
    home.ok("testnet stop 0 1 2");
    home.ok("testnet wipe 3");
    home.ok("testnet start 3");
    let writer = Writer::new(&home);
    let offer = writer.register(&writer.encode(noise(99, 100)), 100, 1);
    let begin_upload = || {
        block_on(async {
            let mut channel = writer.network.open(writer.peer(3)).await.unwrap();
            channel.send_request(request::Kind::Store(offer.clone())).await.unwrap();
            channel.receive_response().await.unwrap();
            channel
        })
    };
    let (mut _upload, mut most) = (begin_upload(), 0);
    let others = home.start("testnet start 0 1 2");
    eventually("the node has healed", || {
        // The node gives up on each after a while, so another begins before the last is dropped.
        _upload = begin_upload();
        (0..100).any(|_| {
            let status = home.status(3);
            most = status.healing.max(most);
            status.healed == ids.len() as u64
        })
    });
    others.json(0);
    assert_eq!(most, 1);
}
