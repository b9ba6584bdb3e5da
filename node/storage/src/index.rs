//! The chain index, which is the node's only reader of the chain.
//!
//! Two workers keep it current. The [`watcher`] polls the epoch state and the committees, and polls
//! less often while nothing happens. The [`follower`] copies the status of every blob that the
//! contract's journal names into redb. Other parts of the node read both from memory or from the disk.
//! The few questions that only the contracts can answer are in [`lookups`] and [`sectors`].
//!
//! No record depends on logs or on old state, so the index needs no archive node. `docs/chain.md` describes it.

mod blobs;
#[cfg(test)]
mod fixtures;
mod follower;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod lookups;
mod record;
mod schedule;
mod sectors;
mod source;
mod tables;
mod time;
mod watcher;

use std::{
    num::NonZeroU32,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
};

use floe_chain::{Chain, ChainError, EpochState};
use floe_challenge::Gate;
use floe_codec::ShardIndex;
use floe_proto::{Committee, Committees, Epoch, PublicKey, Schedule, Seat, wire::Malformed};
use tokio::sync::{Mutex, Notify, watch};

pub(crate) use self::{
    blobs::Synced, lookups::first_committees, record::BlobRecord, schedule::PollSchedule,
    sectors::OwnSectors, tables::LiveKey, watcher::ChainHealth,
};
use self::{sectors::SectorReader, tables::Tables, time::ChainClock, watcher::Reading};
use crate::{NodeError, store::SavedTimetable};

pub(crate) struct Index {
    chain: Chain,
    /// The node's own key, by which it finds its seat.
    key: PublicKey,
    committees: watch::Sender<Committees>,
    /// Held while the committees are read, so that an older answer can't replace a newer one.
    refreshing: Mutex<()>,
    /// The confirmations that an epoch's first block needs, and the last committee whose first block had them.
    confirmations: NonZeroU32,
    confirmed: Mutex<Option<Committee>>,
    /// The newest epoch that the node has ever seen. A reorganisation or a server that lags may go back.
    highest: Arc<AtomicU32>,
    /// How often the node's shards have changed in this run, also back to what they were.
    shard_changes: AtomicU64,
    /// The watcher's last successful read.
    reading: watch::Sender<Option<Reading>>,
    /// The epoch state of that read, sent again every second.
    ticks: watch::Sender<Option<EpochState>>,
    clock: watch::Sender<ChainClock>,
    /// An epoch, and the most blobs on which a node is challenged in its rounds.
    sample: Mutex<Option<(Epoch, u32)>>,
    pub(crate) gate: watch::Sender<Gate>,
    /// The timetable in the database, and the database's count of losses when it was saved.
    saved: Mutex<Option<(SavedTimetable, u64)>>,
    health: watch::Sender<ChainHealth>,
    /// It is notified when somebody needs the chain to be read at once.
    read_now: Notify,
    /// It is notified when the chain is likely to change soon.
    activity: Notify,
    /// It is sent to when the operator asks for everything to be read again.
    prompts: watch::Sender<()>,
    tables: Tables,
    /// Where the follower stood when it last caught up.
    synced: watch::Sender<Option<Synced>>,
    sectors: Mutex<SectorReader>,
}

impl Index {
    /// Opens the index in the folder `data`, or begins an empty one. It does not read the chain.
    pub(crate) async fn open(
        data: &Path,
        chain: Chain,
        key: PublicKey,
        confirmations: NonZeroU32,
        committees: Committees,
        saved: Option<SavedTimetable>,
    ) -> Result<Self, NodeError> {
        let lead = saved.map_or(0, |saved| saved.lead);
        Ok(Self {
            chain,
            key,
            highest: Arc::new(committees.current.epoch().0.into()),
            committees: watch::Sender::new(committees),
            refreshing: Mutex::default(),
            confirmations,
            confirmed: Mutex::default(),
            shard_changes: 0.into(),
            reading: watch::Sender::default(),
            ticks: watch::Sender::default(),
            clock: watch::Sender::new(ChainClock::leading_by(lead)),
            sample: Mutex::default(),
            gate: watch::Sender::new(match saved {
                None => Gate::default(),
                Some(SavedTimetable { timetable, begun, rounds: 0, .. }) => {
                    Gate::new(timetable, begun)
                }
                Some(SavedTimetable { timetable, begun, rounds, .. }) => {
                    Gate::on_schedule(Schedule { timetable, rounds }, begun)
                }
            }),
            saved: Mutex::default(),
            health: watch::Sender::new(ChainHealth::Current),
            read_now: Notify::new(),
            activity: Notify::new(),
            prompts: watch::Sender::default(),
            tables: Tables::open(data).await?,
            synced: watch::Sender::default(),
            sectors: Mutex::default(),
        })
    }

    pub(crate) async fn close(&self) {
        self.tables.close().await;
    }

    /// The newest committee that the node has seen.
    pub(crate) fn committee(&self) -> Arc<Committee> {
        self.committees.borrow().current.clone()
    }

    /// That committee, and the one that is handing over to it.
    pub(crate) fn committees(&self) -> Committees {
        self.committees.borrow().clone()
    }

    /// Returns a check, usable from any thread, that the node has still seen no epoch after `epoch`.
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

    /// Whether the node may sign for its shards in this committee.
    ///
    /// Such a signature names the epoch, and not the shards. If a reorganisation gave the epoch another committee, the signature
    /// would count for shards that the node does not have.
    pub(crate) async fn is_confirmed(&self, committee: &Committee) -> Result<bool, ChainError> {
        if self.confirmations == NonZeroU32::MIN {
            return Ok(true);
        }
        let mut confirmed = self.confirmed.lock().await;
        if confirmed.as_ref() != Some(committee) {
            *confirmed = self.chain.confirmed_committee(self.confirmations).await?;
        }
        Ok(confirmed.as_ref() == Some(committee))
    }

    async fn refresh(&self) -> Result<(), ChainError> {
        let _turn = self.refreshing.lock().await;
        self.read_committees().await
    }

    async fn read_committees(&self) -> Result<(), ChainError> {
        self.set_committees(self.chain.committees().await?)
    }

    fn set_committees(&self, fresh: Committees) -> Result<(), ChainError> {
        let known = self.committee();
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
        let has_other_shards = self.own_shards(&fresh.current) != self.own_shards(&known);
        self.committees.send_modify(|committees| {
            self.shard_changes.fetch_add(has_other_shards.into(), Relaxed);
            *committees = fresh;
        });
        Ok(())
    }

    pub(crate) fn seat(&self, committee: &Committee) -> Option<Seat> {
        committee.seat_of(self.key)
    }

    pub(crate) fn own_shards<'a>(&self, committee: &'a Committee) -> &'a [ShardIndex] {
        self.seat(committee).map_or(&[], |seat| committee.shards_of(seat))
    }

    /// A count that rises whenever the node's shards change.
    pub(crate) fn shard_changes(&self) -> u64 {
        self.shard_changes.load(Relaxed)
    }

    /// The node's shards in the newest committee.
    pub(crate) fn shards(&self) -> Vec<ShardIndex> {
        self.own_shards(&self.committee()).to_vec()
    }
}
