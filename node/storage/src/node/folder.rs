//! A node's folder: its settings, its keys and its database.

use std::{
    fs,
    net::SocketAddr,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use floe_chain::{Account, NetworkFile, NodeTerms, Pool, Wallet, insurance::SectorId};
use floe_proto::{
    Address, Identity, Multiaddr, PeerId, SecretKey, Statement, U256,
    files::{self, FileError},
    is_named_quic, is_quic,
};
use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::{NodeError, OfflineStore};

const SETTINGS: &str = "node.toml";
const IDENTITY_KEY: &str = "identity.key";
const BLS_KEY: &str = "bls.key";
/// Pays for the node's own transactions, so that the wallet with the stake can stay offline.
const GAS_KEY: &str = "gas.key";
/// In the data folder: where the node serves metrics, if the system chose the port.
const METRICS_ADDRESS: &str = "metrics-address";

/// What `node.toml` holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The network file. A relative path starts at the node's folder, and `~` is the home folder.
    #[serde(deserialize_with = "files::some_path")]
    pub network: PathBuf,
    /// Where to listen for peers and clients.
    #[serde(deserialize_with = "quic_address")]
    pub listen: Multiaddr,
    /// Where others reach the node, if not where it listens.
    #[serde(default, deserialize_with = "public_addresses", skip_serializing_if = "Vec::is_empty")]
    pub announce: Vec<Multiaddr>,
    /// Where to serve Prometheus metrics and the status.
    pub metrics: SocketAddr,
    /// How fast the scrubber rereads what is stored, in MiB a second. 0 turns it off.
    #[serde(default = "default_scrub_rate")]
    pub scrub_rate: u32,
    /// How fast it reads for the audits of all owners together, in MiB a second. One gets half.
    #[serde(default = "default_audit_rate")]
    pub audit_rate: NonZeroU32,
    /// Folders on further disks that take slivers too. A relative path starts at the node's folder.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disks: Vec<PathBuf>,
}

fn default_audit_rate() -> NonZeroU32 {
    NonZeroU32::new(128).expect("it is not 0")
}

/// A terabyte takes a day and a half.
fn default_scrub_rate() -> u32 {
    8
}

fn quic_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Multiaddr, D::Error> {
    Settings::parse_listen(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

fn public_addresses<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Multiaddr>, D::Error> {
    let texts: Vec<String> = Vec::deserialize(deserializer)?;
    texts.iter().map(|text| Settings::parse_announce(text).map_err(D::Error::custom)).collect()
}

impl Settings {
    /// Settings with these fields, and defaults for the rest.
    pub fn new(network: PathBuf, listen: Multiaddr, metrics: SocketAddr) -> Self {
        Self {
            network,
            listen,
            announce: Vec::new(),
            metrics,
            scrub_rate: default_scrub_rate(),
            audit_rate: default_audit_rate(),
            disks: Vec::new(),
        }
    }

    /// Reads an address to listen on.
    pub fn parse_listen(text: &str) -> Result<Multiaddr, &'static str> {
        let address = text.trim().parse().ok().filter(is_quic);
        address.ok_or(
            "an address to listen on has the form /ip4/HOST/udp/PORT/quic-v1, or starts with /ip6",
        )
    }

    /// Reads an address for others to dial, which leaves neither its host nor its port open.
    pub fn parse_announce(text: &str) -> Result<Multiaddr, &'static str> {
        let is_open = |address: &Multiaddr| {
            address.to_string().split('/').any(|part| matches!(part, "0.0.0.0" | "::" | "0"))
        };
        let address = text.trim().parse().ok().filter(|at| is_quic(at) || is_named_quic(at));
        address.filter(|address| !is_open(address)).ok_or(
            "an address to announce has the form /ip4/HOST/udp/PORT/quic-v1, with the IP address and port that others reach, or starts with /ip6, /dns, /dns4 or /dns6",
        )
    }
}

/// A node's settings and keys.
#[derive(Debug, Clone)]
pub struct NodeFolder {
    path: PathBuf,
    settings: Settings,
    pub(crate) identity: Identity,
    pub(crate) key: SecretKey,
    pub(crate) gas_wallet: Wallet,
}

impl NodeFolder {
    /// Makes a node in `path`. Keys that are there already, as from a backup, are kept.
    pub fn init(path: &Path, settings: &Settings) -> Result<Self, NodeError> {
        if path.join(SETTINGS).exists() {
            return Err(NodeError::Exists(path.to_owned()));
        }
        for key in [IDENTITY_KEY, BLS_KEY, GAS_KEY].map(|name| path.join(name)) {
            if !key.exists() {
                files::create_key(&key)?;
            }
        }
        files::write_settings(&path.join(SETTINGS), settings)?;
        Self::open(path)
    }

