//! Showing the node's slivers to the other members, until a quorum has signed for them.

use std::{sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable as _};
use bytes::Bytes;
use floe_chain::BlobState;
use floe_challenge::{Probe, Sample};
use floe_codec::{Axis, BlobId};
use floe_p2p::compute;
use floe_proto::{Quorum, Seat, Statement, StorageCertificate, wire};
use futures::{StreamExt as _, TryStreamExt as _, stream};

use super::{ChallengeDriver, ChallengeError};

/// The members that are sent the evidence at once. As many again are added as may never answer.
const CONCURRENT_WITNESSES: usize = 16;
/// The pause before a member is asked again doubles from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(10));
/// Blobs whose evidence is made at once.
const AT_ONCE: usize = 2;

pub(super) async fn pass(
    driver: Arc<ChallengeDriver>,
    round: [u8; 32],
    sample: Arc<Sample>,
    seat: Seat,
) -> Result<(), ChallengeError> {
    let (committee, driver) = (sample.committee(), &*driver);
    let evidence = gather(driver, sample.probes(seat)).await;
    driver.metrics.is_lacking.set(matches!(evidence, Err(ChallengeError::Lacking(_))).into());
    let (excused, body) = evidence?;
    let offer = wire::Evidence { round: round.to_vec().into(), seat: seat.0.into(), excused };
    let statement = Statement::Kept { epoch: committee.epoch(), round, seat };

    let ask = async |witness: Seat| {
        let (peer, key) = (committee.peer_id(witness), committee.member(witness).key);
        match driver.network.send_evidence(peer, offer.clone(), &body).await {
            Ok(signature) if signature.verify(committee.domain(), &statement, &[key]) => {
                Ok((witness, signature))
            }
            outcome => Err(outcome.err()),
        }
    };
    let backoff = ExponentialBuilder::new()
        .with_min_delay(PAUSE.0)
        .with_max_delay(PAUSE.1)
        .without_max_times();
    let show = |witness: Seat| {
        let ask = &ask;
        (move || ask(witness)).retry(backoff).notify(move |error, _| {
            tracing::debug!(peer = %committee.peer_id(witness), ?error, "a member did not sign for the evidence")
        })
    };
    // Each member starts after its own seat, so that the checking is spread over all.
    let mut others: Vec<Seat> = committee.seats().collect();
    others.rotate_left(seat.0.into());
    let width = CONCURRENT_WITNESSES + most_silent(&sample);
    let mut answers = stream::iter(others.split_off(1)).map(show).buffer_unordered(width);
    let mut signed = Quorum::new(committee);
    signed.add(seat, driver.key.sign(committee.domain(), &statement));
    while !signed.is_reached()
        && let Some(Ok((witness, signature))) = answers.next().await
    {
        signed.add(witness, signature);
    }
    drop(answers);
    let certificate = StorageCertificate::aggregate(committee, seat, signed.answers())
        .expect("it has its own signature");
    Ok(driver.account.pass(&certificate).await?)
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
async fn gather(
    driver: &ChallengeDriver,
    probes: Vec<Probe>,
) -> Result<(Vec<u32>, Vec<Bytes>), ChallengeError> {
    let holdings = driver.store.holdings(probes.iter().map(Probe::id).collect()).await?;
    let (mut held, mut excused): (Vec<Probe>, Vec<u32>) = Default::default();
    for ((number, probe), holding) in (0..).zip(probes).zip(holdings) {
        if holding.is_some_and(|holding| holding.lacking(Axis::Primary, probe.shards()).is_empty())
        {
            held.push(probe);
        } else if driver.index.newest_status(probe.id()).await?.state == BlobState::Invalid {
            excused.push(number);
        } else {
            // The healer may not know of it yet, if its entry was damaged.
            driver.store.queue_lacking(vec![probe.id()], probe.shards(), false).await?;
            return Err(ChallengeError::Lacking(probe.id()));
        }
    }
    let answer = async |probe: Probe| {
        let (id, shards): (BlobId, _) = (probe.id(), probe.shards().to_vec());
        let stored = driver.store.get(id, Some(Axis::Primary), &shards).await?;
        let check = move || {
            probe.answer(&Vec::from_iter(
                stored.iter().filter_map(|found| found.checked(id, probe.layout())),
            ))
        };
        let evidence = compute(check).await;
        if evidence.is_none() {
            driver.store.discard(id, shards).await;
        }
        evidence.ok_or(ChallengeError::Lacking(id))
    };
    Ok((excused, stream::iter(held).map(answer).buffered(AT_ONCE).try_collect().await?))
}
