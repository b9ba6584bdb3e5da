//! Storing through the gateway.

use std::thread;

use reqwest::Method;
use serde_json::{Value, json};

use super::{FORM, Gateway};
use crate::harness::{Home, block_on, noise, post, text, wei};

#[test]
fn each_option_of_a_store_does_what_it_does_for_walrus() {
    let home = Home::with_testnet(4, 10);
    let gateway = Gateway::of(&home);
    home.write("file", b"seventeen bytes!!");
    let plan = &home.ok("store file --dry-run --epochs 2")[0];
    let (id, size, object) = (text(&plan["id"]), &plan["stored_size"], format!("0x{:064}", 1));
    let storage = json!({ "id": format!("0x01{:062}", 1), "startEpoch": 1, "endEpoch": 3, "storageSize": size });
    let expected = json!({ "newlyCreated": {
        "blobObject": {
            "id": object, "registeredEpoch": 1, "blobId": id, "size": 17, "encodingType": "RS2",
            "certifiedEpoch": 1, "storage": storage, "deletable": true,
        },
        "resourceOperation": { "registerFromScratch": { "encodedLength": size, "epochsAhead": 2 } },
        "cost": wei(&plan["cost"]).to::<u64>(),
    } });
    let put = |query: &str| {
        gateway.put(query, &[("authorization", "Bearer junk")], b"seventeen bytes!!").json()
    };
    assert_eq!(put("epochs=2&deletable=true&encoding_type=RS2"), expected);
    assert_eq!(home.takings(), wei(&plan["cost"]));
    assert_eq!(
        put("reuse_resources=true"),
        json!({ "alreadyCertified": { "blobId": id, "object": object, "endEpoch": 3 } })
    );
    let extended = &put("reuse_resources=true&epochs=5")["newlyCreated"];
    assert_eq!(extended["resourceOperation"]["reuseAndExtend"]["epochsExtended"], 3);
    let shared = &put("share=true")["newlyCreated"];
    assert!(
        shared["sharedBlobObject"] == shared["blobObject"]["id"]
            && shared["blobObject"]["id"] != object
    );
    assert_eq!(home.ok(&format!("delete {id}"))["state"], "deleted", "both registrations end");
    home.ok("storage buy --size 10MB");
    let reused = &put("reuse_resources=true")["newlyCreated"];
    assert!(reused["cost"] == 0 && reused["resourceOperation"]["reuseStorage"].is_object());

    assert_eq!(put("permanent=true&epochs=3")["newlyCreated"]["blobObject"]["deletable"], false);
    let (paid, known) = (home.takings(), put("permanent=true&epochs=2"));
    let event = &known["alreadyCertified"]["event"];
    assert_eq!(
        (home.takings(), &known["alreadyCertified"]["endEpoch"], &event["eventSeq"]),
        (paid, &json!(4), &json!("0"))
    );
    let hash =
        alloy::hex::encode_prefixed(bs58::decode(text(&event["txDigest"])).into_vec().unwrap());
    let request = json!({ "id": 1, "method": "eth_getTransactionReceipt", "params": [hash] });
    let receipt = block_on(post(home.network().chain_rpc[0].as_str(), &request));
    assert_eq!(
        receipt["result"]["logs"][0]["topics"][1],
        alloy::hex::encode_prefixed(id.parse::<floe_codec::BlobId>().unwrap().0)
    );
    for query in ["permanent=true&force=true", "permanent=true&epochs=4"] {
        assert!(put(query)["newlyCreated"].is_object(), "{query}");
    }

    home.add_wallet("user");
    let user = text(&home.ok("wallet address --key user")["address"]);
    let given = [user.clone(), format!("0x{:0>64}", &user[2..])]
        .map(|to| gateway.store(&format!("send_object_to={to}"), b"gift"));
    let gift = text(&given[0]["blobId"]);
    assert_eq!(home.ok("list --key user").as_array().unwrap().len(), 2);
    assert!(home.fails(1, &format!("delete {gift}")).contains("another wallet"));
    assert_eq!(home.ok(&format!("extend {gift} --epochs 1 --key user"))["end_epoch"], 3);
    assert_eq!(home.ok(&format!("delete {gift} --key user"))["state"], "deleted");

    let paid = home.takings();
    gateway
        .put("deletable=true&permanent=true", &[], b"x")
        .is_error(400, "INVALID_BLOB_PERSISTENCE");
    let both = format!("share=true&send_object_to={user}");
    for query in [
        "epochs=0",
        "epochs=366",
        "epochs=x",
        "epochs=1&epochs=2",
        "force=1",
        "other=1",
        "encoding_type=RS1",
        "send_object_to=0x12",
        &both,
    ] {
        gateway.put(query, &[], b"x").is_error(400, "MALFORMED_REQUEST");
    }
    home.ok("testnet stop 0 1 gateway");
    home.ok("testnet start gateway");
    gateway.put("", &[], b"x").is_error(504, "INSUFFICIENT_CONFIRMATIONS");
    assert_eq!(home.takings(), paid);
}

