//! The allocation table, with what the node needs of it worked out once.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use floe_chain::insurance::{
    AllocationTable, Claim, FileId, Policy, ReplicaId, SectorId, Transfer,
};
use floe_proto::{PeerId, PeerKey};

pub(crate) struct View {
    pub(crate) table: Arc<AllocationTable>,
    /// The node's open sectors.
    pub(super) own: BTreeSet<SectorId>,
    /// The replicas that need a sector, of files that are not lost.
    pub(super) transfers: BTreeMap<ReplicaId, Transfer>,
    pub(super) lost: Vec<FileId>,
    pub(super) abandoned: Vec<FileId>,
    /// The bytes of the replicas for which each sector is one of the first two candidates.
    incoming: BTreeMap<SectorId, u64>,
}

impl View {
    pub(super) fn new(table: Arc<AllocationTable>, own: Vec<SectorId>) -> Self {
        let (mut transfers, mut lost, mut abandoned) = (BTreeMap::new(), Vec::new(), Vec::new());
        for file in table.files() {
            if table.is_abandoned(file) {
                abandoned.push(file.id);
            } else if table.is_lost(file) {
                lost.push(file.id);
            } else {
                let moving = file
                    .replicas(file.segments())
                    .filter(|replica| table.transfer_kind(file, *replica).is_some());
                transfers
                    .extend(moving.filter_map(|replica| Some((replica, table.transfer(replica)?))));
            }
        }
        let mut incoming: BTreeMap<SectorId, u64> = BTreeMap::new();
        for Transfer { file, candidates, .. } in transfers.values() {
            candidates
                .iter()
                .take(2)
                .for_each(|(_, sector)| *incoming.entry(*sector).or_default() += file.segment_size);
        }
        Self { table, own: own.into_iter().collect(), transfers, lost, abandoned, incoming }
    }

    /// Whether a sector is being sent so much that it can't be blamed for not taking more.
    pub(super) fn is_overloaded(&self, sector: SectorId) -> bool {
        self.table
            .sectors
            .get(sector)
            .zip(self.incoming.get(&sector))
            .is_some_and(|(record, bytes)| *bytes > record.capacity / 2)
    }

    /// Whether a table differs from its own in nothing that the node acts on.
    pub(super) fn is_of(&self, table: &AllocationTable) -> bool {
        let stamp = |table: &AllocationTable| {
            (table.counters, table.status.round, table.status.seed, table.status.is_busy)
        };
        stamp(&self.table) == stamp(table)
    }

    pub(super) fn round(&self) -> u32 {
        self.table.status.round
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.table.sectors.policy
    }

    pub(super) fn peer_of(&self, sector: SectorId) -> Option<PeerKey> {
        self.table.sectors.get(sector).map(|record| record.peer)
    }

    /// What a replica of a live file is checked against.
    pub(crate) fn claim(&self, replica: ReplicaId) -> Option<Claim> {
        self.table.file_of(replica).map(|file| self.table.sectors.claim(file, replica))
    }

    /// Whether a replica's file would end before a dispute that opens now is decided.
    pub(super) fn ends_soon(&self, replica: ReplicaId) -> bool {
        self.table
            .file_of(replica)
            .is_none_or(|file| file.end <= self.round() + Policy::PROOF_DEADLINE + 1)
    }

    /// The sectors that may take a replica.
    pub(super) fn candidates(&self, replica: ReplicaId) -> impl Iterator<Item = SectorId> {
        self.transfers
            .get(&replica)
            .into_iter()
            .flat_map(|transfer| &transfer.candidates)
            .map(|(_, sector)| *sector)
    }

    /// The sectors that are liable for a replica, may take it, or have to show it in a dispute.
    pub(super) fn keepers(&self, replica: ReplicaId) -> impl Iterator<Item = SectorId> {
        let holding = self.table.file_of(replica).and_then(|file| file.holding(replica));
        let disputes = self.table.disputes.iter().filter(move |dispute| dispute.replica == replica);
        let liable = holding.into_iter().flat_map(|holding| holding.liable(self.round()));
        liable.chain(self.candidates(replica)).chain(disputes.filter_map(|dispute| dispute.sector))
    }

    /// Whether one of those is a sector of this peer.
    pub(crate) fn needs(&self, peer: PeerId, replica: ReplicaId) -> bool {
        self.keepers(replica)
            .filter_map(|sector| self.table.sectors.get(sector))
            .any(|record| record.is_serving() && record.peer.peer_id() == peer)
    }
}
