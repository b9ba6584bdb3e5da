//! Taking the chain's clock through the rounds that members hold among themselves, at the pace of the nodes.

use std::{fs, time::Duration};

use floe_chain::{Chain, EpochState};
use floe_proto::{Rounds, Schedule};
use floe_storage::{NodeFolder, NodeStatus, RoundStep};
use tokio::time::{Instant, sleep};

use super::{Testnet, challenge::shards, process::wait_until};
use crate::{
    TestnetError,
    cheats::{PREFETCH_LEAD, PREFETCHED},
};

const POLL: Duration = Duration::from_millis(30);
/// A node whose clock is more seconds behind than this has not seen the last jump.
const MAX_SKEW: u64 = 5;
/// How long the nodes may make no progress in work that a faulty member can hold up, and in work that is their own.
/// Both grow with the number of nodes, since those share one machine.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(30));

/// Whether enough rounds are left in this epoch for a challenge that counts.
pub(super) fn has_enough_rounds(rounds: Rounds) -> bool {
    let schedule = rounds.schedule;
    match rounds.held_from {
        None => rounds.time + schedule.lead() < schedule.dealing_deadline(),
        Some(_) => {
            let left =
                schedule.starts().filter(|start| rounds.is_held(*start) && rounds.time < *start);
            left.count() >= Schedule::LEAST_ROUNDS.into()
        }
    }
}

impl Testnet {
    /// Stops for each step of this epoch's challenge that falls due by the time `goal`.
    pub(super) async fn hold_rounds(&self, chain: &Chain, goal: u64) -> Result<(), TestnetError> {
        let clock = chain.clock().await?;
        let Some(Rounds { schedule, key_fixed_at, .. }) =
            clock.rounds.filter(|_| !clock.round.is_over())
        else {
            return Ok(());
        };
        // A blob is asked of the members only some time after they have seen it.
        self.sync_nodes().await?;
        if key_fixed_at.is_none()
            && goal >= schedule.dealing_time(2)
            && clock.time < schedule.dealing_deadline()
        {
            self.deal_coin(chain).await?;
        }
        for start in schedule.starts().filter(|start| *start <= goal) {
            let rounds = chain.clock().await?.rounds;
            if rounds.is_some_and(|rounds| {
                rounds.is_held(start) && rounds.time < schedule.gate(start).end
            }) {
                self.hold_scheduled_round(chain, schedule, start).await?;
            }
        }
        if schedule.list_time() <= goal {
            self.post_pass_list(chain, schedule).await?;
        }
        Ok(())
    }

    /// The members that answer and whose clocks have nearly reached `time`. One whose server is slow gets a moment to
    /// see a jump of the chain's clock, and one whose server is stuck can't be waited for.
    async fn members_at(&self, time: u64) -> Result<Vec<NodeStatus>, TestnetError> {
        let (asked, has_seen) = (Instant::now(), |node: &NodeStatus| node.time + MAX_SKEW >= time);
        loop {
            let mut nodes = self.answering().await?;
            nodes.retain(|node| {
                node.shards > 0 && (has_seen(node) || asked.elapsed() < PATIENCE.0 * 2)
            });
            if nodes.iter().all(has_seen) {
                return Ok(nodes);
            }
            sleep(POLL).await;
        }
    }

    /// Waits until `is_done` holds for the members at `time`, or until they have made no progress for `patience`.
    async fn until_members(
        &self,
        time: u64,
        patience: Duration,
        is_done: impl Fn(&NodeStatus, &[NodeStatus]) -> bool,
    ) -> Result<Vec<NodeStatus>, TestnetError> {
        let (mut last, mut changed) = (Vec::new(), Instant::now());
        loop {
            let nodes = self.members_at(time).await?;
            let progress = Vec::from_iter(
                nodes.iter().map(|node| (node.round_progress, node.dealings_checked)),
            );
            if progress != last {
                (last, changed) = (progress, Instant::now());
            }
            let count = nodes.len() as u32;
            if nodes.iter().all(|node| is_done(node, &nodes))
                || changed.elapsed() > patience * (1 + count / 12)
            {
                return Ok(nodes);
            }
            sleep(POLL * (1 + count / 4)).await;
        }
    }

