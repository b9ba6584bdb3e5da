//! Encrypted files, quilts and packed folders through the command line.

use std::{
    fs,
    os::unix::fs::MetadataExt as _,
    process::{Command, Stdio},
};

use floe_light::Check;
use serde_json::json;

use crate::{
    harness::{Home, Running, block_on, noise, text},
    packed::paths,
};

fn new_key(home: &Home, name: &str) -> String {
    text(&home.ok(&format!("key new -o {name}"))["recipient"])
}

/// Fails if any blob of the wallet has these bytes.
fn assert_hidden(home: &Home, secrets: &[&[u8]]) {
    let client = home.client();
    for own in block_on(client.list()).unwrap() {
        let blob = block_on(client.read(own.blob, Check::Default)).unwrap();
        assert!(
            !secrets.iter().any(|secret| blob.windows(secret.len()).any(|found| found == *secret))
        );
    }
}

#[test]
fn a_file_of_any_size_is_read_whole_or_in_a_range_by_each_recipient_alone() {
    let home = Home::with_testnet(4, 10);
    let [alice, bob, _] = ["alice", "bob", "eve"].map(|name| new_key(&home, name));
    assert_eq!(fs::metadata(home.path("alice")).unwrap().mode() & 0o777, 0o600);
    let before = fs::read_to_string(home.path("alice")).unwrap();
    home.fails(2, "key new -o alice");
    assert_eq!(fs::read_to_string(home.path("alice")).unwrap(), before);

    for len in [0, 100, 65_536, 9_000_000] {
        let data = noise(1, len);
        let id = home.store(&data, &format!("--encrypt {alice} --encrypt {bob}"));
        ["alice", "bob", "eve --decrypt bob"]
            .iter()
            .for_each(|key| home.assert_reads(&id, &format!("--decrypt {key}"), &data));
        assert!(home.fails(2, &format!("read {id} --decrypt eve -o none")).contains("another key"));
        let refused =
            Running::start(&mut home.command(&format!("read {id} --decrypt eve"))).finish();
        assert!(
            !refused.status.success() && refused.stdout.is_empty() && !home.path("none").exists()
        );

        // A pipe with the same bytes is the same object, and costs nothing more.
        let mut piped = home.command(&format!("store - --json --encrypt {bob} --encrypt {alice}"));
        let again =
            Running::start(piped.stdin(fs::File::open(home.path("input")).unwrap())).json(0);
        assert_eq!(
            (&again[0]["id"], &again[0]["cost"], &again[0]["size"]),
            (&id.as_str().into(), &"0".into(), &len.into())
        );
        if len > 100_000 {
            let part = home.ok(&format!("read {id} --decrypt bob --range 5000000-5000099 -o part"));
            assert!(fs::read(home.path("part")).unwrap() == data[5_000_000..5_000_100]);
            assert!(part["bytes_received"].as_u64().unwrap() < 2_000_000, "{part}");
            home.assert_reads(&id, "--decrypt bob --range 65535- --check strict", &data[65_535..]);
            assert_eq!(
                home.ok(&format!("upkeep input --encrypt {alice} --encrypt {bob}"))[0]["id"],
                id
            );
        }
    }
    assert_hidden(&home, &[&noise(1, 16)]);

    let plain = home.store(b"plain", "");
    assert!(
        home.fails(2, &format!("read {plain} --decrypt alice -o none")).contains("not encrypted")
    );
    assert!(home.fails(2, &format!("read {plain} --decrypt input -o none")).contains("line 1"));
    let secret = before.lines().last().unwrap();
    for line in [
        format!("store input --encrypt {secret}"),
        format!("read {plain} --decrypt {secret} -o none"),
    ] {
        assert!(!home.fails(2, &line).contains(secret));
    }
    // What is encrypted may hold keys.
    fs::copy(home.network().wallet.unwrap(), home.path("wallet")).unwrap();
    assert_eq!(home.ok_and_warned(&format!("store wallet --epochs 2 --encrypt {alice}")).1, "");
}

