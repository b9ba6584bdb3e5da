//! The operator of all nodes, who lets them join and leave, moves stake, and applies the upgrade.

use std::{future::pending, rc::Rc};

use floe_chain::{Account, Contract, ProposalState};
use floe_storage::NodeError;
use tokio::time::sleep;

use super::{
    Site, eth,
    founder::{self, STAKE_PER_SHARD, UPGRADE},
};
use crate::{entropy, model, timeline};

pub(crate) async fn run(site: Rc<Site>) {
    let (operator, epoch) = (site.operator(), site.plan.epoch.as_secs_f64());
    while !model::is_calm() {
        sleep(entropy::seconds(epoch / 8.0, epoch / 2.0)).await;
        if !model::is_calm()
            && let Err(error) = Box::pin(step(&site, &operator)).await
        {
            timeline::note(format_args!("a call has failed: {error}"));
        }
    }
    pending().await
}

async fn step(site: &Site, operator: &Account) -> Result<(), NodeError> {
    let chain = operator.chain();
    if site.plan.has_upgrade
        && chain.proposal(UPGRADE).await?.is_some_and(|found| found.state == ProposalState::Ready)
    {
        let before = chain.implementation(Contract::Floe).await?;
        operator.apply(UPGRADE).await?;
        assert_ne!(chain.implementation(Contract::Floe).await?, before);
        done("upgrades", "has upgraded the contracts");
    }
    let mut pools = Vec::new();
    for (index, node) in site.nodes.iter().enumerate() {
        let Some(pool) = node.pool(operator).await? else {
            founder::register(site, operator, index).await?;
            done("joins", format_args!("has registered node{index}"));
            return Ok(());
        };
        pools.push(pool);
    }
    let node = rand::random_range(0..pools.len());
    if !site.plan.has_churn || pools[node].leaving {
        return Ok(());
    }
    // The contract gives no node more than `f` shards while there are four. So only two faulty ones could get too many.
    let staying = || (0..pools.len()).filter(|other| *other != node && !pools[*other].leaving);
    if staying().count() >= 4
        && staying().filter(|other| !site.is_honest(*other)).count() <= 1
        && rand::random()
    {
        operator.leave(pools[node].id).await?;
        done("departures", format_args!("has made node{node} leave"));
        for sector in site.nodes[node].sectors(operator).await? {
            operator.disable_sector(sector).await?;
        }
    } else if site.is_honest(node) {
        operator.stake(pools[node].id, eth(STAKE_PER_SHARD * rand::random_range(1..=3))).await?;
        done("stake changes", format_args!("has staked more on node{node}"));
    }
    Ok(())
}

fn done(event: &str, text: impl std::fmt::Display) {
    timeline::count(event);
    timeline::note(text);
}
