//! Uploads that share transactions, and uploads that repeat an earlier one.

use std::{io::Write as _, net::TcpStream, thread};

use floe_light::{Account, ChainError, Error, StoreOptions, Wallet};
use floe_proto::U256;
use futures::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::Gateway;
use crate::harness::{Home, block_on, eventually, noise, post, signal, text, wei};

fn transactions(home: &Home) -> u64 {
    count(home, "latest")
}

fn count(home: &Home, block: &str) -> u64 {
    let params = json!([home.account().address(), block]);
    let request = json!({ "id": 1, "method": "eth_getTransactionCount", "params": params });
    wei(&block_on(post(home.network().chain_rpc[0].as_str(), &request))["result"]).to()
}

fn states(home: &Home) -> Vec<String> {
    home.ok("list").as_array().unwrap().iter().map(|own| text(&own["state"])).collect()
}

#[test]
fn concurrent_uploads_share_their_transactions() {
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 10 --sector 0 --block-time 2s");
    let (gateway, before) = (&Gateway::of(&home), transactions(&home));
    let objects: Vec<Value> = thread::scope(|scope| {
        let uploads = Vec::from_iter(
            (0..64).map(|seed| scope.spawn(move || gateway.store("", &noise(seed, 10 << 10)))),
        );
        uploads.into_iter().map(|upload| upload.join().unwrap()).collect()
    });
    // One at a time they would take 128. The benchmark has the figure for an idle machine.
    let sent = transactions(&home) - before;
    assert!(sent <= 32, "{sent}");
    for (seed, object) in (0..).zip(objects) {
        let answer = gateway.get(&format!("/v1/blobs/by-object-id/{}", text(&object["id"])), &[]);
        assert!(answer.bytes(200) == noise(seed, 10 << 10));
    }
    assert_eq!(states(&home), ["certified"; 64]);
    // The nodes' transactions share blocks too.
    assert_eq!(home.ok("testnet next-epoch")["epoch"], 2);
    assert!(home.fails(2, "testnet up --detach --block-time 1s").contains("a block every 2000ms"));
}

#[test]
fn certificates_that_are_too_dear_for_one_transaction_take_several() {
    let home = Home::with_testnet(4, 4);
    home.add_wallet("other.key");
    let (client, other) = (home.client(), Wallet::load(&home.path("other.key")).unwrap());
    let other = Account::new(client.chain().unwrap().clone(), other);
    let encode = |seed| block_on(client.encode(noise(seed, 10).into())).unwrap();
    let blobs = Vec::from_iter((0..Account::MAX_BATCH as u64).map(encode));
    // With a short term left pending, each certificate has to look for it among all 365 epochs.
    let orders = Vec::from_iter(blobs.iter().map(|blob| (blob.id(), 10)));
    let size = blobs.len() as u64 * blobs[0].metadata().layout().stored_size();
    let cost = block_on(other.chain().clock()).unwrap().cost(size, 1);
    block_on(other.register(&orders, 1, false, cost)).unwrap();

    let before = transactions(&home);
    block_on(client.store_all(&blobs, StoreOptions::for_epochs(365))).unwrap();
    assert!((3..=9).contains(&(transactions(&home) - before)));
    assert_eq!(states(&home), ["certified"; Account::MAX_BATCH]);
}

#[test]
fn a_write_that_fails_does_not_fail_those_that_share_its_transaction() {
    let home = Home::with_testnet(4, 19);
    let address = text(&home.ok("wallet new --key poor.key")["address"]);
    home.ok(&format!("wallet send {address} 0.006eth"));
    let wallet = floe_light::Wallet::load(&home.path("poor.key")).unwrap();
    let (client, before) = (home.client().with_wallet(wallet), home.takings());
    let results = block_on(async {
        // The wallet has enough for gas and the small ones, and not for the large one.
        let mut blobs = Vec::new();
        for (seed, len) in (0..).zip([10, 10, 10, 5_500_000, 10, 10]) {
            blobs.push(client.encode(noise(seed, len).into()).await.unwrap());
        }
        join_all(blobs.iter().map(|blob| client.store(blob, StoreOptions::for_epochs(365)))).await
    });
    assert!(
        matches!(results[3], Err(Error::Chain(ChainError::InsufficientFunds { .. }))),
        "{results:?}"
    );
    let costs = Vec::from_iter(results.into_iter().flatten().map(|stored| stored.cost));
    assert_eq!((costs.len(), costs.iter().sum::<U256>()), (5, home.takings() - before));
}

