//! Getting an epoch's pass list signed and onto the chain, and appealing if that leaves the node out.

use std::time::Duration;

use floe_chain::ChainError;
use floe_p2p::PeerError;
use floe_proto::{PeerId, SignedPassList, Statement, wire};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Verdict, epoch::EpochContext};
use crate::workers::signatures;

const RETRY: Duration = Duration::from_secs(2);

pub(super) async fn run(epoch: &EpochContext<'_>) {
    let (driver, number) = (epoch.driver, epoch.committee.epoch());
    tokio::select! {
        biased;
        _ = epoch.rounds_when(|rounds| rounds.list.is_some()) => {}
        () = Box::pin(post_in_turn(epoch)) => {}
    }
    let verdict = Box::pin(verdict(epoch)).await;
    driver.note_verdict(number, verdict);
}

/// Waits for the node's turn, and then tries until the caller sees a list on the chain. It never returns.
async fn post_in_turn(epoch: &EpochContext<'_>) {
    let (driver, committee, schedule) = (epoch.driver, &epoch.committee, epoch.schedule);
    driver.index.until(schedule.list_time()).await;
    let mut seats = Vec::from_iter(committee.seats());
    seats.rotate_left(committee.epoch().0 as usize % committee.members().len());
    let earlier = seats.into_iter().take_while(|seat| *seat != epoch.seat);
    let rank = earlier.filter(|seat| driver.network.is_connected(committee.peer_id(*seat))).count();
    driver
        .index
        .until(schedule.list_time().saturating_add(rank as u64 * schedule.list_turn()))
        .await;
    // A member that has just started, or has been frozen, may not have seen the list yet.
    driver.index.read_again().await;
    // It may be only this node that knows of too few rounds.
    let (tally, others) = (
        epoch.tally().await,
        committee.peer_ids().filter(|peer| driver.network.is_connected(*peer)),
    );
    if tally.pass_list().is_none() {
        join_all(others.map(|peer| epoch.sync_with(peer, &tally))).await;
    }
    let (mut changes, mut is_noted) = (driver.state.tally.subscribe(), false);
    loop {
        changes.mark_unchanged();
        let signed = tokio::select! {
            signed = propose(epoch) => signed,
            _ = changes.changed() => continue,
        };
        match signed {
            Some(signed) => {
                follow_up(epoch, driver.account.post_list(&signed).await, "post the pass list")
                    .await
            }
            None => {
                let was_held = epoch
                    .rounds()
                    .is_some_and(|rounds| schedule.starts().any(|start| rounds.is_held(start)));
                if was_held
                    && epoch.tally().await.pass_list().is_none()
                    && !std::mem::replace(&mut is_noted, true)
                {
                    driver.note_verdict(committee.epoch(), Verdict::Void);
                }
                let _ = timeout(RETRY, changes.changed()).await;
            }
        }
    }
}

/// Has a quorum sign the list that follows from the node's tally. A member that knows more adds that to the tally.
async fn propose(epoch: &EpochContext<'_>) -> Option<SignedPassList> {
    let (driver, committee, tally) = (epoch.driver, &epoch.committee, epoch.tally().await);
    let (list, proposal) =
        (tally.pass_list()?, wire::Results { is_proposal: true, ..tally.to_wire() });
    let proposal = &proposal;
    let ask = move |peer: PeerId| async move {
        match driver.network.exchange_results(peer, proposal.clone()).await? {
            Ok(signature) => Ok(signature),
            Err(more) => {
                driver.state.add_results(more).await?;
                Err(PeerError::Closed)
            }
        }
    };
    let statement = Statement::Passed { epoch: committee.epoch(), list };
    let signed =
        signatures::collect((&driver.index, &driver.key), committee, statement, ask, |_| false)
            .await?;
    SignedPassList::aggregate(committee, list, &signed)
}

/// Reads the chain again after a call. It is no failure if another node was first.
async fn follow_up(epoch: &EpochContext<'_>, outcome: Result<(), ChainError>, what: &str) {
    if let Err(error) = &outcome
        && !error.is_out_of_turn()
    {
        epoch.driver.metrics.note_error(format_args!("can't {what}: {error}"));
    }
    epoch.driver.index.read_again().await;
    sleep(RETRY).await;
}

/// What the list on the chain means for the node, after its appeal if it has one.
async fn verdict(epoch: &EpochContext<'_>) -> Verdict {
    let (driver, seat) = (epoch.driver, epoch.seat);
    loop {
        let clock = epoch.rounds_when(|rounds| rounds.list.is_some()).await;
        let Some(list) = clock.rounds.and_then(|rounds| rounds.list) else { continue };
        if list.passed.has(seat) {
            return if list.withholding.has(seat) { Verdict::Withholding } else { Verdict::Passed };
        }
        // A node that has lost its own certificates may get them back from the others.
        epoch.sync(&epoch.tally().await).await;
        let Some(certificates) = epoch.tally().await.appeal(&list, seat) else {
            let is_excused = driver.index.copying().await.is_ok_and(|copying| copying.has(seat));
            return if is_excused { Verdict::Excused } else { Verdict::Failed };
        };
        let outcome = driver.account.appeal(clock.epoch, seat, &certificates).await;
        follow_up(epoch, outcome, "appeal against the pass list").await;
    }
}
