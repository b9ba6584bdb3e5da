//! Where replicas are, worked out from seeds as the contract `Allocation` does it.

use std::{collections::BTreeSet, ops::Range};

use alloy::{primitives::keccak256, sol_types::SolValue as _};
use floe_codec::seal::Word;
use floe_proto::{Address, PeerKey, U256, wire::Malformed};

use super::{
    Claim, FileId, FileState, Policy, ReplicaId, SectorId, SectorState,
    views::{MAX_REPLICAS, MAX_SEGMENTS, file_state, sector_state},
};
use crate::abi::insured::{InsuranceState, InsuranceViews};

/// The rounds for which a sector may decline a replica, while the one before it stays liable.
const DEADLINE: u32 = 5;
/// It stands in a holding for the sector that first took the replica.
const FIRST_HOLDER: u32 = u32::MAX;

/// What the contract records of a sector.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SectorRecord {
    /// Its state.
    pub standing: SectorState,
    /// The key of its node.
    pub peer: PeerKey,
    /// Its size.
    pub capacity: u64,
    /// The root over its capacity replicas, once it has committed to them.
    pub root: Option<Word>,
    /// Whether it has an open dispute.
    pub is_disputed: bool,
    /// The last round whose list had it, or 0.
    pub listed_in: u32,
    /// The round after the last one in which it gave back a replica, or 0.
    pub declined_before: u32,
    disabled_in: u32,
    place: u32,
}

impl SectorRecord {
    pub(super) fn new(
        record: &InsuranceState::SectorRecord,
        policy: &Policy,
    ) -> Result<Self, Malformed> {
        let multiple = record.capacity / policy.smallest_sector();
        (1..=1 << 16).contains(&multiple).then_some(()).ok_or(Malformed("sector"))?;
        Ok(Self {
            standing: sector_state(record.standing)?,
            peer: PeerKey(record.peerKey.0),
            capacity: record.capacity,
            root: (!record.root.is_zero()).then_some(record.root.0),
            is_disputed: record.dispute != 0,
            listed_in: record.listedIn,
            declined_before: record.declinedBefore,
            disabled_in: record.disabledIn,
            place: record.place,
        })
    }

    /// Whether it is active, was not on the list of round `judged` or a later one, and has given back no replica since.
    fn takes_files(&self, judged: u32) -> bool {
        self.standing == SectorState::Active
            && (self.listed_in == 0 || self.listed_in < judged)
            && self.declined_before <= judged
    }

    /// Whether the contract would close it in this round, if the committee says that it holds nothing.
    pub fn may_close(&self, round: u32) -> bool {
        self.standing == SectorState::Disabled
            && !self.is_disputed
            && round > self.disabled_in.saturating_add(DEADLINE)
    }

    /// Whether it is liable for replicas and earns rent.
    pub fn is_serving(&self) -> bool {
        matches!(self.standing, SectorState::Active | SectorState::Disabled)
    }
}

/// All sectors, and the draw among them.
#[derive(Debug, Clone)]
pub struct SectorTable {
    /// The rules of insured storage, as they were when the sectors were read.
    pub policy: Policy,
    /// The chain's ID and the contract's address, which sealing keys depend on.
    origin: (u64, Address),
    records: Vec<SectorRecord>,
    /// Each sector that has ever been active, in that order, with the running total of their capacity.
    ranges: Vec<(u128, SectorId)>,
    /// The last round whose list is complete.
    judged: u32,
    /// The number of sectors that take files.
    taking: usize,
    /// The sectors that have given back all replicas that were to be firm in some round, each with that round.
    pub(super) refusals: BTreeSet<(SectorId, u32)>,
}

impl SectorTable {
    pub(super) fn new(
        policy: Policy,
        origin: (u64, Address),
        records: Vec<SectorRecord>,
        judged: u32,
    ) -> Self {
        let mut placed =
            Vec::from_iter((1..).zip(&records).filter(|(_, record)| record.place != 0));
        placed.sort_by_key(|(_, record)| record.place);
        // Pages are read one after the other, so a sector that has just become active may be missing.
        let complete = (1..).zip(placed).take_while(|(place, (_, record))| record.place == *place);
        let ranges = complete.scan(0, |end: &mut u128, (_, (id, record))| {
            *end += u128::from(record.capacity);
            Some((*end, SectorId(id)))
        });
        let taking = records.iter().filter(|record| record.takes_files(judged)).count();
        Self {
            policy,
            origin,
            ranges: ranges.collect(),
            records,
            judged,
            taking,
            refusals: BTreeSet::new(),
        }
    }

    /// A sector that has been registered.
    pub fn get(&self, id: SectorId) -> Option<&SectorRecord> {
        self.records.get((id.0 as usize).checked_sub(1)?)
    }

    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = (SectorId, &SectorRecord)> {
        (1..).map(SectorId).zip(&self.records)
    }

    pub(super) fn is_serving(&self, id: SectorId) -> bool {
        self.get(id).is_some_and(SectorRecord::is_serving)
    }

