//! The routes that store. All that can be refused is refused before anything is paid.

pub(crate) mod body;
mod form;
pub(crate) mod order;

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{header, request::Parts},
};
use floe_codec::{AnyId, BlobId, Content, Spool, quilt::Entry};
use serde_json::{Value, json};

use self::order::Order;
use crate::{
    admission::Turn,
    error::{ApiError, Cause},
    jwt::Claims,
    origins,
    query::Query,
    routes::Shared,
};

/// An upload that has been admitted.
struct Upload {
    shared: Arc<Shared>,
    order: Order,
    claims: Option<Claims>,
    turn: Turn,
}

impl Upload {
    /// `is_blob` says that the body is what will be stored.
    async fn admit(
        shared: Arc<Shared>,
        request: &Parts,
        limit: u64,
        is_blob: bool,
    ) -> Result<Self, ApiError> {
        if shared.client.account().is_err() {
            return Err(Cause::Denied("READ_ONLY")
                .because("this gateway only reads; store through another"));
        }
        origins::check(&shared.settings.allowed_origins, &request.headers)?;
        let jwt = shared.settings.jwt.as_ref();
        let claims = jwt.map(|jwt| jwt.verify(&request.headers)).transpose()?;
        let order = Order::parse(Query::of(&request.uri))?;
        let len: Option<u64> = request
            .headers
            .get(header::CONTENT_LENGTH)
            .and_then(|len| len.to_str().ok()?.parse().ok());
        if len.is_some_and(|len| len > limit) {
            return Err(body::too_large(limit));
        }
        if let Some(claims) = claims.as_ref().filter(|_| jwt.is_some_and(|jwt| jwt.checks_upload)) {
            claims.check_order(order.options.epochs, order.receiver)?;
            len.filter(|_| is_blob).map_or(Ok(()), |len| claims.check_size(len))?;
        }
        // A token that meets a full queue can be used again.
        let turn = shared.uploads.admit().await?;
        jwt.zip(claims.as_ref()).map_or(Ok(()), |(jwt, claims)| jwt.spend(claims))?;
        Ok(Self { shared, order, claims, turn })
    }

    async fn store(self, data: Content) -> Result<(BlobId, Value), ApiError> {
        let Self { shared, order, claims, turn } = self;
        claims.map_or(Ok(()), |claims| claims.check_size(data.len()))?;
        // What is paid for is seen through, even if the client has gone.
        let storing = tokio::spawn(async move {
            let (_turn, blob) = (turn, shared.client.encode(data).await?);
            shared.check_blocklist(blob.id())?;
            Ok((blob.id(), order.carry_out(&shared.client, &blob).await?))
        });
        let stored: Result<(BlobId, Value), ApiError> =
            storing.await.map_err(|error| Cause::Internal.because(error))?;
        stored.map_err(|error| error.recast(Cause::Unavailable, Cause::Unconfirmed))
    }
}

pub(crate) async fn blob(
    State(shared): State<Arc<Shared>>,
    request: Parts,
    data: Body,
) -> Result<Json<Value>, ApiError> {
    let limit = shared.settings.max_body;
    let upload = Upload::admit(shared, &request, limit, true).await?;
    let data = body::collect(body::limited(data, limit), &Spool::default()).await?;
    Ok(Json(upload.store(data).await?.1))
}

pub(crate) async fn quilt(
    State(shared): State<Arc<Shared>>,
    request: Parts,
    form: Body,
) -> Result<Json<Value>, ApiError> {
    let limit = shared.settings.max_quilt_body;
    let upload = Upload::admit(shared, &request, limit, false).await?;
    let shards = upload.shared.client.chain()?.parameters().await?.shards;
    let (data, entries) = form::pack(shards, &request.headers, form, limit).await?;
    let (id, result) = upload.store(data).await?;
    let patch = |Entry { name, columns, .. }: Entry| {
        let range = [columns.start, columns.end];
        json!({ "identifier": name, "quiltPatchId": AnyId::Patch(id, columns).to_string(), "range": range })
    };
    Ok(Json(
        json!({ "blobStoreResult": result, "storedQuiltBlobs": entries.into_iter().map(patch).collect::<Value>() }),
    ))
}
