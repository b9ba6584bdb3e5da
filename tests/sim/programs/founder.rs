//! Founding the network, before any other program runs.

use std::{rc::Rc, time::Duration};

use floe_chain::{Account, ChainError, Change, Contract, Genesis, NodeTerms, insurance::Policy};
use floe_codec::ShardCount;
use floe_storage::NodeError;

use super::{Site, eth, network_path};
use crate::chain::{self, servers};

/// The stake for each shard of the first committee, in eth.
pub(super) const STAKE_PER_SHARD: usize = 100;
/// The bytes of a capacity replica, which is a sixteenth of a sector.
const UNIT: u32 = 1 << 10;
/// A larger insured file is cut into segments.
pub(super) const SIZE_LIMIT: u32 = 512;
/// The number of the one proposal.
pub(super) const UPGRADE: u64 = 1;

pub(crate) async fn run(site: Rc<Site>) {
    let plan = &site.plan;
    chain::with(|chain| chain.is_instant = true);
    let mut genesis = Genesis::new(ShardCount::new(plan.shards as u64).unwrap(), plan.epoch);
    if !plan.has_challenges {
        genesis.round_length = Duration::ZERO;
    }
    let mut policy = Policy::for_testing(eth(1), plan.nodes.len() as u64);
    (policy.unit, policy.size_limit, policy.delay, policy.copies, policy.refresh) =
        (UNIT, SIZE_LIMIT, 1, 2, 6);
    (policy.period, policy.window) = (plan.insurance.unwrap_or(plan.epoch), Duration::from_secs(6));
    genesis.insurance = policy.covering(plan.nodes.len() as u64, 32);
    genesis.insurance.min_capacity = 0;
    let network = genesis.deploy(vec![servers::perfect()], &site.founder).await.unwrap();
    site.contract.set(network.contract).unwrap();

    let founder = Account::new(floe_chain::Chain::new(&network).unwrap(), site.founder.clone());
    for (index, node) in site.nodes.iter().enumerate() {
        site.network_of(index).save(&network_path(node.path())).unwrap();
        if !plan.nodes[index].joins_later {
            register(&site, &founder, index).await.unwrap();
        }
    }
    for writer in &site.writers {
        founder.transfer(writer.address(), eth(1000)).await.unwrap();
    }
    founder.start().await.unwrap();
    if plan.has_upgrade {
        propose_upgrade(&founder).await.unwrap();
    }
    chain::with(|chain| chain.is_instant = false);
}

/// Registers a node and its sector, as far as that has not been done.
pub(super) async fn register(
    site: &Site,
    operator: &Account,
    index: usize,
) -> Result<(), NodeError> {
    let (node, stake) = (&site.nodes[index], eth(STAKE_PER_SHARD * site.plan.nodes[index].stake));
    node.register(operator, stake, NodeTerms::default(), eth(100)).await?;
    if site.plan.insurance.is_some() && node.sectors(operator).await?.is_empty() {
        node.register_sector(operator, 16 * u64::from(UNIT)).await?;
    }
    Ok(())
}

/// Deploys every contract's code again, and approves moving the proxies to it.
async fn propose_upgrade(founder: &Account) -> Result<(), ChainError> {
    let mut changes = Vec::new();
    for contract in Contract::ALL {
        changes.push(Change::Code(contract, founder.deploy_implementation(contract).await?));
    }
    assert_eq!(founder.propose(&changes).await?, UPGRADE);
    founder.vote_on(UPGRADE, true).await
}
