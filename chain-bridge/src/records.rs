//! What the contracts say, in Floe's own types.

use std::{fmt, time::Duration};

use floe_codec::{BlobId, ShardCount};
use floe_proto::{
    Address, Domain, Epoch, PassList, RegistrationId, Round, Rounds, Schedule, Seat, Seats,
    Timetable, U256,
};

use crate::{Rules, abi::FloeViews};

/// A network's settings. From version 2 of the contracts on, a vote can change all but the shards.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parameters {
    /// The chain and the contract.
    #[doc(hidden)]
    pub domain: Domain,
    /// The version of the contracts.
    pub contract_version: u32,
    /// What that version can do.
    #[doc(hidden)]
    pub rules: Rules,
    /// The number of shards.
    pub shards: ShardCount,
    /// The time from one epoch's end to the next.
    pub epoch_length: Duration,
    /// The least stake that registers a node, in wei.
    pub min_stake: U256,
    /// How far past the current epoch a term may end.
    pub max_epochs: u32,
    /// The most blobs on which one node is challenged in a round.
    pub sample: u32,
    pub(crate) staking: Address,
    pub(crate) challenges: Address,
    pub(crate) names: Address,
    pub(crate) governance: Address,
    /// The contract with insured storage.
    pub insurance: Address,
}

/// The current epoch with its times, its price and its handover. Times are seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct EpochState {
    /// The current epoch, or 0 before the first committee.
    pub epoch: Epoch,
    /// When the epoch's time is up.
    pub epoch_end: u64,
    /// When anyone may end the epoch. While shards are being handed over, that is one epoch's length
    /// after `epoch_end`. A pass list that comes late puts it off too, so that members can appeal.
    pub due: u64,
    /// The time of the newest block.
    pub time: u64,
    /// The number of entries in the [journal](crate::Chain::journal).
    #[doc(hidden)]
    pub journal_len: u64,
    /// The last epoch whose committee has taken over. During a handover it is less than `epoch`.
    pub settled: Epoch,
    /// Wei for one stored byte and one epoch.
    pub price: U256,
    /// Wei for writing one stored byte, on top of its price.
    pub write_fee: U256,
    /// The stored bytes, over all shards, that can be sold.
    pub capacity: u64,
    /// The stored bytes that have been sold for the current epoch.
    pub used: u64,
    /// A hash that identifies the epoch's start and committee. It changes with each epoch, and when
    /// a reorganisation replaces the epoch's start.
    #[doc(hidden)]
    pub seating: [u8; 32],
    /// The epoch's storage challenge.
    #[doc(hidden)]
    pub round: Round,
    /// Its rounds, if the members hold those among themselves. Version 1 has a single round, on the chain.
    #[doc(hidden)]
    pub rounds: Option<Rounds>,
    ready: U256,
    present: U256,
    /// From when members that are not ready should signal that they run, if the chain waits for that.
    #[doc(hidden)]
    pub presence_from: Option<u64>,
    /// Whether the committee has come back after its successor failed to take over. Version 1 does not say.
    #[doc(hidden)]
    pub has_returned: bool,
}

impl EpochState {
    /// This machine's time, or the newest block's if that is later.
    pub fn now(&self) -> u64 {
        floe_proto::time::now().max(self.time)
    }

    /// When a future `epoch` will begin if no epoch is late, in seconds since 1970.
    pub fn start_of(&self, epoch: Epoch, epoch_length: Duration) -> u64 {
        let between = epoch.0.saturating_sub(self.epoch.0).saturating_sub(1);
        self.epoch_end.saturating_add(epoch_length.as_secs().saturating_mul(between.into()))
    }

    /// The price of `stored_size` bytes for `epochs` epochs, in wei.
    pub fn cost(&self, stored_size: u64, epochs: u32) -> U256 {
        self.price.saturating_mul(U256::from(u128::from(stored_size) * u128::from(epochs)))
    }

    /// The fee for writing a blob of `stored_size` bytes, in wei. An extension does not pay it.
    pub fn write_cost(&self, stored_size: u64) -> U256 {
        self.write_fee.saturating_mul(U256::from(stored_size))
    }

