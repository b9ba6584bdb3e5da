//! The node's view of the chain.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use floe_chain::{BlobState, BlobStatus, Chain, ChainError, EpochState};
use floe_challenge::{Gate, Sample, Stage};
use floe_codec::{BlobId, ShardIndex};
use floe_proto::{Committee, Committees, Epoch, PublicKey, Seat, wire::Malformed};
use tokio::{
    sync::{Mutex, Notify, watch},
    time::{Instant, timeout},
};

use crate::{
    db::DbError,
    store::{Store, Timekeeping},
};

/// How long a reader is kept waiting for the chain.
const READ_PATIENCE: Duration = Duration::from_secs(1);

fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// How the chain's servers did when they were last asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChainHealth {
    Current,
    /// They answer, but their newest block is too old.
    Stale,
    Unreachable,
}

pub(crate) struct View {
    pub(crate) chain: Chain,
    pub(crate) key: PublicKey,
    committees: watch::Sender<Committees>,
    /// Held while the committees are read, so that an older answer can't replace a newer one.
    refreshing: Mutex<()>,
    /// The newest epoch that it has ever seen. A reorganisation or a server that lags may go back.
    highest: Arc<AtomicU32>,
    clock: watch::Sender<Option<EpochState>>,
    /// A time that the chain had reached, and when.
    block: watch::Sender<(u64, Instant)>,
    pub(crate) gate: watch::Sender<Gate>,
    /// What is in the database, as of this many of its losses.
    saved: Mutex<Option<(Timekeeping, u64)>>,
    /// Rung when the chain is worth a look at once.
    pub(crate) news: Notify,
    health: watch::Sender<ChainHealth>,
}

impl View {
    pub(crate) fn new(
        chain: Chain,
        key: PublicKey,
        committees: Committees,
        saved: Option<Timekeeping>,
    ) -> Self {
        let lead = saved.map_or(0, |kept| kept.lead);
        Self {
            chain,
            key,
            highest: Arc::new(committees.current.epoch().0.into()),
            committees: watch::Sender::new(committees),
            refreshing: Mutex::default(),
            block: watch::Sender::new((wall_clock().saturating_add(lead), Instant::now())),
            gate: watch::Sender::new(
                saved.map_or_else(Gate::default, |kept| Gate::new(kept.timetable, kept.begun)),
            ),
            saved: Mutex::default(),
            news: Notify::new(),
            clock: watch::Sender::default(),
            health: watch::Sender::new(ChainHealth::Current),
        }
    }

    /// The newest committee that the node has seen.
    pub(crate) fn committee(&self) -> Arc<Committee> {
        self.committees.borrow().current.clone()
    }

    /// That committee, and the one that is handing over to it.
    pub(crate) fn committees(&self) -> Committees {
        self.committees.borrow().clone()
    }

