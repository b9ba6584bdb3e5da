//! Finding events. Servers may refuse or leave out logs, so every caller can do without them.

use std::ops::RangeInclusive;

use alloy::{
    eips::BlockNumberOrTag,
    primitives::B256,
    providers::Provider as _,
    rpc::types::{Filter, Log},
    sol_types::SolEvent as _,
};
use floe_codec::BlobId;
use floe_proto::RegistrationId;

use crate::{BlobStatus, Chain, ChainError, EventId, abi::Floe};

/// How many of the newest blocks to search for a blob's events if a server won't search the whole chain,
/// in the order in which they are tried.
const SPANS: [u64; 2] = [10_000, 500];
/// The most requests for logs in one search of the blocks that are not final.
const MAX_SEARCHES: usize = 40;

impl Chain {
    /// The logs in some blocks, or `None` if the server turns the request down.
    async fn logs(
        &self,
        filter: &Filter,
        blocks: RangeInclusive<u64>,
    ) -> Result<Option<Vec<Log>>, ChainError> {
        let filter = filter.clone().from_block(*blocks.start()).to_block(*blocks.end());
        match self.request(self.provider.get_logs(&filter)).await {
            Err(ChainError::Rejected(_)) => Ok(None),
            logs => logs.map(Some),
        }
    }

    /// The logs of the block that a contract has recorded as `number`.
    pub(crate) async fn logs_in(
        &self,
        filter: Filter,
        number: u64,
    ) -> Result<Vec<Log>, ChainError> {
        let mut found = self.logs(&filter, number..=number).await?;
        if found.as_ref().is_none_or(Vec::is_empty)
            && let Some(blocks) = self.blocks_seen_as(number).await?
        {
            found = self.logs(&filter, blocks).await?;
        }
        Ok(found.unwrap_or_default())
    }

    /// The event that gave a blob its [`BlobStatus::permanent_until`], if the server has its log.
    #[doc(hidden)]
    pub async fn permanence(
        &self,
        id: BlobId,
        status: &BlobStatus,
    ) -> Result<Option<EventId>, ChainError> {
        let filter = (Filter::new().address(self.contract()))
            .event_signature(vec![Floe::Certified::SIGNATURE_HASH, Floe::Extended::SIGNATURE_HASH])
            .topic1(B256::from(id.0));
        Ok(self.logs_in(filter, status.permanent_in).await?.last().and_then(|log| {
            Some(EventId { transaction: log.transaction_hash?.0, index: log.log_index? })
        }))
    }

    /// For each blob, whether it was deleted in a block after `block`. If the server won't search
    /// that far, the answer is `true` for all of them.
    pub(crate) async fn may_be_deleted_after(
        &self,
        block: u64,
        ids: &[BlobId],
    ) -> Result<Vec<bool>, ChainError> {
        let topics = Vec::from_iter(ids.iter().map(|id| B256::from(id.0)));
        let filter = (Filter::new().address(self.contract()))
            .event_signature(Floe::Deleted::SIGNATURE_HASH)
            .topic1(topics.clone());
        let (mut first, head) = (block.saturating_add(1), self.height().await?);
        let (mut span, mut deleted): (u64, Vec<B256>) = (head.saturating_sub(block), Vec::new());
        for _ in 0..MAX_SEARCHES {
            if first > head {
                return Ok(topics.iter().map(|id| deleted.contains(id)).collect());
            }
            let last = head.min(first.saturating_add(span - 1));
            match self.logs(&filter, first..=last).await {
                Ok(Some(logs)) => {
                    deleted.extend(logs.iter().filter_map(|log| log.topics().get(1)));
                    first = last.saturating_add(1);
                }
                _ if span > 1 => span /= 2,
                _ => break,
            }
        }
        Ok(vec![true; ids.len()])
    }

    /// The registrations under which a blob has been certified, by any wallet and oldest first, as
    /// far back as the server searches its logs. The contract keeps no such list.
    #[doc(hidden)]
    pub async fn certified_registrations(
        &self,
        id: BlobId,
    ) -> Result<Vec<RegistrationId>, ChainError> {
        let filter = (Filter::new().address(self.contract()))
            .event_signature(Floe::Certified::SIGNATURE_HASH)
            .topic1(B256::from(id.0));
        let number = |log: &Log| {
            Some(RegistrationId(Floe::Certified::decode_log_data(log.data()).ok()?.registration))
        };
        // Any failure leads to a shorter search, since some providers turn a wide range down with an HTTP error.
        let whole_chain = filter.clone().from_block(0).to_block(BlockNumberOrTag::Latest);
        if let Ok(logs) = self.request(self.provider.get_logs(&whole_chain)).await {
            return Ok(logs.iter().filter_map(number).collect());
        }
        let head = self.height().await?;
        for span in SPANS {
            if let Ok(Some(logs)) = self.logs(&filter, head.saturating_sub(span - 1)..=head).await {
                return Ok(logs.iter().filter_map(number).collect());
            }
        }
        Ok(Vec::new())
    }
}
