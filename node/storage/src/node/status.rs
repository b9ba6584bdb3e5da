//! How a running node is, for its operator.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use floe_p2p::{Network, Sources};
use floe_proto::wire;
use serde::{Deserialize, Serialize};

use crate::{
    NodeError, NodeFolder, RoundProgress, WorkerStatus, service::Backend, store::DbError,
    workers::challenge,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_LEN: u64 = 1 << 20;

/// How a node did in one round of a storage challenge.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RoundStatus {
    /// The round's epoch.
    pub epoch: u32,
    /// Its number in that epoch, from 1.
    pub round: u32,
    /// Its start, in seconds since 1970.
    pub start: u64,
    /// `passed`, `missed`, or `void` if the node has not passed and no quorum has either.
    pub result: String,
    /// Why it has not passed: `offline`, `no_key`, `no_coin`, `late`, `lacking` or `unsigned`.
    pub reason: Option<String>,
    /// The same for people.
    pub explanation: Option<String>,
}

impl From<&wire::RoundResult> for RoundStatus {
    fn from(round: &wire::RoundResult) -> Self {
        let miss = Some(round.outcome()).filter(|outcome| *outcome != wire::Outcome::Passed);
        let (reason, explanation) = miss.map(wire::Outcome::describe).unzip();
        Self {
            epoch: round.epoch,
            round: round.round.saturating_add(1),
            start: round.start,
            result: round.result().to_owned(),
            reason: reason.map(str::to_owned),
            explanation: explanation.map(str::to_owned),
        }
    }
}

/// What a node serves at `/status`. Counts start at 0 with each run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its identity.
    pub peer_id: String,
    /// The newest epoch that it has seen.
    pub epoch: u32,
    /// The shards that it owns.
    pub shards: u32,
    /// Why it has no seat, if it has none.
    pub no_seat: Option<String>,
    /// Whether the previous committee is still handing over.
    pub handover: bool,
    /// The last epoch in which it has had all older blobs for its shards, or 0.
    pub ready_in: u32,
    /// Where it stands in a storage challenge: `none`, `gated`, `paused`, `proving`, `lacking` or `passed`.
    pub challenge: String,
    /// Its clock, in seconds since 1970. That is the chain's time, where the chain is ahead of the wall clock.
    pub time: u64,
    /// The start of the next round, or of the one under way, on that clock.
    pub next_round: Option<u64>,
    /// Its last rounds, oldest first.
    pub rounds: Vec<RoundStatus>,
    /// How far it has come in the last round that it has prepared for.
    pub round_progress: RoundProgress,
    /// The dealings of the coin's key that it has checked and that count.
    pub dealings_checked: u32,
    /// The other members that are connected.
    pub peers: u32,
    /// Whether the chain's servers answer and follow the chain.
    pub chain_reachable: bool,
    /// Whether they answer, but their newest block is too old.
    pub chain_stale: bool,
    /// The age in seconds of the newest block that it has seen.
    pub block_age: Option<u64>,
    /// Whether they have pruned the state of final blocks, which delays garbage collection.
    pub chain_pruned: bool,
    /// How often it has replaced a server that was behind the others.
    pub chain_failovers: u64,
    /// The seconds since the chain was in the state that its index has. It is absent until the index has
    /// caught up once in this run.
    pub index_age: Option<u64>,
    /// Whether members could dial it when they last tried, if any have.
    pub reachable: Option<bool>,
    /// What its gas wallet holds, in wei.
    pub gas_balance: Option<String>,
    /// Whether that is less than the dearest call may take.
    pub gas_low: bool,
    /// The blobs of which it has slivers.
    pub blobs: u64,
    /// The bytes of their slivers and headers.
    pub stored_bytes: u64,
    /// Whether it refuses slivers for want of room.
    pub disk_full: bool,
    /// The blobs that wait to be healed, or are being healed.
    pub backlog: u64,
    /// The blobs that are being healed.
    pub healing: u64,
    /// The part of the work that is done since the backlog was last empty, from 0 to 1.
    pub progress: f64,
    /// The blobs that it has healed.
    pub healed: u64,
    /// The bytes that it has received for that.
    pub received_bytes: u64,
    /// The bytes that it has regained.
    pub regained_bytes: u64,
    /// The bytes that the scrubber has reread.
    pub scrubbed_bytes: u64,
    /// The scrubber's passes that have reached the end.
    pub scrub_passes: u64,
    /// The sliver pairs that were found damaged.
    pub damaged: u64,
    /// The blobs that it has dropped as no longer needed.
    pub collected: u64,
    /// The blobs of which it keeps shards that it has handed over, because no quorum of the new committee has them yet.
    pub undelivered: u64,
    /// The insured replicas on its disk.
    pub replicas: u64,
    /// Those that it has sealed, and those that it has taken over as they were.
    pub replicas_sealed: u64,
    /// See `replicas_sealed`.
    pub replicas_copied: u64,
    /// The last proof round in which it has done all that it could for its sectors.
    pub proof_round: u32,
    /// The replicas, of files and of capacity, that it has yet to seal.
    pub replicas_to_seal: u64,
    /// The version of the allocation table, if it has done all that it can about that as a provider and as a member.
    pub settled_table: Option<u64>,
    /// Damaged databases that it has set aside. They are the operator's to delete.
    pub set_aside: Vec<String>,
    /// The last thing that went wrong, which may have been mended since.
    pub last_error: Option<String>,
    /// When, in seconds since 1970.
    pub last_error_at: Option<u64>,
    /// Its long-running tasks.
    pub workers: Vec<WorkerStatus>,
}

