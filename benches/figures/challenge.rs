//! Storage challenges: what a round costs, how long readers wait for it, and how often it catches a node.

use std::{
    collections::HashSet,
    fs,
    sync::Arc,
    thread::sleep,
    time::{Duration, Instant},
};

use floe_challenge::{Coin, Population, Ranking, Standing};
use floe_codec::{BlobId, Check};
use floe_proto::{Rounds, Seat, U256};
use floe_storage::{NodeFolder, NodeStatus, RoundStep};
use floe_testnet::DevChain as _;

use crate::{
    gas::GAS_PRICE,
    harness::{Home, block_on, gas_repaid},
    index,
    measure::median,
    world::World,
};

/// A testnet whose clock the benchmark moves, and then lets run through each round.
struct Stepper<'a> {
    home: &'a Home,
    /// The nodes that run.
    nodes: usize,
}

impl Stepper<'_> {
    fn rounds(&self) -> Rounds {
        let chain = self.home.account().chain().clone();
        block_on(chain.pass_time(0)).unwrap();
        block_on(chain.clock()).unwrap().rounds.unwrap()
    }

    /// Has every node see a block at `time` or just after, within that block's second.
    fn jump_to(&self, time: u64) {
        let folders = Vec::from_iter(
            (0..self.nodes).map(|index| NodeFolder::open(&self.home.folder(index)).unwrap()),
        );
        let into_second = floe_proto::time::since_1970().subsec_nanos();
        sleep(Duration::from_secs(1) - Duration::from_nanos(into_second.into()));
        block_on(self.home.account().chain().pass_time(time.saturating_sub(self.rounds().time)))
            .unwrap();
        block_on(futures::future::join_all(folders.iter().map(NodeFolder::sync)));
    }

    /// Waits until `condition` holds for every node, and returns their statuses.
    fn until(&self, condition: impl Fn(&NodeStatus) -> bool) -> Vec<NodeStatus> {
        let start = Instant::now();
        let wait = |index: usize| loop {
            let status = block_on(NodeFolder::open(&self.home.folder(index)).unwrap().status());
            match status {
                Ok(status) if condition(&status) => break status,
                status => assert!(
                    start.elapsed() < Duration::from_secs(600),
                    "node {index} is stuck: {status:?}"
                ),
            }
            sleep(Duration::from_millis(200));
        };
        (0..self.nodes).map(wait).collect()
    }

    /// What the nodes' wallets hold, less all that the contract has repaid.
    fn funds(&self) -> U256 {
        let (account, network) = (self.home.account(), self.home.network());
        let wallet =
            |index: usize| NodeFolder::open(&self.home.folder(index)).unwrap().gas_address();
        let held: U256 = (0..self.nodes)
            .map(|index| block_on(account.chain().balance(wallet(index))).unwrap())
            .sum();
        let staking =
            floe_chain::Contract::Staking.proxy(block_on(account.chain().parameters()).unwrap());
        held - block_on(gas_repaid(network.chain_rpc[0].as_str(), staking))
    }

    fn million_gas_since(&self, funds: U256) -> f64 {
        ((funds - self.funds()) / U256::from(GAS_PRICE)).to::<u64>() as f64 / 1e6
    }

    /// The seconds and the millions of gas that a new key takes.
    fn deal(&self) -> (f64, f64) {
        let funds = self.funds();
        self.jump_to(self.rounds().schedule.dealing_time(0));
        let (start, chain) = (Instant::now(), self.home.account().chain().clone());
        let dealers = loop {
            match block_on(chain.clock()).unwrap() {
                clock if clock.rounds.unwrap().key_fixed_at.is_some() => {
                    break clock.round.dealers.iter().count();
                }
                _ => sleep(Duration::from_millis(100)),
            }
        };
        self.until(|status| status.dealings_checked as usize == dealers);
        (start.elapsed().as_secs_f64(), self.million_gas_since(funds))
    }

    /// Lets the nodes prepare a round, and goes to just before their gates close. Returns its start.
    fn approach(&self, number: u8) -> u64 {
        let schedule = self.rounds().schedule;
        let start = schedule.start(number);
        self.jump_to(start - schedule.lead());
        self.until(|status| {
            let progress = status.round_progress;
            (progress.start, progress.step, progress.checks_for, progress.checks_left)
                == (start, RoundStep::Prepared, start, 0)
        });
        self.jump_to(schedule.gate(start).start - 2);
        start
    }

    /// The longest pause of any node in a round, and the seconds until the last has its certificate.
    fn hold(&self, number: u8) -> (f64, f64) {
        let start = self.approach(number);
        // Asking for the status takes processor time too, so it waits until the pause is over.
        sleep(Duration::from_secs(8));
        let nodes = self.until(|status| {
            status
                .rounds
                .last()
                .is_some_and(|last| (last.start, &*last.result) == (start, "passed"))
        });
        let longest = |of: fn(&NodeStatus) -> u64| nodes.iter().map(of).max().unwrap() as f64 / 1e3;
        (
            longest(|node| node.round_progress.paused_millis),
            longest(|node| node.round_progress.took_millis),
        )
    }

    /// The medians of [`Self::hold`] over some rounds.
    fn hold_all(&self, numbers: std::ops::Range<u8>) -> (f64, f64) {
        let (pauses, rounds): (Vec<f64>, Vec<f64>) =
            numbers.map(|number| self.hold(number)).unzip();
        (median(pauses), median(rounds))
    }

    /// The longest that one of these blobs takes to read, with each read over and over for `seconds` from just
    /// before the round.
    fn longest_read(&self, number: u8, ids: &[BlobId], seconds: u64) -> f64 {
        let client = self.home.client();
        self.approach(number);
        let begun = Instant::now();
        let read = async |id: &BlobId| {
            let mut longest = Duration::ZERO;
            while begun.elapsed() < Duration::from_secs(seconds) {
                let asked = Instant::now();
                client.read(*id, Check::Default).await.unwrap();
                longest = longest.max(asked.elapsed());
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            longest
        };
        block_on(futures::future::join_all(ids.iter().map(read)))
            .into_iter()
            .max()
            .unwrap()
            .as_secs_f64()
    }
}

