//! Random calls, after each of which the contracts must hold exactly what they owe.

use std::collections::BTreeMap;

use alloy::sol;
use floe_chain::{Account, EpochState, NodeId, NodeTerms, Payment, Resource};
use floe_codec::BlobId;
use floe_proto::{Address, Epoch, U256};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};

use crate::world::{ETH, LENGTH, World};

sol! {
    function carried() returns (uint256);
}

struct Run {
    world: World,
    rng: StdRng,
    wallets: [Account; 2],
    /// For each epoch that has not ended, what has been paid for it and for how many bytes.
    sold: BTreeMap<u32, (U256, u64)>,
}

async fn owned(wallet: &Account) -> Vec<Resource> {
    wallet.chain().resources_of(wallet.address(), usize::MAX).await.unwrap()
}

fn bytes_in(resources: &[Resource], epoch: u32) -> u64 {
    let covering = resources.iter().filter(|held| (held.start.0..held.end.0).contains(&epoch));
    covering.map(|held| held.size).sum()
}

impl Run {
    /// The contract refuses some of these, which is part of the test.
    async fn stake_call(&mut self, wallet: &Account) {
        let rng = &mut self.rng;
        let node = NodeId(rng.random_range(1..=self.world.keys.len() as u32));
        let amount = U256::from(rng.random_range(0..2 * ETH));
        let mut terms = NodeTerms::default();
        (terms.commission, terms.price) =
            (rng.random_range(0..=10_000), rng.random_range(1..10_000_000));
        match rng.random_range(0..13) {
            0..4 => drop(wallet.stake(node, amount).await),
            4..7 => drop(wallet.unstake(node, amount).await),
            7..10 => drop(wallet.withdraw(node, wallet.address()).await),
            10 => drop(wallet.leave(node).await),
            11 => drop(wallet.vote(node, terms.price, terms.capacity).await),
            _ => self.world.add_node(ETH + amount.to::<u128>(), terms).await,
        }
    }

    async fn storage_call(&mut self, wallet: &Account, clock: EpochState) {
        let (rng, blob_size, before) =
            (&mut self.rng, self.world.size().await, owned(wallet).await);
        let (epochs, size) = (rng.random_range(1..5), rng.random_range(1..2 * blob_size));
        let term = clock.epoch.0..clock.epoch.0 + epochs;
        let mut sell = |epoch: u32, bytes: u64| {
            let sold = self.sold.entry(epoch).or_default();
            *sold = (sold.0 + clock.cost(bytes, 1), sold.1 + bytes);
        };
        match (rng.random_range(0..10), before.choose(rng).zip(before.choose(rng))) {
            (0..2, _) => {
                wallet.buy_storage(size, epochs, clock.cost(size, epochs)).await.unwrap();
                term.for_each(|epoch| sell(epoch, size));
            }
            (2, Some((one, _))) => {
                let start = Epoch(rng.random_range(one.start.0..=one.end.0));
                let part =
                    Resource { size: size.min(one.size + 1), start, end: Epoch(term.end), ..*one };
                drop(wallet.split_storage(part).await);
            }
            (3, Some((one, other))) => drop(wallet.merge_storage(one.id, other.id).await),
            (4, Some((one, _))) => {
                let to = self.wallets[rng.random_range(0..2)].address();
                wallet.transfer_storage(one.id, to).await.unwrap();
            }
            (5..7, _) => {
                let all = wallet.chain().registrations_of(wallet.address()).await.unwrap();
                if let Some(own) = all[all.len().saturating_sub(4)..].choose(rng) {
                    drop(wallet.delete(own.id).await);
                }
            }
            _ => {
                let blobs = Vec::from_iter(
                    (0..rng.random_range(1..3)).map(|_| (BlobId(rng.random()), LENGTH)),
                );
                let (mut left, size) = (before.clone(), blobs.len() as u64 * blob_size);
                let payment =
                    Payment::plan(&mut left, clock.price, size, clock.epoch..Epoch(term.end));
                wallet.register(&blobs, epochs, false, payment).await.unwrap();
                term.for_each(|epoch| {
                    sell(epoch, size + bytes_in(&left, epoch) - bytes_in(&before, epoch))
                });
            }
        }
    }

