//! Ranges, quilts and folders.

use std::{fs, os::unix::fs::symlink};

use floe_codec::{
    ShardCount,
    quilt::{self, Patch, Tags},
};
use serde_json::Value;

use crate::harness::{Home, Running, block_on, noise, text};

fn received(report: &Value) -> u64 {
    report["bytes_received"].as_u64().unwrap()
}

#[test]
fn a_range_comes_from_its_own_slivers_or_from_symbols_or_from_the_whole() {
    let home = Home::with_testnet(7, 70);
    let data = noise(1, 3_000_000);
    let id = home.store(&data, "");
    home.until_all_whole(1);
    let (row, peer) = (47 * 2660, format!("--peer {}", home.address(6)));
    let read = |first: usize, last: usize, options: &str| {
        let report = home.ok(&format!("read {id} --range {first}-{last} -o part {options}"));
        assert!(fs::read(home.path("part")).unwrap() == data[first..data.len().min(last + 1)]);
        received(&report)
    };
    for (first, last) in [(0, 0), (row - 1, row), (2_999_999, 9_999_999)] {
        assert!(read(first, last, "") < 3 * row as u64);
    }
    assert!(read(5, 9, "--check strict") > 3_000_000);
    home.assert_reads(&id, "--range 2000000-", &data[2_000_000..]);
    for (range, cause) in [
        ("3000000-3000001", "has 3000000 bytes"),
        ("5-4", "--range"),
        ("x", "--range"),
        ("-5", "--range"),
    ] {
        assert!(home.fails(2, &format!("read {id} --range={range} -o part")).contains(cause));
    }

    // The shard of the first row, and so its node.
    let blob = id.parse().unwrap();
    let owner =
        usize::from(ShardCount::new(70).unwrap().shard_of(&blob, floe_codec::PairIndex(0)).0) / 10;
    home.ok(&format!("testnet stop {owner}"));
    assert!(read(10, 20, if owner == 6 { "" } else { &peer }) < 4 * row as u64);
    home.ok(&format!("testnet start {owner} --byzantine liar"));
    assert!(read(10, 20, "") < 3_000_000);
    home.ok(&format!(
        "testnet stop {owner} {} {} {}",
        (owner + 1) % 7,
        (owner + 2) % 7,
        (owner + 3) % 7
    ));
    assert!(read(10, 20, "") > 3_000_000);
}

#[test]
fn files_are_stored_listed_and_read_as_one_quilt() {
    let home = Home::with_testnet(4, 31);
    fs::create_dir_all(home.path("site/a:b/deep")).unwrap();
    let files = [("-", 0), ("a:b/deep/ö x", 70), ("index.html", 5_000), ("large", 400_000)];
    (0..)
        .zip(files)
        .for_each(|(seed, (name, len))| home.write(format!("site/{name}"), &noise(seed, len)));
    home.write("loose", b"loose");
    let line =
        "quilt store site loose --tag index.html:kind=page --tag loose:kind=page --tag=-:url=a:b=c";
    let (plan, stored) = (home.ok(&format!("{line} --dry-run")), home.ok(line));
    assert_eq!((&plan["id"], &plan["cost"]), (&stored["id"], &stored["cost"]));
    let id = text(&stored["id"]);
    assert_eq!(home.ok(&format!("quilt list {id}")), stored["patches"]);
    assert_eq!(stored["patches"][0]["tags"]["url"], "a:b=c");

    let page = text(&stored["patches"][2]["id"]);
    assert!(received(&home.ok(&format!("read {page} -o page"))) < 50_000);
    home.assert_reads(&page, "--range 10-19", &noise(2, 5_000)[10..20]);
    home.ok(&format!("quilt read {id} --tag kind=page -o pages"));
    assert_eq!(fs::read_dir(home.path("pages")).unwrap().count(), 2);
    home.fails(3, &format!("quilt read {id} --name nothing -o pages"));
    home.fails(2, &format!("delete {page}"));
    for line in
        ["quilt store loose loose", "quilt store loose --tag other:a=b", "quilt store missing"]
    {
        home.fails(2, line);
    }

    for stopped in [0, 1] {
        home.ok(&format!("testnet stop {stopped}"));
        home.ok(&format!("quilt read {id} -o out-{stopped} --peer {}", home.address(3)));
        for (seed, (name, len)) in (0..).zip(files) {
            assert!(
                fs::read(home.path(format!("out-{stopped}/{name}"))).unwrap() == noise(seed, len)
            );
        }
    }
}

