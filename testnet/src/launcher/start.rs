//! Starting the chain and the nodes, on the ports they had before if those are free.

use std::{
    fs,
    net::{SocketAddr, TcpListener, UdpSocket},
    path::PathBuf,
    time::Duration,
};

use floe_chain::Endpoint;
use floe_p2p::{Network, PeerError};
use floe_proto::{PeerAddress, PeerId, files};
use floe_storage::{NodeFolder, Settings};
use futures::future::join_all;
use serde_json::Value;
use tokio::{process::Command, sync::OnceCell, time::timeout};

use super::{Part, Testnet, WALLET, at, process::wait_until};
use crate::{Misbehaviour, TestnetError, cheats::PREFETCHED};

/// How long new nodes get to find the others, some of which may be frozen.
const MEETING_DEADLINE: Duration = Duration::from_secs(20);

/// Settings that let the system choose free loopback ports.
pub(super) fn any_ports(network: PathBuf) -> Settings {
    let listen = "/ip4/127.0.0.1/udp/0/quic-v1".parse().expect("the address is fixed");
    Settings::new(network, listen, SocketAddr::from(([127, 0, 0, 1], 0)))
}

fn ports_are_free(settings: &Settings) -> bool {
    let listen = settings.listen.to_string();
    let udp_port: u16 = listen.split('/').nth(4).and_then(|port| port.parse().ok()).unwrap_or(0);
    UdpSocket::bind(("127.0.0.1", udp_port)).is_ok() && TcpListener::bind(settings.metrics).is_ok()
}

pub(super) fn socket_of(url: &str) -> Option<SocketAddr> {
    url.strip_prefix("http://")?.split('/').next()?.parse().ok()
}

impl Testnet {
    /// Starts those of these processes that are stopped, and returns when they serve.
    pub async fn start(
        &self,
        parts: &[Part],
        misbehaviour: Option<Misbehaviour>,
    ) -> Result<(), TestnetError> {
        let _lock = self.lock_for(parts).await?;
        if misbehaviour.is_some() {
            if let Some(other) = parts.iter().find(|part| !matches!(part, Part::Node(_))) {
                return Err(TestnetError::Usage(format!(
                    "only nodes can misbehave; start {other} by itself"
                )));
            }
            if let Some(running) = parts.iter().find(|part| self.process(**part).pid().is_some()) {
                return Err(TestnetError::Usage(format!(
                    "{running} is running; stop it first with `floe testnet stop`"
                )));
            }
        }
        if parts == [Part::S3] && !self.can_have_s3().await? {
            return Err(floe_chain::ChainError::Unsupported { feature: "S3 buckets" }.into());
        }
        self.start_parts(parts, misbehaviour).await
    }

    pub(super) async fn start_parts(
        &self,
        parts: &[Part],
        misbehaviour: Option<Misbehaviour>,
    ) -> Result<(), TestnetError> {
        let is_due = |part: Part| parts.contains(&part) && self.process(part).pid().is_none();
        let before = self.stored_network()?;
        if is_due(Part::Chain) {
            self.restart_chain().await?;
        }
        let due: Vec<usize> =
            (0..self.plan()?.nodes).filter(|index| is_due(Part::Node(*index))).collect();
        // The others need one address that is known to be right.
        let (first, others) = due.split_at(due.len().min(1));
        let mut started: Vec<PeerAddress> = Vec::new();
        for group in [first, others].into_iter().filter(|group| !group.is_empty()) {
            let outcomes =
                join_all(group.iter().map(|index| self.spawn_node(*index, misbehaviour))).await;
            let mut network = self.stored_network()?;
            for address in outcomes.iter().flatten() {
                // A node that has rotated its keys has another peer ID at the same address.
                network
                    .bootstrap
                    .retain(|known| known.peer != address.peer && known.address != address.address);
                network.bootstrap.push(address.clone());
            }
            network.save(&self.network_file())?;
            started.extend(outcomes.into_iter().collect::<Result<Vec<PeerAddress>, _>>()?);
        }
        let has_s3 = is_due(Part::S3) && self.can_have_s3().await?;
        self.update_servers(&before, [is_due(Part::Gateway), has_s3]).await?;
        if misbehaviour != Some(Misbehaviour::Silent) {
            self.wait_for_meeting(started).await;
        }
        Ok(())
    }

    /// Puts the new peer IDs of nodes that have rotated their keys into the network file.
    pub(super) async fn refresh_bootstrap(&self) -> Result<(), TestnetError> {
        let before = self.stored_network()?;
        let mut network = before.clone();
        for node in self.running_folders()? {
            let entries = network
                .bootstrap
                .iter_mut()
                .filter(|known| known.address == node.settings().listen);
            entries.for_each(|known| known.peer = node.peer_id());
        }
        if network != before {
            network.save(&self.network_file())?;
            self.update_servers(&before, [false; 2]).await?;
        }
        Ok(())
    }

    /// Starts the gateway and the S3 server if they `are_due`, or if they run and have lost the network. They know only
    /// the addresses that the network file had when they started.
    async fn update_servers(
        &self,
        before: &floe_chain::NetworkFile,
        are_due: [bool; 2],
    ) -> Result<(), TestnetError> {
        let now = self.stored_network()?;
        let is_lost = now.chain_rpc != before.chain_rpc
            || !now.bootstrap.iter().any(|peer| before.bootstrap.contains(peer));
        let update = async |(part, is_due): (Part, bool)| {
            if is_due || (is_lost && self.process(part).pid().is_some()) {
                self.process(part).terminate().await?;
                self.spawn_server(part).await?;
            }
            Ok(())
        };
        join_all([Part::Gateway, Part::S3].into_iter().zip(are_due).map(update))
            .await
            .into_iter()
            .collect()
    }

