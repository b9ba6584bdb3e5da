//! Reading the notices from the chain, and their bytes from its logs or from members.

use std::time::Duration;

use bytes::Bytes;
use floe_chain::ChainError;
use floe_proto::{DkgMessage, PeerId, Round};
use futures::{StreamExt as _, future::select_ok, stream};
use rand::seq::IteratorRandom as _;
use tokio::time::timeout;

use super::ChallengeDriver;

/// Notices that are fetched at once.
const AT_ONCE: usize = 8;
/// The members that are asked beside a notice's author, and how long they get.
const OTHER_SOURCES: (usize, Duration) = (2, Duration::from_secs(2));

/// The notices that were last read, and the chain's hash over them.
#[derive(Default)]
pub(super) struct BulletinBoard([u8; 32], Vec<DkgMessage>);

impl BulletinBoard {
    /// The notices of `round`, unless the chain has moved on. Their bytes go to the shared `payloads`.
    pub(super) async fn read(
        &mut self,
        driver: &ChallengeDriver,
        round: &Round,
    ) -> Result<Option<Vec<DkgMessage>>, ChainError> {
        if self.0 != round.board {
            let Some(notices) = driver.index.dkg_messages(round.board).await? else {
                return Ok(None);
            };
            *self = Self(round.board, notices);
        }
        let mut missing: Vec<DkgMessage> = self.1.clone();
        missing.retain(|notice| !driver.state.payloads.borrow().contains_key(&notice.hash));
        let keep = async |notice: DkgMessage| match fetch(driver, &notice).await {
            Some(payload) => {
                driver.state.payloads.send_modify(|known| drop(known.insert(notice.hash, payload)))
            }
            None => driver.metrics.note_error(format_args!(
                "neither the chain's logs nor a member has the notice in block {}",
                notice.block
            )),
        };
        stream::iter(missing).for_each_concurrent(AT_ONCE, keep).await;
        Ok(Some(self.1.clone()))
    }
}

async fn fetch(driver: &ChallengeDriver, notice: &DkgMessage) -> Option<Bytes> {
    if let Ok(Some(payload)) = driver.index.dkg_payload(notice).await {
        return Some(payload.into());
    }
    let committee = driver.index.committee();
    let connected = committee.peer_ids().filter(|peer| driver.network.is_connected(*peer));
    let mut peers: Vec<PeerId> = connected.sample(&mut rand::rng(), OTHER_SOURCES.0);
    peers.extend(
        committee.peer_ids().nth(notice.seat.0.into()).filter(|author| *author != driver.peer),
    );
    let asks = Vec::from_iter(
        peers.into_iter().map(|peer| Box::pin(driver.network.notice(peer, notice.hash))),
    );
    let first = (!asks.is_empty()).then(|| select_ok(asks))?;
    Some(timeout(OTHER_SOURCES.1, first).await.ok()?.ok()?.0)
}
