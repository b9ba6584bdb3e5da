//! Reads from what is left of a network.

use std::{fs, os::unix::fs::PermissionsExt as _};

use crate::harness::{Home, noise, numbers, text};

/// Blobs whose IDs put the source slivers on different shards.
fn store_some(home: &Home) -> Vec<(String, Vec<u8>)> {
    let blob = |(seed, len)| (home.store(&noise(seed, len), ""), noise(seed, len));
    (0..).zip([1, 4_321, 300_001]).map(blob).collect()
}

#[test]
fn any_third_of_the_shards_is_enough() {
    let home = Home::with_testnet(4, 4);
    let blobs = store_some(&home);
    for gone in [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]].map(numbers) {
        home.ok(&format!("testnet stop {gone}"));
        for ((id, data), check) in blobs.iter().zip(["strict", "skip", "default"]) {
            home.assert_reads(id, &format!("--check {check}"), data);
        }
        home.ok(&format!("testnet start {gone}"));
    }
}

#[test]
fn the_secondary_slivers_of_any_two_thirds_are_enough() {
    let home = Home::with_testnet(4, 4);
    let blobs = store_some(&home);
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 1 2 3 --byzantine withholder");
    for gone in 0..4 {
        home.ok(&format!("testnet stop {gone}"));
        blobs.iter().for_each(|(id, data)| home.assert_reads(id, "", data));
        home.ok(&format!("testnet start {gone} --byzantine withholder"));
    }
    home.ok("testnet stop 0 1");
    assert!(home.fails(4, &format!("read {} -o copy", blobs[0].0)).contains("no primary slivers"));
}

#[test]
fn garbage_and_silence_from_f_shards_change_nothing() {
    // Nodes 0 to 3 have two shards each, and the others one: f is 3 and R is 5.
    let home = Home::with_testnet(7, 11);
    let blobs = store_some(&home);
    for kind in ["liar", "silent"] {
        home.ok("testnet stop 0 6");
        home.ok(&format!("testnet start 0 6 --byzantine {kind}"));
        blobs.iter().for_each(|(id, data)| home.assert_reads(id, "", data));
    }
    home.ok("testnet stop 0 1 2 6");
    home.ok("testnet start 0 6 --byzantine liar");
    let (id, data) = &blobs[2];
    let message = home.fails(4, &format!("read {id} -o copy"));
    assert!(message.contains("sent wrong data") || message.contains("at most 4"), "{message}");
    home.ok("testnet start 1");
    home.assert_reads(id, "", data);
}

#[test]
fn one_address_is_all_that_a_reader_needs() {
    let home = Home::with_testnet(4, 10);
    let data = noise(1, 1_500_000);
    let id = home.store(&data, "");
    let (stranger, [dead, alive]) = (Home::new(), [0, 3].map(|index| home.address(index)));
    let unknown = "A".repeat(43);
    stranger.fails(3, &format!("read {unknown} -o copy --peer {alive}"));

    home.ok("testnet stop chain 0");
    let report = stranger.ok(&format!("read {id} -o copy --peer {dead} --peer {alive}"));
    assert!(fs::read(stranger.path("copy")).unwrap() == data);
    assert_eq!((text(&report["id"]), &report["size"]), (id.clone(), &data.len().into()));
    assert!(report["bytes_received"].as_u64().unwrap() >= data.len() as u64);
    home.assert_reads(&id, "", &data);
    assert!(home.fails(4, "store input").contains("the chain at"));
    assert!(
        stranger.fails(4, &format!("read {id} -o copy --peer {dead}")).contains("no node answers")
    );
}

#[test]
fn all_that_was_certified_survives_kill_9_of_everything() {
    let home = Home::with_testnet(4, 10);
    let blobs = store_some(&home);
    home.ok("testnet stop 0 1 2 3 chain");
    // Nodes come back and serve without the chain.
    home.ok("testnet start 0 1 2 3");
    blobs.iter().for_each(|(id, data)| home.assert_reads(id, "--check strict", data));
    home.ok("testnet start chain");
    for (id, data) in &blobs {
        let status = home.ok(&format!("status {id}"));
        assert_eq!((&status["state"], &status["shards_held"]), (&"certified".into(), &10.into()));
        home.assert_reads(id, "", data);
    }
    home.store(b"and it takes writes again", "");
}

#[test]
fn a_failed_read_leaves_files_as_they_were() {
    let home = Home::with_testnet(4, 4);
    let id = home.store(&noise(1, 100_000), "");
    fs::create_dir(home.path("out")).unwrap();
    home.write("out/old", b"precious");
    fs::set_permissions(home.path("out/old"), fs::Permissions::from_mode(0o640)).unwrap();
    home.ok("testnet stop 0 1 2");
    let attempts = ["old", "new"].map(|name| home.start(&format!("read {id} -o out/{name}")));
    attempts.into_iter().for_each(|attempt| drop(attempt.json(4)));
    assert_eq!(fs::read_dir(home.path("out")).unwrap().count(), 1);
    assert_eq!(fs::read(home.path("out/old")).unwrap(), b"precious");

    home.ok("testnet start 1");
    std::os::unix::fs::symlink("out/old", home.path("link")).unwrap();
    home.ok(&format!("read {id} -o link"));
    assert!(fs::read(home.path("out/old")).unwrap() == noise(1, 100_000));
    assert_eq!(fs::metadata(home.path("out/old")).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(home.fails(2, &format!("read {id} -o out")).contains("is a folder"));
    assert!(home.fails(2, &format!("read {id} -o nowhere/copy")).contains("does not exist"));
}
