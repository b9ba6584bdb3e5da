//! What survives a crash, a lost disk, a damaged disk and an outage.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

use super::{Server, VERSIONED, bill, metric, number, of_testnet};
use crate::{
    harness::{Home, RUNTIME, block_on, eventually, noise, text},
    s3_client::S3,
};

/// Lengths on both sides of what lies in the index, and of what a pack holds at 10 shards.
fn body(seed: u64) -> Vec<u8> {
    noise(seed, [0, 900, 65_536, 65_537, 4_000, 700_000, 30, 2_100_000][seed as usize % 8])
}

#[test]
fn answered_writes_survive_kills_during_flushes_and_nothing_is_left_on_the_bill() {
    let (home, answered) = (Home::with_testnet(4, 10), Arc::new(Mutex::new(Vec::<u64>::new())));
    let options = "--flush-interval 1s --max-log-size 12MiB";
    for round in 0..4 {
        let (server, start) = (Server::start(&home, "data", options), home.transactions());
        server.s3.put("/crash", "");
        let writers = [0, 1, 2].map(|writer| {
            let (s3, answered) = (server.s3.clone(), answered.clone());
            RUNTIME.spawn(async move {
                for seed in 10_000 * round + 1_001 * writer.. {
                    let Ok(answer) =
                        s3.try_call(&format!("PUT /crash/{seed}"), &[], body(seed)).await
                    else {
                        return;
                    };
                    answered.lock().unwrap().extend((answer.status == 200).then_some(seed));
                }
            })
        });
        // Each round ends after another one of a flush's transactions.
        eventually("the server flushes", || {
            home.transactions() > start + round
                && answered.lock().unwrap().len() > 8 * round as usize
        });
        drop(server);
        writers.into_iter().for_each(|writer| block_on(writer).unwrap());
    }
    let answered = answered.lock().unwrap().clone();
    let server = Server::start(&home, "data", options);
    answered.iter().for_each(|seed| server.s3.assert_has(&format!("/crash/{seed}"), body(*seed)));
    let status = home.ok("s3 flush --dir data");
    assert_eq!((number(&status["unflushed_bytes"]), number(&status["log_bytes"])), (0, 0));
    eventually("only what the server knows of is billed", || {
        bill(&home) == number(&home.ok("s3 flush --dir data")["stored_size"])
    });
    assert_eq!(fs::read_dir(home.path("data/log")).unwrap().count(), 0);

    drop(server);
    let restored = Server::start(&home, "empty", "");
    answered.iter().for_each(|seed| restored.s3.assert_has(&format!("/crash/{seed}"), body(*seed)));
}

#[test]
fn with_ack_network_a_write_survives_the_disk_and_is_not_answered_without_the_nodes() {
    let home = Home::with_testnet(4, 10);
    let server = Server::start(&home, "data", "--ack network --flush-interval 1h");
    server.s3.put("/safe", "");
    (0..3).for_each(|seed| drop(server.s3.put(&format!("/safe/{seed}"), body(seed))));
    server.s3.call("DELETE /safe/0").ok();
    assert_eq!(home.ok("s3 status --dir data")["unflushed_bytes"], 0);
    home.ok("testnet stop 0 1");
    assert_eq!(server.s3.call_with("PUT /safe/late", &[], "late").status, 503);
    drop(server);
    fs::remove_dir_all(home.path("data")).unwrap();

    let restored = Server::start(&home, "data", "");
    assert_eq!(restored.s3.call("GET /safe").all("Key"), ["1", "2"]);
    restored.s3.assert_has("/safe/2", body(2));
}

/// Whether any file under a folder has these bytes.
fn is_anywhere(folder: &Path, bytes: &[u8]) -> bool {
    fs::read_dir(folder).unwrap().flatten().any(|entry| match entry.path() {
        path if path.is_dir() => is_anywhere(&path, bytes),
        path => memchr::memmem::find(&fs::read(path).unwrap_or_default(), bytes).is_some(),
    })
}

