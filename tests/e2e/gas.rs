//! The gas that registering, certifying, extending and deleting take. The benchmark prints the same figures.

use floe_chain::{Account, Payment};
use floe_proto::{Epoch, U256};

use crate::world::World;

/// The base fee of the embedded chain, which takes no tip.
pub(crate) const GAS_PRICE: u64 = 1_000_000_000;

pub(crate) async fn gas_of(payer: &Account, value: U256, call: impl Future<Output = ()>) -> U256 {
    let balance = async || payer.chain().balance(payer.address()).await.unwrap();
    let before = balance().await;
    call.await;
    (before - balance().await - value) / U256::from(GAS_PRICE)
}

/// The gas for each blob in a batch of `count`, as a wallet's first: to register, certify, extend and delete.
/// A third of the nodes is absent, which is the dearest to check.
pub(crate) async fn for_each_blob(nodes: usize, count: u16) -> [u64; 4] {
    let world = World::new(1000, &vec![1; nodes]).await;
    let (owner, blobs, mut entries) = (&world.founder, U256::from(count), Vec::new());
    owner.start().await.unwrap();
    let cost = world.cost(9).await * blobs;
    let register =
        gas_of(owner, cost, async { entries = world.register_batch(0..count, 9).await }).await;

    let committee = world.committee().await;
    let weight = |count: &usize| committee.weight(committee.seats().take(*count));
    let signers = (1..).find(|count| weight(count) >= committee.shards().quorum()).unwrap();
    let seats = Vec::from_iter(0..signers as u8);
    let (one, all) = (
        world.signed(world.domain, entries[0].blob, entries[0].registration, &seats).await,
        world.batch_certificate(&entries, &seats).await,
    );
    let certify = async {
        if count == 1 {
            owner.certify(&one).await
        } else {
            owner.certify_batch(&all).await.map(drop)
        }
        .unwrap()
    };
    let certify = gas_of(owner, U256::ZERO, certify).await;

    let (numbers, cost) = (&all.registrations, world.cost(5).await * blobs);
    let extend =
        async { owner.extend_all(numbers, Epoch(15), false, Payment::from(cost)).await.unwrap() };
    let extend = gas_of(owner, cost, extend).await;
    let delete =
        gas_of(owner, U256::ZERO, async { owner.delete_all(numbers).await.unwrap() }).await;
    [register, certify, extend, delete].map(|gas| gas.div_ceil(blobs).to())
}
