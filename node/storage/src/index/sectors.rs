//! What the contract says of this node's sectors, read with as few calls as will do.

use std::{collections::BTreeMap, sync::Arc};

use floe_chain::{
    ChainError,
    insurance::{
        AllocatedFile, AllocationTable, FileId, FileState, InsuranceStatus, Policy, Replica,
        ReplicaId, Sector, SectorId, SectorTable,
    },
};
use floe_proto::{Address, PeerId, PeerKey};

use super::Index;
use crate::store::replicas::SealedName;

/// The state of insured storage as it concerns this node.
#[derive(Clone)]
pub(crate) struct OwnSectors {
    pub(crate) policy: Policy,
    pub(crate) status: InsuranceStatus,
    /// The node's open sectors, each with the replicas that it has or is getting.
    pub(crate) sectors: Vec<(Sector, Arc<[Replica]>)>,
    /// Open sectors that the operator has offered to the node's present keys, and that still have its old ones.
    pub(crate) offered: Vec<SectorId>,
}

impl OwnSectors {
    /// Whether anything but the time differs.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        let mut status = other.status;
        status.time = self.status.time;
        (status, &other.sectors) != (self.status, &self.sectors)
    }

    pub(crate) fn owns(&self, id: Option<SectorId>) -> bool {
        self.sectors.iter().any(|(sector, _)| Some(sector.id) == id)
    }

    pub(crate) fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.sectors.iter().flat_map(|(_, replicas)| replicas.iter())
    }

    /// Whether one of its commitments can't be opened until somebody runs the due tasks.
    pub(crate) fn awaits_seed(&self) -> bool {
        self.sectors.iter().any(|(sector, _)| sector.commitment == Some(None))
            || self
                .replicas()
                .any(|replica| replica.commitment == Some(None) && self.owns(replica.next))
    }

    /// The capacity replicas that a sector has room for.
    pub(crate) fn free_units(&self, sector: &Sector) -> u64 {
        (sector.capacity.saturating_sub(sector.used) / u64::from(self.policy.unit))
            .min(sector.claim.units)
    }
}

/// What was read is kept for one round at most, which also mends what a reorganisation has changed.
#[derive(Default)]
pub(super) struct SectorReader {
    /// The open sectors, with the round and the number of all sectors when they were read.
    open: Option<((u32, u32), Vec<SectorId>)>,
    /// The replicas of each sector, with the sector's count of changes when they were read.
    replicas: BTreeMap<SectorId, (u32, Arc<[Replica]>)>,
}

