//! The media type of a blob that is asked for by its ID.
//!
//! A type is an attribute of a registration, and anyone can register any blob again. So only one
//! wallet decides: the gateway's own if it has the blob, and otherwise the first that stored it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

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
        let mut just_read: Option<Vec<Option<String>>> = None;
        let lookup = Box::pin(async {
            let (registrations, types) =
                deciding_registrations(client, chain, id).await?.into_iter().unzip();
            just_read = Some(types);
            Ok::<_, ChainError>(registrations)
        });
        let registrations = self.0.try_get_with(id, lookup).await.map_err(Arc::unwrap_or_clone)?;
        if let Some(types) = just_read {
            return Ok(types.into_iter().flatten().next());
        }
        for number in registrations {
            if let Some(kind) = type_of(chain, number).await? {
                return Ok(Some(kind));
            }
        }
        Ok(None)
    }
}

async fn type_of(chain: &Chain, number: RegistrationId) -> Result<Option<String>, ChainError> {
    Ok(type_in(&chain.attributes(number).await?).map(str::to_owned))
}

/// The certified registrations of the wallet that decides, oldest first and each with its type. All users of a
/// gateway share its wallet, and the oldest type keeps a later upload from changing that of an earlier one.
async fn deciding_registrations(
    client: &Client,
    chain: &Chain,
    id: BlobId,
) -> Result<Vec<(RegistrationId, Option<String>)>, ChainError> {
    let wallet = client.account().ok().map(|account| account.address());
    let own = async {
        let Some(wallet) = wallet else { return Ok(None) };
        Ok(chain.latest_registration(wallet, id).await?.registration)
    };
    let (own, mut logged) = tokio::try_join!(own, chain.certified_registrations(id))?;
    if logged.len() > 2 * EXAMINED {
        logged.drain(EXAMINED..logged.len() - EXAMINED);
    }
    logged.extend(own.map(|own| own.id));
    // The types are read along with the registrations, which saves a round trip.
    let read = |number: RegistrationId| async move {
        let registration = async {
            match own.filter(|own| own.id == number) {
                Some(own) => Ok(Some(own)),
                None => Ok(chain.registration(number).await?.registration),
            }
        };
        let (registration, kind) = tokio::try_join!(registration, type_of(chain, number))?;
        Ok::<_, ChainError>(registration.map(|found| (found, kind)))
    };
    let all = try_join_all(BTreeSet::from_iter(logged).into_iter().map(read)).await?;
    let mut all: Vec<(Registration, Option<String>)> = all.into_iter().flatten().collect();
    all.retain(|(found, _)| found.blob == id && found.state == BlobState::Certified);
    let decides = all.iter().find(|(found, _)| Some(found.owner) == wallet).or(all.first());
    let owner = decides.map(|(found, _)| found.owner);
    all.retain(|(found, _)| Some(found.owner) == owner);
    Ok(all.into_iter().map(|(found, kind)| (found.id, kind)).collect())
}
