//! What keeps strangers from the gateway's wallet and from its capacity.

use std::{
    io::{BufRead as _, BufReader, Write as _},
    net::TcpStream,
};

use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use reqwest::Method;
use serde_json::{Value, json};

use super::Gateway;
use crate::harness::{Home, eventually, noise, text};

/// Sends the start of a request, and returns the connection and the first line of the answer.
fn open(gateway: &Gateway, start: &[u8]) -> (TcpStream, String) {
    let (mut stream, mut line) =
        (TcpStream::connect(&gateway.url["http://".len()..]).unwrap(), String::new());
    stream.write_all(start).unwrap();
    BufReader::new(&stream).read_line(&mut line).unwrap();
    (stream, line)
}

#[test]
fn too_much_is_refused_before_anything_is_paid() {
    let home = Home::with_testnet(4, 10);
    let [large, blocked] = [noise(1, 2_000), noise(2, 10)].map(|data| home.store(&data, ""));
    home.write("blocked", format!("\u{feff}# why\r\n- \"{blocked}\" \r\n").as_bytes());
    let limits = "--max-uploads 1 --upload-queue 0 --max-reads 1 --read-queue 0";
    let sizes = "--max-body-size 1 --max-quilt-body-size 2kB --max-blob-size 1000";
    let gateway = Gateway::with(&home, &format!("{limits} {sizes} --blocklist blocked"));
    let paid = home.takings();
    // A turn ends just after its answer, so the next request may still find it taken.
    let admitted = |ask: &dyn Fn() -> super::Answer, status: u16, reason: &str| {
        eventually("it is admitted", || {
            Some(ask())
                .filter(|answer| answer.status != 429)
                .map(|answer| _ = answer.is_error(status, reason))
                .is_some()
        });
    };
    for len in [1_025, 20_000_000] {
        gateway.put("", &[], &vec![0; len]).is_error(413, "BODY_TOO_LARGE");
    }
    gateway.put_quilt(&[("a", &[0; 2_000])]).is_error(413, "BODY_TOO_LARGE");
    admitted(&|| gateway.put("", &[], &noise(2, 10)), 451, "FORBIDDEN_BLOB");
    for (route, kind) in [("blobs", "a/b"), ("quilts", super::FORM[0].1)] {
        let head = format!(
            "PUT /v1/{route} HTTP/1.1\r\ncontent-type: {kind}\r\ntransfer-encoding: chunked\r\n\r\n1000\r\n"
        );
        assert!(open(&gateway, &[head.as_bytes(), &[b'x'; 0x1000]].concat()).1.contains(" 413 "));
    }
    admitted(&|| gateway.get(&format!("/v1/blobs/{blocked}"), &[]), 451, "FORBIDDEN_BLOB");
    admitted(&|| gateway.get(&format!("/v1/blobs/{large}"), &[]), 403, "BLOB_TOO_LARGE");

    // The gateway asks for a body only once its request has its turn.
    let waiting = ["PUT /v1/blobs", "POST /v1alpha/blobs/concat"].map(|start| {
        open(
            &gateway,
            format!("{start} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 9\r\n\r\nhalf")
                .as_bytes(),
        )
    });
    assert!(waiting.iter().all(|(_, line)| line.contains(" 100 ")));
    for answer in [gateway.put("", &[], b"x"), gateway.get(&format!("/v1/blobs/{large}"), &[])] {
        assert_eq!(answer.is_error(429, "TOO_MANY_REQUESTS").header("retry-after"), "1");
    }
    assert_eq!((gateway.get("/status", &[]).bytes(200), home.takings()), (&b"OK"[..], paid));
    drop(waiting);
    eventually("the turns are free", || gateway.put("", &[], &[0; 1_024]).status == 200);
    eventually("a range is served", || {
        gateway.get(&format!("/v1/blobs/{large}"), &[("range", "bytes=-1000")]).status == 206
    });
    assert_eq!(home.ok("list").as_array().unwrap().len(), 3, "a body that was cut is not stored");

    home.write("blocked", b"\nnonsense\n");
    assert!(home.fails(2, "gateway --blocklist blocked").contains("line 2"));
}

