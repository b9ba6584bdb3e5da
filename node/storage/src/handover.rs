//! Telling the chain when the node has all older blobs for its shards.
//!
//! The slivers themselves come through healing, which takes them from their old owners first.

use std::sync::Arc;

use floe_chain::{ChainError, Clock};
use floe_codec::{Axis, BlobId};
use floe_proto::{Committee, Epoch, Statement};

use crate::{context::Context, heal::Setback};

struct Handover {
    context: Arc<Context>,
    epoch: Epoch,
    seating: [u8; 32],
    /// The journal entries whose blobs the node has in this epoch, and whether those are all.
    cursor: u64,
    has_all: bool,
}

pub(crate) async fn run(context: Arc<Context>) {
    let mut clock = context.view.clock();
    let mut handover =
        Handover { context, epoch: Epoch(0), seating: [0; 32], cursor: 0, has_all: false };
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        if let Err(setback) = handover.step(now).await {
            handover.context.tally.note_error(format_args!("can't signal readiness: {setback}"));
        }
    }
}

impl Handover {
    async fn step(&mut self, clock: Clock) -> Result<(), Setback> {
        let context = self.context.clone();
        let committee = &context.view.committee();
        let epoch = committee.epoch();
        if epoch != clock.epoch {
            return Ok(());
        }
        if (epoch, clock.seating) != (self.epoch, self.seating) {
            // The collector may have been about to drop shards that are now the node's again.
            context.store.flush().await?;
            (self.epoch, self.seating) = (epoch, clock.seating);
            (self.cursor, self.has_all) = (0, false);
        }
        self.has_all = self.has_all || self.scan(committee, clock).await?;
        if !self.has_all {
            return Ok(());
        }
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
    async fn scan(&mut self, committee: &Committee, clock: Clock) -> Result<bool, Setback> {
        let Context { view, store, .. } = &*self.context;
        let own = view.own_shards(committee);
        while !own.is_empty() && self.cursor < clock.journal_len {
            let page = view.journal(self.cursor).await?;
            // A blob that was certified in this epoch is with a quorum of this committee already.
            let older = page
                .iter()
                .filter(|(_, status)| status.certified_in.is_some_and(|at| at < self.epoch));
            let ids: Vec<BlobId> = older.map(|(id, _)| *id).collect();
            let holdings = store.holdings(ids.clone()).await?;
            let lacking: Vec<BlobId> = (ids.into_iter().zip(holdings))
                .filter(|(_, held)| {
                    held.as_ref().is_none_or(|held| !held.lacking(Axis::Primary, own).is_empty())
                })
                .map(|(id, _)| id)
                .collect();
            if page.is_empty() || !lacking.is_empty() {
                store.queue_lacking(lacking, own, false).await?;
                return Ok(false);
            }
            self.cursor += page.len() as u64;
        }
        Ok(true)
    }
}
