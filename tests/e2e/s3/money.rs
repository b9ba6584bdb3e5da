//! What the buckets cost, and that they stay paid for.

use floe_proto::U256;

use super::{Server, bill, metric, number, of_testnet};
use crate::harness::{Home, block_on, eventually, noise, text, wei};

#[test]
fn after_deletions_the_bill_falls_to_near_what_the_rest_needs() {
    let home = Home::with_testnet(4, 10);
    let s3 = of_testnet(&home);
    s3.put("/bill", "");
    (0..160).for_each(|seed| drop(s3.put(&format!("/bill/{seed}"), noise(seed, 50_000))));
    home.ok("s3 flush");
    let full = bill(&home);
    s3.call_with("PUT /bill/copy", &[("x-amz-copy-source", "bill/1")], "").ok();
    // Half of the packs die, and the others stay half full.
    let is_kept = |seed: &u64| *seed < 80 && seed.is_multiple_of(2);
    (0..160)
        .filter(|seed| !is_kept(seed))
        .for_each(|seed| drop(s3.call(&format!("DELETE /bill/{seed}")).ok()));
    let status = home.ok("s3 flush");
    assert_eq!(number(&status["stored_size"]), bill(&home));
    assert!(bill(&home) < full / 4 * 5 / 4, "{} of {full}", bill(&home));

    home.ok("testnet wipe s3");
    home.ok("testnet start s3");
    (0..160)
        .filter(is_kept)
        .for_each(|seed| s3.assert_has(&format!("/bill/{seed}"), noise(seed, 50_000)));
    s3.assert_has("/bill/copy", noise(1, 50_000));
}

#[test]
fn a_download_outlasts_the_deletion_of_its_object() {
    let home = Home::with_testnet(4, 31);
    let (server, data) = (Server::start(&home, "data", "--cache-size 0"), noise(1, 24 << 20));
    server.s3.put("/pins", "");
    server.s3.put("/pins/large", &data);
    let download = block_on(server.s3.request("GET /pins/large", &[]).send()).unwrap();
    server.s3.call("DELETE /pins/large").ok();
    assert!(number(&home.ok("s3 flush --dir data")["stored_size"]) > 24 << 20);
    assert!(block_on(download.bytes()).unwrap() == data);
    eventually("the packs are deleted", || {
        number(&home.ok("s3 flush --dir data")["stored_size"]) < 1 << 20
    });
}

#[test]
fn live_data_outlasts_its_term_while_there_are_coins_and_the_status_says_for_how_long() {
    let home = Home::with_testnet(4, 10);
    home.add_wallet("own.key");
    let server = Server::start(&home, "data", "--key own.key --epochs 4 --cache-size 0");
    server.s3.put("/kept", "");
    server.s3.put("/kept/data", noise(1, 300_000));
    let chain = home.account().chain().clone();
    let (first, clock) = (home.ok("s3 flush --dir data"), block_on(chain.clock()).unwrap());
    let day = 24 * 60 * 60;
    assert_eq!(
        (number(&first["first_expiry_epoch"]), number(&first["first_expiry"])),
        (5, clock.epoch_end + 3 * day)
    );
    assert_eq!(metric(&first, "first_expiry_timestamp_seconds"), number(&first["first_expiry"]));
    let epochs = wei(&first["balance"]) / clock.cost(number(&first["stored_size"]), 1);
    assert_eq!(
        U256::from((number(&first["funded_until"]) - number(&first["first_expiry"])) / day),
        epochs.min(U256::from(u32::MAX - 5))
    );
    assert_eq!(metric(&first, "funded_until_timestamp_seconds"), number(&first["funded_until"]));

    let status = || home.ok("s3 status --dir data");
    home.ok("testnet next-epoch");
    home.ok("testnet next-epoch");
    eventually("the blobs are renewed", || status()["first_expiry_epoch"] == 7);
    // An empty wallet is reported, and coins that come in time are used.
    home.ok(&format!("wallet send --key own.key {} all", home.account().address()));
    home.ok("testnet next-epoch");
    home.ok("testnet next-epoch");
    eventually("the renewal fails", || status()["renewal_error"].is_string());
    assert_eq!(
        (metric(&status(), "renewal_failing"), number(&status()["first_expiry_epoch"])),
        (1, 7)
    );
    home.ok(&format!(
        "wallet send {} 1eth",
        text(&home.ok("wallet address --key own.key")["address"])
    ));
    eventually("the blobs are renewed again", || {
        status()["first_expiry_epoch"] == 9 && status()["renewal_error"].is_null()
    });

    drop(server);
    Server::start(&home, "empty", "--key own.key").s3.assert_has("/kept/data", noise(1, 300_000));
}

#[test]
fn a_deleted_blob_is_stored_again_from_the_folder_or_else_reported() {
    let home = Home::with_testnet(4, 10);
    let s3 = of_testnet(&home);
    s3.put("/mended", "");
    s3.put("/mended/data", noise(1, 300_000));
    home.ok("s3 flush");
    let head = || text(&home.ok("name get floe-s3")["id"]);
    let (old, pack) = (
        head(),
        block_on(home.client().list())
            .unwrap()
            .into_iter()
            .find(|own| own.length > 300_000)
            .unwrap(),
    );
    home.ok(&format!("delete {old}"));
    home.ok(&format!("delete {}", pack.blob));
    home.ok("s3 flush");
    eventually("there is a new index", || home.ok("s3 flush")["lost_blobs"] == 0 && head() != old);
    home.ok("name remove floe-s3");
    eventually("the name is back", || home.start("name get floe-s3").finish().status.success());
    home.ok("s3 flush");
    home.ok("testnet wipe s3");
    home.ok("testnet start s3");
    s3.assert_has("/mended/data", noise(1, 300_000));

    home.ok(&format!("delete {}", pack.blob));
    home.ok("testnet stop s3");
    home.ok("testnet start s3");
    eventually("the loss is reported", || home.ok("s3 status")["lost_blobs"] == 1);
}
