//! Taking the chain's clock through an epoch's storage challenge, at the pace of the nodes. The rounds that members
//! hold among themselves are in [`super::rounds`].

use std::time::Duration;

use floe_chain::Chain;
use floe_proto::{Epoch, Round};
use floe_storage::NodeStatus;
use tokio::time::{Instant, sleep};

use super::{
    Testnet,
    process::wait_until,
    rounds::has_enough_rounds,
    time::{POLL, STRAGGLERS},
};
use crate::TestnetError;

/// How long the dealers of a wave get.
const DEALING: Duration = Duration::from_secs(60);
/// How long a node that lacks slivers gets to fetch them, once the others have done.
const LAST_CHANCE: Duration = Duration::from_secs(2);

pub(super) fn shards<'a>(nodes: impl IntoIterator<Item = &'a NodeStatus>) -> usize {
    nodes.into_iter().map(|node| node.shards as usize).sum()
}

impl Testnet {
    /// Holds the next challenge, with all of its rounds, and returns it when it is over. If too little is left of this
    /// epoch's, it finishes that and holds the next epoch's.
    pub async fn challenge(&self) -> Result<Round, TestnetError> {
        let chain = self.movable_chain().await?;
        let clock = self.until_settled(&chain, Epoch(0)).await?;
        if clock.round.timetable.window == 0 {
            let problem = "this testnet's epochs are too short for challenges; start one with a longer --epoch";
            return Err(TestnetError::Usage(problem.into()));
        } else if clock.rounds.map_or(clock.round.is_over(), |rounds| !has_enough_rounds(rounds)) {
            self.hold_rounds(&chain, u64::MAX).await?;
            self.end_epoch(&chain, clock).await?;
        }
        if clock.rounds.is_some() {
            self.hold_rounds(&chain, u64::MAX).await?;
            return Ok(chain.clock().await?.round);
        }
        self.deal_coin(&chain).await?;
        self.hold_round(&chain).await
    }

    /// Goes to the time at which the nodes that are up deal the coin, and waits for them.
    pub(super) async fn deal_coin(&self, chain: &Chain) -> Result<(), TestnetError> {
        let (committee, up) = (chain.committee().await?, shards(&self.answering().await?));
        let wave = if up == committee.shards().get() { 0 } else { 2 };
        let clock = chain.clock().await?;
        let on_chain = clock.round.timetable.dealing_time(wave);
        self.move_to(
            chain,
            clock.rounds.map_or(on_chain, |rounds| rounds.schedule.dealing_time(wave)),
        )
        .await?;
        let faulty = committee.shards().faulty();
        let is_dealt =
            |round: Round| round.is_over() || committee.weight(round.dealers.iter()) > faulty;
        wait_until(DEALING * (1 + committee.members().len() as u32 / 20), async || {
            up <= faulty || chain.clock().await.is_ok_and(|clock| is_dealt(clock.round))
        })
        .await;
        Ok(())
    }

    /// Goes to the start of a round on the chain, waits for all who can pass, and goes on to its end.
    pub(super) async fn hold_round(&self, chain: &Chain) -> Result<Round, TestnetError> {
        let quorum = chain.parameters().await?.shards.quorum();
        let opening = chain.clock().await?.round.timetable.start;
        self.wait_for_prefetchers(chain, opening).await?;
        self.move_to(chain, opening).await?;
        let (start, mut busy, mut round) =
            (Instant::now(), Instant::now(), chain.clock().await?.round);
        let (epoch, began) = (round.epoch, round.time);
        while !round.is_over() && began + start.elapsed().as_secs() < round.end {
            let nodes = self.answering().await?;
            let lacking = shards(nodes.iter().filter(|node| node.challenge == "lacking"));
            let passed = shards(nodes.iter().filter(|node| node.challenge == "passed"));
            if shards(&nodes) >= quorum && lacking + passed < shards(&nodes) {
                busy = Instant::now();
            } else if lacking == 0 || busy.elapsed() > LAST_CHANCE {
                break;
            }
            sleep(POLL).await;
            round = chain.clock().await?.round;
        }
        let latest = async || {
            Ok::<Round, TestnetError>(
                Some(chain.clock().await?.round).filter(|now| now.epoch == epoch).unwrap_or(round),
            )
        };
        self.move_to(chain, latest().await?.end).await?;
        let is_calm = |nodes: Vec<NodeStatus>| nodes.iter().all(|node| node.challenge == "none");
        wait_until(STRAGGLERS, async || self.answering().await.is_ok_and(is_calm)).await;
        latest().await
    }
}
