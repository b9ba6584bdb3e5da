//! Rights, limits, and what the server lacks.

use std::{
    io::{Read as _, Write as _},
    net::TcpStream,
};

use super::{Server, VERSIONED, of_testnet};
use crate::{
    harness::{Home, block_on, eventually, http, text},
    s3_client::S3,
};

#[test]
fn a_key_has_only_its_rights_and_only_what_is_public_needs_none() {
    let home = Home::with_testnet(1, 4);
    let (owner, anyone) = (of_testnet(&home), of_testnet(&home).anonymous());
    for bucket in ["/written", "/read", "/hidden"] {
        owner.put(bucket, "");
        owner.put(&format!("{bucket}/a"), bucket);
    }
    let key = home.ok("s3 key add --bucket written --read-only-bucket read");
    let (limited, reader) = (
        S3::new(&owner.endpoint, &key),
        S3::new(&owner.endpoint, &home.ok("s3 key add --read-only")),
    );
    assert_eq!(limited.call("GET /").all("Name"), ["read", "written"]);
    for (line, allowed) in [
        ("GET /hidden/a", [false, true]),
        ("GET /hidden/missing", [false, true]),
        ("GET /hidden?versions", [false, true]),
        ("HEAD /read/a", [true, true]),
        ("PUT /written/b", [true, false]),
        ("DELETE /read/a", [false, false]),
        ("POST /read/b?uploads", [false, false]),
        ("DELETE /read?cors", [false, false]),
        ("PUT /another", [false, false]),
    ] {
        assert_eq!([&limited, &reader].map(|s3| s3.call(line).status != 403), allowed, "{line}");
        assert_eq!(anyone.call(line).status, 403, "{line}");
    }
    let copy = |source: &str| {
        limited.call_with("PUT /written/copy", &[("x-amz-copy-source", source)], "").code()
    };
    assert_eq!([copy("read/a"), copy("hidden/a")], ["OK", "AccessDenied"]);
    // Whoever passes a signed request on can add nothing to it.
    let altered = owner.request("PUT /written/b", &[]).header("x-amz-copy-source", "hidden/a");
    assert_eq!(block_on(S3::send(altered)).unwrap().code(), "AccessDenied");
    assert_eq!(
        owner.call_with("PUT /written/b", &[("x-amz-content-sha256", &"0".repeat(64))], "x").code(),
        "XAmzContentSHA256Mismatch"
    );
    assert_eq!(
        S3 { secret_key: "wrong".into(), ..owner.clone() }.call("GET /").code(),
        "SignatureDoesNotMatch"
    );
    home.ok(&format!("s3 key remove {}", text(&key["access_key"])));
    assert_eq!(limited.call("GET /read/a").code(), "InvalidAccessKeyId");
    assert!(!home.ok("s3 key list").to_string().contains(&owner.secret_key));

    owner.put("/read?versioning", VERSIONED);
    owner.put("/read/a", "newer");
    owner.call_with("PUT /read/private", &[("x-amz-acl", "private")], "").ok();
    let update = [("x-amz-copy-source", "read/private"), ("x-amz-metadata-directive", "REPLACE")];
    owner.call_with("PUT /read/private", &update, "").ok();
    owner.call_with("PUT /read?acl", &[("x-amz-acl", "public-read")], "").ok();
    let policy = r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::written/c*"}}"#;
    owner.put("/written?policy", policy);
    anyone.assert_has("/read/a", "newer");
    anyone.assert_has("/written/copy", "/read");
    assert_eq!(anyone.call("GET /read").all("Key"), ["a", "private"]);
    assert_eq!(
        anyone.call("GET /read/a?response-content-type=text%2Fhtml").code(),
        "InvalidRequest"
    );
    for line in [
        "GET /read/private",
        "GET /read/a?versionId=null",
        "PUT /read/a",
        "GET /written/a",
        "GET /written",
        "GET /read?acl",
    ] {
        assert_eq!(anyone.call(line).code(), "AccessDenied", "{line}");
    }
    let control = text(&home.ok("s3 status")["metrics"]).replace("metrics", "control");
    let request =
        http().post(control).header("content-type", "application/json").body(r#""ListKeys""#);
    assert_eq!(block_on(S3::send(request)).unwrap().status, 401);
}

#[test]
fn what_is_missing_or_over_a_limit_is_refused_and_changes_nothing() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home, "data", "--max-requests 2 --max-log-size 1MiB");
    let s3 = &server.s3;
    s3.put("/empty", "");
    s3.put("/limits", "");
    s3.put("/limits/a", "kept");
    for header in [
        ("x-amz-server-side-encryption", "AES256"),
        ("x-amz-object-lock-mode", "COMPLIANCE"),
        ("x-amz-storage-class", "GLACIER"),
        ("x-amz-acl", "public-read-write"),
        ("x-amz-grant-read", "id=someone"),
        ("x-amz-checksum-sha512", "AAAA"),
        ("x-amz-write-offset-bytes", "4"),
    ] {
        assert_eq!(
            s3.call_with("PUT /limits/a", &[header], "other").code(),
            "NotImplemented",
            "{header:?}"
        );
    }
    let deny = r#"{"Statement":[{"Effect":"Deny","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::limits/*"}]}"#;
    let transition = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix/>\
        <Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition></Rule></LifecycleConfiguration>";
    for (line, body) in [
        ("PUT /limits/a?renameObject", ""),
        ("PUT /limits/a?x-amz-copy-source=limits%2Fb", ""),
        ("POST /limits?delete", "<Delete><Object><Key>a<![CDATA[b]]></Key></Object></Delete>"),
        ("DELETE /empty?unknownSetting", ""),
        ("GET /limits?website", ""),
        ("GET /limits/a?retention", ""),
        ("PUT /limits?policy", deny),
        ("PUT /limits?lifecycle", transition),
    ] {
        assert_eq!(s3.call_with(line, &[], body).code(), "NotImplemented", "{line}");
    }
    for (header, code) in [
        (("content-md5", "AAAAAAAAAAAAAAAAAAAAAA=="), "BadDigest"),
        (("x-amz-checksum-crc32", "AAAAAA=="), "BadDigest"),
        (("x-amz-meta-long", &"x".repeat(9_000)), "MetadataTooLarge"),
        (("x-amz-tagging", "a=1&a=2"), "InvalidTag"),
        (("if-none-match", "*"), "PreconditionFailed"),
    ] {
        assert_eq!(s3.call_with("PUT /limits/a", &[header], vec![7; 70_000]).code(), code);
    }
    let delete = "<Delete><Object><Key>a</Key></Object></Delete>";
    assert_eq!(
        s3.call_with("POST /limits?delete", &[("content-md5", "AAAAAAAAAAAAAAAAAAAAAA==")], delete)
            .code(),
        "BadDigest"
    );
    assert_eq!(
        s3.call_with("PUT /limits/a?x-amz-checksum-crc32=BBBBBB%3D%3D", &[], "other").code(),
        "BadDigest"
    );
    let chunked = [
        ("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
        ("x-amz-decoded-content-length", "1"),
        ("x-amz-trailer", "x-amz-checksum-crc32"),
    ];
    let mut endless = vec![0; 260 << 20];
    endless[..10].copy_from_slice(b"ffffffff\r\n");
    assert_eq!(s3.call_with("PUT /limits/a", &chunked, endless).code(), "SlowDown");
    assert_eq!(s3.call(&format!("PUT /limits/{}", "k".repeat(1_025))).code(), "KeyTooLongError");

    // These send a head and no body.
    let start = |len: u64| {
        let request =
            s3.request("PUT /limits/a", &[("content-length", &len.to_string())]).build().unwrap();
        let lines = request
            .headers()
            .iter()
            .map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()));
        let mut stream = TcpStream::connect(&s3.endpoint["http://".len()..]).unwrap();
        write!(stream, "PUT /limits/a HTTP/1.1\r\n{}\r\n", String::from_iter(lines)).unwrap();
        stream
    };
    let mut answer = String::new();
    start(2 << 20).read_to_string(&mut answer).unwrap();
    assert!(answer.contains("EntityTooLarge"), "{answer}");
    let mut stalled = Vec::new();
    eventually("the server is full", || {
        stalled.push(start(10));
        s3.call("GET /limits/a").code() == "SlowDown"
    });
    drop(stalled);
    eventually("the server has room", || s3.call("GET /limits/a").body == "kept");
    assert_eq!(s3.call("GET /").all("Name"), ["empty", "limits"]);
    assert_eq!(std::fs::read_dir(home.path("data/log")).unwrap().count(), 0);
}
