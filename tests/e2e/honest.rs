//! What may happen to an honest node around a storage challenge. None of it costs the node stake or fees.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use alloy::primitives::keccak256;
use axum::{Json, Router, routing::post};
use floe_chain::Endpoint;
use floe_proto::{
    Epoch, Invalidity, PassList, Seat, Seats, SecretKey, Signature, SignedPassList, Statement,
    U256, files, wire,
};
use floe_storage::{NodeFolder, RoundStep};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use crate::{
    challenges::{
        LEN, accounts, advance_to, before_a_round, jump_to, restart_as, results, rounds, verdicts,
    },
    harness::{self, Home, block_on, eventually, text, wei},
    relay::{each_call, serve},
    writer::Writer,
};

#[derive(Default)]
struct Faults {
    /// The seconds that it adds to the chain's time.
    skew: i64,
    delay: Duration,
    /// While it is set, this is its answer for the epoch state and for the height.
    stuck: Option<BTreeMap<String, Value>>,
    /// While it is set, blocks have no room, and transactions wait here.
    pool: Option<Vec<Value>>,
}

/// An RPC server with faults, in front of the testnet's chain.
struct Server {
    url: Endpoint,
    faults: Arc<Mutex<Faults>>,
    task: JoinHandle<()>,
}

async fn answer(chain: &str, faults: &Mutex<Faults>, call: Value) -> Json<Value> {
    let input = call["params"][0]["input"].as_str().unwrap_or_default();
    let is_clock = input.starts_with(&keccak256("clock()").to_string()[..10]);
    let reply =
        |result: Value| Json(json!({ "jsonrpc": "2.0", "id": call["id"], "result": result }));
    if call["method"] == "eth_sendRawTransaction"
        && let Some(pool) = &mut faults.lock().unwrap().pool
    {
        pool.push(call.clone());
        return reply(
            keccak256(alloy::hex::decode(text(&call["params"][0])).unwrap()).to_string().into(),
        );
    }
    let mut answer = harness::post(chain, &call).await;
    let faults = &mut *faults.lock().unwrap();
    if let Some(stuck) = &mut faults.stuck
        && (is_clock
            || matches!(&*text(&call["method"]), "eth_blockNumber" | "eth_getBlockByNumber"))
    {
        let key = format!("{}{}", call["method"], call["params"]);
        return reply(stuck.entry(key).or_insert(answer["result"].take()).clone());
    }
    if is_clock && let Some(mut words) = answer["result"].as_str().map(str::to_owned) {
        // The block's time is the fifth word.
        let place = 2 + 4 * 64..2 + 5 * 64;
        let time = u64::from_str_radix(&words[place.clone()], 16).unwrap();
        words.replace_range(place, &format!("{:064x}", time.saturating_add_signed(faults.skew)));
        answer["result"] = words.into();
    }
    Json(answer)
}

impl Server {
    fn start(home: &Home, faults: Faults) -> Self {
        let chain: Arc<str> = home.network().chain_rpc[0].as_str().into();
        let faults = Arc::new(Mutex::new(faults));
        let shared = faults.clone();
        let relay = async move |Json(request): Json<Value>| {
            let delay = shared.lock().unwrap().delay;
            tokio::time::sleep(delay).await;
            each_call(request, |call| answer(&chain, &shared, call)).await
        };
        let (url, task) = serve(Router::new().route("/", post(relay)));
        Self { url, faults, task }
    }

    /// Lets the transactions that have waited into blocks.
    fn empty_pool(&self, home: &Home) {
        let waiting = self.faults.lock().unwrap().pool.take().unwrap();
        for call in waiting {
            block_on(harness::post(home.network().chain_rpc[0].as_str(), &call));
        }
    }