#[test]
fn a_folder_of_several_quilts_is_one_thing_and_shares_them_safely() {
    let home = Home::with_testnet(4, 10);
    fs::create_dir(home.path("in")).unwrap();
    (0..14).for_each(|seed| home.write(format!("in/{seed:02}"), &noise(seed, 900)));
    let first = text(&home.ok("quilt store in")["id"]);
    home.write("in/13", b"changed");
    let second = text(&home.ok("quilt store in")["id"]);
    let blobs = || home.ok("list").as_array().unwrap().len();
    assert_eq!((first.len(), blobs()), (44, 6));
    assert!(home.fails(2, &format!("read {first} --range 0-1 -o copy")).contains("names a folder"));

    assert_eq!(home.ok(&format!("extend {second} --epochs 2"))["end_epoch"], 4);
    assert_eq!(home.ok(&format!("delete {first}"))["state"], "deleted");
    assert_eq!(
        (blobs(), text(&home.ok(&format!("status {first}"))["state"])),
        (4, "deleted".into())
    );
    home.ok("testnet next-epoch");
    assert_eq!(home.ok(&format!("status {second}"))["end_epoch"], 4);
    assert_eq!(
        home.ok(&format!("quilt read {second} -o out"))["patches"].as_array().unwrap().len(),
        14
    );
    assert_eq!(fs::read(home.path("out/13")).unwrap(), b"changed");

    let quilt = text(&home.ok(&format!("quilt list {second}"))[0]["id"])[..43].to_owned();
    assert!(home.fails(1, &format!("delete {quilt}")).contains(&second));
    assert!(home.ok("list").as_array().unwrap().iter().any(|own| own["id"] == second));
    let account = home.account();
    let own =
        block_on(account.chain().latest_registration(account.address(), quilt.parse().unwrap()));
    block_on(account.delete(own.unwrap().registration.unwrap().id)).unwrap();
    home.fails(3, &format!("extend {second} --epochs 1"));
    assert_eq!(home.ok(&format!("status {second}"))["state"], "deleted");
    home.ok(&format!("delete {second}"));
    assert_eq!(blobs(), 0);
}

#[test]
fn no_name_or_link_makes_a_read_write_outside_its_folder() {
    let home = Home::with_testnet(4, 10);
    let store = |names: &[&str]| {
        let patch =
            |name: &&str| Patch { name: (*name).into(), tags: Tags::new(), data: "evil".into() };
        home.store(
            &quilt::pack(ShardCount::new(10).unwrap(), names.iter().map(patch).collect())
                .unwrap()
                .0
                .to_bytes()
                .unwrap(),
            "",
        )
    };
    fs::create_dir_all(home.path("outside")).unwrap();
    let absolute = home.path("outside/x").display().to_string();
    for names in [
        &["../outside/x"][..],
        &[&absolute],
        &["a/../../outside/x"],
        &["a//b"],
        &["."],
        &["a", "a/b"],
        &[&"a/".repeat(30_000)[..59_999]],
    ] {
        assert!(
            home.fails(2, &format!("quilt read {} -o out", store(names)))
                .contains("no path inside")
        );
    }
    fs::create_dir(home.path("out")).unwrap();
    home.write("outside/kept", b"kept");
    symlink(home.path("outside"), home.path("out/folder")).unwrap();
    symlink(home.path("outside/kept"), home.path("out/file")).unwrap();
    home.fails(1, &format!("quilt read {} -o out", store(&["folder/x"])));
    home.ok(&format!("quilt read {} --name file -o out", store(&["file", "../x"])));
    assert_eq!(fs::read_dir(home.path("outside")).unwrap().count(), 1);
    assert_eq!(
        [fs::read(home.path("outside/kept")).unwrap(), fs::read(home.path("out/file")).unwrap()],
        [b"kept", b"evil"]
    );

    let plain = home.store(&noise(1, 5_000), "");
    let no_quilt = "does not read as a quilt";
    for (line, cause) in [
        (format!("quilt list {plain}"), no_quilt),
        (format!("quilt list {plain}C"), "is no folder"),
        (format!("read {plain}BAAD__w -o copy"), no_quilt),
        (format!("read {plain}BAAABAA -o copy"), no_quilt),
    ] {
        let error = home.fails(2, &line);
        assert!(error.contains(cause), "{line}: {error}");
    }
}

#[test]
fn one_large_file_among_many_small_ones_does_not_multiply_the_bill() {
    let home = Home::with_testnet(4, 100);
    fs::create_dir(home.path("in")).unwrap();
    (0..65).for_each(|number| home.write(format!("in/{number}"), b"small"));
    home.write("in/large", &noise(1, 2_000_000));
    // As one quilt they would be billed as 600 MB.
    let plan = home.ok("quilt store in --dry-run");
    assert!(
        text(&plan["id"]).len() == 44 && plan["stored_size"].as_u64().unwrap() < 200_000_000,
        "{plan}"
    );

    let tag = format!("--tag=0:odd={}", "\u{1}".repeat(60_000));
    let stored = Running::start(home.command("quilt store in/0 --json").arg(tag)).json(0);
    assert!(
        home.command(&format!("quilt list {}", text(&stored["id"])))
            .output()
            .unwrap()
            .status
            .success()
    );
}
