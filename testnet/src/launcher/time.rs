//! Moving the chain's clock, and waiting for the nodes to do what falls due.

use std::time::Duration;

use floe_chain::{Chain, ChainError, EpochState};
use floe_proto::Epoch;
use floe_storage::{NodeFolder, NodeStatus};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{Part, Testnet, process::wait_until};
use crate::{DevChain as _, TestnetError};

/// Only a fault makes a handover on one machine take this long.
const DEADLINE: Duration = Duration::from_secs(900);
/// How long nodes that the quorum didn't need get to catch up. Some may be frozen.
pub(super) const STRAGGLERS: Duration = Duration::from_secs(5);
/// A node goes on reading the chain when the request for that is given up.
const SYNC_TIMEOUT: Duration = Duration::from_secs(1);
/// The seconds that a node waits at most before it signals that it runs, and how long that signal may take.
const SIGNAL_DELAY: u64 = 3;
const SIGNAL_DEADLINE: Duration = Duration::from_secs(30);
pub(super) const POLL: Duration = Duration::from_millis(100);

async fn jump_to(chain: &Chain, time: u64) -> Result<(), ChainError> {
    // The newest block may be old, and the chain's time has gone on since.
    chain.pass_time(0).await?;
    chain.pass_time(time.saturating_sub(chain.clock().await?.time)).await
}

impl Testnet {
    /// Moves the chain's clock on to `time`, unless it is there already, and stops for each proof round of
    /// insured storage on the way.
    pub(super) async fn move_to(&self, chain: &Chain, time: u64) -> Result<(), TestnetError> {
        let mut passed: Option<u64> = None;
        while let Some(round) =
            self.settle_round(chain).await?.filter(|start| *start <= time && Some(*start) > passed)
        {
            jump_to(chain, *passed.insert(round)).await?;
            self.sync_nodes().await?;
        }
        jump_to(chain, time).await?;
        self.sync_nodes().await
    }

    /// The folders of the nodes whose processes run.
    pub(super) fn running_folders(&self) -> Result<Vec<NodeFolder>, TestnetError> {
        let running = (0..self.plan()?.nodes)
            .map(Part::Node)
            .filter(|node| self.process(*node).pid().is_some());
        Ok(running.filter_map(|node| NodeFolder::open(&self.folder_of(node)).ok()).collect())
    }

    /// Has the nodes read the chain now. They can't foresee a jump of its clock, and poll slowly when idle.
    pub(super) async fn sync_nodes(&self) -> Result<(), TestnetError> {
        let _ =
            timeout(SYNC_TIMEOUT, join_all(self.running_folders()?.iter().map(NodeFolder::sync)))
                .await;
        Ok(())
    }

    /// Moves to the end of the epoch, and returns when the next committee has taken over.
    /// It passes over the epoch's challenge, which is then void. If no quorum runs, it returns as soon as the
    /// next epoch has begun, and another call ends that one without the members that are gone.
    pub async fn next_epoch(&self) -> Result<(), TestnetError> {
        let chain = self.movable_chain().await?;
        let clock = self.until_settled_or_stalled(&chain, Epoch(0)).await?;
        self.end_epoch(&chain, clock).await
    }

    /// Moves the clock on by `time`, and stops for each challenge and epoch change on the way.
    pub async fn advance(&self, time: Duration) -> Result<(), TestnetError> {
        let chain = self.movable_chain().await?;
        let goal = chain.clock().await?.time.saturating_add(time.as_secs());
        loop {
            let clock = self.until_settled_or_stalled(&chain, Epoch(0)).await?;
            if clock.rounds.is_some() {
                self.hold_rounds(&chain, goal).await?;
            } else if !clock.round.is_over() && goal >= clock.round.timetable.dealing_time(2) {
                self.deal_coin(&chain).await?;
                if goal >= clock.round.timetable.start {
                    self.hold_round(&chain).await?;
                }
            }
            if clock.due > goal {
                return self.move_to(&chain, goal).await;
            }
            // Time has to pass for lost files even when every node is gone.
            if self.answering().await?.is_empty() && !chain.cover().await?.value.is_zero() {
                return self.move_to(&chain, goal).await;
            }
            self.end_epoch(&chain, clock).await?;
        }
    }

