//! Packed folders through the command line, on real nodes.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::{self, Permissions},
    os::unix::{
        ffi::OsStrExt as _,
        fs::{MetadataExt as _, PermissionsExt as _, symlink},
    },
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::harness::{Home, Running, eventually, noise, text, wei};

/// The mode, the time and the content of all that is in a folder.
pub(crate) fn snapshot(top: &Path) -> BTreeMap<PathBuf, (u32, i64, i64, Vec<u8>)> {
    let (mut all, mut waiting) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = waiting.pop() {
        let found = fs::symlink_metadata(&path).unwrap();
        if found.is_dir() {
            waiting.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        }
        let link = fs::read_link(&path).map(|target| target.as_os_str().as_bytes().to_vec());
        let content = link.or_else(|_| fs::read(&path)).unwrap_or_default();
        all.insert(
            path.strip_prefix(top).unwrap().to_owned(),
            (found.mode(), found.mtime(), found.mtime_nsec(), content),
        );
    }
    all
}

impl Home {
    /// Stores the folder `tree`, and returns the report.
    #[track_caller]
    pub(crate) fn store_tree(&self, options: &str) -> Value {
        self.ok(&format!("store tree {options}"))[0].take()
    }

    /// Checks that an ID gives the folder `tree` as it is now.
    #[track_caller]
    pub(crate) fn assert_restores(&self, id: &Value, options: &str) {
        let _ = fs::remove_dir_all(self.path("copy"));
        self.ok(&format!("read {} -o copy {options}", text(id)));
        assert!(
            snapshot(&self.path("copy")) == snapshot(&self.path("tree")),
            "{id} came back as another folder"
        );
    }

    pub(crate) fn printed(&self, line: &str) -> String {
        let output = Running::start(&mut self.command(line)).finish();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

pub(crate) fn paths(listing: &Value) -> Vec<String> {
    listing.as_array().unwrap().iter().map(|entry| text(&entry["path"])).collect()
}

#[test]
fn a_folder_comes_back_as_it_was_whole_or_in_parts() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[
        ("tree/run.sh", "#!/bin/sh\n"),
        ("tree/Icon\r", ""),
        ("tree/sub/deep/a.txt", "hello"),
        ("tree/skip.log", "x"),
    ]);
    let large = noise(1, 5_000_000);
    home.write("tree/sub/large", &large);
    home.write(OsStr::from_bytes(b"tree/\xff"), b"bytes");
    fs::create_dir(home.path("tree/empty")).unwrap();
    symlink("/nowhere", home.path("tree/link")).unwrap();
    fs::set_permissions(home.path("tree/run.sh"), Permissions::from_mode(0o750)).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(home.path("tree/socket")).unwrap();

    let (filtered, warned) = home.ok_and_warned("store tree --exclude *.log --dry-run");
    assert_eq!(
        filtered[0]["skipped"],
        json!([{ "path": "tree/skip.log", "reason": "excluded" }, { "path": "tree/socket", "reason": "special_file" }])
    );
    assert!(warned.contains("tree/socket"), "{warned}");
    fs::remove_file(home.path("tree/socket")).unwrap();
    let (quoted, stored) = (home.store_tree("--epochs 2 --dry-run"), home.store_tree("--epochs 2"));
    assert_eq!(
        (&stored["files"], &stored["size"], &stored["outcome"]),
        (&6.into(), &5_000_021.into(), &"stored".into())
    );
    assert!(["id", "cost", "stored_size"].iter().all(|field| quoted[field] == stored[field]));
    let (id, again) = (text(&stored["id"]), home.store_tree("--epochs 2"));
    assert_eq!(
        (&again["id"], &again["cost"], &again["stored_size"]),
        (&stored["id"], &"0".into(), &0.into())
    );
    home.assert_restores(&stored["id"], "");
    home.assert_restores(&stored["id"], "--check strict");

    let top = home.ok(&format!("ls {id}"));
    assert_eq!(paths(&top), ["Icon\r", "empty", "link", "run.sh", "skip.log", "sub", "\u{fffd}"]);
    assert_eq!(top[2], json!({ "path": "link", "kind": "link", "size": 0, "target": "/nowhere" }));
    assert_eq!(
        (&top[1]["kind"], &top[3]["size"], &top[6]["path_bytes"]),
        (&"folder".into(), &10.into(), &json!([255]))
    );
    assert_eq!(
        paths(&home.ok(&format!("ls {id} sub/ --recursive"))),
        ["sub/deep", "sub/deep/a.txt", "sub/large"]
    );
    let shown = home.printed(&format!("ls {id}"));
    assert!(
        shown.contains("Icon\\r\n")
            && shown.contains("\\xff\n")
            && shown.contains("link -> /nowhere"),
        "{shown}"
    );