#[test]
fn the_wallet_restores_all_that_was_flushed_and_the_network_sees_none_of_it() {
    let home = Home::with_testnet(4, 10);
    let (s3, idle) = (of_testnet(&home), home.transactions());
    assert_eq!(
        (home.ok("s3 status")["stored_size"].clone(), home.transactions()),
        (0.into(), idle)
    );
    let (bucket, name, words) = (
        "/bucket-of-secrets",
        "/bucket-of-secrets/name-of-a-secret",
        "words of a secret. ".repeat(9_000),
    );
    s3.put(bucket, "");
    s3.put(&format!("{bucket}?versioning"), VERSIONED);
    let old = s3
        .call_with(
            &format!("PUT {name}"),
            &[("x-amz-meta-colour", "blue"), ("x-amz-tagging", "a=b")],
            &words,
        )
        .ok();
    s3.put(name, "newer");
    s3.call(&format!("DELETE {name}")).ok();
    let upload = s3.call(&format!("POST {bucket}/parts?uploads")).all("UploadId").remove(0);
    let part =
        s3.put(&format!("{bucket}/parts?partNumber=1&uploadId={upload}"), body(5)).header("etag");
    let (reader, revoked) =
        (home.ok("s3 key add --bucket bucket-of-secrets --read-only"), home.ok("s3 key add"));
    let flushed = home.ok("s3 flush");
    assert_eq!(
        (number(&flushed["objects"]), number(&flushed["bytes"])),
        (2, words.len() as u64 + 5)
    );
    assert_eq!(number(&flushed["stored_size"]), bill(&home));
    home.ok(&format!("s3 key remove {}", text(&revoked["access_key"])));
    home.ok("s3 flush");
    let versions = s3.call(&format!("GET {bucket}?versions")).ok().body;

    home.store(b"in the open, in the open, in the open, in the open. ".repeat(99).as_slice(), "");
    let is_seen = |bytes: &str| {
        ["node-0", "node-1", "node-2", "node-3", "chain"]
            .iter()
            .any(|part| is_anywhere(&home.path(".floe/testnet").join(part), bytes.as_bytes()))
    };
    assert!(is_seen("in the open"));
    for secret in
        ["words of a secret", "name-of-a-secret", "bucket-of-secrets", &text(&reader["secret_key"])]
    {
        assert!(!is_seen(secret), "{secret}");
    }
    // The index is compressed, so a search would not find its names even if it were not encrypted.
    let client = home.client();
    let starts = block_on(client.list()).unwrap().into_iter().filter(|own| own.state.is_live());
    let starts =
        Vec::from_iter(starts.map(|own| {
            block_on(client.read_range(own.blob, 0..11)).unwrap().data.to_bytes().unwrap()
        }));
    assert!(
        starts.len() > 2
            && starts.iter().filter(|start| **start != "age-encrypt").eq(["in the open"].iter()),
        "{starts:?}"
    );

    // This is not flushed, and the status says so.
    home.ok("testnet stop 0 1");
    s3.put(&format!("{bucket}/unflushed"), body(4));
    let status = home.ok("s3 status");
    assert!(
        number(&status["unflushed_bytes"]) > 4_000 && metric(&status, "unflushed_bytes") > 4_000
    );
    home.ok("testnet wipe s3");
    home.ok("testnet start 0 1 s3");
    let (s3, endpoint) = (of_testnet(&home), of_testnet(&home).endpoint);
    assert_eq!(s3.call(&format!("GET {bucket}?versions")).body, versions);
    let first = format!("GET {name}?versionId={}", old.header("x-amz-version-id"));
    let first = S3::new(&endpoint, &reader).call(&first).ok();
    assert!(
        first.body == words
            && first.header("x-amz-meta-colour") == "blue"
            && first.header("x-amz-tagging-count") == "1"
    );
    assert_eq!(S3::new(&endpoint, &revoked).call("GET /").code(), "InvalidAccessKeyId");
    assert_eq!(home.ok("s3 status")["objects"], 2);
    s3.complete(&format!("{bucket}/parts"), &upload, &[part]).ok();
    s3.assert_has(&format!("{bucket}/parts"), body(5));
}

