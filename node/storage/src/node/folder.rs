//! A node's folder: its settings, its keys and its database.

use std::{
    fs,
    net::SocketAddr,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use floe_chain::{Account, NetworkFile, NodeTerms, Pool, Wallet, insurance::SectorId};
use floe_proto::{
    Address, Identity, Multiaddr, PeerId, SecretKey, U256,
    files::{self, FileError},
    is_named_quic, is_quic,
};
use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use super::{
    keys::{self, KeySet},
    rotation::fill_up,
};
use crate::{NodeError, OfflineStore, store::Owner};

const SETTINGS: &str = "node.toml";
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
        KeySet::Current.create(path)?;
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
            identity: KeySet::Current.identity(path)?,
            key: KeySet::Current.bls_key(path)?,
            gas_wallet: KeySet::Current.gas_wallet(path)?,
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
        OfflineStore::open(self.owner(), self.disks()).await
    }

    /// The identities that its databases may be marked with.
    pub(crate) fn owner(&self) -> Owner {
        // If a change of keys was undone, those that it last ran with are the next ones again.
        let former = KeySet::Old
            .identity(&self.path)
            .or_else(|_| KeySet::Next.identity(&self.path))
            .ok()
            .map(|old| old.public().peer_id());
        Owner { current: self.peer_id(), former }
    }

    /// Reads the keys and the settings again, after the keys have been replaced. It keeps what it
    /// [announces](Self::announce).
    pub fn reload_keys(&mut self) -> Result<(), NodeError> {
        let mut reloaded = Self::open(&self.path)?;
        reloaded.announce(self.settings.announce.clone());
        *self = reloaded;
        Ok(())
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

    /// Where the folder is.
    pub fn path(&self) -> &Path {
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
        let id =
            operator.register_sector(self.identity.public(), self.gas_address(), capacity).await?;
        self.offer_to_next_keys(operator, id).await?;
        Ok(id)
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
        let is_new = chain.node_with_key(self.key.public()).await?.is_none();
        if is_new {
            let claim = keys::claim(
                &self.identity,
                &self.key,
                chain.parameters().await?.domain,
                operator.address(),
            );
            operator.register_node(claim, stake, terms).await?;
        }
        fill_up(operator, self.gas_address(), gas).await?;
        Ok(is_new)
    }
}
