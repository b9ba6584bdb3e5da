//! Serving headers, slivers and recovery symbols.

use bytes::Bytes;
use floe_chain::BlobState;
use floe_challenge::Stage;
use floe_codec::{Axis, BlobId, Layout, PairHeader, PairIndex, ShardCount, ShardIndex};
use floe_p2p::Channel;
use floe_proto::wire::{self, Malformed, Part, Reason, response};

use super::{Backend, Service, Stop, batches, refuse, refuse_invalid};
use crate::store::{Holding, symbols};

/// Small enough that the reader checks one batch while the next is on its way.
const BATCH_BYTES: usize = 1 << 20;

pub(super) async fn send_slivers(
    service: &Service,
    wanted: wire::Fetch,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (backend, id) = (&service.backend, wire::blob_id(&wanted.blob_id)?);
    let axis = Part::try_from(wanted.part).map_err(|_| Malformed("part"))?.axis();
    let check_gate = || axis.map_or(Ok(()), |axis| pass_gate(service, id, axis));
    check_gate()?;
    let Some((layout, asked)) = servable(service, id, axis, &wanted.shards).await? else {
        return Ok(());
    };
    let (asked, omitted) = match axis {
        Some(Axis::Primary) if wanted.omits_padding => split_off_padding(id, layout, asked),
        _ => (asked, Vec::new()),
    };
    let each =
        PairHeader::byte_len(layout.shards()) + axis.map_or(0, |axis| layout.sliver_len(axis));
    for batch in batches(&asked, each, BATCH_BYTES) {
        let _room = service.reserve(batch.len() * each).await;
        let found = backend.store.get(id, axis, batch).await?;
        let set: Vec<ShardIndex> = found.iter().map(|stored| stored.shard).collect();
        let body: Vec<Bytes> =
            found.into_iter().flat_map(|stored| [stored.header, stored.sliver]).collect();
        check_gate()?;
        send_batch(channel, layout.shards(), &set, &body).await?;
    }
    send_shares(service, id, layout.shards(), &omitted, channel).await
}

/// Splits shards into those whose row a reader may need, and the others. The reader knows the padding
/// rows, so it needs only as many repair rows as there are rows with data.
fn split_off_padding(
    id: BlobId,
    layout: Layout,
    asked: Vec<ShardIndex>,
) -> (Vec<ShardIndex>, Vec<ShardIndex>) {
    let (padding, mut repair_rows) = (layout.padding_rows(), 0);
    asked.into_iter().partition(|shard| {
        let pair = layout.shards().pair_on(&id, *shard);
        repair_rows += u16::from(pair >= padding.end);
        pair < padding.start || (pair >= padding.end && repair_rows <= padding.start.0)
    })
}

/// Sends the metadata shares of these shards. No challenge withholds them, as it withholds no header.
async fn send_shares(
    service: &Service,
    id: BlobId,
    shards: ShardCount,
    asked: &[ShardIndex],
    channel: &mut Channel,
) -> Result<(), Stop> {
    let each = PairHeader::byte_len(shards);
    for batch in batches(asked, each, BATCH_BYTES) {
        let _room = service.reserve(batch.len() * each).await;
        let found = service.backend.store.get(id, None, batch).await?;
        let (set, body): (Vec<ShardIndex>, Vec<Bytes>) = (found.iter())
            .filter_map(|one| Some((one.shard, PairHeader::share_in(shards, &one.header)?)))
            .unzip();
        if !set.is_empty() {
            let set = wire::shard_set_bytes(shards, &set);
            channel.send_response(response::Kind::Shares(set)).await?;
            channel.send_body(&body).await?;
        }
    }
    Ok(())
}

pub(super) async fn send_symbols(
    service: &Service,
    wanted: wire::Symbols,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (backend, id) = (&service.backend, wire::blob_id(&wanted.blob_id)?);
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
        let turn = service.quota.coding.lock().await;
        let answers =
            symbols::of(&backend.store, (id, layout), axis, batch, targets.clone()).await?;
        drop(turn);
        let (set, body): (Vec<ShardIndex>, Vec<Bytes>) = answers.into_iter().unzip();
        pass_gate(service, id, axis)?;
        send_batch(channel, shards, &set, &body).await?;
    }
    Ok(())
}

/// Refuses what a challenge forbids the node to serve. Each batch is checked, because a reader could
/// otherwise open a request before a round and draw it out into the round.
fn pass_gate(service: &Service, id: BlobId, axis: Axis) -> Result<(), Stop> {
    let index = &service.backend.index;
    let allows = index.gate.borrow().allows(index.now(), id, axis);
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

/// Refuses a blob that the index says is gone or was never there. It makes no call to the chain.
///
/// A reader takes "not found" from more than `f` shards as proof that the blob does not exist. So the
/// node says that only while its index is fresh, and has no sign that the blob is newer than the index.
async fn check_status(
    backend: &Backend,
    id: BlobId,
    holding: Option<&Holding>,
) -> Result<(), Stop> {
    let record = backend.index.blob(id).await;
    let is_fresh = record.is_ok() && backend.index.is_fresh();
    let record = record.ok().flatten();
    record.map_or(Ok(()), refuse_invalid)?;
    let state = record.map_or(BlobState::Unknown, |record| record.state);
    // A blob is live until its deletion is final, since a reorganisation could undo that.
    let is_live = record.is_some_and(|record| record.live.is_some());
    let has_ended = !is_live && matches!(state, BlobState::Expired | BlobState::Deleted);
    let gone = || refuse(Reason::NotFound, format_args!("the blob is {state}"));
    match holding {
        Some(held) => {
            let is_stored_again =
                record.is_some_and(|record| record.last_registration < held.mark.registration);
            if is_fresh && has_ended && !is_stored_again { Err(gone()) } else { Ok(()) }
        }
        None if is_live => Ok(()),
        None if !is_fresh => {
            Err(refuse(Reason::TryAgain, "it lacks the blob and can't reach the chain"))
        }
        // A certificate for it has arrived through gossip.
        None if !has_ended && backend.store.is_queued(id).await? => Ok(()),
        None if has_ended => Err(gone()),
        None => Err(refuse(Reason::NotFound, "the blob is not certified")),
    }
}

/// The shards of `asked` whose sliver the node has, unless the index says that the blob is gone.
/// It decides for slivers and for their symbols alike, since enough symbols give the sliver.
async fn servable(
    Service { backend, quota, .. }: &Service,
    id: BlobId,
    axis: Option<Axis>,
    asked: &[u8],
) -> Result<Option<(Layout, Vec<ShardIndex>)>, Stop> {
    let mut asked = wire::shard_set(backend.index.committee().shards(), asked)?;
    // A former owner may still have the very sliver that a round asks of the new one. No round is held during a
    // handover, which is when readers need it.
    let may_be_asked = axis == Some(Axis::Secondary)
        && backend.index.state().is_none_or(|state| state.rounds.is_some());
    if may_be_asked
        && backend.index.stage() != Stage::Open
        && backend.index.committees().previous.is_none()
    {
        let own = backend.index.shards();
        asked.retain(|shard| own.binary_search(shard).is_ok());
    }
    let holding = backend.store.holding(id).await?;
    // A member that heals has read the chain itself, and may be ahead of this node.
    if !quota.is_member {
        check_status(backend, id, holding.as_ref()).await?;
    }
    Ok(holding.map(|holding| {
        asked.retain(|shard| holding.has(axis, *shard));
        (holding.layout, asked)
    }))
}
