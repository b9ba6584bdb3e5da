//! Odd input that must work, and bad input that must be explained.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::ffi::OsStrExt as _,
};

use floe_codec::{Metadata, ShardCount};
use floe_proto::U256;

use crate::{
    harness::{Home, Running, noise, text},
    proxy::Proxy,
};

#[test]
fn tiny_files_odd_names_and_standard_input_work() {
    let home = Home::with_testnet(4, 10);
    let names: [&[u8]; 5] =
        [b"empty", b"-one byte", "söß 📦\n\x1b[2J".as_bytes(), b"\xff\xfe", b"$(x);'\""];
    for (len, name) in names.into_iter().map(OsStr::from_bytes).enumerate() {
        home.write(name, &noise(1, len));
    }
    let store = |options: &str| {
        Running::start(home.command(options).arg("--").args(names.map(OsStr::from_bytes)))
    };
    let results = store("store --json").json(0);
    for (len, name) in names.into_iter().enumerate() {
        assert_eq!(results[len]["path"], *String::from_utf8_lossy(name));
        assert_eq!(results[len]["size"], len);
        home.assert_reads(&text(&results[len]["id"]), "", &noise(1, len));
    }
    let shown = String::from_utf8(store("store").finish().stdout).unwrap();
    assert!(shown.lines().count() == names.len() && !shown.contains('\x1b'), "{shown}");

    home.write("piped", &noise(2, 70_000));
    let piped = |line: &str| {
        Running::start(home.command(line).stdin(File::open(home.path("piped")).unwrap())).json(0)
    };
    let id = text(&piped("store - --json")[0]["id"]);
    assert_eq!(
        piped("blob-id - --shards 10 --json"),
        serde_json::json!({ "id": id, "size": 70_000, "shards": 10 })
    );
    home.assert_reads(&id, "-o -", &noise(2, 70_000));
}

#[test]
fn ids_that_look_like_options_work_everywhere() {
    let home = Home::with_testnet(4, 4);
    let shards = ShardCount::new(4).unwrap();
    for prefix in ["-o", "-h", "--"] {
        let starts_so = |data: &String| {
            Metadata::of(shards, &data.clone().into()).unwrap().id().to_string().starts_with(prefix)
        };
        let data = (0_u32..).map(|number| number.to_string()).find(starts_so).unwrap();
        let id = home.store(data.as_bytes(), "");
        assert!(id.starts_with(prefix));
        home.assert_reads(&id, "", data.as_bytes());
        assert_eq!(home.ok(&format!("read -o copy {id}"))["id"], id);
        assert_eq!(home.ok(&format!("extend {id} --epochs 1"))["end_epoch"], 3);
        assert_eq!(home.ok(&format!("delete {id}"))["state"], "deleted");
        assert_eq!(home.ok(&format!("status {id}"))["state"], "deleted");
    }
}

