//! The defects of version 1 of the contracts. Each test runs the same calls on both versions.

use floe_chain::{BlobState, NodeId, NodeTerms, Payment};
use floe_codec::BlobId;
use floe_proto::{Address, Epoch, U256};

use crate::world::{BLOB, ETH, LENGTH, World, assert_refused, eth};

async fn on_both<T>(run: impl AsyncFn(u32) -> T) -> [T; 2] {
    [run(1).await, run(2).await]
}

#[tokio::test]
async fn a_committee_without_a_quorum_settles_on_the_members_that_run() {
    let outcomes = on_both(async |version| {
        let world = World::on(version, 28, &[100; 7]).await;
        world.founder.start().await.unwrap();
        world.founder.unstake(NodeId(1), eth(50)).await.unwrap();
        let mut settled_in = None;
        for _ in 0..7 {
            world.begin_epoch().await;
            world.hand_over_without(&[4, 5, 6]).await;
            let clock = world.clock().await;
            settled_in = settled_in.or((clock.settled == clock.epoch).then_some(clock.epoch.0));
        }
        let gone: usize = world.shards().await[4..].iter().sum();
        (settled_in, gone, world.pool(1).await.locked, world.pool(7).await.staked)
    });
    assert_eq!(outcomes.await, [(None, 12, eth(50), eth(100)), (Some(3), 0, eth(0), eth(100))]);
}

#[tokio::test]
async fn the_fees_of_a_void_round_are_held_until_the_node_passes() {
    let outcomes = on_both(async |version| {
        let world = World::started_on(version).await;
        world.register(&world.founder, 1, false).await;
        // The last two nodes have four of ten shards, and store nothing.
        world.hold_round(&[2, 3]).await;
        world.next_epoch().await;
        let (honest, idle) = (world.pool(1).await, world.pool(4).await);
        assert_eq!((honest.staked, idle.staked), (eth(3), eth(2)));
        world.hold_round(&[3]).await;
        world.next_epoch().await;
        [honest, idle, world.pool(1).await, world.pool(4).await]
            .map(|pool| !pool.withdrawable.is_zero())
    });
    assert_eq!(outcomes.await, [[true; 4], [false, false, true, false]]);
}

#[tokio::test]
async fn a_third_of_the_stake_can_not_stop_renewals() {
    let price = NodeTerms::default().price;
    let outcomes = on_both(async |version| {
        let world = World::started_on(version).await;
        let (owner, number) = (&world.founder, world.register(&world.founder, 3, false).await);
        owner.certify(&world.certificate(number, &[0, 1, 2]).await).await.unwrap();
        for node in [3, 4] {
            owner.vote(NodeId(node), 2000 * price, 1).await.unwrap();
        }
        world.next_epoch().await;
        assert_refused(owner.buy_storage(1, 1, world.clock().await.cost(1, 1)).await, "no room");
        let extended = owner.extend(number, Epoch(9), false, world.cost(5).await).await;
        (extended.is_ok(), world.clock().await.price.to::<u128>())
    });
    assert_eq!(outcomes.await, [(false, 2000 * price), (true, price + price / 8)]);
}

#[tokio::test]
async fn rejoining_under_new_keys_undoes_no_slash_and_is_excused_only_while_copying() {
    let burnt_by_two_misses = async |version, rejoins: bool| {
        let mut world = World::on(version, 20, &[100; 5]).await;
        world.founder.start().await.unwrap();
        world.hold_round(&[4]).await;
        if rejoins {
            world.founder.leave(NodeId(5)).await.unwrap();
            world.add_node(100 * ETH, NodeTerms::default()).await;
        }
        world.next_epoch().await;
        // A newcomer has two epochs to copy its shards, in which it earns nothing unless it passes later.
        for _ in 0..if rejoins && version == 2 { 3 } else { 1 } {
            world.hold_round(&[world.keys.len() - 1]).await;
            world.next_epoch().await;
        }
        (world.balance(Address::ZERO).await / U256::from(ETH / 100)).to::<u64>()
    };
    let outcomes = on_both(async |version| {
        [burnt_by_two_misses(version, false).await, burnt_by_two_misses(version, true).await]
    });
    assert_eq!(outcomes.await, [[1000, 0], [975, 1000]]);
}

