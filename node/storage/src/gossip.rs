//! Certificates and acknowledgements that reach the node, from writers and from other nodes.

use std::{collections::HashSet, sync::Arc};

use floe_codec::BlobId;
use floe_p2p::{GossipMessage, Verdict, compute};
use floe_proto::{
    Certificate, CertificateError, Committee, Epoch, Invalidity, Seat, Signature, Statement, Topic,
    wire::{self, Malformed, Reason, Refusal, gossip},
};
use tokio::{
    sync::{Mutex, mpsc},
    task::JoinSet,
};

use crate::{context::Context, invalid, workers};

/// Certificates of invalidity that wait for this node's turn to submit them.
const MAX_STAND_INS: usize = 1024;
/// Claims that are remembered, so that a flood of repeats takes as many paid registrations.
const MAX_CLAIMS: usize = 1 << 14;

async fn check<T: Send + 'static>(
    context: &Context,
    certificate: Result<T, Malformed>,
    verify: fn(&T, &Committee) -> Result<(), CertificateError>,
) -> Result<T, Refusal> {
    let certificate = certificate.map_err(|error| Refusal::new(Reason::BadRequest, error))?;
    let committee = context.view.committee();
    let verdict = compute(move || verify(&certificate, &committee).map(|()| certificate)).await;
    verdict.map_err(|error| match error {
        CertificateError::Epoch(_) => Refusal::new(Reason::WrongEpoch, error),
        _ => Refusal::new(Reason::BadData, error),
    })
}

/// Checks a certificate, and queues its blob for healing if the node lacks it.
pub(crate) async fn accept(context: &Context, message: wire::Certificate) -> Result<(), Refusal> {
    let id = check(context, message.try_into(), Certificate::verify).await?.blob;
    tracing::debug!(%id, "a certificate has arrived");
    context.tally.certificates.inc();
    let committee = context.view.committee();
    // The chain's journal brings the blob too, so a failure here loses nothing.
    let _ = context.store.queue_lacking(vec![id], context.view.own_shards(&committee), false).await;
    Ok(())
}

/// Checks a member's word that a round has begun, and counts it. One alone only leads to a look at the chain.
async fn hear(context: &Context, said: wire::Acknowledged) -> Result<(), Refusal> {
    let committee = context.view.committee();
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
    context.view.gate.send_modify(|gate| gate.hear(&committee, seat, context.view.now()));
    context.view.news.notify_one();
    context.tally.heard.inc();
    Ok(())
}

/// What a message says, and in which epoch. One claim has any number of encodings, and so of message IDs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Claim {
    Stored(BlobId, u64, u32),
    Invalid(BlobId, u32),
    Acknowledged(u32, u32),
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
    })
}

pub(crate) async fn listen(
    context: Arc<Context>,
    gossip: Arc<Mutex<mpsc::Receiver<GossipMessage>>>,
) {
    let mut gossip = gossip.lock().await;
    let mut stand_ins: JoinSet<()> = JoinSet::new();
    let mut passed_on: HashSet<Claim> = HashSet::new();
    while let Some(incoming) = gossip.recv().await {
        workers::set_backlog(gossip.len() as u64);
        let claim = incoming.message.kind.as_ref().and_then(claim_of);
        let outcome = match incoming.message.kind.clone() {
            _ if claim.is_some_and(|claim| passed_on.contains(&claim)) => None,
            Some(gossip::Kind::Certificate(message)) => Some(accept(&context, message).await),
            Some(gossip::Kind::Invalidity(message)) => {
                let checked = check(&context, message.try_into(), Invalidity::verify).await;
                Some(checked.map(|certificate| {
                    if stand_ins.len() < MAX_STAND_INS {
                        workers::spawn_in(
                            &mut stand_ins,
                            invalid::stand_in(context.clone(), certificate),
                        );
                    }
                }))
            }
            Some(gossip::Kind::Acknowledged(message)) => Some(hear(&context, message).await),
            // A kind that a later release has added.
            None => None,
        };
        let verdict = match outcome {
            Some(Ok(())) => {
                if passed_on.len() >= MAX_CLAIMS {
                    passed_on.clear();
                }
                passed_on.extend(claim);
                Verdict::True
            }
            Some(Err(refusal)) if refusal.reason() != Reason::WrongEpoch => Verdict::False,
            _ => Verdict::Unknown,
        };
        context.network.judge(incoming, verdict).await;
        while stand_ins.try_join_next().map(workers::output).is_some() {}
    }
}