/// Sends an upload, and returns its connection without waiting for the answer.
fn send(gateway: &Gateway, query: &str, body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&gateway.url["http://".len()..]).unwrap();
    write!(
        stream,
        "PUT /v1/blobs?{query} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    stream
}

/// Freezes half of the nodes, so that an upload pays and then waits.
fn while_frozen(home: &Home, work: impl FnOnce()) {
    let pids = [0, 1].map(|index| home.pid(index));
    pids.iter().for_each(|pid| signal(*pid, Signal::STOP));
    work();
    pids.iter().for_each(|pid| signal(*pid, Signal::CONT));
}

fn metrics(gateway: &Gateway) -> String {
    String::from_utf8(gateway.get("/metrics", &[]).body).unwrap()
}

/// Has the client of an upload leave once that has paid. The gateway must be connected to the nodes.
fn abandon(home: &Home, gateway: &Gateway, query: &str, body: &str) {
    let left = || metrics(gateway).lines().find(|line| line.contains("\"499\"")).map(String::from);
    let (takings, left_before) = (home.takings(), left());
    while_frozen(home, || {
        let connection = send(gateway, query, body);
        eventually("it has paid", || home.takings() > takings);
        drop(connection);
        eventually("the gateway has seen the client leave", || left() != left_before);
    });
}

#[test]
fn a_repeat_of_an_unanswered_or_failed_upload_pays_nothing() {
    let home = Home::with_testnet(4, 4);
    let gateway = Gateway::of(&home);
    gateway.store("", b"same");
    let gift = format!("send_object_to=0x{}", "11".repeat(20));
    for query in ["", &gift] {
        abandon(&home, &gateway, query, "same");
        let paid = home.takings();
        let repeat = gateway.store(query, b"same");
        assert_eq!(home.takings(), paid);
        // Once it has been answered, the same bytes are a new upload.
        assert!(gateway.store(query, b"same")["id"] != repeat["id"] && home.takings() > paid);
    }

    // The gateway dies between paying and certifying, and forgets everything.
    let before = home.takings();
    while_frozen(&home, || {
        let _connection = send(&gateway, "epochs=2", "other");
        eventually("it has paid", || home.takings() > before);
        home.ok("testnet stop gateway");
    });
    home.ok("testnet start gateway");
    let paid = home.takings();
    Gateway::of(&home).store("epochs=2", b"other");
    assert_eq!((home.takings(), states(&home)), (paid, vec!["certified".to_owned(); 4]));
}

#[test]
fn an_idempotency_key_gets_the_same_answer_and_only_for_the_same_request() {
    let home = Home::with_testnet(4, 4);
    let gateway = &Gateway::of(&home);
    let put =
        |key: &str, query: &str, body: &[u8]| gateway.put(query, &[("idempotency-key", key)], body);
    let answers: Vec<Value> = thread::scope(|scope| {
        let uploads = ["one", "one", "\"one\""]
            .map(|key| scope.spawn(move || put(key, "permanent=true", b"data").json()));
        uploads.map(|upload| upload.join().unwrap()).into()
    });
    assert!(
        answers[0]["newlyCreated"].is_object()
            && answers.iter().all(|answer| *answer == answers[0])
    );
    assert_eq!(home.takings(), U256::from(answers[0]["newlyCreated"]["cost"].as_u64().unwrap()));
    for (query, body) in [("permanent=true", &b"other"[..]), ("epochs=2", b"data")] {
        put("one", query, body).is_error(422, "IDEMPOTENCY_KEY_REUSED");
    }
    put(&"x".repeat(256), "", b"data").is_error(400, "MALFORMED_REQUEST");
    put("two", "", b"data").json();
    assert_eq!(states(&home).len(), 2);
}

