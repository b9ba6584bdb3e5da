//! Dropping the blobs that are no longer needed, going by blocks that can't be reorganised.

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_chain::{BlobState, BlobStatus, Chain, ChainError, EpochState};
use floe_challenge::Stage;
use floe_codec::BlobId;
use floe_proto::{Epoch, RegistrationId, Round, wire::Malformed};
use tokio::time::Instant;

use crate::{
    context::Context,
    db::DbError,
    heal::journal::queue_lacking,
    store::{Holding, Mark},
    workers,
};

const PAGE: usize = 256;
/// Blobs in one commit, which holds up uploads.
const GROUP: usize = 16;
/// The longest time between two looks at every blob. Each new epoch has one too.
const PERIOD: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

/// Whether a final block lets the node drop a blob. The block has `epoch` and `last_registration`.
///
/// An acknowledgement counts only in its epoch and for its registration. So once that epoch is over
/// or that registration has ended, for good, signatures that were saved up can certify nothing.
fn is_garbage(
    (state, epoch, last_registration): (BlobState, Epoch, RegistrationId),
    mark: Option<Mark>,
) -> bool {
    match (state, mark) {
        (BlobState::Invalid, _) => true,
        (BlobState::Certified, _) => false,
        (_, Some(mark)) if mark.epoch < epoch => true,
        (BlobState::Registered, _) => false,
        (_, mark) => mark.is_none_or(|mark| mark.registration <= last_registration),
    }
}

struct Collector {
    context: Arc<Context>,
    finalized: Chain,
    /// The final epoch and settled epoch at which every blob was last looked at, and when.
    swept: Option<((Epoch, Epoch), Instant)>,
    /// The journal entries that have been acted on.
    cursor: u64,
    /// Blobs whose turn came while they were being written, or during a round.
    put_off: HashSet<BlobId>,
}

pub(crate) async fn run(context: Arc<Context>) {
    let (mut clock, finalized) = (context.view.clock(), context.view.chain.finalized());
    let mut collector =
        Collector { context, finalized, swept: None, cursor: 0, put_off: HashSet::new() };
    while clock.changed().await.is_ok() {
        let Some(latest) = *clock.borrow() else { continue };
        match collector.catch_up(latest).await {
            Ok(()) | Err(Trouble::Chain(ChainError::NotFinal)) => {}
            Err(trouble) => {
                collector.context.tally.note_error(format_args!("can't collect garbage: {trouble}"))
            }
        }
        let unread = latest.journal_len.saturating_sub(collector.cursor);
        workers::set_backlog(unread + collector.put_off.len() as u64);
    }
}

impl Collector {
    async fn catch_up(&mut self, latest: EpochState) -> Result<(), Trouble> {
        let is_swept = |swept: Option<((Epoch, Epoch), Instant)>, clock: EpochState| {
            swept.is_some_and(|(swept, at)| {
                swept >= (clock.epoch, clock.settled) && at.elapsed() < PERIOD
            })
        };
        if !is_swept(self.swept, latest) || self.cursor < latest.journal_len {
            // On another network every blob would look unknown.
            if self.finalized.parameters().await?.domain != self.context.view.committee().domain() {
                return Err(ChainError::from(Malformed("contract of another network")).into());
            }
            let clock = self.finalized.clock().await?;
            if self.swept.is_none() {
                self.cursor = clock.journal_len;
            }
            if !is_swept(self.swept, clock) {
                self.sweep(clock).await?;
                self.swept = Some(((clock.epoch, clock.settled), Instant::now()));
            }
            self.follow(clock.journal_len).await?;
        }
        if self.context.view.stage() != Stage::Open {
            return Ok(());
        }
        let put_off: Vec<BlobId> = self.put_off.iter().copied().take(PAGE).collect();
        self.judge(put_off).await
    }

    async fn sweep(&mut self, clock: EpochState) -> Result<(), Trouble> {
        let mut page = self.context.store.ids_after(None, PAGE).await?;
        while let Some(&last) = page.last() {
            self.judge(page.clone()).await?;
            self.trim(page, clock).await?;
            page = self.context.store.ids_after(Some(last), PAGE).await?;
        }
        Ok(())
    }