    async fn check_stake(&self, step: u32) {
        let (world, chain) = (&self.world, self.world.founder.chain());
        let (mut owed, mut rounding) =
            (world.view(world.staking(), carriedCall {}).await, U256::ZERO);
        let [first, second, nobody] =
            [self.wallets[0].address(), self.wallets[1].address(), Address::ZERO];
        let (first, second, nobody) =
            tokio::try_join!(chain.pools(first), chain.pools(second), chain.pools(nobody)).unwrap();
        for ((first, second), nobody) in first.into_iter().zip(second).zip(nobody) {
            // Each wallet's view leaves its own uncredited fees out of what is held for others.
            let left_over = first.held_for_others + second.held_for_others - nobody.held_for_others;
            // Each staker's part of a slash is rounded up, and the node's down.
            rounding += first.stake.checked_sub(first.staked + second.staked).unwrap();
            let own = [first, second].map(|own| own.staked + own.locked + own.withdrawable);
            owed += own[0] + own[1] + left_over;
            rounding += left_over;
        }
        let spare = chain.balance(world.staking()).await.unwrap().checked_sub(owed).unwrap();
        let is_slashed = !chain.balance(Address::ZERO).await.unwrap().is_zero();
        assert!(
            spare <= U256::from(if is_slashed { step } else { 0 })
                && rounding <= U256::from(2 * step)
        );
    }

    /// Every byte that was sold for an epoch is in one resource or one registration.
    async fn check_storage(&self) {
        let (chain, size) = (self.world.founder.chain(), self.world.size().await);
        let clock = chain.clock().await.unwrap();
        let mut held: Vec<Resource> = Vec::new();
        let mut ends: Vec<u32> = Vec::new();
        for wallet in &self.wallets {
            held.extend(owned(wallet).await);
            let all = chain.registrations_of(wallet.address()).await.unwrap();
            ends.extend(all.iter().filter(|own| own.state.is_live()).map(|own| own.end_epoch.0));
        }
        let sold = |epoch: u32| self.sold.get(&epoch).map_or(0, |sold| sold.1);
        for epoch in clock.epoch.0..clock.epoch.0 + 6 {
            let in_use = size * ends.iter().filter(|end| **end > epoch).count() as u64;
            assert_eq!(bytes_in(&held, epoch) + in_use, sold(epoch));
        }
        assert_eq!(clock.used, sold(clock.epoch.0));
        let prepaid: U256 = self.sold.values().map(|sold| sold.0).sum();
        assert_eq!(chain.balance(self.world.domain.contract).await.unwrap(), prepaid);
    }
}

#[tokio::test]
async fn the_contracts_always_hold_exactly_what_they_owe() {
    let mut burnt = U256::ZERO;
    for seed in 0..3 {
        let world = World::new(13, &[3, 3, 2, 2]).await;
        world.founder.start().await.unwrap();
        let wallets = [world.founder.clone(), world.stranger.clone()];
        let mut run =
            Run { world, rng: StdRng::seed_from_u64(seed), wallets, sold: BTreeMap::new() };
        for step in 0..200 {
            println!("seed {seed}, step {step}");
            let wallet = run.wallets[run.rng.random_range(0..2)].clone();
            let clock = wallet.chain().clock().await.unwrap();
            match run.rng.random_range(0..14) {
                0..6 => run.stake_call(&wallet).await,
                6..12 => run.storage_call(&wallet, clock).await,
                _ if clock.settled != clock.epoch => run.world.hand_over().await,
                _ => {
                    run.world.hold_round(&[2 + step as usize / 100]).await;
                    run.check_stake(step).await;
                    run.world.begin_epoch().await;
                    run.sold.remove(&clock.epoch.0);
                }
            }
            run.check_stake(step).await;
            run.check_storage().await;
        }
        burnt += run.world.founder.chain().balance(Address::ZERO).await.unwrap();
    }
    assert!(!burnt.is_zero());
}
