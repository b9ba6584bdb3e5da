//! JSON-RPC to whichever of a chain's servers works.
//!
//! A request goes to the server that last answered. If that fails or is slow, the next is asked too.

mod heights;
mod server;

use std::{
    fmt,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use alloy::{
    primitives::U64,
    rpc::json_rpc::{RequestPacket, ResponsePacket},
    transports::{TransportError, TransportErrorKind, TransportFut},
};
use futures::{StreamExt as _, stream::FuturesUnordered};
use serde_json::json;
use tokio::{
    sync::{self, OnceCell},
    time::{Instant, sleep, timeout},
};

use self::{
    heights::Height,
    server::{Fault, Server, TIMEOUT},
};
use crate::Endpoint;

/// How long a server has a request to itself.
const HEAD_START: Duration = Duration::from_millis(1500);
/// The pauses before servers that are busy get a request again, in milliseconds.
const RETRIES: [u64; 4] = [100, 300, 900, 2000];
const SEND_TRANSACTION: &str = "eth_sendRawTransaction";

/// Whether an answer is an error of the server and not of the call. A request that goes to one
/// server alone is a transaction, where most errors are about that.
fn is_refusal(answer: &ResponsePacket, servers: usize) -> bool {
    const NO_SUCH_METHOD: i64 = -32601;
    answer.as_error().is_some_and(|error| {
        error.code == NO_SUCH_METHOD || servers > 1 && !error.message.contains("revert")
    })
}

struct Servers {
    all: Vec<Server>,
    preferred: AtomicUsize,
    /// That of the first server to answer, and that of each server.
    chain_id: OnceLock<u64>,
    chain_ids: Vec<OnceCell<u64>>,
    heights: Mutex<Vec<Height>>,
    /// When the heights were last compared.
    compared: sync::Mutex<Option<Instant>>,
    max_block_age: Option<Duration>,
    failovers: AtomicU64,
}

impl Servers {
    /// On another chain the same address may hold another network, where every blob is unknown.
    async fn checked(&self, index: usize) -> Result<&Server, Fault> {
        let server = &self.all[index];
        if self.all.len() > 1 {
            let ask = async || server.get::<U64>("eth_chainId", json!([])).await.map(|id| id.to());
            let id = *self.chain_ids[index].get_or_try_init(ask).await?;
            let expected = *self.chain_id.get_or_init(|| id);
            if id != expected {
                return Err(Fault::lasting(format_args!("it has chain {id}, not {expected}")));
            }
        }
        Ok(server)
    }

    /// The first answer of `count` servers, starting with the preferred one, and who gave it.
    async fn race(&self, body: &str, count: usize) -> Result<(usize, ResponsePacket), Fault> {
        let (first, heights) = (self.preferred.load(Relaxed), self.heights().clone());
        let mut order = Vec::from_iter((first..self.all.len()).chain(0..first));
        order.sort_by_key(|index| heights[*index].is_behind);
        let next_preferred = order[count % order.len()];
        let mut waiting = order.into_iter().take(count).peekable();
        let ask = async |index: usize| {
            (index, async { self.checked(index).await?.post(body).await }.await)
        };
        let (mut asked, mut faults) = (FuturesUnordered::new(), Vec::new());
        let mut refusal: Option<(usize, ResponsePacket)> = None;
        loop {
            // A slow answer or a refusal is better than an old answer, so a server that is behind
            // is asked only when the others are down.
            let are_down = asked.is_empty() && refusal.is_none();
            let next = waiting.next_if(|index| are_down || !heights[*index].is_behind);
            asked.extend(next.map(ask));
            match timeout(HEAD_START, asked.next()).await {
                // Another server may have the method, or the block.
                Ok(Some((index, Ok(answer))))
                    if self.all.len() > 1 && is_refusal(&answer, count) =>
                {
                    refusal = Some((index, answer))
                }
                Ok(Some((index, Ok(answer)))) => {
                    let _ = self.preferred.compare_exchange(first, index, Relaxed, Relaxed);
                    return Ok((index, answer));
                }
                Ok(Some((_, Err(fault)))) => faults.push(fault),
                Ok(None) => break,
                Err(_) => {}
            }
        }
        let _ = self.preferred.compare_exchange(first, next_preferred, Relaxed, Relaxed);
        if let Some(refusal) = refusal.filter(|_| count > 1) {
            return Ok(refusal);
        }
        let is_brief = faults.iter().any(|fault| fault.is_brief);
        let mut causes: Vec<String> = faults.into_iter().map(|fault| fault.cause).collect();
        causes.dedup();
        Err(Fault { cause: causes.join(", "), is_brief })
    }

    async fn answer(self: Arc<Self>, packet: RequestPacket) -> Result<ResponsePacket, Fault> {
        let body = serde_json::to_string(&packet).map_err(Fault::lasting)?;
        // The sender must know whether a transaction may have arrived before it was turned down.
        if packet.method_names().any(|method| method == SEND_TRANSACTION) {
            return Ok(self.race(&body, 1).await?.1);
        }
        let (index, answer) = self.race_with_retries(&body).await?;
        if self.is_behind(index).await {
            return Ok(self.race_with_retries(&body).await?.1);
        }
        Ok(answer)
    }

    async fn race_with_retries(&self, body: &str) -> Result<(usize, ResponsePacket), Fault> {
        let (start, mut pauses) = (Instant::now(), RETRIES.into_iter());
        loop {
            match (self.race(body, self.all.len()).await, pauses.next()) {
                (Err(fault), Some(pause)) if fault.is_brief && start.elapsed() < TIMEOUT => {
                    sleep(Duration::from_millis(pause)).await;
                }
                (outcome, _) => return outcome,
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct Transport(Arc<Servers>);

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.all.iter().map(|server| &server.endpoint)).finish()
    }
}

impl Transport {
    /// A failure is put into words.
    pub(crate) fn new(
        endpoints: &[Endpoint],
        max_block_age: Option<Duration>,
    ) -> Result<Self, String> {
        let all: Result<Vec<Server>, Fault> = endpoints.iter().map(Server::new).collect();
        let all = all.map_err(|fault| fault.cause)?;
        if all.is_empty() {
            return Err("it has no URL".into());
        }
        Ok(Self(Arc::new(Servers {
            preferred: AtomicUsize::new(0),
            chain_id: OnceLock::new(),
            chain_ids: vec![OnceCell::new(); all.len()],
            heights: Mutex::new(vec![Height::default(); all.len()]),
            compared: sync::Mutex::default(),
            max_block_age,
            failovers: AtomicU64::new(0),
            all,
        })))
    }

    /// How often a server was found to be behind the others, and was replaced.
    pub(crate) fn failovers(&self) -> u64 {
        self.0.failovers.load(Relaxed)
    }
}

impl tower::Service<RequestPacket> for Transport {
    type Response = ResponsePacket;
    type Error = TransportError;
    type Future = TransportFut<'static>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, packet: RequestPacket) -> Self::Future {
        let answer = self.0.clone().answer(packet);
        Box::pin(async {
            answer.await.map_err(|fault| TransportErrorKind::custom_str(&fault.cause))
        })
    }
}
