//! Folders behind the gateway: names, large ones, and the blocklist.

use std::fs;

use serde_json::Value;

use super::Gateway;
use crate::harness::{Home, eventually, noise, text};

fn patch_ids(stored: &Value) -> Vec<String> {
    stored["patches"].as_array().unwrap().iter().map(|patch| text(&patch["id"])).collect()
}

#[test]
fn a_blocked_id_blocks_all_that_it_names_and_the_list_is_reloaded() {
    let home = Home::with_testnet(4, 4);
    (0..5).for_each(|number| home.write_tree(&[(&format!("dir/{number}"), "data")]));
    let stored = home.ok("quilt store dir");
    let (folder, patches) = (text(&stored["id"]), patch_ids(&stored));
    let (large, other) = (home.store(&noise(1, 500_000), ""), home.store(b"other", ""));
    let part =
        crate::harness::block_on(home.client().parts_of(&large.parse().unwrap())).unwrap()[0];
    let quilt = patches[4].parse::<floe_codec::AnyId>().unwrap().blob();
    let mut routes =
        Vec::from_iter(patches.iter().map(|id| format!("/v1/blobs/by-quilt-patch-id/{id}")));
    routes.extend([
        format!("/v1/blobs/by-quilt-id/{folder}/0"),
        format!("/v1/blobs/by-quilt-id/{quilt}/4"),
        format!("/v1/quilts/{quilt}/patches"),
        format!("/v1/blobs/{quilt}"),
        format!("/v1alpha/blobs/concat?ids={other},{quilt}"),
    ]);

    home.write("blocked", folder.as_bytes());
    let gateway = Gateway::with(&home, "--blocklist blocked");
    let status = |route: &str| gateway.get(route, &[]).status;
    routes.iter().for_each(|route| _ = gateway.get(route, &[]).is_error(451, "FORBIDDEN_BLOB"));
    let part = format!("/v1/blobs/{part}");
    assert_eq!(status(&part), 200);

    home.write("blocked", large.as_bytes());
    eventually("the new list counts", || status(&part) == 451);
    assert!(routes.iter().all(|route| status(route) == 200));

    // The manifest's blob ID, as an event shows it.
    let manifest = folder.parse::<floe_codec::AnyId>().unwrap().blob();
    home.write(
        "blocked",
        format!("{large}\n{}", alloy::hex::encode_prefixed(manifest.0)).as_bytes(),
    );
    eventually("the folder is blocked", || routes.iter().all(|route| status(route) == 451));
    home.write("blocked", large.as_bytes());
    eventually("the folder is served", || status(&routes[0]) == 200);

    home.write("blocked", b"nonsense");
    eventually("the mistake is logged", || gateway.log().contains("line 1"));
    assert_eq!(status(&part), 451);

    // The cache has the folder's files, and its manifest can't be read.
    home.ok("testnet stop 0 1 2");
    home.write("blocked", folder.as_bytes());
    eventually("it serves nothing that may be blocked", || status(&routes[0]) == 503);
    home.ok("testnet start 0 1 2");
    eventually("it has read the manifest", || status(&routes[0]) == 451);
    assert_eq!(status(&format!("/v1/blobs/{other}")), 200);
}

#[test]
fn a_name_is_found_in_either_unicode_form_and_an_exact_one_wins() {
    let home = Home::with_testnet(4, 4);
    home.write_tree(&[
        ("dir/cafe\u{301}", "macOS"),
        ("dir/e\u{301}", "decomposed"),
        ("dir/\u{e9}", "composed"),
    ]);
    let (gateway, folder) = (Gateway::of(&home), text(&home.ok("quilt store dir")["id"]));
    for (name, data) in [("caf\u{e9}", "macOS"), ("\u{e9}", "composed"), ("e\u{301}", "decomposed")]
    {
        assert_eq!(
            gateway.get(&format!("/v1/blobs/by-quilt-id/{folder}/{name}"), &[]).bytes(200),
            data.as_bytes()
        );
    }
    gateway
        .get(&format!("/v1/blobs/by-quilt-id/{folder}/cafe"), &[])
        .is_error(404, "QUILT_PATCH_NOT_FOUND");
}

