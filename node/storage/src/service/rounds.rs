//! The answering side of the rounds that members hold among themselves.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use floe_chain::BlobState;
use floe_challenge::{Commitments, Manifest, Probe, Review};
use floe_codec::BlobId;
use floe_p2p::{Channel, compute};
use floe_proto::{
    Committee, Schedule, Seat, Seats, Signature, Statement,
    wire::{self, Malformed, Reason, response},
};
use tokio::time::timeout;

use super::{Backend, Service, Stop, no_chain, refuse};
use crate::workers::challenge::{ActiveRound, when_set};

/// How long a request waits for what the node has yet to get. It is less than the asker waits for a frame.
const WAIT: Duration = Duration::from_secs(5);
/// While commitments are missing, the pause between two reports of those that are recorded doubles from the first of
/// these to the second. A report for each commitment would be a message for every three members.
const REPORT_PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(4));
const PAGE: usize = 256;

fn not_yet(what: &str) -> Stop {
    refuse(Reason::TryAgain, format_args!("it lacks {what}"))
}

fn seat_of(service: &Service, committee: &Committee) -> Result<Seat, Stop> {
    let seat = committee.seats().find(|seat| committee.peer_id(*seat) == service.asker);
    seat.ok_or_else(|| refuse(Reason::BadRequest, "only a member may ask that"))
}

async fn join(
    service: &Service,
    epoch: u32,
    number: u32,
) -> Result<(Arc<ActiveRound>, Seat), Stop> {
    if !service.quota.is_member {
        return Err(refuse(Reason::BadRequest, "only a member may ask that"));
    }
    let round = service
        .backend
        .challenges
        .round(epoch, number)
        .await
        .ok_or_else(|| not_yet("that round"))?;
    seat_of(service, &round.committee).map(|seat| (round, seat))
}

pub(super) async fn coin(service: &Service, sent: wire::CoinShares) -> Result<Bytes, Stop> {
    let (round, seat) = join(service, sent.epoch, sent.round).await?;
    if !sent.shares.is_empty() && sent.shares.len() != 96 * round.committee.weight([seat]) {
        return Err(Malformed("shares").into());
    }
    round.add_shares(seat, sent.shares);
    Ok(timeout(WAIT, when_set(&round.coin)).await.map_err(|_| not_yet("the coin"))?.to_bytes())
}

/// Records a commitment, and then tells the asker which others it has, until it has all or the round's gate opens.
pub(super) async fn record(
    service: &Service,
    sent: wire::Commitment,
    channel: &mut Channel,
) -> Result<(), Stop> {
    let (backend, (round, seat)) = (&service.backend, join(service, sent.epoch, sent.round).await?);
    let hash: [u8; 32] = sent.hash[..].try_into().map_err(|_| Malformed("commitment"))?;
    if !round.accept_coin(sent.coin).await {
        return Err(refuse(Reason::BadData, "the coin is wrong"));
    }
    let mut changes = round.commitments.subscribe();
    let entered = timeout(WAIT, changes.wait_for(Option::is_some)).await.map(drop);
    entered.map_err(|_| not_yet("that round"))?;
    round.record(&backend.challenges, backend.index.now(), seat, hash);
    let (committee, own) = (&round.committee, backend.identity.public().peer_id());
    let recorded =
        |known: &Option<Commitments>| known.as_ref().map(Commitments::recorded).unwrap_or_default();
    let peers = Vec::from_iter(committee.seats().zip(committee.peer_ids()));
    let (mut pause, mut reported) = (REPORT_PAUSE.0, Seats::default());
    loop {
        let connected =
            peers.iter().filter(|(_, peer)| *peer == own || backend.network.is_connected(*peer));
        let expected: Seats = connected.map(|(seat, _)| *seat).collect();
        let is_news = |seats: Seats| seats != reported && (expected.0 & !seats.0).is_zero();
        tokio::select! {
            _ = timeout(pause, async { changes.wait_for(|known| is_news(recorded(known))).await.map(drop) }) => {}
            () = backend.index.until(round.gate_end) => return Ok(()),
        }
        (reported, pause) = (recorded(&changes.borrow()), REPORT_PAUSE.1.min(2 * pause));
        channel.send_response(response::Kind::Recorded(reported.to_bitmap(committee))).await?;
        if reported == committee.seats().collect() {
            return Ok(());
        }
    }
}

