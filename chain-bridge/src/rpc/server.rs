//! One JSON-RPC server over HTTP, with a limit on the size and the time of each answer.

use std::{
    error::Error,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use alloy::rpc::json_rpc::{self, ResponsePacket, ResponsePayload, SerializedRequest};
use futures::future::BoxFuture;
use reqwest::{Client, Response, StatusCode, header::CONTENT_TYPE};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::batch::Queue;
use crate::Endpoint;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// The most bytes of an answer. It is many times the largest real one, which is a full committee.
const MAX_ANSWER: usize = 4 << 20;
/// The most that is read of the body of an HTTP error.
const MAX_EXPLANATION: usize = 16 << 10;
const NO_CHAIN: &str = "its answer is not that of an EVM chain";

/// Posts a body to a server. It gives `None` if the connection breaks.
type Post = fn(&Endpoint, String) -> BoxFuture<'static, Option<Response>>;

static SIMULATED: OnceLock<Post> = OnceLock::new();

/// Has `post` take the place of HTTP for the rest of this process's life. Only the first call counts.
pub fn simulate_servers(post: Post) {
    let _ = SIMULATED.set(post);
}

/// A JSON-RPC method with its parameters, both as JSON.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Call {
    method: Value,
    params: Option<Arc<str>>,
}

impl From<&SerializedRequest> for Call {
    fn from(request: &SerializedRequest) -> Self {
        Self {
            method: request.method().into(),
            params: request.params().map(|raw| raw.get().into()),
        }
    }
}

impl Call {
    pub(super) fn is_transaction(&self) -> bool {
        self.method == "eth_sendRawTransaction"
    }

    pub(super) fn is_search(&self) -> bool {
        self.method == "eth_getLogs"
    }

    pub(super) fn is_about_block(&self) -> bool {
        self.method == "eth_blockNumber" || self.method == "eth_getBlockByNumber"
    }

    pub(super) fn body(&self, id: usize) -> String {
        let (method, params) = (&self.method, self.params.as_deref().unwrap_or("[]"));
        format!(r#"{{"jsonrpc":"2.0","id":{id},"method":{method},"params":{params}}}"#)
    }
}

/// Why a server gave no answer.
#[derive(Clone)]
pub(super) struct ServerError {
    pub(super) cause: String,
    /// Whether the server is there, and may answer in a moment.
    pub(super) is_transient: bool,
}

impl ServerError {
    pub(super) fn permanent(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), is_transient: false }
    }

    pub(super) fn transient(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), is_transient: true }
    }
}

impl From<reqwest::Error> for ServerError {
    fn from(error: reqwest::Error) -> Self {
        let is_transient = !error.is_timeout() && !error.is_connect();
        Self { cause: root_cause(&error.without_url()), is_transient }
    }
}

