//! The questions that the follower asks of a chain. Its tests answer them without one.

use floe_chain::{BlobState, BlobStatus, Chain, ChainError, EpochState};
use floe_codec::BlobId;
use floe_proto::Epoch;

use super::BlobRecord;

/// How far the chain had come in some block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) epoch: Epoch,
    /// The last epoch whose handover had ended.
    pub(crate) settled: Epoch,
    pub(crate) journal_len: u64,
    pub(crate) time: u64,
}

impl From<EpochState> for Progress {
    fn from(EpochState { epoch, settled, journal_len, time, .. }: EpochState) -> Self {
        Self { epoch, settled, journal_len, time }
    }
}

/// A block's number and hash.
pub(super) type Block = (u64, [u8; 32]);

pub(super) trait ChainSource {
    /// The progress in a block that can't be reorganised.
    async fn final_progress(&self) -> Result<Progress, ChainError>;
    async fn newest_block(&self) -> Result<Block, ChainError>;
    /// Whether the chain still has this block.
    async fn has_block(&self, block: Block) -> Result<bool, ChainError>;
    /// A page of the journal after its first `skip` entries, with each blob as the newest block has it.
    async fn entries(&self, skip: u64) -> Result<Vec<(BlobId, BlobRecord)>, ChainError>;
    /// Some blobs as the newest block has them.
    async fn records(&self, ids: &[BlobId]) -> Result<Vec<(BlobId, BlobRecord)>, ChainError>;
    /// The same, with the length of the journal in that block. It takes more calls.
    async fn dated_records(
        &self,
        ids: &[BlobId],
    ) -> Result<(Vec<(BlobId, BlobRecord)>, u64), ChainError>;
}

impl ChainSource for Chain {
    async fn final_progress(&self) -> Result<Progress, ChainError> {
        Ok(self.finalized().clock().await?.into())
    }

    async fn newest_block(&self) -> Result<Block, ChainError> {
        Chain::newest_block(self).await
    }

    async fn has_block(&self, (number, hash): Block) -> Result<bool, ChainError> {
        Ok(self.block_hash(number).await? == Some(hash))
    }

    async fn entries(&self, skip: u64) -> Result<Vec<(BlobId, BlobRecord)>, ChainError> {
        to_records(self, self.journal(skip).await?).await
    }

    async fn records(&self, ids: &[BlobId]) -> Result<Vec<(BlobId, BlobRecord)>, ChainError> {
        to_records(self, ids.iter().copied().zip(self.blobs(ids).await?).collect()).await
    }

    async fn dated_records(
        &self,
        ids: &[BlobId],
    ) -> Result<(Vec<(BlobId, BlobRecord)>, u64), ChainError> {
        let (statuses, journal_len) = self.blobs_with_journal_len(ids).await?;
        Ok((to_records(self, ids.iter().copied().zip(statuses).collect()).await?, journal_len))
    }
}

/// Finds out for each deleted blob whether its deletion is final.
async fn to_records(
    chain: &Chain,
    page: Vec<(BlobId, BlobStatus)>,
) -> Result<Vec<(BlobId, BlobRecord)>, ChainError> {
    let is_in_doubt = |status: &BlobStatus| {
        status.was_certified && matches!(status.state, BlobState::Deleted | BlobState::Registered)
    };
    let doubted =
        Vec::from_iter(page.iter().filter(|(_, status)| is_in_doubt(status)).map(|blob| blob.0));
    let kept = if doubted.is_empty() { Vec::new() } else { chain.blobs_to_keep(&doubted).await? };
    let mut kept = kept.into_iter();
    let record = |(id, status): (BlobId, BlobStatus)| {
        let kept = is_in_doubt(&status).then(|| kept.next()).flatten();
        (id, BlobRecord::new(status, kept.unwrap_or(status)))
    };
    Ok(page.into_iter().map(record).collect())
}
