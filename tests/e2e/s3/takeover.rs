//! Two servers on one wallet.

use super::{Server, metric};
use crate::harness::{Home, eventually, noise};

#[test]
fn a_second_server_reads_but_can_not_write_while_the_first_runs() {
    let home = Home::with_testnet(4, 10);
    let first = Server::start(&home, "first", "--flush-interval 1h --cache-size 0");
    first.s3.put("/shared", "");
    first.s3.put("/shared/old", noise(1, 300_000));
    home.ok("s3 flush --dir first");
    first.s3.put("/shared/unflushed", "only here");
    // The testnet's own server has started before there was a name.
    assert_eq!(super::of_testnet(&home).call("PUT /other").code(), "AccessDenied");
    assert!(home.fails(1, "s3 key add").contains("add the key there"));
    assert!(
        home.fails(2, "s3 serve --dir first --bind 127.0.0.1:0")
            .contains("another server is using")
    );

    let second = Server::start(&home, "second", "");
    second.s3.assert_has("/shared/old", noise(1, 300_000));
    assert_eq!(home.ok("s3 flush --dir second")["role"], "standby");
    assert_eq!(second.s3.call("DELETE /shared/old").code(), "AccessDenied");
    assert_eq!(metric(&home.ok("s3 status --dir second"), "fenced"), 1);
    second.s3.assert_has("/shared/old", noise(1, 300_000));

    assert_eq!(home.ok("s3 flush --dir first")["role"], "writer");
    first.s3.assert_has("/shared/old", noise(1, 300_000));
    drop(second);
    let second = Server::start(&home, "second", "");
    second.s3.assert_has("/shared/unflushed", "only here");
}

#[test]
fn a_server_that_was_replaced_while_it_was_down_keeps_its_writes_and_harms_nothing() {
    let home = Home::with_testnet(4, 10);
    let first = Server::start(&home, "first", "--flush-interval 1h");
    first.s3.put("/shared", "");
    first.s3.put("/shared/old", noise(1, 300_000));
    home.ok("s3 flush --dir first");
    first.s3.put("/shared/stranded", "only here");
    first.s3.call("DELETE /shared/old").ok();
    drop(first);

    // A key that is added before the first start goes into the restored index.
    let key = home.ok("s3 key add --dir second");
    let second = Server::start(&home, "second", "--cache-size 0");
    crate::s3_client::S3::new(&second.s3.endpoint, &key).put("/shared/new", "by the second");
    home.ok("s3 flush --dir second");
    let sent = home.transactions();

    let first = Server::start(&home, "first", "--flush-interval 1s");
    eventually("the first is fenced", || home.ok("s3 status --dir first")["role"] == "fenced");
    assert!(home.fails(1, "s3 flush --dir first").contains("another server"));
    assert_eq!(first.s3.call_with("PUT /shared/more", &[], "").code(), "AccessDenied");
    first.s3.assert_has("/shared/stranded", "only here");
    assert_eq!(home.transactions(), sent);
    second.s3.assert_has("/shared/old", noise(1, 300_000));
    assert_eq!(Server::start(&home, "third", "").s3.call("GET /shared").all("Key"), ["new", "old"]);
}

#[test]
fn a_folder_serves_only_its_own_wallet_and_an_old_network_has_no_buckets() {
    let home = Home::with_testnet(4, 10);
    home.add_wallet("other.key");
    drop(Server::start(&home, "data", ""));
    let serve = |options: &str| home.fails(2, &format!("s3 serve --bind 127.0.0.1:0 {options}"));
    assert!(serve("--dir data --key other.key").contains("has the buckets of the wallet"));
    assert!(serve("--dir .floe").contains("is in use"));
    assert!(serve("--dir new --max-cost 1eth").contains("--max-cost"));
    assert!(
        serve("--dir new --tls-cert other.key --tls-key other.key")
            .contains("is of no use for TLS")
    );
    assert!(home.fails(2, "s3 status --dir missing").contains("no folder of an S3 server"));
    assert!(home.fails(2, "s3 key add --dir data --bucket Capital").contains("no bucket's name"));
    assert!(home.fails(3, "s3 key remove nobody --dir data").contains("no such access key"));
    // A name that points at something else is never taken for an empty store.
    home.ok(&format!("name set floe-s3 {}", home.store(b"no index", "")));
    assert!(
        home.fails(1, "s3 serve --bind 127.0.0.1:0 --dir new").contains("floe name remove floe-s3")
    );

    let old = Home::new();
    assert!(
        old.ok("testnet up --detach --nodes 1 --shards 4 --sector 0 --contract-version 1")["s3"]
            .is_null()
    );
    for line in ["testnet start s3", "s3 serve --bind 127.0.0.1:0 --dir data"] {
        assert!(old.fails(2, line).contains("S3 buckets"));
    }
}
