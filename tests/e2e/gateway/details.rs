//! Content types, conditions, claims and the other details that ordinary clients rely on.

use jsonwebtoken::{EncodingKey, Header, get_current_timestamp};
use reqwest::Method;
use serde_json::{Value, json};

use super::Gateway;
use crate::harness::{Home, eventually, text};

#[test]
fn a_blob_is_served_with_the_type_that_it_was_stored_with() {
    let home = Home::with_testnet(4, 10);
    let (gateway, reader) = (Gateway::of(&home), Gateway::with(&home, "--read-only"));
    let kind = |gateway: &Gateway, id: &str| {
        let answer = gateway.get(&format!("/v1/blobs/{id}"), &[]);
        assert_eq!((answer.status, answer.header("content-security-policy")), (200, "sandbox"));
        answer.header("content-type").to_owned()
    };
    let typed = home.store(b"<p>", "--content-type text/html");
    let later = home.store(b"later", "");
    assert_eq!(kind(&gateway, &later), "application/octet-stream");
    home.ok(&format!("attribute set {later} Content-Type=text/css content-encoding=gzip"));
    let put = |kind: &str, data: &[u8]| {
        gateway.put("", &[("content-type", kind)], data).json()["newlyCreated"].take()
    };
    let uploaded = put("image/png", b"png");
    assert_eq!(uploaded["contentType"], "image/png");
    let uploaded = text(&uploaded["blobObject"]["blobId"]);
    let form = text(&put("application/x-www-form-urlencoded", b"curl")["blobObject"]["blobId"]);

    // Neither a later upload nor another wallet changes a type, or adds one.
    put("text/plain", b"png");
    home.add_wallet("other.key");
    home.store(b"<p>", "--content-type text/plain --key other.key");
    home.store(b"curl", "--content-type text/html --key other.key");
    for (id, expected) in [
        (&typed, "text/html"),
        (&later, "text/css"),
        (&uploaded, "image/png"),
        (&form, "application/octet-stream"),
    ] {
        assert_eq!([kind(&gateway, id), kind(&reader, id)], [expected; 2]);
    }
    assert_eq!(gateway.get(&format!("/v1/blobs/{later}"), &[]).header("content-encoding"), "");
    assert!(home.fails(2, "store input --content-type png").contains("image/png"));
    let given = format!("send_object_to=0x{}", "11".repeat(20));
    let given = gateway.put(&given, &[("content-type", "image/png")], b"gift").json();
    assert_eq!(given["newlyCreated"].get("contentType"), Some(&Value::Null));

    // Without the chain the type is unknown, and the default must not be cached in its place.
    home.ok("testnet stop chain");
    assert_eq!(gateway.get(&format!("/v1/blobs/{typed}"), &[]).header("cache-control"), "no-store");
}

#[test]
fn a_file_in_a_quilt_has_the_type_of_its_extension_unless_a_tag_says_otherwise() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[
        ("dir/a.HTML", "a"),
        ("dir/b/c.png", "c"),
        ("dir/d.png", "d"),
        ("dir/none", "e"),
    ]);
    let stored = home.ok("quilt store dir --tag d.png:Content-Type=text/plain");
    let (gateway, quilt) = (Gateway::of(&home), text(&stored["id"]));
    let expected = ["text/html", "image/png", "text/plain", "application/octet-stream"];
    for (patch, kind) in stored["patches"].as_array().unwrap().iter().zip(expected) {
        for route in [
            format!("by-quilt-id/{quilt}/{}", text(&patch["name"])),
            format!("by-quilt-patch-id/{}", text(&patch["id"])),
        ] {
            let answer = gateway.get(&format!("/v1/blobs/{route}"), &[]);
            assert_eq!(
                [answer.header("content-type"), answer.header("content-security-policy")],
                [kind, "sandbox"]
            );
        }
    }
    let kind = |id: &str| text(&gateway.get(&format!("/v1/ids/{id}"), &[]).json()["kind"]);
    let blob = gateway.store("", b"no quilt");
    let ids = [&stored["id"], &stored["patches"][0]["id"], &blob["blobId"], &blob["id"]];
    assert_eq!(ids.map(|id| kind(&text(id))), ["quilt", "patch", "blob", "blob"]);
}