    /// Drops the shards that have gone to other nodes, once the end of their handover is final.
    async fn trim(&self, ids: Vec<BlobId>, clock: EpochState) -> Result<(), Trouble> {
        let Context { store, view, .. } = &*self.context;
        let committee = view.catch_up(clock.epoch).await?;
        if (clock.settled, clock.epoch) != (committee.epoch(), committee.epoch()) {
            return Ok(());
        }
        let (own, holdings) = (view.own_shards(&committee), store.holdings(ids.clone()).await?);
        let has_more = |(id, holding): (BlobId, Option<Holding>)| {
            // A later mark means that this view of the chain is behind one that the node has had.
            let holding = holding.filter(|holding| holding.mark.epoch <= clock.epoch)?;
            (!holding.beyond(own).is_empty()).then_some(id)
        };
        for group in
            Vec::from_iter(ids.into_iter().zip(holdings).filter_map(has_more)).chunks(GROUP)
        {
            // A new epoch may give a shard back.
            store.trim(group.to_vec(), own.to_vec(), view.while_in(clock.epoch)).await?;
        }
        Ok(())
    }

    async fn follow(&mut self, end: u64) -> Result<(), Trouble> {
        while self.cursor < end {
            let page = self.finalized.journal(self.cursor).await?;
            if page.is_empty() {
                break;
            }
            let ended = page.iter().filter(|(_, status)| status.state != BlobState::Certified);
            self.judge(ended.map(|(id, _)| *id).collect()).await?;
            // A reorganisation may have hidden these from the healer, which reads the newest block.
            queue_lacking(&self.context, &page, false).await?;
            self.cursor += page.len() as u64;
        }
        Ok(())
    }

    async fn judge(&mut self, ids: Vec<BlobId>) -> Result<(), Trouble> {
        let Context { store, view, claims, tally, .. } = &*self.context;
        let (claimed, ids): (Vec<BlobId>, Vec<BlobId>) =
            ids.into_iter().partition(|id| claims.is_claimed(*id));
        self.put_off.extend(claimed);
        if ids.is_empty() {
            return Ok(());
        }
        // The marks are read before the chain, and a blob whose mark has moved since is kept.
        let holdings = store.holdings(ids.clone()).await?;
        let marks = holdings.into_iter().map(|holding| holding.map(|holding| holding.mark));
        let standing = |status: BlobStatus| (status.state, status.epoch, status.last_registration);
        let statuses = self.finalized.blobs(&ids).await?.into_iter().map(standing);
        let mut garbage: Vec<(BlobId, Option<Mark>)> =
            (ids.iter().copied().zip(marks).zip(statuses))
                .filter_map(|(blob, status)| is_garbage(status, blob.1).then_some(blob))
                .collect();
        if !garbage.is_empty() {
            // What has been certified again since would only have to be healed.
            let again =
                view.chain.blobs(&Vec::from_iter(garbage.iter().map(|blob| blob.0))).await?;
            let mut again = again.into_iter().map(|status| status.state == BlobState::Certified);
            garbage.retain(|_| again.next() == Some(false));
        }
        // A blob that is deleted during a round may be in its sample.
        let is_in_round = |round: Round| round.time >= round.timetable.start && !round.is_over();
        let is_held = !garbage.is_empty()
            && (view.stage() != Stage::Open || is_in_round(view.chain.clock().await?.round));
        let held = if is_held { std::mem::take(&mut garbage) } else { Vec::new() };
        for group in garbage.chunks(GROUP) {
            tally.collected.inc_by(store.remove(group.to_vec()).await?);
        }
        self.put_off.retain(|id| !ids.contains(id));
        self.put_off.extend(held.into_iter().map(|(id, _)| id));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_goes_while_a_signature_for_it_could_still_count() {
        use BlobState::*;
        let mark = Some(Mark { epoch: Epoch(5), registration: RegistrationId(9) });
        let goes = |epoch, last| {
            let all = [Unknown, Registered, Certified, Expired, Deleted, Invalid].into_iter();
            Vec::from_iter(
                all.filter(|s| is_garbage((*s, Epoch(epoch), RegistrationId(last)), mark)),
            )
        };
        // The final block is from before the registration, or the endpoint is far behind.
        assert_eq!(goes(5, 8), [Invalid]);
        assert_eq!(goes(1, 0), [Invalid]);
        assert_eq!(goes(5, 9), [Unknown, Expired, Deleted, Invalid]);
        assert_eq!(goes(6, 8), [Unknown, Registered, Expired, Deleted, Invalid]);
    }
}