    assert_eq!(home.ok(&format!("read {id} --path sub -o part"))["files"], 2);
    assert!(snapshot(&home.path("part")) == snapshot(&home.path("tree/sub")));
    home.ok(&format!("read {id} --path run.sh -o script"));
    assert_eq!(snapshot(&home.path("script")), snapshot(&home.path("tree/run.sh")));
    home.assert_reads(&id, "--path sub/deep/a.txt", b"hello");
    home.assert_reads(
        &id,
        "--path sub/large --range 1000000-3999999",
        &large[1_000_000..4_000_000],
    );
    assert!(home.fails(3, &format!("read {id} --path sub/none -o none")).contains("sub/none"));
    assert!(
        home.fails(2, &format!("read {id} --path sub --range 0-1 -o none")).contains("is a folder")
    );
    assert!(!home.path("none").exists());
    assert!(home.fails(2, "store script --no-hidden").contains("inside folders"));
    assert!(home.fails(2, &format!("store script --parent {id}")).contains("one folder"));

    // With no chain, and with half of the nodes down.
    let peer = home.address(0);
    home.ok("testnet stop 3 chain");
    home.assert_restores(&stored["id"], &format!("--peer {peer}"));
    assert_eq!(home.ok(&format!("ls {id} --peer {peer}")), top);
}

#[test]
fn a_folder_with_the_paying_key_is_refused_before_anything_is_paid() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[("tree/.env", "A=1"), ("tree/z/notes", "")]);
    home.write("tree/large", &noise(1, 4_000_000));
    let before = home.transactions();
    for key in [home.network().wallet.unwrap(), home.folder(0).join("bls.key")] {
        fs::copy(key, home.path("tree/z/notes")).unwrap();
        assert!(home.fails(2, "store tree").contains("tree/z/notes holds"));
    }
    assert_eq!(home.transactions(), before);
    let warned = home.ok_and_warned("store tree --exclude z").1;
    assert!(
        warned.contains("hidden entries: .env") && warned.contains("likely secrets: tree/.env"),
        "{warned}"
    );
}

#[test]
fn versions_share_packs_and_none_harms_another() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[("tree/a", "first")]);
    home.write("tree/large", &noise(1, 4_000_000));
    let first = home.store_tree("--epochs 1");
    home.write("tree/b", b"four");
    let options = format!("--epochs 3 --parent {}", text(&first["id"]));
    assert!(home.fails(6, &format!("store tree {options} --max-cost 1wei")).contains("cost"));
    let (quoted, second) =
        (home.store_tree(&format!("{options} --dry-run")), home.store_tree(&options));
    assert_eq!((&quoted["id"], &quoted["cost"]), (&second["id"], &second["cost"]));
    assert!(second["stored_size"].as_u64().unwrap() * 100 < first["stored_size"].as_u64().unwrap());

    // The second version outlives the first, and the third outlives the deletion of the second.
    home.ok("testnet next-epoch");
    assert_eq!(home.ok(&format!("status {}", text(&first["id"])))["state"], "expired");
    home.fails(3, &format!("store tree {options}").replace("--epochs 3", ""));
    home.assert_restores(&second["id"], "");
    home.write("tree/c", b"more");
    let third = home.store_tree(&format!("--epochs 2 --parent {}", text(&second["id"])));
    home.ok(&format!("delete {}", text(&second["id"])));
    let id = text(&third["id"]);
    assert_eq!(home.ok(&format!("extend {id} --epochs 1"))["end_epoch"], 5);
    home.ok("renew --keep 4");
    let status = home.ok(&format!("status {id}"));
    assert_eq!(
        (&status["state"], &status["end_epoch"], &status["parts_checked"]),
        (&"certified".into(), &6.into(), &true.into())
    );
    home.assert_restores(&third["id"], "");

    // Another wallet that builds on it pays for the shared packs itself.
    home.add_wallet("other.key");
    home.write("tree/d", b"other");
    let foreign = home.store_tree(&format!("--key other.key --permanent --parent {id}"));
    home.ok(&format!("delete {id}"));
    assert_eq!(home.ok("list"), json!([]));
    home.assert_restores(&foreign["id"], "");
    assert!(
        home.ok("list --key other.key")
            .as_array()
            .unwrap()
            .iter()
            .all(|own| own["permanent"] == true)
    );
}