#[test]
fn only_allowed_pages_and_addresses_spend_the_wallet() {
    let home = Home::with_testnet(4, 10);
    for options in ["", "--jwt-verify-upload"] {
        assert!(
            home.fails(2, &format!("gateway --bind 0.0.0.0:0 {options}"))
                .contains("could spend the wallet")
        );
    }
    home.fails(2, "gateway --allow-origin app.example");
    let gateway = Gateway::with(&home, "--allow-origin HTTPS://App.example:443/");
    assert!(
        home.fails(1, &format!("gateway --bind {}", &gateway.url[7..])).contains("can't listen")
    );
    let rebound = [("origin", "http://evil.example:80"), ("host", "evil.example:80")];
    for headers in [
        &[("origin", "https://evil.example")][..],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1")],
        &rebound,
    ] {
        gateway.put("", headers, b"x").is_error(403, "ORIGIN_NOT_ALLOWED");
        gateway.ask(Method::PUT, "/v1/quilts", headers, b"x").is_error(403, "ORIGIN_NOT_ALLOWED");
    }
    assert!(home.takings().is_zero());
    for origin in ["https://app.example", &gateway.url] {
        let id = text(
            &gateway.put("", &[("origin", origin)], b"x").json()["newlyCreated"]["blobObject"]["blobId"],
        );
        assert_eq!(gateway.get(&format!("/v1/blobs/{id}"), &rebound).bytes(200), b"x");
    }
    let preflight =
        gateway.ask(Method::OPTIONS, "/v1/blobs", &[("origin", "https://app.example")], b"");
    let names = ["allow-origin", "allow-methods", "allow-headers", "max-age"];
    assert_eq!(
        names.map(|name| preflight.header(&format!("access-control-{name}"))),
        ["*", "*", "*", "86400"]
    );
}

#[test]
fn a_token_covers_one_upload_of_what_it_claims() {
    let home = Home::with_testnet(4, 10);
    home.write("secret", b"hush\r\n");
    let gateway =
        Gateway::with(&home, "--jwt-key-file secret --jwt-expiring-sec 600 --jwt-verify-upload");
    let now = get_current_timestamp();
    let token = |algorithm: Algorithm, key: &str, mut claims: Value| {
        for (name, value) in
            [("jti", json!(claims.to_string())), ("iat", json!(now)), ("exp", json!(now + 600))]
        {
            claims.as_object_mut().unwrap().entry(name).or_insert(value);
        }
        let key = EncodingKey::from_secret(key.as_bytes()).unwrap();
        format!("Bearer {}", jsonwebtoken::encode(&Header::new(algorithm), &claims, &key).unwrap())
    };
    let put = |claims: Value| {
        gateway.put(
            "epochs=2",
            &[("authorization", &token(Algorithm::HS256, "hush", claims))],
            b"five!",
        )
    };
    assert_eq!(
        gateway.put("", &[], b"x").is_error(401, "MISSING_TOKEN").header("www-authenticate"),
        "Bearer"
    );
    for (algorithm, key, status, reason) in [
        (Algorithm::HS256, "other", 401, "INVALID_SIGNATURE"),
        (Algorithm::HS512, "hush", 400, "INVALID_TOKEN"),
    ] {
        gateway
            .put("", &[("authorization", &token(algorithm, key, json!({})))], b"x")
            .is_error(status, reason);
    }
    for (claims, status, reason) in [
        (json!({ "iat": now - 700, "exp": now - 100 }), 401, "EXPIRED_SIGNATURE"),
        (json!({ "jti": 5 }), 400, "INVALID_TOKEN"),
        (json!({ "exp": now + 601 }), 400, "INVALID_EXPIRATION"),
        (json!({ "exp": i64::MAX }), 400, "INVALID_TIMESTAMP"),
        (json!({ "epochs": 3 }), 400, "INVALID_EPOCHS"),
        (json!({ "max_epochs": 1 }), 400, "INVALID_EPOCHS"),
        (json!({ "max_size": 4 }), 400, "INVALID_SIZE"),
        (json!({ "size": 5, "max_size": 5 }), 400, "INCONSISTENT_TOKEN"),
        (json!({ "send_object_to": format!("0x{:1>40}", "") }), 400, "INVALID_SEND_OBJECT_TO"),
    ] {
        put(claims).is_error(status, reason);
    }
    let small = token(Algorithm::HS256, "hush", json!({ "max_size": 20 }));
    let headers = [super::FORM[0], ("authorization", &small)];
    gateway
        .ask(Method::PUT, "/v1/quilts", &headers, &super::form(&[("a", b"1")]))
        .is_error(400, "INVALID_SIZE");
    gateway.put("", &headers, b"x").is_error(401, "TOKEN_ALREADY_USED");
    assert!(home.takings().is_zero());
    put(json!({ "size": 5, "max_epochs": 2 })).json();
    put(json!({ "size": 5, "max_epochs": 2 })).is_error(401, "TOKEN_ALREADY_USED");

    // The key pair of the first test vector of RFC 8032.
    let public = "0xd75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
    let private = "302e020100300506032b6570042204209d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
    let gateway =
        Gateway::run(home.command("gateway --jwt-algorithm EdDSA").env("FLOE_JWT_SECRET", public));
    let key = EncodingKey::from_ed_der(&alloy::hex::decode(private).unwrap());
    let signed = jsonwebtoken::encode(
        &Header::new(Algorithm::EdDSA),
        &json!({ "jti": "1", "exp": now + 600 }),
        &key,
    )
    .unwrap();
    gateway.put("", &[("authorization", &format!("Bearer {signed}"))], b"x").json();
    for options in [
        "--jwt-algorithm RS256",
        "--jwt-algorithm RS256 --jwt-key-file secret",
        "--jwt-algorithm none --jwt-key-file secret",
    ] {
        assert!(!home.fails(2, &format!("gateway {options}")).contains("hush"));
    }
}