    /// The network file with its relative wallet path, so that the folder can be moved.
    fn stored_network(&self) -> Result<floe_chain::NetworkFile, TestnetError> {
        Ok(files::read_settings(&self.network_file())?)
    }

    fn running_nodes(&self) -> Vec<PeerId> {
        let nodes = (0..self.plan().map_or(0, |plan| plan.nodes)).map(Part::Node);
        let running = nodes.filter(|node| self.process(*node).pid().is_some());
        running
            .filter_map(|node| Some(NodeFolder::open(&self.folder_of(node)).ok()?.peer_id()))
            .collect()
    }

    /// Waits until each new node is connected to all members that run.
    async fn wait_for_meeting(&self, started: Vec<PeerAddress>) {
        let (network, running) = (Network::client(), self.running_nodes());
        let meet = async |address: PeerAddress| {
            let peer = address.peer;
            network.add_address(address).await;
            let others = OnceCell::new();
            let count_others = async || {
                let committee = network.directory(peer, &[]).await?.current;
                let members = committee.peer_ids().filter(|member| *member != peer);
                Ok::<usize, PeerError>(members.filter(|member| running.contains(member)).count())
            };
            let has_met = async || {
                let (others, health) =
                    (others.get_or_try_init(count_others).await, network.health(peer).await);
                matches!((others, health), (Ok(others), Ok(health)) if health.peers as usize >= *others)
            };
            if !timeout(MEETING_DEADLINE, wait_until(MEETING_DEADLINE, has_met))
                .await
                .unwrap_or(false)
            {
                tracing::warn!(%peer, "a node serves, but has not reached all the others");
            }
        };
        join_all(started.into_iter().map(meet)).await;
        network.close().await;
    }

    async fn restart_chain(&self) -> Result<(), TestnetError> {
        let mut network = self.stored_network()?;
        let mut address = socket_of(network.chain_rpc[0].as_str())
            .unwrap_or(SocketAddr::from(([127, 0, 0, 1], 0)));
        if TcpListener::bind(address).is_err() {
            if !self.running_nodes().is_empty() {
                let problem = format!(
                    "another program has taken the chain's port {}; run `floe testnet down` and `up`",
                    address.port()
                );
                return Err(TestnetError::Usage(problem));
            }
            address.set_port(0);
        }
        network.chain_rpc[0] = self.spawn_chain(address, self.plan()?.block_millis).await?;
        Ok(network.save(&self.network_file())?)
    }

    pub(super) async fn spawn_chain(
        &self,
        address: SocketAddr,
        block_millis: Option<u64>,
    ) -> Result<Endpoint, TestnetError> {
        let mut command = self.command("run-chain", Part::Chain);
        command.arg("--key").arg(self.folder.join(WALLET)).arg("--bind").arg(address.to_string());
        command.args(block_millis.map(|millis| format!("--block-time={millis}ms")));
        let ready = self.process(Part::Chain).start(command).await?;
        self.field(Part::Chain, &ready, "chain_rpc", |url| url.parse().ok())
    }

    async fn spawn_node(
        &self,
        index: usize,
        misbehaviour: Option<Misbehaviour>,
    ) -> Result<PeerAddress, TestnetError> {
        let part = Part::Node(index);
        let mut folder = NodeFolder::open(&self.folder_of(part))?;
        if !ports_are_free(folder.settings()) {
            let (mut settings, free) = (folder.settings().clone(), any_ports(PathBuf::new()));
            (settings.listen, settings.metrics) = (free.listen, free.metrics);
            folder.set_settings(settings)?;
        }
        if misbehaviour == Some(Misbehaviour::Freeloader) && folder.data_path().exists() {
            at(&folder.data_path(), fs::remove_dir_all(folder.data_path()))?;
        }
        let marker = folder.path().join(PREFETCHED);
        match misbehaviour {
            Some(Misbehaviour::Prefetcher) => at(&marker, fs::write(&marker, ""))?,
            _ => drop(fs::remove_file(&marker)),
        }
        let mut command = self.command("run-node", part);
        command.args(misbehaviour.map(|kind| format!("--byzantine={kind}")));
        let ready = self.process(part).start(command).await?;
        let address: PeerAddress =
            self.field(part, &ready, "address", |address| address.parse().ok())?;
        let mut settings = folder.settings().clone();
        if settings.announce.is_empty() {
            settings.listen = address.address.clone();
        }
        settings.metrics = self.field(part, &ready, "metrics", socket_of)?;
        if settings != *folder.settings() {
            folder.set_settings(settings)?;
        }
        Ok(address)
    }

    fn command(&self, name: &str, part: Part) -> Command {
        let mut command = self.program();
        command.args(["testnet", name, "--json", "--dir"]).arg(self.folder_of(part));
        command
    }

    pub(super) fn field<T>(
        &self,
        part: Part,
        ready: &Value,
        name: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, TestnetError> {
        ready[name].as_str().and_then(parse).ok_or_else(|| TestnetError::NotStarted {
            part,
            cause: format!("it gave no {name}"),
            log: self.folder_of(part).join("log"),
        })
    }
}
