//! Getting the log and the index onto the network.
//!
//! A flush ends the current generation, [seals](seal) its writes and its rows into the blobs of the
//! [outbox](outbox), stores those, and points the name at the new index. Every step leaves its result on the disk
//! before the next one pays for anything, so a flush that was cut short goes on where it was and pays nothing twice.

mod compaction;
mod garbage;
pub(crate) mod outbox;
mod packer;
mod seal;

use std::{sync::Arc, time::Duration};

use floe_light::objects::packs::MAX_BATCH_LEN;
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use self::{compaction::Compaction, outbox::Outbox};
use crate::{
    Ack, Role,
    error::Result,
    index::{Rows as _, blocking, key, now, state::State},
    renewal,
    store::Store,
};

/// The longest pause between two tries.
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// A caller of `flush` gets an error after this many tries.
const MAX_TRIES: u32 = 3;
/// Blobs that are of no more use are deleted when the server is idle, or once there are this many.
const MAX_OBSOLETE: usize = 32;

type Reply = oneshot::Sender<Result<()>>;

/// Asks for a flush.
#[derive(Clone)]
pub(crate) struct FlushHandle(mpsc::UnboundedSender<Reply>);

impl FlushHandle {
    /// Returns when all that has been answered is on the network.
    pub(crate) async fn flush(&self) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        drop(self.0.send(reply));
        let stopped =
            || crate::ErrorKind::Unavailable.because("the server has stopped; start it again");
        answer.await.unwrap_or_else(|_| Err(stopped()))
    }
}

pub(crate) struct Flusher {
    store: Arc<Store>,
    requests: mpsc::UnboundedReceiver<Reply>,
    /// Those who wait for a flush, each with the tries that have failed for it.
    waiting: Vec<(Reply, u32)>,
    outbox: Outbox,
    compaction: Compaction,
    has_claimed: bool,
}

impl Flusher {
    pub(crate) fn new(store: Arc<Store>) -> (Self, FlushHandle) {
        let (sender, requests) = mpsc::unbounded_channel();
        let outbox = Outbox::new(store.clone());
        let flusher = Self {
            store,
            requests,
            waiting: Vec::new(),
            outbox,
            compaction: Compaction::default(),
            has_claimed: false,
        };
        (flusher, FlushHandle(sender))
    }

    pub(crate) async fn run(mut self) {
        if let Err(error) = self.outbox.trim_cache().await {
            tracing::warn!(%error, "can't tidy the cache");
        }
        loop {
            let is_idle = !self.until_due().await;
            while let Ok(reply) = self.requests.try_recv() {
                self.waiting.push((reply, 0));
            }
            let outcome = Box::pin(self.work(is_idle)).await;
            self.report(outcome);
        }
    }

    /// Waits until a flush is due. Returns false if instead there has been nothing to flush for a while.
    async fn until_due(&mut self) -> bool {
        let (store, failures) = (&self.store, self.store.health.borrow().failed_flushes);
        let (mut states, mut urgency, settings) =
            (store.index.watch(), store.is_urgent.subscribe(), &store.settings);
        let due = async {
            if store.role() == Role::Fenced {
                return std::future::pending().await;
            } else if failures > 0 {
                let doublings = if self.waiting.is_empty() { failures.min(8) - 1 } else { 0 };
                sleep(Duration::from_secs(1 << doublings).min(MAX_PAUSE)).await;
                return true;
            }
            let timer = async {
                let has_work =
                    |state: &Arc<State>| state.unflushed().changes > 0 || state.pending.is_some();
                let wait = async { drop(states.wait_for(has_work).await) };
                if timeout(settings.flush_interval.min(MAX_PAUSE), wait).await.is_err() {
                    return false;
                }
                let age = now().saturating_sub(store.index.state().changed_since.unwrap_or(0));
                // Until the name is set, a second server on the wallet can't know of this one.
                let can_not_wait = |state: &Arc<State>| {
                    settings.ack == Ack::Network
                        || state.published.segments.is_empty()
                        || state.flushing_since.is_some()
                        || state.backlog() >= MAX_BATCH_LEN.min(settings.max_log_size / 4)
                };
                let wait = async { drop(states.wait_for(can_not_wait).await) };
                let _ = timeout(
                    settings.flush_interval.saturating_sub(Duration::from_millis(age)),
                    wait,
                )
                .await;
                true
            };
            tokio::select! {
                is_due = timer => is_due,
                _ = urgency.wait_for(|is_urgent| *is_urgent) => true,
            }
        };
        let request = tokio::select! {
            is_due = due => return is_due,
            Some(reply) = self.requests.recv() => reply,
        };
        self.waiting.push((request, 0));
        true
    }

