//! Running work that would block the async threads.

use bytes::Bytes;
use floe_codec::{Content, SpillError, Spool};
use tokio::task::{JoinError, spawn_blocking};

/// Runs coding or signature checks on a blocking thread.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match spawn_blocking(work).await.map_err(JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Brings content into memory, on a blocking thread if it is in a file.
pub async fn load(content: Content) -> Result<Bytes, SpillError> {
    if content.is_in_memory() {
        content.to_bytes()
    } else {
        compute(move || content.to_bytes()).await
    }
}

/// Gives bytes to a spool, on a blocking thread if they go to its file.
pub async fn keep(spool: &Spool, bytes: Bytes) -> Result<Content, SpillError> {
    if bytes.len() as u64 <= spool.memory_left() {
        return spool.keep(bytes);
    }
    let spool = spool.clone();
    compute(move || spool.keep(bytes)).await
}
