//! The gas of writes and of epoch changes.

use floe_chain::{NodeId, NodeTerms};
use floe_proto::U256;

use crate::{
    gas::{GAS_PRICE, for_each_blob, gas_of},
    harness::{Home, block_on, gas_repaid, noise, wei},
    world::{ETH, World},
};

/// The gas of a change to the same committee, and of one in which every member is replaced.
async fn epoch_changes(nodes: usize) -> [U256; 2] {
    let mut world = World::new(1000, &vec![1; nodes]).await;
    world.founder.start().await.unwrap();
    world.register(&world.founder, 9, false).await;
    let change = async |world: &World| {
        let repaid = async || {
            gas_repaid(world.endpoint.as_str(), world.staking()).await / U256::from(GAS_PRICE)
        };
        let before = repaid().await;
        gas_of(&world.stranger, U256::ZERO, world.begin_epoch()).await + repaid().await - before
    };
    let same = change(&world).await;
    world.hand_over().await;
    for node in 0..nodes {
        world.founder.leave(NodeId(node as u32 + 1)).await.unwrap();
        let mut terms = NodeTerms::default();
        (terms.price, terms.capacity) = (1 + node as u128, (1 + node as u64) << 40);
        world.add_node(2 * ETH - node as u128, terms).await;
    }
    [same, change(&world).await]
}

/// The gas for each of 64 files that `floe store` and `floe renew` take on a testnet.
fn through_commands(version: u32) -> [U256; 2] {
    let home = Home::new();
    home.ok(&format!("testnet up --detach --sector 0 --contract-version {version}"));
    (0..64).for_each(|seed| home.write(seed.to_string(), &noise(seed, 1_000)));
    let files = String::from_iter((0..64).map(|seed| format!("{seed} ")));
    [format!("store {files} --epochs 2"), "renew --keep 9".into()].map(|line| {
        let balance = || wei(&home.ok("wallet balance")["balance"]);
        let (before, done) = (balance(), home.ok(&line));
        let cost: U256 = done.as_array().map_or_else(
            || wei(&done["cost"]),
            |all| all.iter().map(|one| wei(&one["cost"])).sum(),
        );
        (before - balance() - cost) / U256::from(64 * GAS_PRICE)
    })
}

pub(crate) fn gas() {
    println!(
        "| Nodes | Batch | Register | Certify | Both | Extend | Delete |\n|---|---|---|---|---|---|---|"
    );
    for (nodes, count) in [(7, 1), (100, 1), (7, 64), (100, 64), (100, 256)] {
        let [register, certify, extend, delete] = block_on(for_each_blob(nodes, count));
        println!(
            "| {nodes} | {count} | {register} | {certify} | {} | {extend} | {delete} |",
            register + certify
        );
    }
    println!("\n| Contracts | `floe store` | `floe renew` |\n|---|---|---|");
    for version in [1, 2] {
        let [store, renew] = through_commands(version);
        println!("| version {version} | {store} | {renew} |");
    }
    println!("\n| Nodes | Epoch change, same committee | All replaced |\n|---|---|---|");
    for nodes in [7, 100, 150] {
        let [same, replaced] = block_on(epoch_changes(nodes));
        println!("| {nodes} | {same} | {replaced} |");
    }
}
