//! Stake, seats and fees in the contracts.

use alloy::{hex, sol, sol_types::SolCall as _};
use floe_chain::{Account, ChainError, NodeId, NodeTerms, Pool};
use floe_proto::{Address, Committee, Epoch, PublicKey, Seat, Statement, U256};
use floe_testnet::DevChain as _;
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

use crate::world::{BLOB, ETH, LENGTH, World, assert_refused, eth};

sol! {
    function stake(uint32 number);
    function unstake(uint32 number, uint128 amount);
    function withdraw(uint32 number, address to);
    function relay(address to, bytes data, bool refuses);
}

async fn pool(wallet: &Account, node: u32) -> Pool {
    wallet.chain().pool(NodeId(node), wallet.address()).await.unwrap().unwrap()
}

fn owners(committee: &Committee) -> Vec<PublicKey> {
    committee.shards().shards().map(|shard| committee.member(committee.owner(shard)).key).collect()
}

#[tokio::test]
async fn shards_follow_stake_up_to_f_and_no_more_move_than_must() {
    let mut world = World::new(100, &[50, 1, 20, 7, 300]).await;
    assert!(matches!(world.founder.chain().committee().await, Err(ChainError::NotStarted)));
    assert_refused(
        world.founder.register(&[(BLOB, LENGTH)], 1, false, U256::ZERO).await,
        "no committee",
    );
    assert_refused(world.stranger.start().await, "only the wallet");
    world.founder.start().await.unwrap();
    assert_refused(world.founder.start().await, "started already");
    // Two nodes stop at f. The others' exact shares of the rest are 1.2, 24.3 and 8.5.
    assert_eq!(world.shards().await, [33, 1, 24, 9, 33]);
    assert_refused(world.stranger.advance_epoch(Epoch(1)).await, "not due");

    let rng = &mut StdRng::seed_from_u64(1);
    for round in 0..12 {
        let node = NodeId(rng.random_range(1..=world.keys.len() as u32));
        match round % 4 {
            0 => world.add_node(rng.random_range(1..90) * ETH, NodeTerms::default()).await,
            1 => world.founder.leave(node).await.unwrap(),
            2 => drop(world.stranger.stake(node, eth(9)).await),
            _ => {}
        }
        let (before, old) = (world.shards().await, owners(&world.committee().await));
        world.next_epoch().await;
        let (after, new) = (world.shards().await, owners(&world.committee().await));
        let gained: usize =
            after.iter().zip(before).map(|(now, was)| now.saturating_sub(was)).sum();
        assert_eq!(old.iter().zip(&new).filter(|(old, new)| old != new).count(), gained);
        assert!(after.iter().all(|count| *count <= 33) && (round % 4 < 3 || gained == 0));
    }
}

#[tokio::test]
async fn a_quorum_of_true_signals_ends_a_handover_and_nothing_else_does() {
    let mut world = World::started().await;
    world.add_node(3 * ETH, NodeTerms::default()).await;
    world.begin_epoch().await;
    let (chain, anyone) = (world.founder.chain(), &world.stranger);
    let committees = chain.committees().await.unwrap();
    assert_eq!(
        (committees.previous.unwrap().members().len(), world.shards().await),
        (4, vec![2; 5])
    );
    let word = |node: usize, epoch| {
        world.keys[node].sign(world.domain, &Statement::Ready { epoch: Epoch(epoch) })
    };
    assert_refused(anyone.signal_ready(Epoch(2), Seat(0), word(1, 2)).await, "signature is wrong");
    assert_refused(anyone.signal_ready(Epoch(2), Seat(0), word(0, 1)).await, "signature is wrong");
    assert_refused(anyone.signal_ready(Epoch(1), Seat(0), word(0, 1)).await, "no handover waits");
    assert_refused(
        anyone.signal_ready(Epoch(2), Seat(5), word(0, 2)).await,
        "not of this committee",
    );
    let signal = |node: usize| {
        let seat = committees.current.seat_of(world.keys[node].public()).unwrap();
        anyone.signal_ready(Epoch(2), seat, word(node, 2))
    };
    for node in 0..3 {
        signal(node).await.unwrap();
    }
    assert_refused(signal(0).await, "no handover waits");
    chain.pass_time(3600).await.unwrap();
    assert_refused(anyone.advance_epoch(Epoch(2)).await, "not taken over");
    signal(3).await.unwrap();
    assert_eq!(chain.committees().await.unwrap().previous, None);
    anyone.advance_epoch(Epoch(2)).await.unwrap();
}

