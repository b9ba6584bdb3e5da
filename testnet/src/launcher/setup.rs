//! Bringing a testnet up. Each step looks at what is there, so an interrupted one resumes.

use std::{fs, net::SocketAddr, time::Duration};

use floe_chain::{Account, Genesis, NetworkFile, Terms, Wallet};
use floe_codec::ShardCount;
use floe_proto::{U256, files};
use floe_storage::{NodeError, NodeFolder};
use serde::{Deserialize, Serialize};

use super::{LOCK, NETWORK, PLAN, Part, Testnet, UP, WALLET, at, start::any_ports};
use crate::TestnetError;

/// The most seats that the contract has.
const MAX_SEATS: usize = 150;
/// The most nodes that a testnet has in all its life.
const MAX_NODES: usize = 1000;
const ETH: u128 = 10_u128.pow(18);
pub(super) const STAKE: u128 = 100 * ETH;
const GAS_MONEY: u128 = 10 * ETH;

/// The size of a testnet. What is left out keeps its value, or in a new testnet its default:
/// 7 nodes, 1,000 shards and epochs of 24 hours.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Shape {
    /// The number of storage nodes.
    pub nodes: Option<usize>,
    /// The number of shards.
    pub shards: Option<u64>,
    /// The length of an epoch.
    pub epoch: Option<Duration>,
}

/// What `testnet.toml` holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Plan {
    pub(super) nodes: usize,
    shards: u64,
    epoch_seconds: u64,
}

impl Plan {
    const DEFAULT: Self = Self { nodes: 7, shards: 1000, epoch_seconds: 24 * 3600 };

    fn with(self, shape: &Shape) -> Self {
        Self {
            nodes: shape.nodes.unwrap_or(self.nodes),
            shards: shape.shards.unwrap_or(self.shards),
            epoch_seconds: shape.epoch.map_or(self.epoch_seconds, |epoch| epoch.as_secs()),
        }
    }

    fn genesis(self) -> Result<Genesis, TestnetError> {
        let shards =
            ShardCount::new(self.shards).map_err(|error| TestnetError::Usage(error.to_string()))?;
        Ok(Genesis::new(shards, Duration::from_secs(self.epoch_seconds)))
    }

    pub(super) fn checked(self) -> Result<Self, TestnetError> {
        self.genesis().and_then(|_| self.within(MAX_NODES))
    }

    fn within(self, most: usize) -> Result<Self, TestnetError> {
        let problem = if !(1..=most).contains(&self.nodes) {
            format!("a testnet of {} shards has 1 to {most} nodes, not {}", self.shards, self.nodes)
        } else if !(1..=u32::MAX.into()).contains(&self.epoch_seconds) {
            "an epoch lasts from one second to 136 years".to_owned()
        } else {
            return Ok(self);
        };
        Err(TestnetError::Usage(problem))
    }

    pub(super) fn parts(self) -> impl Iterator<Item = Part> {
        [Part::Chain].into_iter().chain((0..self.nodes).map(Part::Node))
    }
}

impl Testnet {
    /// Creates or resumes the testnet, and returns when all of it serves. If that fails, what it
    /// started is stopped again.
    pub async fn up(&self, shape: &Shape) -> Result<(), TestnetError> {
        self.plan_for(shape)?;
        let _lock = self.lock().await?;
        // Again, since another command may have made the testnet meanwhile.
        let plan = self.plan_for(shape)?;
        if !self.folder.join(PLAN).exists() {
            files::write_settings(&self.folder.join(PLAN), &plan)?;
        }
        let stopped: Vec<Part> =
            plan.parts().filter(|part| self.process(*part).pid().is_none()).collect();
        let outcome = async {
            self.prepare(plan).await?;
            self.start_parts(&stopped, None).await?;
            at(&self.folder, fs::write(self.folder.join(UP), ""))
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            self.terminate(&stopped).await?;
        }
        outcome
    }

    fn plan_for(&self, shape: &Shape) -> Result<Plan, TestnetError> {
        let folder = self.folder.display();
        match self.plan() {
            Ok(plan) if plan.with(shape) == plan => Ok(plan),
            Ok(Plan { nodes, shards, epoch_seconds }) => Err(TestnetError::Usage(format!(
                "the testnet in {folder} has {nodes} nodes, {shards} shards and epochs of {epoch_seconds}s; leave these options out, or choose another --dir"
            ))),
            Err(TestnetError::Missing(_)) if self.has_foreign_files() => Err(TestnetError::Usage(
                format!("{folder} is in use and holds no testnet; choose a new or empty folder"),
            )),
            Err(TestnetError::Missing(_)) => {
                let plan = Plan::DEFAULT.with(shape);
                plan.within(MAX_SEATS.min(plan.genesis()?.shards.get()))
            }
            Err(error) => Err(error),
        }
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
        index: usize,
        founder: &Account,
        stake: U256,
    ) -> Result<(), TestnetError> {
        let path = self.folder_of(Part::Node(index));
        let node = match NodeFolder::init(&path, &any_ports(format!("../{NETWORK}").into())) {
            Err(NodeError::Exists(_)) => NodeFolder::open(&path),
            other => other,
        };
        node?.register(founder, stake, Terms::default(), U256::from(GAS_MONEY)).await?;
        Ok(())
    }

    /// Starts the chain, and sees to it that it has the contracts and a committee.
    async fn prepare(&self, plan: Plan) -> Result<(), TestnetError> {
        let key = self.folder.join(WALLET);
        let wallet = if key.exists() { Wallet::load(&key) } else { Wallet::create(&key) }?;
        let chain_folder = self.folder_of(Part::Chain);
        at(&chain_folder, fs::create_dir_all(&chain_folder))?;
        if self.network_file().exists() {
            self.start_parts(&[Part::Chain], None).await?;
        } else {
            self.process(Part::Chain).terminate().await?;
            let endpoint = self.spawn_chain(SocketAddr::from(([127, 0, 0, 1], 0))).await?;
            let founder = Account::deploy(&endpoint, wallet, &plan.genesis()?).await?;
            let mut network = NetworkFile::new(endpoint, founder.chain().contract());
            network.wallet = Some(WALLET.into());
            network.save(&self.network_file())?;
        }

        let founder = self.founder()?;
        if founder.chain().clock().await?.epoch.0 == 0 {
            for index in 0..plan.nodes {
                self.enrol(index, &founder, U256::from(STAKE)).await?;
            }
            founder.start().await?;
        }
        Ok(())
    }
}
