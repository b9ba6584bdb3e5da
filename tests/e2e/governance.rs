//! Upgrades and changes of the settings, by a vote of the stake.

use std::time::Duration;

use alloy::{
    hex, sol,
    sol_types::{SolCall as _, SolValue as _},
};
use floe_chain::{Account, Change, Contract, NodeId, NodeTerms, ProposalState, Settings};
use floe_proto::{Address, U256};
use serde_json::{Value, json};

use crate::{
    harness::{Home, block_on, noise, post, text},
    world::{ETH, World, assert_refused, deploy_with, eth},
};

sol! {
    function isSuccessor() returns (bool);
    function upgradeAndCall(address proxy, address implementation, bytes data);
    struct Next { uint128 minStake; uint32 epochSeconds; uint32 window; uint32 sample; }
    function configure(Next next);
    function initialize(address founder, address timelock, uint16 shards, Next first);
}

/// The code that deploys an implementation with one more function than the one at `before`.
fn successor_of(before: Address) -> Vec<u8> {
    [hex::decode(include_str!("Successor.hex").trim()).unwrap(), before.abi_encode()].concat()
}

/// Three operators with a third of the stake each, and a proposal of the first to halve the epochs.
async fn with_proposal() -> (World, Vec<Account>) {
    let (mut world, mut operators) = (World::new(12, &[]).await, Vec::new());
    for name in ["a", "b", "c"] {
        operators.push(world.wallet(name).await);
        world.add_node_of(&operators[operators.len() - 1], 10 * ETH, NodeTerms::default()).await;
    }
    world.founder.start().await.unwrap();
    let before = world.founder.chain().next_settings().await.unwrap();
    let (epoch_length, round_length) = (Duration::from_secs(1800), Duration::from_secs(60));
    let change = [Change::Settings(Settings { epoch_length, round_length, ..before })];
    assert_refused(world.founder.propose(&change).await.map(drop), "operates no member");
    assert_eq!(operators[0].propose(&change).await.unwrap(), 1);
    (world, operators)
}

async fn state(world: &World) -> (ProposalState, Option<(u64, u64)>) {
    let proposal = world.founder.chain().proposal(1).await.unwrap().unwrap();
    (proposal.state, proposal.window)
}

#[tokio::test]
async fn a_proposal_needs_more_than_two_thirds_of_the_stake_for_the_whole_delay() {
    let (world, operators) = with_proposal().await;
    let anyone = &world.stranger;
    assert_refused(anyone.vote_on(1, true).await, "operates no member");
    for operator in [0, 1, 1] {
        operators[operator].vote_on(1, true).await.unwrap();
    }
    // Stake counts from the next epoch on, so none can be borrowed for one block.
    anyone.stake(NodeId(1), eth(100)).await.unwrap();
    operators[0].vote_on(1, true).await.unwrap();
    anyone.unstake(NodeId(1), eth(100)).await.unwrap();
    assert_refused(anyone.apply(1).await, "lacks the approval");

    operators[2].vote_on(1, true).await.unwrap();
    let (first_start, _) = state(&world).await.1.unwrap();
    assert_eq!(first_start, world.clock().await.time + 7 * 3600);
    world.move_to(first_start - 60).await;
    assert_refused(anyone.apply(1).await, "delay is not over");
    operators[2].vote_on(1, false).await.unwrap();
    operators[2].vote_on(1, true).await.unwrap();
    world.move_to(first_start).await;
    assert_refused(anyone.apply(1).await, "delay is not over");

    world.move_to(state(&world).await.1.unwrap().0).await;
    assert_eq!(state(&world).await.0, ProposalState::Ready);
    anyone.apply(1).await.unwrap();
    assert_refused(anyone.apply(1).await, "has been applied");
    let length = async || anyone.chain().current_parameters().await.unwrap().epoch_length.as_secs();
    assert_eq!(length().await, 3600);
    world.next_epoch().await;
    assert_eq!(length().await, 1800);
    world.hold_round(&[]).await;
    assert!(world.clock().await.round.counts);
}

#[tokio::test]
async fn an_approval_lapses_with_its_stake_or_with_time() {
    let (mut world, operators) = with_proposal().await;
    for operator in &operators {
        operator.vote_on(1, true).await.unwrap();
    }
    let (start, end) = state(&world).await.1.unwrap();
    world.add_node(15 * ETH, NodeTerms::default()).await;
    world.next_epoch().await;
    world.move_to(start).await;
    assert_refused(world.stranger.apply(1).await, "lacks the approval");
    world.founder.vote_on(1, true).await.unwrap();
    assert_eq!(state(&world).await.0, ProposalState::Ready);
    world.move_to(end).await;
    assert_refused(world.stranger.apply(1).await, "has expired");
}