#[tokio::test]
async fn stake_earns_while_it_has_duties_and_is_held_until_they_are_over() {
    let world = World::started().await;
    let (operator, staker, node) = (&world.founder, &world.stranger, NodeId(1));
    // A quarter of the fees goes for gas.
    let fees = world.cost(3).await / U256::from(4);
    world.register(operator, 9, false).await;
    // With three of ten shards, node 1 gets 30% of the fees, and its commission is a tenth of that.
    let percent = |count: u64| fees * U256::from(count) / U256::from(100);
    staker.stake(node, eth(6)).await.unwrap();
    world.hold_round(&[]).await;
    world.next_epoch().await;
    assert_eq!(
        (pool(staker, 1).await.withdrawable, pool(operator, 1).await.withdrawable),
        (U256::ZERO, percent(30))
    );

    staker.unstake(node, eth(6)).await.unwrap();
    assert_refused(staker.unstake(node, eth(1)).await, "only 0 wei");
    assert_refused(staker.withdraw(node, staker.address()).await, "nothing to withdraw");
    assert_refused(staker.leave(node).await, "another operator");
    operator.leave(node).await.unwrap();
    assert_refused(staker.stake(node, eth(1)).await, "is leaving");
    world.hold_round(&[]).await;
    world.begin_epoch().await;
    let own = pool(staker, 1).await;
    assert_eq!((own.locked, own.withdrawable), (eth(6), percent(18)));

    world.hand_over().await;
    world.next_epoch().await;
    let receiver = Address::repeat_byte(7);
    staker.withdraw(node, receiver).await.unwrap();
    assert_eq!(staker.chain().balance(receiver).await.unwrap(), eth(6) + percent(18));
    assert_eq!(pool(operator, 1).await.withdrawable, eth(3) + percent(30 + 12));
}

#[tokio::test]
async fn price_and_capacity_are_what_two_thirds_of_the_stake_accept() {
    let world = World::new(10, &[3, 3, 2, 2]).await;
    let size = world.size().await;
    // The stakes, and the shards, are 3, 3, 2 and 2.
    for (node, price, room) in
        [(1, 1, 3 * size), (2, 5, 0), (3, 7, size / 4), (4, u128::MAX, u64::MAX)]
    {
        world.founder.vote(NodeId(node), price, room).await.unwrap();
    }
    assert_refused(world.stranger.vote(NodeId(1), 0, 0).await, "another operator");
    world.founder.start().await.unwrap();
    let clock = world.founder.chain().clock().await.unwrap();
    assert_eq!((clock.price, clock.capacity), (U256::from(7), size / 4 * 5));
    world.founder.vote(NodeId(3), 1, size / 4).await.unwrap();
    let stale = world.cost(1).await;
    world.next_epoch().await;
    assert_eq!(world.clock().await.price, U256::from(6));
    assert_refused(world.founder.register(&[(BLOB, LENGTH)], 1, false, stale).await, "exactly");
    world.register(&world.founder, 1, false).await;
    assert_refused(
        world.stranger.register(&[(BLOB, LENGTH)], 1, false, world.cost(1).await).await,
        "no room",
    );
    world.next_epoch().await;
    world.register(&world.stranger, 1, false).await;
}

