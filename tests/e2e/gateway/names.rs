//! Names, in commands and in the gateway, and the gateway's limit on the cost.

use floe_proto::U256;
use serde_json::json;

use super::Gateway;
use crate::harness::{Home, text, wei};

#[test]
fn a_name_stands_for_its_newest_id_in_commands_and_routes() {
    let home = Home::with_testnet(4, 8);
    let (gateway, owner) = (Gateway::of(&home), home.account().address().to_string());
    let [first, second] = [b"first", b"later"].map(|data| home.store(data, ""));
    home.add_wallet("other.key");
    let entry = |id: &str, version: u64| json!({ "owner": owner, "name": "größe", "id": id, "version": version });
    let (name, path) = (format!("{owner}/größe"), format!("/v1/blobs/{owner}/größe"));
    home.fails(3, "name get größe");
    gateway.get(&path, &[]).is_error(404, "NAME_NOT_FOUND");

    assert_eq!(home.ok(&format!("name set größe {first}")), entry(&first, 1));
    home.ok(&format!("name set größe {second} --key other.key"));
    home.assert_reads(&name, "", b"first");
    let answer = gateway.get(&path, &[]);
    assert_eq!((answer.bytes(200), answer.header("cache-control")), (&b"first"[..], "no-cache"));
    gateway.get(&path, &[("if-none-match", answer.header("etag"))]).bytes(304);

    assert!(
        home.fails(1, &format!("name set größe {second} --if-version 0")).contains("version 1")
    );
    home.ok(&format!("name set größe {second} --if-version 1"));
    assert_eq!(home.ok(&format!("name get {name} --key other.key")), entry(&second, 2));
    assert_eq!(
        home.ok(&format!("name list --owner {owner} --key other.key")),
        json!([entry(&second, 2)])
    );
    assert_eq!(home.ok(&format!("status {name}"))["id"], second);
    assert_eq!(
        gateway.get(&path, &[("if-none-match", answer.header("etag"))]).bytes(200),
        b"later"
    );
    assert_eq!(
        gateway
            .get(&format!("/v1/blobs/{owner}%2Fgröße/byte-range?start=1&length=2"), &[])
            .bytes(200),
        b"at"
    );
    assert_eq!(
        gateway.get(&format!("/v1alpha/blobs/concat?ids={first},{name}"), &[]).bytes(200),
        b"firstlater"
    );

    home.write_tree(&[("site/img/a.txt", "a"), ("site/b.txt", "b")]);
    home.ok(&format!("name set site {}", text(&home.ok("quilt store site")["id"])));
    assert_eq!(home.ok(&format!("quilt list {owner}/site")).as_array().unwrap().len(), 2);
    assert_eq!(
        gateway.get(&format!("/v1/blobs/by-quilt-id/{owner}/site/img/a.txt"), &[]).bytes(200),
        b"a"
    );

    assert_eq!(home.ok("name remove größe"), entry(&second, 3));
    assert_eq!(home.ok("name list")[0]["name"], "site");
    for (code, line) in [
        (3, "name remove größe"),
        (3, &format!("read {name} -o copy")),
        (2, &format!("name set a/b {first}")),
        (2, "name get 0x12/a"),
    ] {
        home.fails(code, line);
    }
    gateway.get(&format!("/v1/blobs/{owner}/a%20b"), &[]).is_error(400, "MALFORMED_REQUEST");
    assert_eq!(home.ok(&format!("name set größe {first}")), entry(&first, 4));
}

#[test]
fn each_upload_is_held_to_the_gateways_limit() {
    let home = Home::with_testnet(4, 4);
    home.write("file", b"one");
    let cost = wei(&home.ok("store file --dry-run")[0]["cost"]);
    let gateway = Gateway::with(&home, &format!("--max-cost {cost}"));
    gateway.put("epochs=2", &[], b"one").is_error(403, "COST_TOO_HIGH");
    assert_eq!(home.takings(), U256::ZERO);
    std::thread::scope(|scope| {
        for data in [b"one", b"two", b"six", b"ten"] {
            scope.spawn(|| gateway.store("epochs=1", data));
        }
    });
    assert_eq!(home.takings(), cost * U256::from(4));
}
