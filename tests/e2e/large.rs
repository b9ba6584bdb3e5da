//! Blobs that don't fit in memory, and files that don't fit in a blob.

use std::{
    fs::{self, File},
    io::Write as _,
    process::Stdio,
};

use floe_codec::{LargeFile, ShardCount};
use serde_json::Value;

use crate::harness::{Home, Running, eventually, noise, text, wei};

/// The largest blob at 10 shards.
const PART: usize = 28 * 65_534;

fn capped(home: &Home, line: &str, code: i32) -> Value {
    Running::start(home.limited("-d 400000", line).arg("--json")).json(code)
}

#[test]
fn a_blob_whose_slivers_exceed_the_memory_is_stored_and_read() {
    let home = Home::with_testnet(4, 200);
    let data = noise(1, 100_000_000);
    home.write("file", &data);
    let full =
        Running::start(home.limited("-f 20000", "store file --json").stdin(Stdio::null())).json(1);
    assert!(text(&full["error"]["message"]).contains("set TMPDIR") && home.takings().is_zero());

    // No temporary file may grow past 1.1 times the file. The limit counts blocks of 512 bytes.
    let limit = format!("-f {} && ulimit -d 400000", data.len() * 11 / 10 / 512);
    let id = text(&Running::start(&mut home.limited(&limit, "store file --json")).json(0)[0]["id"]);
    let whole = floe_codec::Metadata::of(ShardCount::new(200).unwrap(), &data.clone().into());
    assert_eq!(id, whole.unwrap().id().to_string());
    home.until_all_whole(1);
    home.write("copy", b"kept");
    let full =
        Running::start(&mut home.limited("-f 20000", &format!("read {id} -o copy --json"))).json(1);
    assert!(text(&full["error"]["message"]).contains("set TMPDIR"));
    assert_eq!(fs::read(home.path("copy")).unwrap(), b"kept");

    // The rows go straight to the output, so that this needs no temporary file.
    let mut direct = home.command(&format!("read {id} -o copy --json"));
    Running::start(direct.env("TMPDIR", home.path("nowhere"))).json(0);
    assert!(fs::read(home.path("copy")).unwrap() == data);

    home.ok("testnet stop 0 2");
    capped(&home, &format!("read {id} -o copy"), 0);
    assert!(fs::read(home.path("copy")).unwrap() == data);
    assert_eq!(fs::read_dir(home.path("")).unwrap().count(), 3, "nothing is left behind");
}

#[test]
fn a_file_of_several_blobs_is_one_thing() {
    let home = Home::with_testnet(4, 10);
    let data = [noise(1, PART), vec![0; 2 * PART], noise(2, 1_000)].concat();
    home.write("file", &data);
    let plan = home.ok("store file --dry-run");
    let piped = Running::start(
        home.command("store - --json").stdin(File::open(home.path("file")).unwrap()),
    );
    let (stored, id) = (piped.json(0), text(&home.ok("blob-id file --shards 10")["id"]));
    for field in ["id", "size", "cost", "stored_size"] {
        assert_eq!(stored[0][field], plan[0][field], "{field}");
    }
    assert_eq!(
        (id.len(), text(&stored[0]["id"]), wei(&stored[0]["cost"])),
        (44, id.clone(), home.takings())
    );
    assert_eq!(home.ok("store file")[0]["outcome"], "already_stored");
    home.assert_reads(&id, &format!("--check strict --peer {}", home.address(1)), &data);
    home.assert_reads(
        &id,
        &format!("--range {}-{}", PART - 5, 3 * PART + 4),
        &data[PART - 5..3 * PART + 5],
    );
    home.fails(2, &format!("read {id} --range {}- -o copy", data.len()));
    // Without its ending, the ID names the manifest's own bytes.
    assert_eq!(home.ok(&format!("read {} -o manifest", &id[..43]))["size"], 28 + 4 * 32);

    let other = home.store(&data[..PART + 7], "");
    assert_eq!(home.ok(&format!("extend {other} --epochs 2"))["end_epoch"], 4);
    assert_eq!(home.ok(&format!("delete {id}"))["state"], "deleted");
    assert_eq!(home.ok("list").as_array().unwrap().len(), 3);
    home.fails(3, &format!("read {id} -o copy"));
    home.ok("testnet next-epoch");
    let status = home.ok(&format!("status {other}"));
    assert_eq!((text(&status["state"]), &status["end_epoch"]), ("certified".into(), &4.into()));
    home.assert_reads(&other, "", &data[..PART + 7]);
}

