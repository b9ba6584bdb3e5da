//! Moving the chain's clock, and waiting for the nodes to do what falls due.

use std::time::Duration;

use floe_chain::{Chain, ChainError, Clock};
use floe_proto::Epoch;
use floe_storage::NodeFolder;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{Testnet, process::wait_until};
use crate::TestnetError;

/// Only a fault makes a handover on one machine take this long.
const DEADLINE: Duration = Duration::from_secs(900);
/// How long nodes that the quorum didn't need get to catch up. Some may be frozen.
const STRAGGLERS: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

impl Testnet {
    /// Moves to the end of the epoch, and returns when the next committee has taken over.
    pub async fn next_epoch(&self) -> Result<(), TestnetError> {
        let chain = self.movable_chain().await?;
        let clock = self.until_settled(&chain, Epoch(0)).await?;
        self.end_epoch(&chain, clock).await
    }

    /// Moves the clock on by `time`, and stops for each epoch change on the way.
    pub async fn advance(&self, time: Duration) -> Result<(), TestnetError> {
        let chain = self.movable_chain().await?;
        let goal = chain.clock().await?.time.saturating_add(time.as_secs());
        loop {
            let clock = self.until_settled(&chain, Epoch(0)).await?;
            if clock.epoch_end > goal {
                return Ok(chain.pass_time(goal.saturating_sub(clock.time)).await?);
            }
            self.end_epoch(&chain, clock).await?;
        }
    }

    async fn end_epoch(&self, chain: &Chain, clock: Clock) -> Result<(), TestnetError> {
        // The newest block may be old, and the chain's time has gone on since.
        chain.pass_time(0).await?;
        chain.pass_time(clock.epoch_end.saturating_sub(chain.clock().await?.time)).await?;
        let epoch = self.until_settled(chain, Epoch(clock.epoch.0 + 1)).await?.epoch;
        let running = self.status().await?.nodes.into_iter().filter(|node| node.pid.is_some());
        let catch_up = async |folder: NodeFolder| {
            let is_ready =
                async || folder.status().await.is_ok_and(|node| node.ready_in >= epoch.0);
            timeout(STRAGGLERS, wait_until(STRAGGLERS, is_ready)).await
        };
        join_all(running.filter_map(|node| NodeFolder::open(&node.folder).ok()).map(catch_up))
            .await;
        Ok(())
    }

    /// Waits until `epoch` or a later one has begun, and no handover is under way.
    async fn until_settled(&self, chain: &Chain, epoch: Epoch) -> Result<Clock, TestnetError> {
        let start = Instant::now();
        loop {
            let (clock, shards) = (chain.clock().await?, chain.parameters().await?.shards);
            let is_handing_over = clock.settled != clock.epoch;
            if clock.epoch >= epoch && !is_handing_over {
                return Ok(clock);
            }
            let status = self.status().await?;
            let up: usize = status
                .nodes
                .iter()
                .filter(|node| node.pid.is_some())
                .filter_map(|node| node.shards)
                .sum();
            let needed = if is_handing_over { shards.quorum() } else { 1 };
            if status.epoch == Some(clock.epoch) && up < needed {
                return Err(TestnetError::NoQuorum { available: up, needed });
            } else if start.elapsed() > DEADLINE {
                return Err(TestnetError::Stuck(clock.epoch));
            }
            sleep(POLL).await;
        }
    }

    /// The chain, with a new block, so that its time is the present.
    async fn movable_chain(&self) -> Result<Chain, TestnetError> {
        self.plan()?;
        let chain = self.founder()?.chain().clone();
        match chain.pass_time(0).await {
            Err(ChainError::Rejected(_)) => Err(TestnetError::Usage(
                "this chain's clock can't be moved; wait, or start a testnet with a short --epoch"
                    .into(),
            )),
            outcome => Ok(outcome.map(|()| chain)?),
        }
    }
}
