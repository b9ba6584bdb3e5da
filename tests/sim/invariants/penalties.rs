//! No honest node loses stake or a deposit, within the assumptions of `docs/security.md`.

use std::{ops::Range, time::Duration};

use floe_chain::{Chain, insurance::SectorState};
use floe_proto::Rounds;

use super::View;
use crate::{
    model::{self, Subject},
    process::{self, BEGINNING},
    programs::Site,
    timeline,
};

/// Two times on the chain, as times since the beginning of the run.
fn span(start: u64, end: u64) -> Range<Duration> {
    Duration::from_secs(start).saturating_sub(BEGINNING)
        ..Duration::from_secs(end).saturating_sub(BEGINNING)
}

/// Compares two views that follow one another. The operator never unstakes, so only slashing lowers a stake.
pub(super) fn check_stake(site: &Site, before: &View, after: &View) {
    for (node, pools) in before.pools.iter().zip(&after.pools).enumerate() {
        let (Some(old), Some(new)) = pools else { continue };
        if new.staked + new.locked + new.withdrawable >= old.staked + old.locked + old.withdrawable
            && new.misses <= old.misses
        {
            continue;
        }
        timeline::note(format_args!(
            "node{node} has been slashed for epoch {}",
            before.clock.epoch
        ));
        if !site.is_honest(node) {
            timeline::count("slashes of faulty nodes");
        } else if before.clock.rounds.is_some_and(|rounds| is_excused(node, rounds)) {
            timeline::count("slashes of honest nodes that had too many faults");
        } else {
            timeline::fail(format_args!(
                "the honest node{node} has lost stake: {:?}",
                before.clock.rounds
            ));
        }
    }
}

/// Whether a node had faults in more than a third of the rounds that count, or in its time to appeal.
fn is_excused(node: usize, Rounds { schedule, list, .. }: Rounds) -> bool {
    let Some(list) = list else { return false };
    model::with(|model| {
        let is_undisturbed = |round: &u8| {
            let start = schedule.start(*round);
            !model.is_disturbed(
                Subject::Machine(node),
                &span(start - schedule.lead(), schedule.deadline(start)),
            )
        };
        let undisturbed =
            (0..schedule.rounds).filter(|round| list.counts(*round)).filter(is_undisturbed).count();
        let appeal = span(schedule.list_time(), 0).start..process::now();
        model.is_beyond_assumptions
            || undisturbed < list.needed()
            || model.is_kept_from_chain(node, &appeal)
    })
}

/// A sector keeps its deposit if its node is honest, and gets each transaction into a block within three rounds.
pub(super) fn may_lose_deposit(site: &Site, node: usize) -> bool {
    let longest = model::with(|model| model.longest_disturbance(node));
    !site.is_honest(node) || site.plan.insurance.is_some_and(|period| longest >= 3 * period)
}

pub(super) async fn check_deposits(site: &Site, chain: &Chain) {
    for (index, node) in site.nodes.iter().enumerate() {
        for id in chain.sectors_of(site.founder.address(), node.gas_address()).await.unwrap() {
            if chain.sector_state(id).await.unwrap() == SectorState::Confiscated
                && !may_lose_deposit(site, index)
            {
                timeline::fail(format_args!(
                    "the honest node{index} has lost the deposit of sector {id}"
                ));
            }
        }
    }
}
