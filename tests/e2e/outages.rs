//! Nodes and clients behind RPC servers that fail.

use std::{
    collections::HashMap,
    future::pending,
    io,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::Body,
    http::StatusCode,
    response::{IntoResponse as _, Response},
    routing::post,
};
use floe_chain::{Chain, Endpoint, NetworkFile};
use floe_proto::U256;
use floe_storage::NodeFolder;
use floe_testnet::DevChain as _;
use futures::stream;
use serde_json::{Value, json};
use tokio::{net::TcpSocket, task::JoinHandle};

use crate::{
    harness::{self, Home, block_on, eventually, noise, text, wei},
    relay::{each_call, serve},
    world::ETH,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Fault {
    #[default]
    None,
    HangsUp,
    Hangs,
    TooManyRequests,
    /// Answers 429 the first time that it sees a request.
    Throttles,
    LosesRepliesToTransactions,
    /// Sends a transaction on twice, and returns the second answer. Its receipts come late.
    Repeats,
    /// Repeats its earlier answers.
    IsStuck,
    LacksState,
    IsAnotherChain,
}

#[derive(Default)]
struct State {
    fault: Fault,
    /// For each request, how often it came since the fault was set, and its first answer.
    seen: HashMap<String, (u32, Option<Value>)>,
}

/// Whatever its fault, it caps `eth_getLogs` at 50 blocks, and drops the first log of each answer.
struct Server {
    url: Endpoint,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

async fn answer(chain: &str, state: &Mutex<State>, request: Value) -> Response {
    let (method, key) =
        (text(&request["method"]), format!("{}{}", request["method"], request["params"]));
    let (fault, (count, earlier)) = {
        let mut state = state.lock().unwrap();
        state.seen.entry(key.clone()).or_default().0 += 1;
        (state.fault, state.seen[&key].clone())
    };
    let reply = |field: &str, value: Value| {
        Json(json!({ "jsonrpc": "2.0", "id": request["id"], field: value })).into_response()
    };
    let broken = || {
        Body::from_stream(stream::iter([Err::<String, _>(io::Error::other("cut"))])).into_response()
    };
    let block = |end: &str| request["params"][0][end].as_str()?.parse::<U256>().ok();
    let is_narrow = block("toBlock")
        .zip(block("fromBlock"))
        .is_some_and(|(to, from)| to < from + U256::from(50));
    match (fault, &*method) {
        (Fault::HangsUp, _) => return broken(),
        (Fault::Hangs, _) => pending().await,
        (Fault::TooManyRequests, _) => return StatusCode::TOO_MANY_REQUESTS.into_response(),
        (Fault::Throttles, _) if count == 1 => {
            return StatusCode::TOO_MANY_REQUESTS.into_response();
        }
        (Fault::LosesRepliesToTransactions | Fault::Repeats, "eth_sendRawTransaction") => {
            harness::post(chain, &request).await;
            if fault != Fault::Repeats {
                return broken();
            }
        }
        (Fault::Repeats, "eth_getTransactionReceipt") if count <= 5 => {
            return reply("result", Value::Null);
        }
        (Fault::IsStuck, _) if earlier.is_some() => return reply("result", earlier.into()),
        (Fault::LacksState, "eth_call") => {
            return reply("error", json!({ "code": -32000, "message": "missing trie node" }));
        }
        (Fault::IsAnotherChain, "eth_call") => return reply("result", "0x".into()),
        (Fault::IsAnotherChain, _) => return reply("result", "0xffffff".into()),
        (_, "eth_getLogs") if !is_narrow => {
            return reply("error", json!({ "code": -32602, "message": "range over 50 blocks" }));
        }
        _ => {}
    }
    let mut answer = harness::post(chain, &request).await;
    state.lock().unwrap().seen.entry(key).or_default().1 = answer.get("result").cloned();
    for logs in ["/result", "/result/logs"] {
        if let Some(Value::Array(logs)) = answer.pointer_mut(logs) {
            *logs = logs.iter().skip(1).cloned().collect();
        }
    }
    Json(answer).into_response()
}

impl Server {
    fn start(home: &Home, fault: Fault) -> Self {
        let chain: Arc<str> = home.network().chain_rpc[0].as_str().into();
        let state = Arc::new(Mutex::new(State { fault, ..State::default() }));
        let shared = state.clone();
        let relay = async move |Json(request): Json<Value>| {
            each_call(request, |call| answer(&chain, &shared, call)).await
        };
        let (url, task) = serve(Router::new().route("/", post(relay)));
        Self { url, state, task }
    }

    fn set(&self, fault: Fault) {
        *self.state.lock().unwrap() = State { fault, ..State::default() };
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A port that refuses connections for as long as the socket lives.
fn refusing() -> (TcpSocket, Endpoint) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap()).parse().unwrap();
    (socket, url)
}

/// Restarts the four nodes on `faulty.toml`, a network file with these servers.
fn move_to(home: &Home, servers: &[&Endpoint]) {
    let mut network = home.network();
    network.chain_rpc = servers.iter().copied().cloned().collect();
    move_to_network(home, &network);
}

/// The same with a whole network file.
pub(crate) fn move_to_network(home: &Home, network: &NetworkFile) {
    network.save(&home.path("faulty.toml")).unwrap();
    home.ok("testnet stop 0 1 2 3");
    for index in 0..4 {
        let mut folder = NodeFolder::open(&home.folder(index)).unwrap();
        let mut settings = folder.settings().clone();
        settings.network = home.path("faulty.toml");
        folder.set_settings(settings).unwrap();
    }
    home.ok("testnet start 0 1 2 3");
}

/// Begins the next epoch without the nodes, and returns it.
fn end_epoch(home: &Home) -> u32 {
    let account = home.account();
    block_on(async {
        let epoch = account.chain().clock().await.unwrap().epoch;
        account.chain().pass_time(25 * 3600).await.unwrap();
        // A node may have been first.
        let _ = account.advance_epoch(epoch).await;
        epoch.0 + 1
    })
}

#[test]
fn nodes_serve_restart_and_catch_up_while_their_server_is_out() {
    let home = Home::with_testnet(4, 8);
    let (data, server, (_socket, closed)) =
        (noise(1, 30_000), Server::start(&home, Fault::None), refusing());
    let id = home.store(&data, "--epochs 9");
    home.until_all_whole(1);
    move_to(&home, &[&closed, &server.url]);
    for (seed, fault) in (2..).zip([Fault::HangsUp, Fault::TooManyRequests, Fault::Hangs]) {
        server.set(fault);
        home.write("file", &noise(seed, 5_000));
        let (before, writer) = (home.takings(), home.start("store file --network faulty.toml"));
        home.ok("testnet stop 0");
        home.ok("testnet start 0");
        eventually("the nodes miss the chain", || {
            (0..4).all(|index| !home.status(index).chain_reachable)
        });
        home.assert_reads(&id, "--network faulty.toml", &data);
        Home::new().assert_reads(&id, &format!("--peer {}", home.address(0)), &data);
        assert!(text(&writer.json(4)["error"]["message"]).contains("does not answer"));

        // Far more blocks pass than one request for logs may span.
        (0..60).for_each(|_| block_on(home.account().chain().pass_time(0)).unwrap());
        home.ok(&format!("stake {seed} 60eth"));
        let epoch = end_epoch(&home);
        server.set(Fault::None);
        eventually("the nodes have taken over", || {
            (0..4).all(|index| home.status(index).ready_in == epoch)
        });
        let stored = &home.ok("store file --network faulty.toml")[0];
        assert_eq!(home.takings() - before, wei(&stored["cost"]) + U256::from(60 * ETH));
    }
    assert_eq!(home.shards_held(&id), 8);
}

#[test]
fn nobody_pays_twice_when_replies_are_lost_late_or_misleading() {
    let home = Home::with_testnet(4, 8);
    let server = Server::start(&home, Fault::None);
    move_to(&home, &[&server.url]);
    let faults = [Fault::LosesRepliesToTransactions, Fault::Repeats, Fault::Throttles];
    for (seed, fault) in (0..).zip(faults) {
        server.set(fault);
        home.write("file", &noise(seed, 5_000));
        let (before, run) =
            (home.takings(), |line: &str| home.ok(&format!("{line} --network faulty.toml")));
        let stored = run("store file --epochs 9")[0].take();
        let paid = [
            wei(&stored["cost"]),
            wei(&run(&format!("extend {} --epochs 1", text(&stored["id"])))["cost"]),
            wei(&run("storage buy --size 1")["cost"]),
        ];
        assert_eq!(wei(&run("stake 1 1eth")["staked"]), U256::from((101 + u128::from(seed)) * ETH));
        assert_eq!(
            home.takings() - before,
            paid.iter().sum::<U256>() + U256::from(ETH),
            "{fault:?}"
        );
        assert_eq!(home.ok("testnet next-epoch")["epoch"], seed + 2);
    }
}

#[test]
fn the_next_server_takes_over_from_one_that_hangs_or_falls_behind() {
    let home = Home::with_testnet(4, 8);
    let [hanging, lacking, stuck, good] =
        [Fault::Hangs, Fault::LacksState, Fault::None, Fault::None]
            .map(|fault| Server::start(&home, fault));
    move_to(&home, &[&hanging.url, &lacking.url, &stuck.url, &good.url]);
    let id = home.store(b"kept", "--epochs 9 --network faulty.toml");
    stuck.set(Fault::IsStuck);
    eventually("it has answers to repeat", || {
        let state = stuck.state.lock().unwrap();
        state
            .seen
            .iter()
            .any(|(key, (_, answer))| key.contains("eth_blockNumber") && answer.is_some())
    });
    (0..5).for_each(|_| block_on(home.account().chain().pass_time(0)).unwrap());
    let epoch = end_epoch(&home);
    eventually("the nodes see the new epoch", || {
        (0..4).all(|index| home.status(index).epoch == epoch)
    });
    home.assert_reads(&id, "", b"kept");
}

#[test]
fn a_challenge_needs_no_logs() {
    let home = Home::with_testnet(4, 8);
    let server = Server::start(&home, Fault::None);
    move_to(&home, &[&server.url]);
    assert_eq!(home.ok("testnet challenge")["challenge"]["passed"], 4);
    assert!(home.metric(0, r#"floe_requests_total{kind="notice",outcome="done"}"#) > 0);
}

#[test]
fn a_server_of_another_chain_is_never_believed() {
    let home = Home::with_testnet(4, 4);
    let [good, foreign] =
        [Fault::None, Fault::IsAnotherChain].map(|fault| Server::start(&home, fault));
    let mut network = home.network();
    network.chain_rpc = vec![good.url.clone(), foreign.url.clone()];
    let chain = Chain::new(&network).unwrap();
    block_on(chain.clock()).unwrap();
    good.set(Fault::HangsUp);
    let error = block_on(chain.clock()).unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("not 31337"), "{error}");
}

#[test]
fn a_node_warns_while_its_gas_is_low() {
    let home = Home::with_testnet(4, 4);
    let dir = home.folder(0);
    eventually("it has looked at its wallet", || home.status(0).gas_balance.is_some());
    assert!(!home.status(0).gas_low);
    home.ok(&format!(
        "wallet send {} 9.99eth --key {}/gas.key",
        home.account().address(),
        dir.display()
    ));
    eventually("it says so", || home.metric(0, "floe_gas_low") == 1);
    eventually("its log says so", || {
        std::fs::read_to_string(dir.join("log")).unwrap().contains("gas is low")
    });
    home.ok(&format!("node register --dir {}", dir.display()));
    eventually("it is content", || !home.status(0).gas_low);
}
