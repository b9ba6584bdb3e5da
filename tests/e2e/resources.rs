//! Storage that a wallet owns, batches and attributes.

use alloy::sol;
use floe_chain::{Account, Resource, ResourceId};
use floe_proto::{Epoch, U256};
use serde_json::{Value, json};

use crate::{
    harness::{Home, noise, text, wei},
    world::{BLOB, LENGTH, World, assert_refused},
};

sol! {
    struct Order { bytes32 blobId; uint64 length; }
    struct Part { uint64 number; uint64 size; uint32 startEpoch; uint32 endEpoch; }
    function register(Order[] orders, uint32 epochs, bool permanent, Part[] parts);
}

/// The size, start and end of each resource in a list.
fn shapes(list: &Value) -> Vec<[u64; 3]> {
    let shape = |entry: &Value| {
        ["size", "start_epoch", "end_epoch"].map(|name| entry[name].as_u64().unwrap())
    };
    list.as_array().unwrap().iter().map(shape).collect()
}

async fn owned(wallet: &Account) -> Vec<Resource> {
    wallet.chain().resources_of(wallet.address(), usize::MAX).await.unwrap()
}

#[test]
fn storage_is_bought_split_merged_and_given_away() {
    let home = Home::with_testnet(4, 4);
    home.add_wallet("other.key");
    let bought = home.ok("storage buy --size 1MB --epochs 5");
    assert_eq!((&bought["id"], home.takings()), (&json!(1), wei(&bought["cost"])));
    assert_eq!(
        shapes(&home.ok("storage split 1 --size 300kB")),
        [[700_000, 1, 6], [300_000, 1, 6]]
    );
    assert_eq!(shapes(&home.ok("storage split 2 --epoch 3")), [[300_000, 1, 3], [300_000, 3, 6]]);
    for (code, line, cause) in [
        (2, "storage merge 1 2", "don't fit"),
        (2, "storage merge 1 1", "don't fit"),
        (2, "storage split 1 --size 700kB", "700000 bytes"),
        (2, "storage split 1 --epoch 6", "until epoch 6"),
        (2, "storage buy --size 0", "one byte"),
        (2, "storage buy --size 1 --epochs 366", "365"),
        (1, "storage buy --size 9TB", "no room"),
        (3, "storage split 1 --size 1 --key other.key", "no resource 1"),
    ] {
        assert!(home.fails(code, line).contains(cause), "{line}");
    }
    home.ok("storage merge 3 2");
    home.ok("testnet next-epoch");
    home.ok("storage merge 1 3");
    home.ok(&format!(
        "storage transfer 1 {}",
        text(&home.ok("wallet address --key other.key")["address"])
    ));
    assert_eq!(home.ok("storage list"), json!([]));
    assert_eq!(shapes(&home.ok("storage list --key other.key")), [[1_000_000, 2, 6]]);
    assert_eq!(home.ok("info")["used"], 1_000_000);
}

#[test]
fn writes_use_owned_storage_first_and_a_delete_gives_the_rest_back() {
    let home = Home::with_testnet(4, 4);
    (0..3).for_each(|seed| home.write(format!("{seed}"), &noise(seed, 9_000)));
    let plan = &home.ok("store 0 --dry-run")[0];
    let (id, size, epoch) =
        (text(&plan["id"]), plan["stored_size"].as_u64().unwrap(), wei(&plan["cost"]));
    // Each as a multiple of the price of one blob and epoch. The dry run must agree.
    let costs = |line: &str| {
        let before = home.takings();
        let [planned, paid] = [format!("{line} --dry-run"), line.to_owned()].map(|line| {
            Vec::from_iter(home.ok(&line).as_array().unwrap().iter().map(|file| wei(&file["cost"])))
        });
        assert_eq!((&planned, home.takings() - before), (&paid, paid.iter().sum()));
        Vec::from_iter(paid.into_iter().map(|cost| (cost / epoch).to::<u64>()))
    };
    home.ok(&format!("storage buy --size {} --epochs 4", 2 * size));
    assert_eq!(costs("store 0 --epochs 2"), [0]);
    assert_eq!(shapes(&home.ok("storage list")), [[size, 1, 5], [size, 3, 5]]);
    assert_eq!(costs("store 0 --epochs 3"), [0]);
    assert_eq!(costs("store 1 1 2 --epochs 3"), [0, 0, 3]);
    assert_eq!(wei(&home.ok(&format!("extend {id} --epochs 2"))["cost"]), epoch);

    home.ok("testnet next-epoch");
    assert_eq!(shapes(&home.ok(&format!("delete {id}"))["resources"]), [[size, 3, 6]]);
    assert_eq!(costs("store 0 --epochs 5"), [2]);
    home.assert_reads(&id, "", &noise(0, 9_000));
}

