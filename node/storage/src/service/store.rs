//! Taking slivers from a blob's writer, or from anyone who repairs it: check, commit, then answer.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use floe_codec::{
    Axis, BlobId, Layout, Metadata, PairHeader, ShardIndex, VerifyError, verify_slivers,
};
use floe_p2p::{Channel, FairLimiter, compute};
use floe_proto::{
    BatchEntry, Committee, Epoch, RegistrationId, Signature, Statement,
    wire::{self, Reason, response},
};
use tokio::task::JoinSet;

use super::{Backend, Service, Stop, batches, committee_in, no_chain, refuse};
use crate::store::{GcWatermark, Holding, Piece};

const BATCH_BYTES: usize = 4 << 20;
/// Batches of one write that are being checked or committed while the next one arrives.
const BATCHES_IN_FLIGHT: usize = 4;
/// The order of a pair's slivers in a body.
const AXES: [Axis; 2] = [Axis::Primary, Axis::Secondary];

pub(super) async fn receive(
    service: &Service,
    offer: wire::Store,
    channel: &mut Channel,
) -> Result<Signature, Stop> {
    let (backend, id) = (&service.backend, wire::blob_id(&offer.blob_id)?);
    let committee = check_registration(backend, id, &offer).await?;
    let (shards, epoch) = (committee.shards(), committee.epoch());
    let own = backend.index.own_shards(&committee);
    if own.is_empty() {
        return Err(refuse(Reason::WrongEpoch, format_args!("it has no shards in epoch {epoch}")));
    }
    let layout = Layout::new(shards, offer.length).map_err(|error| bad_data(error.into()))?;
    let mark = GcWatermark { epoch, registration: RegistrationId(offer.registration) };
    // The writer will certify the blob soon.
    backend.index.expect_change();
    let _write = backend.store.writes.begin(id);
    let held = backend.store.holding(id).await?.unwrap_or_else(|| Holding::new(layout, mark));
    let lacking = held.lacking(Axis::Primary, own);
    let wanted = Wanted { shards: &lacking, omits_padding: offer.omits_padding };
    let holdings =
        take((service, &service.quota.memory), (id, layout, offer.hashes), mark, wanted, channel)
            .await?;
    // That commit also raised the blob's mark, so the collector keeps the slivers for as long as the
    // signature can count.
    if !holdings.iter().any(|holding| holding.lacking(Axis::Primary, own).is_empty()) {
        return Err(refuse(Reason::TryAgain, "it has dropped slivers of the blob meanwhile"));
    }
    tracing::debug!(%id, shards = lacking.len(), "stored a blob");
    let statement = Statement::Stored { epoch, registration: mark.registration, blob: id };
    Ok(backend.key.sign(committee.domain(), &statement))
}

/// Signs once for many blobs that the node has stored in this epoch.
///
/// It need not ask the chain. The contract checks each number against the blob and the length that are
/// signed with it, and a watermark at or above the number keeps the slivers for as long as that can count.
pub(super) async fn confirm(backend: &Backend, batch: &wire::Confirm) -> Result<Signature, Stop> {
    let (entries, epoch) = (BatchEntry::read_all(batch)?, Epoch(batch.epoch));
    let committee = committee_in(backend, epoch, backend.index.committee().epoch()).await?;
    let own = backend.index.own_shards(&committee);
    let holdings = backend.store.holdings(entries.iter().map(|entry| entry.blob).collect()).await?;
    let is_stored = |(entry, holding): (&BatchEntry, Option<Holding>)| {
        holding.is_some_and(|held| {
            held.mark.epoch >= epoch
                && held.mark.registration >= entry.registration
                && held.layout.blob_len() == entry.length
                && held.lacking(Axis::Primary, own).is_empty()
        })
    };
    if own.is_empty() || !entries.iter().zip(holdings).all(is_stored) {
        return Err(refuse(Reason::TryAgain, "it has not stored all of these blobs in this epoch"));
    }
    Ok(backend.key.sign(committee.domain(), &Statement::StoredBatch { epoch, entries: &entries }))
}