#[test]
fn upkeep_restores_a_folder_from_its_files_or_from_the_network() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[("tree/a", "first")]);
    home.write("tree/large", &noise(1, 2_500_000));
    let first = home.store_tree("--epochs 2");
    home.ok("testnet wipe 0 1 2 3");
    home.ok("testnet start 0 1 2 3");
    // Without the catalog, the chain tells that the folder is a packed one.
    fs::remove_dir_all(home.path(".floe/catalog")).unwrap();
    let found = home.ok("upkeep tree")[0].take();
    assert!(found["id"] == first["id"] && found["shards_restored"].as_u64() > Some(0), "{found}");
    home.assert_restores(&first["id"], "");

    // A folder that has changed is looked after as it was stored, and so are its quilts.
    fs::remove_file(home.path("tree/large")).unwrap();
    let (small, quilt) = (home.store_tree(""), home.ok("quilt store tree"));
    fs::set_permissions(home.path("tree/a"), Permissions::from_mode(0o400)).unwrap();
    let (found, warned) = home.ok_and_warned("upkeep tree");
    assert!(
        (&found[0]["id"], &found[1]["id"]) == (&small["id"], &quilt["id"])
            && warned.contains("own copy"),
        "{found}"
    );
    home.ok(&format!("delete {}", text(&quilt["id"])));

    home.write("tree/large", &noise(1, 2_500_000));
    home.write("tree/b", b"more");
    let second = home.store_tree(&format!("--parent {}", text(&first["id"])));
    for (subject, end) in [("tree".to_owned(), 4), (text(&second["id"]), 5)] {
        let found = home.ok(&format!("upkeep {subject} --epochs {}", end - 1));
        assert_eq!(
            (&found[0]["id"], &found[0]["end_epoch"], &found[0]["at_risk"]),
            (&second["id"], &end.into(), &false.into())
        );
    }
    assert_eq!(home.ok(&format!("status {}", text(&second["id"])))["end_epoch"], 5);
    home.fails(3, &format!("upkeep -{}E", "A".repeat(42)));
}

#[test]
fn a_store_and_a_restore_that_are_killed_go_on_where_they_were() {
    let home = Home::with_testnet(4, 4);
    let recipient = text(&home.ok("key new -o key")["recipient"]);
    fs::create_dir(home.path("tree")).unwrap();
    (0..40).for_each(|number| home.write(format!("tree/{number}"), &noise(number, 300_000)));
    let line = format!("store tree --epochs 2 --encrypt {recipient}");
    let (quoted, before) =
        (home.ok(&format!("{line} --dry-run"))[0].take(), (home.takings(), home.transactions()));
    let running = home.start(&line);
    eventually("it has paid for the first packs", || home.transactions() > before.1);
    drop(running);
    let stored = home.ok(&line)[0].take();
    assert_eq!((&stored["id"], home.takings() - before.0), (&quoted["id"], wei(&quoted["cost"])));
    assert!(wei(&stored["cost"]) < wei(&quoted["cost"]));

    let line = format!("read {} --decrypt key -o copy", text(&stored["id"]));
    let running = home.start(&line);
    eventually("the first file is there", || home.path("copy/0").exists());
    drop(running);
    let left = 40 - fs::read_dir(home.path("copy")).unwrap().count() as u64;
    assert!(home.ok(&line)["bytes_received"].as_u64().unwrap() < (left + 4) * 330_000);
    assert!(snapshot(&home.path("copy")) == snapshot(&home.path("tree")));
}

