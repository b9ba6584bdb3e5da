//! Running work that would block the async threads.

use std::{sync::OnceLock, time::Duration};

use bytes::Bytes;
use floe_codec::{Content, SpillError, Spool};
use tokio::{
    task::{JoinError, spawn_blocking},
    time::sleep,
};

static SIMULATED_DELAY: OnceLock<fn() -> Duration> = OnceLock::new();

/// Has [`compute`] use no thread for the rest of this process's life. Each piece of work then runs in a task, after
/// the time that `delay` gives. Only the first call counts.
pub fn simulate_compute(delay: fn() -> Duration) {
    let _ = SIMULATED_DELAY.set(delay);
}

/// Runs coding or signature checks on a blocking thread.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let task = match SIMULATED_DELAY.get().map(|delay| delay()) {
        None => spawn_blocking(work),
        Some(delay) => tokio::spawn(async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            work()
        }),
    };
    match task.await.map_err(JoinError::try_into_panic) {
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
