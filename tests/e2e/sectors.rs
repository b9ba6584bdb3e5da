//! Version 1 of the insurance contract: what is asked of sectors, and how replicas come to them.

use std::collections::BTreeSet;

use alloy::primitives::keccak256;
use floe_chain::insurance::{
    Capacities, FileState, Policy, Replica, Sector, SectorId, SectorState,
};
use floe_codec::seal::{Tree, Word};
use floe_proto::{PeerKey, U256};
use floe_testnet::DevChain as _;
use serde_json::json;

use crate::{
    harness::{block_on, post, text},
    market::{Market, UNIT, opener, sealed_zeros},
    world::{assert_refused, eth},
};

const ONE: SectorId = SectorId(1);

#[test]
fn late_proofs_are_fined_and_then_cost_the_deposit_but_a_halted_chain_costs_nothing() {
    block_on(async {
        let mut market = Market::new(&[1], |_| ()).await;
        let id = market.insure(1, 300, 1, 40).await;
        market.pass(1).await;
        let round = market.cover().await.round;
        market.chain().pass_time(100 * market.policy.period.as_secs()).await.unwrap();
        market.pass(1).await;
        assert_eq!(
            (market.cover().await.round, market.sector(ONE).await.deposit),
            (round + 1, eth(10))
        );

        // A proof after the window is no proof.
        market.open_round().await;
        market.chain().pass_time(market.policy.window.as_secs()).await.unwrap();
        let (Sector { claim, owed, .. }, seed) =
            (market.sector(ONE).await, market.cover().await.seed.unwrap().0);
        let proof = claim.prove_held(seed, owed.into(), opener(&sealed_zeros(claim))).unwrap();
        assert_refused(market.provider().prove_sector(ONE, &proof).await, "not due");
        market.open_round().await;
        let sector = market.sector(ONE).await;
        assert_eq!((sector.deposit, sector.is_drawn), (eth(10), false));
        // Nor is an old one.
        assert_refused(market.provider().prove_sector(ONE, &proof).await, "does not match");
        market.pass(3).await;
        let (sector, fine) = (market.sector(ONE).await, eth(10) / U256::from(100));
        assert_eq!(
            (sector.deposit, sector.is_drawn, market.cover().await.pool),
            (eth(10) - fine, true, fine)
        );
        assert_eq!(market.file(id).await.state, FileState::Insured);

        market.dead.push(ONE);
        market.pass(Policy::PROOF_DEADLINE).await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Active);
        market.pass(1).await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Confiscated);
    });
}

#[test]
fn one_copy_does_not_do_for_two_replicas_nor_for_capacity_that_is_not_there() {
    block_on(async {
        let mut market = Market::new(&[1], |_| ()).await;
        let first_only = |claim| sealed_zeros(claim)[..UNIT / 32].repeat(16);
        let (id, outcome) = market.try_sector(1, first_only).await;
        assert_refused(outcome, "sealed wrongly");
        assert!(!market.sector(id).await.is_drawn);
        assert_refused(market.provider().commit_sector(id, [1; 32]).await, "not due");

        let (pending, segments) = market.add(1, UNIT, 1, 40).await.unwrap();
        let replicas = market.replicas(pending).await;
        let sealed = replicas[0].claim.seal(0).seal(segments[0].clone());
        market.take(&replicas[0], &segments[0], &sealed).await.unwrap();
        assert_refused(market.take(&replicas[1], &segments[0], &sealed).await, "sealed wrongly");
        assert_refused(
            market.take(&replicas[2], &segments[0], &segments[0]).await,
            "sealed wrongly",
        );
        market.owner().discard_insured(pending).await.unwrap();

        // Sealed rightly at first, and thrown away afterwards.
        let file = market.insure(2, UNIT, 1, 40).await;
        let replicas = market.replicas(file).await;
        let (_, kept) = market.words(&replicas[0]).unwrap();
        market.segments.clear();
        for _ in 0..Policy::PROOF_DEADLINE {
            market.open_round().await;
            let (sector, seed) = (market.sector(ONE).await, market.cover().await.seed.unwrap().0);
            let proof = sector.claim.prove_held(
                seed,
                sector.owed.into(),
                opener(&first_only(sector.claim)),
            );
            assert_refused(
                market.provider().prove_sector(ONE, &proof.unwrap()).await,
                "does not match",
            );
            let prove = async |Replica { id, claim, .. }: &Replica| {
                market
                    .provider()
                    .prove_replicas(&[(*id, claim.prove_held(seed, 1, opener(&kept)).unwrap())])
                    .await
            };
            prove(&replicas[0]).await.unwrap();
            assert_refused(prove(&replicas[1]).await, "does not match");
            // With its capacity proven, it is the replicas that cost it the deposit.
            market.serve().await;
        }
        market.open_round().await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Confiscated);
    });
}