#[test]
fn an_interrupted_store_pays_and_sends_only_what_is_missing() {
    let home = Home::with_testnet(4, 10);
    let data = noise(1, 3 * PART + 5);
    home.write("file", &data);
    let certified = || {
        home.ok("list").as_array().unwrap().iter().filter(|own| own["state"] == "certified").count()
    };
    let start = |sent: &[u8]| {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let running = Running::start(home.command("store - --epochs 2 --json").stdin(reader));
        writer.write_all(sent).unwrap();
        (running, writer)
    };
    let full_cost = wei(&home.ok("store file --epochs 2 --dry-run")[0]["cost"]);
    let killed = start(&data[..PART + 9]);
    eventually("the first part is stored", || certified() == 1);
    drop(killed);
    home.until_all_whole(1);
    let offers = || home.metric(0, "floe_requests_total{kind=\"store\",outcome=\"done\"}");
    assert_eq!(offers(), 1);
    let id = text(&home.ok("store file --epochs 2")[0]["id"]);
    assert!(home.takings() == full_cost && offers() <= 5);
    home.assert_reads(&id, "", &data);

    // An epoch that ends on the way leaves no part with a shorter term.
    let data = noise(2, 2 * PART + 5);
    let (running, mut writer) = start(&data[..PART + 9]);
    eventually("the first part is stored", || certified() == 6);
    home.ok("testnet next-epoch");
    writer.write_all(&data[PART + 9..]).unwrap();
    drop(writer);
    let stored = &running.json(0)[0];
    assert_eq!(stored["end_epoch"], 4);
    assert_eq!(home.ok(&format!("status {}", text(&stored["id"])))["end_epoch"], 4);

    // Once the first part has expired, no more is paid.
    let (running, mut writer) = start(&noise(3, PART + 9));
    eventually("the first part is stored", || certified() == 10);
    (0..2).for_each(|_| drop(home.ok("testnet next-epoch")));
    let paid = home.takings();
    writer.write_all(b"more").unwrap();
    drop(writer);
    assert!(
        text(&running.json(4)["error"]["message"]).contains("more epochs")
            && home.takings() == paid
    );
}

/// The IDs of manifests that make no sense, or that lie about a part.
pub(crate) fn hostile_files(home: &Home) -> Vec<String> {
    let part = home.store(b"four", "").parse().unwrap();
    let sound = LargeFile::new(ShardCount::new(10).unwrap(), 4, vec![part]).unwrap().to_bytes();
    let claiming = |size: u64, part_len: u32| {
        [&sound[..16], &size.to_le_bytes(), &part_len.to_le_bytes(), &sound[28..]].concat()
    };
    let newer = [b"floe/file/2", &sound[11..]].concat();
    let manifests = [
        claiming(u64::MAX, u32::MAX),
        claiming(u32::MAX.into(), u32::MAX),
        claiming(3, 3),
        claiming(4, 0),
        newer,
        noise(1, 99_999),
    ];
    manifests
        .iter()
        .map(|bytes| floe_codec::AnyId::File(home.store(bytes, "").parse().unwrap()).to_string())
        .collect()
}

#[test]
fn hostile_manifests_are_refused_under_a_memory_cap() {
    let home = Home::with_testnet(4, 10);
    for id in hostile_files(&home) {
        let refusal = capped(&home, &format!("read {id} -o copy"), 2);
        assert!(
            text(&refusal["error"]["message"]).contains("large file")
                && !home.path("copy").exists()
        );
    }
}

#[test]
fn a_node_with_many_shards_heals_a_large_blob_by_decoding_it_in_strips() {
    let home = Home::with_testnet(2, 70);
    let data = noise(1, 40_000_000);
    let id = home.store(&data, "");
    home.ok("testnet wipe 0");
    home.ok("testnet start 0");
    // The other node has half the shards, which are too few for symbols.
    home.until_whole(0, 1);
    home.ok("testnet stop 1");
    home.assert_reads(&id, "--check strict", &data);
}