#[test]
fn quilts_are_listed_and_read_by_path_and_say_when_packing_is_cheaper() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[
        ("tree/a.b", "1"),
        ("tree/a/x", "22"),
        ("tree/a/y/z", "333"),
        ("tree/b", ""),
    ]);
    let (quilt, warned) = home.ok_and_warned("quilt store tree");
    assert!(!warned.contains("packed"), "{warned}");
    (0..9).for_each(|number| {
        home.write(
            format!("tree/c{number}"),
            &noise(number, if number % 6 == 0 { 100_000 } else { 1 }),
        )
    });
    let (folder, warned) = home.ok_and_warned("quilt store tree");
    assert!(warned.contains("as a packed folder"), "{warned}");
    for id in [&quilt["id"], &folder["id"]].map(text) {
        assert_eq!(paths(&home.ok(&format!("ls {id}")))[..3], ["a", "a.b", "b"]);
        let entry =
            |path: &str, kind: &str, size: u64| json!({ "path": path, "kind": kind, "size": size });
        assert_eq!(
            home.ok(&format!("ls {id} a --recursive")),
            json!([entry("a/x", "file", 2), entry("a/y", "folder", 0), entry("a/y/z", "file", 3)])
        );
        home.assert_reads(&id, "--path a/y/z", b"333");
        assert_eq!(home.ok(&format!("read {id} --path a -o part"))["files"], 2);
        home.ok(&format!("read {id} --path a/x -o one"));
        assert_eq!(
            ["part/y/z", "one"].map(|name| fs::read_to_string(home.path(name)).unwrap()),
            ["333", "22"]
        );
        home.fails(3, &format!("ls {id} none"));
    }
    assert_eq!(home.ok(&format!("read {} -o all", text(&folder["id"])))["files"], 13);
}

#[test]
fn the_list_has_a_row_for_each_thing_and_keeps_its_json() {
    let home = Home::with_testnet(4, 4);
    home.write_tree(&[("tree/a", "a"), ("notes.txt", "notes")]);
    home.write("tree/large", &noise(1, 900_000));
    home.write("video.bin", &noise(2, 900_000));
    let stored = home.ok("store notes.txt video.bin tree --epochs 2");
    let quilt = home.ok("quilt store notes.txt");
    let ids = [&stored[0], &stored[1], &stored[2], &quilt].map(|one| text(&one["id"]));
    home.ok(&format!("name set site {}", ids[2]));
    let extended = home.ok(&format!("extend {} --epochs 1", ids[0]));

    let rows = |line: &str| Vec::from_iter(home.printed(line).lines().skip(1).map(str::to_owned));
    let expected = [
        ("file", "5 B", "notes.txt"),
        ("file", "878.91 KiB", "video.bin"),
        ("folder", "878.91 KiB", "tree (published as site)"),
        ("quilt", "5 B", "notes.txt"),
    ];
    let shown = rows("list");
    assert_eq!(shown.len(), 4, "{shown:#?}");
    for ((row, id), (kind, size, name)) in shown.iter().zip(&ids).zip(expected) {
        assert!(
            row.starts_with(id)
                && row.contains(kind)
                && row.contains(size)
                && row.ends_with(name)
                && !row.contains('~'),
            "{row}"
        );
    }
    let list = home.ok("list");
    let all = list.as_array().unwrap();
    assert!(all.len() > 8 && rows("list --blobs").len() == all.len());
    assert_eq!(
        (&all[0]["name"], wei(&all[0]["cost"])),
        (&"notes.txt".into(), wei(&stored[0]["cost"]) + wei(&extended["cost"]))
    );
    assert_eq!(
        (&all[1]["kind"], &all[1]["part_of"], &all[1]["name"]),
        (&"part".into(), &json!([ids[1]]), &Value::Null)
    );

    // Another machine knows no names but the published ones, and a damaged catalog is no worse than none.
    let catalog = fs::read_dir(home.path(".floe/catalog")).unwrap().next().unwrap().unwrap().path();
    assert_eq!(fs::metadata(&catalog).unwrap().mode() & 0o777, 0o600);
    fs::write(&catalog, b"{\"version\":1,\xff\n{\"version\":2}\n{\"ver").unwrap();
    let shown = rows("list");
    assert!(
        shown.len() == 4 && shown.iter().all(|row| row.contains('~') && !row.contains("notes")),
        "{shown:#?}"
    );
    home.ok("store notes.txt");
    assert!(rows("list")[0].ends_with("notes.txt"));
    home.ok("testnet stop 0 1 2 3");
    let (without_nodes, warned) = home.ok_and_warned("list");
    assert!(
        without_nodes.as_array().unwrap().len() == all.len() && warned.contains(&ids[2]),
        "{warned}"
    );
}