#[test]
fn random_writes_copies_and_deletions_match_a_model_through_flushes_and_restores() {
    let (home, mut random) = (Home::with_testnet(4, 10), StdRng::seed_from_u64(1));
    let (mut model, mut server) =
        (BTreeMap::<String, u64>::new(), Server::start(&home, "0", "--cache-size 0"));
    server.s3.put("/model", "");
    // With this many rows, later flushes store only their changes.
    server.s3.put("/ballast", "");
    let puts = (0..2_500)
        .map(|number| server.s3.request(&format!("PUT /ballast/{number}"), &[]).body(""))
        .map(S3::send);
    assert!(block_on(futures::StreamExt::all(
        futures::StreamExt::buffer_unordered(futures::stream::iter(puts), 32),
        async |answer| answer.unwrap().status == 200
    )));
    for round in 1..=6_u64 {
        for _ in 0..25 {
            let [name, other] = [(); 2].map(|()| format!("{:02}", random.random_range(0..16)));
            match (random.random_range(0..4), model.get(&other).copied()) {
                (0, _) => drop((
                    server.s3.call(&format!("DELETE /model/{name}")).ok(),
                    model.remove(&name),
                )),
                (1, Some(seed)) => {
                    let headers = [
                        ("x-amz-copy-source", &*format!("model/{other}")),
                        ("x-amz-metadata-directive", "REPLACE"),
                    ];
                    server.s3.call_with(&format!("PUT /model/{name}"), &headers, "").ok();
                    model.insert(name, seed);
                }
                _ => {
                    let seed = random.random_range(0..1_000);
                    server.s3.put(&format!("/model/{name}"), body(seed));
                    model.insert(name, seed);
                }
            }
        }
        let folder = (round - 1) / 3;
        home.ok(&format!("s3 flush --dir {folder}"));
        if round % 3 == 0 {
            drop(server);
            server = Server::start(&home, &(folder + 1).to_string(), "--cache-size 0");
            assert_eq!(
                number(&home.ok(&format!("s3 status --dir {}", folder + 1))["objects"]),
                2_500 + model.len() as u64
            );
        }
        assert_eq!(server.s3.call("GET /model").all("Key"), Vec::from_iter(model.keys().cloned()));
        for (name, data) in model.iter().map(|(name, seed)| (name, body(*seed))) {
            server.s3.assert_has(&format!("/model/{name}"), &data);
            let [first, last] = [data.len() / 3, data.len() * 7 / 8];
            let part = server.s3.call_with(
                &format!("GET /model/{name}"),
                &[("range", &format!("bytes={first}-{last}"))],
                "",
            );
            assert!(if data.is_empty() {
                part.status == 416
            } else {
                part.body == data[first..=last]
            });
        }
    }
}

#[test]
fn long_bodies_share_a_long_pack_and_short_ones_stay_out_of_it() {
    let home = Home::with_testnet(4, 100);
    let server = Server::start(&home, "data", "--flush-interval 1h --cache-size 0");
    server.s3.put("/long", "");
    home.ok("s3 flush --dir data");
    let lens = [35 << 20, 1_000, 31 << 20];
    (0..)
        .zip(lens)
        .for_each(|(seed, len)| drop(server.s3.put(&format!("/long/{seed}"), noise(seed, len))));
    assert_eq!(home.ok("s3 flush --dir data")["blobs"], 3);
    assert!(block_on(home.client().list()).unwrap().iter().any(|own| own.length > 66 << 20));
    (0..)
        .zip(lens)
        .for_each(|(seed, len)| server.s3.assert_has(&format!("/long/{seed}"), noise(seed, len)));
}

#[test]
fn in_an_outage_the_log_fills_to_its_bound_and_nothing_is_lost() {
    let home = Home::with_testnet(4, 10);
    let options = "--max-log-size 1MiB --flush-interval 1s";
    let (mut server, mut answered) = (Server::start(&home, "data", options), Vec::<u64>::new());
    server.s3.put("/outage", "");
    home.ok("s3 flush --dir data");
    for (first, parts) in [(0, "0 1"), (100, "chain")] {
        home.ok(&format!("testnet stop {parts}"));
        let paid = (parts != "chain").then(|| home.transactions());
        let put = |seed: &u64| {
            server.s3.call_with(&format!("PUT /outage/{seed}"), &[], noise(*seed, 200_000)).code()
        };
        let taken = Vec::from_iter((first..first + 9).take_while(|seed| put(seed) == "OK"));
        assert_eq!((taken.len(), put(&999).as_str()), (5, "SlowDown"));
        answered.extend(taken);
        let status = home.ok("s3 status --dir data");
        assert!(
            status["flush_error"].is_string() && metric(&status, "flush_failing") == 1,
            "{status}"
        );
        assert!((1_000_000..1_100_000).contains(&number(&status["log_bytes"])), "{status}");
        if let Some(paid) = paid {
            // However often it tries, it registers the batch at most once.
            assert!(home.fails(4, "s3 flush --dir data").contains("shards are needed"));
            assert!(home.transactions() <= paid + 1);
        }

        drop(server);
        assert!(home.fails(4, "s3 flush --dir data").contains("no server is running"));
        server = Server::start(&home, "data", options);
        answered.iter().for_each(|seed| {
            server.s3.assert_has(&format!("/outage/{seed}"), noise(*seed, 200_000))
        });
        home.ok(&format!("testnet start {parts}"));
        assert_eq!(home.ok("s3 flush --dir data")["unflushed_bytes"], 0);
    }
    drop(server);
    let restored = Server::start(&home, "empty", "");
    answered
        .iter()
        .for_each(|seed| restored.s3.assert_has(&format!("/outage/{seed}"), noise(*seed, 200_000)));
}