/// What the status and the metrics are read from.
#[derive(Clone)]
pub(super) struct Reporter {
    pub(super) backend: Arc<Backend>,
    /// It counts the bytes that healing has received.
    pub(super) sources: Arc<Sources>,
    /// It counts the bytes that challenges have sent.
    pub(super) challenge_network: Network,
}

impl Reporter {
    pub(super) async fn status(&self) -> Result<NodeStatus, DbError> {
        let Backend { index, store, metrics, .. } = &*self.backend;
        let health = self.backend.health().await?;
        let (last_error_at, last_error) = metrics.last_error().unzip();
        let (done, left) = (metrics.finished_jobs.get() as f64, health.backlog as f64);
        let (gas, reachable) = (*metrics.gas.borrow(), *metrics.reachable.borrow());
        let (time, round_progress) = (index.now(), *self.backend.challenges.progress.borrow());
        let no_seat = metrics.no_seat.borrow().clone().filter(|_| health.shards == 0);
        Ok(NodeStatus {
            peer_id: self.backend.identity.public().peer_id().to_string(),
            epoch: health.epoch,
            shards: health.shards,
            no_seat,
            handover: index.committees().previous.is_some(),
            ready_in: metrics.ready_in.get() as u32,
            challenge: challenge::phase(index, metrics).to_owned(),
            time,
            next_round: index.state().and_then(|state| state.next_round(time)),
            rounds: health.rounds.iter().map(Into::into).collect(),
            round_progress,
            dealings_checked: metrics.dealings.get() as u32,
            peers: health.peers,
            chain_reachable: health.chain_reachable,
            chain_stale: health.chain_stale,
            block_age: index.block_age().map(|age| age.as_secs()),
            chain_pruned: index.is_pruned(),
            chain_failovers: index.failovers(),
            index_age: index.age().map(|age| age.as_secs()),
            reachable,
            gas_balance: gas.map(|(balance, _)| balance.to_string()),
            gas_low: gas.is_some_and(|(_, is_low)| is_low),
            blobs: health.blobs,
            stored_bytes: store.stored_bytes().await?,
            disk_full: health.disk_full,
            backlog: health.backlog,
            healing: metrics.healing.get() as u64,
            progress: if health.backlog == 0 { 1.0 } else { done / (done + left) },
            healed: metrics.healed.get(),
            received_bytes: self.sources.received(),
            regained_bytes: metrics.regained_bytes.get(),
            scrubbed_bytes: metrics.scrubbed_bytes.get(),
            scrub_passes: metrics.scrub_passes.get(),
            damaged: store.damaged(),
            collected: metrics.collected.get(),
            undelivered: metrics.undelivered.get() as u64,
            replicas: self.backend.replicas.replica_count(),
            replicas_sealed: metrics.replicas_sealed.get(),
            replicas_copied: metrics.replicas_copied.get(),
            settled_table: self.backend.insurance.settled_table(),
            proof_round: metrics.proof_round.get() as u32,
            replicas_to_seal: metrics.unsealed.get() as u64,
            set_aside: store.set_aside().iter().map(|path| path.display().to_string()).collect(),
            last_error,
            last_error_at,
            workers: metrics.workers.statuses(),
        })
    }
}

impl NodeFolder {
    /// Asks the node that runs from this folder how it is.
    pub async fn status(&self) -> Result<NodeStatus, NodeError> {
        let status = fetch(self.local_url("status")).await;
        let own = status.filter(|status| status.peer_id == self.peer_id().to_string());
        own.ok_or_else(|| NodeError::NotRunning(self.path().to_owned()))
    }

    /// Has the node that runs from this folder read the chain now, and says whether its index has caught up.
    /// An idle node would otherwise take some seconds to notice a change.
    pub async fn sync(&self) -> bool {
        let Some(client) = client() else { return false };
        client
            .post(self.local_url("sync"))
            .send()
            .await
            .is_ok_and(|response| response.status().is_success())
    }

    /// The URL of a path on the node's HTTP port, as this machine reaches it.
    fn local_url(&self, path: &str) -> String {
        let mut address = self.metrics_address();
        match address {
            _ if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        format!("http://{address}/{path}")
    }
}

fn client() -> Option<reqwest::Client> {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT);
    builder.redirect(reqwest::redirect::Policy::none()).build().ok()
}

async fn fetch(url: String) -> Option<NodeStatus> {
    let response = client()?.get(url).send().await.ok()?;
    // Another program may have the port.
    response.content_length().filter(|len| *len <= MAX_LEN)?;
    serde_json::from_slice(&response.bytes().await.ok()?).ok()
}
