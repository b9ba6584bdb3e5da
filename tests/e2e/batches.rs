//! Batches: one signature for many blobs, their gas, and chains that take only small transactions.

use std::sync::Arc;

use axum::{Json, Router, routing};
use floe_chain::{BlobState, Payment};
use floe_proto::{BatchCertificate, BatchEntry, Epoch, U256};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::{
    gas,
    harness::{Home, RUNTIME, block_on, noise, post, text, wei},
    relay::each_call,
    world::{World, assert_refused},
};

#[tokio::test]
async fn a_batch_counts_only_with_a_quorum_over_exactly_its_registrations() {
    let world = World::started().await;
    let (anyone, chain, entries) =
        (&world.stranger, world.founder.chain(), world.register_batch(0..4, 3).await);
    let full = world.batch_certificate(&entries[..3], &[0, 1, 2]).await;
    let numbers = |places: &[usize]| BatchCertificate {
        registrations: places.iter().map(|at| entries[*at].registration).collect(),
        ..full.clone()
    };
    let longer = [BatchEntry { length: entries[0].length + 1, ..entries[0] }];
    let other_blob = [BatchEntry { blob: entries[1].blob, ..entries[0] }];
    for (forged, cause) in [
        (world.batch_certificate(&entries, &[0, 1]).await, "6 shards signed"),
        (numbers(&[0, 1]), "signature is wrong"),
        (numbers(&[0, 1, 2, 3]), "signature is wrong"),
        (numbers(&[1, 0, 2]), "signature is wrong"),
        (world.batch_certificate(&longer, &[0, 1, 2]).await, "signature is wrong"),
        (world.batch_certificate(&other_blob, &[0, 1, 2]).await, "signature is wrong"),
        (BatchCertificate { epoch: Epoch(2), ..full.clone() }, "not from epoch 1"),
        (numbers(&[0; 257]), "at most 256"),
    ] {
        assert_refused(anyone.certify_batch(&forged).await, cause);
    }

    // Neither a certificate that is sent first nor a deletion holds up the rest.
    anyone
        .certify(&world.certificate_of(entries[0].blob, entries[0].registration).await)
        .await
        .unwrap();
    world.founder.delete(entries[1].registration).await.unwrap();
    anyone.certify_batch(&full).await.unwrap();
    anyone.certify_batch(&full).await.unwrap();
    let states =
        chain.blobs(&Vec::from_iter(entries.iter().map(|entry| entry.blob))).await.unwrap();
    use BlobState::*;
    assert_eq!(
        Vec::from_iter(states.iter().map(|status| status.state)),
        [Certified, Deleted, Certified, Registered]
    );
    let journal = chain.journal(0).await.unwrap();
    assert_eq!(
        Vec::from_iter(journal.iter().map(|(id, _)| *id)),
        [0, 1, 2].map(|at| entries[at].blob)
    );

    let (twice, cost) = ([entries[0].registration; 2], world.cost(2).await);
    assert_refused(
        anyone.extend_all(&twice, Epoch(5), false, Payment::from(cost)).await,
        "that long already",
    );
    assert_refused(world.founder.delete_all(&twice).await, "has ended");
    assert_refused(anyone.delete_all(&numbers(&[0, 2]).registrations).await, "another wallet");
}

#[tokio::test]
async fn gas_stays_within_its_targets() {
    let [register, certify, extend, delete] = gas::for_each_blob(100, 64).await;
    assert!(
        register + certify <= 90_000 && extend.max(delete) <= 15_000,
        "{register} {certify} {extend} {delete}"
    );
    let [register, certify, ..] = gas::for_each_blob(100, 1).await;
    assert!(register + certify <= 550_000, "{register} {certify}");
}

/// Writes `small.toml`, whose server turns down transactions with more bytes or gas than this.
fn limit_transactions(home: &Home, bytes: usize, gas: u64) {
    let mut network = home.network();
    let chain: Arc<str> = network.chain_rpc[0].as_str().into();
    let answer = move |chain: Arc<str>, request: Value| async move {
        let refusal = |message: &str| {
            Json(
                json!({ "jsonrpc": "2.0", "id": request["id"], "error": { "code": -32000, "message": message } }),
            )
        };
        if request["method"] == "eth_sendRawTransaction"
            && text(&request["params"][0]).len() > 2 * bytes
        {
            return refusal("oversized data");
        }
        match post(&chain, &request).await {
            answer
                if request["method"] == "eth_estimateGas"
                    && answer["result"].is_string()
                    && wei(&answer["result"]) > U256::from(gas) =>
            {
                refusal("gas required exceeds allowance")
            }
            answer => Json(answer),
        }
    };
    let relay = move |Json(request): Json<Value>| {
        each_call(request, move |call| answer(chain.clone(), call))
    };
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    network.chain_rpc[0] = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    network.save(&home.path("small.toml")).unwrap();
    RUNTIME.spawn(async {
        axum::serve(listener, Router::new().route("/", routing::post(relay))).await
    });
}

#[test]
fn batches_are_as_large_as_the_chain_takes() {
    let home = Home::with_testnet(4, 4);
    let files = |seeds: std::ops::Range<u64>| {
        seeds.clone().for_each(|seed| home.write(seed.to_string(), &noise(seed, 100)));
        String::from_iter(seeds.map(|seed| format!("{seed} ")))
    };
    // The number of transactions that a command takes. What it reports must be what was paid.
    let transactions = |line: &str| {
        let (before, paid, done) = (home.transactions(), home.takings(), home.ok(line));
        let costs =
            done.as_array().cloned().unwrap_or(vec![done]).into_iter().map(|one| wei(&one["cost"]));
        assert_eq!(home.takings() - paid, costs.sum::<U256>());
        home.transactions() - before
    };
    assert_eq!(transactions(&format!("store {}", files(0..260))), 4);
    assert_eq!(transactions("renew --keep 2"), 2);

    limit_transactions(&home, 1_500, u64::MAX);
    assert!(
        transactions(&format!("store {} --epochs 2 --network small.toml", files(300..340))) > 4
    );
    limit_transactions(&home, usize::MAX / 2, 800_000);
    assert!(
        transactions(&format!("store {} --epochs 2 --network small.toml", files(400..440))) > 4
    );
    assert!(transactions("renew --keep 3 --network small.toml") > 3);
    let list = home.ok("list");
    let is_kept = |own: &&Value| own["state"] == "certified" && own["end_epoch"] == 4;
    assert_eq!(list.as_array().unwrap().iter().filter(is_kept).count(), 340);
    home.assert_reads(&text(&list[339]["id"]), "", &noise(439, 100));

    limit_transactions(&home, 100, u64::MAX);
    let failure = home.start("renew --keep 9 --network small.toml").json(1);
    assert!(text(&failure["error"]["message"]).contains("oversized data"));
}
