//! Writes with nodes down, with clients that die, and what they cost.

use std::{
    collections::BTreeSet,
    fs, mem,
    sync::{Arc, Mutex},
};

use floe_light::StoreOptions;
use floe_proto::{U256, wire::request};
use floe_storage::Service;
use rustix::process::Signal;

use crate::{
    filtered::Filtered,
    harness::{Home, block_on, eventually, noise, signal, text, wei},
    proxy::Proxy,
    writer::Writer,
};

#[test]
fn a_write_needs_a_quorum_and_reaches_everyone_who_is_up() {
    let home = Home::with_testnet(7, 7);
    let id = home.store(&noise(1, 300_000), "");
    assert_eq!(home.shards_held(&id), 7);

    home.ok("testnet stop 0 4");
    let id = home.store(&noise(2, 300_000), "");
    assert_eq!(home.shards_held(&id), 5);
    home.assert_reads(&id, "", &noise(2, 300_000));

    home.ok("testnet stop 6");
    home.write("third", &noise(3, 300_000));
    let before = home.takings();
    let message = home.fails(4, "store third");
    for index in 0..7 {
        let is_named = message.contains(&text(&home.node(index)["peer_id"]));
        assert_eq!(is_named, [0, 4, 6].contains(&index), "{message}");
    }
    assert_eq!(home.takings(), before);
    home.ok("testnet start 4");
    let stored = &home.ok("store third")[0];
    assert_eq!(home.takings(), before + wei(&stored["cost"]));
}

#[test]
fn a_write_that_loses_its_quorum_after_paying_finishes_later_for_nothing() {
    let home = Home::with_testnet(4, 4);
    home.write("file", &noise(1, 100_000));
    let cost = wei(&home.ok("store file --dry-run")[0]["cost"]);
    let mut proxy = Proxy::start(&home);
    let client = home.start("store file --network proxy.toml");
    let payment = proxy.next_transaction(&client);
    home.ok("testnet stop 1 2");
    proxy.open();
    drop(payment);
    let message = text(&client.json(4)["error"]["message"]);
    assert!(
        [1, 2].iter().all(|index| message.contains(&text(&home.node(*index)["peer_id"]))),
        "{message}"
    );

    let id = text(&home.ok("blob-id file --shards 4")["id"]);
    assert_eq!(home.ok(&format!("status {id}"))["state"], "registered");
    assert!(home.fails(3, &format!("read {id} -o copy")).contains("never finished"));
    home.ok("testnet start 1");
    let stored = &home.ok("store file")[0];
    assert_eq!((text(&stored["outcome"]), wei(&stored["cost"])), ("stored".into(), U256::ZERO));
    assert_eq!(home.takings(), cost);
    home.assert_reads(&id, "", &noise(1, 100_000));
}

#[test]
fn a_client_killed_at_any_step_pays_once() {
    let home = Home::with_testnet(4, 10);
    let (mut due, mut states) = (U256::ZERO, Vec::new());
    for step in 0.. {
        let data = noise(step as u64, 5_000);
        home.write("file", &data);
        let plan = &home.ok("store file --dry-run")[0];
        due += wei(&plan["cost"]);
        let proxy = Proxy::start(&home);
        let client = home.start("store file --network proxy.toml");
        let Some(_last) = std::iter::from_fn(|| proxy.next(&client)).nth(step) else { break };
        drop(client);
        states.push(text(&home.ok(&format!("status {}", text(&plan["id"])))["state"]));

        home.ok("store file");
        home.assert_reads(&text(&plan["id"]), "", &data);
        assert_eq!(home.takings(), due, "after step {step}");
    }
    states.dedup();
    assert_eq!(states, ["unknown", "registered", "certified"]);
}

#[test]
fn a_client_killed_while_it_uploads_sends_only_the_rest() {
    let home = Home::with_testnet(4, 4);
    let data = noise(1, 300_000);
    home.write("file", &data);
    let frozen = [2, 3].map(|index| home.pid(index));
    let mut proxy = Proxy::start(&home);
    let client = home.start("store file --network proxy.toml");
    let payment = proxy.next_transaction(&client);
    frozen.iter().for_each(|pid| signal(*pid, Signal::STOP));
    proxy.open();
    drop(payment);
    eventually("node 0 has its slivers", || home.metric(0, "floe_blobs") == 1);
    drop(client);
    frozen.iter().for_each(|pid| signal(*pid, Signal::CONT));

    let (paid, received) = (home.takings(), home.metric(0, "floe_received_bytes_total"));
    let stored = &home.ok("store file")[0];
    assert_eq!(stored["outcome"], "stored");
    assert_eq!(home.takings(), paid);
    assert!(home.metric(0, "floe_received_bytes_total") - received < 10_000);
    home.assert_reads(&text(&stored["id"]), "--check strict", &data);
}

