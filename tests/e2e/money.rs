//! Random calls from many wallets, after each of which the contracts must hold exactly what they owe.

use std::collections::BTreeMap;

use alloy::sol;
use floe_chain::{
    Account, BlobState, EpochState, NodeId, NodeTerms, Payment, Registration, Resource,
};
use floe_codec::BlobId;
use floe_proto::{Address, BatchEntry, Epoch, U256};
use futures::future::try_join_all;
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};

use crate::{
    harness::gas_repaid,
    world::{ETH, LENGTH, World},
};

sol! {
    function carried() returns (uint256);
    function gasReserve() returns (uint128);
}

const WALLETS: usize = 8;
const STEPS: u32 = 250;

/// What has been paid for one epoch.
#[derive(Default)]
struct Sold {
    coins: U256,
    bytes: u64,
    /// The bytes of the blobs that were deleted in that epoch.
    used_up: u64,
}

/// How often the rarer things have happened, so that the test can't pass by missing them.
#[derive(Debug, Default)]
struct Coverage {
    held_fees: u32,
    suspensions: u32,
    failed_handovers: u32,
    write_fees: u32,
    extensions: u32,
    new_operators: u32,
}

struct Run<'a> {
    world: World,
    rng: StdRng,
    wallets: Vec<Account>,
    /// It has the epochs that have not ended.
    sold: BTreeMap<u32, Sold>,
    seen: &'a mut Coverage,
}

async fn owned(wallet: &Account) -> Vec<Resource> {
    wallet.chain().resources_of(wallet.address(), usize::MAX).await.unwrap()
}

async fn live(wallet: &Account) -> Vec<Registration> {
    let all = wallet.chain().registrations_of(wallet.address()).await.unwrap();
    all.into_iter().filter(|own| own.state.is_live()).collect()
}

fn bytes_in(resources: &[Resource], epoch: u32) -> u64 {
    let covering = resources.iter().filter(|held| (held.start.0..held.end.0).contains(&epoch));
    covering.map(|held| held.size).sum()
}

