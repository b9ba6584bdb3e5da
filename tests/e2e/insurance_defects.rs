//! The defects of version 1 of the insurance contract. `decisions`, `disputes` and `insured` show that version 2 lacks them.

use floe_chain::insurance::{FileState, Policy, SectorId, SectorState};
use floe_codec::seal::Tree;
use floe_proto::U256;
use floe_testnet::DevChain as _;

use crate::{
    harness::block_on,
    market::{Market, UNIT, opener, sealed_zeros},
    world::{assert_refused, eth},
};

const ONE: SectorId = SectorId(1);

#[test]
fn full_blocks_in_four_windows_confiscate_an_honest_deposit() {
    block_on(async {
        let mut market = Market::new(&[1], |_| ()).await;
        market.insure(1, 300, 1, 40).await;
        market.pass(1).await;
        for _ in 0..Policy::PROOF_DEADLINE {
            market.open_round().await;
            let (sector, seed) = (market.sector(ONE).await, market.cover().await.seed.unwrap().0);
            let proof = sector.claim.prove_held(
                seed,
                sector.owed.into(),
                opener(&sealed_zeros(sector.claim)),
            );
            market.chain().pass_time(market.policy.window.as_secs()).await.unwrap();
            assert_refused(market.provider().prove_sector(ONE, &proof.unwrap()).await, "not due");
        }
        market.open_round().await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Confiscated);
    });
}

#[test]
fn a_sector_that_takes_no_new_file_blocks_it_at_no_cost() {
    block_on(async {
        let mut market = Market::new(&[1, 1], |policy| policy.copies = 30).await;
        let (id, segments) = market.add(1, 32, 1, 40).await.unwrap();
        market.segments.extend(segments.into_iter().map(|words| (Tree::of(&words).root(), words)));
        for _ in 0..3 {
            market.serve_except(Some(ONE)).await;
            market.open_round().await;
        }
        let sector = market.sector(ONE).await;
        assert_eq!(
            (market.file(id).await.state, sector.deposit, sector.is_drawn),
            (FileState::NotUploaded, eth(10), true)
        );
    });
}

#[test]
fn a_sector_that_has_lost_its_data_gets_its_deposit_back_by_being_disabled() {
    block_on(async {
        let mut market = Market::new(&[1, 1], |policy| policy.copies = 30).await;
        market.insure(1, 32, 1, 40).await;
        market.pass(1).await;
        market.dead.push(ONE);
        market.provider().disable_sector(ONE).await.unwrap();
        market.pass(2).await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Closed);
        assert!(market.provider().withdraw_credit().await.unwrap() > eth(9));
    });
}

#[test]
fn gas_has_a_fixed_price_files_that_are_never_uploaded_crowd_out_others_and_the_pool_only_grows() {
    block_on(async {
        let mut market =
            Market::new(&[1, 1], |policy| (policy.gas_price, policy.copies) = (7, 16)).await;
        let (never, _) = market.add(1, UNIT, 1, 1).await.unwrap();
        // The chain's base fee is a billion wei, at which this would not pay for the cheapest transaction.
        let price = market.file(never).await.price;
        assert!(
            price.upfront - U256::from(16) * price.traffic < U256::from(21_000 * 1_000_000_000_u64)
        );
        assert_refused(market.add(2, 32, 1, 1).await.map(drop), "half");
        market.owner().discard_insured(never).await.unwrap();
        assert!(market.owner().withdraw_credit().await.unwrap() >= U256::from(16) * price.traffic);

        let id = market.insure(3, 32, 1, 40).await;
        market.dead.push(ONE);
        market.pass(Policy::PROOF_DEADLINE + 2).await;
        market.owner().discard_insured(id).await.unwrap();
        market.pass(3).await;
        let cover = market.cover().await;
        assert!(
            cover.pool >= eth(10) && cover.value.is_zero() && cover.next_round.is_none(),
            "{cover:?}"
        );
    });
}

#[test]
fn the_deposit_ratio_is_31_percent_whatever_sectors_there_are() {
    block_on(async {
        // These were the defaults: twenty replicas, and ten least values in each of a hundred sectors.
        let market = Market::new(&[], |policy| {
            policy.copies = 20;
            *policy = policy.covering(100, 10);
        })
        .await;
        for multiple in [1, 9] {
            market.add_sector(multiple).await;
            assert_eq!(
                (100.0 * market.chain().current_policy().await.unwrap().ratio).round(),
                31.0
            );
        }
    });
}
