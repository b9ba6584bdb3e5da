//! The media type of a blob that is asked for by its ID.
//!
//! A type is an attribute of a registration, and anyone can register any blob again. So only one
//! wallet decides: the gateway's own if it has the blob, and otherwise the first that stored it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use floe_chain::{BlobState, Chain, ChainError, Registration};
use floe_codec::BlobId;
use floe_light::Client;
use floe_proto::RegistrationId;
use futures::future::try_join_all;
use moka::future::Cache;

/// The most blobs whose registrations are remembered. Their attributes are always read anew.
const MAX_REMEMBERED: u64 = 4096;
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
/// Of a blob's registrations, this many of the oldest are looked at, and as many of the newest.
const EXAMINED: usize = 4;

/// The media type among some attributes or tags.
pub(crate) fn type_in(pairs: &BTreeMap<String, String>) -> Option<&str> {
    pairs.iter().find(|(key, _)| key.eq_ignore_ascii_case("content-type")).map(|(_, kind)| &**kind)
}

/// Remembers which registrations decide the type of each blob.
pub(crate) struct ContentTypes(Cache<BlobId, Vec<RegistrationId>>);

impl Default for ContentTypes {
    fn default() -> Self {
        Self(Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(REMEMBERED_FOR).build())
    }
}

impl ContentTypes {
    /// This has to be called when a blob has got another registration.
    pub(crate) async fn forget(&self, id: BlobId) {
        self.0.invalidate(&id).await;
    }

    pub(super) async fn of(
        &self,
        client: &Client,
        id: BlobId,
    ) -> Result<Option<String>, ChainError> {
        let Ok(chain) = client.chain() else { return Ok(None) };
        let lookup = Box::pin(deciding_registrations(client, chain, id));
        let registrations = self.0.try_get_with(id, lookup).await.map_err(Arc::unwrap_or_clone)?;
        for registration in registrations {
            if let Some(kind) = type_in(&chain.attributes(registration).await?) {
                return Ok(Some(kind.to_owned()));
            }
        }
        Ok(None)
    }
}

/// The certified registrations of the wallet that decides, oldest first. All users of a gateway
/// share its wallet, and the oldest type keeps a later upload from changing that of an earlier one.
async fn deciding_registrations(
    client: &Client,
    chain: &Chain,
    id: BlobId,
) -> Result<Vec<RegistrationId>, ChainError> {
    let wallet = client.account().ok().map(|account| account.address());
    let own = async {
        let Some(wallet) = wallet else { return Ok(None) };
        Ok(chain.latest_registration(wallet, id).await?.registration)
    };
    let (own, mut logged) = tokio::try_join!(own, chain.certified_registrations(id))?;
    if logged.len() > 2 * EXAMINED {
        logged.drain(EXAMINED..logged.len() - EXAMINED);
    }
    logged.retain(|number| own.is_none_or(|own| own.id != *number));
    let others = try_join_all(logged.into_iter().map(|number| chain.registration(number))).await?;
    let mut all: Vec<Registration> =
        others.into_iter().filter_map(|seen| seen.registration).chain(own).collect();
    all.retain(|found| found.blob == id && found.state == BlobState::Certified);
    all.sort_by_key(|found| found.id);
    let decides = all.iter().find(|found| Some(found.owner) == wallet).or(all.first());
    let owner = decides.map(|found| found.owner);
    Ok(all.iter().filter(|found| Some(found.owner) == owner).map(|found| found.id).collect())
}
