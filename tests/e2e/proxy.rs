//! A proxy in front of the chain, through which a test acts at a chosen step of a client.

use std::sync::{
    Arc,
    mpsc::{self, Receiver},
};

use axum::{Json, Router, routing::post};
use serde_json::Value;
use tokio::{net::TcpListener, sync::oneshot, task::JoinHandle};

use crate::{
    harness::{self, Home, RUNTIME, Running, block_on, eventually, is_alive},
    relay::each_call,
};

/// A call that the chain has carried out. Its answer is held back until this is dropped.
pub(crate) struct Held {
    pub(crate) method: String,
    _release: oneshot::Sender<()>,
}

/// `proxy.toml` in the home folder is the network file that goes through it.
pub(crate) struct Proxy {
    requests: Receiver<Held>,
    server: JoinHandle<()>,
}

impl Proxy {
    pub(crate) fn start(home: &Home) -> Self {
        let mut network = home.network();
        let chain: Arc<str> = network.chain_rpc[0].as_str().into();
        let (sender, requests) = mpsc::channel();
        let hold = move |request: Value| {
            let (chain, sender) = (chain.clone(), sender.clone());
            async move {
                let answer = harness::post(&chain, &request).await;
                let (_release, released) = oneshot::channel();
                let _ = sender.send(Held { method: harness::text(&request["method"]), _release });
                let _ = released.await;
                Json(answer)
            }
        };
        let relay = move |Json(request): Json<Value>| each_call(request, hold);
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        network.chain_rpc[0] =
            format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        network.save(&home.path("proxy.toml")).unwrap();
        let routes = Router::new().route("/", post(relay));
        Self {
            requests,
            server: RUNTIME.spawn(async { axum::serve(listener, routes).await.unwrap() }),
        }
    }

    /// The client's next request, or `None` once it has ended.
    pub(crate) fn next(&self, client: &Running) -> Option<Held> {
        let mut held = None;
        eventually("the client asks the chain or ends", || {
            held = self.requests.recv_timeout(std::time::Duration::from_millis(100)).ok();
            held.is_some() || !is_alive(client.pid())
        });
        held
    }

    /// Lets the client go on until it has sent a transaction.
    pub(crate) fn next_transaction(&self, client: &Running) -> Held {
        std::iter::from_fn(|| self.next(client))
            .find(|held| held.method == "eth_sendRawTransaction")
            .unwrap()
    }

    /// Holds nothing back from here on.
    pub(crate) fn open(&mut self) {
        self.requests = mpsc::channel().1;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}
