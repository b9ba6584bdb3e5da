//! Dropping what is no longer needed, and nothing else.

use crate::{
    harness::{Home, block_on, noise},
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