#[test]
fn requests_are_taken_as_clients_write_them() {
    let home = Home::with_testnet(4, 10);
    let gateway = Gateway::of(&home);
    for (query, is_deletable) in [
        ("deletable=false", false),
        ("deletable=true", true),
        ("deletable=false&permanent=false", true),
    ] {
        assert_eq!(gateway.store(query, query.as_bytes())["deletable"], is_deletable);
    }
    let blob = gateway.store("", b"ab");
    let id = text(&blob["blobId"]);
    let hex = alloy::hex::encode_prefixed(id.parse::<floe_codec::BlobId>().unwrap().0);
    assert_eq!(gateway.get(&format!("/v1/blobs/{hex}"), &[]).bytes(200), b"ab");
    let order = json!({ "ids": [id, hex, blob["id"]], "strict_consistency_check": null, "skip_consistency_check": null });
    let joined =
        gateway.ask(Method::POST, "/v1alpha/blobs/concat", &[], order.to_string().as_bytes());
    assert_eq!(joined.bytes(200), b"ababab");

    let get = |tag: &str| {
        gateway.get(&format!("/v1/blobs/{id}"), &[("if-match", tag), ("range", "bytes=1-")])
    };
    for tag in ["*".into(), format!("\"other\", \"{id}\""), id.clone()] {
        assert_eq!(get(&tag).bytes(206), b"b");
    }
    for tag in ["\"other\"".into(), format!("W/\"{id}\"")] {
        get(&tag).is_error(412, "PRECONDITION_FAILED");
    }
    gateway.put("", &[("if-match", "*")], b"x").is_error(412, "PRECONDITION_FAILED");

    let metadata =
        br#"[{"identifier":"say \"hi\"","tags":{"k":"v"}},{"identifier":"b","tags":null}]"#;
    let quilt =
        gateway.put_quilt(&[("say %22hi%22", b"1"), ("b", b"2"), ("_metadata", metadata)]).json();
    let quilt = text(&quilt["blobStoreResult"]["newlyCreated"]["blobObject"]["blobId"]);
    let listed = gateway.get(&format!("/v1/quilts/{quilt}/patches"), &[]).json();
    assert_eq!(
        (&listed[1]["identifier"], &listed[1]["tags"]),
        (&json!("say \"hi\""), &json!({ "k": "v" }))
    );

    let key = std::fs::read(home.path(".floe/testnet/wallet.key")).unwrap();
    gateway.put("", &[], &key).is_error(403, "SECRET_KEY");
    gateway.put_quilt(&[("a", b"1"), ("b", &key)]).is_error(403, "SECRET_KEY");
}

#[test]
fn a_token_may_have_an_audience_and_fractions_and_all_its_limits_count() {
    let home = Home::with_testnet(4, 4);
    home.write("secret", b"hush");
    let [any, named] = ["", "--jwt-audience floe"].map(|options| {
        Gateway::with(&home, &format!("--jwt-key-file secret --jwt-expiring-sec 600 {options}"))
    });
    let now = get_current_timestamp() as f64 + 0.25;
    let put = |gateway: &Gateway, query: &str, mut claims: Value| {
        (claims["jti"], claims["iat"], claims["exp"]) =
            (claims.to_string().into(), now.into(), (now + 600.0).into());
        let token = jsonwebtoken::encode(
            &Header::default(),
            &claims,
            &EncodingKey::from_secret(b"hush").unwrap(),
        );
        gateway.put(query, &[("authorization", &format!("Bearer {}", token.unwrap()))], b"x")
    };
    put(&any, "", json!({ "aud": "anything" })).json();
    put(&named, "", json!({ "aud": ["other", "floe"] })).json();
    for claims in [json!({ "aud": "other" }), json!({})] {
        put(&named, "", claims).is_error(400, "INVALID_TOKEN");
    }
    let paid = home.takings();
    put(&any, "epochs=3", json!({ "max_epochs": 2 })).is_error(400, "INVALID_EPOCHS");
    put(&any, "epochs=0", json!({ "max_epochs": 2 })).is_error(400, "MALFORMED_REQUEST");
    put(&any, "", json!({ "send_object_to": format!("0x{}", "11".repeat(20)) }))
        .is_error(400, "INVALID_SEND_OBJECT_TO");
    assert_eq!(home.takings(), paid);
    put(&any, "epochs=2", json!({ "max_epochs": 2 })).json();
}