/// A testnet of 1,000 shards with a blob of 1 MiB for each of up to 31 nodes, and `small` of 1 KB.
fn filled(nodes: usize, small: u64) -> (Home, Vec<BlobId>) {
    let (home, large) = (Home::with_testnet(nodes, 1000), nodes.min(31) as u64);
    let ids = home.store_many(0..small, 1_000, 9);
    home.store_many(small..small + large, 1 << 20, 9);
    home.until_all_whole((small + large) as usize);
    home.sync_nodes();
    (home, ids)
}

const HEADING: &str = "| Nodes | Blobs | Blocks | A new key | Its gas | All reads pause | A round | Sent by a node | An epoch's gas |\n|---|---|---|---|---|---|---|---|---|";

fn measure(home: &Home, nodes: usize, block_millis: Option<u64>) {
    let stepper = Stepper { home, nodes };
    let (setup, setup_gas) = stepper.deal();
    if let Some(millis) = block_millis {
        let plan = home.path(".floe/testnet/testnet.toml");
        fs::write(
            &plan,
            format!("{}\nblock_millis = {millis}\n", fs::read_to_string(&plan).unwrap()),
        )
        .unwrap();
        home.ok("testnet stop chain");
        home.ok("testnet start chain");
    }
    let funds = stepper.funds();
    let (pause, round) = stepper.hold_all(3..6);
    let sent: u64 =
        (0..nodes).map(|index| home.metric(index, "floe_challenge_sent_bytes_total")).sum();
    stepper.jump_to(stepper.rounds().schedule.list_time());
    let list = loop {
        sleep(Duration::from_secs(1));
        if let Some(list) = stepper.rounds().list {
            break list;
        }
    };
    assert_eq!(list.passed.iter().count(), nodes);
    println!(
        "| {nodes} | {} | {} | {setup:.1} s | {setup_gas:.1} M | {pause:.2} s | {round:.1} s | {:.2} MB | {:.2} M |",
        home.status(0).blobs,
        block_millis.map_or("at once".into(), |millis| format!("{} s", millis / 1000)),
        sent as f64 / 3.0 / nodes as f64 / 1e6,
        stepper.million_gas_since(funds),
    );
}