#[test]
fn writers_that_share_a_wallet_share_its_storage() {
    let home = Home::with_testnet(4, 4);
    home.ok("storage buy --size 1MB --epochs 3");
    let (before, ids) = (home.takings(), home.store_many(0..20, 5_000, 2));
    assert_eq!((home.takings(), home.ok("list").as_array().unwrap().len()), (before, ids.len()));
    assert_eq!(home.ok("storage list").as_array().unwrap().len(), 2);
}

#[test]
fn many_files_share_their_transactions() {
    let home = Home::with_testnet(4, 4);
    let names: Vec<String> = (0..30).map(|seed| format!("{seed}")).collect();
    (0..30).for_each(|seed| home.write(&names[seed], &noise(seed as u64, 100 * seed)));
    home.ok("testnet stop 3");
    let before = home.transactions();
    let results = home.ok(&format!("store {}", names.join(" ")));
    assert_eq!(home.transactions() - before, 2);
    for seed in [0, 23, 24, 29] {
        assert_eq!(results[seed]["outcome"], "stored");
        home.assert_reads(&text(&results[seed]["id"]), "", &noise(seed as u64, 100 * seed));
    }
}

#[test]
fn attributes_belong_to_one_wallets_registration() {
    let home = Home::with_testnet(4, 4);
    home.add_wallet("other.key");
    let (id, owner) = (home.store(b"page", ""), home.account().address());
    home.ok(&format!("attribute set {id} content-type=text/plain a=b=c gone=soon"));
    home.ok(&format!("attribute set {id} content-type=text/html odd=\x1b[2J"));
    let kept = json!({ "a": "b=c", "content-type": "text/html", "odd": "\x1b[2J" });
    assert_eq!(home.ok(&format!("attribute remove {id} gone never")), kept);
    assert_eq!(home.ok(&format!("attribute get {id} --owner {owner} --key other.key")), kept);
    assert!(!home.command(&format!("attribute get {id}")).output().unwrap().stdout.contains(&0x1b));

    assert!(
        home.fails(1, &format!("attribute set {id} a=d --key other.key"))
            .contains("another wallet")
    );
    home.fails(2, &format!("attribute set {id} a"));
    let many: String = (0..14).map(|key| format!("{key}=x ")).collect();
    for excess in [many, format!("a={}", "x".repeat(513)), format!("{}=x", "k".repeat(65))] {
        assert!(home.fails(1, &format!("attribute set {id} {excess}")).contains("up to 16"));
    }
    assert_eq!(home.ok(&format!("attribute get {id}")), kept);
    home.ok(&format!("delete {id}"));
    home.fails(3, &format!("attribute get {id}"));
}

#[tokio::test]
async fn only_the_owner_uses_a_resource_and_only_what_is_in_it() {
    let world = World::started().await;
    let size = world.size().await;
    world.founder.buy_storage(size, 3, world.cost(3).await).await.unwrap();
    let register = async |key, epochs, parts: &[(u64, u32, u32)]| {
        let part =
            |&(size, start, end): &_| Part { number: 1, size, startEpoch: start, endEpoch: end };
        let orders = vec![Order { blobId: BLOB.0.into(), length: LENGTH }];
        let call = registerCall {
            orders,
            epochs,
            permanent: false,
            parts: parts.iter().map(part).collect(),
        };
        world.foreign(key, U256::ZERO, call).await
    };
    assert!(!register("stranger", 3, &[(size, 1, 4)]).await);
    assert!(!register("founder", 4, &[(size, 1, 5)]).await);
    assert!(!register("founder", 2, &[(size, 1, 4)]).await);
    assert!(!register("founder", 2, &[(size - 1, 1, 3)]).await);
    assert!(!register("founder", 2, &[(size, 1, 2), (size, 1, 2)]).await);
    let (id, me) = (ResourceId(1), world.stranger.address());
    assert_refused(world.stranger.transfer_storage(id, me).await, "no live resource 1");
    assert_refused(world.founder.merge_storage(id, id).await, "no live resource 1");
    assert!(register("founder", 2, &[(size, 1, 2), (size, 2, 3)]).await);
    assert_eq!(
        owned(&world.founder).await,
        [Resource { id, size, start: Epoch(3), end: Epoch(4) }]
    );
}

#[tokio::test]
async fn the_epoch_that_version_1_gives_a_late_certificate_is_never_refunded() {
    let world = World::started_on(1).await;
    let founder = &world.founder;
    let number = world.register(founder, 2, false).await;
    world.next_epoch().await;
    founder.certify(&world.certificate(number, &[0, 1, 2]).await).await.unwrap();
    founder.extend(number, Epoch(6), false, world.cost(2).await).await.unwrap();
    founder.delete(number).await.unwrap();
    let periods = owned(founder).await.into_iter().map(|rest| (rest.start.0, rest.end.0));
    assert_eq!(Vec::from_iter(periods), [(2, 3), (4, 6)]);
}
