//! Whether what other transactions have done is deep enough in the chain to rely on.

use std::num::NonZeroU32;

use floe_codec::BlobId;
use floe_proto::{Address, Committee, Epoch};
use tokio::time::Instant;

use crate::{
    BlobState, BlobStatus, Chain, ChainError,
    abi::Staking,
    chain::ReadAt,
    send::{DEADLINE, pause},
};

impl Chain {
    /// The committee of the current epoch, if the block that has begun that epoch has this many confirmations.
    #[doc(hidden)]
    pub async fn confirmed_committee(
        &self,
        confirmations: NonZeroU32,
    ) -> Result<Option<Committee>, ChainError> {
        let height = self.height().await?;
        let newest = self.reading(ReadAt::Block(height));
        // A pruned server has lost the state of an older block, but not its header.
        let confirmed =
            self.header(height.saturating_sub(u64::from(confirmations.get() - 1)).into()).await?;
        let start = newest.view_staking(Staking::epochStartCall {}).await?;
        // A rollup has several blocks in a second, so one with the same time may be an earlier one.
        if confirmed.is_none_or(|block| block.time() <= start) {
            return Ok(None);
        }
        newest.committee().await.map(Some)
    }

    /// Takes blobs that the newest block shows as certified until these epochs, and waits until that has its
    /// [confirmations](crate::NetworkFile::confirmations). Returns whether it still holds then.
    ///
    /// It first waits for the transactions that `wallet` has in the pool, since one may be a deletion that was given up.
    #[doc(hidden)]
    pub async fn confirm_terms(
        &self,
        wallet: Address,
        terms: &[(BlobId, Epoch)],
    ) -> Result<bool, ChainError> {
        // A server that is stuck may show a certificate that has been deleted since.
        let (head, nonces) = tokio::try_join!(self.head(), self.nonces(wallet))?;
        if self.check_head(head.time()).await.is_err() {
            return Err(self.unreachable("it is stuck on an old block"));
        }
        self.wait_for_pool(wallet, nonces).await?;
        let ids = Vec::from_iter(terms.iter().map(|(id, _)| *id));
        let has_terms = |statuses: Vec<BlobStatus>| {
            statuses.iter().zip(terms).all(|(status, (_, end))| match status.state {
                BlobState::Certified => status.end_epoch >= Some(*end),
                // A short term may run out meanwhile.
                _ => status.was_certified && status.epoch >= *end,
            })
        };
        let (depth, holds) =
            (u64::from(self.confirmations - 1), has_terms(self.blobs(&ids).await?));
        if depth == 0 || !holds {
            return Ok(holds);
        }
        let (first, start) = (self.height().await?, Instant::now());
        // On a pruned server this fails, and only waiting can tell.
        if self
            .reading(ReadAt::Block(first.saturating_sub(depth)))
            .blobs(&ids)
            .await
            .is_ok_and(has_terms)
        {
            return Ok(true);
        }
        tracing::warn!("waiting for the confirmations of an earlier write");
        let mut highest = (first, start);
        while highest.0 - first < depth {
            pause(start).await;
            let height = self.height().await?;
            if height > highest.0 {
                highest = (height, Instant::now());
            } else if highest.1.elapsed() > DEADLINE {
                return Err(self.unreachable("it makes no more blocks"));
            }
        }
        // A reorganisation may have moved the certificate to a later block meanwhile.
        match self.reading(ReadAt::Block(highest.0 - depth)).blobs(&ids).await {
            Ok(statuses) => Ok(has_terms(statuses)),
            Err(_) => self.reading(ReadAt::Block(highest.0)).blobs(&ids).await.map(has_terms),
        }
    }

    /// Waits until the transactions that these nonces show in the pool have left it. Later ones don't count.
    async fn wait_for_pool(
        &self,
        wallet: Address,
        (mut used, mut pooled): (u64, u64),
    ) -> Result<(), ChainError> {
        let (goal, start) = (pooled, Instant::now());
        while used < pooled.min(goal) {
            if start.elapsed() > DEADLINE {
                return Err(
                    self.unreachable("an earlier transaction of the wallet is in no block yet")
                );
            }
            pause(start).await;
            (used, pooled) = self.nonces(wallet).await?;
        }
        Ok(())
    }
}
