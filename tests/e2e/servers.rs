//! RPC servers as real chains have them: stuck, lagging, pruned, out of quota, or on a rollup.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    http::{StatusCode, Uri},
    response::{IntoResponse as _, Response},
};
use floe_chain::{Chain, Endpoint, NetworkFile};
use floe_proto::U256;
use floe_testnet::DevChain as _;
use serde_json::{Value, json};
use tokio::{net::TcpListener, task::JoinHandle};

use crate::{
    external::{ExternalChain, Kind, Options},
    harness::{Home, RUNTIME, block_on, eventually, noise, post, text, wei},
    outages::move_to_network,
    relay::each_call,
};

const API_KEY: &str = "s3cr3t-api-key";
/// A rollup's servers number its blocks this much higher than its contracts do.
const ROLLUP_OFFSET: u64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Quirk {
    #[default]
    None,
    /// It has no block after this one, though it passes transactions and receipts on.
    StuckAt(u64),
    /// After a transaction it is stuck for some requests. If `true`, it gives the true height
    /// meanwhile, as another server behind the same URL would.
    ShowsBlocksLate(bool),
    /// It has the state of the last four blocks.
    Pruned,
    /// It is pruned, and has gone back to this block.
    Resyncing(u64),
    LacksFinalizedTag,
    Rollup,
    Refuses(u16),
}

#[derive(Default)]
struct State {
    quirk: Quirk,
    /// The block before the last transaction, and for how many more requests that is the newest.
    late: (u64, u32),
    methods: Vec<String>,
}

struct Server {
    url: Endpoint,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

fn number(value: &Value) -> Option<u64> {
    u64::from_str_radix(value.as_str()?.strip_prefix("0x")?, 16).ok()
}

fn quantity(number: u64) -> Value {
    format!("{number:#x}").into()
}

async fn height(chain: &str) -> u64 {
    let request = json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_blockNumber", "params": [] });
    number(&post(chain, &request).await["result"]).unwrap()
}

/// Where the parameters of a method name blocks.
fn block_fields(method: &str) -> &'static [&'static str] {
    match method {
        "eth_call" | "eth_estimateGas" | "eth_getBalance" | "eth_getTransactionCount" => {
            &["/params/1"]
        }
        "eth_getBlockByNumber" => &["/params/0"],
        "eth_getLogs" => &["/params/0/fromBlock", "/params/0/toBlock"],
        _ => &[],
    }
}

async fn answer(chain: &str, state: &Mutex<State>, path: &str, mut request: Value) -> Response {
    let (method, id) = (text(&request["method"]), request["id"].clone());
    let head = height(chain).await;
    let (quirk, newest) = {
        let state = &mut *state.lock().unwrap();
        state.methods.push(method.clone());
        if method == "eth_sendRawTransaction" {
            state.late = (head, 12);
        }
        state.late.1 = state.late.1.saturating_sub(1);
        match state.quirk {
            Quirk::StuckAt(block) | Quirk::Resyncing(block) => (state.quirk, Some(block)),
            Quirk::ShowsBlocksLate(_) if state.late.1 > 0 => (state.quirk, Some(state.late.0)),
            quirk => (quirk, None),
        }
    };
    let error = |message: &str| {
        Json(json!({ "jsonrpc": "2.0", "id": id, "error": { "code": -32000, "message": message } }))
    };
    if let Quirk::Refuses(status) = quirk {
        let reason = format!("The monthly quota of {path} is used up");
        let status = StatusCode::from_u16(status).unwrap();
        return match status {
            StatusCode::FORBIDDEN => (status, reason).into_response(),
            _ => (status, error(&reason)).into_response(),
        };
    }
    for field in block_fields(&method) {
        let Some(block) = request.pointer_mut(field) else { continue };
        match (quirk, newest, number(block)) {
            (Quirk::LacksFinalizedTag, ..) if block == "finalized" => {
                return error("invalid block tag").into_response();
            }
            (Quirk::Resyncing(_), ..) if method == "eth_call" && block == "finalized" => {
                return error("missing trie node").into_response();
            }
            (_, Some(newest), None) if block == "latest" || method == "eth_estimateGas" => {
                *block = quantity(newest)
            }
            (_, Some(newest), Some(asked)) if asked > newest => {
                return error("header not found").into_response();
            }
            (Quirk::Pruned, _, asked)
                if method == "eth_call"
                    && asked.map_or(block == "finalized", |asked| asked + 4 < head) =>
            {
                return error("missing trie node").into_response();
            }
            (Quirk::Rollup, _, Some(asked)) => {
                *block = quantity(asked.saturating_sub(ROLLUP_OFFSET))
            }
            _ => {}
        }
    }
    let mut answer = post(chain, &request).await;
    if let Some(newest) =
        newest.filter(|_| method == "eth_blockNumber" && quirk != Quirk::ShowsBlocksLate(true))
    {
        answer["result"] = quantity(newest);
    }
    if quirk == Quirk::Rollup {
        if let Some(own) = answer.pointer("/result/number").cloned() {
            answer["result"]["l1BlockNumber"] = own;
        }
        let own = if method == "eth_blockNumber" { "/result" } else { "/result/number" };
        for field in [own, "/result/blockNumber"] {
            if let Some(block) = answer.pointer_mut(field) {
                *block = quantity(number(block).unwrap() + ROLLUP_OFFSET);
            }
        }
    }
    Json(answer).into_response()
}