#[test]
fn one_wrongly_sealed_word_that_the_samples_missed_forfeits_the_replica() {
    block_on(async {
        let mut market =
            Market::new(&[1], |policy| (policy.unit, policy.size_limit) = (1 << 13, 1 << 13)).await;
        let mut seed = 0;
        let (id, data, sealed): (_, _, Vec<Word>) = loop {
            seed += 1;
            let (id, segments) = market.add(seed, 1 << 13, 1, 40).await.unwrap();
            let (replica, data) = (market.replicas(id).await.remove(0), segments[0].clone());
            let mut other = data.clone();
            other[100] = [0; 32];
            let sealed = replica.claim.seal(0).seal(other);
            if market.take(&replica, &data, &sealed).await.is_ok() {
                market.upload(segments).await;
                break (id, data, sealed);
            }
            market.owner().discard_insured(id).await.unwrap();
        };
        let replicas = market.replicas(id).await;
        // A right word, shown as if it were wrong.
        let mut other = data.clone();
        other[100] = [1; 32];
        let (index, mut proof) =
            replicas[1].claim.refute(&market.words(&replicas[1]).unwrap().1, &other).unwrap();
        assert_refused(
            market.owner().refute_replica(replicas[1].id, (index, proof.clone())).await,
            "does not match",
        );
        let opening = Tree::of(&data).open_among(index, &data).unwrap();
        proof.splice(proof.len() - opening.len().., opening);
        assert_refused(
            market.owner().refute_replica(replicas[1].id, (index, proof)).await,
            "sealed rightly",
        );

        let proof = replicas[0].claim.refute(&sealed, &data).unwrap();
        assert_eq!(proof.0, 100);
        market.owner().refute_replica(replicas[0].id, proof).await.unwrap();
        assert_eq!(market.replicas(id).await[0].sector, None);
        assert_eq!(
            (market.sector(ONE).await.standing, market.cover().await.pool),
            (SectorState::Confiscated, eth(10))
        );
    });
}

#[test]
fn a_new_sector_takes_its_share_and_a_disabled_one_gets_its_deposit_once_drained() {
    block_on(async {
        let mut market = Market::new(&[1], |policy| policy.copies = 60).await;
        let id = market.insure(1, 32, 1, 40).await;
        let roots = |replicas: Vec<Replica>| {
            Vec::from_iter(replicas.into_iter().map(|replica| replica.claim.root))
        };
        let sealed = roots(market.replicas(id).await);
        assert_eq!(BTreeSet::from_iter(&sealed).len(), 60);
        market.pass(2).await;
        let new = market.add_sector(1).await;
        market.pass(3).await;
        // Half of 60 is further off than this once in 10¹⁰ times.
        let moved = market.holders(id).await.iter().filter(|sector| **sector == new).count();
        assert!((6..=54).contains(&moved), "{moved}");

        assert_refused(market.owner().disable_sector(ONE).await, "another wallet");
        market.provider().disable_sector(ONE).await.unwrap();
        market.run_due().await;
        assert_eq!(market.sector(ONE).await.standing, SectorState::Disabled);
        let credit = market.provider().withdraw_credit().await.unwrap();
        assert!(!credit.is_zero() && credit < eth(1));
        market.pass(1).await;
        assert_eq!(
            (market.holders(id).await, market.sector(ONE).await.standing),
            (vec![new; 60], SectorState::Closed)
        );
        assert_eq!(market.provider().withdraw_credit().await.unwrap() / eth(1), U256::from(10));
        assert_eq!(
            (roots(market.replicas(id).await), market.cover().await.pool),
            (sealed, U256::ZERO)
        );
    });
}

