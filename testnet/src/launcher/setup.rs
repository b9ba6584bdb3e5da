//! Bringing a testnet up. Each step looks at what is there, so an interrupted one resumes.

use std::{
    fs,
    net::SocketAddr,
    ops::RangeInclusive,
    path::{self, PathBuf},
    time::Duration,
};

use floe_chain::{
    Account, Chain, ChainError, Endpoint, Genesis, NetworkFile, NodeTerms, Wallet, format_amount,
    insurance::Policy,
};
use floe_codec::ShardCount;
use floe_proto::{Address, U256, files};
use floe_storage::{NodeError, NodeFolder};
use serde::{Deserialize, Serialize};

use super::{LOCK, NETWORK, Owner, PLAN, Part, Testnet, UP, WALLET, at, start::any_ports};
use crate::TestnetError;

/// The most seats that the contract has.
const MAX_SEATS: usize = 150;
/// The most nodes that a testnet has in all its life.
const MAX_NODES: usize = 1000;
/// The smallest sector, and how many of those a node may have to seal.
const SECTOR: u64 = 16 << 20;
const MAX_SECTORS: u64 = 64;
/// Nodes would take a much slower chain for a stuck one.
const BLOCK_MILLIS: RangeInclusive<u64> = 100..=30_000;
const ETH: u64 = 10_u64.pow(18);
/// A first node's stake is this many times the least stake, and this many times its gas money.
const STAKE_OVER: (u64, u64) = (100, 10);

/// The size of a testnet. What is left out keeps its value, or in a new testnet its default:
/// 7 nodes with 100 eth and a sector of 16 MiB each, 1,000 shards and epochs of 24 hours, on the embedded chain.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Shape {
    /// The number of storage nodes.
    pub nodes: Option<usize>,
    /// The number of shards.
    pub shards: Option<u64>,
    /// The length of an epoch.
    pub epoch: Option<Duration>,
    /// The stake of each first node, in wei.
    pub stake: Option<U256>,
    /// The bytes in the sector that each node offers for insured files: a multiple of 16 MiB, or 0.
    pub sector: Option<u64>,
    /// The time from one block of the embedded chain to the next. By default each transaction gets one at once.
    pub block_time: Option<Duration>,
    /// The version of the contracts that a new testnet gets. By default it is the newest.
    pub contract_version: Option<u32>,
    /// The servers of another chain to deploy to, and the key file of a wallet that is funded there.
    pub chain: Option<(Vec<Endpoint>, PathBuf)>,
}

/// What `testnet.toml` holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Plan {
    pub(super) nodes: usize,
    shards: u64,
    epoch_seconds: u64,
    /// In wei.
    pub(super) stake: U256,
    pub(super) sector_bytes: u64,
    pub(super) external_chain: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) block_millis: Option<u64>,
}

impl Plan {
    fn default() -> Self {
        let stake = U256::from(STAKE_OVER.0) * U256::from(ETH);
        Self {
            nodes: 7,
            shards: 1000,
            epoch_seconds: 24 * 3600,
            stake,
            sector_bytes: SECTOR,
            external_chain: false,
            block_millis: None,
        }
    }

    fn gas_money(self) -> U256 {
        self.stake / U256::from(STAKE_OVER.1)
    }

    /// The least stake is the least value too, and the deposits suit the first nodes' sectors.
    fn policy(self) -> Policy {
        Policy::for_testing(
            self.stake / U256::from(STAKE_OVER.0),
            self.nodes as u64 * (self.sector_bytes / SECTOR).clamp(1, MAX_SECTORS),
        )
    }

    fn with(self, shape: &Shape) -> Self {
        Self {
            nodes: shape.nodes.unwrap_or(self.nodes),
            shards: shape.shards.unwrap_or(self.shards),
            epoch_seconds: shape.epoch.map_or(self.epoch_seconds, |epoch| epoch.as_secs()),
            stake: shape.stake.unwrap_or(self.stake),
            sector_bytes: shape.sector.unwrap_or(self.sector_bytes),
            external_chain: self.external_chain || shape.chain.is_some(),
            block_millis: (shape
                .block_time
                .map(|time| time.as_millis().try_into().unwrap_or(u64::MAX)))
            .or(self.block_millis),
        }
    }

    fn genesis(self) -> Result<Genesis, TestnetError> {
        let shards =
            ShardCount::new(self.shards).map_err(|error| TestnetError::Usage(error.to_string()))?;
        let mut genesis = Genesis::new(shards, Duration::from_secs(self.epoch_seconds));
        genesis.min_stake = self.stake / U256::from(STAKE_OVER.0);
        genesis.insurance = self.policy();
        Ok(genesis)
    }

