//! Certificates, and the messages of challenges, that reach the node, from writers and from other nodes.

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_chain::Account;
use floe_codec::BlobId;
use floe_p2p::{GossipMessage, Network, Verdict, compute};
use floe_proto::{
    Certificate, CertificateError, Committee, Epoch, Invalidity, Seat, Signature, Statement, Topic,
    wire::{self, Malformed, Reason, Refusal, gossip},
};
use tokio::{
    sync::{Mutex, mpsc},
    task::JoinSet,
    time::sleep,
};

use super::{challenge::ChallengeState, invalid, stagger};
use crate::{
    index::Index,
    runtime::{Metrics, supervisor},
    store::Store,
};

/// Certificates of invalidity that wait for this node's turn to submit them.
const MAX_FALLBACKS: usize = 1024;
/// The seconds that the maker of such a certificate has to submit it, before any other node does.
const MAKERS_TURN: u64 = 2;
/// The claims that are remembered. To make the node forward a repeat, a sender needs this many paid
/// registrations.
const MAX_CLAIMS: usize = 1 << 14;

async fn check<T: Send + 'static>(
    index: &Index,
    certificate: Result<T, Malformed>,
    verify: fn(&T, &Committee) -> Result<(), CertificateError>,
) -> Result<T, Refusal> {
    let certificate = certificate.map_err(|error| Refusal::new(Reason::BadRequest, error))?;
    let committee = index.committee();
    let verdict = compute(move || verify(&certificate, &committee).map(|()| certificate)).await;
    verdict.map_err(|error| match error {
        CertificateError::Epoch(_) => Refusal::new(Reason::WrongEpoch, error),
        _ => Refusal::new(Reason::BadData, error),
    })
}

/// Checks a certificate, and queues its blob for healing if the node lacks it.
pub(crate) async fn accept(
    index: &Index,
    store: &Store,
    metrics: &Metrics,
    message: wire::Certificate,
) -> Result<(), Refusal> {
    let id = check(index, message.try_into(), Certificate::verify).await?.blob;
    tracing::debug!(%id, "a certificate has arrived");
    metrics.certificates.inc();
    if !index.blob(id).await.is_ok_and(|record| record.is_some_and(|record| record.live.is_some()))
    {
        index.expect_change();
    }
    // The chain's journal brings the blob too, so a failure here loses nothing.
    let _ = store.queue_lacking(vec![id], &index.shards(), false).await;
    Ok(())
}

/// Checks a member's acknowledgement that a round has begun, and counts it. A single one does not pause
/// the node, but it does make the node read the chain.
async fn handle_acknowledgement(
    index: &Index,
    metrics: &Metrics,
    said: wire::Acknowledged,
) -> Result<(), Refusal> {
    let committee = index.committee();
    if said.epoch != committee.epoch().0 {
        return Err(Refusal::new(Reason::WrongEpoch, "it is in another epoch"));
    }
    let signer = committee.clone();
    let check = move || {
        let (seat, member) = signer.members().nth(said.seat as usize)?;
        let (basis, hash) = (said.round[..].try_into().ok()?, said.hash[..].try_into().ok()?);
        let statement = Statement::Notice {
            epoch: Epoch(said.epoch),
            basis,
            topic: Topic::Acknowledgement,
            hash,
        };
        Signature::from_bytes(&said.signature)?
            .verify(signer.domain(), &statement, &[member.key])
            .then_some(seat)
    };
    let seat: Seat = compute(check)
        .await
        .ok_or_else(|| Refusal::new(Reason::BadData, "the signature is wrong"))?;
    index.gate.send_modify(|gate| gate.record_acknowledgement(&committee, seat, index.now()));
    index.request_read();
    metrics.heard.inc();
    Ok(())
}

/// What a message says, and in which epoch. One claim has any number of encodings, and so of message IDs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Claim {
    Stored(BlobId, u64, u32),
    Invalid(BlobId, u32),
    Acknowledged(u32, u32),
    /// An epoch, a seat, and the round of its certificate unless it is a report.
    Result(u32, u32, Option<u32>),
}

