//! Recovering a blob's metadata from the shares in its headers, of which some may be false.

use std::collections::BTreeSet;

use floe_codec::{Axis, BlobId, Metadata, PairHeader, ShardCount, ShardIndex, recover_metadata};

use super::{GatherOutcome, Shortfall, Wanted};
use crate::compute;

/// Returns the metadata, and the shards whose share has turned out to be false.
///
/// It starts with the caller's own `headers` and as few others as can suffice, which `wanted`
/// names. If there are false shares among those, it fetches up to a quorum, and finally all that
/// are left.
pub(super) async fn recover<F: Future<Output = GatherOutcome<PairHeader>>>(
    (id, shards): (BlobId, ShardCount),
    mut headers: Vec<PairHeader>,
    mut wanted: Wanted,
    gather: impl Fn(Wanted) -> F,
) -> Result<(Metadata, Vec<ShardIndex>), Shortfall> {
    let shard_of = move |header: &PairHeader| shards.shard_of(&id, header.pair());
    headers.extend(gather(wanted.clone()).await.enough()?);
    let (metadata, mut headers) = compute(|| (recover_metadata(&headers), headers)).await;
    if let Some(metadata) = metadata {
        return Ok((metadata, Vec::new()));
    }
    let mut shortfall = Shortfall::default();
    for total in [shards.threshold(Axis::Secondary), shards.get()] {
        let known: BTreeSet<ShardIndex> = headers.iter().map(shard_of).collect();
        wanted.order.retain(|shard| !known.contains(shard));
        wanted.need = total.saturating_sub(known.len()).min(wanted.order.len());
        wanted.accepts_partial = true;
        let GatherOutcome { items, report, .. } = gather(wanted.clone()).await;
        headers.extend(items);
        shortfall = report;
        let received = headers.clone();
        let find_false = move || {
            let metadata = recover_metadata(&received)?;
            let expected = metadata.headers(received.iter().map(PairHeader::pair));
            let wrong = received.iter().zip(&expected).filter(|(got, expected)| got != expected);
            Some((metadata, wrong.map(|(got, _)| shard_of(got)).collect()))
        };
        if let Some(found) = compute(find_false).await {
            return Ok(found);
        }
    }
    Err(shortfall)
}
