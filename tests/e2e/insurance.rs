//! Version 1 of the insurance contract: who is paid for a file, and who is not.

use std::collections::BTreeSet;

use floe_chain::{
    ChainError,
    insurance::{FileId, FileState, Policy, SectorId, SectorState},
};
use floe_codec::seal::Tree;
use floe_proto::U256;
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

use crate::{
    harness::block_on,
    market::{Market, UNIT},
    world::{assert_refused, eth},
};

/// The rounds after which a sector that has stopped is confiscated.
const GONE: u32 = Policy::PROOF_DEADLINE + 1;

#[test]
fn a_file_whose_sectors_are_all_destroyed_is_paid_in_full_once_and_a_shortfall_first() {
    block_on(async {
        let mut market = Market::new(&[1; 6], |_| ()).await;
        let id = market.insure(1, 300, 1, 40).await;
        market.pass(1).await;
        market.dead = market.holders(id).await;
        let (before, destroyed) =
            (market.owners_balance().await, BTreeSet::from_iter(&market.dead).len());
        market.pass(GONE - 1).await;
        assert_eq!(
            (market.file(id).await.state, market.owners_balance().await),
            (FileState::Insured, before)
        );
        for _ in 0..3 {
            market.pass(1).await;
            let (file, cover) = (market.file(id).await, market.cover().await);
            assert_eq!(
                (file.state, file.paid_out, market.owners_balance().await),
                (FileState::Lost, eth(1), before + eth(1))
            );
            assert_eq!(cover.pool + eth(1), eth(10 * destroyed as u128));
        }
        assert_refused(market.owner().discard_insured(id).await, "has ended");

        // Deposits of 2 eth stand behind 3 and 1.
        let mut market =
            Market::new(&[2], |policy| (policy.deposit, policy.ratio) = (eth(1), 0.5)).await;
        let ids = [market.insure(1, 300, 3, 40).await, market.insure(2, 300, 1, 40).await];
        let before = market.owners_balance().await;
        for (multiple, paid) in [(1, [2, 0]), (5, [3, 0]), (1, [3, 1])] {
            market.dead = market.sectors().await.iter().map(|sector| sector.id).collect();
            market.pass(GONE).await;
            let (cover, sum) = (market.cover().await, paid[0] + paid[1]);
            assert_eq!(
                [market.file(ids[0]).await.paid_out, market.file(ids[1]).await.paid_out],
                paid.map(eth)
            );
            assert_eq!(cover.owed, eth(4 - sum));
            assert!(sum > 2 || market.owners_balance().await == before + eth(2));
            market.add_sector(multiple).await;
            // It keeps the rounds going until the sector has fallen behind, and ends before it is lost.
            market.insure(10 + sum as u64, 32, 1, 2).await;
        }
    });
}

#[test]
fn a_large_file_is_paid_for_once_when_fewer_than_half_of_its_segments_are_left() {
    block_on(async {
        // One replica for each of four segments, in four sectors.
        let mut market = Market::new(&[1; 8], |policy| policy.copies = 1).await;
        let mut seed = 0;
        let (id, holders) = loop {
            seed += 1;
            let id = market.insure(seed, 2 * UNIT - 7, 2, 40).await;
            // The later sectors take their share of the first one's replicas in the next round.
            market.pass(1).await;
            match market.holders(id).await {
                holders if BTreeSet::from_iter(&holders).len() == 4 => break (id, holders),
                _ => market.owner().discard_insured(id).await.unwrap(),
            }
            market.run_due().await;
        };
        let before = market.owners_balance().await;
        for (destroyed, state, paid) in
            [(2, FileState::Insured, 0), (3, FileState::Lost, 2), (4, FileState::Lost, 2)]
        {
            market.dead = holders[..destroyed].to_vec();
            market.pass(GONE + 1).await;
            assert_eq!(
                (market.file(id).await.state, market.owners_balance().await),
                (state, before + eth(paid))
            );
        }
    });
}

