//! Answering an owner's audit.

use std::{convert::Infallible, pin::pin, time::Duration};

use bytes::Bytes;
use floe_codec::ShardIndex;
use floe_p2p::{Channel, compute};
use floe_proto::{
    PeerKey,
    audit::{Challenge, Prover},
    wire::{self, Reason, response},
};
use tokio::time::timeout;

use super::{Service, Stop, batches, refuse};

const BATCH_BYTES: usize = 1 << 20;
const HEARTBEAT: Duration = Duration::from_secs(2);

pub(super) async fn answer(
    service: &Service,
    channel: &mut Channel,
) -> Result<wire::AuditAnswer, Stop> {
    let (backend, salt): (_, [u8; 32]) = (&service.backend, rand::random());
    channel.send_response(response::Kind::Salt(salt.to_vec().into())).await?;
    let (message, committee) = (channel.receive().await?, backend.index.committee());
    let (challenge, signer) =
        Challenge::verify(&message, &committee, backend.identity.public(), salt)?;
    let _place = backend
        .audits
        .places
        .admit(&service.requester)
        .ok_or_else(|| refuse(Reason::TryAgain, "it is busy with audits"))?;
    let mut proving = pin!(prove(service, &challenge, signer));
    loop {
        match timeout(HEARTBEAT, &mut proving).await {
            Ok(prover) => return Ok(prover?.finish(&backend.identity, &committee)),
            // The heartbeat fails if the asker has gone, which ends the work.
            Err(_) => channel.send_response(response::Kind::Working(wire::Empty {})).await?,
        }
    }
}

async fn prove<'a>(
    service @ Service { backend, .. }: &Service,
    challenge: &'a Challenge,
    signer: PeerKey,
) -> Result<Prover<'a>, Stop> {
    let (mut prover, mut first, nonce) = (Prover::new(challenge), 0, challenge.nonce());
    for (id, asked) in challenge.blobs() {
        let id = *id;
        backend.audits.take(signer, 0).await;
        if let Some(holding) = backend.store.holding(id).await? {
            let held =
                Vec::from_iter(asked.iter().copied().filter(|shard| holding.whole.contains(shard)));
            let each = holding.layout.shard_len();
            for batch in batches(&held, each, BATCH_BYTES) {
                backend.audits.take(signer, batch.len() * each).await;
                let _room = service.reserve(batch.len() * each).await;
                let records = backend.store.records(id, batch).await?;
                backend.metrics.audited_bytes.inc_by((batch.len() * each) as u64);
                let prove = move |(shard, record): (ShardIndex, Bytes)| {
                    (shard, nonce.prove((id, shard), [Ok::<_, Infallible>(record)]))
                };
                for (shard, Ok(proof)) in
                    compute(move || Vec::from_iter(records.into_iter().map(prove))).await
                {
                    prover.add(first + asked.partition_point(|before| *before < shard), proof);
                }
            }
        }
        first += asked.len();
    }
    Ok(prover)
}