    fn has_waiting(&self) -> bool {
        self.faults.lock().unwrap().pool.as_ref().is_some_and(|pool| !pool.is_empty())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn use_servers(home: &Home, index: usize, servers: &[&Endpoint]) {
    let (mut network, mut folder) =
        (home.network(), NodeFolder::open(&home.folder(index)).unwrap());
    let mut settings = folder.settings().clone();
    network.chain_rpc = servers.iter().copied().cloned().collect();
    settings.network = home.path(format!("servers-{index}.toml"));
    network.save(&settings.network).unwrap();
    home.ok(&format!("testnet stop {index}"));
    folder.set_settings(settings).unwrap();
    home.ok(&format!("testnet start {index}"));
}

/// The signatures of these nodes, which have the seats of their numbers.
fn signed_by(home: &Home, nodes: &[u8], statement: Statement<'_>) -> BTreeMap<Seat, Signature> {
    let domain = Writer::new(home).committee.domain();
    let key = |index: u8| {
        SecretKey::from_seed(&files::read_key(&home.folder(index.into()).join("bls.key")).unwrap())
    };
    nodes.iter().map(|index| (Seat(*index), key(*index).sign(domain, &statement))).collect()
}

#[track_caller]
fn assert_all_are_paid(home: &Home, nodes: usize) {
    assert_eq!(verdicts(home), vec!["passed"; nodes]);
    home.ok("testnet next-epoch");
    assert_eq!(accounts(home), vec![(10_000, true); nodes]);
}

#[test]
fn a_restart_in_mid_round_a_wiped_disk_and_a_chain_that_is_down_cost_nothing() {
    let (home, ids, start) = before_a_round(8);
    let schedule = rounds(&home).schedule;
    // The coin will need the shares of this node.
    home.ok("testnet wipe 2");
    home.ok("testnet start 2");
    home.until_whole(2, 8);
    home.ok("testnet stop 2 3");
    jump_to(&home, start);
    eventually("two have paused", || (0..2).all(|index| home.status(index).challenge == "paused"));
    home.ok("testnet stop 0");
    home.ok("testnet start 0 2 3");
    eventually("all have passed", || (0..4).all(|index| results(&home, index) == ["passed"]));
    assert_eq!(home.status(0).round_progress.recorded, 0, "it has forgotten what it recorded");

    // Node 1 is gone for a whole round. Node 3 has lost its blobs, which all end after the others have listed them.
    let second = schedule.start(1);
    jump_to(&home, second - schedule.lead());
    let is_prepared = |index: usize, start: u64| {
        let progress = home.status(index).round_progress;
        (progress.start, progress.step) == (start, RoundStep::Prepared)
    };
    eventually("they have listed the blobs", || (0..4).all(|index| is_prepared(index, second)));
    home.ok("testnet wipe 3");
    ids[1..].iter().for_each(|id| drop(home.ok(&format!("delete {id}"))));
    let signed = signed_by(&home, &[0, 1], Statement::Invalid { epoch: Epoch(1), blob: ids[0] });
    let invalidity = Invalidity::aggregate(&Writer::new(&home).committee, ids[0], &signed).unwrap();
    block_on(home.account().invalidate(&invalidity)).unwrap();
    home.ok("testnet start 3");
    home.ok("testnet stop 1");
    advance_to(&home, second + 3_600);
    home.ok("testnet start 1");
    eventually("they know", || {
        [1, 3].map(|index| results(&home, index)) == [["passed", "offline"], ["passed"; 2]]
    });

    // A round needs no chain.
    let third = schedule.start(2);
    jump_to(&home, third - 15);
    eventually("they are prepared", || (0..4).all(|index| is_prepared(index, third)));
    home.ok("testnet stop chain");
    eventually("all have passed", || {
        (0..4).all(|index| results(&home, index).get(2).is_some_and(|last| last == "passed"))
    });
    home.ok("testnet start chain");
    home.ok("testnet challenge");
    assert_all_are_paid(&home, 4);
}

#[test]
fn clocks_that_are_off_and_servers_that_are_slow_or_stuck_cost_nothing() {
    let (home, _, start) = before_a_round(8);
    let [early, late, slow, stuck] = [
        Faults { skew: 2, ..Default::default() },
        Faults { skew: -2, ..Default::default() },
        Faults { delay: Duration::from_millis(400), ..Default::default() },
        Faults::default(),
    ]
    .map(|faults| Server::start(&home, faults));
    for (index, server) in [&early, &late, &slow].into_iter().enumerate() {
        use_servers(&home, index, &[&server.url]);
    }
    use_servers(&home, 3, &[&stuck.url, &home.network().chain_rpc[0]]);
    stuck.faults.lock().unwrap().stuck = Some(BTreeMap::new());
    home.sync_nodes();
    jump_to(&home, start - 1_800);
    eventually("the other server has taken over", || home.status(3).time >= start - 1_800);
    eventually("the clocks differ", || {
        home.sync_nodes();
        rounds(&home);
        home.status(0).time >= home.status(1).time + 3
    });
    home.ok("testnet challenge");
    (0..4).for_each(|index| {
        eventually("it has missed none", || results(&home, index) == ["passed"; 6])
    });
    assert_all_are_paid(&home, 4);
}

#[test]
fn an_hour_of_full_blocks_delays_the_list_or_an_appeal_and_costs_nothing() {
    let (home, _, _) = before_a_round(4);
    home.store(b"pays for the second epoch", "--epochs 2");
    let server = Server::start(&home, Faults::default());
    (0..4).for_each(|index| use_servers(&home, index, &[&server.url]));
    for is_left_out in [false, true] {
        let schedule = rounds(&home).schedule;
        advance_to(&home, schedule.list_time() - 60);
        server.faults.lock().unwrap().pool = Some(Vec::new());
        if is_left_out {
            let (epoch, passed) = (Epoch(2), Seats::from_iter((0..3).map(Seat)));
            let list = PassList { counted: 0b11_1111, passed, withholding: Seats::default() };
            let signed = signed_by(&home, &[0, 1, 2], Statement::Passed { epoch, list });
            let signed =
                SignedPassList::aggregate(&Writer::new(&home).committee, list, &signed).unwrap();
            block_on(home.account().post_list(&signed)).unwrap();
            assert_eq!(verdicts(&home)[3], "failed");
            // Its certificates outlast a restart.
            eventually("it has all of them", || results(&home, 3) == ["passed"; 12]);
            home.ok("testnet stop 3");
            home.ok("testnet start 3");
        }
        jump_to(&home, schedule.list_time());
        eventually("a transaction waits", || server.has_waiting());
        jump_to(&home, schedule.list_time() + 3_600);
        server.empty_pool(&home);
        eventually("all have passed", || {
            rounds(&home).list.is_some_and(|list| list.passed.iter().count() == 4)
        });
        assert_all_are_paid(&home, 4);
    }
}

#[test]
fn a_newcomer_that_is_still_copying_is_paid_later_and_the_key_changes_only_with_the_owners() {
    let home = Home::with_testnet(4, 20);
    home.store_many(0..8, LEN, 9);
    home.ok("testnet challenge");
    // This changes the order of the seats, and no shard's owner.
    home.ok("stake 4 1eth");
    home.ok("testnet next-epoch");
    assert_eq!(home.ok("testnet challenge")["challenge"]["passed"], 4);
    assert_eq!(rounds(&home).key_epoch, Epoch(1));

    home.ok("testnet add");
    restart_as(&home, 4, "idler");
    home.ok("testnet next-epoch");
    assert_eq!(home.ok("testnet challenge")["challenge"]["passed"], 4);
    assert_eq!((rounds(&home).key_epoch, &*verdicts(&home)[4]), (Epoch(3), "none"));
    home.ok("testnet stop 4");
    home.ok("testnet start 4");
    home.ok("testnet next-epoch");
    let newcomer = || home.ok("nodes")[4].take();
    let held = wei(&newcomer()["held_fees"]);
    assert_eq!(
        (accounts(&home)[4], &newcomer()["misses"], held > U256::ZERO),
        ((10_000, false), &json!(0), true)
    );

    home.until_whole(4, 8);
    assert_eq!(home.ok("testnet challenge")["challenge"]["passed"], 5);
    home.ok("testnet next-epoch");
    assert!(wei(&newcomer()["withdrawable"]) > held);
}

#[test]
fn f_shards_that_lie_withhold_signatures_or_send_bad_shares_cost_the_others_nothing() {
    let home = Home::with_testnet(10, 10);
    home.fill(0..10, LEN);
    let schedule = rounds(&home).schedule;
    // The first of these combines the first round's coin.
    restart_as(&home, 1, "liar");
    restart_as(&home, 2, "silent");
    advance_to(&home, schedule.start(0) - 120);
    home.ok("testnet stop 0");
    let writer = Writer::new(&home);
    let (impostor, _inbox) = writer.join_as(0, 3);
    let wrong = signed_by(&home, &[0], Statement::Present { epoch: Epoch(1) })[&Seat(0)];
    let shares = wire::CoinShares { epoch: 1, round: 0, shares: wrong.to_bytes().to_vec().into() };
    let send = async |seat: u8| {
        impostor.add_address(home.address(seat.into())).await;
        // A node that has taken the shares waits for the coin, and then says so.
        let answer = async || impostor.coin(writer.peer(seat), shares.clone()).await.unwrap_err();
        while !answer().await.to_string().contains("the coin") {}
    };
    block_on(futures::future::join_all((3..10).map(send)));
    home.ok("testnet challenge");
    (3..10).for_each(|index| {
        eventually("it has missed none", || results(&home, index) == ["passed"; 6])
    });
    home.ok("testnet next-epoch");
    assert_eq!(accounts(&home)[3..], [(10_000, true); 7]);
}
