//! Showing the node's slivers to the other members, until a quorum has signed for them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use floe_chain::BlobState;
use floe_challenge::{Probe, Sample};
use floe_codec::{Axis, BlobId};
use floe_p2p::compute;
use floe_proto::{Quorum, Seat, Statement, StorageCertificate, wire};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use tokio::time::sleep;

use crate::{context::Context, heal::Setback};

/// Members that are sent the evidence at one time, beside those with `f` shards that may never answer.
const AUDIENCE: usize = 16;
/// The pause before a member is asked again doubles from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(10));
/// Blobs whose evidence is made at once.
const AT_ONCE: usize = 2;

pub(super) async fn pass(
    context: Arc<Context>,
    round: [u8; 32],
    sample: Arc<Sample>,
    seat: Seat,
) -> Result<(), Setback> {
    let (committee, context) = (sample.committee(), &*context);
    let evidence = gather(context, sample.probes(seat)).await;
    context.tally.is_lacking.set(matches!(evidence, Err(Setback::Lacking(_))).into());
    let (excused, body) = evidence?;
    let offer = wire::Evidence { round: round.to_vec().into(), seat: seat.0.into(), excused };
    let statement = Statement::Kept { epoch: committee.epoch(), round, seat };

    let show = async |witness: Seat| {
        let (peer, mut pause) = (committee.peer_id(witness), PAUSE.0);
        loop {
            match context.challenging.show(peer, offer.clone(), &body).await {
                Ok(signature)
                    if signature.verify(
                        committee.domain(),
                        &statement,
                        &[committee.member(witness).key],
                    ) =>
                {
                    return (witness, signature);
                }
                outcome => {
                    tracing::debug!(%peer, error = ?outcome.err(), "a member did not sign for the evidence")
                }
            }
            sleep(pause).await;
            pause = PAUSE.1.min(2 * pause);
        }
    };
    // Each starts after its own seat, so that the checking is spread over all.
    let mut others: Vec<Seat> = committee.seats().collect();
    others.rotate_left(seat.0.into());
    let width = AUDIENCE + most_silent(&sample);
    let mut answers = stream::iter(others.split_off(1)).map(show).buffer_unordered(width);
    let mut signed = Quorum::new(committee);
    signed.add(seat, context.key.sign(committee.domain(), &statement));
    while !signed.is_reached()
        && let Some((witness, signature)) = answers.next().await
    {
        signed.add(witness, signature);
    }
    drop(answers);
    let certificate = StorageCertificate::aggregate(committee, seat, signed.answers())
        .expect("it has its own signature");
    Ok(context.account.pass(&certificate).await?)
}

/// The most members that can own no more than `f` shards.
fn most_silent(sample: &Sample) -> usize {
    let committee = sample.committee();
    let mut weights: Vec<usize> =
        committee.members().map(|(seat, _)| committee.weight([seat])).collect();
    weights.sort_unstable();
    let totals = weights.into_iter().scan(0, |total, weight| {
        *total += weight;
        Some(*total)
    });
    totals.take_while(|total| *total <= committee.shards().faulty()).count()
}

/// The numbers of the probes that are excused, and the evidence for the others.
async fn gather(context: &Context, probes: Vec<Probe>) -> Result<(Vec<u32>, Vec<Bytes>), Setback> {
    let holdings = context.store.holdings(probes.iter().map(Probe::id).collect()).await?;
    let (mut held, mut excused): (Vec<Probe>, Vec<u32>) = Default::default();
    for ((number, probe), holding) in (0..).zip(probes).zip(holdings) {
        if holding.is_some_and(|holding| holding.lacking(Axis::Primary, probe.shards()).is_empty())
        {
            held.push(probe);
        } else if context.view.chain.blob(probe.id()).await?.state == BlobState::Invalid {
            excused.push(number);
        } else {
            return Err(Setback::Lacking(probe.id()));
        }
    }
    let answer = async |probe: Probe| {
        let (id, shards): (BlobId, _) = (probe.id(), probe.shards().to_vec());
        let stored = context.store.get(id, Some(Axis::Primary), &shards).await?;
        let check = move || {
            probe.answer(&Vec::from_iter(
                stored.iter().filter_map(|found| found.checked(id, probe.layout())),
            ))
        };
        let evidence = compute(check).await;
        if evidence.is_none() {
            context.store.discard(id, shards).await;
        }
        evidence.ok_or(Setback::Lacking(id))
    };
    Ok((excused, stream::iter(held).map(answer).buffered(AT_ONCE).try_collect().await?))
}
