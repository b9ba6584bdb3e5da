//! The allocation table of FileInsurer, and the duties that follow from it for providers and for members.

use std::{collections::BTreeMap, sync::Arc};

use alloy::primitives::keccak256;
use floe_codec::seal::Word;
use floe_proto::U256;

use super::{
    AllocatedFile, FileId, FileState, InsuranceStatus, ReplicaId, SectorId, SectorState,
    SectorTable, claim::samples,
};

/// The rounds that a sector has for sealing capacity replicas into room that has come free.
const REFILL_ROUNDS: u32 = 4;
/// The most replicas that move by chance in one round, since each move is a write on the chain.
const MAX_CHANCE_MOVES: usize = 20;
/// The most sectors that are asked to take one replica.
const MAX_CANDIDATES: usize = 16;
/// The words that the contract wants to see of a segment in a dispute.
const DISPUTE_SAMPLES: u64 = 16;

/// The contract's counters, which show what has changed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// The decisions that the committee has made.
    pub decisions: u64,
    /// It rises with each change to a sector or a dispute.
    pub sector_changes: u64,
    /// The number of the last file.
    pub files: u64,
    /// The number of the last file that has its seed.
    pub seeded: u64,
    /// The length of the list of files that have changed.
    pub journal: u64,
    /// The number of the last dispute whose deadline has been seen to.
    pub decided: u64,
    /// The last round whose list is complete.
    pub judged: u32,
    /// How often a sector has given back all replicas of a round.
    pub refusals: u64,
    /// The first round in which the committee may name lost files.
    pub suspects_from: u32,
}

/// A call for proof on the chain that still needs answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dispute {
    /// Its number.
    pub id: u64,
    /// The replica, or for an owner's demand the first replica of the file.
    pub replica: ReplicaId,
    /// The sector that has to answer. It is `None` for an owner's demand.
    pub sector: Option<SectorId>,
    /// Bit `i` is set if segment `i` has been shown.
    pub shown: u64,
    /// The answers that are still needed.
    pub needed: u8,
    pub(super) seed: Word,
}

impl Dispute {
    /// The answer for a segment of `words` words. `open` returns a word of its data and that word's path.
    pub fn prove(
        &self,
        segment: u8,
        words: u64,
        open: impl FnMut(u64) -> Option<Vec<Word>>,
    ) -> Option<Vec<Word>> {
        let seed = keccak256([self.seed, U256::from(segment).to_be_bytes()].as_flattened()).0;
        Some(
            samples(seed, DISPUTE_SAMPLES, words)
                .map(open)
                .collect::<Option<Vec<Vec<Word>>>>()?
                .concat(),
        )
    }
}

/// Why a replica needs a sector.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TransferKind {
    /// Its file is pending.
    Upload,
    /// Its sector is disabled or gone, or has declined it.
    Repair,
    /// It moves by chance.
    Refresh,
}

/// A replica that needs a sector.
#[derive(Debug, Clone)]
pub struct Transfer {
    /// Why.
    pub kind: TransferKind,
    /// Its file.
    pub file: Arc<AllocatedFile>,
    /// The sectors that may take it, in the order in which they are asked, each with the number of its draw.
    pub candidates: Vec<(u8, SectorId)>,
}

/// What a sector holds.
#[derive(Debug, Clone, Default)]
struct Load {
    replicas: Vec<ReplicaId>,
    used: u64,
    /// The same, with the replicas that have left within the last `REFILL_ROUNDS`.
    lately_used: u64,
}

/// All sectors, the files that are live or have lately ended, and the open disputes.
#[derive(Debug, Clone)]
pub struct AllocationTable {
    /// The state of the contract as a whole.
    pub status: InsuranceStatus,
    /// Its counters.
    pub counters: Counters,
    /// The sectors.
    pub sectors: Arc<SectorTable>,
    /// The open disputes.
    pub disputes: Arc<[Dispute]>,
    pub(super) files: Arc<BTreeMap<FileId, Arc<AllocatedFile>>>,
    loads: Arc<BTreeMap<SectorId, Load>>,
    /// The replicas that move by chance before the next list is complete.
    refreshed: Arc<[ReplicaId]>,
}

impl AllocationTable {
    pub(super) fn new(
        status: InsuranceStatus,
        counters: Counters,
        sectors: Arc<SectorTable>,
        disputes: Arc<[Dispute]>,
        files: BTreeMap<FileId, Arc<AllocatedFile>>,
    ) -> Self {
        let (round, mut loads, mut drawn) =
            (status.round, BTreeMap::<SectorId, Load>::new(), Vec::new());
        let earlier = round.saturating_sub(REFILL_ROUNDS);
        for file in files.values().filter(|file| file.end >= earlier) {
            let is_insured = file.state(round) == FileState::Insured;
            for (replica, holding) in file.holdings() {
                for sector in holding.liable(earlier).filter(|sector| sectors.is_serving(*sector)) {
                    let load = loads.entry(sector).or_default();
                    load.lately_used += file.segment_size;
                    if is_insured && holding.liable(round).any(|liable| liable == sector) {
                        load.used += file.segment_size;
                        load.replicas.push(replica);
                    }
                }
            }
            // A file is drawn as often as one of its replicas would be, if each moved once in `refresh` rounds.
            if let Some((seed, _)) = status.seed.filter(|_| is_insured) {
                let hash = keccak256([seed, U256::from(file.id.0).to_be_bytes()].as_flattened());
                let [odds, pick] = [0, 1].map(|at| u64::from_be_bytes(hash.0.as_chunks().0[at]));
                let count = file.holdings().count().max(1) as u64;
                let chosen = file.holdings().nth((pick % count) as usize);
                let is_drawn = odds / count <= u64::MAX / u64::from(sectors.policy.refresh);
                drawn.extend(
                    chosen.filter(|_| is_drawn).map(|(replica, _)| (odds / count, replica)),
                );
            }
        }
        drawn.sort_unstable();
        let refreshed =
            drawn.into_iter().take(MAX_CHANCE_MOVES).map(|(_, replica)| replica).collect();
        Self {
            status,
            counters,
            sectors,
            disputes,
            files: files.into(),
            loads: loads.into(),
            refreshed,
        }
    }

