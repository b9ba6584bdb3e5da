//! A new committee: the gas for its calls, and the bytes that its handover moves.

use floe_chain::{Account, NodeId, NodeTerms};
use floe_proto::U256;

use crate::{
    harness::{Home, block_on, eventually},
    world::{BLOB, ETH, LENGTH, World},
};

/// The base fee of the embedded chain, which takes no tip.
pub(crate) const GAS_PRICE: u64 = 1_000_000_000;
/// 100 shards, with symbols of 4 KiB.
const BLOB_LEN: usize = 34 * 67 * 4096;

pub(crate) async fn gas_of(payer: &Account, value: U256, call: impl Future<Output = ()>) -> U256 {
    let balance = async || payer.chain().balance(payer.address()).await.unwrap();
    let before = balance().await;
    call.await;
    (before - balance().await - value) / U256::from(GAS_PRICE)
}

async fn measure_gas(nodes: usize) {
    let mut world = World::new(1000, &vec![1; nodes]).await;
    let (founder, stranger) = (world.founder.clone(), world.stranger.clone());
    founder.start().await.unwrap();
    let cost = world.cost(9).await;
    let register = gas_of(&founder, cost, async {
        founder.register(&[(BLOB, LENGTH)], 9, false, cost).await.unwrap()
    })
    .await;
    // The fewest signers are the dearest to check.
    let committee = world.committee().await;
    let seats: Vec<u8> = committee.members().map(|(seat, _)| seat.0).collect();
    let weight = |count: &usize| committee.weight(committee.seats().take(*count));
    let count = (1..).find(|count| weight(count) >= committee.shards().quorum()).unwrap();
    let certificate = world.certificate(floe_proto::RegistrationId(1), &seats[..count]).await;
    let certify =
        gas_of(&founder, U256::ZERO, async { founder.certify(&certificate).await.unwrap() }).await;
    let same = gas_of(&stranger, U256::ZERO, world.begin_epoch()).await;

    // Every member's stake has changed, and all are replaced.
    for node in 0..nodes {
        founder.leave(NodeId(node as u32 + 1)).await.unwrap();
        let mut terms = NodeTerms::default();
        (terms.price, terms.capacity) = (1 + node as u128, (1 + node as u64) << 40);
        world.add_node(2 * ETH - node as u128, terms).await;
    }
    let replaced = gas_of(&stranger, U256::ZERO, world.begin_epoch()).await;
    println!("| {nodes} | {register} | {certify} | {same} | {replaced} |");
}

pub(crate) fn gas() {
    println!(
        "| Nodes | Register | Certify | Epoch change, same committee | All replaced |\n|---|---|---|---|---|"
    );
    [7, 100, 150].into_iter().for_each(|nodes| block_on(measure_gas(nodes)));
}

pub(crate) fn traffic() {
    println!("| Change | Shards moved | Received over moved |\n|---|---|---|");
    for (name, commands) in [
        ("one joins", &["testnet add"][..]),
        ("one leaves", &["testnet remove 0"]),
        ("one is replaced", &["testnet add", "testnet remove 0"]),
        ("a dead one is replaced", &["testnet add", "testnet remove 0", "testnet stop 0"]),
        ("a dead one leaves", &["testnet remove 0", "testnet stop 0"]),
    ] {
        let home = Home::with_testnet(7, 100);
        home.store_many(0..4, BLOB_LEN, 9);
        home.until_all_whole(4);
        let each = home.status(1).stored_bytes / u64::from(home.status(1).shards);
        commands.iter().for_each(|line| drop(home.ok(line)));
        let nodes = home.ok("testnet next-epoch")["nodes"].as_array().unwrap().len();
        eventually("all are ready", || (1..nodes).all(|node| home.status(node).ready_in == 2));
        let statuses: Vec<_> = (1..nodes).map(|node| home.status(node)).collect();
        let received: u64 = statuses.iter().map(|status| status.received_bytes).sum();
        let moved: u64 = statuses.iter().map(|status| status.regained_bytes).sum();
        println!("| {name} | {} | {:.2} |", moved / each, received as f64 / moved as f64);
    }
}
