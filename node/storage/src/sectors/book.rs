//! What the contract says of this node's sectors, read with as few calls as will do.

use std::{collections::BTreeMap, sync::Arc};

use floe_chain::{
    ChainError,
    insurance::{InsuranceStatus, Policy, Replica, Sector, SectorId},
};
use floe_proto::Address;

use crate::context::Context;

pub(crate) struct Book {
    pub(super) policy: Policy,
    pub(super) cover: InsuranceStatus,
    /// Those that are open, each with the replicas that it has or is getting.
    pub(super) sectors: Vec<(Sector, Arc<[Replica]>)>,
}

impl Book {
    pub(crate) fn owns(&self, id: Option<SectorId>) -> bool {
        self.sectors.iter().any(|(sector, _)| Some(sector.id) == id)
    }

    pub(super) fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.sectors.iter().flat_map(|(_, replicas)| replicas.iter())
    }

    /// Whether one of its commitments can't be opened until somebody runs the due tasks.
    pub(super) fn awaits_seed(&self) -> bool {
        self.sectors.iter().any(|(sector, _)| sector.commitment == Some(None))
            || self
                .replicas()
                .any(|replica| replica.commitment == Some(None) && self.owns(replica.next))
    }

    /// The capacity replicas that a sector has room for.
    pub(super) fn free_units(&self, sector: &Sector) -> u64 {
        (sector.capacity.saturating_sub(sector.used) / u64::from(self.policy.unit))
            .min(sector.claim.units)
    }
}

/// What was read is kept for one round at most, which also mends what a reorganisation has changed.
#[derive(Default)]
pub(super) struct Reader {
    operator: Option<Address>,
    /// The open sectors, as of this round and this number of all sectors.
    open: Option<((u32, u32), Vec<SectorId>)>,
    /// As of this many of each one's changes.
    replicas: BTreeMap<SectorId, (u32, Arc<[Replica]>)>,
}

impl Reader {
    pub(super) async fn read(&mut self, context: &Context) -> Result<Book, ChainError> {
        let chain = &context.view.chain;
        let (policy, cover) = (*chain.policy().await?, chain.cover().await?);
        let stamp = (cover.round, cover.sectors);
        let ids = match self.open.clone().filter(|(then, _)| *then == stamp) {
            Some((_, ids)) => ids,
            None => {
                self.replicas.clear();
                self.registered(context).await?
            }
        };
        let mut sectors: Vec<(Sector, Arc<[Replica]>)> = Vec::new();
        for sector in chain.sectors(ids).await? {
            if sector.standing.is_open() && sector.peer == context.identity.public() {
                let is_current = |(changes, known): &&(u32, Arc<[Replica]>)| {
                    *changes == sector.changes
                        && known.iter().all(|replica| replica.commitment != Some(None))
                };
                let replicas = match self.replicas.get(&sector.id).filter(is_current) {
                    Some((_, known)) => known.clone(),
                    None => chain.replicas(chain.replicas_of(sector.id).await?).await?.into(),
                };
                self.replicas.insert(sector.id, (sector.changes, replicas.clone()));
                sectors.push((sector, replicas));
            }
        }
        self.open = Some((stamp, sectors.iter().map(|(sector, _)| sector.id).collect()));
        Ok(Book { policy, cover, sectors })
    }

    /// Only those of the node's own operator count, or anyone could fill its disk.
    async fn registered(&mut self, context: &Context) -> Result<Vec<SectorId>, ChainError> {
        let chain = &context.view.chain;
        if self.operator.is_none()
            && let Some(node) = chain.node_with_key(context.view.key).await?
        {
            self.operator = chain.pool(node, Address::ZERO).await?.map(|pool| pool.operator);
        }
        match self.operator {
            Some(operator) => chain.sectors_of(operator, context.account.address()).await,
            None => Ok(Vec::new()),
        }
    }
}
