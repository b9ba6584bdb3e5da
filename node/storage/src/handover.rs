//! Telling the chain when the node has all older blobs for its shards.
//!
//! The slivers themselves come through healing, which takes them from their old owners first.
//! The node notes all along how much of the journal it has, so that an epoch which brings it no new
//! shard costs a look at the rest alone.

use std::sync::Arc;

use floe_chain::{BlobStatus, ChainError, EpochState};
use floe_codec::{Axis, BlobId, ShardIndex};
use floe_proto::{Committee, Epoch, Statement};

use crate::{context::Context, heal::Setback, store::Holding, workers};

/// The journal entries that gather before the node notes that it has them.
const STRIDE: u64 = 16;

struct Handover {
    context: Arc<Context>,
    epoch: Epoch,
    seating: [u8; 32],
    /// The journal entries whose blobs the node has in this epoch, and whether those are all.
    cursor: u64,
    has_all: bool,
    /// The final journal entries whose blobs it has, those of this epoch included.
    kept: u64,
    /// The shards for which that holds, and the count of the store's mishaps as of which it does.
    kept_for: (Vec<ShardIndex>, u64),
}

pub(crate) async fn run(context: Arc<Context>) {
    let mut clock = context.view.clock();
    let mut handover = Handover {
        context,
        epoch: Epoch(0),
        seating: [0; 32],
        cursor: 0,
        has_all: false,
        kept: 0,
        kept_for: Default::default(),
    };
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        if let Err(setback) = handover.step(now).await {
            handover.context.tally.note_error(format_args!("can't signal readiness: {setback}"));
        }
        let unchecked = now.journal_len.saturating_sub(handover.cursor);
        workers::set_backlog(if handover.has_all { 0 } else { unchecked });
    }
}

impl Handover {
    async fn step(&mut self, clock: EpochState) -> Result<(), Setback> {
        let context = self.context.clone();
        let committee = &context.view.committee();
        let epoch = committee.epoch();
        if epoch != clock.epoch {
            return Ok(());
        }
        let own = context.view.own_shards(committee);
        let mishaps = context.store.losses() + context.store.damaged();
        let is_new = (epoch, clock.seating) != (self.epoch, self.seating);
        // In an epoch that it has not seen, the collector may have dropped shards.
        if mishaps != self.kept_for.1
            || (is_new && epoch.0 != self.epoch.0 + 1)
            || own.iter().any(|shard| self.kept_for.0.binary_search(shard).is_err())
        {
            self.kept = 0;
        }
        self.kept_for = (own.to_vec(), mishaps);
        if is_new {
            // The collector may have been about to drop shards that are now the node's again.
            context.store.flush().await?;
            (self.epoch, self.seating) = (epoch, clock.seating);
            (self.cursor, self.has_all) = (self.kept, false);
        }
        self.has_all = self.has_all || self.scan(own, clock).await?;
        if self.has_all {
            self.signal(committee, clock).await?;
            // This only saves work at the next epoch, and the collector reports the same failures.
            if let Err(setback) = self.keep_up(own, clock).await {
                tracing::debug!(%setback, "can't note which blobs it has");
            }
        }
        Ok(())
    }

    async fn signal(&self, committee: &Committee, clock: EpochState) -> Result<(), Setback> {
        let (context, epoch) = (&self.context, committee.epoch());
        context.tally.ready_in.set(epoch.0.into());
        let Some(seat) = context.view.seat(committee).filter(|seat| clock.awaits(*seat)) else {
            return Ok(());
        };
        let signature = context.key.sign(committee.domain(), &Statement::Ready { epoch });
        match context.account.signal_ready(epoch, seat, signature).await {
            Ok(()) => tracing::info!(%epoch, "has taken over its shards"),
            // The handover has ended meanwhile.
            Err(ChainError::Reverted(_)) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Moves on through the journal up to a blob that the node lacks, and says if there is none.
    async fn scan(&mut self, own: &[ShardIndex], clock: EpochState) -> Result<bool, Setback> {
        while !own.is_empty() && self.cursor < clock.journal_len {
            let page = self.context.view.journal(self.cursor).await?;
            // A blob that was certified in this epoch is with a quorum of this committee already.
            let lacking = self.lacking(own, &page, self.epoch).await?;
            if page.is_empty() || !lacking.is_empty() {
                self.context.store.queue_lacking(lacking, own, false).await?;
                return Ok(false);
            }
            self.cursor += page.len() as u64;
        }
        Ok(true)
    }

    /// Moves `kept` on up to a page with a blob that the node lacks.
    async fn keep_up(&mut self, own: &[ShardIndex], clock: EpochState) -> Result<(), Setback> {
        let view = &self.context.view;
        if own.is_empty() || self.kept + STRIDE > clock.journal_len {
            return Ok(());
        }
        let (finalized, ticks) = (view.chain.finalized(), view.clock());
        let end = finalized.clock().await?.journal_len;
        let is_current = || ticks.borrow().is_some_and(|now| now.epoch == clock.epoch);
        while self.kept + STRIDE <= end && is_current() {
            // As of a final block, so that no blob is passed over whose deletion could be undone.
            let page = finalized.journal(self.kept).await?;
            if page.is_empty() || !self.lacking(own, &page, Epoch(u32::MAX)).await?.is_empty() {
                break;
            }
            self.kept += page.len() as u64;
        }
        Ok(())
    }

    /// The blobs of a page that were certified before `epoch`, and of which the node lacks slivers.
    async fn lacking(
        &self,
        own: &[ShardIndex],
        page: &[(BlobId, BlobStatus)],
        epoch: Epoch,
    ) -> Result<Vec<BlobId>, Setback> {
        let older =
            page.iter().filter(|(_, status)| status.certified_in.is_some_and(|at| at < epoch));
        let ids: Vec<BlobId> = older.map(|(id, _)| *id).collect();
        let holdings = self.context.store.holdings(ids.clone()).await?;
        let lacks = |held: &Option<Holding>| {
            held.as_ref().is_none_or(|held| !held.lacking(Axis::Primary, own).is_empty())
        };
        Ok(ids
            .into_iter()
            .zip(holdings)
            .filter(|(_, held)| lacks(held))
            .map(|(id, _)| id)
            .collect())
    }
}