#[test]
fn the_simulation_draws_as_the_contract_does() {
    block_on(async {
        let market =
            Market::seeded(None, &[3, 1, 2, 5, 1, 1, 4], |policy| policy.copies = 100).await;
        market.provider().disable_sector(SectorId(3)).await.unwrap();
        market.run_due().await;
        let rpc = async |method: &str, params| {
            post(
                market.world.endpoint.as_str(),
                &json!({ "id": 1, "method": method, "params": params }),
            )
            .await["result"]
                .take()
        };
        let before: U256 = text(&rpc("eth_blockNumber", json!([])).await).parse().unwrap();
        let (id, _) = market.add(1, 32, 1, 1).await.unwrap();
        let block = rpc("eth_getBlockByNumber", json!([before + U256::from(1), false])).await;
        let seed: U256 = text(&block["hash"]).parse().unwrap();
        let hash = |first: U256, second: u64| {
            U256::from_be_bytes(
                keccak256(
                    [first, U256::from(second)].map(|word| word.to_be_bytes::<32>()).concat(),
                )
                .0,
            )
        };

        let capacities = Capacities::new(
            market
                .sectors()
                .await
                .iter()
                .map(|sector| sector.capacity * u64::from(sector.is_drawn)),
        );
        let replicas = market.replicas(id).await;
        assert_eq!(replicas.len(), 100);
        for replica in replicas {
            let point = hash(hash(seed, replica.id.0), 0) % U256::from(capacities.total());
            assert_eq!(replica.next, Some(SectorId(capacities.pick(point.to()) as u32 + 1)));
        }
    });
}

#[test]
fn a_proof_that_overtakes_the_check_is_fined_all_the_same() {
    block_on(async {
        let mut market = Market::new(&[1], |_| ()).await;
        market.insure(1, 32, 1, 40).await;
        market.dead.push(ONE);
        market.pass(2).await;
        market.world.move_to(market.cover().await.next_round.unwrap()).await;
        assert!(market.provider().run_due().await.unwrap());
        // A commitment makes the round's seed known, and runs no check.
        let spare = market
            .provider()
            .register_sector(
                PeerKey([1; 32]),
                market.provider().address(),
                market.policy.smallest_sector(),
            )
            .await
            .unwrap();
        market.provider().commit_sector(spare, [1; 32]).await.unwrap();
        let (Sector { claim, owed, deposit, .. }, seed) =
            (market.sector(ONE).await, market.cover().await.seed.unwrap().0);
        let proof = claim.prove_held(seed, owed.into(), opener(&sealed_zeros(claim))).unwrap();
        market.provider().prove_sector(ONE, &proof).await.unwrap();
        let sector = market.sector(ONE).await;
        assert_eq!(
            (deposit, sector.deposit, sector.is_drawn),
            (eth(10), eth(99) / U256::from(10), false)
        );
    });
}

#[test]
fn a_small_sector_that_takes_no_replicas_has_a_large_one_fined_too_but_no_more_than_itself() {
    block_on(async {
        let mut market = Market::new(&[4], |policy| policy.copies = 90).await;
        let id = market.insure(1, 32, 1, 40).await;
        market.pass(1).await;
        let small = market.add_sector(1).await;
        for _ in 0..3 {
            market.open_round().await;
            market.serve_except(Some(small)).await;
        }
        let lost = [
            eth(40) - market.sector(ONE).await.deposit,
            eth(10) - market.sector(small).await.deposit,
        ];
        assert_eq!((lost, market.holders(id).await), ([eth(1) / U256::from(10); 2], vec![ONE; 90]));
    });
}

#[test]
fn a_sector_is_asked_for_no_more_than_its_node_can_prove_and_seal() {
    block_on(async {
        let change = |policy: &mut Policy| {
            (policy.copies, policy.crowd, policy.min_capacity) =
                (1, 16, 2 * policy.smallest_sector())
        };
        let mut market = Market::new(&[], change).await;
        assert_refused(market.add(1, 32, 1, 1).await.map(drop), "too few sectors");
        market.add_sector(2).await;
        market.insure(1, 32, 1, 40).await;
        let large = market.insure(2, UNIT, 14, 40).await;
        let (crowded, _) = market.add(3, 32, 2, 40).await.unwrap();
        assert_eq!(market.file(crowded).await.state, FileState::NoRoom);

        market.owner().discard_insured(large).await.unwrap();
        market.run_due().await;
        for owed in [17, 21, 25, 29, 31] {
            market.pass(1).await;
            assert_eq!(market.sector(ONE).await.owed, owed);
        }
    });
}
