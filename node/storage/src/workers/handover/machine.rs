//! Deciding when the node has taken over its shards. It does no I/O: the driver carries out its actions.

use floe_codec::BlobId;
use floe_proto::{Epoch, Seat};

/// What the driver has to do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// Check the next page of the healing queue after this blob, and report it to [`Handover::handle_page`].
    CheckQueue { after: Option<BlobId> },
    /// Tell the chain that the node is ready, and report that to [`Handover::handle_signal_sent`].
    Signal { epoch: Epoch, seat: Seat },
    /// Tell the chain that the node runs although it is not ready, and report that in the same way.
    SignalPresence { epoch: Epoch, seat: Seat },
}

/// What a page of the healing queue held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Page {
    /// It has a blob from before this epoch that the node lacks.
    Blocking,
    /// It has no such blob, and ends with this one.
    Clear(BlobId),
    /// The queue has no more entries.
    End,
}

/// What the node knows at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Observation {
    pub(super) epoch: Epoch,
    /// It changes with each epoch, and when a reorganisation replaces an epoch's beginning.
    pub(super) seating: [u8; 32],
    /// The node's seat, if the chain is waiting for its signal.
    pub(super) awaited: Option<Seat>,
    /// Whether the chain should also be told now that the node runs.
    pub(super) is_presence_awaited: bool,
    /// Whether every live blob of this seating is either whole or in the healing queue.
    pub(super) is_reconciled: bool,
    /// The count of disruptions and damaged records. Each may have queued a blob behind the cursor.
    pub(super) faults: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Checking { after: Option<BlobId> },
    Ready,
}

#[derive(Debug)]
pub(super) struct Handover {
    seen: Option<Observation>,
    state: State,
    /// Whether nothing more can be done until the next observation.
    is_waiting: bool,
    /// Whether a signal has been sent since the last observation.
    has_signalled: bool,
}

impl Handover {
    pub(super) fn new() -> Self {
        Self {
            seen: None,
            state: State::Checking { after: None },
            is_waiting: true,
            has_signalled: false,
        }
    }

    pub(super) fn handle_observation(&mut self, now: Observation) {
        let is_new = self
            .seen
            .is_none_or(|before| (before.epoch, before.seating) != (now.epoch, now.seating));
        let is_disturbed =
            !now.is_reconciled || self.seen.is_some_and(|before| before.faults != now.faults);
        // A node that was ready once stays so for the epoch. Later damage is ordinary healing.
        if is_new || (is_disturbed && self.state != State::Ready) {
            self.state = State::Checking { after: None };
        }
        (self.seen, self.is_waiting, self.has_signalled) = (Some(now), false, false);
    }

    pub(super) fn handle_page(&mut self, page: Page) {
        match page {
            Page::Blocking => self.is_waiting = true,
            Page::Clear(last) => self.state = State::Checking { after: Some(last) },
            Page::End => self.state = State::Ready,
        }
    }

    /// The signal is sent again if the next observation shows that the chain still waits for it.
    pub(super) fn handle_signal_sent(&mut self) {
        self.has_signalled = true;
    }

    pub(super) fn poll_action(&self) -> Option<Action> {
        let seen = self.seen.filter(|_| !self.has_signalled)?;
        let epoch = seen.epoch;
        match self.state {
            State::Ready => seen.awaited.map(|seat| Action::Signal { epoch, seat }),
            State::Checking { after } if seen.is_reconciled && !self.is_waiting => {
                Some(Action::CheckQueue { after })
            }
            State::Checking { .. } => seen
                .awaited
                .filter(|_| seen.is_presence_awaited)
                .map(|seat| Action::SignalPresence { epoch, seat }),
        }
    }

    /// The current epoch, if the node has had all older blobs for its shards in it.
    pub(super) fn ready_in(&self) -> Option<Epoch> {
        self.seen.filter(|_| self.state == State::Ready).map(|seen| seen.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEEN: Observation = Observation {
        epoch: Epoch(2),
        seating: [2; 32],
        awaited: Some(Seat(1)),
        is_presence_awaited: false,
        is_reconciled: true,
        faults: 0,
    };
    const FROM_THE_START: Option<Action> = Some(Action::CheckQueue { after: None });
    const SIGNAL: Option<Action> = Some(Action::Signal { epoch: Epoch(2), seat: Seat(1) });
    const BLOB: BlobId = BlobId([9; 32]);

    fn after(pages: &[Page]) -> Handover {
        let mut handover = Handover::new();
        handover.handle_observation(SEEN);
        pages.iter().for_each(|page| handover.handle_page(*page));
        handover
    }

    #[test]
    fn the_queue_says_nothing_until_the_store_is_reconciled() {
        let mut handover = Handover::new();
        assert_eq!(handover.poll_action(), None);
        handover.handle_observation(Observation { is_reconciled: false, ..SEEN });
        assert_eq!((handover.poll_action(), handover.ready_in()), (None, None));
        handover.handle_observation(SEEN);
        assert_eq!(handover.poll_action(), FROM_THE_START);
    }

    #[test]
    fn an_old_blob_holds_the_signal_back_and_the_check_resumes_at_it() {
        let mut handover = after(&[Page::Clear(BLOB), Page::Blocking]);
        assert_eq!((handover.poll_action(), handover.ready_in()), (None, None));
        handover.handle_observation(SEEN);
        assert_eq!(handover.poll_action(), Some(Action::CheckQueue { after: Some(BLOB) }));
        handover.handle_page(Page::End);
        assert_eq!((handover.poll_action(), handover.ready_in()), (SIGNAL, Some(Epoch(2))));
    }

    #[test]
    fn damage_restarts_the_check_and_a_new_seating_also_ends_readiness() {
        let mut handover = after(&[Page::Clear(BLOB), Page::Blocking]);
        handover.handle_observation(Observation { faults: 1, ..SEEN });
        assert_eq!(handover.poll_action(), FROM_THE_START);

        let mut handover = after(&[Page::End]);
        handover.handle_observation(Observation { faults: 1, ..SEEN });
        assert_eq!(handover.poll_action(), SIGNAL);
        handover.handle_observation(Observation { seating: [3; 32], ..SEEN });
        assert_eq!((handover.poll_action(), handover.ready_in()), (FROM_THE_START, None));
    }

    #[test]
    fn a_node_signals_that_it_runs_only_if_it_is_asked_and_not_ready() {
        let (mut handover, asked) =
            (Handover::new(), Observation { is_presence_awaited: true, ..SEEN });
        handover.handle_observation(asked);
        handover.handle_page(Page::Blocking);
        assert_eq!(
            handover.poll_action(),
            Some(Action::SignalPresence { epoch: Epoch(2), seat: Seat(1) })
        );
        handover.handle_signal_sent();
        assert_eq!(handover.poll_action(), None);
        handover.handle_observation(asked);
        handover.handle_page(Page::End);
        assert_eq!(handover.poll_action(), SIGNAL);
    }

    #[test]
    fn the_signal_is_repeated_only_while_the_chain_waits_for_it() {
        let mut handover = after(&[Page::End]);
        handover.handle_signal_sent();
        assert_eq!(handover.poll_action(), None);
        handover.handle_observation(SEEN);
        assert_eq!(handover.poll_action(), SIGNAL);
        handover.handle_observation(Observation { awaited: None, ..SEEN });
        assert_eq!((handover.poll_action(), handover.ready_in()), (None, Some(Epoch(2))));
    }
}
