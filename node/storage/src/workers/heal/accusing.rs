//! Having a blob thrown out that healing has found to be inconsistent.

use floe_chain::BlobState;
use floe_codec::Inconsistency;
use floe_proto::{
    Committee, Invalidity, Quorum, Seat, Statement,
    wire::{self, gossip},
};
use futures::{StreamExt as _, stream};

use super::{HealError, Healer};
use crate::workers::invalid;

/// Members that are sent a proof at once. It may run to megabytes.
const PARALLEL: usize = 8;

/// Shows a proof to members until more shards than may lie have attested, and has the chain mark
/// the blob.
pub(super) async fn accuse(
    healer: &Healer,
    committee: &Committee,
    proof: Inconsistency,
) -> Result<(), HealError> {
    let (id, epoch, domain) = (proof.id(), committee.epoch(), committee.domain());
    tracing::warn!(%id, "a blob is encoded inconsistently");
    let statement = Statement::Invalid { epoch, blob: id };
    let mut attestations = Quorum::of_one_honest(committee);
    if let Some(seat) = healer.index.seat(committee) {
        attestations.add(seat, healer.key.sign(domain, &statement));
    }
    let ask = |seat: Seat| {
        let (peer, bytes) = (committee.peer_id(seat), proof.bytes().clone());
        let answer = healer.network.accuse(peer, epoch, id, proof.axis(), bytes);
        async move { (seat, answer.await) }
    };
    let mut answers =
        stream::iter(healer.sources.seats(committee)).map(ask).buffer_unordered(PARALLEL);
    while !attestations.is_reached() {
        match answers.next().await {
            Some((seat, Ok(signature))) => {
                attestations.add_if_valid(seat, &statement, signature);
            }
            Some(_) => {}
            // Members don't attest to what another node has had marked meanwhile.
            None if healer.index.newest_status(id).await?.state != BlobState::Certified => {
                return Ok(());
            }
            None => return Err(HealError::Unattested(attestations.weight())),
        }
    }
    drop(answers);
    let certificate =
        Invalidity::aggregate(committee, id, attestations.answers()).expect("f + 1 is not 0");
    let kind = Some(gossip::Kind::Invalidity((&certificate).into()));
    healer.network.publish(wire::Gossip { kind }).await;
    Ok(invalid::submit(&healer.index, &healer.account, &certificate).await?)
}