    pub(super) fn range_count(&self) -> usize {
        self.ranges.len()
    }

    /// The sector that a replica's draw with this number picks among the first `ranges`, by capacity.
    pub(super) fn draw(
        &self,
        seed: Word,
        ranges: usize,
        index: u64,
        number: u8,
    ) -> Option<SectorId> {
        let ranges = self.ranges.get(..ranges)?;
        let hash = keccak256(
            [seed, U256::from(index).to_be_bytes(), U256::from(number).to_be_bytes()]
                .as_flattened(),
        );
        let point: u128 = (U256::from_be_bytes(hash.0) % U256::from(ranges.last()?.0)).to();
        Some(ranges[ranges.partition_point(|(end, _)| *end <= point)].1)
    }

    /// The draws in their order, but for those whose sector takes no files or has come up before.
    pub(super) fn draws(
        &self,
        seed: Word,
        ranges: usize,
        index: u64,
    ) -> impl Iterator<Item = (u8, SectorId)> {
        let mut seen: BTreeSet<SectorId> = BTreeSet::new();
        let all = (0..=u8::MAX)
            .map_while(move |number| Some((number, self.draw(seed, ranges, index, number)?)));
        all.filter(move |(_, sector)| {
            self.get(*sector).is_some_and(|record| record.takes_files(self.judged))
                && seen.insert(*sector)
        })
        .take(self.taking)
    }

    /// The sectors that may take a replica of a pending file, in the order in which they are asked, each with the number of
    /// its draw. There is none until the file has its seed.
    pub fn first_candidates(
        &self,
        file: &AllocatedFile,
        replica: ReplicaId,
    ) -> impl Iterator<Item = (u8, SectorId)> + use<'_> {
        self.draws(
            file.seed.unwrap_or_default(),
            file.seed.map_or(0, |_| file.ranges),
            replica.0 % MAX_REPLICAS,
        )
    }

    /// What a sector's capacity replicas are checked against.
    pub fn capacity_claim(&self, id: SectorId) -> Option<Claim> {
        let (record, unit) = (self.get(id)?, u64::from(self.policy.unit));
        let key = keccak256((self.origin.0, self.origin.1, id.0).abi_encode()).0;
        let (root, delay) = (record.root.unwrap_or_default(), self.policy.delay);
        Some(Claim {
            key,
            root,
            data_root: None,
            units: record.capacity / unit,
            words: unit / 32,
            delay,
        })
    }

    /// What one of a file's replicas is checked against. The chain does not know its root.
    pub fn claim(&self, file: &AllocatedFile, replica: ReplicaId) -> Claim {
        let data_root = file.roots[usize::from(file.segment_of(replica))];
        let key = keccak256(
            (self.origin.0, self.origin.1, replica.0, alloy::primitives::B256::from(data_root))
                .abi_encode(),
        )
        .0;
        let (words, delay) = (file.segment_size / 32, self.policy.delay);
        Claim { key, root: Word::default(), data_root: Some(data_root), units: 1, words, delay }
    }
}

/// Where a replica is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holding {
    /// The sector that it was last assigned to, unless that has declined it.
    pub sector: Option<SectorId>,
    /// The one before, which stays liable until `firm_in`.
    pub previous: Option<SectorId>,
    /// The round from which `sector` can no longer decline it, and from which it may move again.
    pub firm_in: u32,
}

impl Holding {
    /// The sectors that have to keep the replica in this round.
    pub fn liable(self, round: u32) -> impl Iterator<Item = SectorId> {
        let previous =
            self.previous.filter(|_| round < self.firm_in && self.previous != self.sector);
        self.sector.into_iter().chain(previous)
    }
}

/// A file, with all that places its replicas.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AllocatedFile {
    /// Its number.
    pub id: FileId,
    /// Its length.
    pub size: u64,
    /// The length of each segment.
    pub segment_size: u64,
    /// The root of each segment.
    pub roots: Vec<Word>,
    /// The round at whose start it ends, or in which it has ended.
    pub end: u32,
    /// The seed of its draws, once that is known.
    pub seed: Option<Word>,
    /// Its state, but for the end of its time.
    pub(super) recorded_state: FileState,
    copies: u64,
    ranges: usize,
    /// One for each replica, or none if it has never been insured.
    holdings: Vec<Holding>,
}

impl ReplicaId {
    /// Its file, on a network whose committee checks insured storage.
    #[doc(hidden)]
    pub fn file(self) -> FileId {
        FileId(self.0 / MAX_REPLICAS)
    }
}

