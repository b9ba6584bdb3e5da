//! What the worker of challenges shares with the service, which answers the other members, and with the status.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use bytes::Bytes;
use floe_challenge::{CoinProof, CoinScheme, Commitments, Ranking, Tally};
use floe_p2p::compute;
use floe_proto::{
    Committee, Seat,
    wire::{self, MAX_ROUND_RESULTS, Malformed},
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// The bytes of notices, by their hashes.
pub(crate) type Payloads = HashMap<[u8; 32], Bytes>;

/// How far a node has come in a round that members hold among themselves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RoundStep {
    /// It waits for the key, or lists the blobs.
    #[default]
    Preparing,
    /// It waits for the start, or for the coin.
    Prepared,
    /// It has fixed its evidence, and sends its commitment.
    Committed,
    /// It has its certificate, or has given up.
    Done,
}

/// A node's part in the last such round that it has begun to prepare for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RoundProgress {
    /// The round's start, in seconds since 1970.
    pub start: u64,
    /// How far the node has come.
    pub step: RoundStep,
    /// The members whose commitment it has recorded.
    pub recorded: u32,
    /// The members for whose evidence it has signed.
    pub signed: u32,
    /// For how many milliseconds it served no slivers at all.
    pub paused_millis: u64,
    /// The milliseconds from the start until it had its certificate.
    pub took_millis: u64,
    /// The start of the last round before which it has begun to read from the other members.
    pub checks_for: u64,
    /// Those reads that are still to end, from members that are connected.
    pub checks_left: u32,
}

/// A round from the time that the node has prepared for it until its deadline.
pub(crate) struct ActiveRound {
    pub(crate) committee: Arc<Committee>,
    pub(crate) number: u8,
    pub(crate) start: u64,
    /// When the node's gate opens again, whatever has happened.
    pub(crate) gate_end: u64,
    pub(crate) scheme: CoinScheme,
    /// The first shares that each member has sent.
    pub(crate) shares: watch::Sender<BTreeMap<Seat, Bytes>>,
    pub(crate) coin: watch::Sender<Option<CoinProof>>,
    /// It is `None` until the node has saved that it takes part.
    pub(crate) commitments: watch::Sender<Option<Commitments>>,
    pub(crate) ranking: watch::Sender<Option<Arc<Ranking>>>,
    /// Whether the index has given its live blobs. Without them the node would demand nothing of anyone.
    pub(crate) has_listed: AtomicBool,
}

impl ActiveRound {
    /// Takes a coin that another member has sent, unless the node has one. Says whether it has one then.
    pub(crate) async fn accept_coin(self: &Arc<Self>, bytes: Bytes) -> bool {
        if self.coin.borrow().is_none() {
            let round = self.clone();
            if let Some(proof) = compute(move || round.scheme.verify(&bytes)).await {
                self.coin.send_replace(Some(proof));
            }
        }
        self.coin.borrow().is_some()
    }

    /// Records a member's commitment at the time `now`, if the rules allow that.
    pub(crate) fn record(&self, state: &ChallengeState, now: u64, seat: Seat, hash: [u8; 32]) {
        self.commitments.send_modify(|known| {
            let Some(known) = known else { return };
            known.record(now, seat, hash);
            let recorded = known.recorded().0.count_ones() as u32;
            state.update_progress(self.start, |progress| progress.recorded = recorded);
        });
    }

    /// Takes a member's shares, unless it has sent some before.
    pub(crate) fn add_shares(&self, seat: Seat, shares: Bytes) {
        if !shares.is_empty() {
            self.shares.send_modify(|all| _ = all.entry(seat).or_insert(shares));
        }
    }
}

#[derive(Default)]
pub(crate) struct ChallengeState {
    /// The service gives these to members whose servers omit the logs.
    pub(crate) payloads: watch::Sender<Payloads>,
    /// Decisions on insured storage get their coins from it too.
    pub(crate) keys: super::key::Keys,
    pub(crate) rounds: watch::Sender<Vec<Arc<ActiveRound>>>,
    /// The results of this epoch's rounds, if the node is a member.
    pub(crate) tally: watch::Sender<Option<Tally>>,
    pub(crate) progress: watch::Sender<RoundProgress>,
    history: watch::Sender<Vec<wire::RoundResult>>,
}

/// Waits until a value is there. The caller holds the sender, so that can't go away.
pub(crate) async fn when_set<T: Clone>(value: &watch::Sender<Option<T>>) -> T {
    match value.subscribe().wait_for(Option::is_some).await.ok().and_then(|found| found.clone()) {
        Some(found) => found,
        None => std::future::pending().await,
    }
}

impl ChallengeState {
    /// The round with this epoch and number. Another member may be ahead, so this waits a little for it.
    pub(crate) async fn round(&self, epoch: u32, number: u32) -> Option<Arc<ActiveRound>> {
        let find = |rounds: &Vec<Arc<ActiveRound>>| {
            let is_it = |round: &&Arc<ActiveRound>| {
                (round.committee.epoch().0, round.number.into()) == (epoch, number)
            };
            rounds.iter().find(is_it).cloned()
        };
        let mut rounds = self.rounds.subscribe();
        let found = tokio::time::timeout(
            Duration::from_secs(2),
            rounds.wait_for(|all| find(all).is_some()),
        );
        find(&*found.await.ok()?.ok()?)
    }

    /// Changes the progress, unless that is of a later round by now.
    pub(crate) fn update_progress(&self, start: u64, change: impl FnOnce(&mut RoundProgress)) {
        self.progress.send_modify(|progress| {
            if progress.start == start {
                change(progress);
            }
        });
    }

    /// Checks a member's entries, and adds those that are new. Returns them as a tally of their own, or `None` if
    /// the node keeps no tally of their epoch.
    pub(crate) async fn add_results(
        &self,
        results: wire::Results,
    ) -> Result<Option<Tally>, Malformed> {
        let own = self.tally.borrow().clone();
        let Some(own) = own.filter(|own| own.committee().epoch().0 == results.epoch) else {
            return Ok(None);
        };
        let theirs = compute(move || own.verify(own.parse(results)?)).await?;
        self.merge(&theirs);
        Ok(Some(theirs))
    }

    pub(super) fn merge(&self, verified: &Tally) {
        self.tally.send_if_modified(|own| own.as_mut().is_some_and(|own| own.merge(verified)));
    }

    /// The node's last rounds, oldest first.
    pub(crate) fn history(&self) -> Vec<wire::RoundResult> {
        self.history.borrow().clone()
    }

    /// Adds a round's result, or replaces it.
    pub(super) fn note_result(&self, result: wire::RoundResult) {
        self.history.send_modify(|history| {
            history.retain(|old| (old.epoch, old.round) != (result.epoch, result.round));
            history.push(result);
            history.sort_by_key(|result| (result.epoch, result.round));
            history.drain(..history.len().saturating_sub(MAX_ROUND_RESULTS));
        });
    }
}
