//! Floe on chains that it did not write, with a pool, fees, late finality and reorganisations.
//!
//! Each test runs on anvil and on Hardhat, with `--ignored`.

use std::net::UdpSocket;

use floe_chain::NetworkFile;
use floe_proto::{Address, U256};
use serde_json::json;

use crate::{
    challenges,
    external::{ExternalChain, Kind, Options},
    handover,
    harness::{Home, Running, eventually, noise, text, wei},
    proxy::Proxy,
};

macro_rules! on_both_chains {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            #[ignore = "needs anvil"]
            fn on_anvil() {
                super::$name(super::Kind::Anvil);
            }

            #[test]
            #[ignore = "needs Hardhat"]
            fn on_hardhat() {
                super::$name(super::Kind::Hardhat);
            }
        }
    )*};
}

on_both_chains!(
    the_whole_committee_is_replaced_under_load,
    a_challenge_catches_a_freeloader,
    a_reorganisation_undoes_a_registration,
    a_repeated_store_waits_for_the_confirmations_of_the_first,
    a_reorganisation_undoes_a_delete,
    a_handover_takes_along_a_blob_whose_delete_is_not_final,
    a_reorganisation_replaces_a_committee,
    a_reorganisation_undoes_a_change_of_keys,
    transactions_are_sent_again_raised_and_confirmed_and_run_once,
    a_sender_does_not_wait_behind_a_transaction_that_was_undone,
    a_founder_deploys_and_launches_a_network,
    batches_names_proposals_and_refusals_work,
);

fn the_whole_committee_is_replaced_under_load(kind: Kind) {
    let (_chain, home) =
        ExternalChain::with_testnet(Options { final_depth: 8, ..kind.every(100) }, 16);
    assert!(home.fails(2, "testnet stop chain").contains("no chain of its own"));
    handover::replace_the_whole_committee(&home);
}

fn a_challenge_catches_a_freeloader(kind: Kind) {
    let (_chain, home) = ExternalChain::with_testnet(kind.every(200), 16);
    home.store_many(0..4, 9_000, 9);
    home.ok("testnet next-epoch");
    home.ok("testnet stop 1");
    home.ok("testnet start 1 --byzantine freeloader");
    home.ok("testnet challenge");
    assert_eq!(challenges::verdicts(&home), ["passed", "failed", "passed", "passed"]);
}

fn a_reorganisation_undoes_a_registration(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 8);
    let (data, checkpoint) = (noise(1, 30_000), chain.checkpoint());
    let id = home.store(&data, "");
    chain.reorganise(checkpoint);
    assert_eq!(
        (text(&home.ok(&format!("status {id}"))["state"]), home.takings()),
        ("unknown".into(), U256::ZERO)
    );
    home.fails(3, &format!("read {id} -o copy"));

    // The same while the writer is at work, after the nodes have signed.
    let (mut proxy, checkpoint) = (Proxy::start(&home), chain.checkpoint());
    let client = home.start("store input --network proxy.toml");
    drop(proxy.next_transaction(&client));
    let held = std::iter::from_fn(|| proxy.next(&client))
        .find(|held| held.method == "eth_getTransactionCount");
    chain.reorganise(checkpoint);
    proxy.open();
    drop(held);
    let stored = &client.json(0)[0];
    assert_eq!((text(&stored["outcome"]), wei(&stored["cost"])), ("stored".into(), home.takings()));
    home.assert_reads(&id, "--check strict", &data);
}

fn a_repeated_store_waits_for_the_confirmations_of_the_first(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 4);
    let mut network = home.network();
    network.confirmations = 4.try_into().ok();
    network.save(&home.path("deep.toml")).unwrap();
    let checkpoint = chain.checkpoint();
    let id = home.store(b"undone", "");
    let again = home.start("store input --network deep.toml");
    eventually("it waits", || again.warned().contains("confirmations of an earlier write"));
    chain.reorganise(checkpoint);
    eventually("it ends", || {
        chain.mine(1);
        again.has_printed()
    });
    assert_ne!(again.json(0)[0]["cost"], "0");
    assert_eq!(home.ok(&format!("status {id}"))["state"], "certified");
}

