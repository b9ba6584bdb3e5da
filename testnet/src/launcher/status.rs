//! What a testnet looks like at present.

use std::{net::SocketAddr, path::PathBuf};

use floe_chain::{Chain, Endpoint};
use floe_proto::{Committee, Epoch, PeerAddress};
use floe_storage::NodeFolder;

use super::{Part, Testnet};
use crate::TestnetError;

/// A testnet's processes and addresses.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// Where the chain listens.
    pub chain_rpc: Endpoint,
    /// The embedded chain's process, if it runs.
    pub chain_pid: Option<u32>,
    /// Where the gateway listens, or last did.
    pub gateway: Option<SocketAddr>,
    /// Its process, if it runs.
    pub gateway_pid: Option<u32>,
    /// The S3 server, unless the contracts are of version 1.
    pub s3: Option<S3Process>,
    /// The current epoch, if the chain runs.
    pub epoch: Option<Epoch>,
    /// The nodes, by number.
    pub nodes: Vec<NodeProcess>,
}

/// The S3 server of a testnet.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct S3Process {
    /// Its process, if it runs.
    pub pid: Option<u32>,
    /// Where it listens, or last did.
    pub address: SocketAddr,
    /// An access key with all rights.
    pub access_key: String,
    /// That key's secret.
    pub secret_key: String,
    /// Its folder.
    pub folder: PathBuf,
}

/// One node of a testnet.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeProcess {
    /// Its process, if it runs.
    pub pid: Option<u32>,
    /// Where it listens, or last did.
    pub address: PeerAddress,
    /// Where it serves metrics, or last did.
    pub metrics: SocketAddr,
    /// Its folder.
    pub folder: PathBuf,
    /// The shards it owns, if the chain runs.
    pub shards: Option<usize>,
}

impl Testnet {
    /// Looks at the folder, the processes and the chain.
    pub async fn status(&self) -> Result<Status, TestnetError> {
        let (plan, network) = (self.plan()?, self.network()?);
        let chain_pid = self.process(Part::Chain).pid();
        let committee = match chain_pid.is_some() || plan.external_chain {
            true => Chain::new(&network)?.committee().await.ok(),
            false => None,
        };
        let node = |index: usize| {
            let folder = self.folder_of(Part::Node(index));
            let node = NodeFolder::open(&folder)?;
            let shards = |committee: &Committee| {
                let seats = committee.seats();
                committee.weight(seats.filter(|seat| committee.peer_id(*seat) == node.peer_id()))
            };
            Ok(NodeProcess {
                pid: self.process(Part::Node(index)).pid(),
                address: PeerAddress {
                    peer: node.peer_id(),
                    address: node.settings().listen.clone(),
                },
                metrics: node.settings().metrics,
                shards: committee.as_ref().map(shards),
                folder,
            })
        };
        let nodes = (0..plan.nodes).map(node).collect::<Result<_, TestnetError>>()?;
        Ok(Status {
            chain_rpc: network.chain_rpc[0].clone(),
            chain_pid,
            gateway: self.gateway_address(),
            s3: self.s3_status(),
            gateway_pid: self.process(Part::Gateway).pid(),
            epoch: committee.map(|committee| committee.epoch()),
            nodes,
        })
    }
}
