//! Insured files on a testnet with version 1 of the contracts, through the commands.

use std::{collections::BTreeSet, fs};

use floe_chain::insurance::SectorId;
use floe_proto::U256;

use crate::{
    harness::{Home, block_on, eventually, noise, numbers, text, wei},
    world::eth,
};

fn testnet(nodes: usize) -> Home {
    Home::with_sectors(nodes, "--shards 10 --contract-version 1")
}

#[test]
fn a_file_outlives_all_but_one_of_its_sectors_and_is_paid_for_when_that_goes_too() {
    let (home, data) = (testnet(6), noise(1, 100_001));
    home.write("input", &data);
    let (before, offer) = (home.funds(), home.ok("insure add input --value 1eth --dry-run"));
    assert_eq!(
        (home.funds(), &offer["replicas"], &offer["thin_cover"]),
        (before, &4.into(), &false.into())
    );
    let id = home.insure(&data, "1eth");
    let before = home.funds();
    let again = home.ok("insure add input --value 1eth");
    assert_eq!(
        (text(&again["id"]), &again["outcome"], home.funds()),
        (id.clone(), &"already_paid".into(), before)
    );

    let mut dead = BTreeSet::from_iter(home.holders(&id));
    dead.pop_first();
    if !dead.is_empty() {
        home.ok(&format!("testnet stop {}", numbers(dead.clone())));
    }
    home.assert_gets(&id, &data);
    let before = home.funds();
    home.ok("testnet advance 2d");
    let holders = home.holders(&id);
    assert!(holders.len() == 4 && holders.iter().all(|node| !dead.contains(node)), "{holders:?}");
    assert_eq!(home.funds(), before);
    home.assert_gets(&id, &data);
    assert_eq!(home.ok("insure add input --value 2eth --dry-run")["thin_cover"], !dead.is_empty());

    let holders = BTreeSet::from_iter(holders);
    home.ok(&format!("testnet stop {}", numbers(holders.clone())));
    home.fails(4, &format!("insure get {id} -o output"));
    let before = home.funds();
    for _ in 0..2 {
        home.ok("testnet advance 2d");
        let status = home.ok(&format!("insure status {id}"));
        assert_eq!(
            (&status["state"], wei(&status["paid_out"]), home.funds()),
            (&"lost".into(), eth(1), before + eth(1))
        );
    }
    home.fails(3, &format!("insure get {id} -o output"));
    for (node, sector) in home.ok("sector list").as_array().unwrap().iter().enumerate() {
        let is_gone = dead.contains(&node) || holders.contains(&node);
        assert_eq!(sector["state"], if is_gone { "confiscated" } else { "active" });
    }
}

#[test]
fn replicas_move_unsealed_and_past_a_provider_that_withholds_them_and_come_back_after_a_wipe() {
    let (home, data) = (testnet(4), noise(2, 50_000));
    // With 40 replicas, a sector has none once in 100,000 times.
    let id = home.insure(&data, "10eth");
    let work = |nodes: [usize; 2]| {
        let statuses = nodes.map(|node| home.status(node));
        (
            statuses.iter().map(|status| status.replicas_copied).sum::<u64>(),
            statuses.iter().map(|status| status.replicas_sealed).sum::<u64>(),
        )
    };
    let count =
        |node: usize| home.holders(&id).iter().filter(|holder| **holder == node).count() as u64;
    let (honest, withheld, before) = (count(0), count(1), work([2, 3]));
    home.ok("testnet stop 1");
    home.ok("testnet start 1 --byzantine withholder");
    for sector in [1, 2] {
        home.ok(&format!("sector disable {sector}"));
    }
    home.ok("testnet advance 6h");
    let after = work([2, 3]);
    assert_eq!((count(0), count(1), home.holders(&id).len()), (0, 0, 40));
    // Others may have moved by chance, which takes no sealing either.
    assert!(
        after.0 >= before.0 + honest && after.1 == before.1 + withheld,
        "{before:?} {after:?} {honest} {withheld}"
    );
    assert_eq!(home.ok("sector disable 1")["state"], "closed");
    eventually("node 0 has cleared its disk", || {
        fs::read_dir(home.folder(0).join("data/sealed")).unwrap().count() == 0
    });

    home.ok("testnet wipe 2");
    home.ok("testnet start 2");
    home.ok("testnet advance 1d");
    let account = home.account();
    let (cover, sector) = block_on(async {
        (account.chain().cover().await.unwrap(), account.chain().sector(SectorId(3)).await.unwrap())
    });
    assert_eq!((sector.proven_in, cover.pool), (cover.round, U256::ZERO));
    home.ok("testnet stop 3");
    home.assert_gets(&id, &data);
}

#[test]
fn a_segment_with_no_replica_left_is_never_rebuilt() {
    let (home, data) = (testnet(1), noise(3, (2 << 20) + 5));
    for _ in 0..2 {
        home.ok("sector register --dir .floe/testnet/node-0");
    }
    eventually("the sectors take files", || home.ok("sector list")[2]["takes_files"] == true);
    let id = home.insure(&data, "1eth");
    home.destroy_first_segment(&id, 1);
    eventually("the node gives up", || {
        home.status(0).last_error.is_some_and(|error| error.contains("no provider hands over"))
    });
    home.ok("testnet advance 6h");
    assert_eq!(home.status(0).replicas, 12);
    home.assert_gets(&id, &data);
    assert!(home.fails(2, &format!("insure demand {id}")).contains("checks every replica"));
}