#[test]
fn storing_again_pays_only_for_a_longer_term() {
    let home = Home::with_testnet(4, 10);
    home.write("file", &noise(1, 50_000));
    let store = |options: &str| {
        let stored = &home.ok(&format!("store file {options}"))[0];
        (text(&stored["outcome"]), stored["end_epoch"].as_u64().unwrap(), wei(&stored["cost"]))
    };
    let plan = &home.ok("store file --dry-run")[0];
    let epoch = wei(&home.ok("info")["price"]) * U256::from(plan["stored_size"].as_u64().unwrap());
    let times = |count: u64| epoch * U256::from(count);
    assert_eq!(store("--epochs 2 --dry-run"), ("dry_run".into(), 3, times(2)));
    assert_eq!(home.takings(), U256::ZERO);
    assert_eq!(store("--epochs 2"), ("stored".into(), 3, times(2)));
    let received = home.metric(0, r#"floe_requests_total{kind="store",outcome="done"}"#);
    assert_eq!(store("--epochs 2"), ("already_stored".into(), 3, times(0)));
    assert_eq!(store(""), ("already_stored".into(), 3, times(0)));
    assert_eq!(store("--epochs 5"), ("extended".into(), 6, times(3)));
    assert_eq!(home.metric(0, r#"floe_requests_total{kind="store",outcome="done"}"#), received);

    let id = text(&plan["id"]);
    assert_eq!(home.ok(&format!("extend {id} --epochs 2"))["end_epoch"], 8);
    assert_eq!(home.takings(), times(7));
    assert!(home.fails(2, &format!("extend {id} --epochs 365")).contains("365"));
    assert!(home.fails(2, "store file --epochs 366").contains("365"));
    let listed = home.ok("list");
    assert_eq!((listed.as_array().unwrap().len(), text(&listed[0]["id"])), (1, id));
}

#[test]
fn a_wallet_relies_only_on_its_own_and_on_permanent_registrations() {
    let home = Home::with_testnet(4, 4);
    home.add_wallet("other.key");
    let data = noise(1, 9_000);
    let id = home.store(&data, "");
    assert!(home.fails(1, &format!("delete {id} --key other.key")).contains("another wallet"));
    assert_eq!(home.ok("store input --key other.key")[0]["outcome"], "stored");
    assert_eq!(home.ok(&format!("delete {id}"))["state"], "certified");
    home.assert_reads(&id, "", &data);
    assert_eq!(home.ok(&format!("delete {id} --key other.key"))["state"], "deleted");
    assert!(home.fails(3, &format!("read {id} -o copy")).contains("deleted"));
    home.sync_nodes();
    home.fails(3, &format!("read {id} -o copy --peer {}", home.address(0)));
    assert_eq!(home.ok("list"), serde_json::json!([]));

    assert_eq!(home.ok("store input")[0]["outcome"], "stored");
    assert_eq!(home.ok("store input --permanent")[0]["outcome"], "extended");
    assert!(home.fails(1, &format!("delete {id}")).contains("permanent"));
    assert_eq!(home.ok("store input --key other.key")[0]["outcome"], "already_stored");

    home.ok("testnet next-epoch");
    assert_eq!(home.ok(&format!("status {id}"))["state"], "expired");
    assert!(home.fails(3, &format!("read {id} -o copy")).contains("expired"));
    home.fails(3, &format!("extend {id} --epochs 1"));
    assert!(!fs::exists(home.path("copy")).unwrap());
}

#[test]
fn a_write_that_an_epoch_change_catches_keeps_its_term() {
    let home = Home::with_testnet(4, 4);
    home.move_near_epoch_end();
    assert_eq!(registrations_of_a_write_across_an_epoch_change(&home), 1);
}

#[test]
fn a_write_that_outlasts_the_epoch_that_it_paid_for_pays_for_the_next() {
    assert_eq!(registrations_of_a_write_across_an_epoch_change(&Home::with_testnet(4, 4)), 2);
}

fn registrations_of_a_write_across_an_epoch_change(home: &Home) -> usize {
    home.write("file", &noise(1, 9_000));
    let mut proxy = Proxy::start(home);
    let client = home.start("store file --network proxy.toml");
    drop(proxy.next_transaction(&client));
    // The estimate for the certificate comes after the nodes have signed for epoch 1.
    let estimate =
        std::iter::from_fn(|| proxy.next(&client)).find(|held| held.method == "eth_estimateGas");
    home.ok("testnet next-epoch");
    proxy.open();
    drop(estimate);
    let stored = &client.json(0)[0];
    assert_eq!((&stored["outcome"], &stored["end_epoch"]), (&"stored".into(), &3.into()));
    assert_eq!(home.takings(), wei(&stored["cost"]));
    home.ok("list --all").as_array().unwrap().len()
}

#[test]
fn writers_share_a_wallet_beside_silent_and_lying_nodes() {
    let home = Home::with_testnet(7, 7);
    home.ok("testnet stop 1 2");
    home.ok("testnet start 1 --byzantine silent");
    home.ok("testnet start 2 --byzantine liar");
    (0..3).for_each(|seed| home.write(format!("file-{seed}"), &noise(seed, 20_000)));
    let clients: Vec<_> =
        (0..6).map(|index| home.start(&format!("store file-{}", index % 3))).collect();
    let results: Vec<_> = clients.into_iter().map(|client| client.json(0)[0].take()).collect();
    assert_eq!(home.takings(), results.iter().map(|stored| wei(&stored["cost"])).sum::<U256>());
    assert_eq!(home.ok("list --all").as_array().unwrap().len(), 3);
    for (seed, stored) in (0..3).zip(&results) {
        home.assert_reads(&text(&stored["id"]), "", &noise(seed, 20_000));
    }
}

#[test]
fn padding_is_sent_only_to_nodes_that_need_it() {
    let home = Home::with_testnet(4, 40);
    let mut blobs = 0;
    // The blobs fill parts of one row, just one, a little more, and half of the rows.
    let mut bytes_sent = |seed: u64| {
        [20, 30, 40, 50, 54, 55, 400].map(|len| {
            let (client, data) = (home.client(), noise(seed, len));
            let blob = block_on(client.encode(data.clone().into())).unwrap();
            block_on(client.store(&blob, StoreOptions::for_epochs(1))).unwrap();
            blobs += 1;
            home.until_all_whole(blobs);
            let writer = Writer::new(&home);
            (0..4).for_each(|seat| writer.assert_holds(seat, &data));
            client.traffic().sent()
        })
    };
    let without_padding = bytes_sent(1);
    let as_released = |service: Service, mut request, channel| {
        if let request::Kind::Store(offer) = &mut request {
            offer.omits_padding = false;
        }
        service.serve(request, channel)
    };
    let _released = Filtered::start(&home, 0..4, as_released);
    let with_padding = bytes_sent(2);
    // A client also asks for the directory a varying number of times, so the least of the five blobs of one row counts.
    let least = |sent: [u64; 7]| sent[..5].iter().copied().min().unwrap();
    // Each padding row is 54 bytes, and 2 of each of the 40 secondary slivers.
    assert!(
        least(with_padding) > least(without_padding) + 10 * (54 + 80),
        "{with_padding:?} {without_padding:?}"
    );
}

#[test]
fn of_a_batch_only_the_blobs_that_a_node_lacks_are_all_announced() {
    let home = Home::with_testnet(4, 4);
    let store_five = |first: u64| {
        let seeds = first..first + 5;
        seeds.clone().for_each(|seed| home.write(seed.to_string(), &noise(seed, 100)));
        home.ok(&format!("store {}", String::from_iter(seeds.map(|seed| format!("{seed} ")))));
    };
    let announced = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = announced.clone();
    let record = move |service: Service, request, channel| {
        if let request::Kind::Certificate(certificate) = &request {
            seen.lock().unwrap().insert(certificate.registration);
        }
        service.serve(request, channel)
    };
    let _recording = Filtered::start(&home, 0..3, record);
    // A busy machine may leave a node behind, so one batch with a single announcement is enough.
    let mut first = 0;
    eventually("a batch that every node has signed", || {
        store_five(first);
        first += 5;
        mem::take(&mut *announced.lock().unwrap()).len() == 1
    });
    home.ok("testnet stop 3");
    store_five(first);
    eventually("all five are announced", || announced.lock().unwrap().len() >= 5);
}

#[test]
fn a_store_does_not_rely_on_a_blob_whose_deletion_is_in_the_pool() {
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 10 --sector 0 --block-time 2s");
    let id = home.store(b"data", "--epochs 2");
    let (url, wallet) = (home.network().chain_rpc[0].as_str().to_owned(), home.account().address());
    let request = serde_json::json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_getTransactionCount", "params": [wallet, "pending"] });
    let sent = || wei(&block_on(crate::harness::post(&url, &request))["result"]);
    let (before, deletion) = (sent(), home.start(&format!("delete {id}")));
    eventually("the deletion has been sent", || sent() > before);
    drop(deletion);
    assert_eq!(home.ok("store input --epochs 2")[0]["outcome"], "stored");
    home.assert_reads(&id, "", b"data");
}
