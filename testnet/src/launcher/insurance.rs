//! Waiting for the providers of insured storage, so that moving the clock costs none of them a proof.

use std::time::Duration;

use floe_chain::{
    Account, Chain, Wallet,
    insurance::{AllocationTable, FileState, ReplicaId, SectorId, SectorState},
};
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

    /// Whether the nodes have done all that they can about the present allocation table.
    async fn is_table_settled(&self, chain: &Chain) -> Result<bool, TestnetError> {
        let (nodes, table) = (self.answering().await?, chain.allocation_table().await?);
        if nodes
            .iter()
            .any(|node| node.settled_table.is_some_and(|version| version != table.version()))
        {
            return self.sync_nodes().await.map(|()| false);
        } else if table.status.is_busy || nodes.iter().any(|node| node.settled_table.is_none()) {
            return Ok(false);
        }
        Ok(table.counters.judged == table.status.round || !self.demand_lost_files(&table).await?)
    }

    /// Without a quorum, a loss is found only if the owner demands proof. This does that for the funded wallet's files
    /// whose holders are stopped, and says whether there were any.
    async fn demand_lost_files(&self, table: &AllocationTable) -> Result<bool, TestnetError> {
        let (founder, running) = (
            self.founder()?,
            Vec::from_iter(self.running_folders()?.iter().map(NodeFolder::peer_id)),
        );
        let runs = |(_, sector): &(ReplicaId, SectorId)| {
            table
                .sectors
                .get(*sector)
                .is_some_and(|record| running.contains(&record.peer.peer_id()))
        };
        let mut has_demanded = false;
        for file in
            table.files().filter(|file| file.state(table.status.round) == FileState::Insured)
        {
            let held = file.segments().filter(|segment| {
                file.holders(*segment, table.status.round, &table.sectors).iter().any(runs)
            });
            let is_demanded = table
                .disputes
                .iter()
                .any(|open| open.sector.is_none() && open.replica.file() == file.id);
            if 2 * held.count() < file.roots.len()
                && !is_demanded
                && let Some(own) = founder
                    .chain()
                    .insured_file(file.id)
                    .await?
                    .filter(|found| found.owner == founder.address())
            {
                has_demanded |= founder.demand_proof(&own, rand::random()).await.is_ok();
            }
        }
        Ok(has_demanded)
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
            if chain.rules().await?.committee_checks_insurance {
                return self.is_table_settled(chain).await;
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
