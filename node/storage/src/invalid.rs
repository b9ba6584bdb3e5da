//! Putting certificates of invalidity on the chain.

use std::{sync::Arc, time::Duration};

use floe_chain::{BlobState, ChainError};
use floe_proto::Invalidity;
use tokio::time::sleep;

use crate::{context::Context, duties::stagger};

/// The seconds that a certificate's maker has to submit it.
const MAKERS_TURN: u64 = 2;

/// Submits a certificate from gossip, unless its maker or an earlier seat has.
pub(crate) async fn stand_in(context: Arc<Context>, certificate: Invalidity) {
    let Some(seat) = context.view.seat(&context.view.committee()) else { return };
    sleep(Duration::from_secs(stagger(seat) + MAKERS_TURN)).await;
    if let Err(error) = submit(&context, &certificate).await {
        context.tally.note_error(format_args!("can't mark {} invalid: {error}", certificate.blob));
    }
}

/// Marks the blob, unless that has been done.
pub(crate) async fn submit(context: &Context, certificate: &Invalidity) -> Result<(), ChainError> {
    let id = certificate.blob;
    let is_marked = async || {
        context.view.chain.blob(id).await.is_ok_and(|status| status.state == BlobState::Invalid)
    };
    if is_marked().await {
        return Ok(());
    }
    match context.account.invalidate(certificate).await {
        Ok(()) => tracing::info!(%id, "marked a blob invalid"),
        Err(_) if is_marked().await => {}
        Err(error) => return Err(error),
    }
    Ok(())
}
