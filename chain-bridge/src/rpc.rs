//! JSON-RPC over HTTP to whichever of a chain's servers works, with a limit on each answer.
//!
//! A request goes to the server that last answered. If that fails or is slow, the next is asked too.

use std::{
    error::Error,
    sync::{
        Arc, Mutex, OnceLock, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use alloy::{
    primitives::U64,
    rpc::json_rpc::{RequestPacket, ResponsePacket},
    transports::{TransportError, TransportErrorKind, TransportFut},
};
use futures::{StreamExt as _, future::join_all, stream::FuturesUnordered};
use reqwest::{Client, StatusCode, header::CONTENT_TYPE};
use serde_json::json;
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep, timeout},
};

use crate::Endpoint;

const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server has a request to itself.
const HEAD_START: Duration = Duration::from_millis(1500);
/// The pauses before servers that are busy get a request again, in milliseconds.
const RETRIES: [u64; 4] = [100, 300, 900, 2000];
/// Many times the largest answer, which is a full committee.
const MAX_ANSWER: usize = 4 << 20;
/// How often the servers' heights are compared, and by how many blocks one may trail.
const COMPARISON: (Duration, u64) = (Duration::from_secs(10), 2);

struct Fault {
    cause: String,
    /// Whether the server is there, and may answer in a moment.
    is_brief: bool,
}

impl Fault {
    fn lasting(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), is_brief: false }
    }
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        let is_brief = !error.is_timeout() && !error.is_connect();
        Self { cause: root_cause(&error.without_url()), is_brief }
    }
}

/// The innermost error, which says what happened and leaves out the URL.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Whether an answer is an error of the server and not of the call. A request that goes to one
/// server alone is a transaction, where most errors are about that.
fn is_refusal(answer: &ResponsePacket, servers: usize) -> bool {
    const NO_SUCH_METHOD: i64 = -32601;
    answer.as_error().is_some_and(|error| {
        error.code == NO_SUCH_METHOD || servers > 1 && !error.message.contains("revert")
    })
}

const NO_CHAIN: &str = "its answer is not that of an EVM chain";

/// alloy's own HTTP transport reads answers of any size.
struct Server {
    client: Client,
    endpoint: Endpoint,
    chain_id: OnceCell<u64>,
}

impl Server {
    fn new(endpoint: &Endpoint) -> Result<Self, Fault> {
        let mut builder = Client::builder().timeout(TIMEOUT);
        if endpoint.is_loopback() {
            builder = builder.no_proxy();
        }
        if endpoint.0.scheme() == "http" {
            // Loading the system's certificates is slow, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { client: builder.build()?, endpoint: endpoint.clone(), chain_id: OnceCell::new() })
    }

    async fn post(&self, body: &str) -> Result<ResponsePacket, Fault> {
        let request = self.client.post(self.endpoint.0.clone()).body(body.to_owned());
        let mut response = request.header(CONTENT_TYPE, "application/json").send().await?;
        let status = response.status();
        if !status.is_success() {
            let is_brief = status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error();
            return Err(Fault { cause: format!("HTTP {status}"), is_brief });
        }
        let mut answer: Vec<u8> = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            if answer.len() + chunk.len() > MAX_ANSWER {
                return Err(Fault::lasting("its answer is too large"));
            }
            answer.extend_from_slice(&chunk);
        }
        let packet: ResponsePacket =
            serde_json::from_slice(&answer).map_err(|_| Fault::lasting(NO_CHAIN))?;
        match packet.as_error().filter(|error| error.is_retry_err()) {
            Some(error) => Err(Fault { cause: error.message.to_string(), is_brief: true }),
            None => Ok(packet),
        }
    }

    async fn number(&self, method: &str) -> Result<u64, Fault> {
        let request = json!({ "jsonrpc": "2.0", "id": 0, "method": method, "params": [] });
        let answer = self.post(&request.to_string()).await?;
        let number =
            answer.single_payload().and_then(|answer| answer.try_success_as::<U64>()?.ok());
        number.map(|number| number.to()).ok_or_else(|| Fault::lasting(NO_CHAIN))
    }
}

struct Servers {
    all: Vec<Server>,
    preferred: AtomicUsize,
    /// That of the first server to answer.
    chain_id: OnceLock<u64>,
    next_comparison: Mutex<Instant>,
}

