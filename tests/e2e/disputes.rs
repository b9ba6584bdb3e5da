//! Disputes in the insurance contract: a dishonest committee takes no honest deposit and hides no loss, and a provider that
//! has lost data does not get away.

use std::collections::BTreeSet;

use floe_chain::insurance::{FileState, SectorId, SectorState};
use floe_proto::{
    Address, U256,
    wire::{Findings, Placement},
};
use floe_testnet::DevChain as _;

use crate::{
    deciders::{Deciders, UNIT, entry},
    gas::GAS_PRICE,
    harness::block_on,
    world::{assert_refused, eth},
};

const ONE: SectorId = SectorId(1);
const TWO: SectorId = SectorId(2);

#[test]
fn a_listed_sector_keeps_its_deposit_through_a_day_of_full_blocks_and_a_halt_but_not_without_the_data()
 {
    block_on(async {
        let mut market = Deciders::new(&[1], |_| ()).await;
        let id = market.insure(1, UNIT, 1, 40).await;
        let period = market.table().await.sectors.policy.period;
        market.pass(1, &[ONE]).await;
        // Only the committee's transactions get in for a day, and then the chain stands still for a month.
        market.pass(3, &[ONE]).await;
        market.chain().pass_time(120 * period.as_secs()).await.unwrap();
        market.pass(1, &[ONE]).await;
        let (dispute, prover) = (market.table().await.disputes[0], market.operator(ONE));
        let mut proof = market.proof(&dispute, 0);
        assert_refused(prover.answer_dispute(dispute.id, 1, &proof).await, "not due");
        assert_refused(prover.answer_dispute(dispute.id, 0, &proof[1..]).await, "does not match");
        proof[0][0] ^= 1;
        assert_refused(prover.answer_dispute(dispute.id, 0, &proof).await, "does not match");
        market.answer(&[ONE]).await;
        market.pass(2, &[]).await;
        assert_eq!(market.wealth(ONE).await[0], eth(10));

        let before = market.world.balance(market.owner().address()).await;
        market.pass(5, &[ONE]).await;
        assert_eq!(
            (market.wealth(ONE).await[0], market.file(id).await.state),
            (eth(10), FileState::Insured)
        );
        market.pass(1, &[ONE]).await;
        assert_eq!(
            (market.wealth(ONE).await[0], market.file(id).await.state),
            (U256::ZERO, FileState::Lost)
        );
        assert_eq!(market.world.balance(market.owner().address()).await, before + eth(1));
    });
}

#[test]
fn a_sector_declines_what_a_dishonest_committee_has_assigned_to_it_and_no_held_file_is_paid_for() {
    block_on(async {
        let mut market = Deciders::new(&[1], |_| ()).await;
        let (held, never_sent) =
            (market.insure(1, 100, 1, 40).await, market.insure(2, 100, 1, 40).await);
        let replicas = Vec::from_iter(
            market.holders(never_sent).await.into_iter().map(|(replica, _)| replica),
        );
        market.pass(3, &[]).await;
        market.open_round().await;
        market
            .decide(
                Findings {
                    failed: vec![entry(ONE, replicas[0])],
                    lost: vec![held.0],
                    ..Findings::default()
                },
                true,
            )
            .await;
        market.owner().decline_replicas(&replicas).await.unwrap();
        assert_eq!(
            market.holders(never_sent).await.len(),
            4,
            "only its prover declines for a sector"
        );
        market.operator(ONE).decline_replicas(&replicas).await.unwrap();
        market.pass(1, &[]).await;

        // A replica is said to have moved, and the sector is accused of lacking it and one that it was never assigned.
        let (first, other) = (market.holders(held).await[0].0, market.holders(held).await[1].0);
        market.add_sector(1).await;
        market.open_round().await;
        market
            .decide(
                Findings {
                    moved: vec![entry(TWO, first)],
                    failed: vec![entry(TWO, other)],
                    ..Findings::default()
                },
                true,
            )
            .await;
        assert!(market.table().await.disputes.is_empty());
        market.pass(4, &[TWO]).await;
        market.operator(TWO).decline_replicas(&[first]).await.unwrap();
        market.operator(ONE).decline_replicas(&[first, other]).await.unwrap();
        market.pass(6, &[]).await;
        assert_eq!(market.holders(held).await[..2], [(first, ONE), (other, ONE)]);
        assert_eq!([market.wealth(ONE).await[0], market.wealth(TWO).await[0]], [eth(10); 2]);
        assert_eq!(
            [market.file(held).await.state, market.file(never_sent).await.state],
            [FileState::Insured, FileState::NotUploaded]
        );
    });
}