    async fn work(&mut self, is_idle: bool) -> Result<()> {
        let (store, is_asked) = (self.store.clone(), !self.waiting.is_empty());
        let is_urgent = store.is_urgent.send_replace(false);
        let (state, role) = (store.index.state(), store.role());
        let has_changes = state.unflushed().changes > 0;
        let must_publish = match role {
            Role::Fenced if has_changes => return store.check_name().await,
            Role::Fenced => return Ok(()),
            // A standby that has claimed the buckets goes on, although the write that it did so for has given up.
            Role::Standby => {
                has_changes || is_urgent || self.has_claimed || state.pending.is_some()
            }
            Role::Writer => has_changes || (is_asked && self.has_unpublished_rows().await?),
        };
        if role == Role::Standby && !must_publish {
            return Ok(());
        } else if role == Role::Standby && !self.has_claimed {
            store.claim().await?;
            self.has_claimed = true;
        }
        if must_publish || state.pending.is_some() || self.needs_upkeep().await? {
            self.flush().await?;
        }
        // What was answered is safe by now, so a failure from here on is no reason to refuse writes.
        let least = if is_idle || is_asked { 1 } else { MAX_OBSOLETE };
        if let Err(error) = garbage::delete_obsolete(&store, least).await {
            tracing::warn!(%error, "can't delete the blobs that are of no more use");
        }
        if is_asked {
            renewal::survey(&store).await;
        }
        Ok(())
    }

    /// Whether a row has changed that makes no flush due by itself, as the initial access key does.
    async fn has_unpublished_rows(&self) -> Result<bool> {
        let from = key::journal(self.store.index.state().published.generation + 1, &[]);
        self.store
            .index
            .read(move |view| Ok(!view.keys(&[key::JOURNAL], &from, 1)?.is_empty()))
            .await
    }

    /// Whether a flush would lower the bill or mend the index, although nothing has been written.
    async fn needs_upkeep(&mut self) -> Result<bool> {
        let store = &self.store;
        if store.index.state().published.segments.is_empty() {
            return Ok(false);
        }
        Ok(garbage::collect(store).await?
            || store.index.state().needs_checkpoint
            || self.has_unpublished_placement().await?
            || self.outbox.has_any().await?
            || self.compaction.is_worthwhile(&self.store).await?)
    }

    /// Whether packs have changed, or a generation has ended, without that being published.
    async fn has_unpublished_placement(&self) -> Result<bool> {
        let state = self.store.index.state();
        let from = key::journal(state.generation, &[key::EXTENT]);
        let has_freed = self.store.index.read(move |view| view.has_any(&from)).await?;
        Ok(has_freed || state.generation > state.published.generation + 1)
    }

    async fn flush(&mut self) -> Result<()> {
        let store = self.store.clone();
        garbage::collect(&store).await?;
        self.outbox.trim_cache().await?;
        store.check_name().await?;
        self.outbox.store_all().await?;
        if store.index.state().pending.is_some() {
            store.publish().await?;
            if store.index.state().unflushed().changes == 0 {
                return Ok(());
            }
        }
        let packs = self.compaction.choose(&store).await?;
        // The next batch is sealed and encoded while this one is on its way.
        let ((sender, sealed), sealer) = (mpsc::channel(1), store.clone());
        let (unread, stored) = tokio::join!(
            blocking(move || seal::seal(&sealer, &packs, sender)),
            self.outbox.store_from(sealed)
        );
        stored?;
        self.compaction.set_aside(unread?);
        store.publish().await?;
        let generation = store.index.state().published.generation;
        tracing::debug!(generation, "flushed");
        garbage::trim_journal(&store).await?;
        self.outbox.trim_cache().await
    }

    fn report(&mut self, outcome: Result<()>) {
        let is_fenced = self.store.role() == Role::Fenced;
        self.store.health.send_if_modified(|health| {
            let is_changed = outcome.is_err() || health.flush.is_some();
            match (&outcome, &health.flush) {
                (Err(error), last) if last.as_ref() != Some(error) && !is_fenced => {
                    tracing::warn!(%error, "can't flush, and will try again")
                }
                (Ok(()), Some(_)) => tracing::info!("flushing works again"),
                _ => {}
            }
            health.failed_flushes = if outcome.is_ok() { 0 } else { health.failed_flushes + 1 };
            health.flush = outcome.clone().err();
            is_changed
        });
        for (reply, tries) in std::mem::take(&mut self.waiting) {
            match outcome.is_ok() || is_fenced || tries + 1 == MAX_TRIES {
                true => drop(reply.send(outcome.clone())),
                false => self.waiting.push((reply, tries + 1)),
            }
        }
    }
}