#[test]
fn an_owner_collects_nothing_without_an_upload_with_a_false_root_after_discarding_or_out_of_rent() {
    block_on(async {
        let mut market = Market::new(&[2; 3], |_| ()).await;
        let (never, _) = market.add(1, 300, 1, 40).await.unwrap();
        // Its providers go along with it, and seal other words than the root's.
        let (false_root, _) = market.add(2, 300, 1, 40).await.unwrap();
        for replica in market.replicas(false_root).await {
            let other = vec![[7; 32]; replica.claim.words as usize];
            let outcome =
                market.take(&replica, &other, &replica.claim.seal(0).seal(other.clone())).await;
            assert_refused(outcome, "does not match");
        }
        let discarded = market.insure(3, 300, 1, 40).await;
        let unpaid = market.insure(4, 300, 1, 2).await;
        assert_refused(market.provider().discard_insured(discarded).await, "another wallet");
        market.dead = (1..=3).map(SectorId).collect();
        market.pass(GONE - 1).await;
        let left = market.file(discarded).await.balance;
        let credit = market.chain().credit(market.owner().address()).await.unwrap();
        market.owner().discard_insured(discarded).await.unwrap();
        let before = market.owners_balance().await;
        market.pass(3).await;

        use FileState::*;
        for (id, state) in [
            (never, NotUploaded),
            (false_root, NotUploaded),
            (discarded, Discarded),
            (unpaid, OutOfRent),
        ] {
            let file = market.file(id).await;
            assert_eq!((file.state, file.paid_out), (state, U256::ZERO));
            assert_refused(market.owner().extend_insured(id, eth(1)).await, "has ended");
        }
        assert_eq!((market.owners_balance().await, market.cover().await.pool), (before, eth(60)));
        assert_eq!(market.owner().withdraw_credit().await.unwrap(), credit + left);
    });
}

#[test]
fn a_file_is_refused_past_half_the_capacity_and_past_what_deposits_cover() {
    block_on(async {
        let mut market = Market::new(&[3], |policy| policy.ratio = 3.0).await;
        let refused = async |market: &Market, len: usize, value: u128, cause: &str| {
            assert_refused(market.add(9, len, value, 1).await.map(drop), cause);
        };
        refused(&market, UNIT, 9, "half").await;
        refused(&market, 32, 11, "deposits").await;
        let id = market.insure(1, UNIT, 8, 1).await;
        assert_eq!(market.holders(id).await.len(), 24);
        refused(&market, 1, 1, "half").await;
        assert_refused(market.add(1, UNIT, 8, 1).await.map(drop), "already");
        market.owner().discard_insured(id).await.unwrap();
        market.insure(1, 32, 10, 1).await;
        refused(&market, 32, 1, "deposits").await;

        let roots = [Tree::of(&[[1; 32]]).root()];
        assert_refused(
            market.owner().add_insured(&roots, 32, eth(1), U256::from(1)).await.map(drop),
            "must be",
        );
        for (size, value) in [(0, 1), (16 * UNIT as u64 + 1, 1), (32, 0), (32, 342)] {
            assert_eq!(market.chain().plan_insurance(size, eth(value)).await.unwrap(), None);
        }
    });
}

/// All money is somebody's, and the pending list has one check for each thing that needs one.
async fn assert_accounts(market: &Market, files: &[FileId], context: &str) {
    let (chain, cover, sectors) = (market.chain(), market.cover().await, market.sectors().await);
    let mut held = cover.pool
        + cover.rent
        + cover.gas_fund
        + sectors.iter().map(|sector| sector.deposit).sum::<U256>();
    for wallet in [market.owner(), market.provider()] {
        held += chain.credit(wallet.address()).await.unwrap();
    }
    let (mut used, mut value, mut owed, mut live) =
        (vec![0; sectors.len()], U256::ZERO, U256::ZERO, 0);
    for id in files {
        let file = market.file(*id).await;
        held += file.balance;
        if file.state.is_live() {
            (value, live) = (value + file.value, live + 1);
            assert_eq!(file.checked_in, cover.round, "{context}");
        }
        let due = if file.state == FileState::Lost { file.value } else { U256::ZERO };
        assert!(file.paid_out <= due, "{context}");
        owed += due - file.paid_out;
        for sector in market
            .replicas(*id)
            .await
            .iter()
            .flat_map(|replica| [replica.sector, replica.next])
            .flatten()
        {
            used[sector.0 as usize - 1] += u64::from(file.segment_size);
        }
    }
    assert_eq!(
        chain.balance(chain.parameters().await.unwrap().insurance).await.unwrap(),
        held,
        "{context}"
    );
    assert_eq!((cover.value, cover.owed), (value, owed), "{context}");
    assert!(cover.owed.is_zero() || cover.pool.is_zero(), "{context}");
    assert_eq!(Vec::from_iter(sectors.iter().map(|sector| sector.used)), used, "{context}");
    assert_eq!(
        cover.capacity,
        sectors.iter().filter(|sector| sector.is_drawn).map(|sector| sector.capacity).sum::<u64>(),
        "{context}"
    );
    let serving = sectors
        .iter()
        .filter(|sector| matches!(sector.standing, SectorState::Active | SectorState::Disabled));
    assert!(cover.tasks >= live + serving.count() as u64, "{context}: a task was lost");
}

