//! The routes that store. All that can be refused is refused before anything is paid.

pub(crate) mod body;
pub(crate) mod folder;
mod form;
pub(crate) mod order;
mod repeats;

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{header, request::Parts},
};
use floe_codec::{AnyId, BlobId, Content, SpillError, Spool, quilt::Entry};
use floe_p2p::compute;
use mime::Mime;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use self::order::Order;
pub(crate) use self::repeats::Repeats;
use crate::{
    admission::Permit,
    error::{ApiError, Cause},
    jwt::Claims,
    origins,
    query::Query,
    routes::Shared,
};

type Stored = Result<(BlobId, Value), ApiError>;

/// An upload that has been admitted.
struct Upload {
    shared: Arc<Shared>,
    order: Order,
    claims: Option<Claims>,
    idempotency_key: Option<[u8; 32]>,
    permit: Permit,
}

/// A blob up to this size takes little memory, and spends its time waiting for blocks.
const SMALL: u64 = 256 << 10;

/// Fails unless the request may spend the wallet. It does not spend the token.
pub(crate) fn authorize(shared: &Shared, request: &Parts) -> Result<Option<Claims>, ApiError> {
    if shared.client.account().is_err() {
        return Err(
            Cause::Denied("READ_ONLY").because("this gateway only reads; store through another")
        );
    }
    origins::check(&shared.settings.allowed_origins, &request.headers)?;
    shared.settings.jwt.as_ref().map(|jwt| jwt.verify(&request.headers)).transpose()
}

/// Runs a write in a task of its own, so that what is paid for is finished even if the client leaves.
pub(crate) async fn run_to_end(
    write: impl Future<Output = Result<Value, ApiError>> + Send + 'static,
) -> Result<Value, ApiError> {
    tokio::spawn(write)
        .await
        .map_err(|_| Cause::Internal.because("the write has failed"))?
        .map_err(unconfirmed)
}

impl Upload {
    /// `is_blob` says that the body is what will be stored.
    async fn admit(
        shared: Arc<Shared>,
        request: &Parts,
        query: Query,
        limit: u64,
        is_blob: bool,
    ) -> Result<Self, ApiError> {
        let (claims, jwt) = (authorize(&shared, request)?, shared.settings.jwt.as_ref());
        let mut order = Order::parse(query)?;
        order.content_type = declared_type(request).filter(|_| is_blob);
        if request.headers.contains_key(header::IF_MATCH) {
            return Err(
                Cause::Precondition.because("an upload replaces nothing, so no ETag can match")
            );
        }
        let idempotency_key =
            repeats::idempotency_key(&request.headers, claims.as_ref().map(Claims::subject))?;
        let len: Option<u64> = request
            .headers
            .get(header::CONTENT_LENGTH)
            .and_then(|len| len.to_str().ok()?.parse().ok());
        if len.is_some_and(|len| len > limit) {
            return Err(body::too_large(limit));
        }
        // The write checks the term too, but by then the token would have been spent.
        shared.client.check_term(order.options.epochs).await.map_err(unconfirmed)?;
        if let Some((jwt, claims)) = jwt.zip(claims.as_ref()) {
            claims.check_order(order.options.epochs, order.receiver)?;
            len.filter(|_| is_blob && jwt.checks_upload)
                .map_or(Ok(()), |len| claims.check_size(len))?;
        }
        // The token is spent only after admission, so one that meets a full queue can be used again.
        let permit = shared.uploads.admit(is_blob && len.is_some_and(|len| len <= SMALL)).await?;
        jwt.zip(claims.as_ref()).map_or(Ok(()), |(jwt, claims)| jwt.spend(claims))?;
        Ok(Self { shared, order, claims, idempotency_key, permit })
    }

    async fn store(self, data: Content) -> Stored {
        self.claims.as_ref().map_or(Ok(()), |claims| claims.check_size(data.len()))?;
        // The write runs in a task of its own, so that what is paid for is finished even if the client leaves.
        let (reply, answer) = oneshot::channel();
        tokio::spawn(self.store_and_reply(data, reply));
        answer
            .await
            .map_err(|_| Cause::Internal.because("the upload has failed"))?
            .map_err(unconfirmed)
    }

