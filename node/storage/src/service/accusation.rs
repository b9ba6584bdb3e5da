//! Checking a proof that a blob is inconsistent, and attesting to it.

use std::time::Duration;

use floe_codec::{Inconsistency, Layout};
use floe_p2p::{Channel, compute};
use floe_proto::{
    Epoch, Signature, Statement,
    wire::{self, Reason, response},
};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Service, Stop, committee_in, refuse};

/// The rate of proofs that the node takes from one member, and from all strangers together.
const BYTES_PER_SECOND: f64 = (8 << 20) as f64;
/// The further pause after a proof that fails, or never arrives.
const PENALTY: Duration = Duration::from_secs(1);
/// How long an accuser waits for its turn before it is told to try again.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn attest(
    service @ Service { backend, quota, .. }: &Service,
    accusation: wire::Accusation,
    channel: &mut Channel,
) -> Result<Signature, Stop> {
    let (id, axis) = (wire::blob_id(&accusation.blob_id)?, wire::axis(accusation.part)?);
    let turn = timeout(TURN_TIMEOUT, quota.next_proof.lock()).await;
    let mut next = turn.map_err(|_| refuse(Reason::TryAgain, "it is checking other proofs"))?;
    sleep_until(*next).await;
    let (wanted, (_, length)) = (Epoch(accusation.epoch), backend.certified(id).await?);
    if backend.index.committee().epoch() < wanted {
        backend.index.sync().await;
    }
    let committee = committee_in(backend, wanted, backend.index.committee().epoch()).await?;
    let layout =
        Layout::new(committee.shards(), length).map_err(|error| refuse(Reason::BadData, error))?;

    let len = Inconsistency::byte_len(layout, axis);
    *next = Instant::now() + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND) + PENALTY;
    let _room = service.reserve(len).await;
    channel.send_response(response::Kind::Done(wire::Empty {})).await?;
    let bytes = channel.receive_body(len).await?;
    let verdict = compute(move || Inconsistency::verify(id, layout, axis, bytes)).await;
    verdict.map_err(|error| refuse(Reason::BadData, error))?;
    *next -= PENALTY;

    tracing::info!(%id, "attested that a blob is encoded inconsistently");
    backend.metrics.attested.inc();
    let statement = Statement::Invalid { epoch: committee.epoch(), blob: id };
    Ok(backend.key.sign(committee.domain(), &statement))
}