#[test]
fn twenty_uploads_at_once_all_certify() {
    let home = Home::with_testnet(4, 10);
    let gateway = &Gateway::of(&home);
    // Some have the same bytes, and the wallet is in use beside the gateway.
    let data = |number: u64| noise(number % 17, 20_000);
    let objects: Vec<Value> = thread::scope(|scope| {
        let uploads = Vec::from_iter(
            (0..20).map(|number| scope.spawn(move || gateway.store("", &data(number)))),
        );
        home.store(b"beside", "");
        uploads.into_iter().map(|upload| upload.join().unwrap()).collect()
    });
    for (number, object) in (0..).zip(objects) {
        let answer = gateway.get(&format!("/v1/blobs/by-object-id/{}", text(&object["id"])), &[]);
        assert!(answer.bytes(200) == data(number));
    }
    let all = home.ok("list");
    assert_eq!(
        all.as_array().unwrap().iter().filter(|own| own["state"] == "certified").count(),
        21
    );
}

#[test]
fn a_form_becomes_the_quilt_that_the_command_makes() {
    let home = Home::with_testnet(4, 10);
    let gateway = Gateway::of(&home);
    let metadata = br#"[{"identifier":"b","tags":{"n":[1, 2],"t":"x"}},{"identifier":"none"}]"#;
    let stored = gateway.put_quilt(&[("b", b"second"), ("_metadata", metadata), ("a", b"")]).json();
    home.write("a", b"");
    home.write("b", b"second");
    let plan = home.ok("quilt store a b --tag b:n=[1,2] --tag b:t=x --dry-run");
    assert_eq!(stored["blobStoreResult"]["newlyCreated"]["blobObject"]["blobId"], plan["id"]);
    let last = &stored["storedQuiltBlobs"][1];
    assert_eq!(
        (&last["identifier"], &last["quiltPatchId"]),
        (&json!("b"), &plan["patches"][1]["id"])
    );
    assert_eq!(last["range"][0], stored["storedQuiltBlobs"][0]["range"][1]);

    let paid = home.takings();
    let many = ["1", "2", "3", "4", "5", "6", "7"].map(|name| (name, &b""[..]));
    let twice = br#"[{"identifier":"a"},{"identifier":"a"}]"#;
    for fields in [
        &[][..],
        &many,
        &[("a", b""), ("a", b"")],
        &[("a ", b"")],
        &[("a", b""), ("_metadata", b"{")],
        &[("a", b""), ("_metadata", twice)],
    ] {
        gateway.put_quilt(fields).is_error(400, "MALFORMED_REQUEST");
    }
    for headers in [FORM, &[]] {
        gateway
            .ask(
                Method::PUT,
                "/v1/quilts",
                headers,
                b"--EDGE\r\ncontent-disposition: form-data; name=a\r\n\r\ncut",
            )
            .is_error(400, "MALFORMED_REQUEST");
    }
    assert_eq!(home.takings(), paid);
}

#[test]
fn a_form_makes_neither_a_huge_quilt_nor_a_huge_buffer() {
    let home = Home::with_testnet(4, 100);
    let gateway = Gateway::with(&home, "--max-quilt-body-size 5MB");
    let (names, large) =
        (Vec::from_iter((0..65).map(|number| number.to_string())), noise(1, 2_000_000));
    let mut fields = Vec::from_iter(names.iter().map(|name| (&**name, &b"small"[..])));
    fields.push(("large", &large));
    gateway.put_quilt(&fields).is_error(413, "BODY_TOO_LARGE");
    let endless = gateway.ask(
        Method::PUT,
        "/v1/quilts",
        FORM,
        &[&large[..], &super::form(&fields[..1])].concat(),
    );
    assert!(
        String::from_utf8_lossy(endless.bytes(400)).contains("outside its fields")
            && home.takings().is_zero()
    );
    gateway.put_quilt(&fields[50..]).json();
}
