//! Providers, owners and members that cheat at insured storage, as real nodes beside honest ones.

use floe_chain::{
    Account, Wallet,
    insurance::{FileState, ReplicaId, SectorId, SectorState},
};
use floe_codec::seal::Tree;
use floe_proto::{
    U256,
    wire::{Findings, Reason},
};
use floe_storage::NodeFolder;
use floe_testnet::DevChain as _;

use crate::{
    deciders::{Deciders, entry, next_decision, relay},
    harness::{Home, block_on, eventually, noise},
    world::eth,
    writer::Writer,
};

/// Gives a node's sector an operator of its own, so that what it earns can be told apart.
fn own_operator(home: &Home, node: usize) -> Account {
    let (name, founder, folder) =
        (format!("operator-{node}"), home.account(), NodeFolder::open(&home.folder(node)).unwrap());
    home.add_wallet(&name);
    let (operator, id) = (
        Account::new(founder.chain().clone(), Wallet::load(&home.path(name)).unwrap()),
        SectorId(node as u32 + 1),
    );
    block_on(async {
        let peer = founder.chain().sector(id).await.unwrap().peer;
        founder.offer_sector(id, operator.address(), folder.gas_address(), peer).await.unwrap();
        operator.accept_sector(id).await.unwrap();
    });
    operator
}

#[test]
fn every_cheater_ends_poorer_than_its_honest_twin_although_f_shards_lie() {
    // Each node has one shard of seven, so the two liars have all that may be faulty.
    let (home, data) = (Home::with_sectors(7, "--shards 7"), noise(1, 40_000));
    let kinds = ["honest", "deduplicator", "inflater", "withholder", "claimant", "liar", "liar"];
    let (operators, chain) = (
        Vec::from_iter((0..5).map(|node| own_operator(&home, node))),
        home.account().chain().clone(),
    );
    // With 96 replicas, a sector has fewer than two once in 150,000 times.
    let id = home.insure(&data, "24eth");
    home.ok("testnet advance 1m");
    let gas = |node: usize| {
        block_on(chain.balance(NodeFolder::open(&home.folder(node)).unwrap().gas_address()))
            .unwrap()
    };
    let before = Vec::from_iter((0..5).map(gas));
    for (node, kind) in kinds.iter().enumerate().skip(1) {
        home.ok(&format!("testnet stop {node}"));
        home.ok(&format!("testnet start {node} --byzantine {kind}"));
    }
    let has_dropped = |node: usize| {
        std::fs::read_dir(home.folder(node).join("data/sealed"))
            .unwrap()
            .flatten()
            .any(|entry| entry.path().is_symlink())
    };
    let table = || block_on(chain.allocation_table()).unwrap();
    eventually("the cheaters have begun", || {
        has_dropped(1) && has_dropped(2) && table().status.value == eth(28)
    });
    for _ in 0..6 {
        home.ok("testnet advance 6h");
        let table = table();
        assert_eq!(table.counters.judged, table.status.round);
        let listed = |node: u32| table.sectors.get(SectorId(node + 1)).unwrap().listed_in;
        assert_eq!(
            [0, 1, 2, 3].map(listed),
            [0, table.status.round, table.status.round, table.status.round]
        );
    }
    let claimant = NodeFolder::open(&home.folder(4)).unwrap().gas_address();
    eventually("the claimant has demanded proof", || {
        !block_on(chain.credit(claimant)).unwrap().is_zero()
            || table().disputes.iter().any(|open| open.sector.is_none())
            || gas(4) + eth(1) / U256::from(250) < before[4]
    });
    let earned = |node: usize| block_on(chain.credit(operators[node].address())).unwrap();
    let twin = earned(0);
    for (node, kind) in kinds.iter().enumerate().take(4).skip(1) {
        assert!(earned(node) < twin, "{kind}: {} and {twin}", earned(node));
    }
    assert!(earned(4) + gas(4) + before[0] < twin + gas(0) + before[4]);
    assert_eq!(block_on(chain.cover()).unwrap().value, eth(28));
    assert!(table().sectors.iter().all(|(_, sector)| sector.standing == SectorState::Active));
    home.assert_gets(&id, &data);
}

#[test]
fn a_sector_with_a_tenth_of_false_capacity_is_not_accepted() {
    let home = Home::with_sectors(4, "--shards 4 --sector 0");
    // No other member runs until the capacity has been dropped, or it might check the sector while that is whole.
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 1 --byzantine inflater");
    for node in [0, 1] {
        home.ok(&format!("sector register --dir .floe/testnet/node-{node}"));
    }
    eventually("it has dropped capacity", || {
        [0, 10]
            .iter()
            .all(|unit| home.folder(1).join(format!("data/sealed/capacity-2-{unit}")).is_symlink())
    });
    let chain = home.account().chain().clone();
    home.ok("testnet start 0 2 3");
    eventually("both have committed", || {
        block_on(chain.sector_table()).unwrap().iter().all(|(_, sector)| sector.root.is_some())
    });
    eventually("the members have done what they can", || {
        let table = block_on(chain.allocation_table()).unwrap();
        table.status.capacity > 0
            && (0..4).all(|node| home.status(node).settled_table == Some(table.version()))
    });
    assert_eq!([0, 1].map(|at| home.ok("sector list")[at]["state"].take()), ["active", "sealing"]);
}

