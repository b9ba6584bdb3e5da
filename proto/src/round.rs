//! A storage challenge as the chain has it. Times are seconds since 1970.

use alloy_primitives::keccak256;
use bytes::Bytes;

use crate::{Committee, Epoch, Seat, Signature, Statement, U256, bitmap, wire::Malformed};

/// When rounds may be held, on a fixed grid that a node can follow without the chain. Its methods are for
/// networks with one round in each period. The others have a [`Schedule`](crate::Schedule).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timetable {
    /// The start of any one round.
    pub start: u64,
    /// The time from one start to the next, which is an epoch's length.
    pub period: u64,
    /// The time from a start to its deadline. With 0 there are no rounds.
    pub window: u64,
}

impl Timetable {
    /// How far a node's clock may differ from the chain's.
    pub fn margin(&self) -> u64 {
        self.window.div_ceil(20)
    }

    /// The start of the round that `now` lies in, with the margin added at both of its ends.
    pub fn round_at(&self, now: u64) -> Option<u64> {
        let early = now.saturating_add(self.margin());
        let since = i128::from(early) - i128::from(self.start);
        let since = since.checked_rem_euclid(self.period.into())? as u64;
        let is_within = since < self.window.saturating_add(2 * self.margin());
        early.checked_sub(since).filter(|_| is_within)
    }

    /// When the members of a wave deal the coin of the round at [`Self::start`]. The first wave is
    /// 0, and begins half an epoch before the epoch ends. The last is 2.
    pub fn dealing_time(&self, wave: usize) -> u64 {
        let first = self
            .start
            .saturating_add(self.window.saturating_mul(2))
            .saturating_sub(self.period / 2);
        first.saturating_add((self.window / 2).saturating_mul(wave as u64))
    }
}

/// A set of seats.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Seats(pub U256);

impl Seats {
    /// Whether `seat` is in it.
    pub fn has(self, seat: Seat) -> bool {
        self.0.bit(seat.0.into())
    }

    /// Adds a seat.
    pub fn add(&mut self, seat: Seat) {
        self.0.set_bit(seat.0.into(), true);
    }

    /// Its seats, in ascending order.
    pub fn iter(self) -> impl Iterator<Item = Seat> {
        (0..=u8::MAX).map(Seat).filter(move |seat| self.has(*seat))
    }

    /// Its form on the wire.
    pub fn to_bitmap(self, committee: &Committee) -> Bytes {
        bitmap::write(committee.members().len(), self.iter().map(|seat| seat.0.into()))
    }

    /// Reads that form.
    pub fn from_bitmap(committee: &Committee, bytes: &[u8]) -> Result<Self, Malformed> {
        let items =
            bitmap::read(committee.members().len(), bytes).ok_or(Malformed("set of seats"))?;
        Ok(items.map(|item| Seat(item as u8)).collect())
    }
}

impl FromIterator<Seat> for Seats {
    fn from_iter<I: IntoIterator<Item = Seat>>(seats: I) -> Self {
        let mut all = Self::default();
        seats.into_iter().for_each(|seat| all.add(seat));
        all
    }
}

/// One epoch's challenge, as one block has it. If that has several [`Rounds`](crate::Rounds), `timetable` has the
/// start of the first, and the challenge ends and counts when its pass list is posted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Round {
    /// The epoch.
    pub epoch: Epoch,
    /// The block's time.
    pub time: u64,
    /// The timetable, whose `start` is this round's.
    pub timetable: Timetable,
    /// When the round stops taking certificates, as far as is known, or 0 if it can't be opened.
    pub end: u64,
    /// The round's unique ID, once it has been opened.
    pub id: Option<[u8; 32]>,
    /// A running hash over its notices.
    pub board: [u8; 32],
    /// The seats that have posted a dealing.
    pub dealers: Seats,
    /// The seats that have acknowledged the start.
    pub acknowledged: Seats,
    /// The seats that have a certificate of storage.
    pub passed: Seats,
    /// Whether the seats that have not passed by its end will have failed. Otherwise it is void so
    /// far.
    pub counts: bool,
}

impl Round {
    /// Whether nothing more can happen in it.
    pub fn is_over(&self) -> bool {
        self.time >= self.timetable.start.max(self.end)
    }
}

/// The kind of a notice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// A member's part of the coin's key, with a sealed share for each shard.
    Dealing,
    /// The keys that unseal a member's shares from this dealer and perhaps others, so that all can
    /// see that the shares are wrong.
    Complaint(Seat),
    /// "I have stopped serving", with the member's shares of the coin.
    Acknowledgement,
}

impl Topic {
    /// Its number in the contract, and the dealer that it is about or 0.
    pub fn to_parts(self) -> [u8; 2] {
        match self {
            Self::Dealing => [0, 0],
            Self::Complaint(dealer) => [1, dealer.0],
            Self::Acknowledgement => [2, 0],
        }
    }
}

/// The chain's record of a notice: a message that a member has posted for the coin's distributed
/// key generation (DKG), or for its reveal. The contract and the wire call it a notice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DkgMessage {
    /// Its kind.
    pub topic: Topic,
    /// Who posted it.
    pub seat: Seat,
    /// The [hash](Self::hash_of) of its payload.
    pub hash: [u8; 32],
    /// The block whose logs have the payload.
    pub block: u64,
}

impl DkgMessage {
    /// The hash of a payload, which is Keccak-256.
    pub fn hash_of(payload: &[u8]) -> [u8; 32] {
        keccak256(payload).0
    }
}

/// A notice on its way to the chain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Post {
    /// Its kind.
    pub topic: Topic,
    /// Who posts it.
    pub seat: Seat,
    /// Its bytes.
    pub payload: Bytes,
    /// The member's signature over its [`Statement::Notice`].
    pub signature: Signature,
}

impl Statement<'_> {
    /// What a member signs to post `payload`.
    pub fn notice(epoch: Epoch, basis: [u8; 32], topic: Topic, payload: &[u8]) -> Self {
        Self::Notice { epoch, basis, topic, hash: DkgMessage::hash_of(payload) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_lasts_from_a_margin_before_each_start_to_one_after_its_deadline() {
        let timetable = Timetable { start: 20_000, period: 5_000, window: 600 };
        let rounds = [9_969, 9_970, 10_629, 10_630, 25_000].map(|now| timetable.round_at(now));
        assert_eq!(rounds, [None, Some(10_000), Some(10_000), None, Some(25_000)]);
        assert_eq!(Timetable { window: 0, ..timetable }.round_at(20_000), None);
        assert_eq!(Timetable { period: 0, ..timetable }.round_at(u64::MAX), None);
    }
}
