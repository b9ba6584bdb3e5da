//! Which requests run, wait or are turned away.

use std::sync::Arc;

use futures::future::OptionFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    Limit,
    error::{ApiError, Cause},
};

/// Held until all of a request's work is done, which may be after its handler has returned.
pub(crate) struct Permit(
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

    pub(crate) async fn admit(&self) -> Result<Permit, ApiError> {
        let full =
            |_| Cause::Overloaded.because("the gateway has too many requests; try again shortly");
        let place = self.places.clone().try_acquire_owned().map_err(full)?;
        let closed = |_| Cause::Unavailable.because("the gateway is stopping; try again later");
        Ok(Permit([place, self.running.clone().acquire_owned().await.map_err(closed)?]))
    }

    /// Turns away all that wait, and waits for those that run. Says whether there were any.
    pub(crate) async fn close(&self) -> bool {
        self.running.close();
        let is_busy = self.taken() > 0;
        let _ = self.places.acquire_many(self.places() as u32).await;
        is_busy
    }
}

/// The queue of all uploads, and further places that only small ones may take.
pub(crate) struct Uploads {
    any: Queue,
    small: Option<Queue>,
}

impl Uploads {
    pub(crate) fn new(limit: Limit, small: u16) -> Self {
        let small = (small > 0).then(|| Queue::new(Limit { running: small, queued: 0 }));
        Self { any: Queue::new(limit), small }
    }

    pub(crate) fn places(&self) -> usize {
        self.any.places() + self.small.as_ref().map_or(0, Queue::places)
    }

    pub(crate) fn taken(&self) -> usize {
        self.any.taken() + self.small.as_ref().map_or(0, Queue::taken)
    }

    pub(crate) async fn admit(&self, is_small: bool) -> Result<Permit, ApiError> {
        if let Some(small) = self.small.as_ref().filter(|_| is_small)
            && let Ok(turn) = small.admit().await
        {
            return Ok(turn);
        }
        self.any.admit().await
    }

    /// See [`Queue::close`].
    pub(crate) async fn close(&self) -> bool {
        let small = OptionFuture::from(self.small.as_ref().map(Queue::close));
        let (any, small) = tokio::join!(self.any.close(), small);
        any || small == Some(true)
    }
}
