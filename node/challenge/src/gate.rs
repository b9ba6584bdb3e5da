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
//!
//! The same holds where the coin may ask for a secondary sliver. Each primary sliver gives one symbol of it, and it
//! takes `R` symbols, so the `f` primary slivers of the accomplices are too few. The secondary slivers of other
//! shards say nothing of it until they are enough for the whole blob.

use std::{collections::HashMap, sync::Arc};

use floe_codec::{Axis, BlobId};
use floe_proto::{Committee, Epoch, Round, Rounds, Schedule, Seat, Seats, Timetable};

use crate::{Coin, Population, Sample};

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
    /// pass, or to commit to their evidence.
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
    /// It is set if members hold the rounds among themselves. The fields below are only for such rounds.
    schedule: Option<Schedule>,
    rounds: Option<Rounds>,
    /// The start of the last round in which the node may have given out its shares of the coin.
    paused: Option<u64>,
    /// A round's start, its coin and its blobs, for as long as its sample is being drawn.
    drawing: Option<(u64, Coin, Arc<Population>)>,
    withheld: Option<Withheld>,
}

/// The blobs that a round asks for, each with the seats that it asks.
#[derive(Debug)]
struct Withheld {
    start: u64,
    blobs: HashMap<BlobId, Seats>,
    /// The seats whose evidence is not known to be fixed.
    waiting: Seats,
}

impl Gate {
    /// The gate of a node that has just started, with the timetable and the [`Self::begun`] that it has
    /// saved. Within a round it serves nothing until it has read the chain.
    pub fn new(timetable: Timetable, begun: Option<u64>) -> Self {
        Self { timetable: Some(timetable), begun, ..Self::default() }
    }

    /// Like [`Self::new`], where members hold the rounds among themselves.
    pub fn on_schedule(schedule: Schedule, begun: Option<u64>) -> Self {
        Self { schedule: Some(schedule), paused: begun, ..Self::new(schedule.timetable, begun) }
    }

    /// Records the rounds as the chain's newest block has them.
    pub fn observe_rounds(&mut self, rounds: Rounds) {
        (self.schedule, self.rounds) = (Some(rounds.schedule), Some(rounds));
    }

    /// Notes that the node takes part in the round at `start`, and says whether it had done so before a restart.
    /// Save [`Self::begun`] before giving out shares or recording commitments.
    pub fn enter(&mut self, start: u64) -> bool {
        self.begun.replace(start) == Some(start)
    }

    /// Stops serving until the sample of the round at `start` is drawn. Call it before giving out shares.
    pub fn pause(&mut self, start: u64) {
        self.paused = Some(start);
    }

    /// Records the coin of the round at `start`, so that the blobs which it can't draw are served at once.
    pub fn set_coin(&mut self, start: u64, coin: Coin, population: Arc<Population>) {
        self.drawing = Some((start, coin, population));
    }

    /// Records what the round at `start` asks of which of the `members`.
    pub fn withhold(&mut self, start: u64, blobs: HashMap<BlobId, Seats>, members: Seats) {
        self.drawing = None;
        self.withheld = Some(Withheld { start, blobs, waiting: members });
    }

    /// Records that the evidence of these seats is fixed.
    pub fn release(&mut self, start: u64, seats: Seats) {
        if let Some(withheld) = self.withheld.as_mut().filter(|withheld| withheld.start == start) {
            withheld.waiting.0 &= !seats.0;
        }
    }

    /// Whether the node may drop garbage at the time `now`. A blob that has been deleted since another member
    /// listed it, or is about to, has to be there if it is certified again.
    pub fn may_collect(&self, now: u64) -> bool {
        let next =
            self.schedule.and_then(|schedule| Some((schedule.lead(), self.next_start(now)?)));
        self.stage(now) == Stage::Open
            && next.is_none_or(|(lead, start)| now.saturating_add(2 * lead) < start)
    }

    /// The start of the round of the schedule that comes next, unless it is known not to be held.
    fn next_start(&self, now: u64) -> Option<u64> {
        let start = self.schedule?.next_start(now)?;
        // A server that lags, or a reorganisation, must not undo a promise to stop serving.
        (self.begun == Some(start) || self.rounds.is_none_or(|rounds| rounds.may_be_held(start)))
            .then_some(start)
    }

    fn scheduled_stage(&self, schedule: Schedule, now: u64) -> Stage {
        let current = self.next_start(now).filter(|start| schedule.gate(*start).contains(&now));
        match self.withheld.as_ref().filter(|withheld| Some(withheld.start) == current) {
            _ if current.is_none() => Stage::Open,
            Some(withheld) if withheld.waiting == Seats::default() => Stage::Open,
            Some(_) => Stage::Drawn,
            None if self.drawing.as_ref().map(|(start, ..)| *start) == current => Stage::Drawn,
            None if self.paused == current => Stage::Paused,
            None => Stage::Gated,
        }
    }

    /// The start of the last round that is known to have begun. Save it before acknowledging.
    pub fn begun(&self) -> Option<u64> {
        self.begun
    }

    /// Records a round on the chain as the newest block has it.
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
        self.timetable.filter(|_| self.schedule.is_none())?.round_at(now)
    }

    /// The node's stage at the time `now`.
    pub fn stage(&self, now: u64) -> Stage {
        if let Some(schedule) = self.schedule {
            return self.scheduled_stage(schedule, now);
        }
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
            Stage::Drawn if self.schedule.is_some() => match (&self.drawing, &self.withheld) {
                (Some((_, coin, population)), _) => !population.may_draw(*coin, id),
                (None, withheld) => withheld.as_ref().is_some_and(|withheld| {
                    withheld
                        .blobs
                        .get(&id)
                        .is_none_or(|seats| (seats.0 & withheld.waiting.0).is_zero())
                }),
            },
            Stage::Drawn => {
                let seat = self.sample.as_ref().and_then(|(_, sample)| sample.seat_for(id));
                seat.is_none_or(|seat| self.round.is_some_and(|round| round.passed.has(seat)))
            }
        }
    }
}
