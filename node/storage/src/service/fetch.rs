//! Serving headers and slivers.

use bytes::Bytes;
use floe_chain::BlobState;
use floe_codec::{BlobId, PairHeader, ShardIndex};
use floe_p2p::Channel;
use floe_proto::wire::{self, Malformed, Part, Reason, response};

use super::{Stop, batches, refuse};
use crate::{context::Context, store::Holding};

/// Small enough that the reader checks one batch while the next is on its way.
const BATCH_BYTES: usize = 1 << 20;

pub(super) async fn send_slivers(
    context: &Context,
    wanted: wire::Fetch,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let id = wire::blob_id(&wanted.blob_id)?;
    let axis = Part::try_from(wanted.part).map_err(|_| Malformed("part"))?.axis();
    let shards = context.view.committee().shards();
    let mut asked = wire::shard_set(shards, &wanted.shards)?;
    let Some(holding) = servable(context, id).await? else { return Ok(()) };
    asked.retain(|shard| holding.whole.contains(shard));

    let each =
        PairHeader::byte_len(shards) + axis.map_or(0, |axis| holding.layout.sliver_len(axis));
    for batch in batches(&asked, each, BATCH_BYTES) {
        let _room = context.reserve(batch.len() * each).await;
        let found = context.store.get(id, holding.layout, axis, batch.to_vec()).await?;
        let set: Vec<ShardIndex> = found.iter().map(|stored| stored.shard).collect();
        let body: Vec<Bytes> =
            found.into_iter().flat_map(|stored| [stored.header, stored.sliver]).collect();
        if !set.is_empty() {
            channel
                .send_response(response::Kind::Shards(wire::shard_set_bytes(shards, &set)))
                .await?;
            channel.send_body(&body).await?;
        }
    }
    Ok(())
}

/// What the node has of a blob, unless the chain says that the blob is gone.
async fn servable(context: &Context, id: BlobId) -> Result<Option<Holding>, Stop> {
    let (holding, status) =
        tokio::join!(context.store.holding(id), context.view.blob_if_prompt(id));
    match (holding?, status.map(|status| status.state)) {
        (_, Some(state @ (BlobState::Expired | BlobState::Deleted))) => {
            Err(refuse(Reason::NotFound, format_args!("the blob is {state}")))
        }
        (None, Some(BlobState::Unknown | BlobState::Registered)) => {
            Err(refuse(Reason::NotFound, "the blob is not certified"))
        }
        (None, None) => {
            Err(refuse(Reason::TryAgain, "it lacks the blob and can't reach the chain"))
        }
        (holding, _) => Ok(holding),
    }
}
