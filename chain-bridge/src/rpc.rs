//! JSON-RPC to whichever of a chain's servers works.
//!
//! A request goes to the server that last answered. If that fails or is slow, the next is asked too.

mod batch;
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
use futures::{FutureExt as _, StreamExt as _, stream::FuturesUnordered};
use serde_json::json;
use tokio::{
    sync::{self, OnceCell},
    time::{Instant, sleep, timeout},
};

pub use self::server::simulate_servers;
use self::{
    heights::{Height, LastComparison},
    server::{Call, Server, ServerError, TIMEOUT},
};
use crate::Endpoint;

/// How long one server has to answer before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(1500);
/// The pauses before a request is retried on servers that are busy, in milliseconds.
const RETRIES: [u64; 4] = [100, 300, 900, 2000];

/// Whether an answer is an error that another server might not give. `servers` is how many are
/// asked. Only a transaction goes to a single server, and then most errors are about the
/// transaction, so only a missing method counts.
fn is_refusal(answer: &ResponsePacket, servers: usize) -> bool {
    // The second code is the one that Hardhat gives.
    const NO_SUCH_METHOD: [i64; 2] = [-32601, -32004];
    answer.as_error().is_some_and(|error| {
        NO_SUCH_METHOD.contains(&error.code) || servers > 1 && !error.message.contains("revert")
    })
}

struct Servers {
    all: Vec<Arc<Server>>,
    preferred: AtomicUsize,
    /// The chain ID of the first server to answer, which all others must match.
    chain_id: OnceLock<u64>,
    /// Each server's chain ID, once it has been asked.
    chain_ids: Vec<OnceCell<u64>>,
    heights: Mutex<Vec<Height>>,
    compared: sync::Mutex<Option<LastComparison>>,
    max_block_age: Option<Duration>,
    failovers: AtomicU64,
}

impl Servers {
    /// The server at `index`, once it is known to be on the same chain as the others. On another
    /// chain the same address may hold another network, where every blob is unknown.
    async fn checked(&self, index: usize) -> Result<&Arc<Server>, ServerError> {
        let server = &self.all[index];
        if self.all.len() > 1 {
            let ask = async || server.get::<U64>("eth_chainId", json!([])).await.map(|id| id.to());
            let id = *self.chain_ids[index].get_or_try_init(ask).await?;
            let expected = *self.chain_id.get_or_init(|| id);
            if id != expected {
                return Err(ServerError::permanent(format_args!(
                    "it has chain {id}, not {expected}"
                )));
            }
        }
        Ok(server)
    }

    /// Asks one server. A read goes out along with the check of the server's chain, and its answer
    /// counts only if that passes.
    async fn ask(&self, index: usize, call: &Call) -> Result<ResponsePacket, ServerError> {
        if call.is_transaction() || self.chain_ids[index].initialized() {
            return self.checked(index).await?.call(call).await;
        }
        Ok(tokio::try_join!(biased; self.checked(index), self.all[index].call(call))?.1)
    }

    /// Asks up to `count` servers, starting with the preferred one. Returns the first answer and
    /// the index of the server that gave it.
    async fn race(
        &self,
        call: &Call,
        count: usize,
    ) -> Result<(usize, ResponsePacket), ServerError> {
        let (first, heights) = (self.preferred.load(Relaxed), self.heights().clone());
        let mut order = Vec::from_iter((first..self.all.len()).chain(0..first));
        order.sort_by_key(|index| heights[*index].is_behind);
        let next_preferred = order[count % order.len()];
        let mut waiting = order.into_iter().take(count).peekable();
        let ask = async |index: usize| (index, self.ask(index, call).await);
        let (mut asked, mut errors) = (FuturesUnordered::new(), Vec::new());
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
                Ok(Some((_, Err(error)))) => errors.push(error),
                Ok(None) => break,
                Err(_) => {}
            }
        }
        let _ = self.preferred.compare_exchange(first, next_preferred, Relaxed, Relaxed);
        if let Some(refusal) = refusal.filter(|_| count > 1) {
            return Ok(refusal);
        }
        let is_transient = errors.iter().any(|error| error.is_transient);
        let mut causes: Vec<String> = errors.into_iter().map(|error| error.cause).collect();
        causes.dedup();
        Err(ServerError { cause: causes.join(", "), is_transient })
    }

    async fn answer(self: Arc<Self>, packet: RequestPacket) -> Result<ResponsePacket, ServerError> {
        let request = packet.as_single().ok_or_else(|| ServerError::permanent("it got a batch"))?;
        let call = Call::from(request);
        // A transaction goes to one server and is not retried here. The sender must know whether an
        // earlier attempt may have arrived before one was turned down.
        if call.is_transaction() {
            return Ok(self.race(&call, 1).await?.1);
        }
        let ((index, answer), head) = tokio::try_join!(biased; self.race_with_retries(&call), self.head_after_pause().map(Ok))?;
        if self.is_behind(index, head).await {
            return Ok(self.race_with_retries(&call).await?.1);
        }
        Ok(answer)
    }

    async fn race_with_retries(&self, call: &Call) -> Result<(usize, ResponsePacket), ServerError> {
        let (start, mut pauses) = (Instant::now(), RETRIES.into_iter());
        loop {
            match (self.race(call, self.all.len()).await, pauses.next()) {
                (Err(error), Some(pause)) if error.is_transient && start.elapsed() < TIMEOUT => {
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
    /// Fails with a message for the user if there is no URL, or no HTTP client can be built.
    pub(crate) fn new(
        endpoints: &[Endpoint],
        max_block_age: Option<Duration>,
    ) -> Result<Self, String> {
        let all: Result<Vec<Server>, ServerError> = endpoints.iter().map(Server::new).collect();
        let all = Vec::from_iter(all.map_err(|error| error.cause)?.into_iter().map(Arc::new));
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
            answer.await.map_err(|error| TransportErrorKind::custom_str(&error.cause))
        })
    }
}