fn a_reorganisation_undoes_a_delete(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 8);
    let ids = home.fill(0..2, 30_000);
    let [first, second] = [ids[0], ids[1]].map(|id| id.to_string());
    // The first delete becomes final after the second is made, so nodes collect with both in view.
    home.ok(&format!("delete {first}"));
    chain.mine(40);
    let checkpoint = chain.checkpoint();
    home.ok(&format!("delete {second}"));
    chain.mine(30);
    home.until_all_whole(1);
    home.fails(3, &format!("read {second} -o copy"));

    chain.reorganise(checkpoint);
    chain.mine(70);
    home.assert_reads(&second, "--check strict", &noise(1, 30_000));
    assert_eq!((home.shards_held(&second), home.ok("list").as_array().unwrap().len()), (8, 1));
}

fn a_handover_takes_along_a_blob_whose_delete_is_not_final(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 8);
    let id = home.store(&noise(1, 30_000), "--epochs 9");
    chain.mine(70);
    home.ok(&format!("delete {id}"));
    home.ok("testnet add");
    home.ok("testnet remove 0");
    home.ok("testnet next-epoch");
    assert_eq!(home.until_whole(4, 1).healed, 1);
    chain.mine(70);
    home.until_whole(4, 0);
}

fn a_reorganisation_replaces_a_committee(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 8);
    let id = home.store(&noise(1, 30_000), "--epochs 9");
    home.ok("testnet add");
    let snapshot = chain.checkpoint();
    home.ok("testnet remove 0");
    home.ok("testnet next-epoch");
    eventually("node 0 has no shards", || home.status(0).shards == 0);

    chain.revert(snapshot);
    home.ok("testnet remove 1");
    home.ok("testnet next-epoch");
    eventually("the nodes follow", || (home.status(0).shards, home.status(1).shards) == (2, 0));
    let later = home.store(b"later", "");
    chain.mine(70);
    home.until_whole(1, 0);
    eventually("all shards hold both", || home.shards_held(&id) + home.shards_held(&later) == 16);
}

fn a_reorganisation_undoes_a_change_of_keys(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 8);
    let id = home.store(&noise(1, 30_000), "--epochs 9");
    home.until_all_whole(1);
    let peer = || floe_storage::NodeFolder::open(&home.folder(0)).unwrap().peer_id();
    let (before, checkpoint) = (peer(), chain.checkpoint());
    home.ok("node rotate-keys --dir .floe/testnet/node-0");
    home.ok("testnet next-epoch");
    eventually("it has the new keys", || peer() != before);
    chain.revert(checkpoint);
    chain.mine(30);
    eventually("it has the old keys", || peer() == before);
    home.ok("testnet next-epoch");
    chain.mine(70);
    eventually("every shard answers", || home.shards_held(&id) == 8);
    assert_eq!(home.status(0).healed, 0);
}

fn a_sender_does_not_wait_behind_a_transaction_that_was_undone(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 4);
    let (send, checkpoint) =
        (format!("wallet send {} 1", Address::repeat_byte(7)), chain.checkpoint());
    home.ok(&send);
    chain.call("evm_setAutomine", json!([false]));
    let second = home.start(&send);
    chain.pooled();
    chain.revert(checkpoint);
    eventually("the second ends", || {
        chain.mine(1);
        second.has_printed()
    });
    second.json(0);
    assert_eq!(
        wei(&chain.call("eth_getBalance", json!([Address::repeat_byte(7), "latest"]))),
        U256::from(1)
    );
}

