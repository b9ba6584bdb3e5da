//! What the committee's decisions do in the insurance contract, what they cost, and where the money goes.

use floe_chain::{
    ChainError,
    insurance::{FileId, FileState, Policy, ReplicaId, SectorId, SectorState, deposit_ratio},
};
use floe_proto::{U256, wire::Findings};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};

use crate::{
    deciders::{Deciders, UNIT, entry, next_decision, relay},
    gas::GAS_PRICE,
    harness::block_on,
    insurance_gas,
    world::{assert_refused, eth},
};

const ONE: SectorId = SectorId(1);
const TWO: SectorId = SectorId(2);

#[test]
fn a_decision_needs_a_quorum_counts_once_and_repays_its_gas() {
    block_on(async {
        let mut market = Deciders::new(&[1], |_| ()).await;
        market.add(1, 100, 1, 9).await.unwrap();
        let (relayer, committee, keys) =
            (&market.world.founder, market.world.committee().await, &market.world.keys);
        let decision = next_decision(market.chain(), Findings::default(), false).await;
        assert_refused(relay(relayer, &committee, &keys[..2], &decision).await, "6 shards signed");
        let mut other_epoch = decision.clone();
        other_epoch.agenda.epoch += 1;
        assert_refused(relay(relayer, &committee, keys, &other_epoch).await, "signature is wrong");
        let (before, fund) =
            (market.world.balance(relayer.address()).await, market.table().await.status.gas_fund);
        relay(relayer, &committee, keys, &decision).await.unwrap();
        let repaid = fund - market.table().await.status.gas_fund;
        assert!(
            market.world.balance(relayer.address()).await.abs_diff(before) < repaid / U256::from(5),
            "{repaid}"
        );
        assert_refused(relay(relayer, &committee, keys, &decision).await, "not due");
        market.pass(1, &[]).await;
        let again = next_decision(market.chain(), Findings::default(), true).await;
        assert_refused(relay(relayer, &committee, keys, &again).await, "not due");
    });
}

#[test]
fn the_table_places_and_keys_every_replica_as_the_contract_does() {
    block_on(async {
        let mut market = Deciders::new(&[9, 3, 6, 15, 3], |_| ()).await;
        market.operator(TWO).disable_sector(TWO).await.unwrap();
        let id = market.add(1, 40 * UNIT - 5, 1, 9).await.unwrap();
        // A sector that comes later changes no draw of this file.
        market.add_sector(20).await;
        market.place(id, &[ONE]).await;
        let (table, holders) = (market.table().await, market.holders(id).await);
        let replicas = market
            .chain()
            .replicas(holders.iter().map(|(replica, _)| *replica).collect())
            .await
            .unwrap();
        assert_eq!((replicas.len(), market.file(id).await.segments), (192, 64));
        for (replica, (_, sector)) in replicas.iter().zip(holders) {
            assert!((3..=5).contains(&sector.0));
            assert_eq!(
                (replica.sector, replica.claim),
                (Some(sector), table.sectors.claim(table.file_of(replica.id).unwrap(), replica.id))
            );
        }
        let sector = market.chain().sector(SectorId(4)).await.unwrap();
        assert_eq!(Some(sector.claim), table.sectors.capacity_claim(sector.id));
        assert_eq!(
            sector.used,
            640 * market.chain().replicas_of(sector.id).await.unwrap().len() as u64
        );
    });
}

#[test]
fn a_listed_sector_loses_one_rounds_rent_however_many_replicas_it_fails_and_no_other_loses_any() {
    block_on(async {
        let mut market = Deciders::new(&[1, 1], |_| ()).await;
        let id = market.insure(1, 100, 5, 40).await;
        market.pass(2, &[]).await;
        market.open_round().await;
        let (before, pool) = (market.wealth(ONE).await, market.table().await.status.pool);
        assert_eq!(market.wealth(TWO).await, before);
        let failed =
            market.holders(id).await.into_iter().map(|(replica, _)| entry(ONE, replica)).collect();
        market.decide(Findings { failed, ..Findings::default() }, true).await;
        market.answer(&[ONE]).await;
        market.open_round().await;
        // Twenty replicas of 128 bytes pay rent, half of it to each sector.
        let half = U256::from(10 * 128) << 40;
        assert_eq!(
            (market.wealth(ONE).await, market.wealth(TWO).await),
            (before, [eth(10), before[1] + half])
        );
        assert_eq!(market.table().await.status.pool, pool + half);

        market.decide(Findings::default(), true).await;
        for round in 1..=8 {
            assert_eq!(
                market.chain().sector_state(ONE).await.unwrap(),
                SectorState::Active,
                "{round}"
            );
            market.pass(1, &[ONE]).await;
            market.answer(&[ONE]).await;
        }
        let sector = market.chain().sector(ONE).await.unwrap();
        assert_eq!((sector.standing, sector.deposit), (SectorState::Disabled, eth(10)));
    });
}

