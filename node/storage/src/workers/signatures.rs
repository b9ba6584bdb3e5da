//! Asking the other members for their signatures, until those are a quorum's.

use std::{collections::BTreeMap, time::Duration};

use backon::{ExponentialBuilder, Retryable as _};
use floe_p2p::{PeerError, compute};
use floe_proto::{Committee, PeerId, Quorum, Seat, SecretKey, Signature, Statement};
use futures::{StreamExt as _, stream};

use crate::index::Index;

/// The members that are asked at once. As many again are added as may never answer.
const CONCURRENT_WITNESSES: usize = 4;
/// The pause before a member is asked again doubles from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(10));

/// Collects a quorum's signatures over `statement`, the node's own among them. A member is asked until it signs, or
/// until `is_final` holds for its error. Returns `None` once too many have refused or have signed falsely.
pub(super) async fn collect<F: Future<Output = Result<Signature, PeerError>>>(
    (index, key): (&Index, &SecretKey),
    committee: &Committee,
    statement: Statement<'static>,
    ask: impl Fn(PeerId) -> F,
    is_final: impl Fn(&PeerError) -> bool,
) -> Option<BTreeMap<Seat, Signature>> {
    let own = index.seat(committee)?;
    let backoff = ExponentialBuilder::new()
        .with_min_delay(PAUSE.0)
        .with_max_delay(PAUSE.1)
        .without_max_times();
    let (ask, is_final) = (&ask, &is_final);
    let show = move |witness: Seat| async move {
        let peer = committee.peer_id(witness);
        let asking = (move || ask(peer)).retry(backoff).when(move |error| !is_final(error));
        (
            witness,
            asking
                .notify(move |error, _| tracing::debug!(%peer, %error, "a member did not sign"))
                .await,
        )
    };
    // Each member starts after its own seat, so that the checking is spread over all.
    let mut others: Vec<Seat> = committee.seats().collect();
    others.rotate_left(own.0.into());
    let width = CONCURRENT_WITNESSES + most_silent(committee);
    let mut answers = stream::iter(others.split_off(1)).map(show).buffer_unordered(width);
    let (mut signed, mut unanswered) =
        (Quorum::new(committee), committee.shards().get() - committee.weight([own]));
    signed.add(own, key.sign(committee.domain(), &statement));
    loop {
        if signed.is_reached() {
            signed = compute(move || {
                signed.retain_valid(&statement);
                signed
            })
            .await;
        }
        if signed.is_reached() {
            return Some(signed.answers().clone());
        } else if signed.weight() + unanswered < signed.needed() {
            return None;
        }
        let (witness, answer) = answers.next().await?;
        unanswered -= committee.weight([witness]);
        match answer {
            Ok(signature) => signed.add(witness, signature),
            Err(error) => {
                tracing::debug!(peer = %committee.peer_id(witness), %error, "a member refused to sign")
            }
        }
    }
}

/// The most members that can own no more than `f` shards.
fn most_silent(committee: &Committee) -> usize {
    let mut weights: Vec<usize> = committee.seats().map(|seat| committee.weight([seat])).collect();
    weights.sort_unstable();
    let totals = weights.into_iter().scan(0, |total, weight| {
        *total += weight;
        Some(*total)
    });
    totals.take_while(|total| *total <= committee.shards().faulty()).count()
}