/// Takes slivers from anyone who repairs a blob. It also takes those that the node seems to have, because
/// the sender may have found damage that no checksum shows.
pub(super) async fn repair(
    service: &Service,
    offer: wire::Repair,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (backend, id) = (&service.backend, wire::blob_id(&offer.blob_id)?);
    let (places, memory) = &backend.audits.repairs;
    let _place = places
        .admit(&service.requester)
        .ok_or_else(|| refuse(Reason::TryAgain, "it is busy with repairs"))?;
    // The status is checked again once the write is active, because the collector comes back only to a
    // blob that ends after that.
    let _write = backend.certified(id).await.map(|_| backend.store.writes.begin(id))?;
    let (record, length) = backend.certified(id).await?;
    let committee = backend.index.catch_up(record.read_in).await.map_err(no_chain)?;
    let layout = Layout::new(committee.shards(), length).map_err(|error| bad_data(error.into()))?;
    let (mut wanted, own) =
        (wire::shard_set(committee.shards(), &offer.shards)?, backend.index.own_shards(&committee));
    wanted.retain(|shard| own.binary_search(shard).is_ok());
    if wanted.is_empty() {
        return Err(refuse(
            Reason::WrongEpoch,
            format_args!("it has none of these shards in epoch {}", committee.epoch()),
        ));
    }
    let mark = GcWatermark { epoch: committee.epoch(), registration: record.last_registration };
    if offer.hashes.is_empty() {
        // The ID does not vouch for the metadata shares in such records, so they are only better than losing the blob.
        if backend.losses.get(id, committee.epoch(), 0).is_none() {
            return Err(refuse(Reason::TryAgain, "it has not given up healing the blob"));
        }
        return take_records((service, memory), (id, layout), mark, &wanted, channel).await;
    }
    let wanted = Wanted { shards: &wanted, omits_padding: false };
    take((service, memory), (id, layout, offer.hashes), mark, wanted, channel).await.map(drop)
}

/// Takes those of the `offered` shards that the node lacks, each as a record with its own header.
async fn take_records(
    (Service { backend, requester, .. }, memory): (&Service, &FairLimiter),
    (id, layout): (BlobId, Layout),
    mark: GcWatermark,
    offered: &[ShardIndex],
    channel: &mut Channel,
) -> Result<(), Stop> {
    let held = backend.store.holding(id).await?.unwrap_or_else(|| Holding::new(layout, mark));
    let (wanted, shards) = (held.lacking(Axis::Primary, offered), layout.shards());
    if !wanted.is_empty() {
        backend.store.check_room(id, (wanted.len() * layout.pair_len()) as u64).await?;
    }
    channel.send_response(response::Kind::Shards(wire::shard_set_bytes(shards, &wanted))).await?;
    let header_len = PairHeader::byte_len(shards);
    let record_len = layout.pair_len() + header_len;
    for batch in batches(&wanted, record_len, BATCH_BYTES) {
        let _room = memory.reserve(requester, batch.len() * record_len).await;
        let (mut body, batch) =
            (channel.receive_body(batch.len() * record_len).await?, batch.to_vec());
        let check = move || {
            let (mut headers, mut pairs): (Vec<PairHeader>, Vec<[Bytes; 2]>) = Default::default();
            for shard in batch {
                let [secondary, header, primary] = [
                    layout.sliver_len(Axis::Secondary),
                    header_len,
                    layout.sliver_len(Axis::Primary),
                ]
                .map(|len| body.split_to(len));
                headers.push(PairHeader::verify(id, shards, shards.pair_on(&id, shard), header)?);
                pairs.push([primary, secondary]);
            }
            verify(headers, &pairs)
        };
        let mut pieces = compute(check).await.map_err(bad_data)?;
        // A slow sender must not replace what has been healed meanwhile.
        if let Some(held) = backend.store.holding(id).await? {
            pieces.retain(|piece| !held.whole.contains(&piece.shard(id, layout)));
        }
        backend.store.put(id, layout, mark, pieces).await?;
    }
    Ok(())
}

/// The slivers that a node asks for.
struct Wanted<'a> {
    shards: &'a [ShardIndex],
    /// Whether they come without their symbols in the padding rows.
    omits_padding: bool,
}

