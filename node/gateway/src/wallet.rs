//! The routes that list, extend and delete what the gateway's wallet has stored.
//!
//! All users of a gateway share its wallet, so these reach one another's files. They have the guards of an upload, and
//! the operator has to allow them too.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
    http::{header, request::Parts},
};
use floe_chain::{BlobState, ChainError};
use floe_codec::AnyId;
use floe_light::{
    Error, Objects,
    objects::{OwnedObject, Site, SiteVersion},
};
use floe_proto::Epoch;
use serde_json::{Value, json};

use crate::{
    error::{ApiError, Cause},
    ids::parse_id,
    jwt::Claims,
    publish::{self, run_to_end},
    query::Query,
    routes::Shared,
};

/// Fails unless the request may manage the wallet's objects. It does not spend the token.
pub(crate) fn authorize(shared: &Shared, request: &Parts) -> Result<Option<Claims>, ApiError> {
    let claims = publish::authorize(shared, request)?;
    if !shared.settings.allows_managing {
        return Err(Cause::Denied("MANAGING_NOT_ALLOWED")
            .because("this gateway lets nobody manage its wallet's files; its operator can allow that with --allow-managing"));
    }
    claims.iter().try_for_each(Claims::check_managing).map(|()| claims)
}

/// What is wrong with the request, and is no fault of the gateway's.
fn refusal(error: Error) -> ApiError {
    match error {
        Error::NotOwner(_) => {
            Cause::Denied("NOT_OWNER").because("this gateway's wallet has not stored that")
        }
        Error::Permanent { .. } | Error::InUse { .. } | Error::Object(_) => {
            Cause::Invalid("NOT_ALLOWED_FOR_OBJECT").because(error)
        }
        error => error.into(),
    }
}

pub(crate) async fn list(
    State(shared): State<Arc<Shared>>,
    request: Parts,
) -> Result<Json<Value>, ApiError> {
    authorize(&shared, &request)?;
    // A browser names no origin when a page merely embeds a URL.
    let is_foreign = request
        .headers
        .get("sec-fetch-site")
        .is_some_and(|site| site == "cross-site" || site == "same-site");
    if is_foreign && !request.headers.contains_key(header::ORIGIN) {
        return Err(
            Cause::Denied("ORIGIN_NOT_ALLOWED").because("another page may not embed this list")
        );
    }
    let _turn = (shared.reads.admit().await?, shared.listing.lock().await);
    let (objects, owner) =
        (Objects::new(shared.client.clone()), shared.client.account()?.address());
    let owned = objects.group(&objects.registrations(false).await?).await;
    let sites = match objects.sites_among(&owned).await {
        Err(Error::Chain(ChainError::Unsupported { .. })) => Vec::new(),
        sites => sites?,
    };
    let describe = |object: &OwnedObject| {
        let own = &object.registration;
        json!({
            "id": object.id.to_string(),
            "kind": if matches!(object.id, AnyId::Packed(_) | AnyId::Folder(_)) { "folder" } else { "file" },
            "size": object.size,
            "end_epoch": object.end_epoch().0,
            "permanent": own.permanent,
            "certified": own.state == BlobState::Certified,
        })
    };
    let describe_site = |site: &Site| {
        let version = |version: &SiteVersion| json!({ "version": version.number, "id": version.id.to_string() });
        json!({
            "name": site.name.to_string(),
            "label": site.name.label(owner),
            "id": site.id.to_string(),
            "versions": site.versions.iter().map(version).collect::<Value>(),
        })
    };
    Ok(Json(json!({
        "address": owner.to_string(),
        "objects": owned.iter().rev().map(describe).collect::<Value>(),
        "sites": sites.iter().map(describe_site).collect::<Value>(),
    })))
}

/// Admits a change as an upload is admitted, and runs it to its end.
async fn change<F>(
    shared: Arc<Shared>,
    claims: Option<Claims>,
    work: impl FnOnce(Objects) -> F,
) -> Result<Json<Value>, ApiError>
where
    F: Future<Output = Result<Value, Error>> + Send + 'static,
{
    let permit = shared.uploads.admit(false).await?;
    shared.settings.jwt.as_ref().zip(claims).map_or(Ok(()), |(jwt, claims)| jwt.spend(&claims))?;
    let work = Box::pin(work(Objects::new(shared.client_for_one_payment())));
    run_to_end(async move { (work.await.map_err(refusal), permit).0 }).await.map(Json)
}

pub(crate) async fn extend(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Json<Value>, ApiError> {
    let (claims, id, mut query) =
        (authorize(&shared, &request)?, parse_id(&id)?, Query::of(&request.uri));
    let epochs: u32 = query.number("epochs")?.unwrap_or(1);
    query.finish()?;
    claims.iter().try_for_each(|claims| claims.check_order(epochs, None))?;
    shared.blocklist.check(id.blob()).await?;
    let extend = async move |objects: Objects| {
        let floe_light::Stored { end_epoch: Epoch(end), cost, .. } =
            objects.extend(&id, epochs).await?;
        Ok(json!({ "id": id.to_string(), "end_epoch": end, "cost": cost.to_string() }))
    };
    change(shared, claims, extend).await
}

pub(crate) async fn delete(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Json<Value>, ApiError> {
    let (claims, id) = (authorize(&shared, &request)?, parse_id(&id)?);
    Query::of(&request.uri).finish()?;
    let gateway = shared.clone();
    let delete = async move |objects: Objects| {
        let _alone = gateway.deletions.write().await;
        let state = objects.delete(&id).await?;
        Ok(json!({ "id": id.to_string(), "state": state.to_string() }))
    };
    change(shared, claims, delete).await
}
