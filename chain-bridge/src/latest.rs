//! Reading the newest state, so that a sender always sees its own transactions.
//!
//! One URL can stand for many servers at different heights, and `latest` is then whatever block the
//! one that answers has. So for a while after a transaction, reads name their block by its number.

use std::{
    future::pending,
    pin::pin,
    sync::atomic::Ordering::Relaxed,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use alloy::eips::BlockId;
use futures::future::{FutureExt as _, maybe_done};
use tokio::time::Instant;

use crate::{Chain, ChainError, send::pause};

/// How long servers get to catch up with a transaction's block. If they still lack it then, the
/// chain has been reorganised.
const CATCHING_UP: Duration = Duration::from_secs(15);

/// The block of the last transaction that a handle or its clones have sent, and when it was seen.
#[derive(Debug, Default)]
pub(crate) struct LastSent(Mutex<Option<(u64, Instant)>>);

impl LastSent {
    fn lock(&self) -> MutexGuard<'_, Option<(u64, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn set(&self, block: u64) {
        let block = self.recent().map_or(block, |known| known.max(block));
        *self.lock() = Some((block, Instant::now()));
    }

    /// The last transaction's block, while servers may still be catching up with it.
    pub(crate) fn recent(&self) -> Option<u64> {
        self.lock().filter(|(_, at)| at.elapsed() < CATCHING_UP).map(|(block, _)| block)
    }
}

impl Chain {
    /// Calls `read` on the newest block, or on block `least` if that is later.
    ///
    /// The height has often not changed since it was last seen. So the read of that block goes out along
    /// with the question for the height, and is used only if it turns out to be of the right block.
    async fn at_height<T, F: Future<Output = Result<T, ChainError>>>(
        &self,
        least: u64,
        read: impl Fn(BlockId) -> F,
    ) -> Result<Result<T, ChainError>, ChainError> {
        let guess = self.last_height.load(Relaxed).max(least);
        let height = {
            let mut early = pin!(maybe_done(read(guess.into())));
            let height = tokio::select! {
                biased;
                height = self.height() => height?.max(least),
                never = early.as_mut().then(|()| pending()) => never,
            };
            if height == guess {
                early.as_mut().await;
                return Ok(early.take_output().expect("the read has ended"));
            }
            height
        };
        Ok(read(height.into()).await)
    }

    /// Calls `read` on the newest block, but never on one from before this handle's last
    /// transaction.
    pub(crate) async fn at_latest<T, F: Future<Output = Result<T, ChainError>>>(
        &self,
        read: impl Fn(BlockId) -> F,
    ) -> Result<T, ChainError> {
        let start = Instant::now();
        while let Some(sent_in) = self.last_sent.recent().filter(|_| start.elapsed() < CATCHING_UP)
        {
            match Box::pin(self.at_height(sent_in, &read)).await? {
                // The server lacks the block, or has dropped its state already. But if the same read
                // of its own newest block fails too, the block's number is not the cause.
                Err(ChainError::Rejected(_) | ChainError::Unreachable { .. }) => {
                    match read(BlockId::latest()).await {
                        Err(error @ (ChainError::Rejected(_) | ChainError::Unreachable { .. })) => {
                            return Err(error);
                        }
                        _ => pause(start).await,
                    }
                }
                answer => return answer,
            }
        }
        read(BlockId::latest()).await
    }
}
