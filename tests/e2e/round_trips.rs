//! How many requests a client makes to the chain, and servers that treat batches in their own way.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    http::StatusCode,
    response::{IntoResponse as _, Response},
    routing,
};
use floe_chain::{Chain, NetworkFile};
use floe_codec::{BlobId, Layout};
use floe_proto::U256;
use serde_json::{Value, json};
use tokio::{net::TcpListener, task::JoinHandle};

use crate::harness::{Home, RUNTIME, block_on, noise, post, text, wei};

/// What a server does with a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Batches {
    #[default]
    InOrder,
    Reversed,
    /// It runs the receipt's lookup and the height after a transaction, but the views before it.
    ViewsFirst,
    /// It gives one error with this HTTP status.
    Refused(u16),
    /// It gives each call an error, if there are more than three.
    Limited,
    /// It runs a batch with a transaction, and leaves out the answer to that.
    LosesTransactionAnswer,
    /// It runs a batch with a transaction, and then answers with a page and the status 200.
    GarblesAfterTransaction,
    /// It runs a batch with a transaction, and then fails.
    FailsAfterTransaction,
}

#[derive(Default)]
struct State {
    batches: Batches,
    requests: Vec<Value>,
}

/// `counted.toml` in the home folder is the network file that goes through it.
struct Server {
    network: NetworkFile,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

async fn answer(chain: &str, batches: Batches, request: Value) -> Response {
    let Value::Array(mut calls) = request else {
        return Json(post(chain, &request).await).into_response();
    };
    let error = |id: &Value, message: &str| json!({ "jsonrpc": "2.0", "id": id, "error": { "code": -32600, "message": message } });
    match batches {
        Batches::Reversed => calls.reverse(),
        Batches::ViewsFirst => calls.sort_by_key(|call| call["method"] != "eth_call"),
        Batches::Refused(status) => {
            let status = StatusCode::from_u16(status).unwrap();
            return (status, Json(error(&Value::Null, "invalid request"))).into_response();
        }
        Batches::Limited if calls.len() > 3 => {
            let errors = calls.iter().map(|call| error(&call["id"], "Batch is too large"));
            return Json(Value::from_iter(errors)).into_response();
        }
        _ => {}
    }
    let transaction = calls.iter().position(|call| call["method"] == "eth_sendRawTransaction");
    let mut answers = post(chain, &calls.into()).await;
    match (batches, transaction) {
        (Batches::LosesTransactionAnswer, Some(at)) => {
            answers.as_array_mut().unwrap().remove(at);
        }
        (Batches::GarblesAfterTransaction, Some(_)) => return "<html>".into_response(),
        (Batches::FailsAfterTransaction, Some(_)) => {
            return StatusCode::BAD_GATEWAY.into_response();
        }
        _ => {}
    }
    Json(answers).into_response()
}

impl Server {
    fn start(home: &Home) -> Self {
        let (mut network, state) = (home.network(), Arc::<Mutex<State>>::default());
        let (chain, shared): (Arc<str>, _) = (network.chain_rpc[0].as_str().into(), state.clone());
        let relay = async move |Json(request): Json<Value>| {
            let batches = {
                let mut state = shared.lock().unwrap();
                state.requests.push(request.clone());
                state.batches
            };
            answer(&chain, batches, request).await
        };
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        network.chain_rpc[0] =
            format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        network.save(&home.path("counted.toml")).unwrap();
        let routes = Router::new().route("/", routing::post(relay));
        let task = RUNTIME.spawn(async { axum::serve(listener, routes).await.unwrap() });
        Self { network, state, task }
    }

