//! Block headers, and whether the newest one is too old to be the head of the chain.

use std::{
    fmt,
    ops::RangeInclusive,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use alloy::{
    eips::BlockNumberOrTag,
    primitives::{B256, U64},
    providers::Provider as _,
};
use serde::Deserialize;
use tokio::{sync::OnceCell, time::Instant};

use crate::{Chain, ChainError};

/// The fields of a block's header that Floe uses.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    number: U64,
    pub(crate) hash: B256,
    timestamp: U64,
    gas_limit: Option<U64>,
    /// On Arbitrum, this is what a contract sees as `block.number`.
    l1_block_number: Option<U64>,
}

impl Header {
    pub(crate) fn number(&self) -> u64 {
        self.number.to()
    }

    pub(crate) fn time(&self) -> u64 {
        self.timestamp.to()
    }

    pub(crate) fn gas_limit(&self) -> u64 {
        self.gas_limit.map_or(u64::MAX, |limit| limit.to())
    }

    pub(crate) fn age(&self) -> Duration {
        age_of(self.time())
    }
}

fn age_of(time: u64) -> Duration {
    Duration::from_secs(floe_proto::time::now().saturating_sub(time))
}

/// The newest block that the servers have is too old to be the head of the chain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StaleHead {
    servers: String,
    age: Duration,
}

impl fmt::Display for StaleHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (servers, age) = (&self.servers, humantime::format_duration(self.age));
        write!(
            f,
            "the chain at {servers} is stale, as its newest block is {age} old; add another server \
             to `chain_rpc` and check this machine's clock, or raise `max_block_age` for a slow chain"
        )
    }
}

/// What a handle and its clones know of the head.
#[derive(Debug, Default)]
pub(crate) struct HeadWatch {
    /// The time of the newest block, and when that was first seen.
    newest: Mutex<Option<(u64, Instant)>>,
    mines_on_demand: OnceCell<bool>,
}

impl Chain {
    /// The header of a block, unless the server has no such block.
    pub(crate) async fn header(
        &self,
        block: BlockNumberOrTag,
    ) -> Result<Option<Header>, ChainError> {
        self.request(self.provider.raw_request("eth_getBlockByNumber".into(), (block, false))).await
    }

    /// The number and the hash of the newest block.
    #[doc(hidden)]
    pub async fn newest_block(&self) -> Result<(u64, [u8; 32]), ChainError> {
        self.head().await.map(|head| (head.number(), head.hash.0))
    }

    /// The hash of a block, unless the server has no block with this number.
    #[doc(hidden)]
    pub async fn block_hash(&self, number: u64) -> Result<Option<[u8; 32]>, ChainError> {
        match self.header(number.into()).await {
            // Some servers answer with an error, and others with nothing.
            Err(ChainError::Rejected(_)) => Ok(None),
            header => Ok(header?.map(|header| header.hash.0)),
        }
    }

    pub(crate) async fn head(&self) -> Result<Header, ChainError> {
        let head = self.header(BlockNumberOrTag::Latest).await?;
        head.ok_or_else(|| self.unreachable("it has no newest block"))
    }

    /// The age of the newest block, whose time is `time`. The clock of a development chain may be
    /// ahead of this machine's, so a block is at least as old as the time since it was first seen.
    #[doc(hidden)]
    pub fn block_age(&self, time: u64) -> Duration {
        let mut newest = self.head_watch.newest.lock().unwrap_or_else(PoisonError::into_inner);
        newest.take_if(|(known, _)| *known != time);
        let (_, seen) = newest.get_or_insert((time, Instant::now()));
        age_of(time).max(Duration::from_secs(seen.elapsed().as_secs()))
    }

    /// Fails if the newest block, whose time is `time`, is so old that the servers must be stuck.
    #[doc(hidden)]
    pub async fn check_head(&self, time: u64) -> Result<(), StaleHead> {
        let age = self.block_age(time);
        if self.max_block_age.is_none_or(|limit| age <= limit) || self.mines_on_demand().await {
            return Ok(());
        }
        Err(StaleHead { servers: self.servers.to_string(), age })
    }

    /// Returns the staleness if the servers answer, but are stuck on an old block.
    #[doc(hidden)]
    pub async fn stale_head(&self) -> Result<Option<StaleHead>, ChainError> {
        Ok(self.check_head(self.head().await?.time()).await.err())
    }

    /// How often a server has been replaced because it was behind the others.
    #[doc(hidden)]
    pub fn failovers(&self) -> u64 {
        self.transport.failovers()
    }

    /// Whether the server is anvil or Hardhat, set to make blocks only for transactions. Then an
    /// old head just means that nobody has sent one.
    async fn mines_on_demand(&self) -> bool {
        let ask = async || {
            let request = self.provider.raw_request("hardhat_getAutomine".into(), [(); 0]);
            // Any other chain lacks the method, and says so in its own way.
            self.request(request).await.unwrap_or(false)
        };
        *self.head_watch.mines_on_demand.get_or_init(ask).await
    }

    /// The blocks, as the server numbers them, in which a contract saw `number` as `block.number`.
    /// `None` if the chain has only one kind of block number, or has no such blocks.
    pub(crate) async fn blocks_seen_as(
        &self,
        number: u64,
    ) -> Result<Option<RangeInclusive<u64>>, ChainError> {
        let head = self.head().await?;
        if head.l1_block_number.is_none() {
            return Ok(None);
        }
        let end = self.first_seen_as(number.saturating_add(1), head.number().saturating_add(1));
        let end = end.await?;
        let start = self.first_seen_as(number, end).await?;
        Ok((start < end).then(|| start..=end - 1))
    }

    /// The first block before `end` in which a contract saw `number` or more, or else `end`. The
    /// search goes back in growing steps, since the block is mostly a recent one.
    async fn first_seen_as(&self, number: u64, end: u64) -> Result<u64, ChainError> {
        let (mut low, mut high, mut step) = (0, end, 1_u64);
        while low < high {
            let probe = high.saturating_sub(step).max(low + (high - low) / 2);
            let seen = self.header(probe.into()).await?.and_then(|block| block.l1_block_number);
            if seen.is_some_and(|seen| seen.to::<u64>() >= number) {
                (high, step) = (probe, step.saturating_mul(2));
            } else {
                (low, step) = (probe + 1, u64::MAX);
            }
        }
        Ok(high)
    }
}
