//! Taking part in each epoch's storage challenge. `floe-challenge` decides; this does the I/O.
//!
//! A network of version 1 has one round in an epoch, which [`on_chain`] takes part in. On a later one, [`key`] keeps
//! the coin's key, and an [`epoch`] has several of [`round`], with [`spot_checks`] between them and the
//! [`pass_list`] at its end.

mod bulletin;
mod epoch;
mod key;
mod on_chain;
mod pass_list;
mod round;
mod shared;
mod spot_checks;

use std::sync::Arc;

use floe_chain::{Account, ChainError};
use floe_challenge::Stage;
use floe_codec::BlobId;
use floe_p2p::Network;
use floe_proto::{Epoch, PeerId, SecretKey};

pub(crate) use self::shared::{ActiveRound, ChallengeState, when_set};
pub use self::shared::{RoundProgress, RoundStep};
use crate::{
    index::Index,
    runtime::Metrics,
    store::{DbError, Store},
};

#[derive(Debug, thiserror::Error)]
enum ChallengeError {
    #[error("it lacks slivers of {0}")]
    Lacking(BlobId),
    #[error("too few members sign for its evidence")]
    Unsigned,
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

pub(crate) struct ChallengeDriver {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    /// The node's connections, with the traffic of challenges counted apart.
    pub(crate) network: Network,
    pub(crate) peer: PeerId,
    pub(crate) key: SecretKey,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) state: Arc<ChallengeState>,
}

pub(crate) async fn run(driver: Arc<ChallengeDriver>) {
    if let Ok(Some(saved)) = driver.store.challenge().await {
        saved.history.into_iter().for_each(|result| driver.state.note_result(result));
    }
    if driver.index.state_when(|_| true).await.rounds.is_none() {
        return Box::pin(on_chain::run(driver)).await;
    }
    let keys = &driver.state.keys;
    tokio::join!(Box::pin(key::run(&driver, keys)), Box::pin(epoch::run(&driver, keys)));
}

/// How the node did in a whole epoch's challenge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Passed,
    /// It has passed, and most members have found that it does not serve readers.
    Withholding,
    /// It has missed while it may still be copying new shards.
    Excused,
    Failed,
    Void,
}

impl ChallengeDriver {
    /// Counts an epoch's verdict, and tells the operator what it costs.
    fn note_verdict(&self, epoch: Epoch, verdict: Verdict) {
        let (result, cost) = match verdict {
            Verdict::Passed => ("passed", None),
            Verdict::Void => ("void", None),
            Verdict::Excused => (
                "excused",
                Some(
                    "was missed while the node may still be copying, so its fees are held until it passes one",
                ),
            ),
            Verdict::Withholding => (
                "withholding",
                Some(
                    "was passed, but most members could not read from the node, which costs the epoch's fees; check its link",
                ),
            ),
            Verdict::Failed => (
                "failed",
                Some(
                    "was missed, which costs the epoch's fees and a part of the stake; `floe node status` says why",
                ),
            ),
        };
        self.metrics.challenges.get_or_create(&[("result", result)]).inc();
        match cost {
            Some(cost) => {
                self.metrics.note_outage(format_args!("the challenge of epoch {epoch} {cost}"))
            }
            None => tracing::info!(%epoch, result, "the challenge is over"),
        }
    }
}

/// Where the node stands, for its status.
pub(crate) fn phase(index: &Index, metrics: &Metrics) -> &'static str {
    let (round, seat) = (index.state().map(|clock| clock.round), index.seat(&index.committee()));
    match index.stage() {
        Stage::Open => "none",
        Stage::Gated => "gated",
        Stage::Paused => "paused",
        Stage::Drawn if round.zip(seat).is_some_and(|(round, seat)| round.passed.has(seat)) => {
            "passed"
        }
        Stage::Drawn if metrics.is_lacking.get() > 0 => "lacking",
        Stage::Drawn => "proving",
    }
}
