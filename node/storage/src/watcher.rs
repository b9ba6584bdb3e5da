//! Follows the chain, also backwards when it is reorganised.

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_chain::{ChainError, EpochState};
use floe_challenge::Stage;
use floe_proto::{Epoch, PeerId, wire};
use tokio::time::{sleep, timeout};

use crate::{context::Context, view::ChainHealth};

/// The usual and the shortest time between two reads of the chain. While a challenge has paused the
/// node's readers, the chain is read at twice the shortest time.
const POLL: (Duration, Duration) = (Duration::from_secs(1), Duration::from_millis(100));

pub(crate) struct Watcher {
    context: Arc<Context>,
    /// The seating and the settled epoch for which the committees were last read.
    read_for: Option<([u8; 32], Epoch)>,
    members: HashSet<PeerId>,
    /// The directory in the database, as of this many of its losses.
    saved: Option<(wire::Directory, u64)>,
}

impl Watcher {
    pub(crate) fn new(context: Arc<Context>, saved: Option<wire::Directory>) -> Self {
        let saved = saved.map(|saved| (saved, context.store.losses()));
        Self { context, read_for: None, members: HashSet::new(), saved }
    }

    pub(crate) async fn run(mut self) {
        self.keep_members().await;
        loop {
            self.keep_directory().await;
            let outcome = self.look().await;
            self.report(outcome).await;
            let view = &self.context.view;
            if let Err(error) = view.save_timetable(&self.context.store).await {
                tracing::debug!(%error, "can't save the timetable");
            }
            sleep(POLL.1).await;
            let is_urgent = view.health() == ChainHealth::Current
                && matches!(view.stage(), Stage::Paused | Stage::Drawn);
            let _ = timeout(if is_urgent { POLL.1 } else { POLL.0 - POLL.1 }, view.news.notified())
                .await;
        }
    }

    /// Notes whether the servers answer and follow the chain, and logs each change.
    async fn report(&self, outcome: Result<EpochState, ChainError>) {
        let Context { view, tally, .. } = &*self.context;
        let (health, problem) = match outcome {
            Err(error) => {
                (ChainHealth::Unreachable, Some(format!("no writes or healing: {error}")))
            }
            Ok(clock) => match view.chain.check_head(clock.time).await {
                Err(stale) => {
                    (ChainHealth::Stale, Some(format!("writes and challenges will fail: {stale}")))
                }
                Ok(()) => (ChainHealth::Current, None),
            },
        };
        match (view.set_health(health), problem) {
            (true, Some(problem)) => tally.note_outage(problem),
            (true, None) => tracing::info!("the chain is back"),
            (false, _) => {}
        }
    }

    async fn look(&mut self) -> Result<EpochState, ChainError> {
        let view = &self.context.view;
        let (clock, known) = (view.chain.clock().await?, view.committees());
        let is_handing_over = clock.settled != clock.epoch;
        if self.read_for != Some((clock.seating, clock.settled))
            || (known.current.epoch(), known.previous.is_some()) != (clock.epoch, is_handing_over)
        {
            view.refresh().await?;
            self.read_for = Some((clock.seating, clock.settled));
        }
        self.keep_members().await;
        self.context.view.set_clock(clock);
        Ok(clock)
    }

    async fn keep_members(&mut self) {
        let members: HashSet<PeerId> = self.context.view.committees().peer_ids().collect();
        if members != self.members {
            self.members.clone_from(&members);
            self.context.network.set_members(members).await;
        }
    }

    /// Saves who and where the members are, so that a restart needs no chain and no bootstrap peer.
    async fn keep_directory(&mut self) {
        let current = (self.context.directory(Vec::new()).await, self.context.store.losses());
        if self.saved.as_ref() != Some(&current) {
            match self.context.store.set_directory(&current.0).await {
                Ok(()) => self.saved = Some(current),
                Err(error) => tracing::debug!(%error, "can't save the directory"),
            }
        }
    }
}