#[test]
fn a_folder_of_hundreds_of_quilts_is_searched_in_few_reads_and_listed() {
    // With four shards a quilt holds two files.
    let home = Home::with_testnet(1, 4);
    fs::create_dir(home.path("dir")).unwrap();
    let mut names = Vec::from_iter((0..514).map(|number| format!("{number:03}")));
    names.extend(["25e\u{301}".into(), "40e\u{301}\u{e9}".into()]);
    names.iter().for_each(|name| home.write(format!("dir/{name}"), name.as_bytes()));
    let (gateway, folder) = (Gateway::of(&home), text(&home.ok("quilt store dir")["id"]));
    let get = |name: &str| gateway.get(&format!("/v1/blobs/by-quilt-id/{folder}/{name}"), &[]);
    let fetches = || home.metric(0, r#"floe_requests_total{kind="fetch",outcome="done"}"#);
    for name in ["513", "000", "001", "256"] {
        assert_eq!(get(name).bytes(200), name.as_bytes());
    }
    for name in ["+", "2565", "z"] {
        get(name).is_error(404, "QUILT_PATCH_NOT_FOUND");
    }
    assert!(fetches() < 100, "{}", fetches());
    assert_eq!(get("25\u{e9}").bytes(200), names[514].as_bytes());
    assert_eq!(get("40\u{e9}\u{e9}").bytes(200), names[515].as_bytes());
    let listed = gateway.get(&format!("/v1/quilts/{folder}/patches"), &[]).json();
    assert_eq!(listed.as_array().unwrap().len(), names.len());
}

#[test]
fn a_packed_folder_is_served_by_path_unless_it_is_encrypted_or_blocked() {
    let (home, large) = (Home::with_testnet(4, 10), noise(1, 3_000_000));
    home.write_tree(&[("tree/sub/page 1.html", "<p>"), ("blocked", "")]);
    home.write("tree/large", &large);
    std::os::unix::fs::symlink("large", home.path("tree/link")).unwrap();
    let recipient = text(&home.ok("key new -o key")["recipient"]);
    let [id, encrypted] = [String::new(), format!("--encrypt {recipient}")]
        .map(|options| text(&home.store_tree(&options)["id"]));
    let gateway = Gateway::with(&home, "--blocklist blocked");
    let file = |path: &str| format!("/v1/blobs/by-quilt-id/{id}/{path}");

    assert_eq!(gateway.get(&format!("/v1/ids/{id}"), &[]).json()["kind"], "packed");
    let listed = gateway.get(&format!("/v1/quilts/{id}/patches"), &[]).json();
    assert_eq!(
        (listed.as_array().unwrap().len(), &listed[1]["identifier"], &listed[1]["size"]),
        (2, &"sub/page 1.html".into(), &3.into())
    );
    let page = gateway.get(&file("sub%2Fpage%201.html"), &[]);
    assert_eq!((page.bytes(200), page.header("content-type")), (&b"<p>"[..], "text/html"));
    assert!(gateway.get(&file("large"), &[]).bytes(200) == large);
    assert!(
        gateway.get(&file("large"), &[("range", "bytes=2000000-2499999")]).bytes(206)
            == &large[2_000_000..2_500_000]
    );
    for path in ["none", "sub", "link", "sub%2F..%2Flarge"] {
        gateway.get(&file(path), &[]).is_error(404, "QUILT_PATCH_NOT_FOUND");
    }
    gateway.get(&format!("/v1/quilts/{encrypted}/patches"), &[]).is_error(403, "ENCRYPTED");

    let pack = crate::harness::block_on(home.client().parts_of(&id.parse().unwrap())).unwrap()[0];
    home.write("blocked", id.as_bytes());
    eventually("its packs are blocked", || {
        gateway.get(&format!("/v1/blobs/{pack}"), &[]).status == 451
    });
    gateway.get(&file("large"), &[]).is_error(451, "FORBIDDEN_BLOB");
}
