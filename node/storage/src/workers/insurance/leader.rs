//! Getting decisions signed and onto the chain. Members take turns at that, and the first one mostly succeeds.

use std::{sync::Arc, time::Duration};

use floe_challenge::{Combiner, Reports, coin_id};
use floe_p2p::{PeerError, compute};
use floe_proto::{
    Committee, PeerId, Seat, join_signatures,
    wire::{self, Agenda},
};
use futures::{StreamExt as _, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::{
    InsuranceDriver, lock,
    reports::{Business, decision_of},
};
use crate::workers::signatures;

/// After each such time, twice as many members try to lead.
const TURN: Duration = Duration::from_secs(4);
/// How long a member that has signed leaves it to that proposal's leader to get the decision into a block.
const RELAY_TIME: Duration = Duration::from_secs(45);
/// The first and the longest pause after a try that came to nothing. It doubles in between.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(30));
/// How long further reports are waited for once there are those of a quorum, and how long signatures are.
const STRAGGLERS: Duration = Duration::from_millis(300);
const SIGNING_TIME: Duration = Duration::from_secs(30);

pub(super) async fn run(driver: &Arc<InsuranceDriver>) {
    let (mut views, mut observed, mut ticks) =
        (driver.state.view.subscribe(), driver.state.observed.subscribe(), driver.index.clock());
    // The serial number of the next decision, and since when the member has had business for it.
    let mut waiting: Option<(u64, Instant)> = None;
    // The business of the last try, when that may be tried again, and the pause after that.
    let mut tried: Option<(Business, Instant, Duration)> = None;
    loop {
        let (view, committee) = (driver.view().await, driver.index.committee());
        let (serial, seat) = (view.table.counters.decisions, driver.index.seat(&committee));
        let business = seat.map(|_| driver.business(&view)).unwrap_or_default();
        drop(view);
        waiting.take_if(|(known, _)| *known != serial || business.0.is_empty());
        tried.take_if(|(known, ..)| *known != business);
        let due = seat.filter(|_| !business.0.is_empty()).map(|seat| {
            let turn = waiting.get_or_insert((serial, Instant::now())).1
                + delay(driver, &committee, seat, serial);
            let signed = lock(&driver.state.turns)
                .signed
                .filter(|(subject, _)| *subject == (serial, business.0[0].round));
            let relayed = signed.map(|(_, at)| at + RELAY_TIME);
            [relayed, tried.as_ref().map(|(_, next, _)| *next)]
                .into_iter()
                .flatten()
                .fold(turn, Instant::max)
        });
        if due.is_some_and(|due| due <= Instant::now()) {
            let mut is_decided = false;
            for agenda in &business.0 {
                is_decided =
                    is_decided || Box::pin(lead(driver, &committee, *agenda)).await.is_some();
            }
            lock(&driver.state.turns).fruitless = (!is_decided).then(|| business.clone());
            let pause = tried.map_or(RETRY.0, |(.., pause)| pause);
            tried = Some((business, Instant::now() + pause, RETRY.1.min(2 * pause)));
            continue;
        }
        tokio::select! {
            _ = views.changed() => {}
            // Observations come in bursts.
            _ = observed.changed() => sleep(Duration::from_millis(20)).await,
            _ = ticks.changed() => {}
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
        }
    }
}

/// How long a member leaves a decision to those before it. If too few are connected, it may as well find that out at once.
fn delay(driver: &InsuranceDriver, committee: &Committee, own: Seat, serial: u64) -> Duration {
    let mut seats = Vec::from_iter(committee.seats());
    seats.rotate_left((serial % committee.members().len() as u64) as usize);
    seats.retain(|seat| *seat == own || driver.network.is_connected(committee.peer_id(*seat)));
    let rank = seats.iter().position(|seat| *seat == own).unwrap_or(0);
    if committee.weight(seats) < committee.shards().quorum() {
        Duration::ZERO
    } else {
        TURN * (rank + 1).ilog2()
    }
}

/// The reports of a quorum, and of as many more members as answer soon after.
async fn gather(
    driver: &InsuranceDriver,
    committee: &Arc<Committee>,
    agenda: Agenda,
) -> Option<Reports> {
    let own = driver.index.seat(committee)?;
    let ask = |seat: Seat| async move {
        match seat == own {
            true => driver.report(agenda).await.ok(),
            false => driver.network.report(committee.peer_id(seat), agenda).await.ok(),
        }
    };
    let connected = Vec::from_iter(
        committee
            .seats()
            .filter(|seat| *seat == own || driver.network.is_connected(committee.peer_id(*seat))),
    );
    (committee.weight(connected.iter().copied()) >= committee.shards().quorum()).then_some(())?;
    let mut answers: FuturesUnordered<_> = connected.into_iter().map(ask).collect();
    let (mut reports, mut deadline) = (Reports::new(agenda), Instant::now() + SIGNING_TIME);
    while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
        let (Some(report), members) = (answer, committee.clone()) else { continue };
        reports = compute(move || {
            let _ = reports.add(&members, report);
            reports
        })
        .await;
        if reports.has_quorum(committee) {
            deadline = deadline.min(Instant::now() + STRAGGLERS);
        }
    }
    reports.has_quorum(committee).then_some(reports)
}

/// Tries once to get a decision on an agenda into a block.
async fn lead(driver: &InsuranceDriver, committee: &Arc<Committee>, agenda: Agenda) -> Option<()> {
    let reports = gather(driver, committee, agenda).await?;
    let seeded = driver.view().await.table.counters.seeded;
    let (members, coin) = (committee.clone(), coin_id(&agenda, seeded).zip(driver.coin_key()));
    let (agreed, proof, reports) = compute(move || {
        let proof = coin.and_then(|(id, key)| {
            Combiner::default().combine(&key.scheme(&members, id), &members, &reports.shares())
        });
        (reports.agreed(&members), proof, reports.to_wire())
    })
    .await;
    let decision =
        decision_of(agenda, agreed?, proof.map(|proof| proof.coin().0).unwrap_or_default())?;
    let proposal = wire::Proposal {
        agenda: Some(agenda),
        reports: reports.len() as u32,
        coin: proof.map(|proof| proof.to_bytes()).unwrap_or_default(),
    };
    let ask = |peer: PeerId| driver.network.propose(peer, proposal.clone(), &reports);
    let signing = signatures::collect(
        (&driver.index, &driver.key),
        committee,
        decision.statement(),
        ask,
        |error| *error != PeerError::Closed,
    );
    let (signers, signature) =
        join_signatures(committee, &timeout(SIGNING_TIME, signing).await.ok()??)?;
    let outcome = driver.account.decide(&decision, &signers, signature).await;
    let _ = driver.refresh().await;
    // A decision is void once its epoch is over, and is then made again.
    let has_ended = |error: &floe_chain::ChainError| {
        error.revert().is_some() && driver.index.committee().epoch() != committee.epoch()
    };
    outcome
        .inspect_err(|error| {
            if !has_ended(error) {
                driver.note_unless_outdated("send a decision on insured storage", error)
            }
        })
        .ok()
}
