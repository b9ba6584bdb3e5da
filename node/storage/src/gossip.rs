//! Certificates that reach the node, from writers and from other nodes.

use std::sync::Arc;

use floe_p2p::{Rumour, Verdict, compute};
use floe_proto::{
    Certificate, CertificateError,
    wire::{self, Reason, Refusal, gossip},
};
use tokio::sync::mpsc;

use crate::context::Context;

/// Checks a certificate and takes note of it.
pub(crate) async fn accept(context: &Context, message: wire::Certificate) -> Result<(), Refusal> {
    let certificate =
        Certificate::try_from(message).map_err(|error| Refusal::new(Reason::BadRequest, error))?;
    let committee = context.view.committee();
    let verdict = compute(move || certificate.verify(&committee).map(|()| certificate)).await;
    let certificate = verdict.map_err(|error| match error {
        CertificateError::Epoch(_) => Refusal::new(Reason::WrongEpoch, error),
        _ => Refusal::new(Reason::BadData, error),
    })?;
    tracing::debug!(id = %certificate.blob, "a certificate has arrived");
    context.metrics.certificates.inc();
    Ok(())
}

pub(crate) async fn listen(context: Arc<Context>, mut rumours: mpsc::Receiver<Rumour>) {
    while let Some(rumour) = rumours.recv().await {
        let verdict = match rumour.message.kind.clone() {
            Some(gossip::Kind::Certificate(certificate)) => {
                match accept(&context, certificate).await {
                    Ok(()) => Verdict::True,
                    Err(refusal) if refusal.reason() == Reason::WrongEpoch => Verdict::Unknown,
                    Err(_) => Verdict::False,
                }
            }
            // A kind that a later release has added.
            None => Verdict::Unknown,
        };
        context.network.judge(rumour, verdict).await;
    }
}
