//! A proxy in front of the chain that counts the calls of a node.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use alloy::primitives::keccak256;
use axum::{Json, Router, routing::post};
use floe_chain::Endpoint;
use floe_storage::NodeFolder;
use serde_json::Value;
use tokio::{net::TcpListener, task::JoinHandle};

use crate::harness::{self, Home, RUNTIME, block_on, text};

/// The contracts' views that are counted by name.
const VIEWS: [&str; 5] =
    ["clock()", "cover()", "journal(uint256)", "blobs(bytes32[])", "registration(uint64)"];

/// Each call by the name of its view, or else by its JSON-RPC method.
pub(crate) type Calls = BTreeMap<String, u64>;

pub(crate) struct Counter {
    calls: Arc<Mutex<Calls>>,
    servers: Vec<JoinHandle<()>>,
}

fn name_of(request: &Value) -> String {
    let input = request["params"][0]["input"].as_str().unwrap_or_default();
    let view = VIEWS.into_iter().find(|view| input.starts_with(&keccak256(view).to_string()[..10]));
    view.and_then(|view| view.split('(').next())
        .map_or_else(|| text(&request["method"]), Into::into)
}

impl Counter {
    /// Stops a node, and sets it to use this many counted servers. It also turns the node's scrubber off,
    /// so that the node does only what the chain gives it cause for.
    pub(crate) fn before(home: &Home, node: usize, servers: usize) -> Self {
        let (mut network, calls) = (home.network(), Arc::<Mutex<Calls>>::default());
        let (chain, counted): (Arc<str>, _) = (network.chain_rpc[0].as_str().into(), calls.clone());
        let relay = async move |Json(request): Json<Value>| {
            for call in request.as_array().map_or(std::slice::from_ref(&request), Vec::as_slice) {
                *counted.lock().unwrap().entry(name_of(call)).or_default() += 1;
            }
            Json(harness::post(&chain, &request).await)
        };
        let routes = Router::new().route("/", post(relay));
        let serve = |_| -> (Endpoint, JoinHandle<()>) {
            let (listener, routes) =
                (block_on(TcpListener::bind("127.0.0.1:0")).unwrap(), routes.clone());
            let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
            (url, RUNTIME.spawn(async { axum::serve(listener, routes).await.unwrap() }))
        };
        let servers: Vec<JoinHandle<()>> = {
            let (urls, servers) = (0..servers).map(serve).unzip();
            network.chain_rpc = urls;
            servers
        };
        home.ok(&format!("testnet stop {node}"));
        let mut folder = NodeFolder::open(&home.folder(node)).unwrap();
        let mut settings = folder.settings().clone();
        (settings.network, settings.scrub_rate) = (home.path(format!("counted-{node}.toml")), 0);
        network.save(&settings.network).unwrap();
        folder.set_settings(settings).unwrap();
        Self { calls, servers }
    }

    /// The calls since this was last asked.
    pub(crate) fn take(&self) -> Calls {
        std::mem::take(&mut self.calls.lock().unwrap())
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        self.servers.iter().for_each(JoinHandle::abort);
    }
}