#[test]
fn bad_input_gets_one_sentence_with_the_next_step() {
    let home = Home::new();
    home.write("file", b"data");
    let unknown = "A".repeat(43);
    for line in ["store file", "info", &format!("read {unknown} -o copy")] {
        assert!(home.fails(4, line).contains("floe testnet up"));
    }
    let human = Running::start(&mut home.command("store file")).finish();
    let said = String::from_utf8(human.stderr).unwrap();
    assert!(
        human.stdout.is_empty()
            && said.starts_with("error: no network")
            && said.lines().count() == 1
    );

    home.ok("testnet up --detach --nodes 4 --shards 4");
    fs::create_dir(home.path("folder")).unwrap();
    std::fs::File::create(home.path("huge")).unwrap().set_len(5 << 30).unwrap();
    home.ok("wallet new --key empty.key");
    fs::copy(home.path(".floe/testnet/network.toml"), home.path("copied.toml")).unwrap();
    let key = "5".repeat(64);
    for (code, line, cause) in [
        (2, "store file missing", "missing does not exist"),
        (2, "blob-id folder", "is a folder"),
        (2, "store huge", "one file holds"),
        (2, "store - -", "only once"),
        (2, "store file --epochs 0", "--epochs"),
        (2, "blob-id file --shards 3", "4 to 4096"),
        (2, "read abc -o copy", "43 characters"),
        (2, "status a/b", "only letters"),
        (2, &format!("read {unknown}"), "-o FILE"),
        (2, &format!("read {unknown} --peer 127.0.0.1"), "/quic-v1/p2p/"),
        (2, "info --network nowhere.toml", "no such file"),
        (2, "store file --network copied.toml", "its `wallet` line"),
        (2, &format!("store {unknown}"), "give the file itself"),
        (3, &format!("upkeep {unknown}"), "not stored"),
        (2, "storage split 1", "--epoch"),
        (2, "wallet new --key empty.key", "exists already"),
        (2, &format!("store file --key {key}"), "looks like a key"),
        (3, &format!("read {unknown} -o copy"), "not stored"),
        (3, &format!("delete {unknown}"), "not stored"),
        (6, "store file --key empty.key", "holds 0 eth"),
    ] {
        let message = home.fails(code, line);
        assert!(message.contains(cause) && !message.contains(&key), "{line}: {message}");
    }
    assert_eq!(home.ok(&format!("status {unknown}"))["state"], "unknown");
    assert_eq!(home.takings(), U256::ZERO);

    let mut network = home.network();
    network.contract = home.account().address();
    network.save(&home.path("wrong.toml")).unwrap();
    assert!(home.fails(2, "store file --network wrong.toml").contains("no Floe contract"));

    let made = Running::start(&mut home.command("wallet new")).finish().stdout;
    assert!(String::from_utf8(made).unwrap().contains("names another wallet"));
    home.ok("testnet down");
    assert!(home.fails(4, "info").contains("resume the stopped testnet"));
}

#[test]
fn a_file_that_changes_while_it_is_stored_is_reported() {
    let home = Home::with_testnet(4, 4);
    home.write("file", b"first");
    let id = text(&home.ok("blob-id file --shards 4")["id"]);
    let mut proxy = Proxy::start(&home);
    let client = home.start("store file --network proxy.toml");
    let payment = proxy.next_transaction(&client);
    home.write("file", b"second");
    proxy.open();
    drop(payment);
    let message = text(&client.json(1)["error"]["message"]);
    assert!(message.starts_with("file changed while") && message.contains(&id), "{message}");
    home.assert_reads(&id, "", b"first");
}

#[test]
fn a_large_file_that_changes_after_the_payment_is_not_sent_and_can_be_deleted() {
    let home = Home::with_testnet(4, 100);
    home.write("file", &vec![1; 33 << 20]);
    let id = text(&home.ok("blob-id file --shards 100")["id"]);
    let mut proxy = Proxy::start(&home);
    let client = home.start("store file --network proxy.toml");
    let payment = proxy.next_transaction(&client);
    home.write("file", &vec![2; 33 << 20]);
    proxy.open();
    drop(payment);
    let message = text(&client.json(1)["error"]["message"]);
    assert!(
        message.starts_with("file changed while") && message.contains("floe list"),
        "{message}"
    );
    assert_eq!(home.ok(&format!("status {id}"))["state"], "registered");
    assert_eq!(home.ok(&format!("delete {id}"))["state"], "deleted");
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let home = Home::new();
    home.write("floe.bash", text(&home.ok("completions bash")["script"]).as_bytes());
    let script = ". ./floe.bash; COMP_WORDS=(floe testnet ch) COMP_CWORD=2; _floe floe ch testnet; echo ${COMPREPLY[*]}";
    let output =
        std::process::Command::new("bash").args(["-c", script]).current_dir(home.path("")).output();
    assert_eq!(output.unwrap().stdout, b"challenge chaos\n");
    home.ok("man-pages man");
    assert!(fs::read_to_string(home.path("man/floe-testnet-chaos.1")).unwrap().contains("seed"));
    assert!(home.path("man/floe.1").exists() && !home.path("man/floe-testnet-run-node.1").exists());
    home.fails(1, "man-pages floe.bash");
}
