//! The reader in JavaScript, which was written from `docs/protocol.md`.

use std::process::{Command, Output};

use crate::harness::{Home, Running, noise};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/reader-js");

/// A module that alters each sliver as it arrives, and no header.
const TAMPER: &str = "import { Exchange } from 'file://FOLDER/exchange.js';
    const { body } = Exchange.prototype;
    Exchange.prototype.body = async function (len) {
        const bytes = await body.call(this, len);
        if (len > 10000) bytes[0] ^= 1;
        return bytes;
    };";

fn read(home: &Home, options: &[&str], id: &str) -> Output {
    let mut node = Command::new("node");
    node.args(options).args([&format!("{FOLDER}/read.js"), &home.address(3).to_string(), id]);
    Running::start(&mut node).finish()
}

#[track_caller]
fn assert_refuses(Output { status, stdout, stderr }: Output, cause: &str) {
    let complaint = String::from_utf8_lossy(&stderr);
    assert!(
        status.code() == Some(1) && stdout.is_empty() && complaint.contains(cause),
        "{complaint}"
    );
}

#[test]
#[ignore = "needs js-libp2p, which .ci/run installs"]
fn js_libp2p_fetches_slivers_and_checks_them() {
    let home = Home::with_testnet(4, 10);
    let files = [0, 50, 300_001].map(|len| noise(1, len));
    let ids = files.each_ref().map(|data| home.store(data, ""));
    home.until_all_whole(files.len());
    for (id, data) in ids.iter().zip(&files) {
        let output = read(&home, &[], id);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert!(output.stdout == *data);
    }

    home.write("tamper.mjs", TAMPER.replace("FOLDER", FOLDER).as_bytes());
    let tampering = ["--import", &home.path("tamper.mjs").display().to_string()];
    assert_refuses(read(&home, &tampering, &ids[2]), "does not match its header");

    home.ok("testnet corrupt 0 1 2 3 --percent 100 --hidden");
    home.ok("testnet start 0 1 2 3");
    assert_refuses(read(&home, &[], &ids[2]), "does not match the ID");
}
