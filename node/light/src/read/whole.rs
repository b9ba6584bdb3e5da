//! Reading a whole blob from one committee: gathering enough slivers of either kind, and decoding them.

use std::collections::BTreeMap;

use floe_chain::BlobState;
use floe_codec::{
    Axis, BlobId, Check, Content, DecodeError, PairHeader, ShardIndex, Sliver, decode_content,
    recover_metadata,
};
use floe_p2p::{Decodable, PeerError, Shortfall, Wanted, compute};
use floe_proto::{Committee, Seat, wire::Reason};

use crate::{Client, Error, NodeFailure, Progress};

impl Client {
    pub(super) async fn read_whole(
        &self,
        committee: &Committee,
        id: BlobId,
        check: Check,
    ) -> Result<Content, Error> {
        let Decodable { slivers, headers, metadata, .. } = self.gather(committee, id).await?;
        (self.progress)(Progress::Decoding);
        let source_rows = committee.shards().threshold(Axis::Primary);
        let is_source_row = move |sliver: &Sliver<Content>| {
            sliver.axis() == Axis::Primary && usize::from(sliver.pair().0) < source_rows
        };
        let decoded = compute(move || {
            let needs_metadata = check == Check::Default && !slivers.iter().all(is_source_row);
            let metadata =
                metadata.or_else(|| needs_metadata.then(|| recover_metadata(&headers))?);
            decode_content(&slivers, metadata.as_ref(), check)
        });
        decoded.await.map_err(|error| match error {
            DecodeError::Spill(error) => error.into(),
            // There are enough slivers, all of one blob, so nothing else can be wrong.
            _ => Error::Inconsistent(id),
        })
    }

    /// Fetches enough primary slivers if they can be had, or else enough secondary ones.
    async fn gather(&self, committee: &Committee, id: BlobId) -> Result<Decodable, Error> {
        let needed = committee.shards().threshold(Axis::Primary);
        let mut shortfall =
            match self.gather_axis(committee, id, Axis::Primary, &BTreeMap::new(), true).await {
                Ok(found) => return Ok(found),
                Err(shortfall) => shortfall,
            };
        if let Some(error) = definite_failure(committee, id, &shortfall.failures) {
            return Err(error);
        }
        let mut broken = shortfall.failures.clone();
        broken.retain(|_, error| !error.is_withheld());
        match self.gather_axis(committee, id, Axis::Secondary, &broken, false).await {
            Ok(found) => return Ok(found),
            Err(second) => definite_failure(committee, id, &second.failures).map_or(Ok(()), Err)?,
        }
        // The first attempt gave up on slow nodes that would have sufficed.
        if shortfall.available >= needed {
            match self.gather_axis(committee, id, Axis::Primary, &shortfall.failures, false).await {
                Ok(found) => return Ok(found),
                Err(mut last) => {
                    definite_failure(committee, id, &last.failures).map_or(Ok(()), Err)?;
                    last.failures.append(&mut shortfall.failures);
                    shortfall = last;
                }
            }
        }
        let slow = shortfall.slow.into_iter().map(|seat| (seat, PeerError::Silent));
        let nodes = NodeFailure::list(committee, shortfall.failures.into_iter().chain(slow));
        Err(Error::Unavailable { needed, available: shortfall.available, nodes })
    }

    async fn gather_axis(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        excluded: &BTreeMap<Seat, PeerError>,
        has_fallback: bool,
    ) -> Result<Decodable, Shortfall> {
        let mut order: Vec<ShardIndex> = committee.shards().source_first(&id, axis);
        order.retain(|shard| !excluded.contains_key(&committee.owner(*shard)));
        let need = committee.shards().threshold(axis);
        let mut wanted = Wanted::new(order, need);
        wanted.has_fallback = has_fallback;
        let mut arrived: usize = 0;
        let report = |header: &PairHeader| {
            let layout = header.layout();
            let all =
                if axis == Axis::Primary { layout.padding_rows().start.0.into() } else { need };
            arrived = all.min(arrived + 1);
            let [done, total] =
                [arrived, all].map(|count| (count * layout.sliver_len(axis)) as u64);
            (self.progress)(Progress::Receiving { done, total });
        };
        self.network.gather_blob(committee, id, axis, wanted, self.output.clone(), report).await
    }
}

/// Finds a failure that asking other nodes would not cure. Either this machine has failed, or more than
/// `f` shards, and so an honest one, say that the blob is not stored or is invalid.
fn definite_failure(
    committee: &Committee,
    id: BlobId,
    failures: &BTreeMap<Seat, PeerError>,
) -> Option<Error> {
    let mut weights: BTreeMap<(Reason, u64), usize> = BTreeMap::new();
    for (seat, error) in failures {
        if let PeerError::Spill(error) = error {
            return Some((*error).into());
        } else if let PeerError::Refused(refusal) = error {
            *weights.entry((refusal.reason(), refusal.evidence_block)).or_default() +=
                committee.weight([*seat]);
        }
    }
    weights.retain(|_, weight| *weight > committee.shards().faulty());
    weights.into_keys().find_map(|(reason, evidence_block)| match reason {
        Reason::NotFound => Some(Error::NotFound { id, state: BlobState::Unknown }),
        Reason::Invalid => Some(Error::Invalid { id, evidence_block }),
        _ => None,
    })
}