    pub(super) async fn end_epoch(
        &self,
        chain: &Chain,
        clock: EpochState,
    ) -> Result<(), TestnetError> {
        let was_stalled = clock.settled != clock.epoch;
        if was_stalled {
            self.outwait_absent_members(chain, clock).await?;
        } else {
            self.move_to(chain, clock.epoch_end).await?;
            // A pass list that came late has put the end off.
            let now = chain.clock().await?;
            if now.epoch == clock.epoch && now.due > now.time {
                self.move_to(chain, now.due).await?;
            }
        }
        let next = self.until_settled_or_stalled(chain, Epoch(clock.epoch.0 + 1)).await?;
        if next.settled != next.epoch {
            // A handover that moves shards gets an epoch more than a liveness check does.
            let length = chain.current_parameters().await?.epoch_length.as_secs();
            if !was_stalled && next.due >= next.epoch_end.saturating_add(length) {
                self.until_settled(chain, next.epoch).await?;
            }
            return Ok(());
        }
        let epoch = next.epoch;
        let are_ready = |nodes: Vec<NodeStatus>| nodes.iter().all(|node| node.ready_in >= epoch.0);
        let _ = timeout(
            STRAGGLERS,
            wait_until(STRAGGLERS, async || self.answering().await.is_ok_and(are_ready)),
        )
        .await;
        self.refresh_bootstrap().await
    }

    /// Moves the clock to the end of a handover that lacks a quorum, once the members that run have said so.
    async fn outwait_absent_members(
        &self,
        chain: &Chain,
        clock: EpochState,
    ) -> Result<(), TestnetError> {
        self.move_to(chain, clock.presence_from.unwrap_or(clock.time).saturating_add(SIGNAL_DELAY))
            .await?;
        let committee = chain.committee().await?;
        let running = self.running_folders()?.into_iter();
        let seats =
            Vec::from_iter(running.filter_map(|node| committee.seat_of(node.key().public())));
        let have_signalled = |now: EpochState| seats.iter().all(|seat| !now.awaits_presence(*seat));
        let _ = wait_until(SIGNAL_DEADLINE, async || chain.clock().await.is_ok_and(have_signalled))
            .await;
        match chain.clock().await? {
            now if now.epoch == clock.epoch => self.move_to(chain, now.due).await,
            _ => Ok(()),
        }
    }

    /// Like [`Self::until_settled`], but also returns during a handover that lacks a quorum, if the contracts
    /// can go on without the members that are gone.
    async fn until_settled_or_stalled(
        &self,
        chain: &Chain,
        epoch: Epoch,
    ) -> Result<EpochState, TestnetError> {
        let (can_go_on, start) = (chain.rules().await?.drops_absent_members, Instant::now());
        loop {
            let before = chain.clock().await?.epoch;
            let outcome = self.until_settled(chain, epoch).await;
            let Err(TestnetError::NoQuorum { available, .. }) = outcome else { return outcome };
            match chain.clock().await? {
                // The quorum may have been lacking only in the epoch before.
                clock if can_go_on && clock.epoch != before => {}
                clock if can_go_on && clock.epoch >= epoch => return Ok(clock),
                // The nodes that run have yet to end the stalled epoch.
                _ if can_go_on && available > 0 && start.elapsed() < DEADLINE => sleep(POLL).await,
                _ => return outcome,
            }
        }
    }

    /// How the nodes are that run and are not frozen.
    pub(super) async fn answering(&self) -> Result<Vec<NodeStatus>, TestnetError> {
        let ask = async |folder: NodeFolder| timeout(STRAGGLERS, folder.status()).await.ok()?.ok();
        Ok(join_all(self.running_folders()?.into_iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .collect())
    }

    /// Waits until `epoch` or a later one has begun, and no handover is under way.
    pub(super) async fn until_settled(
        &self,
        chain: &Chain,
        epoch: Epoch,
    ) -> Result<EpochState, TestnetError> {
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
    pub(super) async fn movable_chain(&self) -> Result<Chain, TestnetError> {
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
