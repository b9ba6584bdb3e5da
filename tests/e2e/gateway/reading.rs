//! Reading through the gateway.

use std::fs;

use floe_codec::{AnyId, BlobId, LargeFile, PairIndex, ShardCount};
use reqwest::Method;
use serde_json::json;

use super::Gateway;
use crate::{
    harness::{Home, noise, text},
    large::hostile_files,
};

#[test]
fn ranges_and_conditions_follow_the_rfc_with_or_without_a_chain() {
    let home = Home::with_testnet(4, 10);
    let data = noise(1, 300_000);
    let (id, empty) = (home.store(&data, ""), home.store(b"", ""));
    let (path, tag) = (format!("/v1/blobs/{id}"), format!("\"{id}\""));
    let nowhere = Home::new();
    let alone =
        Gateway::with(&nowhere, &format!("--read-only --cache-size 0 --peer {}", home.address(2)));
    alone.put("", &[], b"x").is_error(403, "READ_ONLY");
    alone.get("/v1/blobs/by-object-id/0x1", &[]).is_error(501, "NO_CHAIN");
    for gateway in [alone, Gateway::of(&home)] {
        let whole = gateway.get(&path, &[]);
        assert!(whole.bytes(200) == data);
        let names = [
            "etag",
            "accept-ranges",
            "content-type",
            "cache-control",
            "access-control-expose-headers",
        ];
        let cached = "public, max-age=86400, stale-while-revalidate=3600";
        assert_eq!(
            names.map(|name| whole.header(name)),
            [&tag, "bytes", "application/octet-stream", cached, "*"]
        );
        let huge = format!("bytes=299990-{}", "9".repeat(5_000));
        for (range, part) in [
            ("bytes=0-0", 0..1),
            ("Bytes=74000-", 74_000..300_000),
            ("bytes=-7", 299_993..300_000),
            ("bytes=-999999", 0..300_000),
            (&huge, 299_990..300_000),
        ] {
            let answer = gateway.get(&path, &[("range", range), ("if-range", &tag)]);
            assert_eq!(
                answer.header("content-range"),
                format!("bytes {}-{}/300000", part.start, part.end - 1)
            );
            assert!(answer.bytes(206) == &data[part]);
        }
        let many = format!("bytes=0-{}", ",0-".repeat(20_000));
        for range in ["bytes=5-4", "bytes=-", "bytes=+1-2", "lines=0-1", "bytes=0-1,3-4", &many] {
            assert!(gateway.get(&path, &[("range", range)]).bytes(200) == data);
        }
        for range in ["bytes=300000-", "bytes=-0", "bytes=99999999999999999999999-"] {
            assert_eq!(
                gateway
                    .get(&path, &[("range", range)])
                    .is_error(416, "INVALID_BYTE_RANGE")
                    .header("content-range"),
                "bytes */300000"
            );
        }
        gateway.get(&path, &[("range", "bytes=0-1"), ("if-range", "\"other\"")]).bytes(200);
        for known in [&id, &format!("\"other\", W/{tag}")] {
            assert!(gateway.get(&path, &[("if-none-match", known)]).bytes(304).is_empty());
        }
        let head = gateway.ask(Method::HEAD, &path, &[("range", "bytes=0-1")], b"");
        assert_eq!((head.status, head.header("content-length")), (200, "300000"));
        assert!(gateway.get(&format!("/v1/blobs/{empty}"), &[]).bytes(200).is_empty());
        for (accept, kind) in [
            ("image/png", "image/png"),
            ("text/html,image/png", "application/octet-stream"),
            ("image/*", "application/octet-stream"),
        ] {
            assert_eq!(gateway.get(&path, &[("accept", accept)]).header("content-type"), kind);
        }

        let part =
            gateway.get(&format!("{path}/byte-range?start=5&length=3"), &[("range", "bytes=0-0")]);
        assert_eq!(
            (part.bytes(200), part.header("etag")),
            (&data[5..8], &*format!("\"{id}-5-3\""))
        );
        for query in
            ["start=0&length=0", "start=299999&length=2", "start=1&length=18446744073709551615"]
        {
            gateway
                .get(&format!("{path}/byte-range?{query}"), &[])
                .is_error(400, "INVALID_BYTE_RANGE");
        }
        let stream = gateway.get(&format!("/v1alpha/blobs/{id}/stream"), &[]);
        assert!(stream.bytes(200) == data && stream.header("x-walrus-streaming") == "true");
        for flag in ["strict", "skip"] {
            assert!(
                gateway.get(&format!("{path}?{flag}_consistency_check=true"), &[]).bytes(200)
                    == data
            );
        }
        let both = format!("{path}?strict_consistency_check=true&skip_consistency_check=true");
        gateway.get(&both, &[]).is_error(400, "INVALID_CONSISTENCY_CHECK");
        for wrong in [
            &format!("{path}?other=1"),
            &format!("{path}/byte-range?start=1"),
            "/v1/blobs/short",
            "/v1/blobs/%ff",
        ] {
            gateway.get(wrong, &[]).is_error(400, "MALFORMED_REQUEST");
        }
        gateway.get(&format!("/v1/blobs/{}", BlobId([9; 32])), &[]).is_error(404, "BLOB_NOT_FOUND");
        assert_eq!(gateway.get("/v1/network", &[]).json()["owners"].as_array().unwrap().len(), 10);
    }
}

