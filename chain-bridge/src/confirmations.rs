//! Whether what other transactions have done is deep enough in the chain to rely on.

use std::num::NonZeroU32;

use floe_codec::BlobId;
use floe_proto::{Committee, Epoch};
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
    #[doc(hidden)]
    pub async fn confirm_terms(&self, terms: &[(BlobId, Epoch)]) -> Result<bool, ChainError> {
        // A server that is stuck may show a certificate that has been deleted since.
        let head = self.head().await?;
        if self.check_head(head.time()).await.is_err() {
            return Err(self.unreachable("it is stuck on an old block"));
        }
        let depth = u64::from(self.confirmations - 1);
        if depth == 0 {
            return Ok(true);
        }
        let ids = Vec::from_iter(terms.iter().map(|(id, _)| *id));
        let has_terms = |statuses: Vec<BlobStatus>| {
            statuses.iter().zip(terms).all(|(status, (_, end))| match status.state {
                BlobState::Certified => status.end_epoch >= Some(*end),
                // A short term may run out meanwhile.
                _ => status.was_certified && status.epoch >= *end,
            })
        };
        let (first, start) = (head.number(), Instant::now());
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
}