    /// The start of the next round of a storage challenge at the time `now`, or of the one under way.
    #[doc(hidden)]
    pub fn next_round(&self, now: u64) -> Option<u64> {
        let Timetable { start, period, window } = self.round.timetable;
        match self.rounds {
            Some(rounds) => rounds.next_start(now),
            None if window == 0 => None,
            None if self.round.is_over() || self.round.end == 0 => start.checked_add(period),
            None => Some(start),
        }
    }

    /// Whether the chain waits for a sign that this seat's member runs.
    #[doc(hidden)]
    pub fn awaits_presence(&self, seat: Seat) -> bool {
        self.presence_from.is_some() && !self.present.bit(seat.0.into())
    }

    /// Whether a handover is under way, and this seat has not signalled that it is ready.
    #[doc(hidden)]
    pub fn awaits(&self, seat: Seat) -> bool {
        self.settled != self.epoch && !self.ready.bit(seat.0.into())
    }
}

impl From<FloeViews::Clock> for EpochState {
    fn from(view: FloeViews::Clock) -> Self {
        let (round, details) = (view.round, view.challenge);
        let timetable = Timetable {
            start: round.start,
            period: round.period.into(),
            window: round.window.into(),
        };
        let known = |time: u64| Some(time).filter(|time| *time != 0);
        let rounds = Rounds {
            schedule: Schedule { timetable, rounds: details.rounds.min(8) },
            time: view.time,
            key_epoch: Epoch(details.keyEpoch),
            key_seating: details.keySeating.0,
            key_fixed_at: known(details.keyFixedAt),
            held_from: known(details.heldFrom),
            list: round.counts.then_some(PassList {
                counted: details.counted,
                passed: Seats(round.passed),
                withholding: Seats(details.withholding),
            }),
        };
        Self {
            epoch: Epoch(view.epoch),
            epoch_end: view.epochEnd,
            due: view.due,
            time: view.time,
            journal_len: view.journalLength,
            settled: Epoch(view.settled),
            price: U256::from(view.price),
            capacity: view.capacity.try_into().unwrap_or(u64::MAX),
            used: view.used.saturating_to(),
            seating: view.seating.0,
            round: Round {
                epoch: Epoch(round.epoch),
                time: view.time,
                timetable,
                end: round.end,
                id: (!round.id.is_zero()).then_some(round.id.0),
                board: round.board.0,
                dealers: Seats(round.dealers),
                acknowledged: Seats(round.acknowledged),
                passed: Seats(round.passed),
                counts: round.counts,
            },
            rounds: (details.rounds != 0).then_some(rounds),
            ready: view.ready,
            present: view.present,
            has_returned: view.hasReturned,
            presence_from: known(view.presenceFrom),
            write_fee: U256::from(view.writeFee),
        }
    }
}

/// The state of a blob or of a registration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlobState {
    /// Never registered.
    Unknown,
    /// Paid for, and not yet acknowledged by a quorum.
    Registered,
    /// The network keeps it.
    Certified,
    /// Its term has ended.
    Expired,
    /// Its owner ended it early.
    Deleted,
    /// It was proven to be encoded inconsistently, and can never be stored again.
    Invalid,
}

impl BlobState {
    /// Whether it is paid for at present.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Registered | Self::Certified)
    }
}

impl fmt::Display for BlobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unknown => "unknown",
            Self::Registered => "registered",
            Self::Certified => "certified",
            Self::Expired => "expired",
            Self::Deleted => "deleted",
            Self::Invalid => "invalid",
        })
    }
}

/// The combined state of all registrations of a blob. A term ends when its end epoch begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlobStatus {
    /// The epoch in which this was read.
    pub epoch: Epoch,
    /// The newest registration, of any blob, when this was read.
    #[doc(hidden)]
    pub last_registration: RegistrationId,
    /// The blob's state.
    pub state: BlobState,
    /// The end of the longest term, unless the blob is unknown, deleted or invalid.
    pub end_epoch: Option<Epoch>,
    /// Until this epoch nobody can delete the blob. It may be past.
    pub permanent_until: Epoch,
    /// The blob's length, while it is certified.
    pub length: Option<u64>,
    /// The epoch of its latest certification, while it is certified.
    pub certified_in: Option<Epoch>,
    /// If the blob is invalid, the block with its `Invalidated` event. That event's transaction
    /// holds the nodes' attestations.
    pub evidence_block: Option<u64>,
    /// Whether it has ever been certified. Anyone can register any ID.
    pub was_certified: bool,
    pub(crate) permanent_in: u64,
}