#[test]
fn the_cache_holds_neither_a_404_nor_a_deleted_blob() {
    let home = Home::with_testnet(4, 10);
    let alone = Gateway::with(&home, &format!("--read-only --peer {}", home.address(0)));
    let gateways = [Gateway::with(&home, "--cache-size 500000"), alone];
    let data = noise(1, 300_000);
    home.write("file", &data);
    let id = text(&home.ok("blob-id file --shards 10")["id"]);
    let path = format!("/v1/blobs/{id}");
    for _ in 0..2 {
        for gateway in &gateways {
            gateway.get(&path, &[("if-none-match", &id)]).is_error(404, "BLOB_NOT_FOUND");
        }
        home.ok("store file");
        assert!(gateways.iter().all(|gateway| gateway.get(&path, &[]).bytes(200) == data));
        home.ok(&format!("delete {id}"));
        home.sync_nodes();
    }

    // With no node left, only the cache can serve, and it has room for one of the two.
    let paths = [2, 3].map(|seed| format!("/v1/blobs/{}", home.store(&noise(seed, 300_000), "")));
    paths.iter().for_each(|path| assert_eq!(gateways[0].get(path, &[]).status, 200));
    home.ok("testnet stop 0 1 2 3");
    assert!(gateways[0].get(&paths[1], &[]).bytes(200) == noise(3, 300_000));
    assert_eq!(
        gateways[0].get(&paths[0], &[]).is_error(503, "BLOB_UNAVAILABLE").header("retry-after"),
        "5"
    );

    // The first blob comes from the cache, and the second fails after the answer has begun.
    let ids = [1, 0].map(|index| &paths[index][10..]).join(",");
    let cut =
        gateways[0].try_ask(Method::GET, &format!("/v1alpha/blobs/concat?ids={ids}"), &[], b"");
    assert!(cut.is_err_and(|error| error.is_body() || error.is_decode()));
}

#[test]
fn objects_patches_and_joined_blobs_bring_only_the_headers_they_may() {
    let home = Home::with_testnet(4, 10);
    let gateway = Gateway::of(&home);
    let [first, second] = [b"one ", b"two!"].map(|data| gateway.store("", data));
    let (object, id) = (text(&first["id"]), text(&second["blobId"]));
    let mut set = home.command(&format!(
        "attribute set {} Content-Type=text/html x-other=1",
        text(&first["blobId"])
    ));
    assert!(set.arg("link=a\r\nset-cookie: b").output().unwrap().status.success());
    let answer = gateway.get(&format!("/v1/blobs/by-object-id/{object}"), &[]);
    let names = ["content-type", "content-security-policy", "x-other", "link", "set-cookie"];
    assert_eq!(names.map(|name| answer.header(name)), ["text/html", "sandbox", "", "", ""]);
    gateway
        .get(&format!("/v1/blobs/by-object-id/0x{:f>64}", ""), &[])
        .is_error(404, "BLOB_NOT_FOUND");

    let concat = "/v1alpha/blobs/concat";
    let joined =
        gateway.get(&format!("{concat}?ids={object},%20,{id}&strict_consistency_check=true"), &[]);
    assert_eq!(
        (joined.bytes(200), joined.header("content-type"), joined.header("content-length")),
        (&b"one two!"[..], "text/html", "")
    );
    let post = |body: serde_json::Value| {
        gateway.ask(
            Method::POST,
            concat,
            &[("content-type", "application/json")],
            body.to_string().as_bytes(),
        )
    };
    assert_eq!(post(json!({ "ids": [object, id] })).header("etag"), joined.header("etag"));
    post(json!({ "ids": [id, BlobId([9; 32]).to_string()] })).is_error(404, "BLOB_NOT_FOUND");
    post(json!({ "ids": [id, "0x99"] })).is_error(404, "OBJECT_ID_RESOLUTION_FAILED");
    post(json!({ "ids": ["what"] })).is_error(400, "INVALID_ID_FORMAT");
    post(json!({ "ids": [] })).is_error(400, "MALFORMED_REQUEST");
    post(json!({ "ids": [id], "other": 1 })).is_error(400, "MALFORMED_REQUEST");

    let tags = json!({ "content-type": "text/plain", "mine": "1", "Content-Length": "1", "content-security-policy": "x", "set-cookie": "a" });
    let metadata = json!([{ "identifier": "ö/<b>", "tags": tags }]).to_string();
    let stored =
        gateway.put_quilt(&[("ö/<b>", b"patched"), ("_metadata", metadata.as_bytes())]).json();
    let patch = text(&stored["storedQuiltBlobs"][0]["quiltPatchId"]);
    let quilt = &patch.parse::<AnyId>().unwrap().blob();
    assert_eq!(
        gateway.get(&format!("/v1/quilts/{quilt}/patches"), &[]).json(),
        json!([{ "identifier": "ö/<b>", "patch_id": patch, "tags": tags }])
    );
    let lifted = Gateway::with(&home, "--allow-quilt-patch-tags-in-response");
    for (gateway, path, mine) in [
        (&gateway, format!("by-quilt-id/{quilt}/%C3%B6%2F%3Cb%3E"), ""),
        (&gateway, format!("by-quilt-id/{quilt}/%C3%B6/%3Cb%3E"), ""),
        (&lifted, format!("by-quilt-patch-id/{patch}"), "1"),
    ] {
        let answer = gateway.get(&format!("/v1/blobs/{path}"), &[("range", "bytes=2-")]);
        let names = [
            "x-quilt-patch-identifier",
            "content-type",
            "mine",
            "content-security-policy",
            "set-cookie",
        ];
        assert_eq!(
            (answer.bytes(206), names.map(|name| answer.header(name))),
            (&b"tched"[..], ["ö/<b>", "text/plain", mine, "sandbox", ""])
        );
    }
    gateway
        .get(&format!("/v1/blobs/by-quilt-id/{quilt}/other"), &[])
        .is_error(404, "QUILT_PATCH_NOT_FOUND");

    fs::create_dir(home.path("in")).unwrap();
    (0..9).for_each(|number| home.write(format!("in/{number}"), &[number]));
    let folder = text(&home.ok("quilt store in")["id"]);
    assert_eq!(gateway.get(&format!("/v1/blobs/by-quilt-id/{folder}/8"), &[]).bytes(200), [8]);

    let document = gateway.get("/v1/api.json", &[]).json();
    let page = String::from_utf8(gateway.get("/v1/api", &[]).body).unwrap();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            assert!(page.contains(&format!("{method} {path}")));
            let answer =
                gateway.ask(method.parse().unwrap(), &path.replace(['{', '}'], ""), &[], b"");
            assert!(matches!(answer.status, 200 | 400), "{method} {path}");
        }
    }
    gateway.get("/v2", &[]).is_error(404, "ROUTE_NOT_FOUND");
    gateway.get("/v1/blobs", &[]).is_error(405, "METHOD_NOT_ALLOWED");
}