/// Checks the evidence that a member has committed to, and signs for it.
pub(super) async fn witness(
    service: &Service,
    sent: wire::Opening,
    channel: &mut Channel,
) -> Result<Signature, Stop> {
    let (backend, (round, seat)) = (&service.backend, join(service, sent.epoch, sent.round).await?);
    let manifest = Manifest::from_bytes(sent.manifest).ok_or(Malformed("manifest"))?;
    let ranking = timeout(WAIT, when_set(&round.ranking)).await.map_err(|_| not_yet("the coin"))?;
    if !round.has_listed.load(Relaxed) {
        return Err(refuse(Reason::BadData, "it could not list the blobs"));
    }
    if !round.commitments.borrow().as_ref().is_some_and(|known| known.is_opened_by(seat, &manifest))
    {
        // A quorum may have been quicker, with the commitment to this node still on its way.
        let reason =
            if backend.index.now() < round.gate_end { Reason::TryAgain } else { Reason::BadData };
        return Err(refuse(reason, "it has not recorded a commitment to that"));
    }
    // Each member gets one check at a time, so that none can take more than its share of the processor.
    let _turn = service
        .quota
        .witnessing
        .try_lock()
        .map_err(|_| refuse(Reason::TryAgain, "it is busy with this member"))?;
    let (coin, places): (_, HashMap<BlobId, usize>) =
        (ranking.coin(), manifest.ids().zip(0..).collect());
    let (mut wanted, mut missing): (Vec<(usize, Probe)>, Vec<BlobId>) = Default::default();
    for probe in compute(move || ranking.demanded(seat)).await {
        match places.get(&probe.id()) {
            Some(place) => wanted.push((*place, probe)),
            None => missing.push(probe.id()),
        }
    }
    check_excused(backend, &missing).await?;
    wanted.sort_by_key(|(place, _)| *place);
    let set = wire::entry_set_bytes(manifest.ids().count(), wanted.iter().map(|(place, _)| *place));
    channel.send_response(response::Kind::Wanted(set)).await?;
    for (place, probe) in wanted {
        let (id, manifest, evidence) =
            (probe.id(), manifest.clone(), channel.receive_body(probe.evidence_len()).await?);
        if !compute(move || manifest.matches(place, coin, &evidence) && probe.check(&evidence))
            .await
        {
            check_excused(backend, &[id]).await?;
        }
    }
    backend.challenges.update_progress(round.start, |progress| progress.signed += 1);
    let statement = Statement::Kept {
        epoch: round.committee.epoch(),
        round: Schedule::round_id(round.number),
        seat,
    };
    Ok(backend.key.sign(round.committee.domain(), &statement))
}

/// A member need not show a blob that has been deleted or marked invalid since this node listed it.
async fn check_excused(backend: &Backend, ids: &[BlobId]) -> Result<(), Stop> {
    for page in ids.chunks(PAGE) {
        let statuses = backend.index.newest_statuses(page).await.map_err(no_chain)?;
        if let Some((id, _)) =
            page.iter().zip(statuses).find(|(_, status)| status.state == BlobState::Certified)
        {
            return Err(refuse(
                Reason::BadData,
                format_args!("the evidence for {id} is missing or wrong"),
            ));
        }
    }
    Ok(())
}

/// Pools results with a member, and signs the pass list of its proposal if that is complete.
pub(super) async fn pool_results(
    service: &Service,
    sent: wire::Results,
) -> Result<response::Kind, Stop> {
    let (backend, is_proposal) = (&service.backend, sent.is_proposal);
    seat_of(service, &backend.index.committee())?;
    let _turn = service
        .quota
        .pooling
        .try_lock()
        .map_err(|_| refuse(Reason::TryAgain, "it is busy with this member"))?;
    let theirs = backend.challenges.add_results(sent).await?;
    let (theirs, own) = theirs
        .zip(backend.challenges.tally.borrow().clone())
        .ok_or_else(|| not_yet("that epoch"))?;
    let (committee, clock) = (theirs.committee(), backend.index.state());
    let rounds =
        clock.filter(|clock| clock.epoch == committee.epoch()).and_then(|clock| clock.rounds);
    let is_time = rounds.is_some_and(|rounds| backend.index.now() >= rounds.schedule.list_time());
    match own.review(&theirs) {
        Review::Incomplete(rest) => Ok(response::Kind::Results(rest)),
        _ if !is_proposal => Ok(response::Kind::Results(own.beyond(&own).to_wire())),
        Review::Agreed(list) if is_time => {
            // The list is about to be posted.
            backend.index.expect_change();
            let signature = backend
                .key
                .sign(committee.domain(), &Statement::Passed { epoch: committee.epoch(), list });
            Ok(response::Kind::Acknowledgement(signature.to_bytes().to_vec().into()))
        }
        Review::Agreed(_) => Err(refuse(Reason::TryAgain, "the last round is not over")),
        Review::Void => Err(refuse(Reason::BadData, "too few rounds count")),
    }
}
