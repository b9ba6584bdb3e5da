//! Which requests run, wait or are turned away.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    Limit,
    error::{ApiError, Cause},
};

/// Held until all of a request's work is done, which may be after its handler has returned.
pub(crate) struct Turn(
    #[expect(dead_code, reason = "held to be dropped")] [OwnedSemaphorePermit; 2],
);

pub(crate) struct Queue {
    limit: Limit,
    places: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

impl Queue {
    pub(crate) fn new(limit: Limit) -> Self {
        let limit = Limit { running: limit.running.max(1), ..limit };
        let [running, queued] = [limit.running, limit.queued].map(usize::from);
        Self {
            limit,
            places: Semaphore::new(running + queued).into(),
            running: Semaphore::new(running).into(),
        }
    }

    pub(crate) fn places(&self) -> usize {
        usize::from(self.limit.running) + usize::from(self.limit.queued)
    }

    /// The requests that run or wait.
    pub(crate) fn taken(&self) -> usize {
        self.places() - self.places.available_permits()
    }

    pub(crate) async fn admit(&self) -> Result<Turn, ApiError> {
        let full =
            |_| Cause::Overloaded.because("the gateway has too many requests; try again shortly");
        let place = self.places.clone().try_acquire_owned().map_err(full)?;
        let closed = |_| Cause::Unavailable.because("the gateway is stopping; try again later");
        Ok(Turn([place, self.running.clone().acquire_owned().await.map_err(closed)?]))
    }

    /// Turns away all that wait, and waits for those that run. Says whether there were any.
    pub(crate) async fn close(&self) -> bool {
        self.running.close();
        let is_busy = self.taken() > 0;
        let _ = self.places.acquire_many(self.places() as u32).await;
        is_busy
    }
}
