//! The network file, which is all that a client or a node needs to join a network.

use std::{
    fmt,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use floe_proto::{
    Address, PeerAddress,
    files::{self, FileError},
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, Error as _, SeqAccess, Visitor, value::SeqAccessDeserializer},
};

use crate::Endpoint;

/// Where a network's contract and some of its nodes are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkFile {
    /// JSON-RPC servers of the chain, the best first. The file has one URL or a list.
    #[serde(serialize_with = "write_urls", deserialize_with = "read_urls")]
    pub chain_rpc: Vec<Endpoint>,
    /// The address of the `Floe` contract.
    #[serde(deserialize_with = "address")]
    pub contract: Address,
    /// The blocks, its own included, that a transaction needs before a call returns. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirmations: Option<NonZeroU32>,
    /// A block counts as final with this many on top of it. By default the chain says which are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub final_depth: Option<u32>,
    /// The seconds after which a server's newest block counts as stale. The default is 60, and 0
    /// turns the check off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_block_age: Option<u32>,
    /// Nodes that can say where the others are.
    #[serde(default)]
    pub bootstrap: Vec<PeerAddress>,
    /// A wallet's key file. In the file, a relative path starts at the file's own folder, and
    /// `~` is the home folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wallet: Option<PathBuf>,
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.trim().parse().map_err(|_| D::Error::custom("a contract's address has 40 hex digits"))
}

fn write_urls<S: Serializer>(urls: &[Endpoint], serializer: S) -> Result<S::Ok, S::Error> {
    match urls {
        [one] => one.serialize(serializer),
        all => all.serialize(serializer),
    }
}

fn read_urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Endpoint>, D::Error> {
    struct Urls;

    impl<'de> Visitor<'de> for Urls {
        type Value = Vec<Endpoint>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a URL or a list of URLs")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            Ok(vec![text.parse().map_err(E::custom)?])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
            let urls: Self::Value = Vec::deserialize(SeqAccessDeserializer::new(list))?;
            if urls.is_empty() { Err(A::Error::custom("give at least one URL")) } else { Ok(urls) }
        }
    }

    deserializer.deserialize_any(Urls)
}

impl NetworkFile {
    /// A network with no bootstrap peers and no wallet.
    pub fn new(chain_rpc: Vec<Endpoint>, contract: Address) -> Self {
        let (confirmations, final_depth, max_block_age, bootstrap, wallet) = Default::default();
        Self { chain_rpc, contract, confirmations, final_depth, max_block_age, bootstrap, wallet }
    }

    /// Reads a network file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let mut network: Self = files::read_settings(path)?;
        // An empty path is left empty. Then only a command that needs the wallet fails, and it can
        // name the cause.
        if let Some(wallet) =
            network.wallet.as_mut().filter(|wallet| !wallet.as_os_str().is_empty())
        {
            *wallet = files::resolve(&path.with_file_name(""), wallet);
        }
        Ok(network)
    }

    /// Writes or replaces a network file.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        files::write_settings(path, self)
    }
}
