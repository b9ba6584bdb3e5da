//! New keys and new operators for a node.

use std::fs;

use floe_chain::NodeId;
use floe_proto::{SecretKey, U256};

use crate::{
    challenges::verdicts,
    harness::{Home, block_on, eventually, noise, text},
    world::{World, assert_refused, eth},
};

#[tokio::test]
async fn old_keys_sign_until_the_epoch_ends_and_new_ones_from_then_on() {
    let mut world = World::started().await;
    let (operator, new) = (world.founder.clone(), SecretKey::from_seed(&[77; 32]));
    let claim = |key: &SecretKey, signer, operator| world.claim(key.public(), signer, operator);
    let (me, other) = (operator.address(), world.stranger.address());
    assert_refused(
        world.stranger.rotate_keys(NodeId(1), claim(&new, &new, other)).await,
        "another operator",
    );
    assert_refused(
        operator.rotate_keys(NodeId(1), claim(&new, &world.keys[0], me)).await,
        "proof of possession",
    );
    assert_refused(
        operator.rotate_keys(NodeId(1), claim(&world.keys[1], &world.keys[1], me)).await,
        "has this key",
    );
    operator.rotate_keys(NodeId(1), claim(&new, &new, me)).await.unwrap();

    let entries = world.register_batch(0..2, 9).await;
    operator
        .certify_batch(&world.batch_certificate(&entries[..1], &[0, 1, 2]).await)
        .await
        .unwrap();
    world.begin_epoch().await;
    let (epoch, seat) = (world.clock().await.epoch, floe_proto::Seat(0));
    let word = |key: &SecretKey| key.sign(world.domain, &floe_proto::Statement::Present { epoch });
    assert_refused(
        operator.signal_present(epoch, seat, word(&world.keys[0])).await,
        "signature is wrong",
    );
    operator.signal_present(epoch, seat, word(&new)).await.unwrap();
    world.keys[0] = new;
    operator
        .certify_batch(&world.batch_certificate(&entries[1..], &[0, 1, 2]).await)
        .await
        .unwrap();
    assert_eq!((world.shards().await, world.pool(1).await.staked), (vec![3, 3, 2, 2], eth(3)));
}

#[test]
fn a_running_node_gets_new_keys_and_a_new_operator_and_keeps_all_that_it_has() {
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 8");
    let (data, dir) = (noise(1, 30_000), "--dir .floe/testnet/node-0");
    let id = home.store(&data, "--epochs 9");
    home.until_all_whole(1);
    let keys = || {
        ["bls", "identity", "gas"]
            .map(|name| fs::read(home.folder(0).join(format!("{name}.key"))).unwrap())
    };
    let (before, pid, entry) = (keys(), home.pid(0), home.ok("nodes")[0].take());

    home.add_wallet("heir.key");
    let heir = text(&home.ok("wallet address --key heir.key")["address"]);
    assert!(
        home.fails(2, &format!("node rotate-keys {dir} --key heir.key")).contains("operator is")
    );
    let next = home.ok(&format!("node rotate-keys {dir}"))["next_peer_id"].take();
    assert_eq!(
        (&home.ok(&format!("node rotate-keys {dir}"))["next_peer_id"], keys()),
        (&next, before.clone())
    );
    home.fails(2, &format!("node set-operator {dir} {heir}"));
    home.ok("testnet next-epoch");
    eventually("every shard answers", || home.shards_held(&id) == 8);
    let now = home.ok("nodes")[0].take();
    assert_eq!((&now["peer_id"], &now["stake"], home.pid(0)), (&next, &entry["stake"], pid));
    assert!(home.network().bootstrap.iter().any(|known| known.peer.to_string() == next));
    assert!(keys().iter().zip(&before).all(|(new, old)| new != old));
    assert_eq!((home.status(0).healed, home.status(0).blobs), (0, 1));
    eventually("the old gas wallet is empty", || {
        home.ok("wallet balance --key .floe/testnet/node-0/gas.old.key")["balance"] == "0"
    });
    let (account, folder) =
        (home.account(), floe_storage::NodeFolder::open(&home.folder(0)).unwrap());
    let sector = || block_on(account.chain().sector(floe_chain::insurance::SectorId(1))).unwrap();
    eventually("the sector has the new keys", || sector().peer.peer_id() == folder.peer_id());

    assert!(
        home.fails(2, &format!("node set-operator {dir} {heir} --key heir.key"))
            .contains("not been offered")
    );
    assert_eq!(home.ok(&format!("node set-operator {dir} {heir}"))["operator"], entry["operator"]);
    home.ok("stake 1 1eth --key heir.key");
    assert!(
        home.fails(1, &format!("node set-operator {dir} {heir} --key heir.key"))
            .contains("has stake")
    );
    assert_eq!(sector().operator, account.address());
    for line in ["unstake 1 --key heir.key", "testnet next-epoch", "withdraw --key heir.key"] {
        home.ok(line);
    }
    let taken = home.ok(&format!("node set-operator {dir} {heir} --key heir.key"));
    assert_eq!((text(&taken["operator"]), &taken["staked"]), (heir.clone(), &entry["stake"]));
    assert_eq!(
        (sector().operator.to_string(), home.ok("nodes")[0]["staked"].take()),
        (heir, U256::ZERO.to_string().into())
    );
    home.fails(2, &format!("node leave {dir}"));

    // With another node gone, nothing works without the new keys.
    home.ok("testnet stop 0 3");
    home.ok("testnet start 0");
    home.assert_reads(&home.store(b"later", ""), "", b"later");
    home.ok("testnet challenge");
    assert_eq!(verdicts(&home), ["passed", "passed", "passed", "failed"]);
}
