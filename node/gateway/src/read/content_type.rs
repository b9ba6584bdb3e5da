//! The media type of a blob that is asked for by its ID.
//!
//! A type is an attribute of a registration, and anyone can register any blob again. So one wallet's
//! word counts: the gateway's own if it has the blob, and otherwise that of the first to store it.

use std::{
    collections::BTreeMap,
    num::NonZeroUsize,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_chain::{BlobState, Chain, ChainError, Registration};
use floe_codec::BlobId;
use floe_light::Client;
use floe_proto::RegistrationId;
use futures::future::try_join_all;
use lru::LruCache;
use tokio::time::Instant;

/// The blobs whose registrations are remembered, and for how long. Their attributes are always read anew.
const REMEMBERED: (NonZeroUsize, Duration) =
    (NonZeroUsize::new(4096).unwrap(), Duration::from_secs(60));
/// Of a blob's registrations, this many of the oldest are looked at, and as many of the newest.
const EXAMINED: usize = 4;

/// The media type among some attributes or tags.
pub(crate) fn type_in(pairs: &BTreeMap<String, String>) -> Option<&str> {
    pairs.iter().find(|(key, _)| key.eq_ignore_ascii_case("content-type")).map(|(_, kind)| &**kind)
}

type Remembered = LruCache<BlobId, (Vec<RegistrationId>, Instant)>;

pub(crate) struct ContentTypes(Mutex<Remembered>);

impl Default for ContentTypes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED.0)))
    }
}

impl ContentTypes {
    fn remembered(&self) -> MutexGuard<'_, Remembered> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// To be called when a blob has got another registration.
    pub(crate) fn forget(&self, id: BlobId) {
        self.remembered().pop(&id);
    }

    pub(super) async fn of(
        &self,
        client: &Client,
        id: BlobId,
    ) -> Result<Option<String>, ChainError> {
        let Ok(chain) = client.chain() else { return Ok(None) };
        let known =
            self.remembered().get(&id).filter(|(_, at)| at.elapsed() < REMEMBERED.1).cloned();
        let registrations = match known {
            Some((registrations, _)) => registrations,
            None => {
                let found = deciding_registrations(client, chain, id).await?;
                self.remembered().put(id, (found.clone(), Instant::now()));
                found
            }
        };
        for registration in registrations {
            if let Some(kind) = type_in(&chain.attributes(registration).await?) {
                return Ok(Some(kind.to_owned()));
            }
        }
        Ok(None)
    }
}

/// The certified registrations of the wallet whose word counts, oldest first. All users of a gateway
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
