//! The fault campaign: a short one passes, and a planted fault is noticed.

use floe_chain::{Account, Chain, NetworkFile, Wallet};
use floe_codec::Layout;
use serde_json::Value;

use crate::harness::{Home, Running, block_on, eventually, text};

const THERE: &str = "--network run/network.toml --key run/writer-0.key";

/// A campaign that has stored a blob, and that blob's entry in the list of its writer.
fn under_way(home: &Home) -> (Running, Value) {
    let campaign = home.start("testnet chaos --dir run --seed 5 --duration 1h");
    let mut first = Value::Null;
    eventually("a writer has gone on to its second blob", || {
        let list = Running::start(&mut home.command(&format!("list --json {THERE}"))).finish();
        let list: Value = serde_json::from_slice(&list.stdout).unwrap();
        first = list[0].clone();
        list[1].is_object()
    });
    (campaign, first)
}

/// Even if the test fails, and so kills the campaign.
struct Cleanup<'a>(&'a Home);

impl Drop for Cleanup<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("testnet down --dir run").output();
    }
}

#[test]
fn a_short_campaign_passes_and_leaves_nothing_running() {
    let home = Home::new();
    let _cleanup = Cleanup(&home);
    let report = home.ok("testnet chaos --dir run --seed 5 --duration 20s");
    assert!(report["stored"].as_u64() > Some(0) && report["read"].as_u64() > Some(0), "{report}");
    let nodes = home.ok("testnet status --dir run")["nodes"].take();
    assert!(nodes.as_array().unwrap().iter().all(|node| node["running"] == false));
    assert!(home.fails(2, "testnet chaos --dir run").contains("not empty"));
}

#[test]
fn a_planted_fault_is_reported_with_the_seed_and_the_schedule() {
    type Plant = fn(&Home, &Value);
    let lose: Plant = |home, blob| {
        eventually("the blob is deleted", || {
            home.start(&format!("delete {} {THERE}", text(&blob["id"]))).finish().status.success()
        })
    };
    let pay_again: Plant = |home, blob| {
        let network = NetworkFile::load(&home.path("run/network.toml")).unwrap();
        let wallet = Wallet::load(&home.path("run/writer-0.key")).unwrap();
        let account = Account::new(Chain::new(&network).unwrap(), wallet);
        let order = (text(&blob["id"]).parse().unwrap(), blob["size"].as_u64().unwrap());
        eventually("the blob is registered again", || {
            block_on(async {
                let size = Layout::new(account.chain().parameters().await?.shards, order.1)
                    .unwrap()
                    .stored_size();
                let cost = account.chain().clock().await?.cost(size, 3);
                account.register_anew(order, 3, false, cost, account.address()).await
            })
            .is_ok()
        });
    };
    for (plant, cause) in [(lose, "is lost"), (pay_again, "paid for twice")] {
        let home = Home::new();
        let _cleanup = Cleanup(&home);
        let (campaign, blob) = under_way(&home);
        plant(&home, &blob);
        let report = campaign.json(1);
        let message = text(&report["error"]["message"]);
        assert!(message.starts_with("seed 5 failed") && message.contains(cause), "{message}");
        assert!(message.contains(&text(&blob["id"])) && report["schedule"]["steps"][0].is_string());
    }
}