pub(crate) fn rounds() {
    println!("{HEADING}");
    for (nodes, small, block_millis) in [(7, 133, None), (7, 133, Some(12_000)), (31, 93, None)] {
        measure(&filled(nodes, small).0, nodes, block_millis);
    }
}

pub(crate) fn many_nodes() {
    println!("{HEADING}");
    measure(&filled(105, 9).0, 105, None);
}

pub(crate) fn waits() {
    println!("| Nodes | Down | The longest read |\n|---|---|---|");
    for (all, cases) in [(7, &[(0, 8), (1, 33), (3, 4)][..]), (31, &[(0, 8)])] {
        let (home, ids) = filled(all, 33);
        Stepper { home: &home, nodes: all }.deal();
        for (number, &(down, blobs)) in (0..).zip(cases) {
            (all - down..all).for_each(|index| drop(home.ok(&format!("testnet stop {index}"))));
            let stepper = Stepper { home: &home, nodes: all - down };
            println!(
                "| {all} | {down} | {:.2} s |",
                stepper.longest_read(number, &ids[..blobs], 10)
            );
        }
    }
}

pub(crate) fn many_blobs() {
    let home = Home::with_testnet(7, 14);
    let (stepper, mut seeded) = (Stepper { home: &home, nodes: 7 }, 0);
    stepper.deal();
    println!("| Blobs | All reads pause | A round |\n|---|---|---|");
    for (count, numbers) in [(1_000, 0..3), (100_000, 3..6)] {
        let committee = block_on(home.account().chain().committee()).unwrap();
        home.ok("testnet down");
        index::seed(&home, &committee, seeded..count, 1, |_| 300);
        home.ok("testnet up --detach");
        seeded = count;
        stepper.until(|status| {
            status.blobs == count
                && status.index_age.is_some()
                && status.workers.iter().all(|worker| worker.backlog == 0)
        });
        let (pause, round) = stepper.hold_all(numbers);
        println!("| {count} | {:.0} ms | {round:.1} s |", 1e3 * pause);
    }
}

/// Draws real samples, and counts those in which a witness demands a blob that the node has dropped.
pub(crate) fn catching() {
    const BLOBS: u32 = 10_000;
    const ROUNDS: u32 = 1_000;
    let committee = Arc::new(block_on(async {
        let world = World::new(14, &[1; 7]).await;
        world.founder.start().await.unwrap();
        world.committee().await
    }));
    let id = |number: u32| BlobId(alloy::primitives::keccak256(number.to_be_bytes()).0);
    println!("| Sample | Kept | Caught in a round | In an epoch |\n|---|---|---|---|");
    for size in [10, 100, 640] {
        let blobs = (0..BLOBS).map(|number| (id(number), 1_000, Standing::Due));
        let population = Population::new(committee.clone(), size, blobs);
        let demanded = |round: u32| Ranking::draw(Coin(id(round).0), &population).demanded(Seat(0));
        let demanded = Vec::from_iter((0..ROUNDS).map(demanded));
        for percent in [50, 90, 99] {
            let dropped: HashSet<BlobId> = (BLOBS / 100 * percent..BLOBS).map(id).collect();
            let caught = Vec::from_iter(
                demanded
                    .iter()
                    .map(|probes| probes.iter().any(|probe| dropped.contains(&probe.id()))),
            );
            let count = |rounds: &[bool]| rounds.iter().filter(|is_caught| **is_caught).count();
            let failed = Vec::from_iter(caught.chunks_exact(6).map(|epoch| count(epoch) > 2));
            let [round, epoch] =
                [&caught, &failed].map(|all| 100.0 * count(all) as f64 / all.len() as f64);
            println!("| {size} | {percent}% | {round:.1}% | {epoch:.1}% |");
        }
    }
}
