//! The OpenAPI document, as JSON and as a page.

use std::sync::{Arc, LazyLock};

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, header},
    response::{IntoResponse as _, Response},
};
use floe_chain::format_amount;
use serde_json::Value;

use crate::{Limit, Settings, pages::document, routes::Shared};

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

/// Where a parameter goes, its type, its limits and its default.
fn form_of(parameter: &Value) -> String {
    let schema = &parameter["schema"];
    let kind = schema["enum"].as_array().map_or(text(&schema["type"]), |choices| {
        Vec::from_iter(choices.iter().map(text)).join(" or ")
    });
    let mut facts = vec![format!("{kind} in the {}", text(&parameter["in"]))];
    facts.extend((parameter["required"] == true).then(|| "required".to_owned()));
    for (name, words) in [("minimum", "at least"), ("maximum", "at most"), ("default", "default")] {
        facts.extend(
            schema.get(name).map(|value| format!("{words} {}", escape(&value.to_string()))),
        );
    }
    facts.join(", ")
}

fn row(name: &str, form: &str, about: &str) -> String {
    let form =
        if form.is_empty() { String::new() } else { format!("<p class=\"note\">{form}</p>") };
    format!("<tr><td><code>{name}</code><td>{about}{form}")
}

fn section(path: &str, method: &str, operation: &Value) -> String {
    let parameters = operation["parameters"].as_array().into_iter().flatten().map(resolved);
    let mut rows: String = parameters
        .map(|about| row(&text(&about["name"]), &form_of(about), &text(&about["description"])))
        .collect();
    let described = |name: &str, about: &Value| {
        let types = Vec::from_iter(members(&about["content"]).map(|(kind, _)| escape(kind)));
        row(&escape(name), &types.join(", "), &text(&about["description"]))
    };
    rows.extend(operation.get("requestBody").map(|about| described("body", about)));
    rows.extend(
        members(&operation["responses"]).map(|(code, about)| described(code, resolved(about))),
    );
    let (method, path, summary) =
        (method.to_uppercase(), escape(path), text(&operation["summary"]));
    format!(
        "<section><h2><code>{method} {path}</code></h2><p>{summary}</p><table>{rows}</table></section>\n"
    )
}

/// What the operator of this gateway has chosen.
fn limits(settings: &Settings, publishes: bool) -> String {
    let bytes = |count: u64| format!("up to {count} bytes");
    let queue =
        |limit: Limit| format!("{} at a time, and {} more may wait", limit.running, limit.queued);
    let allowed = match &settings.allowed_headers[..] {
        [] => "none".to_owned(),
        names => names.join(", "),
    };
    let uploads = match (publishes, &settings.jwt) {
        (false, _) => "none, since it only reads".to_owned(),
        (true, None) => queue(settings.uploads),
        (true, Some(_)) => queue(settings.uploads) + "; each needs a bearer token",
    };
    let tags = if settings.allows_all_tags { "all that are safe as headers" } else { &allowed };
    let rows = [
        ("Uploads", &*uploads),
        (
            "Further uploads of up to 256 KiB",
            &format!("{} at a time", if publishes { settings.small_uploads } else { 0 }),
        ),
        ("A blob's body", &bytes(settings.max_body)),
        ("A quilt's or a folder's form", &bytes(settings.max_quilt_body)),
        (
            "The cost of one upload",
            &settings.max_cost.map_or("any".into(), |wei| format!("up to {}", format_amount(wei))),
        ),
        ("Reads", &queue(settings.reads)),
        ("One read", &settings.max_read.map_or("of any size".into(), bytes)),
        ("Attributes as headers", &allowed),
        ("Tags as headers", tags),
    ];
    let rows =
        String::from_iter(rows.map(|(name, value)| format!("<tr><td>{name}<td>{}", escape(value))));
    format!(
        "<section id=\"limits\"><h2>This gateway's limits</h2><table>{rows}</table></section>\n"
    )
}

pub(crate) async fn page(State(shared): State<Arc<Shared>>, request: HeaderMap) -> Response {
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
    let limits = limits(&shared.settings, shared.client.account().is_ok());
    let body = format!(
        "<header><h1>Floe's HTTP API</h1><nav><a href=\"../\">Dashboard</a> <a href=\"api.json\">OpenAPI as JSON</a></nav></header>\n\
         <main class=\"manual\"><p>{about}</p>\n{limits}{sections}\
         <section><details><summary>The whole OpenAPI document</summary><pre>{whole}</pre></details></section></main>"
    );
    document("Floe's HTTP API", &body, None)
}