#[test]
fn a_payment_whose_fate_was_unknown_is_found_by_the_repeat() {
    let home = Home::new();
    let status = home.ok("testnet up --detach --nodes 4 --shards 4 --sector 0 --block-time 2s");
    let (gateway, chain) = (Gateway::of(&home), status["chain_pid"].as_u64().unwrap());
    let (gift, before) =
        (format!("epochs=9&send_object_to=0x{}", "11".repeat(20)), transactions(&home));
    let upload = || gateway.put(&gift, &[("idempotency-key", "one")], b"data").status;
    thread::scope(|scope| {
        let upload = scope.spawn(upload);
        eventually("it has sent its payment", || count(&home, "pending") > before);
        signal(chain, Signal::STOP);
        assert_eq!(upload.join().unwrap(), 504);
    });
    signal(chain, Signal::CONT);
    eventually("the payment is in a block", || transactions(&home) > before);
    // With a key, the repeat may come at any time while the registration is live.
    home.ok("testnet next-epoch");
    home.ok("testnet next-epoch");
    assert_eq!(upload(), 200);
    let receiver = floe_proto::Address::repeat_byte(0x11);
    let owned = block_on(home.account().chain().registrations_of(receiver)).unwrap();
    assert_eq!(Vec::from_iter(owned.iter().map(|own| own.state.to_string())), ["certified"]);
}

#[test]
fn an_unanswered_upload_of_long_ago_gives_nobody_a_short_term() {
    let home = Home::with_testnet(4, 4);
    let gateway = Gateway::of(&home);
    let keyed = || gateway.put("epochs=2", &[("idempotency-key", "one")], b"other").json();
    let first = keyed();
    abandon(&home, &gateway, "epochs=5", "data");
    eventually("it is seen through", || states(&home) == ["certified"; 2]);
    home.ok("testnet next-epoch");
    assert_eq!(keyed(), first);
    home.ok("testnet next-epoch");
    assert_eq!(gateway.store("epochs=5", b"data")["storage"]["endEpoch"], 8);
    // The key's registration has ended, so it pays once for another.
    assert_eq!(keyed()["newlyCreated"]["blobObject"]["storage"]["endEpoch"], 5);
    assert_eq!(states(&home), ["certified"; 3]);
}

#[test]
fn slow_large_uploads_keep_no_small_one_waiting() {
    let home = Home::with_testnet(4, 4);
    let gateway = Gateway::of(&home);
    let _slow = [(); 8].map(|()| {
        let mut stream = TcpStream::connect(&gateway.url["http://".len()..]).unwrap();
        write!(stream, "PUT /v1/blobs HTTP/1.1\r\ncontent-length: 9000000\r\n\r\n").unwrap();
        stream
    });
    let all_run = || metrics(&gateway).contains("floe_gateway_uploads 8\n");
    eventually("they take every place", all_run);
    gateway.store("", b"small");
    eventually("they still do", all_run);
}

#[test]
fn a_payment_that_waits_for_confirmations_does_not_hold_up_the_next() {
    let home = Home::with_testnet(4, 4);
    let mut network = home.network();
    network.confirmations = 50.try_into().ok();
    network.save(&home.path("deep.toml")).unwrap();
    let (gateway, before) = (Gateway::with(&home, "--network deep.toml"), transactions(&home));
    let _uploads = [1, 2, 3].map(|n| send(&gateway, &format!("epochs={n}"), &n.to_string()));
    eventually("each has paid", || transactions(&home) == before + 3);
    assert_eq!(states(&home), ["registered"; 3]);
}