fn transactions_are_sent_again_raised_and_confirmed_and_run_once(kind: Kind) {
    let (chain, home) = ExternalChain::with_testnet(kind.instant(), 4);
    let receiver = Address::repeat_byte(7);
    let received = || wei(&chain.call("eth_getBalance", json!([receiver, "latest"]))).to::<u64>();
    let mut network = home.network();
    network.confirmations = 3.try_into().ok();
    network.save(&home.path("deep.toml")).unwrap();
    chain.call("evm_setAutomine", json!([false]));
    let send =
        |amount: u64| home.start(&format!("wallet send {receiver} {amount} --network deep.toml"));
    let finish = |sender: Running, base_fee: U256| {
        eventually("the command ends", || {
            chain.call("hardhat_setNextBlockBaseFeePerGas", json!([base_fee]));
            chain.mine(1);
            sender.has_printed()
        });
        sender.json(0);
    };

    // The pool drops it, and then a reorganisation does, one block short of its confirmations.
    let (checkpoint, sender) = (chain.checkpoint(), send(1));
    chain.call("hardhat_dropTransaction", json!([chain.pooled()["hash"]]));
    chain.pooled();
    chain.mine(2);
    assert_eq!(received(), 1);
    eventually("the sender is told", || sender.warned().contains("2 of 3 confirmations"));
    chain.reorganise(checkpoint);
    let fee = wei(&chain.pooled()["maxFeePerGas"]);
    finish(sender, fee * U256::from(50));
    assert_eq!(received(), 1);

    // A sender that was killed leaves a transaction in the pool that pays too little.
    let sender = send(10);
    let fee = wei(&chain.pooled()["maxFeePerGas"]);
    drop(sender);
    finish(send(100), fee * U256::from(2));
    assert_eq!(received(), 101);
}

fn a_founder_deploys_and_launches_a_network(kind: Kind) {
    let home = Home::new();
    let chain = ExternalChain::start(&home, kind.every(100));
    let deploy = |url: &str| {
        format!(
            "deploy --key founder.key --chain-rpc {url} --shards 4 --confirmations 2 --final-depth 3"
        )
    };
    let old = Home::new();
    let without_bls = ExternalChain::start(&old, Options { hardfork: "cancun", ..kind.instant() });
    assert!(home.fails(2, &deploy(&without_bls.url)).contains("precompiles"));
    home.fails(2, &format!("{} -o missing/network.toml", deploy(&chain.url)));
    home.ok(&deploy(&chain.url));
    assert!(home.fails(2, &deploy(&chain.url)).contains("exists already"));

    let own = |line: &str| format!("{line} --network network.toml --key founder.key");
    assert!(home.fails(2, &own("launch")).contains("no node"));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listen = format!("/ip4/127.0.0.1/udp/{}/quic-v1", socket.local_addr().unwrap().port());
    let made =
        home.ok(&own(&format!("node init --dir node --listen {listen} --metrics 127.0.0.1:0")));
    let mut network = NetworkFile::load(&home.path("network.toml")).unwrap();
    network.bootstrap.push(text(&made["address"]).parse().unwrap());
    network.save(&home.path("network.toml")).unwrap();
    home.ok(&own("node register --dir node"));
    assert_eq!(home.ok(&own("launch")), json!({ "epoch": 1, "nodes": 1 }));
    drop(socket);
    let node = home.start("node run --dir node");
    eventually("the node serves", || node.has_printed());

    let id = home.store(b"first", &own(""));
    home.assert_reads(&id, &own(""), b"first");
    home.ok(&own(&format!("delete {id}")));
    eventually("the delete is final", || home.ok("node status --dir node")["collected"] == 1);
}

fn batches_names_proposals_and_refusals_work(kind: Kind) {
    let (_chain, home) = ExternalChain::with_testnet(kind.instant(), 4);
    (0..40).for_each(|seed| home.write(seed.to_string(), &noise(seed, 99)));
    let (before, files) =
        (home.transactions(), String::from_iter((0..40).map(|seed| format!("{seed} "))));
    let id = text(&home.ok(&format!("store {files}"))[39]["id"]);
    assert_eq!(
        (home.ok("renew --keep 3")["extended"].take(), home.transactions() - before),
        (40.into(), 3)
    );
    home.ok(&format!("name set last {id}"));
    assert!(home.fails(1, &format!("name set last {id} --if-version 0")).contains("version 1"));
    home.ok("upgrade propose --challenge-blobs 9");
    assert_eq!(home.ok("upgrade vote 1")["state"], "waiting");
    assert_eq!(home.ok("upgrade status")["contracts"][0]["is_this_release"], true);
    home.ok("testnet next-epoch");
    home.assert_reads(&format!("{}/last", home.account().address()), "", &noise(39, 99));
    home.add_wallet("other.key");
    home.ok(&format!("wallet send {} all --key other.key", Address::repeat_byte(7)));
    assert_eq!(home.ok("wallet balance --key other.key")["balance"], "0");
}
