//! JSON-RPC over HTTP, with a deadline and a limit on each answer.

use std::{
    error::Error,
    fmt,
    net::IpAddr,
    str::FromStr,
    task::{Context, Poll},
    time::Duration,
};

use alloy::{
    providers::RootProvider,
    rpc::{
        client::RpcClient,
        json_rpc::{RequestPacket, ResponsePacket, RpcError},
    },
    transports::{TransportError, TransportErrorKind, TransportFut},
};
use floe_proto::wire::printable;
use reqwest::{Client, Url, header::CONTENT_TYPE};

use crate::{ChainError, abi::explain_revert};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Many times the largest answer, which is a full committee.
const MAX_ANSWER: usize = 4 << 20;

/// The URL of a chain's JSON-RPC server. It shows only its origin, since paths hold API keys.
#[derive(Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint(Url);

impl Endpoint {
    /// The whole URL.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    fn is_loopback(&self) -> bool {
        let host = self.0.host_str().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    pub(crate) fn provider(&self) -> Result<RootProvider, ChainError> {
        let mut builder = Client::builder().timeout(TIMEOUT);
        if self.is_loopback() {
            builder = builder.no_proxy();
        }
        if self.0.scheme() == "http" {
            // Loading the system's certificates is slow, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build().map_err(|error| self.unreachable(root_cause(&error)))?;
        let transport = Http { client, url: self.0.clone() };
        Ok(RootProvider::new(RpcClient::new(transport, self.is_loopback())))
    }

    pub(crate) fn unreachable(&self, cause: impl fmt::Display) -> ChainError {
        ChainError::Unreachable { endpoint: self.to_string(), cause: printable(&cause.to_string()) }
    }

    /// Sorts a failed request by what the caller can do about it.
    pub(crate) fn explain(&self, error: TransportError) -> ChainError {
        match error {
            RpcError::ErrorResp(answer) if answer.is_retry_err() => {
                self.unreachable(answer.message)
            }
            RpcError::ErrorResp(answer) => match answer.as_revert_data() {
                Some(data) => ChainError::Reverted(explain_revert(&data)),
                None => ChainError::Rejected(printable(&answer.message)),
            },
            RpcError::DeserError { .. } => {
                self.unreachable("its answer is not that of an EVM chain")
            }
            error => self.unreachable(error),
        }
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url =
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("a chain's RPC URL has the form http://HOST:PORT or https://HOST/PATH")
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> Self {
        endpoint.0.into()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({self})")
    }
}

/// The innermost error, which says what happened and leaves out the URL.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// alloy's own HTTP transport reads answers of any size.
#[derive(Clone)]
struct Http {
    client: Client,
    url: Url,
}

impl Http {
    async fn post(self, packet: RequestPacket) -> Result<ResponsePacket, TransportError> {
        let failed = |error: reqwest::Error| {
            TransportErrorKind::custom_str(&root_cause(&error.without_url()))
        };
        let body = serde_json::to_vec(&packet).map_err(RpcError::SerError)?;
        let request =
            self.client.post(self.url).header(CONTENT_TYPE, "application/json").body(body);
        let mut response = request.send().await.map_err(failed)?;
        if !response.status().is_success() {
            return Err(TransportErrorKind::custom_str(&format!("HTTP {}", response.status())));
        }
        let mut answer: Vec<u8> = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if answer.len() + chunk.len() > MAX_ANSWER {
                return Err(TransportErrorKind::custom_str("its answer is too large"));
            }
            answer.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&answer)
            .map_err(|err| RpcError::DeserError { err, text: String::new() })
    }
}

impl tower::Service<RequestPacket> for Http {
    type Response = ResponsePacket;
    type Error = TransportError;
    type Future = TransportFut<'static>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, packet: RequestPacket) -> Self::Future {
        Box::pin(self.clone().post(packet))
    }
}
