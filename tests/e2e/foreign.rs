//! The reader in JavaScript, which was written from `docs/protocol.md`.

use std::process::{Command, Output};

use crate::harness::{Home, Running, noise};

fn read(home: &Home, id: &str) -> Output {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/reader-js/read.js");
    Running::start(Command::new("node").args([script, &home.address(3).to_string(), id])).finish()
}

#[test]
#[ignore = "needs js-libp2p, which .ci/run installs"]
fn js_libp2p_fetches_slivers_and_checks_them() {
    let home = Home::with_testnet(4, 10);
    let files = [0, 50, 300_001].map(|len| noise(1, len));
    let ids = files.each_ref().map(|data| home.store(data, ""));
    home.until_all_whole(files.len());
    for (id, data) in ids.iter().zip(&files) {
        let output = read(&home, id);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert!(output.stdout == *data);
    }

    home.ok("testnet corrupt 0 1 2 3 --percent 100 --hidden");
    home.ok("testnet start 0 1 2 3");
    let Output { status, stdout, stderr } = read(&home, &ids[2]);
    let complaint = String::from_utf8_lossy(&stderr);
    assert!(
        status.code() == Some(1) && stdout.is_empty() && complaint.contains("does not match"),
        "{complaint}"
    );
}
