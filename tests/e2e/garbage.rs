//! Dropping what is no longer needed, and nothing else.

use floe_testnet::DevChain as _;
use rustix::process::Signal;

use crate::{
    harness::{Home, block_on, eventually, noise, signal},
    world::assert_refused,
    writer::Writer,
};

#[test]
fn deleted_expired_and_never_certified_blobs_go_and_their_signatures_are_void() {
    let home = Home::with_testnet(4, 4);
    let (writer, account) = (Writer::new(&home), home.account());
    let kept = home.store(&noise(0, 9_000), "--epochs 2");
    let expiring = home.store(&noise(1, 9_000), "");
    let [late, abandoned, withdrawn] = [2, 3, 4].map(|seed| {
        let blob = writer.encode(noise(seed, 9_000));
        writer.collect(0..4, &writer.register(&blob, 9_000, 5), &blob)
    });
    let deleted = home.store(&noise(5, 9_000), "");
    home.until_all_whole(6);

    home.ok(&format!("delete {deleted}"));
    home.ok(&format!("delete {}", withdrawn.blob));
    home.until_all_whole(4);
    assert_refused(block_on(account.certify(&withdrawn)), "has ended");
    writer.register(&writer.encode(noise(4, 9_000)), 9_000, 5);
    assert_refused(block_on(account.certify(&withdrawn)), "has ended");

    // Signatures count for all of their epoch, even after a restart, which looks at every blob.
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 1 2 3");
    home.ok(&format!("delete {}", home.store(b"to see the collector at work", "")));
    home.until_all_whole(4);
    block_on(account.certify(&late)).unwrap();
    home.assert_reads(&late.blob.to_string(), "--check strict", &noise(2, 9_000));

    home.ok("testnet next-epoch");
    home.until_all_whole(2);
    assert_eq!([&expiring, &abandoned.blob.to_string()].map(|id| home.shards_held(id)), [0, 0]);
    assert_refused(block_on(account.certify(&abandoned)), "not from epoch 2");
    home.assert_reads(&kept, "", &noise(0, 9_000));
    // It is still paid for, and its owner can send it again.
    assert_eq!(home.shards_held(&home.store(&noise(3, 9_000), "")), 4);
}

#[test]
fn a_blob_that_is_stored_again_as_it_is_collected_stays() {
    let home = Home::with_testnet(4, 4);
    let writer = Writer::new(&home);
    let blobs = Vec::from_iter((0..8).map(|seed| writer.encode(noise(seed, 9_000))));
    let store_all = || blobs.iter().for_each(|blob| drop(writer.certify_on(0..4, blob)));
    store_all();
    // Until the deletes and writes have met the collector several times.
    eventually("blobs have been collected in passing", || {
        blobs.iter().for_each(|blob| drop(home.ok(&format!("delete {}", blob.id()))));
        store_all();
        (0..4).map(|index| home.status(index).collected).sum::<u64>() >= 24
    });
    for index in 0..4 {
        // A node that had signed and then dropped a blob would have had to heal it.
        assert_eq!(home.until_whole(index, 8).healed, 0);
        (0..8).for_each(|seed| writer.assert_holds(index as u8, &noise(seed, 9_000)));
    }
}

#[test]
fn disk_use_levels_off_under_a_steady_turnover() {
    const LEN: usize = 1_500_000;
    let home = Home::with_testnet(4, 10);
    let round = |round: u64| {
        home.store_many(4 * round..4 * round + 4, LEN, 2);
        home.ok("testnet next-epoch");
        let kept = home.until_whole(0, 4).stored_bytes;
        (home.disk_use(0), kept)
    };
    let uses: Vec<_> = (0..8).map(round).collect();
    let ((early, each_round), (late, _)) = (uses[2], uses[7]);
    assert!(late < early + each_round, "five more rounds took more than one's room: {uses:?}");
}

#[test]
fn kill_9_in_the_middle_of_collection_loses_nothing() {
    let home = Home::with_testnet(4, 4);
    home.store_many(0..8, 50_000, 100);
    home.until_all_whole(8);
    let kept = home.status(0).stored_bytes;
    eventually("a kill finds a node half done", || {
        home.store_many(8..88, 300_000, 1);
        home.until_all_whole(88);
        let pids = [0, 1, 2, 3].map(|index| home.pid(index));
        std::thread::scope(|scope| {
            for (index, pid) in pids.into_iter().enumerate() {
                let home = &home;
                scope.spawn(move || {
                    // With no pause, since the five commits follow one another closely.
                    eventually("collection begins", || {
                        (0..200).any(|_| home.status(index).blobs < 88)
                    });
                    signal(pid, Signal::KILL);
                });
            }
            block_on(home.account().chain().pass_time(25 * 3600)).unwrap();
        });
        home.ok("testnet stop 0 1 2 3");
        home.ok("testnet start 0 1 2 3");
        home.until_all_whole(8);
        let statuses = [0, 1, 2, 3].map(|index| home.status(index));
        assert!(
            statuses.iter().all(|s| (s.stored_bytes, s.healed, s.damaged) == (kept, 0, 0)),
            "{statuses:?}"
        );
        statuses.iter().any(|status| status.collected > 0)
    });
    let writer = Writer::new(&home);
    (0..4).for_each(|seat| (0..8).for_each(|seed| writer.assert_holds(seat, &noise(seed, 50_000))));
}
