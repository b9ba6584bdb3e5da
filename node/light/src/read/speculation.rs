//! Starting a read before the chain has said who holds the blob, to save round trips.
//!
//! The read goes to the committee that the client knew last, or that a peer names. Its result is used only
//! if the read would have gone to the same nodes anyway. Otherwise it is dropped when the chain answers.

use std::{
    mem,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use floe_codec::BlobId;
use floe_proto::{Committee, Committees};
use futures::future::{pending, ready};

use super::{Attempt, Part};
use crate::Client;

/// The committees of a client's latest read. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct LastCommittees(Arc<Mutex<Option<Committees>>>);

impl LastCommittees {
    fn get(&self) -> Option<Committees> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn set(&self, committees: &Committees) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(committees.clone());
    }
}

/// A read from a committee that is only a guess. The default is no such read.
#[derive(Default)]
pub(super) struct Speculation<'a> {
    /// It is set when the guess has been made.
    committee: Arc<OnceLock<Arc<Committee>>>,
    attempt: Option<Attempt<'a>>,
    has_ended: bool,
}

impl Client {
    /// Prepares a speculative read. It makes progress only [during](Speculation::during) other work.
    pub(super) fn speculate<'a>(&'a self, id: BlobId, part: &'a Part) -> Speculation<'a> {
        let last = self.last_committees.get();
        if last.is_none() && self.chain().is_err() {
            // With no chain to wait for, the read starts from the first hint anyway.
            return Speculation::default();
        }
        let committee: Arc<OnceLock<Arc<Committee>>> = Arc::default();
        let guess = committee.clone();
        let attempt = async move {
            let committees = match last {
                Some(last) => Some(last),
                None => self.first_hint().await,
            };
            let Some(Committees { current, previous }) = committees else { return pending().await };
            let committee = guess.get_or_init(|| previous.unwrap_or(current));
            self.locate_for_read(committee).await?;
            self.attempt(committee, id, part).await
        };
        Speculation { committee, attempt: Some(Box::pin(attempt)), has_ended: false }
    }
}

impl<'a> Speculation<'a> {
    /// Awaits `work`, and lets the read go on meanwhile.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let read = async {
            if let Some(attempt) = self.attempt.as_mut().filter(|_| !self.has_ended) {
                // A failure is forgotten. It may be out of date by the time that the result is wanted.
                let slice = attempt.await.ok();
                self.attempt = slice.map(|slice| Box::pin(ready(Ok(slice))) as Attempt<'a>);
                self.has_ended = true;
            }
            pending().await
        };
        tokio::select! {
            biased;
            result = work => result,
            never = read => never,
        }
    }

    /// Hands the read over if it went to the nodes of `committee`, and otherwise cancels it.
    pub(super) fn take_for(&mut self, committee: &Committee) -> Option<Attempt<'a>> {
        let Self { committee: guess, attempt, .. } = mem::take(self);
        attempt.filter(|_| guess.get().is_some_and(|guess| has_same_owners(guess, committee)))
    }
}

/// Whether each shard is with the same node. Epochs and stakes make no difference to a reader.
fn has_same_owners(one: &Committee, other: &Committee) -> bool {
    let is_same = |seat| {
        one.member(seat).peer == other.member(seat).peer
            && one.shards_of(seat) == other.shards_of(seat)
    };
    one.seats().len() == other.seats().len() && one.seats().all(is_same)
}
