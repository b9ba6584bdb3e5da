//! Folders and contracts of an earlier floe. Each archive stays as it is; a new format gets a new one.

use std::fs;

use redb::{Database, Key, TableDefinition, Value};

use crate::{
    harness::{Home, eventually, noise, text, wei},
    world::eth,
};

const SMALL: &str = "_c5NOtwf7VNhBRihYWn5492iN1DgZ9P7m7psUV6md_U";
const LARGE: &str = "lpWLmn2OZgQkVTbgs5HJf-LXvyQ7Y3h82ND-RbTpG1kD";
const QUILT: &str = "0huC6NIXLhOUM4GwAUv2jl2UC7FW0_uGiam_8D703uE";

/// A testnet with epochs of 30 years and a single node, which so has nobody to heal from.
fn unpacked() -> Home {
    Home::from_archive("format-1.tar.gz")
}

#[test]
fn a_folder_in_format_1_opens_whole_and_takes_more() {
    let home = unpacked();
    home.ok("testnet up --detach");
    home.assert_reads(SMALL, "--check strict", b"kept since format 1");
    home.assert_reads(LARGE, "", &[b'f'; 400_000]);
    home.ok(&format!("quilt read {QUILT} -o site"));
    assert_eq!(fs::read(home.path("site/a/note.txt")).unwrap(), b"note\n");
    assert_eq!(home.ok(&format!("attribute get {SMALL}"))["content-type"], "text/plain");
    // The folder has no chain index, so the node builds one.
    eventually("the node is ready", || home.status(0).ready_in == 1);
    let status = home.until_whole(0, 5);
    assert_eq!((status.healed, status.damaged, status.collected), (0, 0, 0));
    assert_eq!(home.metric(0, "floe_index_fresh"), 1);
    home.assert_reads(&home.store(b"new", ""), "", b"new");
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_is() {
    fn mark<K: Key + 'static, V: Value + 'static>(
        home: &Home,
        file: &str,
        key: K::SelfType<'_>,
        value: V::SelfType<'_>,
    ) {
        let database = Database::open(home.path(".floe/testnet").join(file)).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction
            .open_table(TableDefinition::<K, V>::new("meta"))
            .unwrap()
            .insert(key, value)
            .unwrap();
        transaction.commit().unwrap();
    }
    let of_chain = |home: &Home, format: u8| {
        mark::<&str, u64>(home, "chain/chain.redb", "format", format.into())
    };
    let of_node = |home: &Home, format: u8| {
        mark::<&str, &[u8]>(home, "node-0/data/slivers.redb", "format", &[0, 0, 0, format])
    };
    let of_index = |home: &Home, format: u8| {
        mark::<&str, &[u8]>(home, "node-0/data/index.redb", "format", &[0, 0, 0, format])
    };
    let home = unpacked();
    home.ok("testnet up --detach");
    home.ok("testnet down");
    for set_format in [of_chain, of_node, of_index] {
        set_format(&home, 2);
        let message = home.fails(1, "testnet up --detach");
        assert!(message.contains("format 2") && message.contains("upgrade floe"), "{message}");
        set_format(&home, 1);
    }
    home.ok("testnet up --detach");
    home.assert_reads(SMALL, "", b"kept since format 1");
}

#[test]
fn a_network_on_version_1_of_the_contracts_keeps_working_and_names_what_it_lacks() {
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 8 --contract-version 1");
    assert_eq!(home.ok("info")["contract_version"], 1);
    (0..30).for_each(|seed| home.write(seed.to_string(), &noise(seed, 99)));
    let stored = home.ok(&format!(
        "store {} --epochs 2",
        String::from_iter((0..30).map(|seed| format!("{seed} ")))
    ));
    let [first, second] = [0, 1].map(|at| text(&stored[at]["id"]));
    assert_eq!(home.ok("renew --keep 5")["extended"], 30);
    let node = "--dir .floe/testnet/node-0";
    for line in [
        &format!("extend {first} --epochs 1"),
        &format!("attribute set {first} a=b"),
        &format!("delete {second}"),
        "storage buy --size 1MB",
        "insure add 0 --value 1eth",
        "stake 1 40eth",
        &format!("node vote {node} --price 2000000"),
        "testnet add",
        "testnet remove 3",
        "testnet next-epoch",
        "testnet challenge",
        "testnet next-epoch",
        "upkeep 0",
        "health",
        "nodes",
    ] {
        home.ok(line);
    }
    home.assert_reads(&first, "--check strict", &noise(0, 99));
    assert!(wei(&home.ok("withdraw")["withdrawn"]) > eth(100));

    let before = home.transactions();
    for line in [
        &format!("name set site {first}"),
        "name list",
        "upgrade status",
        "upgrade propose --code",
        &format!("node rotate-keys {node}"),
        &format!("node set-operator {node} {}", home.network().contract),
        &format!("node vote {node} --price 1 --write-fee 1"),
    ] {
        assert!(home.fails(2, line).contains("version 1"), "{line}");
    }
    assert_eq!(home.transactions(), before);
}
