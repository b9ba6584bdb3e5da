//! Which handler has which path, and what all answers have in common.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse as _, Response},
    routing::{delete, get, post, put},
};
use floe_light::{Client, Objects};
use futures::FutureExt as _;
use tokio::sync::{Mutex, RwLock};
use tower_http::set_header::SetResponseHeaderLayer;

use crate::{
    Settings, SetupError,
    admission::{Queue, Uploads},
    blocklist::Blocklist,
    dashboard::{self, Overview},
    error::Cause,
    metrics::{self, Metrics},
    names, openapi, pages, publish,
    read::{self, ContentTypes},
    sites::{self, LastIds},
    wallet,
};

/// The headers of every answer that does not set them itself.
const DEFAULT_HEADERS: [(HeaderName, &str); 5] = [
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_EXPOSE_HEADERS, "*"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    // What users have stored runs no script, and has an origin of its own.
    (header::CONTENT_SECURITY_POLICY, "sandbox"),
];

pub(crate) struct Shared {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) blocklist: Arc<Blocklist>,
    pub(crate) reads: Queue,
    pub(crate) uploads: Uploads,
    pub(crate) repeats: publish::Repeats,
    pub(crate) objects: Objects,
    pub(crate) content_types: ContentTypes,
    pub(crate) overview: Overview,
    pub(crate) metrics: Metrics,
    pub(crate) last_site_ids: LastIds,
    /// A deletion holds this for writing. It could otherwise take packs that a folder under way is going to share.
    pub(crate) deletions: RwLock<()>,
    /// Listing reads all of the wallet's registrations, so one request does it at a time.
    pub(crate) listing: Mutex<()>,
}

impl Shared {
    pub(crate) fn new(client: Client, settings: Settings) -> Result<Self, SetupError> {
        let blocklist =
            Arc::new(Blocklist::new(settings.blocklist.clone(), settings.blocklist_file.clone())?);
        let list = blocklist.clone();
        let filter = move |blob| {
            let list = list.clone();
            async move { list.check(blob).await }.boxed()
        };
        Ok(Self {
            blocklist,
            reads: Queue::new(settings.reads),
            uploads: Uploads::new(settings.uploads, settings.small_uploads),
            repeats: publish::Repeats::default(),
            objects: Objects::for_server(client.clone(), settings.cache_size, Arc::new(filter)),
            content_types: ContentTypes::default(),
            overview: Overview::default(),
            metrics: Metrics::default(),
            last_site_ids: LastIds::default(),
            deletions: RwLock::default(),
            listing: Mutex::default(),
            client,
            settings,
        })
    }

    /// A client that pays no more than one upload may cost.
    pub(crate) fn client_for_one_payment(&self) -> Client {
        self.settings.max_cost.into_iter().fold(self.client.clone(), Client::with_max_cost)
    }
}

pub(crate) fn router(shared: Arc<Shared>) -> Router {
    let routes = Router::new()
        .route("/", get(pages::dashboard))
        .route("/assets/{name}", get(pages::script))
        .route("/metrics", get(metrics::report))
        .route("/v1/ids/{id}", get(read::describe::id))
        .route("/status", get("OK"))
        .route("/v1/api", get(openapi::page))
        .route("/v1/api.json", get(openapi::json))
        .route("/v1/network", get(dashboard::overview))
        .route("/v1/blobs", put(publish::blob))
        .route("/v1/quilts", put(publish::quilt))
        .route("/v1/folders", put(publish::folder::put))
        .route("/v1/wallet", get(wallet::list))
        .route("/v1/wallet/{id}", delete(wallet::delete))
        .route("/v1/wallet/{id}/extend", post(wallet::extend))
        .route("/v1/blobs/{blob_id}", get(read::blobs::by_id))
        .route("/v1/blobs/{blob_id}/byte-range", get(read::blobs::byte_range))
        .route("/v1/blobs/by-object-id/{object_id}", get(read::blobs::by_object_id))
        .route("/v1alpha/blobs/{blob_id}/stream", get(read::blobs::stream))
        .route("/v1alpha/blobs/concat", get(read::concat::by_query).post(read::concat::by_body))
        .route("/v1/blobs/by-quilt-patch-id/{patch_id}", get(read::patches::by_id))
        .route("/v1/blobs/by-quilt-id/{quilt_id}/{*identifier}", get(read::patches::by_name))
        .route("/v1/quilts/{quilt_id}/patches", get(read::patches::list))
        .method_not_allowed_fallback(async || {
            Cause::Method.because("this route has no such method; see /v1/api")
        })
        .fallback(async || {
            Cause::NotFound("ROUTE_NOT_FOUND").because("there is no such route; see /v1/api")
        })
        .layer(middleware::from_fn(names::refuse_unresolved))
        .layer(middleware::from_fn(answer_preflight))
        .layer(middleware::from_fn_with_state(shared.clone(), metrics::observe))
        .with_state(shared.clone());
    let router = Router::new()
        .fallback_service(routes)
        .layer(middleware::from_fn_with_state(shared.clone(), names::resolve_in_path))
        .layer(middleware::map_response(json_errors));
    let router = DEFAULT_HEADERS.into_iter().fold(router, |router, (name, value)| {
        router.layer(SetResponseHeaderLayer::if_not_present(name, HeaderValue::from_static(value)))
    });
    sites::in_front_of(router, shared)
}

/// Allows every header with `*`, as Walrus does, and adds `authorization` for a page that asks for it.
/// tower-http's `CorsLayer` can only send a fixed list or repeat the request's, so it does not fit.
async fn answer_preflight(request: Request, next: Next) -> Response {
    let asked = request
        .headers()
        .get(header::ACCESS_CONTROL_REQUEST_HEADERS)
        .and_then(|names| names.to_str().ok());
    // Browsers do not let `*` stand for this header.
    let has_token = asked.is_some_and(|names| names.to_ascii_lowercase().contains("authorization"));
    match *request.method() {
        Method::OPTIONS => [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "*"),
            (
                header::ACCESS_CONTROL_ALLOW_HEADERS,
                if has_token { "*, authorization" } else { "*" },
            ),
            (header::ACCESS_CONTROL_MAX_AGE, "86400"),
        ]
        .into_response(),
        _ => next.run(request).await,
    }
}

/// The router refuses a path that is not UTF-8 in plain text. This gives that error the usual form.
async fn json_errors(response: Response) -> Response {
    let is_json =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if response.status() == StatusCode::BAD_REQUEST && !is_json {
        return Cause::Malformed.because("the path is not UTF-8").into_response();
    }
    response
}