    /// A number that rises with every change to the table.
    pub fn version(&self) -> u64 {
        let Counters { decisions, sector_changes, files, journal, decided, .. } = self.counters;
        [decisions, sector_changes, files, journal, decided]
            .into_iter()
            .fold(self.status.round.into(), u64::wrapping_add)
    }

    /// The files that are live or have lately ended.
    pub fn files(&self) -> impl Iterator<Item = &Arc<AllocatedFile>> {
        self.files.values()
    }

    /// The file that a replica belongs to, if that is live.
    pub fn file_of(&self, replica: ReplicaId) -> Option<&Arc<AllocatedFile>> {
        self.files
            .get(&replica.file())
            .filter(|file| file.has(replica) && file.state(self.status.round).is_live())
    }

    /// The replicas that a sector is liable for, in ascending order.
    pub fn replicas_of(&self, sector: SectorId) -> &[ReplicaId] {
        self.loads.get(&sector).map_or(&[], |load| &load.replicas)
    }

    /// Whether a replica is among them.
    pub fn is_liable(&self, sector: SectorId, replica: ReplicaId) -> bool {
        self.replicas_of(sector).binary_search(&replica).is_ok()
    }

    /// Their total size.
    pub fn used(&self, sector: SectorId) -> u64 {
        self.loads.get(&sector).map_or(0, |load| load.used)
    }

    fn units_beside(&self, sector: SectorId, used: u64) -> u64 {
        let capacity = self
            .sectors
            .get(sector)
            .filter(|record| record.standing.is_open())
            .map_or(0, |record| record.capacity);
        capacity.saturating_sub(used) / u64::from(self.sectors.policy.unit)
    }

    /// The capacity replicas that a sector has room for.
    pub fn free_units(&self, sector: SectorId) -> u64 {
        self.units_beside(sector, self.used(sector))
    }

    /// Those of them that it has had time to seal, and must prove.
    pub fn owed_units(&self, sector: SectorId) -> u64 {
        self.units_beside(sector, self.loads.get(&sector).map_or(0, |load| load.lately_used))
    }

    fn has_room(&self, sector: SectorId, len: u64) -> bool {
        let fits = self
            .sectors
            .get(sector)
            .is_some_and(|record| self.used(sector) + len <= record.capacity);
        fits && self.replicas_of(sector).len() < self.sectors.policy.crowd as usize
    }

    /// Whether too few of an insured file's segments have a sector left.
    pub fn is_lost(&self, file: &AllocatedFile) -> bool {
        let is_held =
            |segment: &u8| !file.holders(*segment, self.status.round, &self.sectors).is_empty();
        file.state(self.status.round) == FileState::Insured
            && 2 * file.segments().filter(is_held).count() < file.roots.len()
    }

    /// Whether a pending file's time is over, and its owner has yet to be refunded.
    pub fn is_abandoned(&self, file: &AllocatedFile) -> bool {
        file.recorded_state == FileState::Pending && self.status.round >= file.end
    }

    /// Why a replica of this file needs a sector, if it does.
    pub fn transfer_kind(&self, file: &AllocatedFile, replica: ReplicaId) -> Option<TransferKind> {
        match file.state(self.status.round) {
            FileState::Pending => file.seed.map(|_| TransferKind::Upload),
            FileState::Insured => {
                let holding =
                    file.holding(replica).filter(|holding| self.status.round >= holding.firm_in)?;
                let standing = holding
                    .sector
                    .and_then(|sector| self.sectors.get(sector))
                    .map(|record| record.standing);
                match standing {
                    Some(SectorState::Active) => {
                        self.refreshed.contains(&replica).then_some(TransferKind::Refresh)
                    }
                    _ => Some(TransferKind::Repair),
                }
            }
            _ => None,
        }
    }

    /// The transfer that a replica needs, if any.
    pub fn transfer(&self, replica: ReplicaId) -> Option<Transfer> {
        let file = self.file_of(replica)?.clone();
        let (kind, holder) = (
            self.transfer_kind(&file, replica)?,
            file.holding(replica).and_then(|holding| holding.sector),
        );
        let seed = self.status.seed.map_or(Word::default(), |(seed, _)| seed);
        let fits = |(_, sector): &(u8, SectorId)| self.has_room(*sector, file.segment_size);
        let candidates = match kind {
            TransferKind::Upload => self
                .sectors
                .first_candidates(&file, replica)
                .filter(fits)
                .take(MAX_CANDIDATES)
                .collect(),
            // A replica that draws the sector which has it stays there.
            _ => (self.sectors.draws(seed, self.sectors.range_count(), replica.0))
                .take_while(|(_, sector)| Some(*sector) != holder)
                .filter(fits)
                .take(MAX_CANDIDATES)
                .collect(),
        };
        Some(Transfer { kind, file, candidates })
    }
}
