//! What the tests' JSON-RPC proxies share: a port, and batches, since each proxy looks at one call at a time.

use axum::{
    Json, Router,
    body::to_bytes,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use floe_chain::Endpoint;
use serde_json::Value;
use tokio::{net::TcpListener, task::JoinHandle};

use crate::harness::{RUNTIME, block_on};

/// Serves on a free loopback port until the task is aborted.
pub(crate) fn serve(routes: Router) -> (Endpoint, JoinHandle<()>) {
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    (url, RUNTIME.spawn(async { axum::serve(listener, routes).await.unwrap() }))
}

/// Answers a call, or the calls of a batch in their order. If one of those gets an HTTP error or a broken
/// response, so does the whole batch.
pub(crate) async fn each_call<F: Future<Output: IntoResponse>>(
    request: Value,
    answer: impl Fn(Value) -> F,
) -> Response {
    let Value::Array(calls) = request else { return answer(request).await.into_response() };
    let mut answers: Vec<Value> = Vec::new();
    for call in calls {
        let response = answer(call).await.into_response();
        if !response.status().is_success() {
            return response;
        }
        match to_bytes(response.into_body(), usize::MAX).await {
            Ok(body) => answers.push(serde_json::from_slice(&body).unwrap()),
            Err(_) => return StatusCode::BAD_GATEWAY.into_response(),
        }
    }
    Json(answers).into_response()
}
