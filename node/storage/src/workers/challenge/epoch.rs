//! A member's part in one epoch's rounds, and the record that it keeps of them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use floe_chain::EpochState;
use floe_challenge::Tally;
use floe_proto::{
    Committee, PeerId, Rounds, Schedule, Seat,
    wire::{self, Outcome, gossip},
};
use futures::future::join_all;
use rand::seq::IteratorRandom as _;
use tokio::{sync::watch, time::timeout};

use super::{ChallengeDriver, key::Keys, pass_list, round, shared::when_set, spot_checks};
use crate::store::SavedChallenge;

/// The record is brought up to date this often, and at each round's deadline. It is saved if it has changed.
const TICK: Duration = Duration::from_millis(500);
/// How long a member gets to say which results this node has missed.
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);

/// What the tasks of one epoch share.
pub(super) struct EpochContext<'a> {
    pub(super) driver: &'a ChallengeDriver,
    pub(super) keys: &'a Keys,
    pub(super) committee: Arc<Committee>,
    pub(super) seat: Seat,
    pub(super) schedule: Schedule,
    seating: [u8; 32],
    /// For each round, why the node would miss it if it ended now.
    pub(super) outcomes: watch::Sender<BTreeMap<u8, Outcome>>,
    /// For each seat, the reads that the node has tried and those that have failed.
    pub(super) reads: watch::Sender<Vec<(u32, u32)>>,
}

pub(super) async fn run(driver: &ChallengeDriver, keys: &Keys) {
    loop {
        let is_seated = |clock: &EpochState| {
            let committee = driver.index.committee();
            committee.epoch() == clock.epoch
                && clock.round.end != 0
                && driver.index.seat(&committee).is_some()
        };
        let clock = driver.index.state_when(is_seated).await;
        if let Some(epoch) = EpochContext::new(driver, keys, clock).await {
            tokio::select! {
                () = Box::pin(epoch.take_part()) => {}
                _ = driver.index.state_when(|now| now.seating != clock.seating) => {}
            }
        }
        driver.state.rounds.send_replace(Vec::new());
        driver.state.tally.send_replace(None);
    }
}

impl<'a> EpochContext<'a> {
    /// Begins with what the node has saved of this epoch, if anything.
    async fn new(driver: &'a ChallengeDriver, keys: &'a Keys, clock: EpochState) -> Option<Self> {
        let committee =
            Some(driver.index.committee()).filter(|committee| committee.epoch() == clock.epoch)?;
        let (seat, schedule) = (driver.index.seat(&committee)?, clock.rounds?.schedule);
        let saved = driver.store.challenge().await.ok().flatten();
        let saved = saved.filter(|saved| saved.seating == clock.seating[..]).unwrap_or_default();
        let empty = Tally::new(committee.clone(), schedule.rounds);
        let tally = saved.results.and_then(|results| empty.parse(results).ok());
        driver.state.tally.send_replace(Some(tally.unwrap_or(empty)));
        let mut reads = Vec::from_iter(saved.reads.into_iter().zip(saved.failed_reads));
        reads.resize(committee.members().len(), (0, 0));
        let own = saved.history.iter().filter(|result| result.epoch == clock.epoch.0);
        let outcomes =
            watch::Sender::new(own.map(|result| (result.round as u8, result.outcome())).collect());
        let (seating, reads) = (clock.seating, watch::Sender::new(reads));
        Some(Self { driver, keys, committee, seat, schedule, seating, outcomes, reads })
    }

    /// It never returns.
    async fn take_part(&self) {
        let rounds =
            join_all((0..self.schedule.rounds).map(|number| Box::pin(round::run(self, number))));
        let (checks, list) = (Box::pin(spot_checks::run(self)), Box::pin(pass_list::run(self)));
        let sample_size = self.driver.index.sample_size_in(self.committee.epoch());
        tokio::join!(sample_size, rounds, checks, list, Box::pin(self.keep_record()));
    }