    pub(super) fn checked(self) -> Result<Self, TestnetError> {
        self.genesis().and_then(|_| self.within(MAX_NODES))
    }

    fn within(self, most: usize) -> Result<Self, TestnetError> {
        let problem = if !(1..=most).contains(&self.nodes) {
            format!("a testnet of {} shards has 1 to {most} nodes, not {}", self.shards, self.nodes)
        } else if !(1..=u32::MAX.into()).contains(&self.epoch_seconds) {
            "an epoch lasts from one second to 136 years".to_owned()
        } else if !(STAKE_OVER.0.into()..=u128::MAX >> 16).contains(&self.stake.saturating_to()) {
            "no node can stake that amount; try --stake 1eth".to_owned()
        } else if !self.sector_bytes.is_multiple_of(SECTOR)
            || self.sector_bytes > MAX_SECTORS * SECTOR
        {
            "a sector is a multiple of 16MiB up to 1GiB; give such a --sector, or 0 for none"
                .to_owned()
        } else if self.block_millis.is_some_and(|millis| !BLOCK_MILLIS.contains(&millis)) {
            "a block takes from 100ms to 30s; give such a --block-time".to_owned()
        } else if self.block_millis.is_some() && self.external_chain {
            "another chain has its own pace; leave out --block-time".to_owned()
        } else {
            return Ok(self);
        };
        Err(TestnetError::Usage(problem))
    }

    pub(super) fn parts(self) -> impl Iterator<Item = Part> {
        (!self.external_chain)
            .then_some(Part::Chain)
            .into_iter()
            .chain((0..self.nodes).map(Part::Node))
            .chain([Part::Gateway, Part::S3])
    }
}

impl Testnet {
    /// Creates or resumes the testnet, and returns when all of it serves. If that fails, what it
    /// started is stopped again.
    pub async fn up(&self, shape: &Shape) -> Result<(), TestnetError> {
        self.bring_up(shape, false).await.map(drop)
    }

    /// The same, but the processes end with the [`Owner`], even if this process is killed. There is
    /// none if another command that still runs is the owner.
    pub async fn up_owned(&self, shape: &Shape) -> Result<Option<Owner>, TestnetError> {
        self.bring_up(shape, true).await
    }

    async fn bring_up(&self, shape: &Shape, is_owned: bool) -> Result<Option<Owner>, TestnetError> {
        self.plan_for(shape)?;
        let _lock = self.lock().await?;
        // Again, since another command may have made the testnet meanwhile.
        let plan = self.plan_for(shape)?;
        if !self.folder.join(PLAN).exists() {
            if let Some((servers, key)) = &shape.chain {
                check_funds(plan, servers, &Wallet::load(key)?).await?;
            }
            files::write_settings(&self.folder.join(PLAN), &plan)?;
        }
        let owner = if is_owned { self.own()? } else { None };
        let stopped: Vec<Part> =
            plan.parts().filter(|part| self.process(*part).pid().is_none()).collect();
        let outcome = async {
            self.prepare(plan, shape).await?;
            self.start_parts(&stopped, None).await?;
            self.until_sealed(plan).await?;
            at(&self.folder, fs::write(self.folder.join(UP), ""))
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            // What ran before goes on as it did.
            if owner.is_some() {
                self.disown();
            }
            self.terminate(&stopped).await?;
        }
        outcome.map(|()| owner)
    }

    fn plan_for(&self, shape: &Shape) -> Result<Plan, TestnetError> {
        let folder = self.folder.display();
        match self.plan() {
            Ok(plan) if !self.is_on_chain_of(plan, shape) => Err(TestnetError::Usage(format!(
                "the testnet in {folder} is on another chain; leave --chain-rpc out, or choose another --dir"
            ))),
            Ok(plan) if plan.with(shape) == plan => Ok(plan),
            Ok(Plan {
                nodes, shards, epoch_seconds, stake, sector_bytes, block_millis, ..
            }) => {
                let blocks = block_millis
                    .map_or("instant blocks".into(), |millis| format!("a block every {millis}ms"));
                Err(TestnetError::Usage(format!(
                    "the testnet in {folder} has {nodes} nodes, {shards} shards, {blocks}, epochs of {epoch_seconds}s, sectors of {sector_bytes} bytes and stakes of {}; leave these options out, or choose another --dir",
                    format_amount(stake)
                )))
            }
            Err(TestnetError::Missing(_)) if self.has_foreign_files() => Err(TestnetError::Usage(
                format!("{folder} is in use and holds no testnet; choose a new or empty folder"),
            )),
            Err(TestnetError::Missing(_)) => {
                let plan = Plan::default().with(shape);
                plan.within(MAX_SEATS.min(plan.genesis()?.shards.get()))
            }
            Err(error) => Err(error),
        }
    }