impl AllocatedFile {
    /// Returns `None` for the entry of a file that does not exist, or has long ended. `sectors` must have been read after
    /// the entry.
    pub(super) fn new(
        id: FileId,
        entry: &InsuranceViews::FileEntry,
        sectors: &SectorTable,
    ) -> Result<Option<Self>, Malformed> {
        let (record, bad) = (&entry.record, Malformed("file"));
        if record.owner.is_zero() {
            return Ok(None);
        }
        // Both are code, whose first byte is no part of them.
        let roots: Vec<Word> = entry.roots.get(1..).unwrap_or_default().as_chunks().0.to_vec();
        let draw_of = |index: u64| entry.draws.get(1 + index as usize).copied().unwrap_or(0);
        let (count, ranges) =
            (u64::from(record.segments) * u64::from(record.copies), record.ranges as usize);
        let parts = u64::from(record.segments.div_ceil(2));
        let is_valid = (1..=MAX_REPLICAS).contains(&count)
            && (record.segments == 1
                || (record.segments <= MAX_SEGMENTS && record.segments.is_multiple_of(2)))
            && roots.len() == usize::from(record.segments)
            && (1..=parts * u64::from(sectors.policy.size_limit) * 32).contains(&record.size)
            && id.0 < u64::MAX / MAX_REPLICAS;
        is_valid.then_some(()).ok_or(bad.clone())?;
        let holding = |index: u64| {
            let first_firm = record.since.saturating_add(DEADLINE);
            let is_refused =
                |sector: SectorId, firm_in: u32| sectors.refusals.contains(&(sector, firm_in));
            let (sector, previous, firm_in) =
                match entry.holdings.get(index as usize).filter(|holding| holding.exists) {
                    None => (FIRST_HOLDER, 0, first_firm),
                    Some(moved) if is_refused(SectorId(moved.sector), moved.firmIn) => {
                        (moved.previous, 0, 0)
                    }
                    Some(moved) => (moved.sector, moved.previous, moved.firmIn),
                };
            let resolve = |sector: u32| match sector {
                0 => Ok(None),
                FIRST_HOLDER => {
                    let first = sectors
                        .draw(record.seed.0, ranges, index, draw_of(index))
                        .ok_or(bad.clone());
                    first.map(|first| Some(first).filter(|first| !is_refused(*first, first_firm)))
                }
                _ => Ok(Some(SectorId(sector))),
            };
            Ok(Holding { sector: resolve(sector)?, previous: resolve(previous)?, firm_in })
        };
        let recorded_state = file_state(record.state)?;
        // A file that was discarded while it was pending counts too, which only excuses some capacity for a while.
        let may_have_holders = !record.seed.is_zero()
            && ranges > 0
            && !matches!(recorded_state, FileState::Pending | FileState::NoRoom);
        Ok(Some(Self {
            id,
            size: record.size,
            segment_size: record.size.div_ceil(32 * parts) * 32,
            end: record.end,
            seed: (!record.seed.is_zero()).then_some(record.seed.0),
            recorded_state,
            copies: record.copies.into(),
            ranges,
            holdings: (0..if may_have_holders { count } else { 0 })
                .map(holding)
                .collect::<Result<_, Malformed>>()?,
            roots,
        }))
    }

    /// Its state in a round.
    pub fn state(&self, round: u32) -> FileState {
        match self.recorded_state {
            FileState::Pending if round >= self.end => FileState::NotUploaded,
            FileState::Insured if round >= self.end => FileState::OutOfRent,
            state => state,
        }
    }

    /// The numbers of its segments.
    pub fn segments(&self) -> Range<u8> {
        0..self.roots.len() as u8
    }

    /// The replicas of these segments.
    pub fn replicas(&self, segments: Range<u8>) -> impl Iterator<Item = ReplicaId> + use<> {
        let [start, end] = [segments.start, segments.end]
            .map(|at| self.id.0 * MAX_REPLICAS + u64::from(at) * self.copies);
        (start..end).map(ReplicaId)
    }

    /// Whether a replica is one of its own.
    pub fn has(&self, replica: ReplicaId) -> bool {
        replica.file() == self.id
            && replica.0 % MAX_REPLICAS < self.copies * self.roots.len() as u64
    }

    /// The segment that one of its replicas is a copy of.
    pub fn segment_of(&self, replica: ReplicaId) -> u8 {
        (replica.0 % MAX_REPLICAS / self.copies).min(self.roots.len() as u64 - 1) as u8
    }

    /// Where one of its replicas is or was, once the file has been insured.
    pub fn holding(&self, replica: ReplicaId) -> Option<Holding> {
        self.holdings.get((replica.0 % MAX_REPLICAS) as usize).copied()
    }

    /// All of its replicas with their holdings.
    pub fn holdings(&self) -> impl Iterator<Item = (ReplicaId, Holding)> {
        self.replicas(self.segments()).zip(self.holdings.iter().copied())
    }

    /// The replicas of a segment, each with every sector that is liable for it in this round and still serves.
    pub fn holders(
        &self,
        segment: u8,
        round: u32,
        sectors: &SectorTable,
    ) -> Vec<(ReplicaId, SectorId)> {
        let liable = |replica: ReplicaId| {
            self.holding(replica)
                .into_iter()
                .flat_map(move |holding| holding.liable(round))
                .map(move |sector| (replica, sector))
        };
        self.replicas(segment..segment + 1)
            .flat_map(liable)
            .filter(|(_, sector)| sectors.is_serving(*sector))
            .collect()
    }
}