#[test]
fn a_file_that_is_never_uploaded_takes_no_room_and_forfeits_its_fees() {
    block_on(async {
        let mut market = Deciders::new(&[1], |policy| policy.gas_price = 7).await;
        let before = market.world.balance(market.owner().address()).await;
        // Each of these would fill the half of the capacity that files may have.
        let never = market.add(1, UNIT, 2, 9).await.unwrap();
        let price = market.file(never).await.price;
        assert_eq!(price.upfront, U256::from(8) * price.traffic + U256::from(800_000 * GAS_PRICE));
        let paid = before
            - market.world.balance(market.owner().address()).await
            - price.upfront
            - U256::from(9) * price.rent;
        assert!(paid < U256::from(500_000 * GAS_PRICE), "more than gas was kept: {paid}");
        let (late, kept) =
            (market.add(2, UNIT, 2, 9).await.unwrap(), market.insure(3, UNIT, 2, 9).await);
        market.place(late, &[]).await;
        assert_refused(market.add(4, 32, 1, 9).await, "half");
        market.pass(2, &[]).await;
        market
            .decide(Findings { abandoned: vec![never.0, kept.0], ..Findings::default() }, false)
            .await;
        for (id, state) in
            [(never, FileState::NotUploaded), (late, FileState::NoRoom), (kept, FileState::Insured)]
        {
            assert_eq!(market.file(id).await.state, state);
        }
        assert_eq!(market.owner().withdraw_credit().await.unwrap(), U256::from(18) * price.rent);
    });
}

#[test]
fn the_pools_surplus_goes_to_the_sectors_once_no_cover_needs_it() {
    block_on(async {
        let mut market = Deciders::new(&[1, 1], |_| ()).await;
        let id = market.insure(1, 32, 5, 40).await;
        market.pass(8, &[ONE]).await;
        // With one sector left, the ratio is that for two, and the reserve is more than the pool has.
        assert!(market.table().await.status.pool > eth(10));
        market.owner().discard_insured(id).await.unwrap();
        // A loss may still be claimed for a while after a confiscation.
        market.pass(20, &[]).await;
        assert!(
            market.table().await.status.pool >= eth(10) && market.wealth(TWO).await[1] < eth(1)
        );
        market.pass(10, &[]).await;
        let status = market.table().await.status;
        assert!(market.wealth(TWO).await[1] > eth(10));
        assert_eq!((status.pool, status.next_round), (U256::ZERO, None));
    });
}

#[test]
fn the_deposit_ratio_follows_the_sectors_by_theorem_4() {
    block_on(async {
        let mut market = Deciders::with_policy(Policy::new(eth(1), 100), &[3, 3, 2, 2], &[]).await;
        let mut total = 0;
        for multiple in [2, 8, 90, 900, 9000] {
            market.add_sector(multiple).await;
            total += multiple;
            let (policy, bound) = (
                market.chain().current_policy().await.unwrap(),
                deposit_ratio(20, total as f64, 1000.0),
            );
            assert!(
                (policy.ratio / bound - 1.0).abs() < 1e-4,
                "{total}: {} and {bound}",
                policy.ratio
            );
            assert!(
                total < 100
                    || (policy.ratio < 0.0046
                        && f64::from(policy.deposit) >= 0.9999 * bound * 1e21)
            );
        }
    });
}

#[test]
fn a_file_of_any_size_and_a_round_take_under_one_and_a_half_million_gas() {
    block_on(async {
        let market = insurance_gas::network(7).await;
        for size in [1, 64 << 30] {
            let gas = insurance_gas::of_file(&market, size).await;
            assert!(gas.iter().sum::<u64>() < 1_500_000, "{size}: {gas:?}");
        }
        assert_eq!(market.chain().plan_insurance((64 << 30) + 1, eth(1)).await.unwrap(), None);
        let (gas, _) = insurance_gas::of_round(&market).await;
        assert!(gas < 1_500_000, "{gas}");
    });
}