    /// The HTTP requests that `work` causes, each as the list of its methods.
    fn requests_of(&self, batches: Batches, work: impl FnOnce()) -> Vec<Vec<String>> {
        *self.state.lock().unwrap() = State { batches, requests: Vec::new() };
        work();
        let methods = |request: &Value| {
            let calls = request.as_array().map_or(std::slice::from_ref(request), Vec::as_slice);
            calls.iter().map(|call| text(&call["method"])).collect()
        };
        self.state.lock().unwrap().requests.iter().map(methods).collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[test]
fn a_write_takes_five_requests_to_the_chain_and_a_lookup_one_or_two() {
    for version in [1, 2] {
        let home = Home::new();
        home.ok(&format!(
            "testnet up --detach --nodes 1 --shards 4 --sector 0 --contract-version {version}"
        ));
        let server = Server::start(&home);
        // A block that something else makes meanwhile costs a request, so the best of three counts.
        let fewest = |first: u64, files: u64| {
            let store = |attempt: u64| {
                let seeds = (0..files).map(|file| first + attempt * files + file);
                seeds.clone().for_each(|seed| home.write(seed.to_string(), &noise(seed, 1024)));
                let names = String::from_iter(seeds.map(|seed| format!("{seed} ")));
                let line = format!("store {names} --network counted.toml");
                server.requests_of(Batches::InOrder, || drop(home.ok(&line)))
            };
            (0..3).map(store).min_by_key(Vec::len).unwrap()
        };
        let requests = fewest(0, 1);
        assert_eq!(requests.len(), 5, "{requests:?}");
        // Version 1 has no view for many registrations. So they are read one by one, which overflows the
        // batch of the second request, and again after their transaction.
        let requests = fewest(10, 3);
        assert_eq!(requests.len(), if version == 1 { 7 } else { 5 }, "{requests:?}");

        let id = home.store(b"data", "").parse().unwrap();
        let chain = Chain::new(&server.network).unwrap();
        let look_up = || {
            block_on(async { tokio::try_join!(chain.blob(id), chain.committees()) }).unwrap();
        };
        assert_eq!([(); 2].map(|()| server.requests_of(Batches::InOrder, look_up).len()), [2, 1]);
    }
}

#[test]
fn with_several_servers_the_checks_of_one_share_its_first_request() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home);
    let mut network = server.network.clone();
    network.chain_rpc.extend(home.network().chain_rpc);
    let chain = Chain::new(&network).unwrap();
    let requests = server.requests_of(Batches::InOrder, || {
        block_on(chain.clock()).unwrap();
    });
    assert_eq!(requests[0], ["eth_chainId", "eth_call", "eth_getBlockByNumber"]);
    // Only the comparison of heights follows, which nothing waits for.
    assert!(requests[1..].iter().all(|methods| methods == &["eth_blockNumber"]), "{requests:?}");
}

#[test]
fn a_write_pays_once_whatever_a_server_does_with_batches() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home);
    let kinds = [Batches::Reversed, Batches::ViewsFirst, Batches::Limited]
        .into_iter()
        .chain([200, 400, 413, 429, 500].map(Batches::Refused))
        .chain([
            Batches::LosesTransactionAnswer,
            Batches::GarblesAfterTransaction,
            Batches::FailsAfterTransaction,
        ]);
    for (seed, batches) in (0..).zip(kinds) {
        home.write("file", &noise(seed, 100));
        let (takings, transactions) = (home.takings(), home.transactions());
        let (mut stored, mut staked) = (Value::Null, Value::Null);
        let requests = server.requests_of(batches, || {
            stored = home.ok("store file --network counted.toml")[0].take();
            // Unlike a registration, the contract would take this payment any number of times.
            staked = home.ok("stake 1 1 --network counted.toml");
        });
        assert_eq!(wei(&staked["staked"]) % U256::from(100), U256::from(seed + 1), "{batches:?}");
        assert_eq!(stored["outcome"], "stored", "{batches:?}");
        assert_eq!(home.takings() - takings, wei(&stored["cost"]) + U256::from(1), "{batches:?}");
        assert_eq!(home.transactions() - transactions, 3, "{batches:?}");
        if let Batches::Refused(_) = batches {
            let tried = requests.iter().filter(|methods| methods.len() > 1).count();
            assert_eq!(tried, 2, "each of the two commands tries one batch: {requests:?}");
        }
    }
}

#[test]
fn a_simulation_serves_only_its_own_call_and_a_nonce_that_is_still_free() {
    let home = Home::with_testnet(1, 4);
    let (account, other_process) = (home.account(), home.account());
    let chain = account.chain();
    let layout = Layout::new(block_on(chain.parameters()).unwrap().shards, 100).unwrap();
    let state = block_on(chain.clock()).unwrap();
    let cost = state.cost(layout.stored_size(), 1) + state.write_cost(layout.stored_size());
    let (takings, transactions) = (home.takings(), home.transactions());
    block_on(async {
        account.look_up_nonce().await.unwrap();
        let blob = |byte: u8| [(BlobId([byte; 32]), 100)];
        for (byte, between) in [(1, &account), (2, &other_process)] {
            account.simulate_register(&blob(byte), 1, false, &cost.into()).await;
            between.transfer(account.address(), U256::from(1)).await.unwrap();
            account.register(&blob(byte), 1, false, cost).await.unwrap();
        }
        // The contract refuses a repeat, and only its own simulation shows that before gas is spent.
        account.simulate_register(&blob(3), 1, false, &cost.into()).await;
        assert!(account.register(&blob(1), 1, false, cost).await.unwrap_err().revert().is_some());
    });
    assert_eq!(home.takings() - takings, cost * U256::from(2));
    assert_eq!(home.transactions() - transactions, 4);
}
