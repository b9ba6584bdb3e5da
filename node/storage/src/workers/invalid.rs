//! Putting certificates of invalidity on the chain.

use floe_chain::{Account, BlobState, ChainError};
use floe_proto::Invalidity;

use crate::index::Index;

/// Marks the blob invalid, unless that has been done.
pub(super) async fn submit(
    index: &Index,
    account: &Account,
    certificate: &Invalidity,
) -> Result<(), ChainError> {
    let id = certificate.blob;
    let is_marked = async || {
        index.newest_status(id).await.is_ok_and(|status| status.state == BlobState::Invalid)
    };
    if !is_marked().await {
        match account.invalidate(certificate).await {
            Ok(()) => tracing::info!(%id, "marked a blob invalid"),
            Err(_) if is_marked().await => {}
            Err(error) => return Err(error),
        }
    }
    index.request_read();
    Ok(())
}
