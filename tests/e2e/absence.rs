//! Networks that lose more than a third of their shards for good, and blobs that are beyond healing.

use floe_testnet::DevChain as _;

use crate::harness::{Home, block_on, eventually, noise, wei};

const LEN: usize = 20_000;

fn settles_on_the_four_nodes_that_are_left(changes: &[&str]) {
    let home = Home::with_testnet(7, 28);
    let ids = home.store_many(0..6, LEN, 20);
    home.until_all_whole(6);
    home.ok("testnet stop 4 5 6");
    changes.iter().for_each(|line| drop(home.ok(line)));
    home.write("later", b"later");
    home.fails(4, "store later");

    // The first call fails if it leaves shards on their way to nodes that are gone.
    home.start("testnet next-epoch").json(if changes.is_empty() { 0 } else { 4 });
    assert_eq!(home.ok("info")["handover"], true);
    home.ok("testnet next-epoch");
    let info = home.ok("info");
    assert_eq!(
        (&info["epoch"], &info["handover"], info["nodes"].as_array().unwrap().len()),
        (&3.into(), &false.into(), 4)
    );
    for (seed, id) in (0..).zip(&ids) {
        eventually("every shard has the blob", || home.shards_held(&id.to_string()) == 28);
        home.assert_reads(&id.to_string(), "--check strict", &noise(seed, LEN));
    }
    home.assert_reads(&home.store(b"later", "--epochs 9"), "", b"later");
    assert_eq!(home.ok("withdraw")["locked"], "0");
    let gone = home.ok("nodes")[6].take();
    assert_eq!((&gone["suspended"], wei(&gone["stake"])), (&true.into(), crate::world::eth(100)));

    // A node that comes back gets a seat again by itself.
    home.ok("testnet start 6");
    eventually("it is no longer suspended", || home.ok("nodes")[6]["suspended"] == false);
    home.ok("testnet next-epoch");
    assert_eq!(home.ok("info")["nodes"].as_array().unwrap().len(), 5);
}

#[test]
fn three_of_seven_nodes_vanish() {
    settles_on_the_four_nodes_that_are_left(&[]);
}

#[test]
fn three_of_seven_nodes_vanish_while_shards_move() {
    settles_on_the_four_nodes_that_are_left(&["unstake 1 50eth"]);
}

/// A testnet with one blob that is beyond healing, and the IDs of that and of a sound one.
fn with_a_lost_blob() -> (Home, String, String) {
    let home = Home::with_testnet(4, 16);
    let lost = home.store(&noise(0, LEN), "--epochs 9");
    home.until_all_whole(1);
    home.ok("testnet wipe 1 2 3");
    home.ok("testnet start 1 2 3");
    let kept = home.store(&noise(1, LEN), "--epochs 9");
    (home, lost, kept)
}

#[test]
fn a_committee_with_a_lost_blob_comes_back_when_its_successor_never_runs() {
    let (home, _, kept) = with_a_lost_blob();
    for node in 0..4 {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {node}"));
    }
    home.ok("testnet stop 4 5 6 7");
    home.fails(4, "testnet next-epoch");
    let chain = home.account().chain().clone();
    block_on(chain.pass_time(49 * 3600)).unwrap();
    eventually("the old committee is back", || block_on(chain.clock()).unwrap().settled.0 == 3);
    home.assert_reads(&kept, "", &noise(1, LEN));
    home.store(b"writes work again", "");
    assert_eq!(home.ok("withdraw")["locked"], "0");
}

#[test]
fn a_blob_that_is_beyond_healing_holds_up_no_handover() {
    let (home, lost, kept) = with_a_lost_blob();
    for node in [0, 1] {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {node}"));
    }
    home.ok("testnet next-epoch");
    eventually("the new nodes have the other blob", || home.shards_held(&kept) == 16);
    home.fails(4, &format!("read {lost} -o copy"));
}

#[test]
fn an_old_owner_that_returns_after_the_handover_delivers_a_blob_that_seemed_lost() {
    let home = Home::with_testnet(4, 16);
    let id = home.store(&noise(0, LEN), "--epochs 9");
    home.until_all_whole(1);
    for node in [0, 1] {
        home.ok("testnet add");
        home.ok(&format!("testnet remove {node}"));
    }
    // Six shards rebuild the blob. Node 0 has four, and node 1 has the only other four.
    home.ok("testnet stop 1");
    home.ok("testnet wipe 2 3");
    home.ok("testnet start 2 3");
    let chain = home.account().chain().clone();
    block_on(chain.pass_time(25 * 3600)).unwrap();
    eventually("the handover has begun", || block_on(chain.clock()).unwrap().epoch.0 == 2);
    block_on(chain.pass_time(25 * 3600)).unwrap();
    eventually("the handover has ended", || block_on(chain.clock()).unwrap().settled.0 >= 2);
    eventually("node 0 has delivered its shards", || home.shards_held(&id) == 4);
    home.fails(4, &format!("read {id} -o copy"));
    let status = home.status(0);
    assert_eq!((status.undelivered, status.blobs), (1, 1));

    home.ok("testnet start 1");
    eventually("the new owners have the blob", || home.shards_held(&id) == 16);
    home.assert_reads(&id, "--check strict", &noise(0, LEN));
    eventually("node 1 has dropped its shards", || home.status(1).blobs == 0);
}
