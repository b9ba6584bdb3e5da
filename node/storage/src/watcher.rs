//! Follows the chain, and makes the calls that fall due.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use floe_chain::{ChainError, Clock};
use floe_proto::{PeerId, wire};
use tokio::time::{Instant, sleep};

use crate::context::Context;

const POLL: Duration = Duration::from_secs(1);
/// Each seat waits this much longer than the one before, so that one node pays for a due call.
pub(crate) const STAGGER_SECONDS: u64 = 2;
/// The pause after a due call has failed for a reason that time alone won't mend.
const RETRY: Duration = Duration::from_secs(60);

pub(crate) struct Watcher {
    context: Arc<Context>,
    /// The time of the newest block, and when it was first seen.
    block: (u64, Instant),
    next_call: Instant,
    members: HashSet<PeerId>,
    /// The directory in the database, as of this many of its losses.
    saved: Option<(wire::Directory, u64)>,
}

impl Watcher {
    pub(crate) fn new(context: Arc<Context>, saved: Option<wire::Directory>) -> Self {
        let (now, saved) = (Instant::now(), saved.map(|saved| (saved, context.store.losses())));
        Self { context, block: (0, now), next_call: now, members: HashSet::new(), saved }
    }

    pub(crate) async fn run(mut self) {
        self.keep_members().await;
        loop {
            self.keep_directory().await;
            let outcome = self.look().await;
            match (self.context.view.set_reachable(outcome.is_ok()), outcome) {
                (true, Ok(())) => tracing::info!("the chain is back"),
                (true, Err(error)) => {
                    self.context.tally.note_error(format_args!("no writes or healing: {error}"))
                }
                (false, _) => {}
            }
            sleep(POLL).await;
        }
    }

    async fn look(&mut self) -> Result<(), ChainError> {
        let view = &self.context.view;
        let clock = view.chain.clock().await?;
        view.catch_up(clock.epoch).await?;
        let is_handing_over = clock.settled != clock.epoch;
        if view.committees().previous.is_some() != is_handing_over {
            view.refresh().await?;
        }
        self.keep_members().await;
        self.context.view.set_clock(clock);
        // If a handover fails, its old committee may be the only one that runs.
        let committees = self.context.view.committees();
        let seat = committees.holding(None).find_map(|committee| self.context.view.seat(committee));
        let Some(seat) = seat else { return Ok(()) };
        let due = clock.due.saturating_add(STAGGER_SECONDS * u64::from(seat.0));
        if self.now(clock) >= due && Instant::now() >= self.next_call {
            match self.context.account.advance_epoch(clock.epoch).await {
                // Another node was first, or the chain's time is behind.
                Ok(()) | Err(ChainError::Reverted(_)) => {}
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => {
                    self.context.tally.note_error(format_args!("can't end the epoch: {error}"));
                    self.next_call = Instant::now() + RETRY;
                }
            }
        }
        Ok(())
    }

    /// The later of the wall clock, and the newest block's time plus what has passed since.
    fn now(&mut self, clock: Clock) -> u64 {
        if clock.time != self.block.0 {
            self.block = (clock.time, Instant::now());
        }
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        wall.max(self.block.0.saturating_add(self.block.1.elapsed().as_secs()))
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
