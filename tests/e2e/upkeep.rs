//! The `upkeep` command.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Home, eventually, noise, signal, text, wei};

const AUDITS: &str = "floe_requests_total{kind=\"audit\",outcome=\"done\"}";

/// Proven, missing, refuted, unreachable and restored.
pub(crate) fn counts(file: &Value) -> [u64; 5] {
    ["proven", "missing", "refuted", "unreachable", "restored"]
        .map(|name| file[format!("shards_{name}")].as_u64().unwrap())
}

fn sent(file: &Value) -> u64 {
    file["bytes_sent"].as_u64().unwrap()
}

/// The findings of a run that must end with `code`.
fn failing(home: &Home, code: i32, line: &str) -> Value {
    home.start(line).json(code)["files"].take()
}

#[test]
fn a_file_that_healing_can_not_save_comes_back() {
    let home = Home::with_testnet(7, 70);
    let data = noise(1, 2_000_000);
    let id = home.store(&data, "");
    home.until_all_whole(1);
    let whole = &home.ok("upkeep input")[0];
    assert_eq!(
        (counts(whole), &whole["margin"], text(&whole["id"])),
        ([70, 0, 0, 0, 0], &json!(46), id.clone())
    );
    assert!(sent(whole) + whole["bytes_received"].as_u64().unwrap() < 40_000, "{whole}");

    home.ok("testnet wipe 0 1 2 3 4");
    home.ok("testnet start 0 1 2 3");
    home.fails(4, &format!("read {id} -o copy"));
    let found = &failing(&home, 4, "upkeep input --dry-run")[0];
    assert_eq!(
        (counts(found), &found["margin"], &found["at_risk"]),
        ([20, 40, 0, 10, 0], &json!(-4), &json!(true))
    );
    assert_eq!(home.shards_held(&id), 20);

    // It takes no wallet, and so pays nothing.
    home.ok("testnet start 4");
    home.ok("testnet stop 0 1 2 3 4");
    home.ok("testnet start 0 1 2 3 4 --byzantine idler");
    let mended = &home.ok("upkeep input --key nowhere")[0];
    assert_eq!((counts(mended), home.shards_held(&id)), ([20, 50, 0, 0, 50], 70));
    assert!((6_000_000..6_600_000).contains(&sent(mended)), "{mended}");
    home.ok("testnet stop 3 4 5 6");
    home.assert_reads(&id, "--check strict", &data);
    assert_eq!(counts(&failing(&home, 4, "upkeep input")[0]), [30, 0, 0, 40, 0]);
}

#[test]
fn one_challenge_covers_many_files_and_two_more_find_what_a_node_does_not_know_is_damaged() {
    let home = Home::with_testnet(4, 100);
    let names = Vec::from_iter((0..12).map(|seed| format!("file-{seed}")));
    (0..).zip(&names).for_each(|(seed, name)| home.write(name, &noise(seed, 30_000)));
    let names = names.join(" ");
    let stored = home.ok(&format!("store {names}"));
    home.until_all_whole(12);
    let all = |options: &str| {
        home.ok(&format!("upkeep {names} {options}"))
            .as_array()
            .unwrap()
            .iter()
            .map(counts)
            .collect::<Vec<_>>()
    };
    assert_eq!((all(""), home.metric(0, AUDITS)), (vec![[100, 0, 0, 0, 0]; 12], 1));

    // Two shards of the hundred, on two nodes.
    home.ok("testnet corrupt 0 1 2 3 --percent 2 --hidden");
    home.ok("testnet start 0 1 2 3");
    assert_eq!(home.shards_held(&text(&stored[0]["id"])), 100);
    assert_eq!(all("--dry-run"), [[98, 2, 2, 0, 0]; 12]);
    let mut challenges = [0, 1, 2, 3].map(|node| home.metric(node, AUDITS));
    challenges.sort();
    assert_eq!(challenges, [1, 1, 3, 3]);
    assert_eq!(all(""), [[98, 2, 2, 0, 2]; 12]);
    assert_eq!(all("--dry-run"), [[100, 0, 0, 0, 0]; 12]);
}

