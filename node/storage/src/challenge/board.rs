//! Reading the round's notices from the chain, and their bytes from its logs or from members.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use floe_chain::ChainError;
use floe_proto::{DkgMessage, PeerId, Round};
use futures::{StreamExt as _, future::select_ok, stream};
use rand::seq::IteratorRandom as _;
use tokio::time::timeout;

use crate::context::Context;

/// Notices that are fetched at once.
const AT_ONCE: usize = 8;
/// The members that are asked beside a notice's author, and how long they get.
const STAND_INS: (usize, Duration) = (2, Duration::from_secs(2));

/// The bytes of notices, by their hashes.
pub(crate) type Payloads = HashMap<[u8; 32], Bytes>;

/// The notices that were last read, and the chain's hash over them.
#[derive(Default)]
pub(super) struct Board([u8; 32], Vec<DkgMessage>);

impl Board {
    /// The notices of `round`, unless the chain has moved on. Their bytes go to the context.
    pub(super) async fn read(
        &mut self,
        context: &Context,
        round: &Round,
    ) -> Result<Option<Vec<DkgMessage>>, ChainError> {
        if self.0 != round.board {
            let Some(notices) = context.view.chain.notices(round.board).await? else {
                return Ok(None);
            };
            *self = Self(round.board, notices);
        }
        let mut missing: Vec<DkgMessage> = self.1.clone();
        missing.retain(|notice| !context.payloads.borrow().contains_key(&notice.hash));
        let keep = async |notice: DkgMessage| match fetch(context, &notice).await {
            Some(payload) => {
                context.payloads.send_modify(|known| drop(known.insert(notice.hash, payload)))
            }
            None => context.tally.note_error(format_args!(
                "neither the chain's logs nor a member has the notice in block {}",
                notice.block
            )),
        };
        stream::iter(missing).for_each_concurrent(AT_ONCE, keep).await;
        Ok(Some(self.1.clone()))
    }
}

async fn fetch(context: &Context, notice: &DkgMessage) -> Option<Bytes> {
    if let Ok(Some(payload)) = context.view.chain.payload(notice).await {
        return Some(payload.into());
    }
    let committee = context.view.committee();
    let connected = committee.peer_ids().filter(|peer| context.network.is_connected(*peer));
    let mut peers: Vec<PeerId> = connected.sample(&mut rand::rng(), STAND_INS.0);
    peers.extend(
        committee.peer_ids().nth(notice.seat.0.into()).filter(|author| *author != context.peer),
    );
    let asks = Vec::from_iter(
        peers.into_iter().map(|peer| Box::pin(context.challenging.notice(peer, notice.hash))),
    );
    let first = (!asks.is_empty()).then(|| select_ok(asks))?;
    Some(timeout(STAND_INS.1, first).await.ok()?.ok()?.0)
}