/// The innermost error, which says what happened and leaves out the URL.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// The body of a response, or `None` if it is longer than `limit`.
async fn body(mut response: Response, limit: usize) -> Result<Option<Vec<u8>>, ServerError> {
    let mut bytes: Vec<u8> = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if bytes.len() + chunk.len() > limit {
            return Ok(None);
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(Some(bytes))
}

/// The sentence in the body of an HTTP error, which may be JSON, HTML or plain text.
fn explanation(body: &[u8]) -> String {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let fields = [&json["error"]["message"], &json["error"], &json["message"]];
    let text = match fields.into_iter().find_map(Value::as_str) {
        Some(message) => message.to_owned(),
        None if body.trim_ascii_start().starts_with(b"<") => {
            let page = String::from_utf8_lossy(body);
            let between_tags = page.split('<').filter_map(|tag| Some(tag.split_once('>')?.1));
            Vec::from_iter(between_tags).join(" ")
        }
        None => String::from_utf8_lossy(body).into_owned(),
    };
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// An HTTP client for one server. alloy's own transport is not used, since it reads answers of any
/// size.
pub(super) struct Server {
    client: Client,
    pub(super) endpoint: Endpoint,
    pub(super) queue: Mutex<Queue>,
}

impl Server {
    pub(super) fn new(endpoint: &Endpoint) -> Result<Self, ServerError> {
        let mut builder = Client::builder().timeout(TIMEOUT);
        if endpoint.is_loopback() {
            builder = builder.no_proxy();
        }
        if endpoint.0.scheme() == "http" {
            // Loading the system's certificates is slow, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { client: builder.build()?, endpoint: endpoint.clone(), queue: Mutex::default() })
    }

    async fn send(&self, body: String) -> Result<Response, ServerError> {
        if let Some(post) = SIMULATED.get() {
            let answer = timeout(TIMEOUT, post(&self.endpoint, body)).await;
            let answer = answer.map_err(|_| ServerError::permanent("operation timed out"))?;
            return answer.ok_or_else(|| ServerError::transient("connection closed"));
        }
        let builder = self.client.post(self.endpoint.0.clone()).body(body);
        Ok(builder.header(CONTENT_TYPE, "application/json").send().await?)
    }

    /// Sends a call in a request of its own.
    pub(super) async fn post(&self, call: &Call) -> Result<ResponsePacket, ServerError> {
        let response = self.send(call.body(0)).await?;
        let packet = if response.status().is_success() {
            let answer = body(response, MAX_ANSWER).await?;
            let answer = answer.ok_or_else(|| ServerError::permanent("its answer is too large"))?;
            serde_json::from_slice(&answer).map_err(|_| ServerError::permanent(NO_CHAIN))?
        } else {
            self.read_http_error(call, response).await?
        };
        self.checked_answer(packet)
    }

    /// Sends calls as a batch, and returns the responses. There are none if the server has turned
    /// the batch down, which servers do in many ways.
    pub(super) async fn post_batch(
        &self,
        calls: &[String],
    ) -> Result<Vec<json_rpc::Response>, ServerError> {
        let response = self.send(format!("[{}]", calls.join(","))).await?;
        let status = response.status();
        let answer = body(response, MAX_ANSWER).await?;
        let answer = answer.ok_or_else(|| ServerError::transient("its answer is too large"))?;
        let responses: Vec<json_rpc::Response> =
            serde_json::from_slice(&answer).unwrap_or_default();
        let is_refusal =
            || serde_json::from_slice::<Value>(&answer).is_ok_and(|one| one.get("error").is_some());
        if status.is_success() && responses.is_empty() && !is_refusal() {
            // The server may have run the calls, and a transaction's sender has to know that.
            return Err(ServerError::transient(NO_CHAIN));
        }
        // An HTTP error with no result in it may be a fault of the server, such as a quota that ran
        // out. Single calls tell that from errors of the calls themselves.
        if status.is_success() || responses.iter().any(json_rpc::Response::is_success) {
            Ok(responses)
        } else if status.is_server_error() {
            Err(ServerError::transient(format_args!("HTTP {status}")))
        } else {
            Ok(Vec::new())
        }
    }

    /// Removes the API key in the URL from an error message, and fails if that says that the server is busy.
    pub(super) fn checked_answer(
        &self,
        mut packet: ResponsePacket,
    ) -> Result<ResponsePacket, ServerError> {
        if let ResponsePacket::Single(answer) = &mut packet
            && let ResponsePayload::Failure(error) = &mut answer.payload
        {
            let is_busy = error.is_retry_err();
            error.message = self.endpoint.redact(&error.message).into();
            if is_busy {
                return Err(ServerError::transient(&error.message));
            }
        }
        Ok(packet)
    }

    /// Reads a response with an HTTP error status. Some providers use status 400 for a call that
    /// reverts or a transaction that is turned down, and those count as answers. Any other HTTP
    /// error is a fault of the server, such as a quota that ran out.
    async fn read_http_error(
        &self,
        call: &Call,
        response: Response,
    ) -> Result<ResponsePacket, ServerError> {
        let status = response.status();
        let body = body(response, MAX_EXPLANATION).await.ok().flatten().unwrap_or_default();
        if status == StatusCode::BAD_REQUEST
            && let Ok(packet) = serde_json::from_slice::<ResponsePacket>(&body)
            && let Some(error) = packet.as_error()
            && (error.message.contains("revert") || call.is_transaction())
        {
            return Ok(packet);
        }
        let cause = match self.endpoint.redact(&explanation(&body)) {
            reason if reason.is_empty() => format!("HTTP {status}"),
            reason => format!("HTTP {status}: {reason}"),
        };
        if status == StatusCode::PAYLOAD_TOO_LARGE {
            // The fault is in the request, and its sender may split it.
            let refusal =
                json!({ "jsonrpc": "2.0", "id": 0, "error": { "code": -32000, "message": cause } });
            return serde_json::from_str(&refusal.to_string()).map_err(ServerError::permanent);
        }
        let is_transient = status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error();
        Err(ServerError { cause, is_transient })
    }

    /// Calls a method on this server alone.
    pub(super) async fn get<T: DeserializeOwned>(
        self: &Arc<Self>,
        method: &str,
        params: Value,
    ) -> Result<T, ServerError> {
        let call = Call { method: method.into(), params: Some(params.to_string().into()) };
        let answer = self.call(&call).await?;
        if let Some(error) = answer.as_error() {
            return Err(ServerError::permanent(&error.message));
        }
        let result = answer.single_payload().and_then(|answer| answer.try_success_as()?.ok());
        result.ok_or_else(|| ServerError::permanent(NO_CHAIN))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_is_found_in_any_kind_of_body() {
        for body in [
            r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32600,"message":"quota used up"}}"#,
            r#"{"error":"quota used up"}"#,
            r#"{"message":"quota used up","status":402}"#,
            "<html>\n<body><h1>quota</h1> <p>used up</p></body></html>",
            "quota\r\nused up\n",
        ] {
            assert_eq!(explanation(body.as_bytes()), "quota used up");
        }
    }
}