#[test]
fn a_long_read_streams_and_goes_around_a_node_that_fails() {
    let home = Home::with_testnet(4, 70);
    let shards = ShardCount::new(70).unwrap();
    let data = noise(1, shards.max_blob_len() as usize + 1_000);
    let id = home.store(&data, "");
    home.until_all_whole(3);
    let (gateway, path) = (Gateway::of(&home), format!("/v1/blobs/{id}"));
    assert!(gateway.get(&path, &[("range", "bytes=1234567-")]).bytes(206) == &data[1_234_567..]);

    home.ok(&format!("read {} -o manifest", &id[..43]));
    let first = LargeFile::parse(&fs::read(home.path("manifest")).unwrap()).unwrap().parts()[0];
    let owners = gateway.get("/v1/network", &[]).json();
    let seat =
        owners["owners"][usize::from(shards.shard_of(&first, PairIndex(20)).0)].as_u64().unwrap();
    let peer = &owners["nodes"][seat as usize]["peer_id"];
    home.ok(&format!(
        "testnet stop {}",
        (0..4).find(|node| home.node(*node)["peer_id"] == *peer).unwrap()
    ));
    assert!(gateway.get(&path, &[]).bytes(200) == data);
}

#[test]
fn hostile_quilts_and_manifests_are_refused_under_a_memory_cap() {
    let home = Home::with_testnet(4, 10);
    let gateway = Gateway::run(&mut home.limited("-d 200000", "gateway --read-only"));
    for id in hostile_files(&home) {
        gateway.get(&format!("/v1/blobs/{id}"), &[]).is_error(400, "MALFORMED_REQUEST");
    }
    // An index or a record of 4 GB, and an index with two billion entries.
    for start in [&[1, 0xff, 0xff, 0xff, 0xff, 0][..], &[1, 5, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 7]]
    {
        let id: BlobId =
            home.store(&[start, &vec![0; 28 * 100 - start.len()]].concat(), "").parse().unwrap();
        let paths = [0..1, 0..u16::MAX]
            .map(|columns| format!("/v1/blobs/by-quilt-patch-id/{}", AnyId::Patch(id, columns)));
        for path in paths
            .into_iter()
            .chain([format!("/v1/quilts/{id}/patches"), format!("/v1/blobs/by-quilt-id/{id}/a")])
        {
            gateway.get(&path, &[]).is_error(404, "QUILT_PATCH_NOT_FOUND");
        }
        gateway
            .get(&format!("/v1/quilts/{}/patches", AnyId::Folder(id)), &[])
            .is_error(400, "MALFORMED_REQUEST");
    }
}
