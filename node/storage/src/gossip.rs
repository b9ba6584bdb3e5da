//! Certificates that reach the node, from writers and from other nodes.

use std::{collections::HashSet, sync::Arc};

use floe_codec::BlobId;
use floe_p2p::{Rumour, Verdict, compute};
use floe_proto::{
    Certificate, CertificateError, Committee, Invalidity,
    wire::{self, Malformed, Reason, Refusal, gossip},
};
use futures::FutureExt as _;
use tokio::{sync::mpsc, task::JoinSet};

use crate::{context::Context, invalid};

/// Certificates of invalidity that wait for this node's turn to submit them.
const MAX_STAND_INS: usize = 1024;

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

pub(crate) async fn listen(context: Arc<Context>, mut rumours: mpsc::Receiver<Rumour>) {
    let mut stand_ins: JoinSet<BlobId> = JoinSet::new();
    let mut condemned: HashSet<BlobId> = HashSet::new();
    while let Some(rumour) = rumours.recv().await {
        while let Some(Ok(id)) = stand_ins.try_join_next() {
            condemned.remove(&id);
        }
        let outcome = match rumour.message.kind.clone() {
            Some(gossip::Kind::Certificate(message)) => Some(accept(&context, message).await),
            Some(gossip::Kind::Invalidity(message)) => {
                let checked = check(&context, message.try_into(), Invalidity::verify).await;
                Some(checked.map(|certificate| {
                    let id = certificate.blob;
                    if condemned.len() < MAX_STAND_INS && condemned.insert(id) {
                        let submission = invalid::stand_in(context.clone(), certificate);
                        stand_ins.spawn(submission.map(move |()| id));
                    }
                }))
            }
            // A kind that a later release has added.
            None => None,
        };
        let verdict = match outcome {
            Some(Ok(())) => Verdict::True,
            Some(Err(refusal)) if refusal.reason() != Reason::WrongEpoch => Verdict::False,
            _ => Verdict::Unknown,
        };
        context.network.judge(rumour, verdict).await;
    }
}