#[test]
fn an_owner_who_asks_is_paid_for_a_loss_that_the_committee_hides_and_pays_for_the_answers_otherwise()
 {
    block_on(async {
        let mut market = Deciders::new(&[2; 6], |_| ()).await;
        let id = market.insure(1, 2 * UNIT, 1, 40).await;
        let (owner, file, holder) = (market.owner(), market.file(id).await, market.operator(ONE));
        assert_refused(holder.demand_proof(&file, [1; 32]).await, "another wallet");
        owner.demand_proof(&file, [1; 32]).await.unwrap();
        assert_refused(owner.demand_proof(&file, [2; 32]).await, "not due");
        let (demand, before) =
            (market.table().await.disputes[0], market.world.balance(holder.address()).await);
        holder.answer_dispute(demand.id, 3, &market.proof(&demand, 3)).await.unwrap();
        assert_refused(
            holder.answer_dispute(demand.id, 3, &market.proof(&demand, 3)).await,
            "not due",
        );
        assert_eq!(market.table().await.disputes[0].needed, 1);
        holder.answer_dispute(demand.id, 0, &market.proof(&demand, 0)).await.unwrap();
        assert!(market.world.balance(holder.address()).await > before);
        market.pass(6, &[]).await;
        assert_eq!(market.file(id).await.state, FileState::Insured);

        // One segment of four is left, and the committee has vanished.
        owner.demand_proof(&file, [3; 32]).await.unwrap();
        let (demand, before) =
            (market.table().await.disputes[0], market.world.balance(owner.address()).await);
        holder.answer_dispute(demand.id, 1, &market.proof(&demand, 1)).await.unwrap();
        let guilty = BTreeSet::from_iter(
            market
                .holders(id)
                .await
                .into_iter()
                .filter(|(replica, _)| file.segment_of(*replica) != 1)
                .map(|(_, sector)| sector),
        );
        for _ in 0..5 {
            assert_eq!(market.file(id).await.state, FileState::Insured);
            market.open_round().await;
        }
        assert_eq!(
            (market.file(id).await.paid_out, market.world.balance(owner.address()).await),
            (eth(1), before + eth(1))
        );
        for (sector, record) in market.table().await.sectors.iter() {
            assert_eq!(record.standing == SectorState::Confiscated, guilty.contains(&sector));
        }
    });
}

#[test]
fn a_sector_that_has_lost_its_data_does_not_escape_by_being_disabled_and_one_that_has_not_is_refunded()
 {
    block_on(async {
        for has_data in [true, false] {
            let mut market = Deciders::new(&[1], |_| ()).await;
            let id = market.insure(1, 100, 1, 40).await;
            market.pass(5, &[]).await;
            market.add_sector(1).await;
            market.operator(ONE).disable_sector(ONE).await.unwrap();
            assert_refused(market.operator(ONE).disable_sector(ONE).await, "not due");
            let moved = market
                .holders(id)
                .await
                .into_iter()
                .map(|(replica, _)| entry(TWO, replica))
                .collect();
            market.decide(Findings { moved, ..Findings::default() }, false).await;
            assert_eq!(market.table().await.replicas_of(ONE).len(), 4);
            market.pass(5, if has_data { &[] } else { &[ONE] }).await;
            assert!(market.table().await.replicas_of(ONE).is_empty());
            for is_closed in [false, has_data] {
                market.decide(Findings { drained: vec![1], ..Findings::default() }, false).await;
                assert_eq!(
                    market.chain().sector_state(ONE).await.unwrap() == SectorState::Closed,
                    is_closed
                );
                market.pass(1, &[]).await;
            }
            let state = market.chain().sector_state(ONE).await.unwrap();
            assert_eq!(
                state,
                if has_data { SectorState::Closed } else { SectorState::Confiscated }
            );
            assert_eq!(market.wealth(ONE).await[1] > eth(10), has_data);
        }
    });
}

