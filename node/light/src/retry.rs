//! When a node is asked again.

use std::time::Duration;

use backon::Retryable as _;
use floe_p2p::PeerError;
use floe_proto::wire::Reason;

/// The pauses before each further request to a node that has failed in a [transient](is_transient) way.
pub(crate) const RETRY_PAUSES: [Duration; 6] = [
    Duration::from_millis(50),
    Duration::from_millis(100),
    Duration::from_millis(250),
    Duration::from_millis(500),
    Duration::from_millis(1500),
    Duration::from_millis(3000),
];

/// Whether the node is busy or behind the chain, or its connection has broken.
pub(crate) fn is_transient(error: &PeerError) -> bool {
    *error == PeerError::Closed || error.reason() == Some(Reason::TryAgain)
}

/// Repeats a request for as long as it fails in a transient way, and there are pauses left.
pub(crate) async fn retry<T, F: Future<Output = Result<T, PeerError>>>(
    request: impl FnMut() -> F,
) -> Result<T, PeerError> {
    request.retry(RETRY_PAUSES.into_iter()).when(is_transient).await
}
