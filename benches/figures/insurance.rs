//! Insured storage: how fast replicas are sealed, and the gas that a file takes.

use std::time::Instant;

use floe_chain::insurance::{FileState, Policy};
use floe_codec::seal::{self, Seal};
use floe_proto::U256;

use crate::{
    gas::gas_of,
    harness::{block_on, noise},
    market::Market,
    world::eth,
};

fn policies() -> [(&'static str, Policy); 2] {
    [("testnet", Policy::for_testing(eth(1), 7)), ("deployed", Policy::new(eth(1), 100))]
}

pub(crate) fn sealing() {
    println!("| Network | Hashes for a word | Sealing | Unsealing |\n|---|---|---|---|");
    for (name, Policy { delay, .. }) in policies() {
        let (seal, data) =
            (Seal::new([1; 32], 0, delay), seal::split(&noise(1, 16 << 20), 1).remove(0));
        let start = Instant::now();
        let sealed = seal.seal(data.clone());
        let sealing = start.elapsed();
        assert!(seal.unseal(&sealed) == data);
        let [sealing, unsealing] =
            [sealing, start.elapsed() - sealing].map(|time| 16.0 / time.as_secs_f64());
        println!("| {name} | {delay} | {sealing:.2} MiB/s | {unsealing:.2} MiB/s |");
    }
}

/// The gas for a round's checks, and for its proofs.
async fn round(market: &Market) -> [U256; 2] {
    let provider = market.provider();
    [
        gas_of(provider, U256::ZERO, market.open_round()).await,
        gas_of(provider, U256::ZERO, market.serve()).await,
    ]
}

async fn measure(name: &str, like: Policy) {
    const LEN: usize = 1 << 18;
    let change = |policy: &mut Policy| {
        (policy.copies, policy.delay, policy.unit, policy.size_limit) =
            (like.copies, like.delay, 1 << 16, LEN as u32);
    };
    let mut market = Market::new(&[4; 6], change).await;
    // It keeps the rounds going, so that what they take without the file can be told apart.
    market.insure(1, 32, 1, 40).await;
    market.pass(1).await;
    let without = round(&market).await;
    let (owner, provider) = (market.owner().clone(), market.provider().clone());
    let price = market.chain().plan_insurance(LEN as u64, eth(1)).await.unwrap().unwrap().price;
    let (mut added, mut add) = (None, U256::ZERO);
    let draw = gas_of(&provider, U256::ZERO, async {
        let adding = async { added = Some(market.add(2, LEN, 1, 1).await.unwrap()) };
        add = gas_of(&owner, price.upfront + price.rent, adding).await;
    })
    .await;
    let (id, segments) = added.unwrap();
    let confirm = gas_of(&provider, U256::ZERO, market.upload(segments)).await;
    owner.extend_insured(id, price.rent).await.unwrap();
    market.pass(1).await;
    let with = round(&market).await;
    assert_eq!(market.file(id).await.state, FileState::Insured);
    let [checks, proofs] = [0, 1].map(|part| with[part] - without[part]);
    println!("| {name} | {} | {add} | {draw} | {confirm} | {proofs} | {checks} |", like.copies);
}

pub(crate) fn gas() {
    println!(
        "| Network | Replicas | Add | Draw | Check the sealing | Proofs in a round | Checks in a round |\n|---|---|---|---|---|---|---|"
    );
    policies().into_iter().for_each(|(name, policy)| block_on(measure(name, policy)));
}