    /// Tells later on, from any thread, whether the node has seen no epoch after `epoch`.
    pub(crate) fn while_in(&self, epoch: Epoch) -> impl Fn() -> bool + Clone + Send + 'static {
        let highest = self.highest.clone();
        move || highest.load(Relaxed) == epoch.0
    }

    /// The committee, read anew if the chain is known to have reached `epoch` since.
    pub(crate) async fn catch_up(&self, epoch: Epoch) -> Result<Arc<Committee>, ChainError> {
        if self.committee().epoch() < epoch {
            let _turn = self.refreshing.lock().await;
            if self.committee().epoch() < epoch {
                self.read_committees().await?;
            }
        }
        Ok(self.committee())
    }

    pub(crate) async fn refresh(&self) -> Result<(), ChainError> {
        let _turn = self.refreshing.lock().await;
        self.read_committees().await
    }

    async fn read_committees(&self) -> Result<(), ChainError> {
        let (fresh, known) = (self.chain.committees().await?, self.committee());
        if fresh.current.domain() != known.domain() {
            return Err(Malformed("committee of another network").into());
        }
        let (epoch, shards) = (fresh.current.epoch(), self.own_shards(&fresh.current).len());
        if epoch > known.epoch() {
            tracing::info!(%epoch, shards, "a new epoch has begun");
        } else if epoch < known.epoch() {
            tracing::warn!(%epoch, shards, "the chain has gone back to an earlier epoch");
        }
        self.highest.fetch_max(epoch.0, Relaxed);
        self.committees.send_replace(fresh);
        Ok(())
    }

    pub(crate) fn seat(&self, committee: &Committee) -> Option<Seat> {
        committee.seat_of(self.key)
    }

    pub(crate) fn own_shards<'a>(&self, committee: &'a Committee) -> &'a [ShardIndex] {
        self.seat(committee).map_or(&[], |seat| committee.shards_of(seat))
    }

    /// Ticks each time that the chain has been read, whether or not anything has changed.
    pub(crate) fn clock(&self) -> watch::Receiver<Option<EpochState>> {
        let mut clock = self.clock.subscribe();
        clock.mark_changed();
        clock
    }

    pub(crate) fn set_clock(&self, clock: EpochState) {
        // The first block that it sees may be old, and the chain's time has gone on since.
        let is_new =
            self.clock.borrow().map_or(clock.time > self.now(), |last| last.time != clock.time);
        if is_new {
            self.block.send_replace((clock.time, Instant::now()));
        }
        self.gate.send_modify(|gate| gate.observe(clock.round));
        self.clock.send_replace(Some(clock));
    }

    /// Returns once the chain has been read from now on.
    pub(crate) async fn look_again(&self) {
        let mut clock = self.clock.subscribe();
        // A look may be under way already.
        for _ in 0..2 {
            self.news.notify_one();
            let _ = clock.changed().await;
        }
    }

    /// The later of the wall clock, and the newest block's time plus what has passed since.
    pub(crate) fn now(&self) -> u64 {
        let (time, seen) = *self.block.borrow();
        wall_clock().max(time.saturating_add(seen.elapsed().as_secs()))
    }

    pub(crate) fn stage(&self) -> Stage {
        self.gate.borrow().stage(self.now())
    }

    /// The sample of the round with this ID, while that is open and its coin known.
    pub(crate) fn sample(&self, round: [u8; 32]) -> Option<Arc<Sample>> {
        self.gate.borrow().sample().filter(|(id, _)| *id == round).map(|(_, sample)| sample.clone())
    }

    /// Keeps what the gate needs after a restart.
    pub(crate) async fn save_timetable(&self, store: &Store) -> Result<(), DbError> {
        let mut saved = self.saved.lock().await;
        let Some(timetable) = self.clock.borrow().map(|clock| clock.round.timetable) else {
            return Ok(());
        };
        let (lead, begun) = (self.now().saturating_sub(wall_clock()), self.gate.borrow().begun());
        let (fresh, losses) = (Timekeeping { timetable, lead, begun }, store.losses());
        let is_same = |(old, at): (Timekeeping, u64)| {
            (Timekeeping { lead, ..old }, at) == (fresh, losses) && old.lead.abs_diff(lead) <= 1
        };
        if !saved.is_some_and(is_same) {
            store.set_timekeeping(fresh).await?;
            *saved = Some((fresh, losses));
        }
        Ok(())
    }

    pub(crate) fn health(&self) -> ChainHealth {
        *self.health.borrow()
    }

    /// Says whether that is a change.
    pub(crate) fn set_health(&self, health: ChainHealth) -> bool {
        self.health.send_replace(health) != health
    }

    /// The age of the newest block that the node has seen.
    pub(crate) fn block_age(&self) -> Option<Duration> {
        self.clock.borrow().map(|clock| self.chain.block_age(clock.time))
    }

    /// A page of the journal, in which a blob is certified until its deletion is final. If the node
    /// skipped it and the deletion were undone, a handover could end without it.
    pub(crate) async fn journal(&self, skip: u64) -> Result<Vec<(BlobId, BlobStatus)>, ChainError> {
        let page = self.chain.journal(skip).await?;
        if !page
            .iter()
            .any(|(_, status)| matches!(status.state, BlobState::Deleted | BlobState::Registered))
        {
            return Ok(page);
        }
        let ids: Vec<BlobId> = page.into_iter().map(|(id, _)| id).collect();
        Ok(ids.iter().copied().zip(self.chain.blobs_to_keep(&ids).await?).collect())
    }

    /// A blob's status, if the chain gives it promptly. A stale server would deny that new blobs exist.
    pub(crate) async fn blob_if_prompt(&self, id: BlobId) -> Option<BlobStatus> {
        if self.health() != ChainHealth::Current {
            return None;
        }
        timeout(READ_PATIENCE, self.chain.blob(id)).await.ok()?.ok()
    }
}
