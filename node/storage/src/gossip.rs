//! Certificates that reach the node, from writers and from other nodes.

use std::{collections::HashSet, sync::Arc};

use floe_codec::BlobId;
use floe_p2p::{Rumour, Verdict, compute};
use floe_proto::{
    Certificate, CertificateError, Committee, Invalidity,
    wire::{self, Malformed, Reason, Refusal, gossip},
};
use tokio::{sync::mpsc, task::JoinSet};

use crate::{context::Context, invalid};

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

/// What a certificate says. One claim has any number of encodings, and so of message IDs.
type Claim = (BlobId, u32, Option<u64>);

fn claim_of(kind: &gossip::Kind) -> Option<Claim> {
    let (id, epoch, registration) = match kind {
        gossip::Kind::Certificate(said) => (&said.blob_id, said.epoch, Some(said.registration)),
        gossip::Kind::Invalidity(said) => (&said.blob_id, said.epoch, None),
    };
    Some((wire::blob_id(id).ok()?, epoch, registration))
}

pub(crate) async fn listen(context: Arc<Context>, mut rumours: mpsc::Receiver<Rumour>) {
    let mut stand_ins: JoinSet<()> = JoinSet::new();
    let mut passed_on: HashSet<Claim> = HashSet::new();
    while let Some(rumour) = rumours.recv().await {
        while stand_ins.try_join_next().is_some() {}
        let claim = rumour.message.kind.as_ref().and_then(claim_of);
        let outcome = match rumour.message.kind.clone() {
            _ if claim.is_some_and(|claim| passed_on.contains(&claim)) => None,
            Some(gossip::Kind::Certificate(message)) => Some(accept(&context, message).await),
            Some(gossip::Kind::Invalidity(message)) => {
                let checked = check(&context, message.try_into(), Invalidity::verify).await;
                Some(checked.map(|certificate| {
                    if stand_ins.len() < MAX_STAND_INS {
                        stand_ins.spawn(invalid::stand_in(context.clone(), certificate));
                    }
                }))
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
                Verdict::True
            }
            Some(Err(refusal)) if refusal.reason() != Reason::WrongEpoch => Verdict::False,
            _ => Verdict::Unknown,
        };
        context.network.judge(rumour, verdict).await;
    }
}
