//! One attempt at one blob, by the way that moves fewer bytes.

use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, Recovery, ShardIndex};
use floe_p2p::Shortfall;
use floe_proto::{Committee, Committees};

use super::{
    HealError, Healer,
    accusing::accuse,
    budget::Budget,
    plan::{Plan, Step},
    recovering::Interruption,
};
use crate::store::{GcWatermark, Holding, Job, Piece};

/// How often healing waits for an upload of the same blob. It is limited because anyone can drag one out.
const WAITS_FOR_WRITER: u8 = 5;

pub(super) struct BlobRecovery<'a> {
    pub(super) healer: &'a Healer,
    pub(super) budget: &'a Budget,
    /// It includes the previous committee only if that one had the blob.
    pub(super) committees: Committees,
    pub(super) id: BlobId,
    pub(super) holding: Holding,
}

pub(super) async fn heal(healer: &Healer, budget: &Budget, job: Job) -> Result<(), HealError> {
    let id = job.id;
    if healer.store.writes.contains(id) && job.waits < WAITS_FOR_WRITER {
        return Err(HealError::Uploading);
    }
    // The write begins before the index is read. If the blob ends after that, it is collected when this is done.
    let _write = healer.store.writes.begin(id);
    let record = healer.index.blob(id).await?;
    let Some((record, live)) = record.and_then(|record| Some((record, record.live?))) else {
        return Ok(());
    };
    let epoch = healer.index.catch_up(record.read_in).await?.epoch();
    let mut committees = healer.index.committees();
    committees.previous.take_if(|previous| live.certified_in > previous.epoch());
    let mark = GcWatermark { epoch, registration: record.last_registration };
    let layout = Layout::new(committees.current.shards(), live.length)?;
    let stored = healer.store.holding(id).await?;
    let holding = Holding { mark, ..stored.unwrap_or_else(|| Holding::new(layout, mark)) };
    let mut recovery = BlobRecovery { healer, budget, committees, id, holding };
    let lacking = recovery.lacking(Axis::Primary).len();
    if lacking == 0 {
        return Ok(());
    }
    tracing::debug!(%id, shards = lacking, place = ?job.place, "healing a blob");
    healer.store.check_room(id, (lacking * layout.pair_len()) as u64).await?;

    let (mut plan, mut step) =
        Plan::new(recovery.is_handed_over(), recovery.decoding_is_cheaper(), job.misses);
    loop {
        step = match step {
            Step::Decode(axis) => plan.handle_decoding(recovery.decode(axis).await?),
            Step::Recover => plan.handle_recovery(match recovery.recover().await {
                Ok(()) => Ok(()),
                Err(Interruption::Failed(error)) => Err(error),
                Err(Interruption::Inconsistent(proof)) => {
                    return accuse(healer, &recovery.committees.current, proof).await;
                }
            }),
            Step::Finish(outcome) => break outcome?,
        };
    }
    if !recovery.lacking(Axis::Primary).is_empty() {
        return Err(HealError::Changed);
    }
    tracing::debug!(%id, shards = lacking, "healed a blob");
    healer.metrics.healed.inc();
    Ok(())
}

impl BlobRecovery<'_> {
    pub(super) fn layout(&self) -> Layout {
        self.holding.layout
    }

    /// The node's pairs whose sliver of this kind it lacks.
    pub(super) fn lacking(&self, axis: Axis) -> Vec<PairIndex> {
        let own: &[ShardIndex] = self.healer.index.own_shards(&self.committees.current);
        let pair = |shard: ShardIndex| self.layout().shards().pair_on(&self.id, shard);
        self.holding.lacking(axis, own).into_iter().map(pair).collect()
    }

    /// The first answer that one of the committees gives, or else the first one's failure.
    pub(super) async fn ask<'a, T, F: Future<Output = Result<T, Shortfall>>>(
        &'a self,
        what: &'static str,
        ask: impl Fn(&'a Committee) -> F,
    ) -> Result<T, HealError> {
        let mut failure: Option<HealError> = None;
        if let Some(previous) = &self.committees.previous {
            match ask(previous).await {
                Ok(found) => return Ok(found),
                Err(shortfall) => failure = Some(HealError::short(what, previous, &shortfall)),
            }
        }
        let current = &self.committees.current;
        ask(current).await.map_err(|shortfall| {
            failure.unwrap_or_else(|| HealError::short(what, current, &shortfall))
        })
    }

    /// Whether an old owner is there to copy some of the slivers from, which needs no coding.
    fn is_handed_over(&self) -> bool {
        let lacking = self
            .holding
            .lacking(Axis::Primary, self.healer.index.own_shards(&self.committees.current));
        let previous = self.committees.previous.as_ref();
        previous
            .is_some_and(|previous| !self.healer.sources.within_reach(previous, lacking).is_empty())
    }

    pub(super) async fn put(&mut self, pieces: Vec<Piece>) -> Result<(), HealError> {
        let (store, before) = (&self.healer.store, self.holding.bytes());
        self.holding = store.put(self.id, self.layout(), self.holding.mark, pieces).await?;
        self.healer.metrics.regained_bytes.inc_by(self.holding.bytes().saturating_sub(before));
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