impl Servers {
    /// On another chain the same address may hold another network, where every blob is unknown.
    async fn checked(&self, index: usize) -> Result<&Server, Fault> {
        let server = &self.all[index];
        if self.all.len() > 1 {
            let id = *server.chain_id.get_or_try_init(|| server.number("eth_chainId")).await?;
            let expected = *self.chain_id.get_or_init(|| id);
            if id != expected {
                return Err(Fault::lasting(format_args!("it has chain {id}, not {expected}")));
            }
        }
        Ok(server)
    }

    /// The first answer of `count` servers, starting with the preferred one.
    async fn race(&self, body: &str, count: usize) -> Result<ResponsePacket, Fault> {
        let first = self.preferred.load(Relaxed);
        let mut waiting = (first..first + count).map(|turn| turn % self.all.len());
        let ask = async |index: usize| {
            (index, async { self.checked(index).await?.post(body).await }.await)
        };
        let (mut asked, mut faults) = (FuturesUnordered::new(), Vec::new());
        let mut refusal: Option<ResponsePacket> = None;
        loop {
            asked.extend(waiting.next().map(ask));
            match timeout(HEAD_START, asked.next()).await {
                // Another server may have the method, or the block.
                Ok(Some((_, Ok(answer)))) if self.all.len() > 1 && is_refusal(&answer, count) => {
                    refusal = Some(answer)
                }
                Ok(Some((index, Ok(answer)))) => {
                    let _ = self.preferred.compare_exchange(first, index, Relaxed, Relaxed);
                    return Ok(answer);
                }
                Ok(Some((_, Err(fault)))) => faults.push(fault),
                Ok(None) => break,
                Err(_) => {}
            }
        }
        let next = (first + count) % self.all.len();
        let _ = self.preferred.compare_exchange(first, next, Relaxed, Relaxed);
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
        if packet.method_names().any(|method| method == "eth_sendRawTransaction") {
            return self.race(&body, 1).await;
        }
        let (start, mut pauses) = (Instant::now(), RETRIES.into_iter());
        loop {
            match (self.race(&body, self.all.len()).await, pauses.next()) {
                (Err(fault), Some(pause)) if fault.is_brief && start.elapsed() < TIMEOUT => {
                    sleep(Duration::from_millis(pause)).await;
                }
                (outcome, _) => {
                    self.compare_if_due();
                    return outcome;
                }
            }
        }
    }

    /// Turns away from a server that answers, but has fallen behind the chain.
    fn compare_if_due(self: Arc<Self>) {
        let mut next = self.next_comparison.lock().unwrap_or_else(PoisonError::into_inner);
        if self.all.len() == 1 || self.chain_id.get().is_none() || Instant::now() < *next {
            return;
        }
        *next = Instant::now() + COMPARISON.0;
        drop(next);
        tokio::spawn(async move {
            let height = async |index: usize| {
                self.checked(index).await.ok()?.number("eth_blockNumber").await.ok()
            };
            let prompt = async |index: usize| timeout(HEAD_START, height(index)).await.ok()?;
            let heights: Vec<Option<u64>> = join_all((0..self.all.len()).map(prompt)).await;
            let enough =
                heights[self.preferred.load(Relaxed)].map(|own| own.saturating_add(COMPARISON.1));
            let best = (0..heights.len()).max_by_key(|index| heights[*index]);
            if let Some(best) = best.filter(|best| heights[*best] > enough) {
                self.preferred.store(best, Relaxed);
            }
        });
    }
}

#[derive(Clone)]
pub(crate) struct Transport(Arc<Servers>);

impl Transport {
    /// A failure is put into words.
    pub(crate) fn new(endpoints: &[Endpoint]) -> Result<Self, String> {
        let all: Result<Vec<Server>, Fault> = endpoints.iter().map(Server::new).collect();
        let all = all.map_err(|fault| fault.cause)?;
        if all.is_empty() {
            return Err("it has no URL".into());
        }
        let next_comparison = Mutex::new(Instant::now());
        let (preferred, chain_id) = Default::default();
        Ok(Self(Arc::new(Servers { all, preferred, chain_id, next_comparison })))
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