impl Server {
    fn start(home: &Home, quirk: Quirk) -> Self {
        let chain: Arc<str> = home.network().chain_rpc[0].as_str().into();
        let state = Arc::new(Mutex::new(State { quirk, ..State::default() }));
        let shared = state.clone();
        let relay = async move |uri: Uri, Json(request): Json<Value>| {
            each_call(request, |call| answer(&chain, &shared, uri.path(), call)).await
        };
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url =
            format!("http://{}/v2/{API_KEY}", listener.local_addr().unwrap()).parse().unwrap();
        let routes = Router::new().fallback(relay);
        Self {
            url,
            state,
            task: RUNTIME.spawn(async { axum::serve(listener, routes).await.unwrap() }),
        }
    }

    fn set(&self, quirk: Quirk) {
        *self.state.lock().unwrap() = State { quirk, ..State::default() };
    }

    fn requests(&self, method: &str) -> usize {
        self.state.lock().unwrap().methods.iter().filter(|seen| *seen == method).count()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Writes `faulty.toml`, the testnet's network file with these servers.
fn network_of(home: &Home, servers: &[&Server], max_block_age: Option<u32>) -> NetworkFile {
    let mut network = home.network();
    network.chain_rpc = servers.iter().map(|server| server.url.clone()).collect();
    network.max_block_age = max_block_age;
    network.save(&home.path("faulty.toml")).unwrap();
    network
}

fn log_of(home: &Home, index: usize) -> String {
    fs::read_to_string(home.folder(index).join("log")).unwrap()
}

#[test]
#[ignore = "needs anvil"]
fn a_stuck_server_is_an_outage_and_another_takes_over() {
    let (anvil, home) = ExternalChain::with_testnet(Kind::Anvil.every(500), 4);
    let [first, second] = [(); 2].map(|()| Server::start(&home, Quirk::None));
    move_to_network(&home, &network_of(&home, &[&first, &second], Some(5)));
    home.store(b"older", "");
    let before = anvil.height();
    let id = home.store(b"newer than the stuck block", "");
    [&first, &second].iter().for_each(|server| server.set(Quirk::StuckAt(before)));
    eventually("the nodes notice", || (0..4).all(|index| home.status(index).chain_stale));
    let status = home.status(0);
    assert!(!status.chain_reachable && status.block_age > Some(5), "{status:?}");
    assert!(
        status.last_error.unwrap().contains("is stale") && log_of(&home, 0).contains("is stale")
    );
    assert_eq!(
        ["floe_chain_stale", "floe_chain_reachable"].map(|name| home.metric(0, name)),
        [1, 0]
    );
    let health = home.ok("health --network faulty.toml");
    assert!(health["writable"] == false && health["chain_stale"] == true, "{health}");
    assert_eq!(health["nodes"][0]["chain_stale"], true);
    home.assert_reads(&id, "--network faulty.toml", b"newer than the stuck block");
    // It may have been deleted since that block.
    home.write("older", b"older");
    assert!(home.fails(4, "store older --network faulty.toml").contains("stuck on an old block"));

    second.set(Quirk::None);
    assert_eq!(home.ok(&format!("status {id} --network faulty.toml"))["state"], "certified");
    eventually("the nodes follow the other server", || {
        (0..4).all(|index| home.status(index).chain_reachable)
    });
    eventually("it has passed the stuck one over", || {
        home.metric(0, "floe_chain_failovers_total") > 0
    });
    assert!(log_of(&home, 0).contains("using another") && !log_of(&home, 0).contains(API_KEY));
    home.store(b"and writes go on", "--network faulty.toml");
}

#[test]
#[ignore = "needs anvil and Hardhat"]
fn a_chain_that_makes_blocks_only_for_transactions_is_not_stale() {
    let kinds = [Kind::Anvil, Kind::Hardhat].into_iter();
    for (options, is_stale) in
        kinds.flat_map(|kind| [(kind.instant(), false), (kind.every(0), true)])
    {
        let home = Home::new();
        let chain = ExternalChain::start(&home, Options { timestamp: Some(1_000_000), ..options });
        let network = NetworkFile::new(vec![chain.url.parse().unwrap()], Default::default());
        assert_eq!(
            block_on(Chain::new(&network).unwrap().stale_head()).unwrap().is_some(),
            is_stale
        );
    }
}

#[test]
fn the_embedded_chain_makes_a_block_when_it_is_idle() {
    let home = Home::with_testnet(1, 4);
    home.ok("testnet stop 0");
    let chain = home.network().chain_rpc[0].as_str().to_owned();
    let before = block_on(height(&chain));
    block_on(post(&chain, &json!({ "id": 1, "method": "evm_increaseTime", "params": [20] })));
    eventually("it has a new block", || block_on(height(&chain)) > before);
}

#[test]
#[ignore = "needs anvil"]
fn a_write_waits_for_nodes_that_are_behind_and_says_so() {
    let (anvil, home) = ExternalChain::with_testnet(Kind::Anvil.instant(), 4);
    let server = Server::start(&home, Quirk::StuckAt(anvil.height()));
    move_to_network(&home, &network_of(&home, &[&server], None));
    home.write("file", b"data");
    let writer = home.start("store file");
    eventually("the writer says why it waits", || {
        writer.warned().contains("nodes are behind the chain")
    });
    // It goes on for longer than it tries a node that is merely busy.
    let refusals = || home.metric(0, r#"floe_requests_total{kind="store",outcome="refused"}"#);
    eventually("it has tried again", || refusals() > 10);
    server.set(Quirk::None);
    let stored = &writer.json(0)[0];
    assert_eq!((text(&stored["outcome"]), wei(&stored["cost"])), ("stored".into(), home.takings()));
    home.assert_reads(&text(&stored["id"]), "", b"data");
}

#[test]
#[ignore = "needs anvil"]
fn a_pruned_server_is_reported_and_garbage_still_goes_once_it_is_final() {
    let (anvil, home) = ExternalChain::with_testnet(Kind::Anvil.instant(), 4);
    let server = Server::start(&home, Quirk::Pruned);
    let ids = home.store_many(0..3, 9_000, 9);
    let expiring = home.store(b"for one epoch", "");
    home.until_all_whole(4);
    anvil.mine(70);
    let network = network_of(&home, &[&server], None);
    move_to_network(&home, &network);
    eventually("it is reported", || home.metric(0, "floe_chain_pruned") == 1);
    assert!(log_of(&home, 0).contains("pruned the state"));
    let until_each_has = |blobs: u64| {
        eventually("garbage is collected", || {
            anvil.mine(20);
            (0..4).all(|index| home.status(index).blobs == blobs)
        })
    };
    home.ok(&format!("delete {}", ids[0]));
    until_each_has(3);

    // What is not final is kept, both by a reader that is new and by one that has seen a final block.
    let chain = Chain::new(&network).unwrap();
    let states = |chain: &Chain| {
        Vec::from_iter(
            block_on(chain.blobs_to_keep(&ids)).unwrap().iter().map(|blob| blob.state.to_string()),
        )
    };
    anvil.mine(70);
    assert_eq!(states(&chain), ["deleted", "certified", "certified"]);
    anvil.mine(70);
    let checkpoint = anvil.checkpoint();
    home.ok(&format!("delete {}", ids[1]));
    for reader in [&chain, &Chain::new(&network).unwrap()] {
        assert_eq!(states(reader), ["deleted", "certified", "certified"]);
    }
    anvil.mine(30);
    let asked = server.requests("eth_getBlockByNumber");
    eventually("the collectors have looked", || {
        server.requests("eth_getBlockByNumber") > asked + 20
    });
    anvil.reorganise(checkpoint);

    home.ok("testnet next-epoch");
    until_each_has(2);
    home.assert_reads(&ids[1].to_string(), "--check strict", &noise(1, 9_000));
    assert_eq!((home.status(0).collected, home.shards_held(&expiring)), (2, 0));
}

#[test]
#[ignore = "needs anvil"]
fn a_pruned_server_that_goes_back_makes_no_live_blob_look_like_garbage() {
    let (anvil, home) = ExternalChain::with_testnet(Kind::Anvil.instant(), 4);
    let (server, before) = (Server::start(&home, Quirk::Pruned), anvil.height());
    let id = home.store_many(0..1, 100, 9)[0];
    home.ok("testnet next-epoch");
    let settled = Chain::new(&network_of(&home, &[&server], None)).unwrap().finalized();
    eventually("the blob is final", || {
        anvil.mine(70);
        block_on(settled.blob(id)).is_ok_and(|status| status.was_certified && status.epoch.0 == 2)
    });
    server.set(Quirk::Resyncing(before));
    // A node drops an unknown blob only if the answer's block is later than the blob's registration.
    let status = block_on(settled.blob(id)).unwrap();
    assert_eq!((status.was_certified, status.epoch.0, status.last_registration.0), (false, 1, 0));
}

#[test]
fn a_chain_with_no_final_blocks_is_reported_and_nodes_still_heal() {
    let home = Home::with_testnet(4, 4);
    let server = Server::start(&home, Quirk::LacksFinalizedTag);
    move_to_network(&home, &network_of(&home, &[&server], None));
    let ids = home.fill(0..2, 100);
    home.ok(&format!("delete {}", ids[0]));
    home.ok("testnet wipe 0");
    home.ok("testnet start 0");
    home.until_whole(0, 2);
    assert!(home.status(1).last_error.unwrap().contains("set `final_depth`"));
}

#[test]
#[ignore = "needs anvil"]
fn a_sender_sees_its_own_transaction_although_latest_is_late() {
    let (_anvil, home) = ExternalChain::with_testnet(Kind::Anvil.instant(), 4);
    let server = Server::start(&home, Quirk::None);
    network_of(&home, &[&server], None);
    for (node, is_balanced) in [(5, false), (6, true)] {
        server.set(Quirk::ShowsBlocksLate(is_balanced));
        let run = |line: &str| home.ok(&format!("{line} --network faulty.toml"));
        run(&format!("node init --dir {node}"));
        assert_eq!(run(&format!("node register --dir {node}"))["node"], node);
        assert_eq!(wei(&run(&format!("stake {node} 7"))["staked"]) % U256::from(10), U256::from(7));
        let id = home.store(&noise(node, 100), "--network faulty.toml");
        home.assert_reads(&id, "", &noise(node, 100));
    }
}

#[test]
fn a_rollups_two_block_numbers_are_never_compared() {
    let home = Home::with_testnet(4, 4);
    let server = Server::start(&home, Quirk::None);
    let network = network_of(&home, &[&server], None);
    let [plain, rollup] = [(1, Quirk::None), (2, Quirk::Rollup)].map(|(seed, quirk)| {
        server.set(quirk);
        (
            home.store(&noise(seed, 100), "--permanent --network faulty.toml"),
            server.requests("eth_call"),
        )
    });
    // Waiting for the contract's number to reach the server's would take dozens of calls more.
    assert!(rollup.1 < plain.1 + 10, "{rollup:?} and {plain:?}");

    (0..9).for_each(|_| block_on(home.account().chain().pass_time(0)).unwrap());
    let event = |chain: &Chain| {
        let id = rollup.0.parse().unwrap();
        block_on(async {
            chain.permanence(id, &chain.blob(id).await.unwrap()).await.unwrap().unwrap()
        })
    };
    assert_eq!(event(&Chain::new(&network).unwrap()), event(home.account().chain()));
}

#[test]
fn a_servers_reason_is_shown_without_the_api_key() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home, Quirk::None);
    for servers in [&[&server][..], &[&server, &server]] {
        network_of(&home, servers, None);
        for status in [400, 402, 403] {
            server.set(Quirk::Refuses(status));
            let message = home.fails(4, "info --network faulty.toml");
            assert!(message.contains("The monthly quota of /v2/[key] is used up"), "{message}");
            assert!(message.contains(&format!("HTTP {status}")) && !message.contains(API_KEY));
        }
    }
    server.set(Quirk::Refuses(200));
    network_of(&home, &[&server], None);
    assert!(
        home.start("info --network faulty.toml")
            .json(1)
            .to_string()
            .contains("/v2/[key] is used up")
    );
}