    async fn store_and_reply(self, data: Content, reply: oneshot::Sender<Stored>) {
        let Self { shared, order, idempotency_key, permit: _permit, .. } = self;
        let (len, mut attempt) = (data.len(), None);
        let stored = async {
            let blob = shared.client.encode(data).await?;
            shared.blocklist.check(blob.id()).await?;
            let attempt =
                attempt.insert(shared.repeats.begin(blob.id(), &order, idempotency_key).await?);
            let result = order.execute(&shared.client_for_one_payment(), &blob, attempt).await?;
            shared.content_types.forget(blob.id()).await;
            shared.metrics.stored_bytes.inc_by(len);
            Ok((blob.id(), result))
        };
        let stored: Stored = stored.await;
        let is_answered = stored.is_ok() & reply.send(stored).is_ok();
        attempt.into_iter().for_each(|attempt| attempt.end(is_answered));
    }
}

/// Walrus answers 504 to an upload for which too little of the network answers.
fn unconfirmed(error: impl Into<ApiError>) -> ApiError {
    error.into().replace_cause(Cause::Unavailable, Cause::Unconfirmed)
}

/// The request's `Content-Type`, unless it is one that clients send when they know nothing of the data.
fn declared_type(request: &Parts) -> Option<String> {
    const DEFAULTS: [&str; 2] = ["application/octet-stream", "application/x-www-form-urlencoded"];
    let text = request.headers.get(header::CONTENT_TYPE)?.to_str().ok()?;
    let kind: Mime = text.parse().ok()?;
    (!DEFAULTS.contains(&kind.essence_str())).then(|| text.to_owned())
}

/// Refuses files that would publish the key of the gateway's own wallet.
async fn check_for_key(shared: &Shared, files: Vec<Content>) -> Result<(), ApiError> {
    let scanner = shared.client.account()?.key_scanner();
    let scan = move || {
        files.iter().try_fold(false, |found, file| Ok(found || scanner.is_in_content(file)?))
    };
    let found: Result<bool, SpillError> = compute(scan).await;
    match found? {
        true => Err(Cause::Denied("SECRET_KEY").because(
            "the upload holds the key of this gateway's wallet, and anyone could read it",
        )),
        false => Ok(()),
    }
}

pub(crate) async fn blob(
    State(shared): State<Arc<Shared>>,
    request: Parts,
    data: Body,
) -> Result<Json<Value>, ApiError> {
    let limit = shared.settings.max_body;
    let upload = Upload::admit(shared, &request, Query::of(&request.uri), limit, true).await?;
    let data = body::collect(body::limited(data, limit), &Spool::default()).await?;
    check_for_key(&upload.shared, vec![data.clone()]).await?;
    Ok(Json(upload.store(data).await?.1))
}

pub(crate) async fn quilt(
    State(shared): State<Arc<Shared>>,
    request: Parts,
    form: Body,
) -> Result<Json<Value>, ApiError> {
    let limit = shared.settings.max_quilt_body;
    let upload = Upload::admit(shared, &request, Query::of(&request.uri), limit, false).await?;
    let shards = upload.shared.client.chain()?.parameters().await?.shards;
    let files = form::read(shards, &request.headers, form, limit).await?;
    check_for_key(&upload.shared, files.iter().map(|file| file.data.clone()).collect()).await?;
    let (data, entries) = form::pack(shards, files, limit).await?;
    let (id, result) = upload.store(data).await?;
    let patch = |Entry { name, columns, .. }: Entry| {
        let range = [columns.start, columns.end];
        json!({ "identifier": name, "quiltPatchId": AnyId::Patch(id, columns).to_string(), "range": range })
    };
    Ok(Json(
        json!({ "blobStoreResult": result, "storedQuiltBlobs": entries.into_iter().map(patch).collect::<Value>() }),
    ))
}