#[test]
fn a_lost_blob_is_unavailable_and_uploading_it_again_repairs_it() {
    let home = Home::with_testnet(4, 4);
    let gateway = Gateway::with(&home, "--cache-size 0");
    let id = text(&gateway.store("permanent=true", b"data")["blobId"]);
    home.until_all_whole(1);
    home.ok("testnet wipe 0 1 2");
    home.ok("testnet start 0 1 2");
    // The first byte's sliver may be the one that is left.
    let range = gateway.get(&format!("/v1/blobs/{id}/byte-range?start=0&length=4"), &[]);
    let stream = gateway.get(&format!("/v1alpha/blobs/{id}/stream"), &[]);
    assert_eq!(stream.is_error(503, "SLIVER_RETRIEVAL_FAILED").header("retry-after"), "5");
    assert!(range.status == 503 || range.body == b"data");
    let mut answer = Value::Null;
    eventually("the gateway has reached the new processes", || {
        answer = serde_json::from_slice(&gateway.put("permanent=true", &[], b"data").body).unwrap();
        answer["error"].is_null()
    });
    assert_eq!(answer["alreadyCertified"]["blobId"], id);
    home.assert_reads(&id, "", b"data");

    home.ok("testnet stop 0 1 2 3");
    let range = gateway.get(&format!("/v1/blobs/{id}/byte-range?start=0&length=4"), &[]);
    assert_eq!(range.is_error(503, "BLOB_UNAVAILABLE").header("retry-after"), "5");
}

#[test]
fn requests_are_counted_and_logged() {
    let home = Home::with_testnet(4, 4);
    let gateway = Gateway::with(&home, "");
    let id = text(&gateway.store("epochs=2", b"five!")["blobId"]);
    gateway.get(&format!("/v1/blobs/{id}"), &[]).bytes(200);
    gateway.ask(Method::from_bytes(b"ODD").unwrap(), "/no%0Awhere", &[], b"").bytes(404);
    let metrics = String::from_utf8(gateway.get("/metrics", &[]).body).unwrap();
    for line in [
        r#"floe_gateway_requests_total{method="PUT",route="/v1/blobs",status="200"} 1"#,
        r#"floe_gateway_requests_total{method="GET",route="/v1/blobs/{blob_id}",status="200"} 1"#,
        r#"floe_gateway_requests_total{method="other",route="none",status="404"} 1"#,
        r#"floe_gateway_request_duration_seconds_count{route="/v1/blobs"} 1"#,
        "floe_gateway_served_bytes_total 5",
        "floe_gateway_stored_bytes_total 5",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
    }
    let log = gateway.log();
    let line = log.lines().find(|line| line.contains(&format!("GET /v1/blobs/{id}"))).unwrap();
    assert!(line.contains("client=127.0.0.1:") && line.contains("status=200 bytes=5"), "{line}");
    assert!(
        log.contains("PUT /v1/blobs?epochs=2")
            && log.contains("/no%0Awhere")
            && !log.contains("/metrics")
    );
}
