//! Storage challenges: what a round costs, and how often it catches a node.

use std::{
    sync::Arc,
    thread::sleep,
    time::{Duration, Instant},
};

use floe_challenge::{Coin, Sample};
use floe_codec::BlobId;
use floe_proto::{Round, Seat, U256};
use floe_storage::NodeFolder;
use floe_testnet::DevChain as _;

use crate::{
    gas::GAS_PRICE,
    harness::{Home, block_on},
    world::World,
};

const POLL: Duration = Duration::from_millis(20);

/// The seconds from `start` until `condition` holds.
fn until(start: Instant, mut condition: impl FnMut() -> bool) -> f64 {
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(300), "the round is stuck");
        sleep(POLL);
    }
    start.elapsed().as_secs_f64()
}

fn measure(nodes: usize, small: u64) {
    let home = Home::with_testnet(nodes, 1000);
    let large = nodes as u64;
    home.store_many(0..small, 1_000, 9);
    home.store_many(small..small + large, 1 << 20, 9);
    home.until_all_whole((small + large) as usize);
    home.ok("testnet next-epoch");
    let chain = home.account().chain().clone();
    let (committee, round) =
        (block_on(chain.committee()).unwrap(), || block_on(chain.clock()).unwrap().round);
    let wallets = Vec::from_iter(
        (0..nodes).map(|index| NodeFolder::open(&home.folder(index)).unwrap().gas_address()),
    );
    let funds =
        || wallets.iter().map(|wallet| block_on(chain.balance(*wallet)).unwrap()).sum::<U256>();
    let jump = |time: fn(Round) -> u64| {
        block_on(chain.pass_time(0)).unwrap();
        block_on(chain.pass_time(time(round()) - round().time)).unwrap();
        (funds(), Instant::now())
    };
    let gas_since =
        |before: U256| ((before - funds()) / U256::from(GAS_PRICE)).to::<u64>() as f64 / 1e6;

    let (before, start) = jump(|round| round.timetable.dealing_time(0));
    until(start, || committee.weight(round().dealers.iter()) > committee.shards().faulty());
    let dealers = round().dealers.iter().count() as u32;
    let mut checking: Vec<usize> = (0..nodes).collect();
    let setup = until(start, || {
        checking.retain(|index| home.status(*index).dealings_checked < dealers);
        checking.is_empty()
    });
    let setup_gas = gas_since(before);

    let (before, start) = jump(|round| round.timetable.start);
    let opened = until(start, || round().id.is_some());
    let mut waiting: Vec<usize> = (0..nodes).collect();
    let drawn = until(start, || {
        waiting.retain(|index| {
            matches!(&*home.status(*index).challenge, "gated" | "paused")
                || round().acknowledged.iter().count() == 0
        });
        waiting.is_empty()
    });
    let over = until(start, || round().is_over());
    assert_eq!(round().passed.iter().count(), nodes);
    let sent: u64 =
        (0..nodes).map(|index| home.metric(index, "floe_challenge_sent_bytes_total")).sum();
    println!(
        "| {nodes} | {} | {setup:.1} s | {setup_gas:.1} M | {:.1} s | {:.1} s | {:.2} MB | {:.1} M |",
        small + large,
        drawn - opened,
        over - opened,
        sent as f64 / nodes as f64 / 1e6,
        gas_since(before),
    );
}

pub(crate) fn rounds() {
    println!(
        "| Nodes | Blobs | Key setup | Its gas | All reads pause | The round | Sent by a node | Its gas |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    measure(7, 133);
    measure(31, 93);
}

/// Draws real samples, and counts those that hold a blob which the node has dropped.
pub(crate) fn catching() {
    const BLOBS: u32 = 10_000;
    const ROUNDS: u32 = 2_000;
    let committee = Arc::new(block_on(async {
        let world = World::new(1000, &[1; 7]).await;
        world.founder.start().await.unwrap();
        world.committee().await
    }));
    let id = |number: u32| BlobId(number.to_be_bytes().repeat(8).try_into().unwrap());
    let blobs: Vec<(BlobId, u64)> = (0..BLOBS).map(|number| (id(number), 1 << 20)).collect();
    println!("| Sample | Kept | Caught | Formula | Odds of passing |\n|---|---|---|---|---|");
    for size in [10, 100, 640] {
        let highest = |round: u32| {
            let sample = Sample::draw(Coin(id(round).0), committee.clone(), blobs.clone(), size);
            (0..BLOBS).rfind(|number| sample.seat_for(id(*number)) == Some(Seat(0))).unwrap()
        };
        let highest: Vec<u32> = (0..ROUNDS).map(highest).collect();
        for percent in [50, 90, 99] {
            let kept = BLOBS / 100 * percent;
            let caught =
                highest.iter().filter(|number| **number >= kept).count() as f64 / f64::from(ROUNDS);
            let passes: f64 =
                (0..size).map(|drawn| f64::from(kept - drawn) / f64::from(BLOBS - drawn)).product();
            println!(
                "| {size} | {percent}% | {:.1}% | {:.1}% | {passes:.1e} |",
                100.0 * caught,
                100.0 * (1.0 - passes)
            );
        }
    }
}
