//! What a node may serve around a round.
//!
//! A cheater needs `C = n - f` secondary slivers or `R = n - 2f` primary ones of a blob to rebuild
//! its own. The coin is known only once all but `f` shards have stopped serving, so with `f`
//! accomplices it can fetch `2f` slivers at most. That is too few secondary slivers, but enough
//! primary ones. So nodes stop serving primary slivers by their own clocks, even if they have been
//! kept from hearing of the round.
//!
//! Symbols are withheld like the sliver that they come from, even from a shard's owner. Otherwise
//! the symbols of `f` primary slivers, with one more sliver that a coalition has kept, would give
//! the coalition all its secondary slivers.

use std::sync::Arc;

use floe_codec::{Axis, BlobId};
use floe_proto::{Committee, Epoch, Round, Seat, Seats, Timetable};

use crate::Sample;

/// What a node serves at one point of a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The node serves everything.
    Open,
    /// It is time for a round, and none is known to have begun. The node serves no primary slivers.
    Gated,
    /// A round has begun, or may have, and its coin is not known. The node serves nothing.
    Paused,
    /// The sample is drawn. The node serves everything but the blobs of members that have yet to
    /// pass.
    Drawn,
}

/// What a node knows of rounds, and so what it may serve.
#[derive(Debug, Default)]
pub struct Gate {
    timetable: Option<Timetable>,
    /// `None` until the chain has been read.
    round: Option<Round>,
    /// The seats that are known to have acknowledged an epoch's round.
    acknowledged: Option<(Epoch, Seats)>,
    begun: Option<u64>,
    sample: Option<([u8; 32], Arc<Sample>)>,
}

impl Gate {
    /// The gate of a node that has just started, with the timetable and the [`Self::begun`] that it has
    /// saved. Within a round it serves nothing until it has read the chain.
    pub fn new(timetable: Timetable, begun: Option<u64>) -> Self {
        Self { timetable: Some(timetable), begun, ..Self::default() }
    }

    /// The start of the last round that is known to have begun. Save it before acknowledging.
    pub fn begun(&self) -> Option<u64> {
        self.begun
    }

    /// Records the round as the chain's newest block has it.
    pub fn observe(&mut self, round: Round) {
        // `begun` is never cleared, since a server that lags must not undo a promise to stop
        // serving.
        if round.id.is_some() {
            self.begun = Some(round.timetable.start);
        }
        self.sample.take_if(|(id, _)| round.id != Some(*id) || round.is_over());
        (self.timetable, self.round) = (Some(round.timetable), Some(round));
    }

    /// Records an acknowledgement whose signature has been checked. Acknowledgements from more than
    /// `f` shards show that the round has begun.
    pub fn record_acknowledgement(&mut self, committee: &Committee, seat: Seat, now: u64) {
        self.acknowledged.take_if(|(epoch, _)| *epoch != committee.epoch());
        let (_, seats) = self.acknowledged.get_or_insert((committee.epoch(), Seats::default()));
        let is_new = !seats.has(seat);
        seats.add(seat);
        if is_new && committee.weight(seats.iter()) > committee.shards().faulty() {
            self.begun = self.start_at(now).or(self.begun);
        }
    }

    /// Records the sample of the round with this ID.
    pub fn set_sample(&mut self, id: [u8; 32], sample: Arc<Sample>) {
        if self.round.is_some_and(|round| round.id == Some(id) && !round.is_over()) {
            self.sample = Some((id, sample));
        }
    }

    /// The open round's ID and sample, once its coin is known.
    pub fn sample(&self) -> Option<&([u8; 32], Arc<Sample>)> {
        self.sample.as_ref()
    }

    fn start_at(&self, now: u64) -> Option<u64> {
        self.timetable?.round_at(now)
    }

    /// The node's stage at the time `now`.
    pub fn stage(&self, now: u64) -> Stage {
        let Some(start) = self.start_at(now) else { return Stage::Open };
        let Some(round) = self.round else { return Stage::Paused };
        let is_this_one = round.timetable.start == start;
        let is_past = now >= round.end.saturating_add(round.timetable.margin());
        if round.time >= start && (!is_this_one || round.is_over() || is_past) {
            Stage::Open
        } else if is_this_one && self.sample.is_some() {
            Stage::Drawn
        } else if self.begun == Some(start) {
            Stage::Paused
        } else {
            Stage::Gated
        }
    }

    /// Whether the node may serve a blob's slivers of this kind, or their symbols, at the time `now`.
    pub fn allows(&self, now: u64, id: BlobId, axis: Axis) -> bool {
        match self.stage(now) {
            Stage::Open => true,
            Stage::Gated => axis == Axis::Secondary,
            Stage::Paused => false,
            Stage::Drawn => {
                let seat = self.sample.as_ref().and_then(|(_, sample)| sample.seat_for(id));
                seat.is_none_or(|seat| self.round.is_some_and(|round| round.passed.has(seat)))
            }
        }
    }
}