fn claim_of(kind: &gossip::Kind) -> Option<Claim> {
    Some(match kind {
        gossip::Kind::Certificate(said) => {
            Claim::Stored(wire::blob_id(&said.blob_id).ok()?, said.registration, said.epoch)
        }
        gossip::Kind::Invalidity(said) => {
            Claim::Invalid(wire::blob_id(&said.blob_id).ok()?, said.epoch)
        }
        gossip::Kind::Acknowledged(said) => Claim::Acknowledged(said.seat, said.epoch),
        gossip::Kind::Results(said) => match (&said.passed[..], &said.reports[..]) {
            ([passed], []) => Claim::Result(said.epoch, passed.seat, Some(passed.round)),
            ([], [report]) => Claim::Result(said.epoch, report.seat, None),
            _ => return None,
        },
    })
}

#[derive(Clone)]
pub(crate) struct GossipListener {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) challenges: Arc<ChallengeState>,
    /// The receiver can't be made anew, so it outlives a panic of the worker behind this lock.
    pub(crate) inbox: Arc<Mutex<mpsc::Receiver<GossipMessage>>>,
}

impl GossipListener {
    /// Submits a certificate from gossip, unless its maker or an earlier seat does so first.
    async fn submit_as_fallback(self, certificate: Invalidity) {
        self.index.expect_change();
        let Some(seat) = self.index.seat(&self.index.committee()) else { return };
        sleep(Duration::from_secs(stagger(seat) + MAKERS_TURN)).await;
        if let Err(error) = invalid::submit(&self.index, &self.account, &certificate).await {
            self.metrics
                .note_error(format_args!("can't mark {} invalid: {error}", certificate.blob));
        }
    }

    pub(crate) async fn run(self) {
        let Self { index, store, network, metrics, .. } = &self;
        let mut gossip = self.inbox.lock().await;
        let mut fallbacks: JoinSet<()> = JoinSet::new();
        let mut passed_on: HashSet<Claim> = HashSet::new();
        while let Some(incoming) = gossip.recv().await {
            supervisor::set_backlog(gossip.len() as u64);
            let claim = incoming.message.kind.as_ref().and_then(claim_of);
            let outcome = match incoming.message.kind.clone() {
                _ if claim.is_some_and(|claim| passed_on.contains(&claim)) => None,
                Some(gossip::Kind::Certificate(message)) => {
                    Some(accept(index, store, metrics, message).await)
                }
                Some(gossip::Kind::Invalidity(message)) => {
                    let checked = check(index, message.try_into(), Invalidity::verify).await;
                    Some(checked.map(|certificate| {
                        if fallbacks.len() < MAX_FALLBACKS {
                            supervisor::spawn_in(
                                &mut fallbacks,
                                self.clone().submit_as_fallback(certificate),
                            );
                        }
                    }))
                }
                Some(gossip::Kind::Acknowledged(message)) => {
                    Some(handle_acknowledgement(index, metrics, message).await)
                }
                Some(gossip::Kind::Results(_)) if claim.is_none() => {
                    Some(Err(Refusal::new(Reason::BadRequest, "it must have one entry")))
                }
                Some(gossip::Kind::Results(message)) => {
                    let added = self.challenges.add_results(message).await;
                    added
                        .map(|added| added.map(drop))
                        .map_err(|error| Refusal::new(Reason::BadData, error))
                        .transpose()
                }
                // A kind that a later release has added.
                None => None,
            };
            let verdict = match outcome {
                Some(Ok(())) => {
                    if passed_on.len() >= MAX_CLAIMS {
                        passed_on.clear();
                    }
                    passed_on.extend(claim);
                    Verdict::Accept
                }
                Some(Err(refusal)) if refusal.reason() != Reason::WrongEpoch => Verdict::Reject,
                _ => Verdict::Ignore,
            };
            network.report_validation(incoming, verdict).await;
            while fallbacks.try_join_next().map(supervisor::output).is_some() {}
        }
    }
}
