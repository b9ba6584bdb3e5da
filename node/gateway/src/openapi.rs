//! The OpenAPI document, as JSON and as a page.

use std::sync::LazyLock;

use axum::{
    Json,
    http::{HeaderMap, header},
    response::{IntoResponse as _, Response},
};
use serde_json::Value;

use crate::dashboard::document;

static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    let mut document: Value =
        serde_json::from_str(include_str!("../assets/openapi.json")).expect("the file is JSON");
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    document
});

pub(crate) async fn json() -> Json<&'static Value> {
    Json(&DOCUMENT)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

fn text(value: &Value) -> String {
    escape(value.as_str().unwrap_or_default())
}

fn resolved(value: &Value) -> &Value {
    value["$ref"]
        .as_str()
        .and_then(|path| DOCUMENT.pointer(path.strip_prefix('#')?))
        .unwrap_or(value)
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn section(path: &str, method: &str, operation: &Value) -> String {
    let row = |name: String, about: &Value| {
        format!("<tr><td><code>{name}</code><td>{}", text(&about["description"]))
    };
    let parameters = operation["parameters"].as_array().into_iter().flatten().map(resolved);
    let mut rows: String = parameters.map(|about| row(text(&about["name"]), about)).collect();
    rows.extend(operation.get("requestBody").map(|about| row("body".into(), about)));
    rows.extend(
        members(&operation["responses"]).map(|(code, about)| row(escape(code), resolved(about))),
    );
    let (method, path, summary) =
        (method.to_uppercase(), escape(path), text(&operation["summary"]));
    format!(
        "<section><h2><code>{method} {path}</code></h2><p>{summary}</p><table>{rows}</table></section>\n"
    )
}

pub(crate) async fn page(request: HeaderMap) -> Response {
    if request.get(header::ACCEPT).is_some_and(|kind| kind == "application/json") {
        return json().await.into_response();
    }
    let routes = members(&DOCUMENT["paths"]);
    let sections: String = routes
        .flat_map(|(path, methods)| {
            members(methods).map(move |(method, operation)| section(path, method, operation))
        })
        .collect();
    let (about, whole) =
        (text(&DOCUMENT["info"]["description"]), escape(&format!("{:#}", *DOCUMENT)));
    let body = format!(
        "<header><h1>Floe's HTTP API</h1><nav><a href=\"../\">Dashboard</a> <a href=\"api.json\">OpenAPI as JSON</a></nav></header>\n\
         <main class=\"manual\"><p>{about}</p>\n{sections}\
         <section><details><summary>The whole OpenAPI document</summary><pre>{whole}</pre></details></section></main>"
    );
    document("Floe's HTTP API", &body, "")
}
