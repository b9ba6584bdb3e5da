//! Packed folders, beside `tar | floe store -` and restic.
//!
//! It needs `git`, `tar`, `diff` and `restic`, and the documentation of the Rust toolchain.

use std::{
    fs::{self, File},
    io::{self, Write as _},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use floe_codec::{Layout, ShardCount};
use serde_json::Value;

use crate::{
    files::write_random,
    harness::{Home, noise, text},
    measure::{Usage, median, print_header, timed, timed_output},
    round_trip::NODES,
};

/// The first release. The other version of the source is the commit that is checked out.
const RELEASE: &str = "87b8994";

fn run(program: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(program);
    command.args(arguments);
    timed_output(command).1
}

fn shown(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn megabytes(bytes: &Value) -> String {
    format!("{:.2} MB", bytes.as_f64().unwrap() / 1e6)
}

fn documentation() -> PathBuf {
    Path::new(&run("rustc", &["--print", "sysroot"])).join("share/doc/rust/html")
}

/// Writes Floe's source as of a commit into a folder.
fn export(home: &Home, commit: &str, name: &str) -> PathBuf {
    let (folder, archive) = (home.path(name), home.path("source.tar"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();
    run("git", &["-C", env!("CARGO_MANIFEST_DIR"), "archive", "-o", shown(&archive), commit]);
    run("tar", &["-xf", shown(&archive), "-C", shown(&folder)]);
    folder
}

/// Runs a `floe` command, and returns what it has used and its report.
fn measured(home: &Home, mut command: Command) -> (Usage, Value) {
    let temporary = home.path("temporary");
    fs::create_dir_all(&temporary).unwrap();
    command.arg("--json").stdout(File::create(home.path("report")).unwrap()).stderr(Stdio::null());
    let usage = Usage::of(command, &temporary);
    (usage, serde_json::from_slice(&fs::read(home.path("report")).unwrap()).unwrap())
}

fn store(home: &Home, folder: &Path, options: &str) -> (Usage, Value) {
    let mut command = home.command(&format!("store --epochs 2 {options}"));
    command.arg(folder);
    let (usage, mut report) = measured(home, command);
    (usage, report[0].take())
}

fn store_tar(home: &Home, folder: &Path) -> (Usage, Value) {
    let ((reader, writer), mut command) = (io::pipe().unwrap(), home.command("store - --epochs 2"));
    let mut tar = Command::new("tar")
        .args(["-cf", "-", "-C", shown(folder), "."])
        .stdout(writer)
        .spawn()
        .unwrap();
    command.stdin(reader);
    let (usage, mut report) = measured(home, command);
    assert!(tar.wait().unwrap().success());
    (usage, report[0].take())
}

/// Restores a folder, checks the copy and removes it.
fn restore(home: &Home, stored: &Value, options: &str, original: &Path) -> (Usage, Value) {
    let restored =
        measured(home, home.command(&format!("read {} -o copy {options}", text(&stored["id"]))));
    run("diff", &["-r", "--no-dereference", shown(original), shown(&home.path("copy"))]);
    fs::remove_dir_all(home.path("copy")).unwrap();
    restored
}

/// Backs a folder up into a repository on the local disk, and returns the seconds and the bytes that this has added.
fn restic(home: &Home, repository: &str, folder: &Path) -> (f64, Value) {
    let restic = |arguments: &[&str]| {
        let mut command = Command::new("restic");
        command
            .args(["--no-cache", "--json", "--quiet", "--repo"])
            .arg(home.path(repository))
            .args(arguments)
            .env("RESTIC_PASSWORD", "benchmark");
        timed_output(command)
    };
    if !home.path(repository).exists() {
        restic(&["init"]);
    }
    let (seconds, summary) = restic(&["backup", shown(folder)]);
    (seconds, serde_json::from_str::<Value>(&summary).unwrap()["data_added_packed"].take())
}

fn new_recipient(home: &Home) -> String {
    text(&home.ok("key new -o key")["recipient"])
}

pub(crate) fn real_trees() {
    let home = Home::with_testnet(NODES, 1000);
    let encrypt = format!("--encrypt {}", new_recipient(&home));
    let random = home.path("random");
    fs::create_dir(&random).unwrap();
    (0..1600).for_each(|number| {
        fs::write(random.join(number.to_string()), noise(number, 125 * number as usize)).unwrap()
    });
    print_header([
        "Folder",
        "Files",
        "Bytes",
        "Bill",
        "Encrypted",
        "Its tar's bill",
        "Store",
        "Encrypted",
        "Tar",
        "Restore",
        "Downloaded",
        "restic's bytes",
        "restic's time",
    ]);
    let trees = [
        ("Floe's source", export(&home, "HEAD", "source")),
        ("the documentation of `std`", documentation().join("std")),
        ("all of Rust's documentation", documentation()),
        ("random bytes", random),
    ];
    for (number, (name, folder)) in trees.into_iter().enumerate() {
        // This also brings the files into the page cache.
        let (seconds, added) = restic(&home, &format!("restic-{number}"), &folder);
        let [plain, encrypted, tar] =
            [store(&home, &folder, ""), store(&home, &folder, &encrypt), store_tar(&home, &folder)];
        let (restoring, restored) = restore(&home, &plain.1, "", &folder);
        restore(&home, &encrypted.1, "--decrypt key", &folder);
        let bills = [&plain, &encrypted, &tar]
            .map(|(_, report)| megabytes(&report["stored_size"]))
            .join(" | ");
        let times = [plain.0, encrypted.0, tar.0, restoring]
            .map(|usage| format!("{:.1} s", usage.seconds))
            .join(" | ");
        let (size, received) =
            (megabytes(&plain.1["size"]), megabytes(&restored["bytes_received"]));
        println!(
            "| {name} | {} | {size} | {bills} | {times} | {received} | {} | {seconds:.1} s |",
            plain.1["files"],
            megabytes(&added)
        );
    }
}

pub(crate) fn changes() {
    let home = Home::with_testnet(NODES, 1000);
    let (options, tree) =
        ([String::new(), format!("--encrypt {}", new_recipient(&home))], home.path("tree"));
    let smallest = Layout::new(ShardCount::new(1000).unwrap(), 0).unwrap().stored_size();
    println!("The smallest blob is billed as {}.\n", megabytes(&smallest.into()));
    print_header(["Version", "Bill", "Encrypted", "Store", "Memory", "restic's bytes"]);
    let mut parents: [Option<Value>; 2] = [None, None];
    let mut step = |name: &str, has_parent: bool| {
        let stored = [0, 1].map(|kind| {
            let parent = parents[kind]
                .as_ref()
                .filter(|_| has_parent)
                .map(|parent| format!("--parent {}", text(&parent["id"])));
            store(&home, &tree, &format!("{} {}", options[kind], parent.unwrap_or_default()))
        });
        let bills =
            stored.each_ref().map(|(_, report)| megabytes(&report["stored_size"])).join(" | ");
        let (Usage { seconds, memory, .. }, added) =
            (stored[0].0, restic(&home, "restic", &tree).1);
        println!("| {name} | {bills} | {seconds:.1} s | {memory} MiB | {} |", megabytes(&added));
        parents = stored.map(|(_, report)| Some(report));
        parents[1].clone().unwrap()
    };
    export(&home, RELEASE, "tree");
    step("Floe's source at its first release", false);
    export(&home, "HEAD~10", "tree");
    step("then as it was ten commits ago", true);
    export(&home, "HEAD", "tree");
    step("then as it is now, with every time changed", true);

    fs::remove_dir_all(&tree).unwrap();
    run("cp", &["-a", shown(&documentation().join("std")), shown(&tree)]);
    write_random(&tree.join("large"), 1 << 30);
    step("the documentation of `std`, and a file of 1 GiB", false);
    fs::write(tree.join("vec/new"), "four").unwrap();
    step("a file of 4 bytes added", true);
    File::options()
        .append(true)
        .open(tree.join("vec/struct.Vec.html"))
        .unwrap()
        .write_all(b"<!-- edited -->")
        .unwrap();
    step("a file edited", true);
    fs::rename(tree.join("collections"), tree.join("containers")).unwrap();
    step("a subfolder renamed", true);
    let mut large = fs::read(tree.join("large")).unwrap();
    large.splice(500_000_000..500_000_000, noise(1, 1024));
    fs::write(tree.join("large"), large).unwrap();
    let last = step("1 KiB inserted into the large file", true);
    restore(&home, &last, "--decrypt key", &tree);
}

pub(crate) fn many_files() {
    let home = Home::with_testnet(NODES, 1000);
    print_header([
        "Files",
        "Store",
        "Memory",
        "Tar",
        "Bill",
        "Its tar's bill",
        "Reading one file",
        "Downloaded",
    ]);
    // The second and the third have 100 files in each folder, and the others are one folder.
    let trees = [
        ("2,000 of 100 bytes", 2_000, 100),
        ("100,000 of 500 bytes", 100_000, 500),
        ("100,000 of 4,000 bytes", 100_000, 4_000),
        ("1,000,000 of 100 bytes", 1_000_000, 100),
    ];
    for (name, count, len) in trees {
        let tree = home.path("tree");
        let path = |number: u64| {
            if len == 100 { number.to_string() } else { format!("{}/{number}", number / 100) }
        };
        let content = |number: u64| noise(count + number * len as u64, len);
        for number in 0..count {
            if number % 100 == 0 {
                fs::create_dir_all(tree.join(path(number)).parent().unwrap()).unwrap();
            }
            fs::write(tree.join(path(number)), content(number)).unwrap();
        }
        run("sync", &[]);
        let [(tar, archive), (storing, stored)] =
            [store_tar(&home, &tree), store(&home, &tree, "")];
        let reads = Vec::from_iter((0..21).map(|turn| {
            let number = turn * (count - 1) / 20;
            let (seconds, report) = timed(home.command(&format!(
                "read {} --path {} -o one",
                text(&stored["id"]),
                path(number)
            )));
            assert_eq!(fs::read(home.path("one")).unwrap(), content(number));
            fs::remove_file(home.path("one")).unwrap();
            (seconds, report["bytes_received"].as_u64().unwrap())
        }));
        let (seconds, most) = (
            median(reads.iter().map(|read| read.0)),
            reads.iter().map(|read| read.1).max().unwrap(),
        );
        let bills = [&stored, &archive].map(|report| megabytes(&report["stored_size"])).join(" | ");
        println!(
            "| {name} | {:.1} s | {} MiB | {:.1} s | {bills} | {seconds:.3} s | {} |",
            storing.seconds,
            storing.memory,
            tar.seconds,
            megabytes(&most.into())
        );
        fs::remove_dir_all(tree).unwrap();
    }
}
