//! Serving headers, slivers and recovery symbols.

use bytes::Bytes;
use floe_chain::BlobState;
use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, ShardCount, ShardIndex};
use floe_p2p::Channel;
use floe_proto::wire::{self, Malformed, Part, Reason, response};

use super::{Service, Stop, batches, refuse, refuse_invalid};
use crate::symbols;

/// Small enough that the reader checks one batch while the next is on its way.
const BATCH_BYTES: usize = 1 << 20;

pub(super) async fn send_slivers(
    service: &Service,
    wanted: wire::Fetch,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (context, id) = (&service.context, wire::blob_id(&wanted.blob_id)?);
    let axis = Part::try_from(wanted.part).map_err(|_| Malformed("part"))?.axis();
    let check_gate = || axis.map_or(Ok(()), |axis| pass_gate(service, id, axis));
    check_gate()?;
    let Some((layout, asked)) = servable(service, id, axis, &wanted.shards).await? else {
        return Ok(());
    };
    let each =
        PairHeader::byte_len(layout.shards()) + axis.map_or(0, |axis| layout.sliver_len(axis));
    for batch in batches(&asked, each, BATCH_BYTES) {
        let _room = service.reserve(batch.len() * each).await;
        let found = context.store.get(id, axis, batch).await?;
        let set: Vec<ShardIndex> = found.iter().map(|stored| stored.shard).collect();
        let body: Vec<Bytes> =
            found.into_iter().flat_map(|stored| [stored.header, stored.sliver]).collect();
        check_gate()?;
        send_batch(channel, layout.shards(), &set, &body).await?;
    }
    Ok(())
}

pub(super) async fn send_symbols(
    service: &Service,
    wanted: wire::Symbols,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (context, id) = (&service.context, wire::blob_id(&wanted.blob_id)?);
    let axis = wire::axis(wanted.part)?;
    pass_gate(service, id, axis)?;
    let Some((layout, asked)) = servable(service, id, Some(axis), &wanted.shards).await? else {
        return Ok(());
    };
    let shards = layout.shards();
    let targets = wire::shard_set(shards, &wanted.targets)?;
    let targets: Vec<PairIndex> =
        targets.into_iter().map(|shard| shards.pair_on(&id, shard)).collect();
    if targets.is_empty() {
        return Err(Malformed("set of shards").into());
    }
    for batch in asked.chunks(symbols::batch_len(layout, axis)) {
        let _room = service.reserve(batch.len() * targets.len() * layout.symbol_size()).await;
        let turn = service.lane.coding.lock().await;
        let answers = symbols::of(context, (id, layout), axis, batch, targets.clone()).await?;
        drop(turn);
        let (set, body): (Vec<ShardIndex>, Vec<Bytes>) = answers.into_iter().unzip();
        pass_gate(service, id, axis)?;
        send_batch(channel, shards, &set, &body).await?;
    }
    Ok(())
}

/// Each batch passes it anew, or a request that was opened before a round could be drawn out into it.
fn pass_gate(service: &Service, id: BlobId, axis: Axis) -> Result<(), Stop> {
    let view = &service.context.view;
    let allows = view.gate.borrow().allows(view.now(), id, axis);
    allows.then_some(()).ok_or_else(|| refuse(Reason::Paused, "a storage challenge is under way"))
}

async fn send_batch(
    channel: &mut Channel,
    shards: ShardCount,
    set: &[ShardIndex],
    body: &[Bytes],
) -> Result<(), Stop> {
    if !set.is_empty() {
        channel.send_response(response::Kind::Shards(wire::shard_set_bytes(shards, set))).await?;
        channel.send_body(body).await?;
    }
    Ok(())
}

/// The shards of `asked` whose sliver the node has, unless the chain says that the blob is gone.
/// It decides for slivers and for their symbols alike, since enough symbols are the sliver.
async fn servable(
    Service { context, lane, .. }: &Service,
    id: BlobId,
    axis: Option<Axis>,
    asked: &[u8],
) -> Result<Option<(Layout, Vec<ShardIndex>)>, Stop> {
    let mut asked = wire::shard_set(context.view.committee().shards(), asked)?;
    let holding = context.store.holding(id).await?;
    // A member that heals has read the chain itself.
    if !lane.is_member {
        let status = context.view.blob_if_prompt(id).await;
        status.map_or(Ok(()), refuse_invalid)?;
        match (&holding, status.map(|status| status.state)) {
            (_, Some(state @ (BlobState::Expired | BlobState::Deleted))) => {
                return Err(refuse(Reason::NotFound, format_args!("the blob is {state}")));
            }
            (None, Some(BlobState::Unknown | BlobState::Registered)) => {
                return Err(refuse(Reason::NotFound, "the blob is not certified"));
            }
            (None, None) => {
                return Err(refuse(
                    Reason::TryAgain,
                    "it lacks the blob and can't reach the chain",
                ));
            }
            _ => {}
        }
    }
    Ok(holding.map(|holding| {
        asked.retain(|shard| holding.has(axis, *shard));
        (holding.layout, asked)
    }))
}