/// Asks for the slivers of `wanted`, and returns what the node had after each of the last commits.
async fn take(
    (Service { backend, requester, .. }, memory): (&Service, &FairLimiter),
    (id, layout, hashes): (BlobId, Layout, Bytes),
    mark: GcWatermark,
    Wanted { shards: wanted, omits_padding }: Wanted<'_>,
    channel: &mut Channel,
) -> Result<Vec<Holding>, Stop> {
    let shards = layout.shards();
    if !wanted.is_empty() {
        backend.store.check_room(id, (wanted.len() * layout.pair_len()) as u64).await?;
    }
    let pairs: Vec<_> = wanted.iter().map(|shard| shards.pair_on(&id, *shard)).collect();
    let headers = compute(move || Ok(Metadata::verify(id, layout, hashes)?.headers(pairs)));
    let mut headers = headers.await.map_err(bad_data)?.into_iter();
    let kind = if omits_padding { response::Kind::Unpadded } else { response::Kind::Shards };
    channel.send_response(kind(wire::shard_set_bytes(shards, wanted))).await?;
    let sent_len = move |header: &PairHeader, axis: Axis| match omits_padding {
        true => layout.unpadded_len(axis, header.pair()),
        false => layout.sliver_len(axis),
    };

    let mut commits = Commits::default();
    for batch in batches(wanted, layout.pair_len(), BATCH_BYTES) {
        commits.finish(BATCHES_IN_FLIGHT - 1).await?;
        let room = memory.reserve(requester, batch.len() * layout.pair_len()).await;
        let headers: Vec<PairHeader> = headers.by_ref().take(batch.len()).collect();
        let lengths =
            Vec::from_iter(headers.iter().map(|header| AXES.map(|axis| sent_len(header, axis))));
        let body = channel.receive_body(lengths.as_flattened().iter().sum()).await?;
        let store = backend.store.clone();
        commits.tasks.spawn(async move {
            let _room = room;
            let pairs = compute(move || verify(headers, &split(layout, body, &lengths)))
                .await
                .map_err(bad_data)?;
            Ok(store.put(id, layout, mark, pairs).await?)
        });
    }
    if wanted.is_empty() {
        let store = backend.store.clone();
        commits.tasks.spawn(async move { Ok(store.put(id, layout, mark, Vec::new()).await?) });
    }
    commits.finish(0).await?;
    Ok(commits.last.into())
}

/// The commits of one write.
#[derive(Default)]
struct Commits {
    tasks: JoinSet<Result<Holding, Stop>>,
    /// What the node had after each of the last few commits. Their tasks may finish out of order.
    last: VecDeque<Holding>,
}

impl Commits {
    /// Waits until no more than `left` are under way.
    async fn finish(&mut self, left: usize) -> Result<(), Stop> {
        while self.tasks.len() > left
            && let Some(commit) = self.tasks.join_next().await
        {
            let holding =
                commit.map_err(|_| refuse(Reason::Failed, "it failed while storing"))??;
            self.last.push_front(holding);
            self.last.truncate(BATCHES_IN_FLIGHT);
        }
        Ok(())
    }
}

fn bad_data(error: VerifyError) -> Stop {
    refuse(Reason::BadData, error)
}

/// Checks that the blob is paid for, and returns the committee of the offer's epoch.
async fn check_registration(
    backend: &Backend,
    id: BlobId,
    offer: &wire::Store,
) -> Result<Arc<Committee>, Stop> {
    let seen =
        backend.index.registration(RegistrationId(offer.registration)).await.map_err(no_chain)?;
    if seen.block < offer.block {
        return Err(Stop::Refused(wire::Refusal::behind()));
    }
    let committee = committee_in(backend, Epoch(offer.epoch), seen.epoch).await?;
    match seen.registration.filter(|paid| paid.blob == id && paid.state.is_live()) {
        None => Err(refuse(Reason::NotRegistered, "the blob is not registered under this number")),
        Some(paid) if paid.length != offer.length => Err(refuse(
            Reason::NotRegistered,
            format_args!("the registration is for {} bytes", paid.length),
        )),
        Some(_) => Ok(committee),
    }
}

/// Cuts a body into pairs of slivers, which were sent with these lengths. Zeros take the place of the rest.
fn split(layout: Layout, mut body: Bytes, lengths: &[[usize; 2]]) -> Vec<[Bytes; 2]> {
    let mut next =
        |axis: Axis, len: usize| match (body.split_to(len), layout.sliver_len(axis) - len) {
            (whole, 0) => whole,
            (sent, padding) => [&sent[..], &vec![0; padding]].concat().into(),
        };
    lengths.iter().map(|lengths| [0, 1].map(|at| next(AXES[at], lengths[at]))).collect()
}

/// Checks the primary and the secondary sliver for each header.
fn verify(headers: Vec<PairHeader>, pairs: &[[Bytes; 2]]) -> Result<Vec<Piece>, VerifyError> {
    let [primary, secondary] = [0, 1].map(|at| {
        let slivers = pairs.iter().map(|pair| pair[at].clone());
        verify_slivers(AXES[at], &Vec::from_iter(headers.iter().zip(slivers)))
    });
    let slivers = primary.into_iter().zip(secondary);
    let pair =
        |(header, (primary, secondary)): (_, (Result<_, VerifyError>, Result<_, VerifyError>))| {
            Ok(Piece::Pair { header, primary: primary?, secondary: secondary? })
        };
    headers.into_iter().zip(slivers).map(pair).collect()
}
