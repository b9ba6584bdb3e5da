//! Commands whose answers must not mislead: on lost data, on several registrations, and on terms.

use std::fs;

use floe_light::StoreOptions;
use floe_proto::U256;
use floe_testnet::DevChain as _;
use serde_json::Value;

use crate::harness::{Home, Running, block_on, eventually, noise, text, wei};

fn lose_three_of_four(home: &Home) {
    home.ok("testnet wipe 0 1 2");
    home.ok("testnet start 0 1 2");
}

fn said(home: &Home, line: &str) -> String {
    String::from_utf8(Running::start(&mut home.command(line)).finish().stdout).unwrap()
}

#[test]
fn storing_a_lost_file_again_repairs_it_before_it_pays() {
    let home = Home::with_testnet(4, 4);
    let data = noise(1, 50_000);
    let id = home.store(&data, "");
    for (options, outcome) in [("", "repaired"), ("--epochs 2", "extended")] {
        home.until_all_whole(1);
        lose_three_of_four(&home);
        assert!(home.fails(4, &format!("read {id} -o copy")).contains("floe upkeep"));
        assert_eq!(home.ok("health")["readable"], false);
        let stored = &home.ok(&format!("store input {options}"))[0];
        assert!(
            stored["outcome"] == outcome && stored["shards_restored"].as_u64() >= Some(2),
            "{stored}"
        );
        home.assert_reads(&id, "--check strict", &data);
    }
    let paid = home.takings();
    home.ok("testnet stop 0 1");
    assert!(home.fails(4, "store input --epochs 5").contains("3 shards are needed"));
    assert_eq!(home.takings(), paid);
}

#[test]
fn a_folder_in_trouble_has_a_status_and_is_repaired_by_storing_it() {
    let home = Home::with_testnet(4, 4);
    (0..5).for_each(|number| home.write_tree(&[(&format!("dir/{number}"), "data")]));
    let id = text(&home.ok("quilt store dir")["id"]);
    home.until_all_whole(4);
    assert_eq!(home.ok(&format!("status {id}"))["parts_checked"], true);
    lose_three_of_four(&home);
    for _ in 0..3 {
        let status = home.ok(&format!("status {id}"));
        assert!(status["state"] == "certified" && status["parts_checked"] == false, "{status}");
        assert_eq!(status["shards_held"], 1);
    }
    assert!(home.fails(4, &format!("quilt read {id} -o copy")).contains("floe upkeep"));
    let other = home.store(b"unrelated", "");
    assert!(home.fails(4, &format!("delete {other}")).contains(&id));
    assert_eq!(home.ok(&format!("delete {other} --force"))["state"], "deleted");
    assert_eq!(home.ok("quilt store dir")["outcome"], "repaired");
    home.ok(&format!("quilt read {id} -o copy"));
    assert_eq!(fs::read(home.path("copy/4")).unwrap(), b"data");
}

#[test]
fn several_registrations_of_a_blob_are_told_apart() {
    let home = Home::with_testnet(4, 4);
    let (client, id) = (home.client(), home.store(b"thrice", "--epochs 2"));
    let register = |epochs: u32, permanent: bool| {
        let mut options = StoreOptions::for_epochs(epochs);
        options.permanent = permanent;
        block_on(async {
            let blob = client.encode(b"thrice".to_vec().into()).await.unwrap();
            client
                .store_anew(&blob, options, home.account().address())
                .await
                .unwrap()
                .0
                .id
                .object_id()
        })
    };
    let (longest, permanent) = (register(6, false), register(1, true));
    let ends = || {
        Vec::from_iter(
            home.ok("list").as_array().unwrap().iter().map(|own| own["end_epoch"].clone()),
        )
    };
    assert_eq!(home.ok(&format!("extend {id} --epochs 1"))["end_epoch"], 8);
    let covered = &home.ok("store input --epochs 7")[0];
    assert_eq!(
        (text(&covered["outcome"]), wei(&covered["cost"])),
        ("already_stored".into(), U256::ZERO)
    );
    assert_eq!(home.ok("store input --permanent")[0]["outcome"], "already_stored");
    assert_eq!(home.ok("store input --epochs 8")[0]["outcome"], "extended");
    assert_eq!(ends(), [3, 9, 2]);

    let first = text(&home.ok("list")[0]["object_id"]);
    assert_eq!(home.ok(&format!("extend {first} --epochs 1"))["end_epoch"], 4);
    assert_eq!(home.ok(&format!("status {first}"))["end_epoch"], 4);
    home.ok(&format!("attribute set {longest} note=second"));
    let note = |object: &str| home.ok(&format!("attribute get {object}"))["note"].take();
    assert_eq!([note(&first), note(&longest)], [Value::Null, "second".into()]);
    home.assert_reads(&longest, "", b"thrice");

    home.add_wallet("other.key");
    assert!(home.fails(1, &format!("delete {first} --key other.key")).contains("another wallet"));
    assert!(home.fails(1, &format!("delete {permanent}")).contains("permanent"));
    assert!(said(&home, &format!("delete {first}")).contains("2 other registrations"));
    assert_eq!(ends(), [9, 2]);
    assert_eq!(home.ok(&format!("status {first}"))["state"], "deleted");
    assert!(home.fails(3, &format!("read {first} -o copy")).contains("no live registration"));
    let all = said(&home, &format!("delete {id}"));
    assert!(
        all.contains("until epoch 2 with 1 permanent registration")
            && !all.contains("other wallets"),
        "{all}"
    );

    let shared = home.store(b"shared", "");
    home.ok("store input --key other.key");
    assert!(said(&home, &format!("delete {shared}")).contains("other wallets still pay"));
}

