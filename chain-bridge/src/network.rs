//! The network file, which is all that a client or a node needs to join a network.

use std::path::{Path, PathBuf};

use floe_proto::{
    Address, PeerAddress,
    files::{self, FileError},
};
use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::Endpoint;

/// Where a network's contract and some of its nodes are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkFile {
    /// The chain's JSON-RPC server.
    pub chain_rpc: Endpoint,
    /// The address of the `Floe` contract.
    #[serde(deserialize_with = "address")]
    pub contract: Address,
    /// Nodes that can say where the others are.
    #[serde(default)]
    pub bootstrap: Vec<PeerAddress>,
    /// A wallet's key file. In the file, a relative path starts at the file's own folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wallet: Option<PathBuf>,
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.trim().parse().map_err(|_| D::Error::custom("a contract's address has 40 hex digits"))
}

impl NetworkFile {
    /// A network with no bootstrap peers and no wallet.
    pub fn new(chain_rpc: Endpoint, contract: Address) -> Self {
        Self { chain_rpc, contract, bootstrap: Vec::new(), wallet: None }
    }

    /// Reads a network file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let mut network: Self = files::read_settings(path)?;
        network.wallet = network.wallet.map(|wallet| path.with_file_name("").join(wallet));
        Ok(network)
    }

    /// Writes or replaces a network file.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        files::write_settings(path, self)
    }
}
