//! A limit on the bytes that tasks hold in memory together.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) struct Budget {
    total: u32,
    left: Arc<Semaphore>,
}

impl Budget {
    pub(super) fn new(total: u32) -> Self {
        Self { total, left: Arc::new(Semaphore::new(total as usize)) }
    }

    /// Waits for room to hold `bytes`. A task that needs more than there is runs alone.
    pub(super) async fn reserve(&self, bytes: usize) -> OwnedSemaphorePermit {
        let permit = self.left.clone().acquire_many_owned(bytes.min(self.total as usize) as u32);
        permit.await.expect("a budget is never closed")
    }
}