/// All money in the contract is somebody's, but for what rounding the rent leaves.
async fn assert_accounts(market: &Deciders, context: &str) {
    let (chain, status) = (market.chain(), market.table().await.status);
    let mut held = status.pool + status.rent + status.gas_fund;
    for sector in 1..=status.sectors {
        held += market.wealth(SectorId(sector)).await.into_iter().sum::<U256>();
    }
    for wallet in [market.owner(), &market.world.founder] {
        held += chain.credit(wallet.address()).await.unwrap();
    }
    let (mut value, mut owed, table) = (U256::ZERO, U256::ZERO, market.table().await);
    for id in market.data.keys() {
        let file = market.file(*id).await;
        let is_pending = file.state == FileState::Pending
            || table.files().any(|known| known.id == *id && table.is_abandoned(known));
        held +=
            file.balance + U256::from(u64::from(is_pending) * file.count()) * file.price.traffic;
        value += if file.state == FileState::Insured { file.value } else { U256::ZERO };
        owed += if file.state == FileState::Lost { file.value } else { U256::ZERO } - file.paid_out;
    }
    let balance = market.world.balance(chain.parameters().await.unwrap().insurance).await;
    assert!(
        balance >= held && balance - held < U256::from(1000),
        "{context}: {balance} and {held}"
    );
    assert_eq!((status.value, status.owed), (value, owed), "{context}");
    // The table also has the last file's replicas where the contract has them.
    let last = table.files().filter(|file| file.state(status.round) == FileState::Insured).last();
    for (id, holding) in last.into_iter().flat_map(|file| file.holdings()) {
        let serving =
            holding.sector.filter(|sector| table.sectors.get(*sector).unwrap().is_serving());
        assert_eq!(chain.replica(id).await.unwrap().unwrap().sector, serving, "{context}");
    }
}

#[test]
fn random_calls_and_random_decisions_conserve_money_and_take_no_deposit_from_a_sector_that_answers()
{
    block_on(async {
        for seed in 0..2 {
            let (mut rng, mut market) =
                (StdRng::seed_from_u64(seed), Deciders::new(&[2, 3, 2, 2], |_| ()).await);
            for step in 0..90 {
                let (table, file) = (
                    market.table().await,
                    FileId(rng.random_range(1..=market.data.len() as u64 + 1)),
                );
                let (sector, call) =
                    (SectorId(rng.random_range(1..=table.status.sectors)), rng.random_range(0..24));
                let known = market.chain().insured_file(file).await.unwrap();
                let replica = market
                    .holders(file)
                    .await
                    .choose(&mut rng)
                    .map_or(ReplicaId(0), |(replica, _)| *replica);
                let outcome = match call {
                    0..4 => match market
                        .add(step, rng.random_range(1..UNIT * 3 / 2), 1, rng.random_range(1..30))
                        .await
                    {
                        Ok(id) if call > 0 => {
                            market.place(id, &[]).await;
                            Ok(())
                        }
                        other => other.map(drop),
                    },
                    4 if known.is_some() => market.owner().discard_insured(file).await,
                    5 if known.is_some() => {
                        market
                            .owner()
                            .extend_insured(file, U256::from(rng.random::<u32>()) << 25)
                            .await
                    }
                    6 => market.operator(sector).disable_sector(sector).await,
                    7 => market.operator(sector).withdraw_credit().await.map(drop),
                    8 if known.is_some() => {
                        market.owner().demand_proof(&known.unwrap(), rng.random()).await.map(drop)
                    }
                    9 => market.operator(sector).decline_replicas(&[replica]).await,
                    14 => {
                        market
                            .operator(sector)
                            .refuse_replicas(sector, table.status.round + rng.random_range(0..7))
                            .await
                    }
                    10 => {
                        market.add_sector(2).await;
                        Ok(())
                    }
                    11..14 if known.is_some() => {
                        let (files, moved) = (vec![file.0], vec![entry(sector, replica)]);
                        market
                            .decide(
                                Findings {
                                    drained: vec![sector.0],
                                    lost: files.clone(),
                                    abandoned: files,
                                    moved,
                                    ..Findings::default()
                                },
                                false,
                            )
                            .await;
                        Ok(())
                    }
                    _ => {
                        market.pass(1, &[ONE, sector]).await;
                        Ok(())
                    }
                };
                assert!(matches!(outcome, Ok(()) | Err(ChainError::Reverted(_))), "{outcome:?}");
                market.run_due().await;
                // The first sector shows what it is asked for, and so do all holders when an owner asks.
                market.answer(&[ONE]).await;
                let table = market.table().await;
                for demand in table.disputes.iter().filter(|open| open.sector.is_none()) {
                    for segment in
                        (0..demand.needed).filter(|_| table.file_of(demand.replica).is_some())
                    {
                        market
                            .world
                            .founder
                            .answer_dispute(demand.id, segment, &market.proof(demand, segment))
                            .await
                            .unwrap();
                    }
                }
                let context = format!("seed {seed}, step {step}, call {call}");
                assert_ne!(
                    market.chain().sector_state(ONE).await.unwrap(),
                    SectorState::Confiscated,
                    "{context}"
                );
                assert_accounts(&market, &context).await;
            }
        }
    });
}