#[test]
fn a_folder_stays_a_folder_whichever_registration_of_its_manifest_is_left() {
    let home = Home::with_testnet(4, 4);
    (0..3).for_each(|number| home.write_tree(&[(&format!("dir/{number}"), "data")]));
    let (client, folder) = (home.client(), text(&home.ok("quilt store dir")["id"]));
    let first = text(&home.ok("list")[2]["object_id"]);
    let second = block_on(async {
        let manifest = folder.parse::<floe_codec::AnyId>().unwrap().blob();
        let manifest = client.download(manifest, floe_light::Check::Default).await.unwrap();
        let (blob, wallet) = (client.encode(manifest).await.unwrap(), home.account().address());
        client
            .store_anew(&blob, StoreOptions::for_epochs(2), wallet)
            .await
            .unwrap()
            .0
            .id
            .object_id()
    });
    home.ok(&format!("delete {first}"));
    assert_eq!(home.ok("list")[2]["id"], folder);
    home.ok(&format!("extend {second} --epochs 1"));
    assert!(home.ok("list").as_array().unwrap().iter().all(|own| own["end_epoch"] == 4));
}

#[test]
fn an_id_works_in_decimal_and_in_hex_and_a_name_in_either_unicode_form() {
    let home = Home::with_testnet(4, 10);
    let id = home.store(b"data", "");
    let bytes = id.parse::<floe_codec::BlobId>().unwrap().0;
    for form in [U256::from_le_bytes(bytes).to_string(), alloy::hex::encode_prefixed(bytes)] {
        assert_eq!(home.ok(&format!("status {form}"))["id"], id);
        home.assert_reads(&form, "", b"data");
    }
    home.write_tree(&[
        ("dir/cafe\u{301}", "macOS"),
        ("dir/e\u{301}", "decomposed"),
        ("dir/\u{e9}", "composed"),
    ]);
    let quilt = text(&home.ok("quilt store dir --tag caf\u{e9}:from=mac")["id"]);
    for (options, data) in [
        ("--name caf\u{e9}", "macOS"),
        ("--tag from=mac", "macOS"),
        ("--name \u{e9}", "composed"),
        ("--name e\u{301}", "decomposed"),
    ] {
        assert_eq!(said(&home, &format!("quilt read {quilt} {options} -o -")), data);
    }
}

#[test]
fn a_term_says_when_it_ends_and_warns_if_that_is_soon() {
    let home = Home::with_testnet(4, 4);
    home.write("file", b"data");
    let epoch_end = home.ok("info")["epoch_end"].as_u64().unwrap();
    let (stored, warned) = home.ok_and_warned("store file --epochs 2 --dry-run");
    assert_eq!((&stored[0]["end_time"], &*warned), (&(epoch_end + 86_400).into(), ""));
    // The epoch may have begun in this very second.
    block_on(home.account().chain().pass_time(60)).unwrap();
    assert!(said(&home, "store file --dry-run").contains("until epoch 2 (in 23 hours)"));

    block_on(home.account().chain().pass_time(86_400 - 1_230)).unwrap();
    for line in ["store file", "quilt store file", "upkeep file"] {
        let warned = home.ok_and_warned(line).1;
        assert!(warned.contains("the term ends in 1") && warned.contains(" minutes"), "{warned}");
    }
    assert_eq!(home.ok_and_warned("store file --epochs 2").1, "");
}

#[test]
fn operators_are_told_what_costs_a_seat_and_why_there_is_none() {
    let home = Home::with_testnet(4, 4);
    assert!(!home.ok_and_warned("unstake 1 1eth").1.contains("minimum"));
    let warned = home.ok_and_warned("unstake 1 98.5eth").1;
    assert!(warned.contains("below the minimum of 1 eth, so it loses its seat"), "{warned}");
    home.ok("testnet next-epoch");
    eventually("it says why", || {
        home.status(0).no_seat.is_some_and(|why| why.contains("below the minimum"))
    });
    assert_eq!(home.status(1).no_seat, None);

    home.ok("node init --dir new --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0");
    let node = home.start("node run --dir new");
    eventually("its log says why", || {
        node.warned().contains("not registered; run `floe node register`")
    });
    assert!(said(&home, "node status --dir new").contains("not registered"));

    let url = home.network().chain_rpc[0].as_str().to_owned();
    let deploy = format!("deploy --key .floe/testnet/wallet.key --chain-rpc {url} --shards 4");
    let warned = home.ok_and_warned(&format!("{deploy} --epoch 1s -o short.toml")).1;
    assert!(
        warned.contains("epochs of 1s") && warned.contains("no storage challenges"),
        "{warned}"
    );
    assert_eq!(home.ok_and_warned(&deploy).1, "");
}