impl Run<'_> {
    /// Each node with this chance.
    fn some_nodes(&mut self, chance: f64) -> Vec<usize> {
        (0..self.world.keys.len()).filter(|_| self.rng.random_bool(chance)).collect()
    }

    /// The contract refuses some of these, which is part of the test.
    async fn stake_call(&mut self, wallet: &Account) {
        let rng = &mut self.rng;
        let node = NodeId(rng.random_range(1..=self.world.keys.len() as u32));
        let (amount, address) =
            (U256::from(rng.random_range(0..2 * ETH)), self.world.pool(node.0).await.operator);
        let operator = self.wallets.iter().find(|known| known.address() == address).unwrap();
        let mut terms = NodeTerms::default();
        (terms.commission, terms.price) =
            (rng.random_range(0..=10_000), rng.random_range(1..10_000_000));
        match rng.random_range(0..24) {
            0..6 => drop(wallet.stake(node, amount).await),
            6..9 => drop(wallet.unstake(node, amount).await),
            9 => drop(operator.unstake(node, amount).await),
            10..13 => drop(wallet.withdraw(node, wallet.address()).await),
            13 => drop(operator.withdraw(node, address).await),
            14 => operator.leave(node).await.unwrap(),
            15..17 => operator.vote(node, terms.price, terms.capacity).await.unwrap(),
            17..20 => operator.vote_write_fee(node, terms.price).await.unwrap(),
            20 => drop(wallet.forfeit(node).await),
            21 => {
                operator.offer_operator(node, wallet.address()).await.unwrap();
                self.seen.new_operators += u32::from(wallet.accept_operator(node).await.is_ok());
            }
            _ => self.world.add_node_of(wallet, ETH + amount.to::<u128>(), terms).await,
        }
    }

    /// Notes a payment for `size` bytes during `term`, which has left `after` of the resources `before`.
    fn sell(
        &mut self,
        clock: EpochState,
        term: std::ops::Range<u32>,
        size: u64,
        [before, after]: [&[Resource]; 2],
    ) {
        for epoch in term {
            let (sold, bytes) = (
                self.sold.entry(epoch).or_default(),
                size + bytes_in(after, epoch) - bytes_in(before, epoch),
            );
            (sold.coins, sold.bytes) = (sold.coins + clock.cost(bytes, 1), sold.bytes + bytes);
        }
    }

    async fn resource_call(&mut self, wallet: &Account, clock: EpochState) {
        let (rng, before) = (&mut self.rng, owned(wallet).await);
        let (epochs, size) =
            (rng.random_range(1..5), rng.random_range(1..2 * self.world.size().await));
        let end = clock.epoch.0 + epochs;
        match (rng.random_range(0..5), before.choose(rng).zip(before.choose(rng))) {
            (0, Some((one, _))) => {
                let start = Epoch(rng.random_range(one.start.0..=one.end.0));
                drop(
                    wallet
                        .split_storage(Resource {
                            size: size.min(one.size + 1),
                            start,
                            end: Epoch(end),
                            ..*one
                        })
                        .await,
                );
            }
            (1, Some((one, other))) => drop(wallet.merge_storage(one.id, other.id).await),
            (2, Some((one, _))) => wallet
                .transfer_storage(one.id, self.wallets.choose(rng).unwrap().address())
                .await
                .unwrap(),
            (kind, _) => {
                // Some are large enough to repay gas.
                let size = if kind == 4 { size << 20 } else { size };
                wallet.buy_storage(size, epochs, clock.cost(size, epochs)).await.unwrap();
                self.sell(clock, clock.epoch.0..end, size, [&[], &[]]);
            }
        }
    }

    async fn blob_call(&mut self, wallet: &Account, clock: EpochState) {
        let (size, before, mut chosen) =
            (self.world.size().await, owned(wallet).await, live(wallet).await);
        chosen.retain(|_| self.rng.random_bool(0.6));
        let (mut after, end) = (before.clone(), clock.epoch.0 + self.rng.random_range(1..6));
        let numbers = |all: &[Registration]| Vec::from_iter(all.iter().map(|own| own.id));
        match (self.rng.random_range(0..5), chosen.first().map(|own| own.end_epoch)) {
            (0, Some(_)) => {
                wallet.delete_all(&numbers(&chosen)).await.unwrap();
                self.sold.entry(clock.epoch.0).or_default().used_up += size * chosen.len() as u64;
            }
            (1 | 2, Some(from)) if from.0 < end && chosen[0].state == BlobState::Certified => {
                chosen.retain(|own| own.end_epoch == from && own.state == BlobState::Certified);
                let size = size * chosen.len() as u64;
                let payment = Payment::plan(&mut after, clock.price, size, from..Epoch(end));
                wallet.extend_all(&numbers(&chosen), Epoch(end), false, payment).await.unwrap();
                self.sell(clock, from.0..end, size, [&before, &after]);
                self.seen.extensions += 1;
            }
            _ => {
                let blobs = Vec::from_iter(
                    (0..self.rng.random_range(1..4)).map(|_| (BlobId(self.rng.random()), LENGTH)),
                );
                let size = size * blobs.len() as u64;
                let (payment, fee) = (
                    Payment::plan(&mut after, clock.price, size, clock.epoch..Epoch(end)),
                    clock.write_cost(size),
                );
                wallet
                    .register(&blobs, end - clock.epoch.0, false, payment.with_fee(fee))
                    .await
                    .unwrap();
                self.sell(clock, clock.epoch.0..end, size, [&before, &after]);
                self.sold.entry(clock.epoch.0).or_default().coins += fee;
                self.seen.write_fees += u32::from(!fee.is_zero());
                if self.rng.random_bool(0.7) {
                    let entry = |own: Registration| BatchEntry {
                        registration: own.id,
                        blob: own.blob,
                        length: LENGTH,
                    };
                    let entries = Vec::from_iter(live(wallet).await.into_iter().map(entry));
                    let seats =
                        Vec::from_iter(self.world.committee().await.seats().map(|seat| seat.0));
                    wallet
                        .certify_batch(&self.world.batch_certificate(&entries, &seats).await)
                        .await
                        .unwrap();
                }
            }
        }
    }

    /// Whatever has happened, this must succeed.
    async fn end_epoch(&mut self) {
        let clock = self.world.clock().await;
        self.seen.failed_handovers += u32::from(clock.settled != clock.epoch);
        self.world.begin_epoch().await;
        self.sold.remove(&clock.epoch.0);
    }

    /// Returns all that the wallets can still claim.
    async fn check_stake(&mut self, step: u32) -> U256 {
        let (world, chain) = (&self.world, self.world.founder.chain());
        let views = try_join_all(self.wallets.iter().map(|wallet| chain.pools(wallet.address())))
            .await
            .unwrap();
        let claims: U256 = views
            .iter()
            .flatten()
            .map(|own| own.staked + own.locked + own.withdrawable + own.pending_fees)
            .sum();
        let unshared = world.view(world.staking(), carriedCall {}).await
            + world.view(world.staking(), gasReserveCall {}).await;
        // Each staker's part of the fees is rounded down, and of a slash up. Nothing else may be left over.
        let rounding = U256::from(2 * step + 10);
        let spare = world.balance(world.staking()).await.checked_sub(claims + unshared);
        assert!(
            spare.expect("the balance covers what is owed") <= rounding,
            "{spare:?} wei are stranded"
        );
        for (node, pool) in views[0].iter().enumerate() {
            let staked: U256 = views.iter().map(|view| view[node].staked).sum();
            assert!(staked <= pool.stake && pool.stake <= staked + rounding);
        }
        self.seen.held_fees +=
            u32::from(views.iter().flatten().any(|own| !own.pending_fees.is_zero()));
        self.seen.suspensions += u32::from(views[0].iter().any(|pool| pool.is_suspended));
        claims
    }

    /// Every byte that was sold for an epoch is in one resource or one registration, or was used up.
    async fn check_storage(&self) {
        let (clock, size) = (self.world.clock().await, self.world.size().await);
        let (mut held, mut ends): (Vec<Resource>, Vec<u32>) = Default::default();
        for wallet in &self.wallets {
            held.extend(owned(wallet).await);
            ends.extend(live(wallet).await.iter().map(|own| own.end_epoch.0));
        }
        let sold =
            |epoch: u32| self.sold.get(&epoch).map_or((0, 0), |sold| (sold.bytes, sold.used_up));
        for epoch in clock.epoch.0..clock.epoch.0 + 6 {
            let in_use = size * ends.iter().filter(|end| **end > epoch).count() as u64;
            assert_eq!(bytes_in(&held, epoch) + in_use + sold(epoch).1, sold(epoch).0);
        }
        assert_eq!(clock.used, sold(clock.epoch.0).0);
        let prepaid: U256 = self.sold.values().map(|sold| sold.coins).sum();
        assert_eq!(self.world.balance(self.world.domain.contract).await, prepaid);
    }

    async fn step(&mut self, step: u32) {
        let (wallet, clock) =
            (self.wallets.choose(&mut self.rng).unwrap().clone(), self.world.clock().await);
        match self.rng.random_range(0..20) {
            0..8 => self.stake_call(&wallet).await,
            8..11 => self.resource_call(&wallet, clock).await,
            11..16 => self.blob_call(&wallet, clock).await,
            16..19 if clock.settled != clock.epoch => {
                let absent = self.some_nodes(0.25);
                self.world.hand_over_without(&absent).await;
            }
            _ => {
                let missing = self.some_nodes(0.2);
                self.world.hold_round(&missing).await;
                self.check_stake(step).await;
                self.end_epoch().await;
            }
        }
        self.check_stake(step).await;
        self.check_storage().await;
    }

    /// All nodes leave and all terms end. Then every wallet can take out all that it has.
    async fn wind_down(&mut self) {
        for wallet in &self.wallets {
            for pool in wallet.chain().pools(wallet.address()).await.unwrap() {
                if pool.operator == wallet.address() {
                    wallet.leave(pool.id).await.unwrap();
                } else if !pool.staked.is_zero() {
                    wallet.unstake(pool.id, pool.staked).await.unwrap();
                }
            }
        }
        for _ in 0..7 {
            self.world.hand_over().await;
            self.world.hold_round(&[]).await;
            self.end_epoch().await;
        }
        for wallet in &self.wallets {
            for pool in wallet.chain().pools(wallet.address()).await.unwrap() {
                let (receiver, before) =
                    (Address::repeat_byte(7), self.world.balance(Address::repeat_byte(7)).await);
                let _ = (wallet.forfeit(pool.id).await, wallet.withdraw(pool.id, receiver).await);
                assert_eq!(self.world.balance(receiver).await - before, pool.withdrawable);
            }
        }
        assert_eq!(self.check_stake(STEPS).await, U256::ZERO);
        assert_eq!(self.world.balance(self.world.domain.contract).await, U256::ZERO);
    }
}

