//! Questions for every node.

use std::time::Duration;

use floe_chain::BlobStatus;
use floe_codec::{BlobId, ShardIndex};
use floe_p2p::PeerError;
use floe_proto::{Committee, Epoch, PeerId, Seat, U256, wire};
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use crate::{Client, Error, directory::first_answer};

const TIME_TO_CONNECT: Duration = Duration::from_millis(1500);
const TIME_TO_ANSWER: Duration = Duration::from_secs(3);

/// Where a blob stands on the chain and on the nodes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// What the chain says.
    pub chain: BlobStatus,
    /// The number of shards in the network.
    pub shards: usize,
    /// The shards whose owner says that it has the blob. Nodes are taken at their word.
    pub shards_held: usize,
    /// What each member says, in the order of seats.
    pub holders: Vec<Holder>,
}

/// What one member says that it holds of a blob.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Holder {
    /// The member.
    pub peer: PeerId,
    /// The shards that the chain gives it.
    pub shards: usize,
    /// Those of them for which it has both slivers.
    pub held: Result<Vec<ShardIndex>, PeerError>,
}

/// One member's answer to a health check.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeHealth {
    /// The member.
    pub peer: PeerId,
    /// The shards that the chain gives it.
    pub shards: usize,
    /// Which they are.
    pub owned: Vec<ShardIndex>,
    /// Its stake in wei.
    pub stake: U256,
    /// What it says of itself.
    pub answer: Result<HealthReport, PeerError>,
}

/// What a node reports about itself. Nothing of it is verified.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HealthReport {
    /// The time from the question to the answer.
    pub took: Duration,
    /// The epoch that it is in.
    pub epoch: Epoch,
    /// The blobs that it keeps.
    pub blobs: u64,
    /// The blobs that wait to be healed.
    pub backlog: u64,
    /// The other members to which it is connected.
    pub peers: u32,
    /// Whether the chain's servers answer it, and follow the chain.
    pub chain_reachable: bool,
    /// Whether they answer, but their newest block is too old.
    pub chain_stale: bool,
    /// Whether it has run out of room.
    pub disk_full: bool,
    /// Its release, cut short and without control characters.
    pub version: String,
    /// Its last rounds of storage challenges, oldest first.
    #[doc(hidden)]
    pub rounds: Vec<wire::RoundResult>,
}

impl HealthReport {
    fn new(health: &wire::Health, took: Duration) -> Self {
        Self {
            took,
            epoch: Epoch(health.epoch),
            blobs: health.blobs,
            backlog: health.backlog,
            peers: health.peers,
            chain_reachable: health.chain_reachable,
            chain_stale: health.chain_stale,
            disk_full: health.disk_full,
            version: wire::printable(&health.version),
            rounds: health.rounds.iter().take(wire::MAX_ROUND_RESULTS).copied().collect(),
        }
    }
}

impl Client {
    /// Asks the chain and every node about a blob.
    pub async fn status(&self, id: BlobId) -> Result<Status, Error> {
        let (chain, committee) =
            tokio::try_join!(self.chain()?.blob(id), self.chain()?.committee())?;
        let shards = committee.shards();
        let answers = self.survey(&committee, |peer| self.network.holdings(peer, shards, id)).await;
        let holder = |(seat, mut held): (Seat, Result<Vec<ShardIndex>, PeerError>)| {
            held.iter_mut().for_each(|held| held.retain(|shard| committee.owner(*shard) == seat));
            Holder { peer: committee.peer_id(seat), shards: committee.weight([seat]), held }
        };
        let holders: Vec<Holder> = answers.into_iter().map(holder).collect();
        let shards_held = holders.iter().flat_map(|holder| &holder.held).map(Vec::len).sum();
        Ok(Status { chain, shards: shards.get(), shards_held, holders })
    }

    /// Asks every member how it is, and gives the answers in the order of seats. Without a chain,
    /// it trusts one node to say who the members are.
    pub async fn health(&self) -> Result<Vec<NodeHealth>, Error> {
        match self.chain() {
            Ok(chain) => Ok(self.health_of(&chain.committee().await?).await),
            Err(_) => self.health_without_chain().await,
        }
    }

    /// The same for the members that one node names, which works while the chain does not answer.
    #[doc(hidden)]
    pub async fn health_without_chain(&self) -> Result<Vec<NodeHealth>, Error> {
        let committees = first_answer(&mut self.directories(Vec::new()).await).await?;
        Ok(self.health_of(&committees.current).await)
    }

    async fn health_of(&self, committee: &Committee) -> Vec<NodeHealth> {
        let timed = |peer| async move {
            let asked = Instant::now();
            Ok(HealthReport::new(&self.network.health(peer).await?, asked.elapsed()))
        };
        let report = |(seat, answer)| NodeHealth {
            peer: committee.peer_id(seat),
            shards: committee.weight([seat]),
            owned: committee.shards_of(seat).to_vec(),
            stake: committee.member(seat).stake,
            answer,
        };
        self.survey(committee, timed).await.into_iter().map(report).collect()
    }

    async fn survey<T, F: Future<Output = Result<T, PeerError>>>(
        &self,
        committee: &Committee,
        ask: impl Fn(PeerId) -> F,
    ) -> Vec<(Seat, Result<T, PeerError>)> {
        // If nobody answers, each member's own failure says so.
        let _ = self.locate(committee).await;
        let one = async |peer: PeerId| {
            timeout(TIME_TO_CONNECT, self.network.connect(peer))
                .await
                .map_err(|_| PeerError::Unreachable)??;
            timeout(TIME_TO_ANSWER, ask(peer)).await.map_err(|_| PeerError::Silent)?
        };
        let answers = join_all(committee.peer_ids().map(one)).await;
        committee.seats().zip(answers).collect()
    }
}