#[tokio::test]
async fn a_delete_keeps_the_epoch_that_was_used() {
    let outcomes = on_both(async |version| {
        let world = World::started_on(version).await;
        let (owner, chain, mut paid) = (&world.founder, world.founder.chain(), U256::ZERO);
        for byte in 0..5 {
            let (blob, mut owned) =
                (BlobId([byte; 32]), chain.resources_of(owner.address(), 99).await.unwrap());
            let payment = Payment::plan(
                &mut owned,
                world.clock().await.price,
                world.size().await,
                Epoch(1)..Epoch(3),
            );
            paid += payment.coins();
            owner.register(&[(blob, LENGTH)], 2, false, payment).await.unwrap();
            let own = chain.latest_registration(owner.address(), blob).await.unwrap().registration;
            owner.delete(own.unwrap().id).await.unwrap();
        }
        (paid / world.cost(1).await).to::<u64>()
    });
    assert_eq!(outcomes.await, [2, 6]);
}

#[tokio::test]
async fn the_write_fee_is_voted_in_steps_and_paid_in_coins_to_the_nodes() {
    let world = World::started().await;
    let (owner, price) = (&world.founder, NodeTerms::default().price);
    for node in [3, 4] {
        owner.vote_write_fee(NodeId(node), u128::MAX).await.unwrap();
    }
    world.next_epoch().await;
    let (clock, size) = (world.clock().await, world.size().await);
    assert_eq!(clock.write_fee, U256::from(price / 8));
    owner.buy_storage(size, 1, world.cost(1).await).await.unwrap();
    let mut owned = owner.chain().resources_of(owner.address(), 9).await.unwrap();
    let (payment, fee) =
        (Payment::plan(&mut owned, clock.price, size, Epoch(2)..Epoch(3)), clock.write_cost(size));
    assert_refused(
        owner.register(&[(BLOB, LENGTH)], 1, false, payment.clone()).await,
        &format!("exactly {fee} wei"),
    );
    owner.register(&[(BLOB, LENGTH)], 1, false, payment.with_fee(fee)).await.unwrap();
    assert_eq!(world.balance(world.domain.contract).await, clock.cost(size, 1) + fee);
    world.begin_epoch().await;
    assert_eq!(world.balance(world.domain.contract).await, U256::ZERO);
}

#[tokio::test]
async fn certifying_late_gains_no_epoch() {
    let outcomes = on_both(async |version| {
        let world = World::started_on(version).await;
        let number = world.register(&world.founder, 2, false).await;
        world.next_epoch().await;
        world.founder.certify(&world.certificate(number, &[0, 1, 2]).await).await.unwrap();
        world.status().await.1
    });
    assert_eq!(outcomes.await, [Some(4), Some(3)]);
}

#[tokio::test]
async fn a_certificate_that_is_sent_first_does_not_revert_its_batch() {
    let outcomes = on_both(async |version| {
        let (world, mut all) = (World::started_on(version).await, Vec::new());
        let entries = world.register_batch(0..3, 2).await;
        for entry in &entries {
            all.push(world.certificate_of(entry.blob, entry.registration).await);
        }
        world.stranger.certify(&all[1]).await.unwrap();
        let is_taken = world.founder.certify_all(&all).await.is_ok();
        (is_taken, world.founder.chain().blob(entries[2].blob).await.unwrap().state)
    });
    assert_eq!(outcomes.await, [(false, BlobState::Registered), (true, BlobState::Certified)]);
}

#[tokio::test]
async fn gas_for_epoch_changes_and_handovers_is_repaid_from_at_most_a_quarter_of_the_fees() {
    // What an epoch change and a handover cost their caller, what it gets back, and the epoch's fees.
    let gas = async |version, size: u64| {
        let mut world = World::started_on(version).await;
        let (caller, fees) = (world.stranger.address(), world.clock().await.cost(size, 1));
        world.founder.buy_storage(size, 1, fees).await.unwrap();
        world.add_node(3 * ETH, NodeTerms::default()).await;
        let before = world.balance(caller).await;
        world.next_epoch().await;
        let repaid = crate::harness::gas_repaid(world.endpoint.as_str(), world.staking()).await;
        (before + repaid - world.balance(caller).await, repaid, fees)
    };
    let (old, new, capped) =
        (gas(1, 10_u64.pow(11)).await, gas(2, 10_u64.pow(11)).await, gas(2, 10_u64.pow(9)).await);
    assert!(old.1.is_zero() && old.0 > U256::from(ETH / 1000), "{old:?}");
    assert!(new.0.abs_diff(new.1) * U256::from(50) < new.0, "{new:?}");
    assert_eq!(capped.1, capped.2 / U256::from(4));
}