#[tokio::test]
async fn the_contracts_always_hold_exactly_what_they_owe_and_give_it_all_back() {
    let (mut seen, mut burnt, mut repaid) = (Coverage::default(), U256::ZERO, U256::ZERO);
    let seeds: u64 = std::env::var("FLOE_TEST_SEEDS").map_or(3, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let (mut world, mut wallets) = (World::new(13, &[]).await, Vec::new());
        for index in 0..WALLETS {
            wallets.push(world.wallet(&index.to_string()).await);
        }
        for (operator, stake) in wallets.iter().zip([3, 3, 2, 2, 2]) {
            world.add_node_of(operator, stake * ETH, NodeTerms::default()).await;
        }
        world.founder.start().await.unwrap();
        let mut run = Run {
            world,
            rng: StdRng::seed_from_u64(seed),
            wallets,
            sold: BTreeMap::new(),
            seen: &mut seen,
        };
        for step in 0..STEPS {
            println!("seed {seed}, step {step}");
            run.step(step).await;
        }
        run.wind_down().await;
        burnt += run.world.balance(Address::ZERO).await;
        repaid += gas_repaid(run.world.endpoint.as_str(), run.world.staking()).await;
    }
    let Coverage {
        held_fees,
        suspensions,
        failed_handovers,
        write_fees,
        extensions,
        new_operators,
    } = seen;
    let counts = [held_fees, suspensions, failed_handovers, write_fees, extensions, new_operators];
    assert!(!counts.contains(&0) && !burnt.is_zero() && !repaid.is_zero(), "{seen:?}");
}