#[test]
fn damage_on_the_disk_is_never_served_and_holds_up_no_flush() {
    let home = Home::with_testnet(4, 10);
    let server = Server::start(&home, "data", "--flush-interval 1h");
    let flip_all = |folder: &str| {
        for path in fs::read_dir(home.path(folder)).unwrap().map(|entry| entry.unwrap().path()) {
            let mut bytes = fs::read(&path).unwrap();
            bytes[1_000] ^= 1;
            fs::write(path, bytes).unwrap();
        }
    };
    server.s3.put("/disk", "");
    server.s3.put("/disk/cached", body(5));
    home.ok("s3 flush --dir data");
    server.s3.put("/disk/damaged", body(3));
    flip_all("data/log");
    flip_all("data/packs");
    server.s3.put("/disk/whole", body(11));
    for _ in ["before the flush", "after it"] {
        assert_eq!(server.s3.call("GET /disk/damaged").code(), "InternalError");
        server.s3.assert_has("/disk/cached", body(5));
        server.s3.assert_has("/disk/whole", body(11));
        let status = home.ok("s3 flush --dir data");
        assert_eq!((number(&status["damaged"]), number(&status["unflushed_bytes"])), (1, 0));
    }
    drop(server);
    home.write("data/index.redb", &noise(1, 1 << 20));
    assert!(
        home.fails(1, "s3 serve --dir data --bind 127.0.0.1:0")
            .contains("serve from an empty folder")
    );
}

/// The archive has a checkpoint and a segment of changes on a testnet with epochs of 30 years, and a folder that was
/// killed with two writes in its log.
#[test]
fn buckets_in_format_1_open_from_their_folder_and_from_the_network() {
    let home = Home::from_archive("s3/format-1.tar.gz");
    // The testnet's server then restores what the pinned blobs hold, before the pinned folder can flush anything.
    fs::rename(home.path(".floe/testnet/s3/data"), home.path("pinned")).unwrap();
    home.ok("testnet up --detach");
    let pinned = Server::start(&home, "pinned", "");
    for (s3, unflushed) in [(&of_testnet(&home), 0), (&pinned.s3, 2)] {
        let versions = s3.call("GET /pinned?versions&prefix=note").all("VersionId");
        assert_eq!(s3.call("GET /pinned/note").header("x-amz-delete-marker"), "true");
        let note = s3.call(&format!("GET /pinned/note?versionId={}", versions[1])).ok();
        assert_eq!(
            [
                note.header("x-amz-meta-colour"),
                note.header("content-type"),
                note.header("x-amz-tagging-count")
            ],
            ["blue", "text/plain", "1"]
        );
        assert_eq!(note.body, "kept since format 1");
        s3.anonymous().assert_has("/pinned/copy", [b'f'; 90_000]);
        assert_eq!(s3.call("GET /pinned?prefix=many%2F2").ok().all("Key").len(), 212);
        assert_eq!(s3.call("GET /pinned?uploads").all("Key"), ["parts"]);
        assert_eq!(s3.call("GET /pinned?lifecycle").all("Days"), ["7"]);
        assert_eq!(s3.call("GET /pinned?prefix=unflushed").ok().all("Key").len(), unflushed);
    }
    assert_eq!(
        home.ok("s3 key list")
            .as_array()
            .unwrap()
            .iter()
            .filter(|key| key["buckets"][0] == "pinned")
            .count(),
        1
    );
    assert_eq!(number(&home.ok("s3 flush --dir pinned")["objects"]), 2_105);
    pinned.s3.assert_has("/pinned/unflushed/long", [b'l'; 70_000]);
    pinned.s3.assert_has("/pinned/unflushed/short", "short");
}

#[test]
fn the_servers_of_a_testnet_move_if_their_ports_were_taken() {
    let home = Home::with_testnet(1, 4);
    let addresses = || {
        let status = home.ok("testnet status");
        [&status["gateway"], &status["s3"]["endpoint"]].map(|url| text(url).replace("http://", ""))
    };
    let before = addresses();
    home.ok("testnet stop gateway s3");
    let _taken = before.each_ref().map(|address| {
        let mut listener = None;
        eventually("the port is free", || {
            listener = std::net::TcpListener::bind(address).ok();
            listener.is_some()
        });
        listener
    });
    home.ok("testnet start gateway s3");
    assert!(addresses().iter().all(|address| !before.contains(address)));
    of_testnet(&home).put("/moved", "");
}
