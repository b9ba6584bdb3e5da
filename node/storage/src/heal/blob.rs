//! One attempt at one blob, by the way that moves fewer bytes.

use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, Recovery, ShardIndex};
use floe_p2p::Shortfall;
use floe_proto::{Committee, Committees};

use super::{Setback, accusing::accuse, budget::Budget, recovering::Interruption};
use crate::{
    context::Context,
    store::{Holding, Job, Mark, Piece},
};

/// How often healing gives way to an upload of the same blob, which anyone can drag out.
const WAITS_FOR_WRITER: u8 = 5;
/// After this many failures for want of symbols, the blob is decoded whatever that costs: too few
/// nodes may be left for `C` secondary slivers ever to be there.
const MISSES_BEFORE_DECODING: u8 = 3;

pub(super) struct Patient<'a> {
    pub(super) context: &'a Context,
    pub(super) budget: &'a Budget,
    /// If there is a previous committee, the blob is from its time.
    pub(super) committees: Committees,
    pub(super) id: BlobId,
    pub(super) holding: Holding,
}

pub(super) async fn heal(context: &Context, budget: &Budget, job: Job) -> Result<(), Setback> {
    let id = job.id;
    if context.claims.is_claimed(id) && job.waits < WAITS_FOR_WRITER {
        return Err(Setback::Uploading);
    }
    // Before the chain is read, so that the collector comes back to a blob that ends after that.
    let _claim = context.claims.claim(id);
    let status = context.view.chain.blobs_to_keep(&[id]).await?[0];
    let Some(length) = status.length else { return Ok(()) };
    context.view.catch_up(status.epoch).await?;
    let mut committees = context.view.committees();
    committees.previous.take_if(|previous| status.certified_in > Some(previous.epoch()));
    let mark = Mark { epoch: status.epoch, registration: status.last_registration };
    let layout = Layout::new(committees.current.shards(), length)?;
    let stored = context.store.holding(id).await?;
    let holding = Holding { mark, ..stored.unwrap_or_else(|| Holding::new(layout, mark)) };
    let mut patient = Patient { context, budget, committees, id, holding };
    let lacking = patient.lacking(Axis::Primary).len();
    if lacking == 0 {
        return Ok(());
    }
    tracing::debug!(%id, shards = lacking, place = ?job.place, "healing a blob");
    context.store.check_room(id, (lacking * layout.pair_len()) as u64).await?;

    let is_decoded = !patient.is_handed_over()
        && patient.decoding_is_cheaper()
        && patient.decode(Axis::Primary).await?;
    if !is_decoded {
        match patient.recover().await {
            Ok(()) => {}
            Err(Interruption::Inconsistent(proof)) => {
                return accuse(context, &patient.committees.current, proof).await;
            }
            Err(Interruption::Setback(short @ Setback::Short { .. }))
                if job.misses >= MISSES_BEFORE_DECODING =>
            {
                if !patient.decode(Axis::Primary).await? && !patient.decode(Axis::Secondary).await?
                {
                    return Err(short);
                }
            }
            Err(Interruption::Setback(setback)) => return Err(setback),
        }
    }
    if !patient.lacking(Axis::Primary).is_empty() {
        return Err(Setback::Overtaken);
    }
    tracing::debug!(%id, shards = lacking, is_decoded, "healed a blob");
    context.tally.healed.inc();
    Ok(())
}

impl Patient<'_> {
    pub(super) fn layout(&self) -> Layout {
        self.holding.layout
    }

    /// The node's pairs whose sliver of this kind it lacks.
    pub(super) fn lacking(&self, axis: Axis) -> Vec<PairIndex> {
        let own: &[ShardIndex] = self.context.view.own_shards(&self.committees.current);
        let pair = |shard: ShardIndex| self.layout().shards().pair_on(&self.id, shard);
        self.holding.lacking(axis, own).into_iter().map(pair).collect()
    }

    /// The first answer that one of the committees gives, or else the first one's failure.
    pub(super) async fn ask<'a, T, F: Future<Output = Result<T, Shortfall>>>(
        &'a self,
        what: &'static str,
        ask: impl Fn(&'a Committee) -> F,
    ) -> Result<T, Setback> {
        let mut failure: Option<Setback> = None;
        if let Some(previous) = &self.committees.previous {
            match ask(previous).await {
                Ok(found) => return Ok(found),
                Err(shortfall) => failure = Some(Setback::short(what, previous, &shortfall)),
            }
        }
        let current = &self.committees.current;
        ask(current).await.map_err(|shortfall| {
            failure.unwrap_or_else(|| Setback::short(what, current, &shortfall))
        })
    }

    /// Whether an old owner is there to copy some of the slivers from, which needs no coding.
    fn is_handed_over(&self) -> bool {
        let lacking = self
            .holding
            .lacking(Axis::Primary, self.context.view.own_shards(&self.committees.current));
        let previous = self.committees.previous.as_ref();
        previous.is_some_and(|previous| {
            !self.context.sources.within_reach(previous, lacking).is_empty()
        })
    }

    pub(super) async fn put(&mut self, pieces: Vec<Piece>) -> Result<(), Setback> {
        let (store, before) = (&self.context.store, self.holding.bytes());
        self.holding = store.put(self.id, self.layout(), self.holding.mark, pieces).await?;
        self.context.tally.regained_bytes.inc_by(self.holding.bytes().saturating_sub(before));
        Ok(())
    }

    /// Whether `R` primary slivers are fewer bytes than the headers and symbols with their proofs.
    fn decoding_is_cheaper(&self) -> bool {
        let (layout, shards) = (self.layout(), self.layout().shards());
        let header = PairHeader::byte_len(shards);
        let whole = self.holding.whole.len();
        let headers = whole + self.holding.partial.len();
        let from_others = |axis: Axis, own: usize| shards.threshold(axis).saturating_sub(own);
        let symbols = |axis: Axis, own: usize| {
            from_others(axis.crossing(), own)
                * Recovery::answer_len(layout, axis, &self.lacking(axis))
        };
        // By the time the primary slivers are recovered, it has all of its secondary ones.
        let secondaries = headers + self.lacking(Axis::Secondary).len();
        let recovering = from_others(Axis::Primary, headers) * header
            + symbols(Axis::Secondary, whole)
            + symbols(Axis::Primary, secondaries);
        from_others(Axis::Primary, whole) * (header + layout.sliver_len(Axis::Primary)) < recovering
    }
}