#[test]
fn real_providers_keep_their_deposits_against_a_wholly_dishonest_committee() {
    let (home, data) = (Home::with_sectors(4, "--shards 4"), noise(1, 70_000));
    let (id, account) = (home.insure(&data, "10eth"), home.account());
    home.ok("testnet advance 31h");
    let keys = Vec::from_iter(
        (0..4).map(|node| NodeFolder::open(&home.folder(node)).unwrap().key().clone()),
    );
    let (chain, committee) = (account.chain(), block_on(account.chain().committee()).unwrap());
    let decide = async |findings: Findings, is_list: bool| {
        relay(&account, &committee, &keys, &next_decision(chain, findings, is_list).await)
            .await
            .unwrap()
    };
    // The members are stopped meanwhile, or they would decide honestly first.
    home.ok("testnet stop 0 1 2 3");
    let made_up = block_on(async {
        // Each sector gets about 32 of its replicas, so some decline them singly and some refuse the whole round.
        let plan = chain.plan_insurance(1000, eth(32)).await.unwrap().unwrap();
        let made_up = account.insure(&plan, &[[7; 32]], 40).await.unwrap();
        decide(Findings::default(), false).await;
        let placed = Vec::from_iter(Deciders::placement(
            &chain.allocation_table().await.unwrap(),
            made_up,
            &[],
        ));
        decide(Findings { placed, ..Findings::default() }, false).await;
        chain.pass_time(6 * 3600).await.unwrap();
        assert!(account.run_due().await.unwrap());
        // Two sectors are accused of lacking a replica that they have, and two of one that nobody has.
        let table = chain.allocation_table().await.unwrap();
        let accusation = |sector: u32| {
            let is_chosen = |replica: &&ReplicaId| (replica.file() == made_up) == (sector > 2);
            Some(entry(
                SectorId(sector),
                *table.replicas_of(SectorId(sector)).iter().find(is_chosen)?,
            ))
        };
        decide(
            Findings {
                failed: (1..=4).filter_map(accusation).collect(),
                lost: vec![1, 2],
                ..Findings::default()
            },
            true,
        )
        .await;
        assert!(chain.allocation_table().await.unwrap().disputes.len() >= 3);
        made_up
    });
    home.ok("testnet start 0 1 2 3");
    home.ok("testnet advance 2d");
    assert_eq!(
        block_on(chain.insured_file(made_up)).unwrap().unwrap().state,
        FileState::NotUploaded
    );
    assert!(
        home.ok("sector list").as_array().unwrap().iter().all(|sector| sector["state"] == "active")
    );
    home.assert_gets(&id, &data);
}

#[test]
fn an_owner_can_neither_have_every_candidate_seal_a_replica_nor_leave_out_the_first() {
    let (home, data) = (Home::with_sectors(4, "--shards 4"), noise(1, 3200));
    let (account, owner) = (home.account(), Writer::new(&home));
    let chain = account.chain();
    let plan = block_on(chain.plan_insurance(3200, eth(1))).unwrap().unwrap();
    let id = block_on(account.insure(&plan, &[Tree::of(data.as_chunks().0).root()], 40)).unwrap();
    let table = || block_on(chain.allocation_table()).unwrap();
    eventually("the file has its seed", || table().counters.seeded == 1);
    let file = table().files().next().unwrap().clone();
    let candidates = |replica| {
        Vec::from_iter(
            table()
                .transfer(replica)
                .unwrap()
                .candidates
                .into_iter()
                .map(|(_, sector)| sector.0 as usize - 1),
        )
    };
    let nodes = Vec::from_iter(file.replicas(0..1).map(candidates));
    let first = file.replicas(0..1).next().unwrap();
    let send = |node: usize| {
        block_on(owner.network.send_segment(home.address(node).peer, first.0, data.clone().into()))
    };
    assert_eq!(send(nodes[0][2]).unwrap_err().reason(), Some(Reason::TryAgain));
    // It sends the file to one second candidate only, from which the members take it to all first ones.
    send(nodes[0][1]).unwrap();
    eventually("the file is insured", || table().status.value == eth(1));
    assert_eq!(home.holders(&id.to_string()), Vec::from_iter(nodes.iter().map(|order| order[0])));
}