#[test]
fn an_owner_with_half_of_the_sectors_who_destroys_them_collects_less_than_it_loses() {
    block_on(async {
        let (mut market, own) = (Deciders::new(&[2; 4], |_| ()).await, [ONE, TWO]);
        // It adds files, and keeps those whose replicas are all drawn into its own sectors.
        let mut kept = Vec::new();
        for seed in 0..40 {
            let id = market.insure(seed, 32, 1, 40).await;
            match market.holders(id).await.iter().all(|(_, sector)| own.contains(sector)) {
                true => kept.push(id),
                false => market.owner().discard_insured(id).await.unwrap(),
            }
        }
        market.pass(5, &[]).await;
        let before = market.world.balance(market.owner().address()).await;
        market.pass(6, &own).await;
        let collected = market.world.balance(market.owner().address()).await - before;
        let left = market.wealth(ONE).await[0] + market.wealth(TWO).await[0];
        assert!(
            !kept.is_empty() && collected == eth(kept.len() as u128) && collected + left < eth(40),
            "{collected} {left}"
        );
    });
}

#[test]
fn one_call_refuses_all_that_a_round_assigns_and_a_file_that_nobody_took_is_not_paid_for() {
    block_on(async {
        let mut market = Deciders::new(&[4], |_| ()).await;
        let held = market.insure(1, 32, 1, 40).await;
        market.pass(5, &[]).await;
        market.add_sector(4).await;
        let moved = market
            .holders(held)
            .await
            .into_iter()
            .map(|(replica, _)| entry(TWO, replica))
            .collect();
        market.decide(Findings { moved, ..Findings::default() }, false).await;
        let early = market.add(2, 32, 3, 40).await.unwrap();
        market.place(early, &[ONE]).await;
        let firm_in = market.table().await.status.round + 5;
        assert_refused(market.operator(ONE).refuse_replicas(TWO, firm_in).await, "another wallet");
        assert_refused(market.operator(ONE).refuse_replicas(ONE, firm_in - 5).await, "not due");
        let late = market.add(3, 32, 3, 40).await.unwrap();
        market.place(late, &[ONE]).await;
        market.owner().demand_proof(&market.file(late).await, [1; 32]).await.unwrap();
        market.open_round().await;
        market
            .decide(
                Findings {
                    failed: vec![entry(TWO, market.holders(early).await[0].0)],
                    ..Findings::default()
                },
                true,
            )
            .await;
        market.operator(TWO).refuse_replicas(TWO, firm_in).await.unwrap();
        assert!(market.table().await.replicas_of(TWO).is_empty());
        assert!(!market.chain().sector(TWO).await.unwrap().is_drawn);
        // The first sector is liable again, and for it the replicas are firm.
        let replicas = market.table().await.replicas_of(ONE).to_vec();
        market.operator(ONE).decline_replicas(&replicas).await.unwrap();
        assert_eq!(market.table().await.replicas_of(ONE).len(), 4);
        market.decide(Findings { lost: vec![early.0], ..Findings::default() }, false).await;
        for _ in 0..6 {
            market.open_round().await;
        }
        assert_eq!(
            [market.file(early).await.state, market.file(late).await.state],
            [FileState::NotUploaded; 2]
        );
        assert_eq!(
            (market.wealth(TWO).await[0], market.table().await.status.owed),
            (eth(40), U256::ZERO)
        );
    });
}