    /// This epoch's rounds as the newest block has them.
    pub(super) fn rounds(&self) -> Option<Rounds> {
        self.driver.index.state().filter(|clock| clock.seating == self.seating)?.rounds
    }

    /// Waits until the chain shows that `condition` holds for this epoch's rounds.
    pub(super) async fn rounds_when(&self, condition: impl Fn(Rounds) -> bool) -> EpochState {
        let holds = |clock: &EpochState| {
            clock.seating == self.seating && clock.rounds.is_some_and(&condition)
        };
        self.driver.index.state_when(holds).await
    }

    pub(super) async fn tally(&self) -> Tally {
        when_set(&self.driver.state.tally).await
    }

    /// Adds one of the node's own entries to the tally, and gossips it.
    pub(super) async fn publish(&self, entry: Tally) {
        if !entry.is_empty() {
            self.driver.state.merge(&entry);
            let kind = Some(gossip::Kind::Results(entry.to_wire()));
            self.driver.network.publish(wire::Gossip { kind }).await;
        }
    }

    /// Keeps the history and the saved record up to date. It never returns.
    async fn keep_record(&self) {
        let (driver, mut saved, mut synced) = (self.driver, SavedChallenge::default(), 0);
        loop {
            let (tally, now) = (self.tally().await, driver.index.now());
            let held = self.rounds().map_or(Vec::new(), |rounds| {
                Vec::from_iter(
                    (0..).zip(self.schedule.starts()).filter(|(_, start)| rounds.is_held(*start)),
                )
            });
            let is_over = |start: u64| now >= self.schedule.deadline(start);
            for &(round, start) in &held {
                let has_passed = tally.passed(round).has(self.seat);
                let outcome =
                    self.outcomes.borrow().get(&round).copied().unwrap_or(Outcome::Offline);
                let list = self.rounds().and_then(|rounds| rounds.list);
                if has_passed || is_over(start) {
                    driver.state.note_result(wire::RoundResult {
                        epoch: self.committee.epoch().0,
                        round: round.into(),
                        start,
                        outcome: if has_passed { Outcome::Passed } else { outcome }.into(),
                        counts: list.map_or(tally.counts(round), |list| list.counts(round)),
                    });
                }
            }
            let (reads, failed_reads) = self.reads.borrow().iter().copied().unzip();
            let (seating, results) = (self.seating.to_vec(), Some(tally.to_wire()));
            let record = SavedChallenge {
                seating,
                results,
                history: driver.state.history(),
                reads,
                failed_reads,
            };
            let has_begun = held.first().is_some_and(|(_, start)| now >= *start);
            if has_begun && record != saved && driver.store.set_challenge(&record).await.is_ok() {
                saved = record;
            }
            let over = Vec::from_iter(held.iter().filter(|(_, start)| is_over(*start)));
            let has_gaps = over.iter().any(|(round, _)| {
                tally.passed(*round).iter().count() < self.committee.members().len()
            });
            if over.len() > synced && (!has_gaps || self.sync(&tally).await) {
                synced = over.len();
            }
            let mut deadlines = held.iter().map(|(_, start)| self.schedule.deadline(*start));
            let next = deadlines.find(|deadline| *deadline > now).unwrap_or(u64::MAX);
            let _ = timeout(TICK, driver.index.until(next)).await;
        }
    }

    /// Asks one member for the results that gossip has not brought, and says whether it has answered.
    pub(super) async fn sync(&self, tally: &Tally) -> bool {
        let network = &self.driver.network;
        let connected = self.committee.peer_ids().filter(|peer| network.is_connected(*peer));
        let Some(peer) = connected.choose(&mut rand::rng()) else { return false };
        self.sync_with(peer, tally).await
    }

    pub(super) async fn sync_with(&self, peer: PeerId, tally: &Tally) -> bool {
        let network = &self.driver.network;
        match timeout(SYNC_TIMEOUT, network.exchange_results(peer, tally.to_wire())).await {
            Ok(Ok(Err(more))) => self.driver.state.add_results(more).await.is_ok(),
            _ => false,
        }
    }
}
