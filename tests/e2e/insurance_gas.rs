//! The gas that insured storage takes with the default policy. The benchmark prints the same figures.

use floe_chain::insurance::{FileId, Policy, SectorId, TransferKind};
use floe_codec::seal::Tree;
use floe_proto::{U256, wire::Findings};

use crate::{
    deciders::{Deciders, entry},
    harness::gas_since,
    world::eth,
};

/// A committee of this size, and twenty sectors with the capacity of a thousand smallest ones.
pub(crate) async fn network(members: usize) -> Deciders {
    let market =
        Deciders::with_policy(Policy::new(eth(1), 100), &vec![1; members], &[50; 20]).await;
    // The first file and the first round write slots that were zero, which later ones don't.
    of_file(&market, 2).await;
    market.pass(6, &[]).await;
    market
}

/// Adds a file with made-up roots.
pub(crate) async fn add(market: &Deciders, size: u64, number: u64) -> FileId {
    let plan = market.chain().plan_insurance(size, eth(1)).await.unwrap().unwrap();
    let root = |segment: u8| Tree::of(&[[segment; 32], U256::from(number).to_be_bytes()]).root();
    market.owner().insure(&plan, &Vec::from_iter((0..plan.segments).map(root)), 120).await.unwrap()
}

/// The gas to add a file, to give it its seed and to place it, with a tenth of the sectors silent.
pub(crate) async fn of_file(market: &Deciders, size: u64) -> [u64; 3] {
    let url = market.world.endpoint.as_str();
    let (start, _) = gas_since(url, u64::MAX).await;
    let id = add(market, size, 0).await;
    let (added, adding) = gas_since(url, start).await;
    market.decide(Findings::default(), false).await;
    let (seeded, seeding) = gas_since(url, added).await;
    let placed =
        vec![Deciders::placement(&*market.table().await, id, &[SectorId(1), SectorId(2)]).unwrap()];
    market.decide(Findings { placed, ..Findings::default() }, false).await;
    [adding, seeding, gas_since(url, seeded).await.1]
}

/// The gas to open a round and to send its list, and the number of replicas that move by chance with that.
pub(crate) async fn of_round(market: &Deciders) -> (u64, usize) {
    let (start, _) = gas_since(market.world.endpoint.as_str(), u64::MAX).await;
    assert!(market.open_round().await);
    let table = market.table().await;
    let transfers = table
        .files()
        .flat_map(|file| file.replicas(file.segments()))
        .filter_map(|replica| Some((replica, table.transfer(replica)?)));
    let by_chance = transfers.filter(|(_, transfer)| transfer.kind == TransferKind::Refresh);
    let moved =
        Vec::from_iter(by_chance.filter_map(|(replica, transfer)| {
            Some(entry(transfer.candidates.first()?.1, replica))
        }));
    let count = moved.len();
    market.decide(Findings { moved, ..Findings::default() }, true).await;
    (gas_since(market.world.endpoint.as_str(), start).await.1, count)
}
