//! How a running node is, for its operator.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use crate::{NodeError, NodeFolder, WorkerStatus, challenge, context::Context, db::DbError};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_LEN: u64 = 1 << 20;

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
    /// The dealings of the next coin that it has checked and that count.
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
    /// The insured replicas on its disk.
    pub replicas: u64,
    /// Those that it has sealed, and those that it has taken over as they were.
    pub replicas_sealed: u64,
    /// See `replicas_sealed`.
    pub replicas_copied: u64,
    /// The last proof round in which it has done all that it could for its sectors.
    pub proof_round: u32,
    /// Damaged databases that it has set aside. They are the operator's to delete.
    pub set_aside: Vec<String>,
    /// The last thing that went wrong, which may have been mended since.
    pub last_error: Option<String>,
    /// When, in seconds since 1970.
    pub last_error_at: Option<u64>,
    /// Its long-running tasks.
    pub workers: Vec<WorkerStatus>,
}

impl NodeStatus {
    pub(crate) async fn of(context: &Context) -> Result<Self, DbError> {
        let Context { store, tally, .. } = context;
        let health = context.health().await?;
        let (at, last_error) = tally.last_error().unzip();
        let since_1970 = |at: SystemTime| at.duration_since(SystemTime::UNIX_EPOCH).ok();
        let (done, left) = (tally.worked_off.get() as f64, health.backlog as f64);
        let (gas, reachable) = (*tally.gas.borrow(), *tally.reachable.borrow());
        let no_seat = tally.no_seat.borrow().clone().filter(|_| health.shards == 0);
        Ok(Self {
            peer_id: context.peer.to_string(),
            epoch: health.epoch,
            shards: health.shards,
            no_seat,
            handover: context.view.committees().previous.is_some(),
            ready_in: tally.ready_in.get() as u32,
            challenge: challenge::phase(context).to_owned(),
            dealings_checked: tally.dealings.get() as u32,
            peers: health.peers,
            chain_reachable: health.chain_reachable,
            chain_stale: health.chain_stale,
            block_age: context.view.block_age().map(|age| age.as_secs()),
            chain_pruned: context.view.chain.is_pruned(),
            chain_failovers: context.view.chain.failovers(),
            reachable,
            gas_balance: gas.map(|(balance, _)| balance.to_string()),
            gas_low: gas.is_some_and(|(_, is_low)| is_low),
            blobs: health.blobs,
            stored_bytes: store.stored_bytes().await?,
            disk_full: health.disk_full,
            backlog: health.backlog,
            healing: tally.healing.get() as u64,
            progress: if health.backlog == 0 { 1.0 } else { done / (done + left) },
            healed: tally.healed.get(),
            received_bytes: context.sources.received(),
            regained_bytes: tally.regained_bytes.get(),
            scrubbed_bytes: tally.scrubbed_bytes.get(),
            scrub_passes: tally.scrub_passes.get(),
            damaged: store.damaged(),
            collected: tally.collected.get(),
            replicas: context.sectors.replicas(),
            replicas_sealed: tally.replicas_sealed.get(),
            replicas_copied: tally.replicas_copied.get(),
            proof_round: tally.proof_round.get() as u32,
            set_aside: store.set_aside().iter().map(|path| path.display().to_string()).collect(),
            last_error,
            last_error_at: at.and_then(since_1970).map(|age| age.as_secs()),
            workers: tally.workers.statuses(),
        })
    }
}

impl NodeFolder {
    /// Asks the node that runs from this folder how it is.
    pub async fn status(&self) -> Result<NodeStatus, NodeError> {
        let mut address = self.metrics_address();
        match address {
            _ if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        let status = fetch(address).await;
        let own = status.filter(|status| status.peer_id == self.peer_id().to_string());
        own.ok_or_else(|| NodeError::NotRunning(self.path().to_owned()))
    }
}

async fn fetch(address: SocketAddr) -> Option<NodeStatus> {
    let client = (reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE))
        .redirect(reqwest::redirect::Policy::none());
    let response =
        client.build().ok()?.get(format!("http://{address}/status")).send().await.ok()?;
    // Another program may have the port.
    response.content_length().filter(|len| *len <= MAX_LEN)?;
    serde_json::from_slice(&response.bytes().await.ok()?).ok()
}
