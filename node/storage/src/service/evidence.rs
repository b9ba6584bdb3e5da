//! Checking another member's evidence in a challenge, and signing for it.

use std::time::Duration;

use floe_chain::BlobState;
use floe_challenge::Probe;
use floe_codec::BlobId;
use floe_p2p::{Channel, compute};
use floe_proto::{
    Seat, Signature, Statement,
    wire::{self, Malformed, Reason, response},
};
use tokio::time::timeout;

use super::{Service, Stop, no_chain, refuse};

/// How long the node waits for the coin when a member that already has it sends evidence.
const COIN_TIMEOUT: Duration = Duration::from_secs(5);
const PAGE: usize = 256;

pub(super) async fn witness(
    Service { backend, quota, asker, .. }: &Service,
    offer: wire::Evidence,
    channel: &mut Channel,
) -> Result<Signature, Stop> {
    let round: [u8; 32] = offer.round[..].try_into().map_err(|_| Malformed("round"))?;
    let (committee, seat) =
        (backend.index.committee(), Seat(offer.seat.try_into().map_err(|_| Malformed("seat"))?));
    if committee.peer_ids().nth(seat.0.into()) != Some(*asker) {
        return Err(refuse(Reason::BadRequest, "that is not the asker's seat"));
    }
    let mut gate = backend.index.gate.subscribe();
    let drawn = gate.wait_for(|gate| gate.sample().is_some_and(|(id, _)| *id == round));
    let _ = timeout(COIN_TIMEOUT, drawn).await.map(drop);
    let sample = backend
        .index
        .sample(round)
        .ok_or_else(|| refuse(Reason::TryAgain, "it lacks this round's coin"))?;

    // Each member gets one check at a time, so that none can take more than its share of the processor.
    let _turn = quota
        .witnessing
        .try_lock()
        .map_err(|_| refuse(Reason::TryAgain, "it is busy with this member"))?;
    let (mut probes, mut excused): (Vec<Probe>, Vec<BlobId>) = Default::default();
    let mut claimed = offer.excused.iter().peekable();
    for (number, probe) in (0..).zip(sample.probes(seat)) {
        match claimed.next_if_eq(&&number) {
            Some(_) => excused.push(probe.id()),
            None => probes.push(probe),
        }
    }
    for page in excused.chunks(PAGE) {
        let statuses = backend.index.newest_statuses(page).await.map_err(no_chain)?;
        if statuses.iter().any(|status| status.state != BlobState::Invalid) {
            return Err(refuse(Reason::BadData, "a blob that was left out is not marked invalid"));
        }
    }
    channel.send_response(response::Kind::Done(wire::Empty {})).await?;
    for probe in probes {
        let (id, evidence) = (probe.id(), channel.receive_body(probe.evidence_len()).await?);
        if !compute(move || probe.check(&evidence)).await {
            return Err(refuse(Reason::BadData, format_args!("the evidence for {id} is wrong")));
        }
    }
    Ok(backend.key.sign(
        committee.domain(),
        &Statement::Kept { epoch: sample.committee().epoch(), round, seat },
    ))
}
