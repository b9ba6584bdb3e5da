//! The memory that the fetches of one cache may take together.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::objects::get::WINDOW;

/// The memory that all fetches under way may take, in MiB.
const MEMORY_BUDGET: usize = 512;
/// The most fetches of more than a window at a time. They take long, and more would use up the budget.
const LONG_FETCHES: usize = 2;

/// The MiB for the slivers of `len` bytes, for the result and for the metadata. What is past a window
/// goes to temporary files.
fn cost(len: u64) -> u32 {
    2 + 3 * (len.min(WINDOW) >> 20) as u32
}

/// Clones share one budget.
#[derive(Clone)]
pub(super) struct MemoryBudget {
    memory: Arc<Semaphore>,
    long_fetches: Arc<Semaphore>,
}

/// A part of the budget, which is given back when this is dropped.
pub(in crate::objects) struct Reservation {
    memory: OwnedSemaphorePermit,
    _long_fetch: Option<OwnedSemaphorePermit>,
}

impl Default for MemoryBudget {
    fn default() -> Self {
        Self {
            memory: Semaphore::new(MEMORY_BUDGET).into(),
            long_fetches: Semaphore::new(LONG_FETCHES).into(),
        }
    }
}

impl MemoryBudget {
    /// Waits until there is memory for a fetch of `len` bytes.
    pub(super) async fn reserve(&self, len: u64) -> Reservation {
        let long = self.long_fetches.clone().acquire_owned();
        let _long_fetch = if len > WINDOW { long.await.ok() } else { None };
        let memory = self.memory.clone().acquire_many_owned(cost(len)).await;
        Reservation { memory: memory.expect("it is never closed"), _long_fetch }
    }

    /// Memory for a window, if half of the budget is left after that.
    pub(super) fn reserve_spare(&self) -> Option<Reservation> {
        let memory = self.memory.clone().try_acquire_many_owned(cost(WINDOW)).ok()?;
        self.is_half_free().then_some(Reservation { memory, _long_fetch: None })
    }

    /// Whether there is room for a fetch that no reader may turn out to need.
    pub(super) fn is_half_free(&self) -> bool {
        self.memory.available_permits() >= MEMORY_BUDGET / 2
    }
}

impl Reservation {
    /// Gives back what a fetch of `len` bytes does not need.
    pub(in crate::objects) fn shrunk_to(mut self, len: u64) -> Self {
        drop(self.memory.split(self.memory.num_permits().saturating_sub(cost(len) as usize)));
        self
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt as _;

    use super::*;

    #[tokio::test]
    async fn fetches_of_unknown_length_leave_half_of_the_budget_to_others() {
        let budget = MemoryBudget::default();
        let spare = Vec::from_iter(std::iter::from_fn(|| budget.reserve_spare()));
        assert!(!spare.is_empty() && budget.is_half_free());
        let window = budget.reserve(WINDOW).now_or_never().unwrap();
        assert!(!budget.is_half_free());

        let small = Vec::from_iter(spare.into_iter().map(|memory| memory.shrunk_to(1_000)));
        drop(window);
        assert_eq!(budget.memory.available_permits(), MEMORY_BUDGET - 2 * small.len());
    }
}
