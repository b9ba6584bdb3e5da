//! Taking in the segments of insured files, and serving their replicas, on a network whose chain checks every proof.

use floe_chain::insurance::{Replica, ReplicaId};
use floe_codec::seal::{Tree, Word};
use floe_p2p::{Channel, compute, transfer_time};
use floe_proto::wire::{self, Reason, response};
use tokio::time::timeout;

use super::{Backend, Service, Stop, no_chain, refuse};
use crate::store::replicas::SealedName;

/// The seconds for which a traffic fee counts.
const PAID_FOR: u64 = 3600;

/// Whether the asker has lately paid the traffic fee for a replica.
pub(super) async fn has_paid(service: &Service, replica: ReplicaId) -> Result<bool, Stop> {
    let index = &service.backend.index;
    Ok(index.paid_at(replica, service.asker).await.map_err(no_chain)?.saturating_add(PAID_FOR)
        > index.now())
}

async fn replica(backend: &Backend, id: u64) -> Result<Replica, Stop> {
    let found = backend.index.replica(ReplicaId(id)).await.map_err(no_chain)?;
    found.ok_or_else(|| refuse(Reason::TryAgain, "it knows no such replica"))
}

pub(super) async fn take(service: &Service, id: u64, channel: &mut Channel) -> Result<(), Stop> {
    let backend = &service.backend;
    let Replica { next, claim, .. } = replica(backend, id).await?;
    let own = backend
        .index
        .own_sectors(backend.identity.public(), backend.gas_wallet)
        .await
        .map_err(no_chain)?;
    if !own.owns(next) {
        return Err(refuse(Reason::NotRegistered, "none of its sectors is to get that replica"));
    }
    let busy = || refuse(Reason::TryAgain, "it has too much to seal");
    if !backend.segments.has_room(claim.size()) {
        return Err(busy());
    }
    // Anyone may begin to send a segment. So it uses the asker's quota until it has been checked, and
    // only then takes room in the inbox.
    let _room = service.reserve(claim.size()).await;
    channel.send_response(response::Kind::Done(wire::Empty {})).await?;
    let body = timeout(transfer_time(claim.size()), channel.receive_body(claim.size()));
    let body =
        body.await.map_err(|_| refuse(Reason::BadRequest, "the segment comes too slowly"))??;
    let (root, words): (Word, Vec<Word>) =
        compute(move || (Tree::of(body.as_chunks().0).root(), body.as_chunks().0.to_vec())).await;
    if claim.data_root != Some(root) {
        return Err(refuse(Reason::BadData, "the segment does not match its root"));
    }
    backend.segments.deliver(root, words).ok_or_else(busy)
}

pub(super) async fn send(
    service: &Service,
    wanted: wire::ReplicaRequest,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let Service { backend, asker, .. } = service;
    let lacking = || refuse(Reason::NotFound, "it lacks that replica");
    // Only a replica that the node has is worth the calls that check the asker's payment.
    if !backend.replicas.has_replica(ReplicaId(wanted.replica)) {
        return Err(lacking());
    }
    let (index, served) = (&backend.index, replica(backend, wanted.replica).await?);
    let is_entitled = if wanted.own == 0 {
        has_paid(service, served.id).await?
    } else {
        let own = replica(backend, wanted.own).await?;
        let sectors = index
            .sectors(own.sector.into_iter().chain(own.next).collect())
            .await
            .map_err(no_chain)?;
        own.file == served.file && sectors.iter().any(|sector| sector.peer.peer_id() == *asker)
    };
    if !is_entitled {
        // This node's RPC server may be behind the asker's, so the refusal is not final.
        return Err(refuse(Reason::TryAgain, "it sees no payment for that replica"));
    }
    let _room = service.reserve(served.claim.size()).await;
    let (files, name) = (backend.replicas.clone(), SealedName::of(&served));
    let words = compute(move || Some(files.open(name)?.all()?.into_flattened())).await;
    let words = words.ok_or_else(lacking)?;
    channel.send_response(response::Kind::Done(wire::Empty {})).await?;
    Ok(channel.send_body(&[words.into()]).await?)
}
