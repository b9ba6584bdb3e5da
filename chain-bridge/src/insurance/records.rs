//! What the insurance contract says, in Floe's own types.

use std::{fmt, ops::Range};

use floe_codec::seal::Word;
use floe_proto::{Address, PeerKey, U256};

use super::Claim;

macro_rules! number {
    ($(#[$doc:meta] $name:ident($kind:ty);)*) => {$(
        #[$doc]
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $kind);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

number! {
    /// The number of an insured file. The first is 1.
    FileId(u64);
    /// The number of one replica of one of its segments. The first is 1.
    ReplicaId(u64);
    /// The number of a sector. The first is 1.
    SectorId(u32);
}

/// The current round, the pending work and the totals of insured storage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsuranceStatus {
    /// The number of proof rounds that have opened.
    pub round: u32,
    /// The current round's seed and the time when it became known, once it has.
    #[doc(hidden)]
    pub seed: Option<(Word, u64)>,
    /// The time of the newest block.
    pub time: u64,
    /// When the next round may open, if one is needed.
    pub next_round: Option<u64>,
    /// Whether any work is due, other than opening a round.
    #[doc(hidden)]
    pub is_busy: bool,
    /// The number of queued tasks.
    #[doc(hidden)]
    pub tasks: u64,
    /// The number of sectors that have ever been registered.
    pub sectors: u32,
    /// The total capacity of the sectors that take files.
    pub capacity: u64,
    /// The total size of the replicas of all insured files. Version 1 of the contracts counts pending files too.
    pub stored: u64,
    /// The total deposit of the active sectors.
    pub deposits: U256,
    /// The total value of those files.
    pub value: U256,
    /// Fines and confiscated deposits that have not been paid out.
    pub pool: U256,
    /// Compensation that is still owed for lost files.
    pub owed: U256,
    /// Rent that has not been shared out.
    pub rent: U256,
    /// Prepaid gas that has not been used.
    pub gas_fund: U256,
}

impl InsuranceStatus {
    /// Whether [`run_due`](crate::Account::run_due) has anything to do at this time.
    #[doc(hidden)]
    pub fn is_due(&self, now: u64) -> bool {
        self.is_busy || self.next_round.is_some_and(|start| start <= now)
    }
}

/// The stage of a sector's life.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SectorState {
    /// Its capacity replicas have not been checked yet.
    Sealing,
    /// It takes files.
    Active,
    /// Its replicas are moving away.
    Disabled,
    /// All its replicas have moved away, and its deposit has been refunded.
    Closed,
    /// It has lost its deposit.
    Confiscated,
}

impl SectorState {
    /// Whether its node has work to do for it.
    pub fn is_open(self) -> bool {
        !matches!(self, Self::Closed | Self::Confiscated)
    }
}

impl fmt::Display for SectorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Room on one provider's disk.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sector {
    /// Its number.
    pub id: SectorId,
    /// Its state.
    pub standing: SectorState,
    /// The wallet that made the deposit, and receives the earnings.
    pub operator: Address,
    /// The key of its node. The contract can't check this key.
    pub peer: PeerKey,
    /// What is left of the deposit.
    pub deposit: U256,
    /// Its size.
    pub capacity: u64,
    /// The total size of the replicas that it holds or is receiving.
    pub used: u64,
    /// The number of capacity replicas that it must prove in this round.
    pub owed: u32,
    /// The last round in which it proved its capacity.
    pub proven_in: u32,
    /// Whether it can be drawn for new replicas: it is active, and not late with that proof.
    #[doc(hidden)]
    pub is_drawn: bool,
    /// A counter that rises whenever one of its replicas changes.
    #[doc(hidden)]
    pub changes: u32,
    /// What its capacity replicas are checked against.
    #[doc(hidden)]
    pub claim: Claim,
    /// `None` until the sector has committed to its capacity replicas. Then it holds the seed for
    /// checking their sealing, once that is known.
    #[doc(hidden)]
    pub commitment: Option<Option<Word>>,
}

/// The stage of an insured file's life.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileState {
    /// Some replica has not been confirmed.
    Pending,
    /// All its replicas were confirmed, and a loss will be compensated.
    Insured,
    /// Too many replicas are gone to rebuild it, and its value is owed to its owner.
    Lost,
    /// Its owner ended it.
    Discarded,
    /// Some replica was not confirmed in time.
    NotUploaded,
    /// No sector that was drawn had room.
    NoRoom,
    /// Its prepayment ran out.
    OutOfRent,
}

impl FileState {
    /// Whether sectors keep it.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Pending | Self::Insured)
    }
}

/// What a file costs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Price {
    /// The traffic fees and the gas for adding it.
    pub upfront: U256,
    /// The rent and the gas for one round.
    pub rent: U256,
    /// For reading one replica.
    pub traffic: U256,
}

/// What the contract records of an insured file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsuredFile {
    /// Its number.
    pub id: FileId,
    /// Its state.
    pub state: FileState,
    /// The wallet that is paid if it is lost.
    pub owner: Address,
    /// The compensation for its loss.
    pub value: U256,
    /// How much of that compensation has been paid.
    pub paid_out: U256,
    /// What is left of its prepayment.
    pub balance: U256,
    /// What it costs.
    pub price: Price,
    /// Its length.
    pub size: u64,
    /// The number of segments: one, or an even number of which any half can rebuild the file.
    pub segments: u8,
    /// The length of each segment.
    pub segment_size: u32,
    /// The number of replicas of each segment.
    pub copies: u16,
    /// The number of replicas that were confirmed while it was pending.
    pub confirmed: u16,
    /// The round of its last check.
    pub checked_in: u32,
    pub(super) first: u64,
}

impl InsuredFile {
    /// The number of its replicas.
    pub fn count(&self) -> u64 {
        u64::from(self.segments) * u64::from(self.copies)
    }

    /// The replicas of these segments.
    pub fn replicas(&self, segments: Range<u8>) -> impl Iterator<Item = ReplicaId> + use<> {
        let [start, end] = [segments.start, segments.end]
            .map(|at| self.first.saturating_add(u64::from(at) * u64::from(self.copies)));
        (start..end).map(ReplicaId)
    }

    /// The segment that one of the file's replicas is a copy of.
    pub fn segment_of(&self, replica: ReplicaId) -> u8 {
        (replica.0.saturating_sub(self.first) / u64::from(self.copies.max(1))).min(63) as u8
    }
}

/// One copy of a segment. FileInsurer calls it an entry of the allocation table.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Replica {
    /// Its number.
    pub id: ReplicaId,
    /// Its file.
    pub file: FileId,
    /// The sector that has it.
    pub sector: Option<SectorId>,
    /// The sector that it is moving to.
    pub next: Option<SectorId>,
    /// The round of its last proof.
    pub proven_in: u32,
    /// What it is checked against.
    #[doc(hidden)]
    pub claim: Claim,
    /// `None` unless the next sector has committed to new sealed words. Then it holds the seed for
    /// checking them, once that is known.
    #[doc(hidden)]
    pub commitment: Option<Option<Word>>,
}