    /// Reads the node in `path`.
    pub fn open(path: &Path) -> Result<Self, NodeError> {
        if !path.join(SETTINGS).exists() {
            return Err(NodeError::NoNode(path.to_owned()));
        }
        Ok(Self {
            path: path.to_owned(),
            settings: files::read_settings(&path.join(SETTINGS))?,
            identity: Identity::from_seed(&files::read_key(&path.join(IDENTITY_KEY))?),
            key: SecretKey::from_seed(&files::read_key(&path.join(BLS_KEY))?),
            gas_wallet: Wallet::load(&path.join(GAS_KEY))?,
        })
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Has the node that is opened from this value announce other addresses than its settings name.
    pub fn announce(&mut self, addresses: Vec<Multiaddr>) {
        self.settings.announce = addresses;
    }

    /// Replaces its settings, on disk too.
    pub fn set_settings(&mut self, settings: Settings) -> Result<(), FileError> {
        files::write_settings(&self.path.join(SETTINGS), &settings)?;
        self.settings = settings;
        Ok(())
    }

    /// The network file that its settings name.
    pub fn network(&self) -> Result<NetworkFile, FileError> {
        let path = files::resolve(&self.path, &self.settings.network);
        if !path.exists() {
            let odd = files::lookalike_in(&path.to_string_lossy());
            let problem = format!(
                "its `network` is {}, which does not exist{}",
                path.display(),
                odd.map_or("; correct that line".into(), |odd| format!(" and has {odd}"))
            );
            return Err(FileError::new(&self.path.join(SETTINGS), problem));
        }
        NetworkFile::load(&path)
    }

    /// The key that signs its acknowledgements.
    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    /// Its identity.
    pub fn peer_id(&self) -> PeerId {
        self.identity.public().peer_id()
    }

    /// The wallet that pays for its own transactions.
    pub fn gas_address(&self) -> Address {
        self.gas_wallet.address()
    }

    /// Opens the node's slivers. It fails while the node runs.
    pub async fn open_store(&self) -> Result<OfflineStore, NodeError> {
        OfflineStore::open(self.peer_id(), self.disks()).await
    }

    /// The folder with all that the node can get back from the network.
    pub fn data_path(&self) -> PathBuf {
        self.path.join("data")
    }

    /// The folders that take slivers, the data folder first.
    pub(crate) fn disks(&self) -> Vec<PathBuf> {
        let further = self.settings.disks.iter().map(|disk| files::resolve(&self.path, disk));
        [self.data_path()].into_iter().chain(further).collect()
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where the node serves metrics, or last did.
    pub(crate) fn metrics_address(&self) -> SocketAddr {
        let chosen =
            || fs::read_to_string(self.data_path().join(METRICS_ADDRESS)).ok()?.parse().ok();
        let is_chosen = self.settings.metrics.port() == 0;
        is_chosen.then(chosen).flatten().unwrap_or(self.settings.metrics)
    }

    pub(crate) fn note_metrics_address(&self, address: SocketAddr) {
        if self.settings.metrics.port() == 0
            && let Err(error) =
                fs::write(self.data_path().join(METRICS_ADDRESS), address.to_string())
        {
            tracing::warn!(%error, "`floe node status` won't find this node");
        }
    }

    /// The node's registration, with the part of `wallet` in it.
    pub async fn pool(&self, wallet: &Account) -> Result<Option<Pool>, NodeError> {
        let Some(id) = wallet.chain().node_with_key(self.key.public()).await? else {
            return Ok(None);
        };
        Ok(wallet.chain().pool(id, wallet.address()).await?)
    }

    /// The sectors that `operator` has registered for the node.
    pub async fn sectors(&self, operator: &Account) -> Result<Vec<SectorId>, NodeError> {
        Ok(operator.chain().sectors_of(operator.address(), self.gas_address()).await?)
    }

    /// Registers a sector, which the node seals if `operator` is the wallet that registered the node.
    pub async fn register_sector(
        &self,
        operator: &Account,
        capacity: u64,
    ) -> Result<SectorId, NodeError> {
        Ok(operator.register_sector(self.identity.public(), self.gas_address(), capacity).await?)
    }

    /// Registers the node with `stake` from `operator`, and fills its gas wallet up to `gas`.
    /// Steps that are done already are left out. Says whether it registered the node.
    pub async fn register(
        &self,
        operator: &Account,
        stake: U256,
        terms: NodeTerms,
        gas: U256,
    ) -> Result<bool, NodeError> {
        let chain = operator.chain();
        let (peer, key) = (self.identity.public(), self.key.public());
        let is_new = chain.node_with_key(key).await?.is_none();
        if is_new {
            let statement = Statement::Possession { operator: operator.address(), peer, key };
            let proof = self.key.sign(chain.parameters().await?.domain, &statement);
            operator.register_node((peer, key, proof), stake, terms).await?;
        }
        let lacking = gas.saturating_sub(chain.balance(self.gas_address()).await?);
        if !lacking.is_zero() {
            operator.transfer(self.gas_address(), lacking).await?;
        }
        Ok(is_new)
    }
}
