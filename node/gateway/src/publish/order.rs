//! Parsing an upload's query, storing the blob as it asks, and reporting the result in the JSON of Walrus.

use std::slice;

use axum::http::header;
use floe_chain::{BlobState, ChainError, EpochState, Registration};
use floe_codec::Encoding;
use floe_light::{Client, Error, Outcome, StoreOptions};
use floe_proto::{Address, U256};
use serde_json::{Value, json};

use super::repeats::Attempt;
use crate::{
    error::{ApiError, Cause},
    ids::{parse_address, storage_id},
    query::Query,
    read,
};

#[derive(Debug)]
pub(crate) struct Order {
    pub(super) options: StoreOptions,
    pub(super) receiver: Option<Address>,
    /// The media type to keep as an attribute of the registration.
    pub(super) content_type: Option<String>,
    is_forced: bool,
    may_reuse: bool,
    is_shared: bool,
}

impl Order {
    pub(crate) fn parse(mut query: Query) -> Result<Self, ApiError> {
        let epochs =
            query.take_with("epochs", "a whole number of 1 or more", |text| text.parse().ok())?;
        let mut options = StoreOptions::for_epochs(epochs.unwrap_or(1));
        // A client that sends both as false has just spelled out the defaults of Walrus.
        let (permanent, deletable) = (query.boolean("permanent")?, query.boolean("deletable")?);
        options.permanent = permanent.unwrap_or(deletable == Some(false));
        let address = "0x and an address of 20 bytes, which may be padded to 32";
        let order = Self {
            options,
            receiver: query.take_with("send_object_to", address, parse_address)?,
            content_type: None,
            is_forced: query.flag("force")?,
            may_reuse: query.flag("reuse_resources")?,
            is_shared: query.flag("share")?,
        };
        query.take_with("encoding_type", "RS2", |name| (name == "RS2").then_some(()))?;
        query.text("quilt_version")?;
        query.finish()?;
        if deletable == Some(true) && options.permanent {
            Err(Cause::Invalid("INVALID_BLOB_PERSISTENCE")
                .because("a blob can't be both deletable and permanent"))
        } else if order.is_shared && order.receiver.is_some() {
            Err(Cause::Malformed.because("a blob can't be both shared and sent to an address"))
        } else {
            Ok(order)
        }
    }

    pub(super) async fn execute(
        &self,
        client: &Client,
        blob: &Encoding,
        attempt: &mut Attempt<'_>,
    ) -> Result<Value, ApiError> {
        let (chain, wallet) = (client.chain()?, client.account()?.address());
        let (owner, has_key) = (self.receiver.unwrap_or(wallet), attempt.has_key());
        client.refresh_receipt(blob, self.options, owner, &mut attempt.receipt, has_key).await?;
        // If an earlier attempt has paid, this one finishes that registration and reports it as new. It must
        // not answer `alreadyCertified`, which the first attempt would not have done either.
        let is_forced = self.is_forced || attempt.receipt.is_paid();
        let status = chain.blob(blob.id()).await?;
        attempt.allow_resuming(status.last_registration);
        let end = status.epoch.0.saturating_add(self.options.epochs);
        if status.state == BlobState::Invalid {
            return Err(
                Cause::Internal.because(format_args!("blob {} is marked invalid", blob.id()))
            );
        } else if self.options.permanent
            && !is_forced
            && status.permanent_until.0 >= end
            && let Some(event) = chain.permanence(blob.id(), &status).await?
        {
            client.ensure_held(slice::from_ref(blob)).await?;
            let event = json!({ "txDigest": bs58::encode(event.transaction).into_string(), "eventSeq": event.index.to_string() });
            let (id, end) = (blob.id().to_string(), status.permanent_until.0);
            return Ok(
                json!({ "alreadyCertified": { "blobId": id, "event": event, "endEpoch": end } }),
            );
        }
        // `Client::store` registers nothing if another wallet's permanent registration covers the term,
        // and the answer would then have no object to name. In that case the blob is registered anew.
        if self.may_reuse && !is_forced && self.receiver.is_none() {
            let before = match client.longest_registration(blob.id()).await {
                Err(Error::NotFound { .. } | Error::NotOwner(_)) => None,
                found => Some(found?),
            };
            if status.permanent_until.0 < end
                || before.is_some_and(|own| {
                    own.end_epoch.0 >= end && own.permanent >= self.options.permanent
                })
            {
                return self.reuse(client, blob, before).await;
            }
        }
        let (own, cost) =
            client.store_with_receipt(blob, self.options, owner, &mut attempt.receipt).await?;
        self.created(
            client,
            blob,
            own,
            cost,
            ("registerFromScratch", Some(("epochsAhead", self.options.epochs))),
        )
        .await
    }

