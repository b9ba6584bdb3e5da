//! Asking providers, the node's own sectors among them, so that none that is slow or down holds up the others.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use backon::{ConstantBuilder, Retryable as _};
use floe_chain::insurance::{Claim, ReplicaId, SectorId};
use floe_codec::seal::{Question, Word};
use floe_p2p::{PeerError, ReplicaStatus, compute};
use floe_proto::{
    PeerKey,
    wire::{self, Malformed, Reason},
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::{InsuranceDriver, View, lock};
use crate::workers::members;

/// The transfers from or to one peer that run at once, and likewise the questions about replicas on their way to it.
const CONCURRENT: usize = 4;
/// How long a peer that could not be reached, or did not answer, is not asked about further replicas.
const DOWN_TIME: Duration = Duration::from_secs(10);
/// A proof of sealing may take this many windows.
const SEALING_WINDOWS: u32 = 10;
/// The words that a member reads to see that a replica is served.
const READ_WORDS: u64 = 128;

/// The work that a peer's slots are for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Slot {
    Download,
    Upload,
    Question,
}

#[derive(Default)]
pub(super) struct Peers {
    slots: Mutex<HashMap<(PeerKey, Slot), Arc<Semaphore>>>,
    down: Mutex<HashMap<PeerKey, (Instant, PeerError)>>,
}

impl Peers {
    pub(super) async fn slot(&self, peer: PeerKey, kind: Slot) -> OwnedSemaphorePermit {
        let slots = lock(&self.slots)
            .entry((peer, kind))
            .or_insert_with(|| Semaphore::new(CONCURRENT).into())
            .clone();
        slots.acquire_owned().await.expect("it is never closed")
    }
}

/// Repeats a request for a while, if the peer is busy or its connection has broken.
pub(super) async fn retry<T, F: Future<Output = Result<T, PeerError>>>(
    request: impl FnMut() -> F,
) -> Result<T, PeerError> {
    let backoff = ConstantBuilder::new().with_delay(Duration::from_millis(500)).with_max_times(6);
    request
        .retry(backoff)
        .when(|error| *error == PeerError::Closed || error.reason() == Some(Reason::TryAgain))
        .await
}

impl InsuranceDriver {
    pub(super) async fn reach(&self, peer: PeerKey) -> Result<(), PeerError> {
        if peer == self.peer {
            Ok(())
        } else {
            members::reach(&self.index, &self.network, peer).await
        }
    }

    /// Reaches a peer and runs `exchange`, unless the peer has just been found to be down.
    pub(super) async fn unless_down<T>(
        &self,
        peer: PeerKey,
        exchange: impl Future<Output = Result<T, PeerError>>,
    ) -> Result<T, PeerError> {
        let known = lock(&self.state.peers.down).get(&peer).cloned();
        if let Some((since, error)) = known
            && since.elapsed() < DOWN_TIME
            && (error == PeerError::Silent || !self.network.is_connected(peer.peer_id()))
        {
            return Err(error);
        }
        let outcome = async {
            self.reach(peer).await?;
            exchange.await
        }
        .await;
        if let Err(error @ (PeerError::Silent | PeerError::Unreachable | PeerError::NoAddress)) =
            &outcome
        {
            lock(&self.state.peers.down).insert(peer, (Instant::now(), error.clone()));
        }
        outcome
    }

    pub(super) async fn ask_status(
        &self,
        peer: PeerKey,
        sector: SectorId,
        replica: ReplicaId,
    ) -> Result<ReplicaStatus, PeerError> {
        match peer == self.peer {
            true => self.assign(sector, replica, true).await.map_err(PeerError::Refused),
            false => retry(|| self.network.assign(peer.peer_id(), sector.0, replica.0)).await,
        }
    }

    /// Asks for a proof about the sealed words with this root, and checks it. Replica 0 stands for the sector's capacity.
    /// Returns one of the words with its index.
    pub(super) async fn check(
        &self,
        view: &View,
        (sector, replica): (SectorId, ReplicaId),
        claim: Claim,
        question: Question,
        salt: Word,
    ) -> Result<Option<(u64, Word)>, PeerError> {
        let (peer, challenge) =
            (view.peer_of(sector).ok_or(PeerError::NoAddress)?, claim.challenge(question, salt));
        let (held, window) = match question {
            Question::Held(units) => (units, view.policy().window),
            Question::Sealed => (0, view.policy().window * SEALING_WINDOWS),
        };
        let asked = wire::ProofRequest {
            sector: sector.0,
            replica: replica.0,
            salt: salt.to_vec().into(),
            held,
        };
        let proof = match peer == self.peer {
            true => self.prove(&asked).await.map_err(PeerError::Refused)?,
            // A second try has the same deadline, or it would give a provider more time to seal.
            false => timeout(
                window,
                retry(|| {
                    self.network.prove(peer.peer_id(), asked.clone(), challenge.proof_len(), window)
                }),
            )
            .await
            .map_err(|_| PeerError::Silent)??,
        };
        compute(move || {
            challenge
                .verify(claim.root, &proof)
                .then(|| challenge.first_word(&proof))
                .ok_or(Malformed("proof").into())
        })
        .await
    }

    /// Checks that a sector holds a replica and serves it. The sealing is checked the first time.
    pub(super) async fn check_replica(
        &self,
        view: &View,
        sector: SectorId,
        replica: ReplicaId,
    ) -> Result<(), PeerError> {
        let (Some(peer), Some(mut claim)) = (view.peer_of(sector), view.claim(replica)) else {
            return Err(PeerError::NoAddress);
        };
        let known = self.state.observed.borrow().roots.get(&(sector, replica)).copied();
        match known.filter(|(key, _)| *key == claim.key) {
            Some((_, root)) => claim.root = root,
            None => {
                let ReplicaStatus::Held(root) = self.ask_status(peer, sector, replica).await?
                else {
                    return Err(Malformed("status without a root").into());
                };
                claim.root = root;
                self.check(view, (sector, replica), claim, Question::Sealed, rand::random())
                    .await?;
                self.state.observed.send_if_modified(|observed| {
                    observed.roots.insert((sector, replica), (claim.key, root));
                    false
                });
            }
        }
        let shown =
            self.check(view, (sector, replica), claim, Question::Held(1), rand::random()).await?;
        let Some((start, word)) = shown.filter(|_| peer != self.peer) else { return Ok(()) };
        let wanted = wire::ReplicaRequest {
            replica: replica.0,
            own: 0,
            start,
            words: READ_WORDS.min(claim.words - start),
        };
        let read = retry(|| {
            self.network.fetch_replica(
                peer.peer_id(),
                wanted,
                wanted.words as usize * size_of::<Word>(),
            )
        })
        .await?;
        (read.first() == Some(&word)).then_some(()).ok_or(Malformed("replica").into())
    }
}