#[test]
fn neither_files_that_are_whole_nor_demands_on_files_that_have_ended_hold_anything_up() {
    block_on(async {
        let mut market = Deciders::new(&[2], |_| ()).await;
        let (id, ending) = (market.insure(1, 32, 1, 40).await, market.insure(2, 32, 1, 4).await);
        market.pass(1, &[]).await;
        let false_claims = || Findings { lost: vec![id.0; 100], ..Findings::default() };
        market.decide(false_claims(), false).await;
        market.run_due().await;
        market.decide(false_claims(), false).await;
        assert!(!market.table().await.status.is_busy);

        assert_refused(
            market.owner().demand_proof(&market.file(ending).await, [1; 32]).await,
            "has ended",
        );
        let bond = market.owner().demand_proof(&market.file(id).await, [1; 32]).await.unwrap();
        market.owner().discard_insured(id).await.unwrap();
        assert!(
            market.table().await.disputes.is_empty()
                && market.owner().withdraw_credit().await.unwrap() > bond
        );
    });
}

#[test]
fn cover_becomes_firm_although_the_holders_keep_declining_and_a_sector_that_declines_is_not_drawn()
{
    block_on(async {
        let mut market = Deciders::new(&[1], |_| ()).await;
        let id = market.insure(1, 32, 1, 40).await;
        let replicas = Vec::from_iter(market.file(id).await.replicas(0..1));
        for turn in 0..4 {
            market.pass(3, &[]).await;
            if turn == 1 {
                market.owner().demand_proof(&market.file(id).await, [1; 32]).await.unwrap();
            } else if turn == 3 {
                break;
            }
            market.operator(ONE).decline_replicas(&replicas).await.unwrap();
            assert_eq!(market.table().await.transfer(replicas[0]).unwrap().candidates, []);
            let moved = replicas.iter().map(|replica| entry(ONE, *replica)).collect();
            market.decide(Findings { moved, ..Findings::default() }, false).await;
        }
        assert_eq!(
            (market.file(id).await.state, market.table().await.status.owed),
            (FileState::Lost, eth(1))
        );
    });
}

#[test]
fn a_dispute_about_a_file_that_has_ended_shields_no_sector() {
    block_on(async {
        let mut market = Deciders::new(&[1], |_| ()).await;
        let (first, second) =
            (market.insure(1, 32, 1, 40).await, market.insure(2, 32, 1, 40).await);
        market.pass(1, &[ONE]).await;
        market.owner().discard_insured(first).await.unwrap();
        market.pass(6, &[ONE]).await;
        assert_eq!(market.file(second).await.state, FileState::Lost);
    });
}

#[test]
fn many_open_demands_make_the_next_dearer_and_block_none() {
    block_on(async {
        let mut market = Deciders::new(&[3400], |policy| {
            (policy.deposit, policy.ratio, policy.byte_rent) = (eth(1), 0.0625, 1)
        })
        .await;
        let mut ids = Vec::new();
        for seed in 0..128 {
            ids.push(market.add(seed, 32 * UNIT, 1, 9).await.unwrap());
        }
        for batch in ids.chunks(64) {
            let placed =
                batch.iter().map(|id| Placement { file: id.0, ..Placement::default() }).collect();
            market.decide(Findings { placed, ..Findings::default() }, false).await;
        }
        // Each needs 32 answers, so the last one reaches 4,096.
        let mut file = market.file(ids[0]).await;
        let before = market.world.balance(Address::ZERO).await;
        for id in ids {
            assert_eq!(market.world.balance(Address::ZERO).await, before);
            file.id = id;
            market.owner().demand_proof(&file, [1; 32]).await.unwrap();
        }
        assert_eq!(
            market.world.balance(Address::ZERO).await,
            before + U256::from(32 * 1_500_000 * GAS_PRICE)
        );
    });
}
