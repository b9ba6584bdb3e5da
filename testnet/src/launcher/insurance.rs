//! Waiting for the providers of insured storage, so that moving the clock costs none of them a proof.

use std::time::Duration;

use floe_chain::{Account, Chain, Wallet, insurance::SectorState};
use floe_storage::{NodeFolder, NodeStatus};

use super::{Part, Testnet, process::wait_until, setup::Plan};
use crate::TestnetError;

/// Only a fault makes sealing or a round take this long on one machine.
const DEADLINE: Duration = Duration::from_secs(300);

impl Testnet {
    /// A wallet for the calls that no node is up to make. The funded one is left alone, so that its balance
    /// shows just what its files cost and bring.
    fn keeper(&self, chain: &Chain) -> Result<Account, TestnetError> {
        Ok(Account::new(
            chain.clone(),
            Wallet::load(&self.folder_of(Part::Node(0)).join("gas.key"))?,
        ))
    }

    /// Waits until the sectors of the nodes that run take files.
    pub(super) async fn until_sealed(&self, plan: Plan) -> Result<(), TestnetError> {
        let founder = self.founder()?;
        let chain = founder.chain();
        for node in (0..plan.nodes).map(Part::Node).filter(|_| plan.sector_bytes > 0) {
            let ids = NodeFolder::open(&self.folder_of(node))?.sectors(&founder).await?;
            let is_done = async || {
                let sectors = chain.sectors(ids.clone()).await;
                let is_sealed = sectors.is_ok_and(|all| {
                    all.iter().all(|sector| sector.standing != SectorState::Sealing)
                });
                self.process(node).pid().is_none()
                    || (is_sealed && chain.cover().await.is_ok_and(|cover| !cover.is_busy))
            };
            if !wait_until(DEADLINE, is_done).await {
                tracing::warn!("{node} serves, but has not sealed its sector");
            }
        }
        Ok(())
    }

    /// Runs what is due, and waits until the nodes have done what they can in the round. Returns when the
    /// next may open, if one is needed.
    pub(super) async fn settle_round(&self, chain: &Chain) -> Result<Option<u64>, TestnetError> {
        let cover = chain.cover().await?;
        if cover.next_round.is_none() && !cover.is_busy {
            return Ok(None);
        }
        let keeper = self.keeper(chain)?;
        let is_settled = async || {
            let cover = chain.cover().await?;
            if cover.is_due(cover.time) {
                keeper.run_due().await?;
                return self.sync_nodes().await.map(|()| false);
            }
            let has_caught_up = |node: &NodeStatus| node.proof_round == cover.round;
            Ok::<bool, TestnetError>(self.answering().await?.iter().all(has_caught_up))
        };
        let mut outcome = Ok(false);
        wait_until(DEADLINE, async || {
            outcome = is_settled().await;
            !matches!(outcome, Ok(false))
        })
        .await;
        outcome?;
        Ok(chain.cover().await?.next_round)
    }
}