    /// Stores a blob with storage that the wallet owns. `before` is the wallet's live registration of the blob,
    /// if it has one, which is then reused or extended.
    async fn reuse(
        &self,
        client: &Client,
        blob: &Encoding,
        before: Option<Registration>,
    ) -> Result<Value, ApiError> {
        let (chain, stored) = (client.chain()?, client.store(blob, self.options).await?);
        let own = client.longest_registration(blob.id()).await?;
        if own.state != BlobState::Certified {
            return Err(Error::Overtaken.into());
        }
        let added = Some((
            "epochsExtended",
            own.end_epoch.0.saturating_sub(before.unwrap_or(own).end_epoch.0),
        ));
        let operation = match (stored.outcome, before) {
            (Outcome::AlreadyStored | Outcome::Repaired, _) => {
                let (id, object) = (own.blob.to_string(), own.id.object_id());
                return Ok(
                    json!({ "alreadyCertified": { "blobId": id, "object": object, "endEpoch": own.end_epoch.0 } }),
                );
            }
            (Outcome::Extended, _) => ("reuseAndExtend", added),
            (_, Some(before)) if before.end_epoch < own.end_epoch => {
                ("reuseAndExtendNonCertified", added)
            }
            (_, Some(_)) => ("reuseRegistration", None),
            _ if stored.cost < self.full_cost(chain.clock().await?, stored.stored_size) => {
                ("reuseStorage", None)
            }
            _ => ("registerFromScratch", Some(("epochsAhead", self.options.epochs))),
        };
        self.created(client, blob, own, stored.cost, operation).await
    }

    fn full_cost(&self, clock: EpochState, stored_size: u64) -> U256 {
        clock.cost(stored_size, self.options.epochs).saturating_add(clock.write_cost(stored_size))
    }

    async fn created(
        &self,
        client: &Client,
        blob: &Encoding,
        own: Registration,
        cost: U256,
        (operation, epochs): (&str, Option<(&str, u32)>),
    ) -> Result<Value, ApiError> {
        let size = blob.metadata().layout().stored_size();
        let mut details = json!({ "encodedLength": size });
        epochs.into_iter().for_each(|(name, count)| details[name] = count.into());
        // It is stored and paid for, so a chain that fails now must not fail the request.
        let certified =
            client.chain()?.blob(own.blob).await.ok().and_then(|status| status.certified_in);
        let storage = json!({ "id": storage_id(own.id), "startEpoch": own.start_epoch.0, "endEpoch": own.end_epoch.0, "storageSize": size });
        let mut result = json!({
            "blobObject": {
                "id": own.id.object_id(),
                "registeredEpoch": own.start_epoch.0,
                "blobId": own.blob.to_string(),
                "size": own.length,
                "encodingType": "RS2",
                "certifiedEpoch": certified.map(|epoch| epoch.0),
                "storage": storage,
                "deletable": !own.permanent,
            },
            "resourceOperation": { operation: details },
            "cost": cost.saturating_to::<u64>(),
        });
        if self.is_shared {
            result["sharedBlobObject"] = own.id.object_id().into();
        }
        if let Some(kind) = &self.content_type {
            result["contentType"] = keep_type(client, own, kind).await.into();
        }
        Ok(json!({ "newlyCreated": result }))
    }
}

/// Gives a registration a media type unless it has one, and returns the type that it then has. Only its
/// owner can do that. A failure must not fail the request, whose client would then pay again.
async fn keep_type(client: &Client, own: Registration, kind: &str) -> Option<String> {
    let account = client.account().ok().filter(|account| account.address() == own.owner)?;
    let keep = async {
        if let Some(known) = read::type_in(&account.chain().attributes(own.id).await?) {
            return Ok(known.to_owned());
        }
        let attribute = [(header::CONTENT_TYPE.to_string(), kind.to_owned())];
        account.set_attributes(own.id, &attribute).await.map(|()| kind.to_owned())
    };
    let kept: Result<String, ChainError> = keep.await;
    kept.inspect_err(
        |error| tracing::warn!(blob = %own.blob, %error, "can't keep an upload's type"),
    )
    .ok()
}
