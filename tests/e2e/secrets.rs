//! What must not be published, and what a user leaves out of a folder.

use std::{
    fs,
    io::Write as _,
    os::unix::{fs::symlink, net::UnixListener},
    process::{Command, Stdio},
};

use floe_codec::{ShardCount, quilt};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use serde_json::{Value, json};

use crate::harness::{Home, Running, eventually, noise, text};

fn names(stored: &Value) -> Vec<String> {
    stored["patches"].as_array().unwrap().iter().map(|patch| text(&patch["name"])).collect()
}

fn key_in(home: &Home, path: &str) -> String {
    fs::read_to_string(home.path(path)).unwrap()
}

#[test]
fn the_paying_key_is_refused_in_any_form_before_anything_is_paid() {
    let home = Home::with_testnet(4, 10);
    let key = key_in(&home, ".floe/testnet/wallet.key");
    let digits = &key.trim()[2..];
    let forms: [Vec<u8>; 5] = [
        key.clone().into(),
        format!("DEBUG=1\nPRIVATE_KEY={}\n", digits.to_uppercase()).into(),
        format!("\u{feff}{key}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("{}\n{}", &digits[..32], &digits[32..]).into(),
        // It lies across the end of the first mebibyte.
        [noise(1, (1 << 20) - 16), alloy::hex::decode(digits).unwrap(), noise(2, 99)].concat(),
    ];
    home.write_tree(&[("site/a", "1"), ("site/b", "2"), ("site/c", "3"), ("harmless", "4")]);
    for form in forms {
        home.write("site/notes.txt", &form);
        for line in
            ["quilt store site", "quilt store site --dry-run", "store harmless site/notes.txt"]
        {
            let message = home.fails(2, line);
            assert!(message.starts_with("site/notes.txt holds the key of the wallet"), "{message}");
            assert!(!message.to_lowercase().contains(digits));
        }
        let stdin = fs::File::open(home.path("site/notes.txt")).unwrap();
        Running::start(home.command("store - --json").stdin(stdin)).json(2);
    }
    assert!(
        home.fails(2, &format!("quilt store harmless --tag harmless:k={digits}")).contains("a tag")
    );
    assert!(home.takings().is_zero());
    let stored = home.ok("quilt store site --exclude notes.txt");
    assert_eq!(names(&stored), ["a", "b", "c"]);
    assert!(
        home.fails(2, &format!("attribute set {} k={digits}", text(&stored["id"])))
            .contains("an attribute")
    );
}

#[test]
fn upkeep_does_not_pay_to_publish_the_key_again() {
    let home = Home::with_testnet(4, 4);
    let client = home.client();
    let key = key_in(&home, ".floe/testnet/wallet.key");
    crate::harness::block_on(async {
        let blob = client.encode(key.clone().into_bytes().into()).await.unwrap();
        client.store(&blob, floe_light::StoreOptions::for_epochs(1)).await.unwrap();
    });
    home.write("file", key.as_bytes());
    let paid = home.takings();
    assert_eq!(home.ok("upkeep file")[0]["state"], "certified");
    assert!(home.fails(2, "upkeep file --epochs 3").contains("holds the key"));
    assert_eq!(home.takings(), paid);
}

#[test]
fn a_nodes_keys_are_refused_under_any_name_also_on_another_machine() {
    let (home, other) = (Home::with_testnet(4, 4), Home::new());
    // The other machine has a wallet and the network file, and no node's folder.
    home.add_wallet("user.key");
    let mut network = home.network();
    network.wallet = Some(home.path("user.key"));
    network.save(&other.path("network.toml")).unwrap();
    for name in ["identity", "bls", "gas"] {
        let key = key_in(&home, &format!(".floe/testnet/node-1/{name}.key"));
        for (machine, options) in [(&home, ""), (&other, "--network network.toml")] {
            machine.write_tree(&[("site/logo.png", &key)]);
            let message = machine.fails(2, &format!("quilt store site {options}"));
            assert!(
                message.contains("site/logo.png holds") && message.contains("node's"),
                "{message}"
            );
        }
    }
    let identity = key_in(&home, ".floe/testnet/node-1/identity.key");
    other.write("backup.tar", &[&[0; 512], identity.as_bytes(), &[0; 445]].concat());
    assert!(
        other.fails(2, "store backup.tar --network network.toml").contains("a node's secret key")
    );

    // The chain knows nothing of a node that has not registered.
    other.ok("node init --dir all/node --network network.toml");
    assert!(
        other.fails(2, "quilt store all --network network.toml").contains("a node's secret key")
    );
    assert!(home.takings().is_zero());

    // A checksum looks like a key, and is nobody's.
    other.write_tree(&[("site/logo.png", &"5a".repeat(32))]);
    other.ok("quilt store site --network network.toml");
}

#[test]
fn hidden_entries_and_likely_secrets_are_named_and_the_id_stays() {
    let home = Home::with_testnet(4, 10);
    let pem = "-----BEGIN OPENSSH PRIVATE KEY-----\nAAAA\n";
    let files = [
        (".env", "A=1"),
        (".git/HEAD", "x"),
        (".git/refs/a", "y"),
        ("a/.b/c", "z"),
        ("deploy", pem),
        ("index.html", "hi"),
    ];
    files.iter().for_each(|(name, data)| home.write_tree(&[(&format!("site/{name}"), data)]));
    let (stored, warned) = home.ok_and_warned("quilt store site");
    assert!(warned.contains("hidden entries: .env, .git/, a/.b/;"), "{warned}");
    assert!(warned.contains("likely secrets: site/.env, site/deploy\n"), "{warned}");

    let patch = |(name, data): (&str, &str)| quilt::Patch {
        name: name.into(),
        tags: quilt::Tags::new(),
        data: data.as_bytes().to_vec().into(),
    };
    let shards = ShardCount::new(10).unwrap();
    let whole = quilt::pack(shards, files.map(patch).into()).unwrap().0;
    assert_eq!(
        stored["id"],
        floe_codec::Metadata::of_content(shards, &whole).unwrap().id().to_string()
    );
    assert_eq!(stored["skipped"], json!([]));
    assert_eq!(home.ok_and_warned("quilt store site --no-hidden --exclude deploy").1, "");
}

#[test]
fn filters_leave_out_the_same_for_storing_and_for_upkeep() {
    let home = Home::with_testnet(4, 16);
    home.write_tree(&[
        ("repo/.git/info/exclude", "notes\n"),
        ("repo/.gitignore", "\u{feff}*.log\r\n/site/build/\r\n"),
        ("repo/site/.env", ""),
        ("repo/site/a.log", ""),
        ("repo/site/build/x", ""),
        ("repo/site/cafe\u{301}", ""),
        ("repo/site/docs/.gitignore", "!keep.log\nz"),
        ("repo/site/docs/keep.log", ""),
        ("repo/site/docs/z", ""),
        ("repo/site/notes", ""),
        ("repo/site/z", ""),
    ]);
    let all = names(&home.ok("quilt store repo/site --dry-run"));
    for (options, left_out) in [
        ("--no-hidden", &[".env", "docs/.gitignore"][..]),
        ("--gitignore", &["a.log", "build/x", "docs/z", "notes"]),
        ("--exclude *.log --exclude build/", &["a.log", "build/x", "docs/keep.log"]),
        ("--exclude /z --exclude caf\u{e9}", &["cafe\u{301}", "z"]),
        ("--exclude repo/site/docs/z --exclude ./notes", &["docs/z", "notes"]),
    ] {
        let stored = home.ok(&format!("quilt store repo/site {options}"));
        let kept = Vec::from_iter(all.iter().filter(|name| !left_out.contains(&&***name)).cloned());
        assert_eq!(names(&stored), kept, "{options}");
        assert_eq!(home.ok(&format!("upkeep repo/site {options}"))[0]["id"], stored["id"]);
    }
    let skipped =
        home.ok("quilt store repo --gitignore --exclude site --dry-run")["skipped"].take();
    let entry = |path: &str, reason: &str| json!({ "path": path, "reason": reason });
    assert_eq!(skipped, json!([entry("repo/.git", "gitignore"), entry("repo/site", "excluded")]));
    let absolute =
        format!("--exclude {}", home.path("repo/site/docs").canonicalize().unwrap().display());
    for (paths, options, kept) in [
        ("repo/site/build repo/site/z", "--gitignore", "z"),
        ("repo/site/build/x repo/site/z", "--exclude build/", "z"),
        ("repo/site/docs repo/site/notes", &absolute, "notes"),
        ("repo/site/build", "--gitignore --exclude build", "x"),
    ] {
        assert_eq!(names(&home.ok(&format!("quilt store {paths} {options} --dry-run"))), [kept]);
    }
    let warned =
        home.ok_and_warned("quilt store repo/site --exclude biuld --exclude z --dry-run").1;
    assert!(warned.contains("matches nothing for biuld\n"), "{warned}");
    assert!(home.fails(2, "quilt store repo --exclude *").contains("not left out"));
    assert!(home.fails(2, "quilt store repo --exclude {a").contains("--exclude has"));
}

#[test]
fn what_no_quilt_can_hold_is_skipped_and_what_cant_be_read_back_is_refused() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[("dir/a/x", "1"), ("other/a", "2")]);
    assert!(home.fails(2, "quilt store dir other/a").contains("\"a\" is a file too"));
    assert!(home.takings().is_zero());

    for (target, name) in
        [("nowhere", "dangling"), ("loop", "loop"), ("a", "folder"), ("a/x", "file")]
    {
        symlink(target, home.path("dir").join(name)).unwrap();
    }
    mknodat(CWD, home.path("dir/pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let _socket = UnixListener::bind(home.path("dir/socket")).unwrap();
    let (stored, warned) = home.ok_and_warned("quilt store dir");
    assert_eq!(names(&stored), ["a/x", "file"]);
    let reasons = stored["skipped"].as_array().unwrap().iter().map(|entry| text(&entry["reason"]));
    let expected =
        ["dangling_link", "folder_link", "dangling_link", "special_file", "special_file"];
    assert_eq!(Vec::from_iter(reasons), expected);
    assert!(
        warned.contains("dir/dangling (a link to nothing)") && warned.contains("dir/pipe (a pipe")
    );
    assert_eq!(home.ok("upkeep dir")[0]["id"], stored["id"]);
    assert!(home.fails(2, "quilt store dir/dangling").contains("link to nothing"));
    assert!(home.fails(2, "quilt store dir/pipe").contains("is a pipe"));
}

/// Runs `floe` on a terminal, and types `answer` once it has shown `prompt`.
fn on_terminal(home: &Home, line: &str, prompt: &str, answer: &str) -> (Option<i32>, String) {
    let (script, (typed, mut keyboard)) =
        (format!("'{}' {line}", env!("CARGO_BIN_EXE_floe")), std::io::pipe().unwrap());
    let mut command = Command::new("script");
    command
        .args(["-qec", &script, "/dev/null"])
        .current_dir(home.path(""))
        .env("HOME", home.path(""));
    let running = Running::start(command.stdin(Stdio::from(typed)));
    eventually("it asks", || running.printed().contains(prompt));
    writeln!(keyboard, "{answer}").unwrap();
    let output = running.finish();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
}

#[test]
#[ignore = "needs util-linux's script"]
fn a_terminal_is_asked_before_secrets_go_out_and_for_a_password() {
    let home = Home::with_testnet(4, 4);
    home.write_tree(&[("site/.env", "A=1")]);
    for line in ["quilt store site", "store site/.env"] {
        let (code, shown) = on_terminal(&home, line, "[y/N]", "");
        assert!(code == Some(1) && shown.contains(".env") && shown.contains("--yes"), "{shown}");
    }
    assert!(home.takings().is_zero());
    assert_eq!(on_terminal(&home, "quilt store site", "[y/N]", "y").0, Some(0));
    let (code, shown) = on_terminal(&home, "store site/.env --yes", "stored", "");
    assert!(code == Some(0) && !shown.contains("[y/N]"), "{shown}");

    home.write("keystore", crate::wallets::KEYSTORE.as_bytes());
    let (code, shown) = on_terminal(&home, "wallet address --key keystore", "Password", "pässword");
    assert!(code == Some(0) && shown.contains(crate::wallets::KEYSTORE_ADDRESS), "{shown}");
}