    async fn hold_scheduled_round(
        &self,
        chain: &Chain,
        schedule: Schedule,
        start: u64,
    ) -> Result<(), TestnetError> {
        let has_reached = |node: &NodeStatus, step: RoundStep| {
            (node.round_progress.start, node.round_progress.step) >= (start, step)
        };
        let (lead, gate) = (start - schedule.lead(), schedule.gate(start));
        self.move_to(chain, lead).await?;
        let is_prepared = |node: &NodeStatus| {
            has_reached(node, RoundStep::Prepared) && node.round_progress.checks_for >= start
        };
        self.until_members(lead, PATIENCE.1, |node, _| is_prepared(node) || node.time >= start)
            .await?;
        self.until_members(lead, PATIENCE.0, |node, _| node.round_progress.checks_left == 0)
            .await?;
        self.wait_for_prefetchers(chain, start).await?;
        self.move_to(chain, start).await?;
        let quorum = chain.parameters().await?.shards.quorum();
        let has_quorum = shards(&self.members_at(start).await?) >= quorum;
        if has_quorum {
            let has_committed = |node: &NodeStatus| has_reached(node, RoundStep::Committed);
            self.until_members(start, PATIENCE.1, |node, _| {
                has_committed(node) || node.time >= gate.end
            })
            .await?;
            let has_all = |node: &NodeStatus, all: &[NodeStatus]| {
                node.round_progress.recorded as usize
                    >= all.iter().filter(|node| has_committed(node)).count()
            };
            self.until_members(start, PATIENCE.0, has_all).await?;
        }
        self.move_to(chain, gate.end).await?;
        let is_done = |node: &NodeStatus| {
            has_reached(node, RoundStep::Done) || !has_reached(node, RoundStep::Committed)
        };
        self.until_members(gate.end, PATIENCE.1, |node, all| is_done(node) || shards(all) < quorum)
            .await?;
        Ok(())
    }

    /// Gives each prefetcher its time before the round at `start`.
    pub(super) async fn wait_for_prefetchers(
        &self,
        chain: &Chain,
        start: u64,
    ) -> Result<(), TestnetError> {
        let marker = |folder: &NodeFolder| fs::read_to_string(folder.path().join(PREFETCHED)).ok();
        for folder in self.running_folders()?.iter().filter(|folder| marker(folder).is_some()) {
            self.move_to(chain, start.saturating_sub(PREFETCH_LEAD)).await?;
            let has_fetched = async || marker(folder) == Some(start.to_string());
            wait_until(Duration::from_secs(PREFETCH_LEAD / 2), has_fetched).await;
        }
        Ok(())
    }

    /// Goes to the time of the pass list, and through the members' turns until one has posted it.
    async fn post_pass_list(&self, chain: &Chain, schedule: Schedule) -> Result<(), TestnetError> {
        let (quorum, time) = (chain.parameters().await?.shards.quorum(), schedule.list_time());
        self.move_to(chain, time).await?;
        let (nodes, clock) = (self.members_at(time).await?, chain.clock().await?);
        let Some(rounds) = clock.rounds.filter(|_| shards(&nodes) >= quorum) else { return Ok(()) };
        let held = schedule.starts().filter(|start| rounds.is_held(*start)).count();
        let is_over = |now: EpochState| now.epoch != clock.epoch || now.round.is_over();
        for turn in
            (1..=nodes.len().min(8) as u64).filter(|_| held >= Schedule::LEAST_ROUNDS.into())
        {
            let patience = PATIENCE.0 * (1 + nodes.len() as u32 / 6);
            if wait_until(patience, async || chain.clock().await.is_ok_and(is_over)).await {
                break;
            }
            self.move_to(chain, time + turn * schedule.list_turn()).await?;
        }
        self.sync_nodes().await
    }
}