#[tokio::test]
async fn not_even_the_founder_changes_anything_without_a_vote() {
    let world = World::started().await;
    let (chain, founder, none) = (world.founder.chain(), world.founder.address(), U256::ZERO);
    let next = Next { minStake: 1, epochSeconds: 8, window: 0, sample: 1 };
    assert!(
        !world
            .foreign_to(world.staking(), "founder", none, configureCall { next: next.clone() })
            .await
    );
    let again = initializeCall { founder, timelock: founder, shards: 4, first: next };
    for target in [world.staking(), chain.implementation(Contract::Staking).await.unwrap()] {
        assert!(!world.foreign_to(target, "founder", none, again.clone()).await);
    }
    for contract in Contract::ALL {
        let (proxy, before) = (
            contract.proxy(chain.parameters().await.unwrap()),
            chain.implementation(contract).await.unwrap(),
        );
        let implementation = world.deploy_foreign(successor_of(before)).await;
        let call = upgradeAndCallCall { proxy, implementation, data: Default::default() };
        assert!(
            !world
                .foreign_to(
                    contract.admin(chain.parameters().await.unwrap()),
                    "founder",
                    none,
                    call
                )
                .await
        );
        assert!(
            chain
                .is_released_code(contract, chain.implementation(contract).await.unwrap())
                .await
                .unwrap()
        );
    }
}

#[test]
fn a_running_network_with_blobs_and_stake_is_upgraded() {
    let home = Home::with_testnet(4, 8);
    let (url, data) = (home.network().chain_rpc[0].clone(), noise(1, 30_000));
    let id = home.store(&data, "--epochs 40");
    home.ok(&format!("name set site {id}"));
    home.add_wallet("staker.key");
    home.ok("stake 1 1eth --key staker.key");
    for (code, line, cause) in [
        (2, "upgrade propose --code", "already"),
        (2, "upgrade propose --epoch 1m", "at most 7s"),
        (2, "upgrade propose --epoch 12h --key staker.key", "operates no member"),
        (
            2,
            &format!("upgrade propose --implementation Floe={}", Address::repeat_byte(1)),
            "no contract",
        ),
        (
            2,
            &format!("upgrade propose --implementation Floe={}", home.network().contract),
            "is a proxy",
        ),
        (3, "upgrade vote 1", "no proposal 1"),
    ] {
        assert!(home.fails(code, line).contains(cause), "{line}");
    }

    let contracts = || home.ok("upgrade status")["contracts"].as_array().unwrap().clone();
    let are_successors = || {
        let ask = |contract: Value| {
            let call = json!({ "to": contract["address"], "input": hex::encode_prefixed(isSuccessorCall {}.abi_encode()) });
            block_on(post(
                url.as_str(),
                &json!({ "id": 1, "method": "eth_call", "params": [call, "latest"] }),
            ))["result"]
                .is_string()
        };
        Vec::from_iter(contracts().into_iter().map(ask))
    };
    let pass = |number: u64| {
        assert!(home.fails(1, &format!("upgrade apply {number}")).contains("lacks the approval"));
        assert_eq!(home.ok(&format!("upgrade vote {number}"))["state"], "waiting");
        assert!(home.fails(1, &format!("upgrade apply {number}")).contains("is not over"));
        block_on(floe_testnet::DevChain::pass_time(home.account().chain(), 7 * 86_400 + 60))
            .unwrap();
        assert_eq!(
            home.ok(&format!("upgrade apply {number} --key staker.key"))["state"],
            "applied"
        );
        home.ok("testnet next-epoch");
        home.assert_reads(&format!("{}/site", home.account().address()), "--check strict", &data);
        home.assert_reads(&home.store(&noise(number, 99), ""), "", &noise(number, 99));
        assert_eq!(home.ok("nodes --key staker.key")[0]["staked"], ETH.to_string());
    };

    let successors = contracts().into_iter().map(|contract| {
        let code = successor_of(text(&contract["implementation"]).parse().unwrap());
        format!(
            " --implementation {}={}",
            text(&contract["contract"]),
            block_on(deploy_with(&url, &home.path("staker.key"), code))
        )
    });
    let ratio = home.ok("info")["deposit_ratio"].as_f64().unwrap();
    let proposal = home.ok(&format!(
        "upgrade propose --epoch 12h --min-stake 2eth --expected-sectors 500 --sector-load 64{}",
        String::from_iter(successors)
    ));
    assert_eq!(
        (&proposal["changes"][2]["is_this_release"], are_successors()),
        (&false.into(), vec![false; 5])
    );
    pass(1);
    let info = home.ok("info");
    assert_eq!(
        (&info["epoch_seconds"], &info["min_stake"], are_successors()),
        (&43_200.into(), &eth(2).to_string().into(), vec![true; 5])
    );
    assert_ne!(info["deposit_ratio"], ratio);

    // The code of this release is deployed anew, and replaces all of that.
    assert_eq!(home.ok("upgrade propose --code")["changes"][4]["is_this_release"], true);
    pass(2);
    assert_eq!(are_successors(), [false; 5]);
    home.ok("testnet challenge");
    assert_eq!(crate::challenges::verdicts(&home), ["passed"; 4]);
}