impl From<FloeViews::BlobView> for BlobStatus {
    fn from(view: FloeViews::BlobView) -> Self {
        // `pendingUntil` is one more than the term's end, since version 1 keeps an uncertified
        // registration open for that long.
        let pending_end = view.pendingUntil.saturating_sub(1);
        let (state, end) = if view.invalidIn != 0 {
            (BlobState::Invalid, None)
        } else if view.certifiedUntil > view.epoch {
            (BlobState::Certified, Some(view.certifiedUntil))
        } else if view.pendingUntil > view.epoch {
            (BlobState::Registered, Some(pending_end))
        } else if view.deleted {
            (BlobState::Deleted, None)
        } else if view.certifiedUntil > 0 || view.pendingUntil > 0 {
            (BlobState::Expired, Some(view.certifiedUntil.max(pending_end)))
        } else {
            (BlobState::Unknown, None)
        };
        Self {
            epoch: Epoch(view.epoch),
            last_registration: RegistrationId(view.registrationCount),
            state,
            end_epoch: end.map(Epoch),
            permanent_until: Epoch(view.permanentUntil),
            length: (state == BlobState::Certified).then_some(view.length),
            certified_in: (state == BlobState::Certified).then_some(Epoch(view.certifiedIn)),
            evidence_block: (state == BlobState::Invalid).then_some(view.invalidIn),
            was_certified: view.certifiedIn != 0,
            permanent_in: view.permanentIn.to(),
        }
    }
}

/// One wallet's payment for one blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registration {
    /// Its number.
    pub id: RegistrationId,
    /// The blob.
    pub blob: BlobId,
    /// The wallet that may delete it, which is usually the one that paid.
    pub owner: Address,
    /// The blob's length that was paid for.
    pub length: u64,
    /// The epoch in which it was made.
    pub start_epoch: Epoch,
    /// The term ends when this epoch begins.
    pub end_epoch: Epoch,
    /// Whether the owner gave up the right to delete it.
    pub permanent: bool,
    /// Its state when it was read.
    pub state: BlobState,
}

impl Registration {
    pub(crate) fn new(
        number: u64,
        entry: FloeViews::Registration,
        invalid: bool,
        epoch: u32,
    ) -> Self {
        let state = match entry.certifiedAt {
            _ if invalid => BlobState::Invalid,
            _ if entry.deletedAt != 0 => BlobState::Deleted,
            0 if epoch <= entry.endEpoch => BlobState::Registered,
            1.. if epoch < entry.endEpoch => BlobState::Certified,
            _ => BlobState::Expired,
        };
        Self {
            id: RegistrationId(number),
            blob: BlobId(entry.blobId.0),
            owner: entry.owner,
            length: entry.length,
            start_epoch: Epoch(entry.startEpoch),
            end_epoch: Epoch(entry.endEpoch),
            permanent: entry.permanent,
            state,
        }
    }
}

/// A registration, with the block in which it was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Observed {
    /// The registration, if it exists.
    pub registration: Option<Registration>,
    /// The block's epoch.
    pub epoch: Epoch,
    /// The block's number as the contract sees it. On some rollups the servers number blocks in
    /// another way, so compare it only with what a contract has said.
    pub block: u64,
}

impl From<FloeViews::Observed> for Observed {
    fn from(seen: FloeViews::Observed) -> Self {
        let exists = !seen.entry.owner.is_zero();
        Self {
            registration: exists
                .then(|| Registration::new(seen.number, seen.entry, seen.invalid, seen.epoch)),
            epoch: Epoch(seen.epoch),
            block: seen.height,
        }
    }
}

/// The position of an event on the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct EventId {
    /// The hash of its transaction.
    pub transaction: [u8; 32],
    /// Its place among the logs of its block.
    pub index: u64,
}