impl SectorReader {
    async fn read(
        &mut self,
        index: &Index,
        peer: PeerKey,
        gas_wallet: Address,
    ) -> Result<OwnSectors, ChainError> {
        let chain = &index.chain;
        let (policy, status) = (*chain.policy().await?, chain.cover().await?);
        let stamp = (status.round, status.sectors);
        let ids = match self.open.clone().filter(|(then, _)| *then == stamp) {
            Some((_, ids)) => ids,
            None => {
                self.replicas.clear();
                Self::registered(index, gas_wallet).await?
            }
        };
        let mut sectors: Vec<(Sector, Arc<[Replica]>)> = Vec::new();
        let mut offered: Vec<SectorId> = Vec::new();
        for sector in chain.sectors(ids).await? {
            if sector.standing.is_open() && sector.peer != peer {
                offered.push(sector.id);
            } else if sector.standing.is_open() {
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
        self.open = Some((
            stamp,
            sectors.iter().map(|(sector, _)| sector.id).chain(offered.clone()).collect(),
        ));
        Ok(OwnSectors { policy, status, sectors, offered })
    }

    /// Only the sectors of the node's own operator count. Otherwise anyone could fill its disk.
    async fn registered(index: &Index, gas_wallet: Address) -> Result<Vec<SectorId>, ChainError> {
        match index.own_pool().await? {
            Some(pool) => index.chain.sectors_of(pool.operator, gas_wallet).await,
            None => Ok(Vec::new()),
        }
    }
}

impl Index {
    /// Reads the sectors of the node with this peer key and gas wallet.
    pub(crate) async fn own_sectors(
        &self,
        peer: PeerKey,
        gas_wallet: Address,
    ) -> Result<OwnSectors, ChainError> {
        self.sectors.lock().await.read(self, peer, gas_wallet).await
    }

    pub(crate) async fn replica(&self, id: ReplicaId) -> Result<Option<Replica>, ChainError> {
        self.chain.replica(id).await
    }

    /// All replicas of the same segment as `replica`, or `None` unless its file is insured.
    pub(crate) async fn copies_of(
        &self,
        replica: &Replica,
    ) -> Result<Option<Vec<Replica>>, ChainError> {
        let file = self.chain.insured_file(replica.file).await?;
        let Some(file) = file.filter(|file| file.state == FileState::Insured) else {
            return Ok(None);
        };
        let segment = file.segment_of(replica.id);
        self.chain.replicas(file.replicas(segment..segment + 1).collect()).await.map(Some)
    }

    pub(crate) async fn sectors(&self, ids: Vec<SectorId>) -> Result<Vec<Sector>, ChainError> {
        self.chain.sectors(ids).await
    }

    /// Whether the network's committee checks insured storage. If not, the chain does.
    pub(crate) async fn committee_checks_insurance(&self) -> Result<bool, ChainError> {
        Ok(self.chain.rules().await?.committee_checks_insurance)
    }

    pub(crate) async fn allocation_table(&self) -> Result<Arc<AllocationTable>, ChainError> {
        self.chain.allocation_table().await
    }

    /// The sectors that the node's operator has registered for this gas wallet, or has offered to it.
    pub(crate) async fn registered_sectors(
        &self,
        gas_wallet: Address,
    ) -> Result<Vec<SectorId>, ChainError> {
        SectorReader::registered(self, gas_wallet).await
    }

    /// A file with the round, as a final block has them and as the newest has.
    pub(crate) async fn file_then_and_now(
        &self,
        id: FileId,
        mut sectors: Arc<SectorTable>,
    ) -> Result<Vec<(AllocatedFile, u32)>, ChainError> {
        let mut found: Vec<(AllocatedFile, u32)> = Vec::new();
        for chain in [self.chain.finalized(), self.chain.clone()] {
            let round = chain.cover().await?.round;
            found.extend(chain.allocated_file(id, &mut sectors).await?.map(|file| (file, round)));
        }
        Ok(found)
    }

    /// When `reader` last paid the traffic fee for a replica, or 0.
    pub(crate) async fn paid_at(
        &self,
        replica: ReplicaId,
        reader: PeerId,
    ) -> Result<u64, ChainError> {
        self.chain.paid_at(replica, reader).await
    }

    /// Whether a wallet's pay for running the contract's tasks is enough to be worth a transaction.
    pub(crate) async fn has_credit_to_withdraw(&self, wallet: Address) -> Result<bool, ChainError> {
        Ok(self.chain.credit(wallet).await? > self.chain.gas_reserve().await?)
    }

    /// Whether a final block confirms that the node with the key `peer` no longer needs a sealed file. The
    /// `offered` sectors count as its own.
    pub(crate) async fn is_given_up(
        &self,
        name: SealedName,
        peer: PeerKey,
        offered: &[SectorId],
    ) -> Result<bool, ChainError> {
        let (newest, finalized) = (&self.chain, self.chain.finalized());
        let sector = match name {
            SealedName::Capacity(id, _) | SealedName::Roots(id) => id,
            SealedName::Replica(id, _) | SealedName::DataTree(id, _) => {
                // The replica is asked for by its number, because a server that is behind may not know
                // it yet, and a sector's list can skip it while the list changes.
                let (Some(now), Some(then)) =
                    (newest.replica(id).await?, finalized.replica(id).await?)
                else {
                    return Ok(false);
                };
                let holders = [now.sector, now.next, then.sector, then.next].into_iter().flatten();
                let holders = finalized.sectors(holders.collect()).await?;
                let is_own = holders.iter().any(|sector| {
                    sector.standing.is_open()
                        && (sector.peer == peer || offered.contains(&sector.id))
                });
                return Ok(SealedName::of(&then) != name || !is_own);
            }
        };
        Ok(sector.0 <= finalized.cover().await?.sectors
            && !finalized.sector_state(sector).await?.is_open())
    }
}
