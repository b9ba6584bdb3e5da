//! The exchanges of insured storage, on a network whose committee checks it.

use floe_chain::insurance::{ReplicaId, SectorId};
use floe_codec::seal::{Tree, Word};
use floe_p2p::{Channel, compute};
use floe_proto::{
    Signature,
    wire::{self, Malformed, Reason, response},
};

use super::{Service, Stop, no_chain, refuse, replicas::has_paid};
use crate::{
    store::replicas::SealedName,
    workers::insurance::{View, small_spool},
};

/// The words of a replica that are in memory at a time while it is sent.
const PIECE: u64 = 1 << 15;

async fn require_committee(service: &Service) -> Result<(), Stop> {
    match service.backend.index.committee_checks_insurance().await.map_err(no_chain)? {
        true => Ok(()),
        false => Err(refuse(Reason::BadRequest, "this network's chain checks insured storage")),
    }
}

async fn require_member(service: &Service) -> Result<(), Stop> {
    require_committee(service).await?;
    // The node may not have seen the asker take its seat yet.
    service
        .quota
        .is_member
        .then_some(())
        .ok_or_else(|| refuse(Reason::TryAgain, "it answers that to members only"))
}

async fn send_done(channel: &mut Channel) -> Result<(), Stop> {
    Ok(channel.send_response(response::Kind::Done(wire::Empty {})).await?)
}

pub(super) async fn status(
    service: &Service,
    asked: wire::Assignment,
) -> Result<wire::ReplicaStatus, Stop> {
    require_committee(service).await?;
    let (sector, replica) = (SectorId(asked.sector), ReplicaId(asked.replica));
    Ok(service.backend.insurance.assign(sector, replica, service.quota.is_member).await?.into())
}

pub(super) async fn take(service: &Service, id: u64, channel: &mut Channel) -> Result<(), Stop> {
    let (driver, replica) = (&service.backend.insurance, ReplicaId(id));
    let file = driver.expect_segment(replica, service.quota.is_member).await?;
    let (len, root) =
        (file.segment_size as usize, file.roots[usize::from(file.segment_of(replica))]);
    // Anyone may begin to send a segment, so it uses the asker's quota until it has been checked. For a stranger that also
    // bounds the temporary files. A member's quota is small, and has to leave room for its checks.
    let _room =
        service.reserve(len.min(if service.quota.is_member { 1 << 20 } else { 64 << 20 })).await;
    send_done(channel).await?;
    let spool = small_spool();
    let data = channel.receive_segment(len, &spool).await?;
    let (found, data) =
        compute(move || (Tree::of_content(&data).map(|tree| tree.root()), data)).await;
    if found.map_err(|error| refuse(Reason::Failed, error))? != root {
        return Err(refuse(Reason::BadData, "the segment does not match its root"));
    }
    Ok(driver.deliver(&file, replica, data)?)
}

pub(super) async fn send(
    service: &Service,
    wanted: wire::ReplicaRequest,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let Service { backend, asker, .. } = service;
    let (replica, own) = (ReplicaId(wanted.replica), ReplicaId(wanted.own));
    let lacking = || refuse(Reason::NotFound, "it lacks that replica");
    // Only a replica that the node has is worth the calls that check the asker's payment.
    if !backend.replicas.has_replica(replica) {
        return Err(lacking());
    }
    let is_free = |view: &View| {
        service.quota.is_member || (own.file() == replica.file() && view.needs(*asker, own))
    };
    let view = backend
        .insurance
        .view_where(|view| {
            view.table.file_of(replica).is_some() && (wanted.own == 0 || is_free(view))
        })
        .await?;
    if !is_free(&view) && !has_paid(service, replica).await? {
        // This node's RPC server may be behind the asker's, so the refusal is not final.
        return Err(refuse(Reason::TryAgain, "it sees no payment for that replica"));
    }
    let claim = view.claim(replica).ok_or_else(lacking)?;
    let end = if wanted.words == 0 {
        claim.words
    } else {
        wanted.start.saturating_add(wanted.words).min(claim.words)
    };
    (wanted.start < end).then_some(()).ok_or(Malformed("range"))?;
    let _room = service.reserve((end - wanted.start).min(PIECE) as usize * size_of::<Word>()).await;
    for start in (wanted.start..end).step_by(PIECE as usize) {
        let (files, [name, _]) = (backend.replicas.clone(), SealedName::pair(replica, &claim));
        let words = compute(move || files.open(name)?.range(start..end.min(start + PIECE)))
            .await
            .ok_or_else(lacking)?;
        if start == wanted.start {
            send_done(channel).await?;
        }
        channel.send_body(&[words.into_flattened().into()]).await?;
    }
    Ok(())
}

pub(super) async fn prove(
    service: &Service,
    asked: wire::ProofRequest,
    channel: &mut Channel,
) -> Result<(), Stop> {
    require_member(service).await?;
    let turn = service.quota.proofs[usize::from(asked.held == 0)].acquire().await;
    let proof = service.backend.insurance.prove(&asked).await?;
    drop(turn);
    send_done(channel).await?;
    Ok(channel.send_body(&[proof.into_flattened().into()]).await?)
}

pub(super) async fn report(service: &Service, agenda: wire::Agenda) -> Result<wire::Report, Stop> {
    require_member(service).await?;
    let _turn = service.quota.deciding.lock().await;
    Ok(service.backend.insurance.report(agenda).await?)
}

pub(super) async fn sign(
    service: &Service,
    proposal: wire::Proposal,
    channel: &mut Channel,
) -> Result<Signature, Stop> {
    require_member(service).await?;
    let (_turn, driver) = (service.quota.deciding.lock().await, &service.backend.insurance);
    let agenda = proposal.agenda.ok_or(Malformed("proposal"))?;
    let (committee, view) = driver.check_agenda(agenda).await?;
    (proposal.reports as usize <= committee.members().len())
        .then_some(())
        .ok_or(Malformed("proposal"))?;
    send_done(channel).await?;
    let mut reports: Vec<wire::Report> = Vec::new();
    for _ in 0..proposal.reports {
        reports.push(channel.receive().await?);
    }
    Ok(driver.sign_proposal((committee, view), agenda, reports, proposal.coin).await?)
}
