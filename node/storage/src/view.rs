//! The node's view of the chain.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use floe_chain::{BlobStatus, Chain, ChainError, Clock};
use floe_codec::{BlobId, ShardIndex};
use floe_proto::{Committee, Committees, Epoch, PublicKey, Seat, wire::Malformed};
use tokio::{sync::watch, time::timeout};

/// How long a reader is kept waiting for the chain.
const READ_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct View {
    pub(crate) chain: Chain,
    key: PublicKey,
    committees: watch::Sender<Committees>,
    clock: watch::Sender<Option<Clock>>,
    reachable: AtomicBool,
}

impl View {
    pub(crate) fn new(chain: Chain, key: PublicKey, committees: Committees) -> Self {
        Self {
            chain,
            key,
            committees: watch::Sender::new(committees),
            clock: watch::Sender::default(),
            reachable: AtomicBool::new(true),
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

    /// Tells later on, from any thread, whether the node is still in `epoch`.
    pub(crate) fn while_in(&self, epoch: Epoch) -> impl Fn() -> bool + Send + 'static {
        let committees = self.committees.subscribe();
        move || committees.borrow().current.epoch() == epoch
    }

    /// The committee, read anew if the chain is known to have reached `epoch` since.
    pub(crate) async fn catch_up(&self, epoch: Epoch) -> Result<Arc<Committee>, ChainError> {
        if self.committee().epoch() < epoch {
            self.refresh().await?;
        }
        Ok(self.committee())
    }

    pub(crate) async fn refresh(&self) -> Result<(), ChainError> {
        let fresh = self.chain.committees().await?;
        if fresh.current.domain() != self.committee().domain() {
            return Err(Malformed("committee of another network").into());
        }
        self.committees.send_modify(|known| {
            let epoch = fresh.current.epoch();
            if epoch > known.current.epoch() {
                let shards = self.own_shards(&fresh.current).len();
                tracing::info!(%epoch, shards, "a new epoch has begun");
            }
            if epoch >= known.current.epoch() {
                *known = fresh;
            }
        });
        Ok(())
    }

    pub(crate) fn seat(&self, committee: &Committee) -> Option<Seat> {
        committee.seat_of(self.key)
    }

    pub(crate) fn own_shards<'a>(&self, committee: &'a Committee) -> &'a [ShardIndex] {
        self.seat(committee).map_or(&[], |seat| committee.shards_of(seat))
    }

    /// Ticks each time that the chain has been read, whether or not anything has changed.
    pub(crate) fn clock(&self) -> watch::Receiver<Option<Clock>> {
        let mut clock = self.clock.subscribe();
        clock.mark_changed();
        clock
    }

    pub(crate) fn set_clock(&self, clock: Clock) {
        self.clock.send_replace(Some(clock));
    }

    pub(crate) fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    /// Says whether that is a change.
    pub(crate) fn set_reachable(&self, reachable: bool) -> bool {
        self.reachable.swap(reachable, Relaxed) != reachable
    }

    /// A blob's status, if the chain gives it promptly.
    pub(crate) async fn blob_if_prompt(&self, id: BlobId) -> Option<BlobStatus> {
        if !self.is_reachable() {
            return None;
        }
        timeout(READ_PATIENCE, self.chain.blob(id)).await.ok()?.ok()
    }
}
