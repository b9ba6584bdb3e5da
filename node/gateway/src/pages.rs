//! The gateway's own pages and their scripts.

use axum::{
    extract::Path,
    http::header,
    response::{Html, IntoResponse as _, Response},
};

use crate::error::{ApiError, Cause};

const STYLE: &str = include_str!("../assets/style.css");
const SCRIPTS: [(&str, &str); 9] = [
    ("dashboard.js", include_str!("../assets/dashboard.js")),
    ("api.js", include_str!("../assets/api.js")),
    ("dom.js", include_str!("../assets/dom.js")),
    ("fetching.js", include_str!("../assets/fetching.js")),
    ("folders.js", include_str!("../assets/folders.js")),
    ("format.js", include_str!("../assets/format.js")),
    ("network.js", include_str!("../assets/network.js")),
    ("uploads.js", include_str!("../assets/uploads.js")),
    ("wallet.js", include_str!("../assets/wallet.js")),
];

/// A page around `body`. Stored files have the same origin, so its policy goes by a nonce: only
/// `script` may run, with the modules that it imports.
pub(crate) fn document(title: &str, body: &str, script: Option<&str>) -> Response {
    let nonce = hex::encode(rand::random::<[u8; 16]>());
    let policy = format!(
        "default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let script = script.map(|path| {
        format!("<script type=\"module\" nonce=\"{nonce}\" src=\"{path}\"></script>\n")
    });
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<link rel=\"icon\" href=\"data:,\">\n<style nonce=\"{nonce}\">{STYLE}</style>\n{body}\n{}</html>\n",
        script.unwrap_or_default()
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page)).into_response()
}

pub(crate) async fn dashboard() -> Response {
    document("Floe", include_str!("../assets/dashboard.html"), Some("assets/dashboard.js"))
}

pub(crate) async fn script(Path(name): Path<String>) -> Result<Response, ApiError> {
    let found = SCRIPTS.iter().find(|(known, _)| *known == name);
    let (_, text) = found
        .ok_or_else(|| Cause::NotFound("ROUTE_NOT_FOUND").because("there is no such script"))?;
    Ok(([(header::CONTENT_TYPE, "text/javascript; charset=utf-8")], *text).into_response())
}