#[test]
fn the_draw_follows_the_block_hashes_alone() {
    block_on(async {
        let drawn = async |seed| {
            let mut market = Market::seeded(Some(seed), &[1; 3], |policy| policy.copies = 12).await;
            let id = market.insure(1, 100, 1, 4).await;
            market.holders(id).await
        };
        let first = drawn(1).await;
        assert_eq!(drawn(1).await, first);
        assert_ne!(drawn(2).await, first);
    });
}

#[test]
fn random_calls_conserve_money_and_neither_lose_nor_repeat_a_task() {
    block_on(async {
        for seed in 0..3 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut market = Market::seeded(Some(seed), &[1, 2, 1], |policy| {
                (policy.copies, policy.refresh, policy.deposit, policy.ratio) = (2, 3, eth(1), 0.3)
            })
            .await;
            let mut files: Vec<FileId> = Vec::new();
            for step in 0..60 {
                let (file, sector) = (
                    FileId(rng.random_range(0..=files.len() as u64)),
                    SectorId(rng.random_range(1..=market.cover().await.sectors)),
                );
                let (owner, provider, call) =
                    (market.owner(), market.provider(), rng.random_range(0..20));
                let outcome = match call {
                    0..4 => match market
                        .add(
                            step,
                            rng.random_range(1..UNIT * 3 / 2),
                            rng.random_range(1..3),
                            rng.random_range(1..12),
                        )
                        .await
                    {
                        Ok((id, segments)) => {
                            files.push(id);
                            market.upload(if call == 0 { Vec::new() } else { segments }).await;
                            Ok(())
                        }
                        Err(error) => Err(error),
                    },
                    4 => owner.discard_insured(file).await,
                    5 => provider.extend_insured(file, U256::from(rng.random::<u32>()) << 20).await,
                    6 => provider.disable_sector(sector).await,
                    7 => {
                        [owner, provider][rng.random_range(0..2)].withdraw_credit().await.map(drop)
                    }
                    8 | 9 => {
                        market
                            .try_sector(rng.random_range(1..3), crate::market::sealed_zeros)
                            .await
                            .1
                    }
                    10 | 11 => {
                        let was_dead = market.dead.contains(&sector);
                        market.dead.retain(|dead| *dead != sector);
                        market.dead.extend((!was_dead).then_some(sector));
                        Ok(())
                    }
                    _ => {
                        pass_checked(&market, &files).await;
                        Ok(())
                    }
                };
                assert!(matches!(outcome, Ok(()) | Err(ChainError::Reverted(_))), "{outcome:?}");
                market.run_due().await;
                assert_accounts(&market, &files, &format!("seed {seed}, step {step}, call {call}"))
                    .await;
            }
        }
    });
}

/// Passes a round, in which each file pays its rent once.
async fn pass_checked(market: &Market, files: &[FileId]) {
    let (round, mut before) = (market.cover().await.round, Vec::new());
    for id in files {
        before.push(market.file(*id).await);
    }
    market.open_round().await;
    for then in before {
        let now = market.file(then.id).await;
        if now.state == FileState::Insured {
            assert_eq!((now.balance + now.price.rent, now.checked_in), (then.balance, round + 1));
        }
    }
    market.serve().await;
}
