//! What a node asks of the chain, and what its index does for it.

use std::fs;

use floe_codec::BlobId;

use crate::{
    counter::{Calls, Counter},
    harness::{Home, eventually, noise},
};

const COMPARISONS: &str = "floe_full_comparisons_total";

/// Waits until node 0 has read all that the chain has, and has compared that with its disk.
fn until_ready(home: &Home) {
    home.sync_nodes();
    eventually("it is ready", || home.status(0).ready_in == 1);
}

fn reads_of_blobs(calls: &Calls) -> [u64; 2] {
    ["journal", "blobs"].map(|view| calls.get(view).copied().unwrap_or(0))
}

#[test]
fn serving_reads_takes_no_call_to_the_chain() {
    let home = Home::with_testnet(1, 4);
    let counter = Counter::before(&home, 0, 1);
    home.ok("testnet start 0");
    let [kept, deleted] = home.fill(0..2, 5_000).try_into().unwrap();
    home.ok(&format!("delete {deleted}"));
    home.until_whole(0, 1);
    until_ready(&home);
    assert_ne!(reads_of_blobs(&counter.take()), [0, 0]);

    let peer = format!("--peer {}", home.address(0));
    for _ in 0..3 {
        home.assert_reads(&kept.to_string(), &peer, &noise(0, 5_000));
        for id in [deleted, BlobId([7; 32])] {
            home.fails(3, &format!("read {id} -o copy {peer}"));
        }
    }
    let calls = counter.take();
    assert!(reads_of_blobs(&calls) == [0, 0] && !calls.contains_key("registration"), "{calls:?}");
}

#[test]
fn a_start_and_an_epoch_change_read_only_what_has_changed() {
    let home = Home::with_testnet(4, 4);
    let lasting = home.store_many(0..3, 5_000, 9);
    home.store_many(3..4, 5_000, 1);
    home.until_all_whole(4);
    until_ready(&home);
    let counter = Counter::before(&home, 0, 1);
    let restart = || {
        home.ok("testnet start 0");
        until_ready(&home);
    };
    restart();
    assert_eq!((reads_of_blobs(&counter.take()), home.metric(0, COMPARISONS)), ([0, 0], 0));

    // It heals what it has missed, and drops what has ended meanwhile.
    home.ok("testnet stop 0");
    home.store_many(4..6, 5_000, 9);
    home.ok(&format!("delete {}", lasting[0]));
    restart();
    let status = home.until_whole(0, 5);
    assert_eq!((status.healed, status.collected), (2, 1));
    assert_eq!(reads_of_blobs(&counter.take())[0], 1);

    home.ok("testnet next-epoch");
    home.until_whole(0, 4);
    assert_eq!((reads_of_blobs(&counter.take())[0], home.metric(0, COMPARISONS)), (0, 0));
}

#[test]
fn a_node_gets_over_losing_its_index_or_its_slivers_alone() {
    let home = Home::with_testnet(4, 4);
    let ids = home.fill(0..3, 5_000);
    let _counter = Counter::before(&home, 0, 1);
    let [index, slivers] =
        ["index", "slivers"].map(|name| home.folder(0).join(format!("data/{name}.redb")));
    let restart_with = |blobs: usize| {
        home.ok("testnet start 0");
        until_ready(&home);
        let status = home.until_whole(0, blobs);
        home.ok("testnet stop 0");
        status
    };

    home.ok(&format!("delete {}", ids[0]));
    fs::remove_file(&index).unwrap();
    assert_eq!(restart_with(2).collected, 1);
    fs::write(&index, noise(1, 100_000)).unwrap();
    let status = restart_with(2);
    assert_eq!((status.set_aside.len(), status.healed, status.collected), (1, 0, 0));

    // The index has gone on since this copy was made, as after restoring a backup.
    let backup = fs::read(&slivers).unwrap();
    home.store_many(3..4, 5_000, 1);
    assert_eq!(restart_with(3).healed, 1);
    fs::write(&slivers, backup).unwrap();
    assert_eq!(restart_with(3).healed, 1);
    fs::remove_file(&slivers).unwrap();
    assert_eq!(restart_with(3).healed, 3);
}