#[tokio::test]
async fn cheap_registrations_neither_crowd_out_larger_stakes_nor_exhaust_the_gas() {
    let mut world = World::new(4096, &[1; 170]).await;
    world.founder.start().await.unwrap();
    world.register(&world.founder, 9, false).await;
    assert_eq!(world.shards().await.iter().rposition(|count| *count > 0), Some(149));
    world.add_node(2 * ETH, NodeTerms::default()).await;
    // Stake that pushes a node out of the top, and is gone again by the epoch change.
    for node in (151..=170).map(NodeId) {
        world.stranger.stake(node, eth(4)).await.unwrap();
        world.stranger.unstake(node, eth(4)).await.unwrap();
    }
    world.begin_epoch().await;
    let seated: Vec<usize> = world
        .shards()
        .await
        .iter()
        .enumerate()
        .filter(|(_, count)| **count > 0)
        .map(|(node, _)| node)
        .collect();
    assert_eq!(seated, Vec::from_iter((0..149).chain([170])));

    // The dearest change: every member's stake has changed, and all are replaced.
    world.hand_over().await;
    for node in seated {
        world.founder.leave(NodeId(node as u32 + 1)).await.unwrap();
        let mut terms = NodeTerms::default();
        (terms.price, terms.capacity) = (1000 - node as u128, (1000 - node as u64) << 30);
        world.add_node(3 * ETH + node as u128, terms).await;
    }
    world.begin_epoch().await;
    assert_eq!(world.shards().await.iter().position(|count| *count > 0), Some(171));
}

#[tokio::test]
async fn a_receiver_that_reverts_or_re_enters_blocks_and_drains_nothing() {
    let world = World::started().await;
    let hostile =
        world.deploy_foreign(hex::decode(include_str!("Hostile.hex").trim()).unwrap()).await;
    let relay = async |data: Vec<u8>, value, refuses| {
        world
            .foreign_to(
                hostile,
                "stranger",
                value,
                relayCall { to: world.staking(), data: data.into(), refuses },
            )
            .await
    };
    world.register(&world.founder, 9, false).await;
    assert!(relay(stakeCall { number: 1 }.abi_encode(), eth(5), true).await);
    world.next_epoch().await;
    assert!(relay(unstakeCall { number: 1, amount: 5 * ETH }.abi_encode(), U256::ZERO, true).await);
    world.hold_round(&[]).await;
    world.next_epoch().await;

    let chain = world.founder.chain();
    let due = chain.pool(NodeId(1), hostile).await.unwrap().unwrap().withdrawable;
    let withdraw = || withdrawCall { number: 1, to: hostile }.abi_encode();
    assert!(due > eth(5) && !relay(withdraw(), U256::ZERO, true).await);
    world.founder.withdraw(NodeId(1), world.founder.address()).await.unwrap();
    assert!(relay(withdraw(), U256::ZERO, false).await);
    assert_eq!(chain.balance(hostile).await.unwrap(), due);
}

#[tokio::test]
async fn the_last_committee_that_settled_stays_on_record_until_another_does() {
    let mut world = World::new(28, &[1; 7]).await;
    world.founder.start().await.unwrap();
    for node in 1..=7 {
        world.founder.leave(NodeId(node)).await.unwrap();
        world.add_node(ETH, NodeTerms::default()).await;
    }
    let first = owners(&world.committee().await);
    // Its successor never runs, and when it comes back, three of its seven members are gone.
    world.begin_epoch().await;
    world.begin_epoch().await;
    world.hand_over_without(&[4, 5, 6]).await;
    world.begin_epoch().await;
    let committees = world.founder.chain().committees().await.unwrap();
    assert_eq!(
        (owners(&committees.previous.unwrap()), &world.shards().await[..5]),
        (first, &[7, 7, 7, 7, 0][..])
    );
}

#[tokio::test]
async fn members_that_could_not_rebuild_a_blob_do_not_take_over() {
    // Of six shards, `f` is one, and four rebuild a blob.
    for (absent, seats) in [(&[3, 4, 5][..], 6), (&[4, 5], 4)] {
        let world = World::new(6, &[1; 6]).await;
        world.founder.start().await.unwrap();
        world.begin_epoch().await;
        world.hand_over_without(absent).await;
        world.begin_epoch().await;
        assert_eq!(world.committee().await.members().len(), seats);
    }
}