#[test]
fn both_kinds_of_folder_hide_their_names_and_their_files() {
    let home = Home::with_testnet(4, 10);
    let [alice, eve] = ["alice", "eve"].map(|name| new_key(&home, name));
    home.write_tree(&[
        ("tree/secret-folder/secret-name", "secret-text"),
        ("tree/.env", "secret-text"),
    ]);
    (0..8).for_each(|number| home.write(format!("tree/{number}"), &noise(number, 100_000)));
    let (first, warned) = home.ok_and_warned(&format!("store tree --epochs 2 --encrypt {alice}"));
    assert_eq!(warned, "");
    let quilt =
        home.ok(&format!("quilt store tree --encrypt {alice} --tag 0:secret-key=secret-value"));
    assert_hidden(&home, &[b"secret-", &noise(0, 16)]);
    home.assert_restores(&first[0]["id"], "--decrypt alice");

    for id in [&first[0]["id"], &quilt["id"]].map(text) {
        let listed = home.ok(&format!("ls {id} secret-folder --decrypt alice"));
        assert_eq!(
            listed,
            json!([{ "path": "secret-folder/secret-name", "kind": "file", "size": 11 }])
        );
        home.assert_reads(
            &id,
            "--path secret-folder/secret-name --range 7- --decrypt alice",
            b"text",
        );
        for line in [format!("ls {id}"), format!("read {id} -o none")] {
            assert!(home.fails(2, &line).contains("give --decrypt"));
            assert!(home.fails(2, &format!("{line} --decrypt eve")).contains("another key"));
        }
        assert!(!home.path("none").exists());
        assert_eq!(home.ok(&format!("status {id}"))["parts_checked"], true);
    }
    let id = text(&quilt["id"]);
    assert_eq!(home.ok(&format!("quilt list {id} --decrypt alice")), quilt["patches"]);
    let (numbered, warned) = home.ok_and_warned(&format!("quilt list {id}"));
    assert!(!numbered.to_string().contains("secret") && warned.contains("--decrypt"));
    home.ok(&format!("quilt read {id} --tag secret-key=secret-value --decrypt alice -o tagged"));
    assert!(fs::read(home.path("tagged/0")).unwrap() == noise(0, 100_000));
    home.assert_reads(&text(&quilt["patches"][0]["id"]), "--decrypt alice", b"secret-text");

    // The wallet builds on its own version with no identity, and only for the same recipients.
    home.write("tree/new", b"four");
    let parent = format!("--parent {}", text(&first[0]["id"]));
    let second = home.store_tree(&format!("{parent} --encrypt {alice}"));
    assert!(second["stored_size"].as_u64().unwrap() < 50_000, "{second}");
    home.assert_restores(&second["id"], "--decrypt alice");
    assert_eq!(
        paths(&home.ok(&format!("ls {} new --decrypt alice", text(&second["id"])))),
        ["new"]
    );
    assert!(home.fails(2, &format!("store tree {parent}")).contains("parent is encrypted"));
    assert!(
        home.fails(2, &format!("store tree {parent} --encrypt {eve}")).contains("other recipients")
    );
}

#[test]
#[ignore = "needs age"]
fn age_opens_what_floe_has_encrypted_and_floe_what_age_has() {
    let (home, data) = (Home::with_testnet(4, 10), noise(1, 3_000_000));
    let age = |program: &str, arguments: &[&str]| {
        let output = Command::new(program)
            .args(arguments)
            .current_dir(home.path(""))
            .stdin(Stdio::null())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    age("age-keygen", &["-o", "theirs"]);
    let theirs = String::from_utf8(age("age-keygen", &["-y", "theirs"])).unwrap();
    for (key, recipient) in [("ours", new_key(&home, "ours")), ("theirs", theirs.trim().to_owned())]
    {
        let id = home.store(&data, &format!("--encrypt {recipient}"));
        home.ok(&format!("read {id} -o file.age"));
        assert!(age("age", &["-d", "-i", key, "file.age"]) == data);
        let id = home.store(&age("age", &["-r", &recipient, "input"]), "");
        home.assert_reads(&id, &format!("--decrypt {key} --range 2000000-"), &data[2_000_000..]);
    }
}
