//! The upload of one blob to one committee, as a state machine with no I/O and no clock of its own.
//!
//! It offers the blob to every member, and asks again after transient failures. Once a quorum has signed, it
//! hands out the certificate and gives the other members a little more time. If the quorum fails only because
//! nodes have not seen the registration yet, it waits for them to catch up with the chain.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use floe_codec::BlobId;
use floe_p2p::PeerError;
use floe_proto::{
    Certificate, Committee, Quorum, RegistrationId, Seat, Signature, Statement, wire::Malformed,
};
use tokio::time::Instant;

use super::{FAILURE_GRACE, quorum_failure, straggler::Transfer};
use crate::{
    Error, NodeFailure,
    retry::{RETRY_PAUSES, is_transient},
};

/// The pause before nodes that are behind the chain are offered the blob again.
const CATCH_UP_PAUSE: Duration = Duration::from_secs(1);
/// The longest time that a write waits for such nodes.
pub(super) const MAX_CATCH_UP: Duration = Duration::from_secs(300);
/// The time between two looks at the transfers that are still under way after the quorum.
const STRAGGLER_INTERVAL: Duration = Duration::from_millis(10);

/// What the driver has to do.
#[derive(Debug)]
pub(super) enum Action {
    /// Offer the blob to this member, send what it lacks, and pass the result to [`Upload::handle_response`].
    Offer(Seat),
    /// Break off the offer to this member.
    Cancel(Seat),
    /// Ask the chain about the registration, and call [`Upload::handle_registration`].
    CheckRegistration,
    /// Tell the user that the upload waits for nodes that are behind the chain.
    ReportLag,
    /// Give the caller the result. This comes exactly once.
    Finish(Box<Result<Certificate, Error>>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The members that have not failed can still make a quorum.
    Collecting,
    /// They can't. The others have until this time to fail too, so that the error names them all.
    Failing(Instant),
    CheckingRegistration,
    /// The members that have failed are offered the blob again at this time.
    CatchingUp(Instant),
    Certified {
        at: Instant,
        next_look: Instant,
    },
    Failed,
}

/// A member that has neither signed nor failed for good.
#[derive(Debug, Default)]
struct Pending {
    retries: usize,
    /// This is `None` while an offer is under way.
    retry_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Upload {
    committee: Arc<Committee>,
    blob: BlobId,
    registration: RegistrationId,
    /// When the blob was last offered to all members that had not signed.
    started: Instant,
    phase: Phase,
    pending: BTreeMap<Seat, Pending>,
    signatures: Quorum<Signature>,
    failures: BTreeMap<Seat, PeerError>,
    actions: VecDeque<Action>,
}

impl Upload {
    pub(super) fn new(
        now: Instant,
        committee: Arc<Committee>,
        blob: BlobId,
        registration: RegistrationId,
    ) -> Self {
        Self {
            blob,
            registration,
            started: now,
            phase: Phase::Collecting,
            pending: committee.seats().map(|seat| (seat, Pending::default())).collect(),
            signatures: Quorum::new(&committee),
            failures: BTreeMap::new(),
            actions: committee.seats().map(Action::Offer).collect(),
            committee,
        }
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Self::handle_timeout`] has to be called next.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let of_phase = match self.phase {
            Phase::Failing(at) | Phase::CatchingUp(at) => Some(at),
            Phase::Certified { next_look, .. } if !self.pending.is_empty() => Some(next_look),
            _ => None,
        };
        self.pending.values().filter_map(|member| member.retry_at).chain(of_phase).min()
    }

    /// Whether there is a result, and no member is being waited for any more.
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Certified { .. } | Phase::Failed) && self.pending.is_empty()
    }

    /// Whether a member has failed, or has been left behind.
    pub(super) fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    /// Takes a member's signature, which has not been checked, or its failure.
    pub(super) fn handle_response(
        &mut self,
        now: Instant,
        seat: Seat,
        response: Result<Signature, PeerError>,
    ) {
        // An answer may arrive just after its offer was cancelled.
        let Some(member) = self.pending.get_mut(&seat) else { return };
        if response.as_ref().is_err_and(is_transient)
            && let Some(pause) = RETRY_PAUSES.get(member.retries)
        {
            *member = Pending { retries: member.retries + 1, retry_at: Some(now + *pause) };
            return;
        }
        self.pending.remove(&seat);
        if matches!(self.phase, Phase::Certified { .. }) {
            return response.map_or_else(|error| self.leave_behind(seat, error), drop);
        }
        let (epoch, registration, blob) = (self.committee.epoch(), self.registration, self.blob);
        let statement = Statement::Stored { epoch, registration, blob };
        match response.map(|signature| self.signatures.add_if_valid(seat, &statement, signature)) {
            Ok(true) => {}
            Ok(false) => drop(self.failures.insert(seat, Malformed("signature").into())),
            // This machine can't read the slivers, which is no fault of the member.
            Err(PeerError::Spill(error)) => return self.fail(error.into()),
            Err(error) => drop(self.failures.insert(seat, error)),
        }
        self.advance(now);
    }

    /// Takes the chain's word on whether the registration is live, in this committee's epoch. `lagging_since`
    /// is when any upload of this write first had to wait for nodes to catch up.
    pub(super) fn handle_registration(
        &mut self,
        now: Instant,
        is_live: bool,
        lagging_since: Option<Instant>,
    ) {
        if self.phase != Phase::CheckingRegistration {
            return;
        }
        if is_live && lagging_since.is_none_or(|since| now < since + MAX_CATCH_UP) {
            self.phase = Phase::CatchingUp(now + CATCH_UP_PAUSE);
            self.actions.push_back(Action::ReportLag);
        } else if let Some(error) = quorum_failure(&self.committee, &self.failures) {
            self.fail(error);
        }
    }

    /// Does what is due by now. `transfer` says how far the offer to a member has come.
    pub(super) fn handle_timeout(&mut self, now: Instant, transfer: impl Fn(Seat) -> Transfer) {
        match self.phase {
            Phase::Certified { at, .. } => {
                self.cancel_where(|seat, started| {
                    transfer(seat).should_give_up(at - started, now - at)
                });
                self.phase = Phase::Certified { at, next_look: now + STRAGGLER_INTERVAL };
            }
            Phase::CatchingUp(at) if at <= now => {
                for seat in std::mem::take(&mut self.failures).into_keys() {
                    self.pending.insert(seat, Pending { retries: 0, retry_at: Some(now) });
                }
                (self.started, self.phase) = (now, Phase::Collecting);
            }
            _ => self.advance(now),
        }
        for (seat, member) in &mut self.pending {
            if member.retry_at.take_if(|at| *at <= now).is_some() {
                self.actions.push_back(Action::Offer(*seat));
            }
        }
    }

    /// Moves to the next phase if the answers so far decide the upload.
    fn advance(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Collecting | Phase::Failing(_)) {
            return;
        }
        if self.signatures.is_reached() {
            let signatures = self.signatures.answers();
            let certificate =
                Certificate::aggregate(&self.committee, self.blob, self.registration, signatures);
            let certificate = certificate.expect("a quorum is not empty");
            self.actions.push_back(Action::Finish(Ok(certificate).into()));
            self.phase = Phase::Certified { at: now, next_look: now };
        } else if let Some(error) = quorum_failure(&self.committee, &self.failures) {
            let deadline = match self.phase {
                Phase::Failing(deadline) => deadline,
                _ => now + FAILURE_GRACE,
            };
            if now < deadline && !self.pending.is_empty() {
                self.phase = Phase::Failing(deadline);
            } else if error.is_caused_by(&self.committee, NodeFailure::may_be_behind) {
                self.phase = Phase::CheckingRegistration;
                self.actions.push_back(Action::CheckRegistration);
            } else {
                self.fail(error);
            }
        }
    }

    fn fail(&mut self, error: Error) {
        self.cancel_where(|_, _| true);
        self.phase = Phase::Failed;
        self.actions.push_back(Action::Finish(Err(error).into()));
    }

    /// Stops waiting for the members that `should_cancel` picks by their seat and the upload's start.
    fn cancel_where(&mut self, should_cancel: impl Fn(Seat, Instant) -> bool) {
        let seats = self.pending.keys().copied().filter(|seat| should_cancel(*seat, self.started));
        for seat in Vec::from_iter(seats) {
            self.pending.remove(&seat);
            self.leave_behind(seat, PeerError::Silent);
            self.actions.push_back(Action::Cancel(seat));
        }
    }

    fn leave_behind(&mut self, seat: Seat, error: PeerError) {
        tracing::debug!(peer = %self.committee.peer_id(seat), %error, "a node was left behind");
        self.failures.insert(seat, error);
    }
}