#[test]
fn nothing_is_stored_or_paid_for_unasked() {
    let home = Home::with_testnet(4, 10);
    let (id, paid) = (home.store(b"the original", ""), home.takings());
    home.write("changed", b"the originaL");
    home.write("deleted", b"gone");
    home.ok(&format!("delete {}", text(&home.ok("store deleted")[0]["id"])));
    let paid = paid.max(home.takings());
    for options in ["", "--epochs 1"] {
        let found = failing(&home, 3, &format!("upkeep changed input deleted {options}"));
        assert_eq!(
            [0, 1, 2].map(|file| text(&found[file]["state"])),
            ["unknown", "certified", "deleted"]
        );
        assert!(
            text(&found[0]["error"]["message"]).contains("not stored")
                && found[1]["error"].is_null()
        );
    }
    for line in [
        "missing",
        "input --every 0s",
        "input --epochs 999",
        "input --dry-run --epochs 1",
        "- --every 1h",
        "input --tag a:b=c",
    ] {
        home.fails(2, &format!("upkeep {line}"));
    }
    assert_eq!(home.takings(), paid);
    home.assert_reads(&id, "", b"the original");

    // What a stranger does with a file that this wallet has deleted is none of its business.
    home.add_wallet("other");
    home.ok("store deleted --key other");
    assert_eq!(home.ok("upkeep deleted --epochs 3")[0]["cost"], "0");
}

#[test]
fn large_files_and_folders_are_repaired_extended_and_stored_again() {
    let home = Home::with_testnet(4, 10);
    let data = noise(1, 2_000_000);
    let large = home.store(&data, "");
    fs::create_dir(home.path("in")).unwrap();
    (0..8).for_each(|seed| home.write(format!("in/{seed}"), &noise(seed, 900)));
    let folder = text(&home.ok("quilt store in --tag 3:a=b")["id"]);
    let pair = home.ok("quilt store in/0 in/1")["id"].take();
    assert_eq!(home.ok("upkeep --quilt in/0 in/1")[0]["id"], pair);
    failing(&home, 3, "upkeep in");

    home.ok("testnet wipe 0 1 2 3");
    home.ok("testnet start 0 1 2 3 --byzantine idler");
    let line = "upkeep input in --tag 3:a=b";
    let found = home.ok(&format!("{line} --epochs 2"));
    for (file, id) in [&large, &folder].into_iter().enumerate() {
        assert_eq!(
            (text(&found[file]["id"]), counts(&found[file])),
            (id.clone(), [0, 30, 0, 0, 30])
        );
        assert!(found[file]["end_epoch"] == 3 && !wei(&found[file]["cost"]).is_zero());
        assert_eq!(home.ok(&format!("status {id}"))["end_epoch"], 3);
    }
    assert!(sent(&found[0]) > 20 * sent(&found[1]));
    assert_eq!(home.ok(&format!("{line} --epochs 2"))[0]["cost"], "0");

    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 1 2 3");
    home.ok("upkeep --quilt in/0 in/1");
    (0..2).for_each(|_| drop(home.ok("testnet next-epoch")));
    assert!(home.fails(3, line).contains("has expired"));
    let found = home.ok(&format!("{line} --epochs 1"));
    assert_eq!([0, 1].map(|file| counts(&found[file])), [[0, 30, 0, 0, 30]; 2]);
    home.assert_reads(&large, "", &data);
    home.ok(&format!("quilt read {folder} -o out"));
}

#[test]
fn it_keeps_going_through_outages_until_it_is_stopped() {
    let home = Home::with_testnet(4, 10);
    let id = home.store(&noise(1, 50_000), "--epochs 2");
    let running = home.start("upkeep input --every 1s --epochs 2");
    home.ok("testnet next-epoch");
    eventually("the term is extended", || home.ok(&format!("status {id}"))["end_epoch"] == 4);
    home.ok("testnet stop chain");
    home.ok("testnet wipe 0 1 2 3");
    home.ok("testnet start chain");
    home.ok("testnet start 0 1 2 3 --byzantine idler");
    eventually("it is back", || home.shards_held(&id) == 10);
    let before = home.metric(0, AUDITS);
    eventually("a whole pass has followed", || home.metric(0, AUDITS) > before + 2);
    signal(running.pid(), Signal::TERM);
    assert_eq!(counts(&running.json(0)[0]), [10, 0, 0, 0, 0]);
}
