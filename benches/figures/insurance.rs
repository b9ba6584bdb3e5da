//! Insured storage with the default policy: how long sealing takes, and the gas of a file and of a round.

use std::time::Instant;

use floe_chain::insurance::{FileId, Policy};
use floe_codec::seal::{self, Seal};
use floe_proto::wire::Findings;

use crate::{
    deciders::Deciders,
    harness::{block_on, noise},
    insurance_gas,
    measure::print_header,
    world::eth,
};

fn seconds<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed().as_secs_f64(), result)
}

pub(crate) fn sealing() {
    let policy = Policy::new(eth(1), 100);
    print_header(["Replica", "Sealing", "Over the window", "Two side by side", "Unsealing"]);
    for len in [1 << 20, policy.size_limit as usize / 2, policy.size_limit as usize] {
        let (seals, data) = (
            [0, 1].map(|unit| Seal::new([1; 32], unit, policy.delay)),
            seal::split(&noise(1, len), 1).remove(0),
        );
        let (one, sealed) = seconds(|| seals[0].seal(data.clone()));
        let (two, both) =
            seconds(|| Seal::seal_side_by_side(seals.map(|seal| (seal, data.clone()))));
        let (back, unsealed) = seconds(|| seals[0].unseal(&sealed));
        assert!(unsealed == data && both[0] == sealed);
        println!(
            "| {} MiB | {one:.1} s | {:.1} | {two:.1} s | {back:.1} s |",
            len >> 20,
            one / policy.window.as_secs_f64()
        );
    }
}

/// Insures small files until the network has `count` in all.
async fn fill(market: &Deciders, count: u64) {
    while let known = market.table().await.counters.files
        && known < count
    {
        let mut ids: Vec<FileId> = Vec::new();
        for number in known..count.min(known + 50) {
            ids.push(insurance_gas::add(market, 1000, number + 1).await);
        }
        market.decide(Findings::default(), false).await;
        let table = market.table().await;
        let placed =
            ids.into_iter().map(|id| Deciders::placement(&table, id, &[]).unwrap()).collect();
        market.decide(Findings { placed, ..Findings::default() }, false).await;
    }
}

pub(crate) fn gas() {
    block_on(async {
        print_header(["Members", "File", "Add", "Seed", "Place", "Together"]);
        for members in [7, 105] {
            let market = insurance_gas::network(members).await;
            for (name, size) in [("256 KiB", 256 << 10), ("1 GiB", 1 << 30), ("64 GiB", 64 << 30)] {
                let [add, seed, place] = insurance_gas::of_file(&market, size).await;
                println!(
                    "| {members} | {name} | {add} | {seed} | {place} | {} |",
                    add + seed + place
                );
            }
        }
        println!();
        print_header(["Files", "Most gas in a round, of five with 105 members", "Moves in it"]);
        let market = insurance_gas::network(105).await;
        for count in [10, 10_000] {
            fill(&market, count).await;
            // Replicas move only from the fifth round after they were placed.
            market.pass(5, &[]).await;
            let mut most = (0, 0);
            for _ in 0..5 {
                most = most.max(insurance_gas::of_round(&market).await);
            }
            println!("| {count} | {} | {} |", most.0, most.1);
        }
    });
}