    fn is_on_chain_of(&self, plan: Plan, shape: &Shape) -> bool {
        let Some((servers, _)) = &shape.chain else { return true };
        plan.external_chain
            && self.network().ok().is_none_or(|network| network.chain_rpc == *servers)
    }

    fn has_foreign_files(&self) -> bool {
        match fs::read_dir(&self.folder) {
            Ok(entries) => entries.flatten().any(|entry| entry.file_name() != LOCK),
            Err(_) => self.folder.is_file(),
        }
    }

    /// Makes and registers a node, as far as that has not been done.
    pub(super) async fn enrol(
        &self,
        plan: Plan,
        index: usize,
        founder: &Account,
        stake: U256,
    ) -> Result<(), TestnetError> {
        let path = self.folder_of(Part::Node(index));
        let node = match NodeFolder::init(&path, &any_ports(format!("../{NETWORK}").into())) {
            Err(NodeError::Exists(_)) => NodeFolder::open(&path),
            other => other,
        };
        let node = node?;
        node.register(founder, stake, NodeTerms::default(), plan.gas_money()).await?;
        if plan.sector_bytes > 0 && node.sectors(founder).await?.is_empty() {
            node.register_sector(founder, plan.sector_bytes).await?;
        }
        Ok(())
    }

    /// Sees to it that the chain runs, and has the contracts and a committee.
    async fn prepare(&self, plan: Plan, shape: &Shape) -> Result<(), TestnetError> {
        if !self.network_file().exists() {
            let (servers, key) = match &shape.chain {
                Some((servers, key)) => (servers.clone(), at(key, path::absolute(key))?),
                None if !plan.external_chain => (vec![self.new_chain().await?], WALLET.into()),
                None => {
                    let problem = "this testnet is not deployed yet; give its --chain-rpc again";
                    return Err(TestnetError::Usage(problem.into()));
                }
            };
            let founder = Wallet::load(&self.folder.join(&key))?;
            let mut genesis = plan.genesis()?;
            genesis.version = shape.contract_version.unwrap_or(genesis.version);
            let mut network = genesis.deploy(servers, &founder).await?;
            network.wallet = Some(key);
            network.save(&self.network_file())?;
        } else if !plan.external_chain {
            self.start_parts(&[Part::Chain], None).await?;
        }

        let founder = self.founder()?;
        let version = founder.chain().parameters().await?.contract_version;
        if shape.contract_version.is_some_and(|wanted| wanted != version) {
            return Err(TestnetError::Usage(format!(
                "this testnet has version {version} of the contracts; leave --contract-version out, or choose another --dir"
            )));
        }
        if founder.chain().clock().await?.epoch.0 == 0 {
            for index in 0..plan.nodes {
                self.enrol(plan, index, &founder, plan.stake).await?;
            }
            founder.start().await?;
            // The dozens of transactions above had instant blocks. The chain now starts again at its pace.
            if plan.block_millis.is_some() {
                self.process(Part::Chain).terminate().await?;
                self.start_parts(&[Part::Chain], None).await?;
            }
        }
        Ok(())
    }

    async fn new_chain(&self) -> Result<Endpoint, TestnetError> {
        let (key, folder) = (self.folder.join(WALLET), self.folder_of(Part::Chain));
        if !key.exists() {
            Wallet::create(&key)?;
        }
        at(&folder, fs::create_dir_all(&folder))?;
        self.process(Part::Chain).terminate().await?;
        self.spawn_chain(SocketAddr::from(([127, 0, 0, 1], 0)), None).await
    }
}

/// Fails before anything is spent on a testnet that the wallet could not finish.
async fn check_funds(plan: Plan, servers: &[Endpoint], founder: &Wallet) -> Result<(), ChainError> {
    let (chain, wallet) =
        (Chain::new(&NetworkFile::new(servers.to_vec(), Address::ZERO))?, founder.address());
    let (balance, reserve) = tokio::try_join!(chain.balance(wallet), chain.gas_reserve())?;
    // The contracts take about twice the most gas of one transaction.
    let needed = reserve.saturating_mul(U256::from(3)).saturating_add(
        U256::from(plan.nodes)
            * (plan.stake + plan.gas_money() + plan.policy().deposit_for(plan.sector_bytes)),
    );
    if balance < needed {
        Err(ChainError::InsufficientFunds { wallet, balance, needed })
    } else {
        Ok(())
    }
}
