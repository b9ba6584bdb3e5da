//! Floe on a chain that it did not write: one with a pool, fees, late finality and reorganisations.
//!
//! These run with `--ignored`, after `npm --prefix tools ci` has installed anvil.

use std::{fs, net::UdpSocket, path::Path, process::Command};

use floe_chain::{NetworkFile, Wallet};
use floe_proto::{Address, U256};
use serde_json::{Value, json};

use crate::{
    challenges, handover,
    harness::{Home, Running, block_on, eventually, noise, post, text, wei},
    proxy::Proxy,
    world::ETH,
};

pub(crate) struct Anvil {
    pub(crate) url: String,
    wallet: Address,
    _process: Running,
}

impl Anvil {
    /// Starts it, with funds for a new wallet in `founder.key`.
    pub(crate) fn start(home: &Home, options: &str) -> Self {
        let packages = Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/node_modules/@foundry-rs");
        let packages = fs::read_dir(packages).expect("run `npm --prefix tools ci` first").flatten();
        let program =
            packages.map(|package| package.path().join("bin/anvil")).find(|path| path.exists());
        let mut command = Command::new(program.expect("anvil has a build for this machine"));
        command.args(["--port", "0"]).args(options.split_whitespace());
        if !options.contains("--hardfork") {
            command.args(["--hardfork", "osaka"]);
        }
        let (process, mut url) = (Running::start(command.env("HOME", home.path(""))), None);
        eventually("anvil listens", || {
            let printed = process.printed();
            let rest =
                printed.split_once("Listening on ").and_then(|(_, rest)| rest.split_once('\n'));
            url = rest.map(|(address, _)| format!("http://{address}"));
            url.is_some()
        });
        let wallet = Wallet::create(&home.path("founder.key")).unwrap().address();
        let anvil = Self { url: url.unwrap(), wallet, _process: process };
        anvil.call("anvil_setBalance", json!([wallet, U256::from(10_000 * ETH)]));
        anvil
    }

    pub(crate) fn with_testnet(options: &str, shards: usize) -> (Self, Home) {
        let home = Home::new();
        let anvil = Self::start(&home, options);
        home.ok(&format!(
            "testnet up --detach --nodes 4 --shards {shards} --sector 0 --chain-rpc {} --key founder.key",
            anvil.url
        ));
        (anvil, home)
    }

    fn call(&self, method: &str, params: Value) -> Value {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut answer = block_on(post(&self.url, &request));
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }

    pub(crate) fn height(&self) -> u64 {
        wei(&self.call("eth_blockNumber", json!([]))).to()
    }

    pub(crate) fn mine(&self, blocks: u64) {
        self.call("anvil_mine", json!([blocks, 0]));
    }

    /// Replaces the blocks after `height` with empty ones.
    pub(crate) fn reorganise(&self, height: u64) {
        self.call("anvil_reorg", json!([self.height() - height, []]));
    }

    /// Waits until the wallet has a transaction in the pool, and returns it.
    fn pooled(&self) -> Value {
        let mut found = None;
        eventually("a transaction is in the pool", || {
            let pool = self.call("txpool_content", json!([]))["pending"].take();
            let mut all = pool
                .as_object()
                .unwrap()
                .values()
                .flat_map(|own| own.as_object().unwrap().values());
            found = all.find(|sent| text(&sent["from"]).parse() == Ok(self.wallet)).cloned();
            found.is_some()
        });
        found.unwrap()
    }
}

#[test]
#[ignore = "needs anvil"]
fn the_whole_committee_is_replaced_under_load() {
    let (_anvil, home) = Anvil::with_testnet("--block-time 0.1 --slots-in-an-epoch 4", 16);
    assert!(home.fails(2, "testnet stop chain").contains("no chain of its own"));
    handover::replace_the_whole_committee(&home);
}

#[test]
#[ignore = "needs anvil"]
fn a_challenge_catches_a_freeloader() {
    let (_anvil, home) = Anvil::with_testnet("--block-time 0.2", 16);
    home.store_many(0..4, 9_000, 9);
    home.ok("testnet next-epoch");
    home.ok("testnet stop 1");
    home.ok("testnet start 1 --byzantine freeloader");
    home.ok("testnet challenge");
    assert_eq!(challenges::verdicts(&home), ["passed", "failed", "passed", "passed"]);
}

#[test]
#[ignore = "needs anvil"]
fn a_reorganisation_undoes_a_registration() {
    let (anvil, home) = Anvil::with_testnet("", 8);
    let (data, height) = (noise(1, 30_000), anvil.height());
    let id = home.store(&data, "");
    anvil.reorganise(height);
    assert_eq!(
        (text(&home.ok(&format!("status {id}"))["state"]), home.takings()),
        ("unknown".into(), U256::ZERO)
    );
    home.fails(3, &format!("read {id} -o copy"));

    // The same while the writer is at work, after the nodes have signed.
    let (mut proxy, height) = (Proxy::start(&home), anvil.height());
    let client = home.start("store input --network proxy.toml");
    drop(proxy.next_transaction(&client));
    let held = std::iter::from_fn(|| proxy.next(&client))
        .find(|held| held.method == "eth_getTransactionCount");
    anvil.reorganise(height);
    proxy.open();
    drop(held);
    let stored = &client.json(0)[0];
    assert_eq!((text(&stored["outcome"]), wei(&stored["cost"])), ("stored".into(), home.takings()));
    home.assert_reads(&id, "--check strict", &data);
}

#[test]
#[ignore = "needs anvil"]
fn a_reorganisation_undoes_a_delete() {
    let (anvil, home) = Anvil::with_testnet("", 8);
    let ids = home.fill(0..2, 30_000);
    let [first, second] = [ids[0], ids[1]].map(|id| id.to_string());
    // The first delete becomes final after the second is made, so nodes collect with both in view.
    home.ok(&format!("delete {first}"));
    anvil.mine(40);
    let height = anvil.height();
    home.ok(&format!("delete {second}"));
    anvil.mine(30);
    home.until_all_whole(1);
    home.fails(3, &format!("read {second} -o copy"));

    anvil.reorganise(height);
    anvil.mine(70);
    home.assert_reads(&second, "--check strict", &noise(1, 30_000));
    assert_eq!(
        (home.shards_held(&second), home.ok("storage list").as_array().unwrap().len()),
        (8, 1)
    );
}

#[test]
#[ignore = "needs anvil"]
fn a_handover_takes_along_a_blob_whose_delete_is_not_final() {
    let (anvil, home) = Anvil::with_testnet("", 8);
    let id = home.store(&noise(1, 30_000), "--epochs 9");
    anvil.mine(70);
    home.ok(&format!("delete {id}"));
    home.ok("testnet add");
    home.ok("testnet remove 0");
    home.ok("testnet next-epoch");
    assert_eq!(home.until_whole(4, 1).healed, 1);
    anvil.mine(70);
    home.until_whole(4, 0);
}

#[test]
#[ignore = "needs anvil"]
fn a_reorganisation_replaces_a_committee() {
    let (anvil, home) = Anvil::with_testnet("", 8);
    let id = home.store(&noise(1, 30_000), "--epochs 9");
    home.ok("testnet add");
    let snapshot = anvil.call("evm_snapshot", json!([]));
    home.ok("testnet remove 0");
    home.ok("testnet next-epoch");
    eventually("node 0 has no shards", || home.status(0).shards == 0);

    anvil.call("evm_revert", json!([snapshot]));
    home.ok("testnet remove 1");
    home.ok("testnet next-epoch");
    eventually("the nodes follow", || (home.status(0).shards, home.status(1).shards) == (2, 0));
    let later = home.store(b"later", "");
    anvil.mine(70);
    home.until_whole(1, 0);
    eventually("all shards hold both", || home.shards_held(&id) + home.shards_held(&later) == 16);
}

#[test]
#[ignore = "needs anvil"]
fn transactions_are_sent_again_raised_and_confirmed_and_run_once() {
    let (anvil, home) = Anvil::with_testnet("", 4);
    let receiver = Address::repeat_byte(7);
    let received = || wei(&anvil.call("eth_getBalance", json!([receiver, "latest"]))).to::<u64>();
    let mut network = home.network();
    network.confirmations = 3.try_into().ok();
    network.save(&home.path("deep.toml")).unwrap();
    anvil.call("evm_setAutomine", json!([false]));
    let send =
        |amount: u64| home.start(&format!("wallet send {receiver} {amount} --network deep.toml"));
    let finish = |sender: Running, base_fee: U256| {
        eventually("the command ends", || {
            anvil.call("anvil_setNextBlockBaseFeePerGas", json!([base_fee]));
            anvil.mine(1);
            sender.has_printed()
        });
        sender.json(0);
    };

    // The pool drops it, and then a reorganisation does, one block short of its confirmations.
    let (sender, height) = (send(1), anvil.height());
    anvil.call("anvil_dropTransaction", json!([anvil.pooled()["hash"]]));
    anvil.pooled();
    anvil.mine(2);
    assert_eq!(received(), 1);
    eventually("the sender is told", || sender.warned().contains("2 of 3 confirmations"));
    anvil.reorganise(height);
    let fee = wei(&anvil.pooled()["maxFeePerGas"]);
    finish(sender, fee * U256::from(50));
    assert_eq!(received(), 1);

    // A sender that was killed leaves a transaction in the pool that pays too little.
    let sender = send(10);
    let fee = wei(&anvil.pooled()["maxFeePerGas"]);
    drop(sender);
    finish(send(100), fee * U256::from(2));
    assert_eq!(received(), 101);
}

#[test]
#[ignore = "needs anvil"]
fn a_founder_deploys_and_launches_a_network() {
    let home = Home::new();
    let anvil = Anvil::start(&home, "--block-time 0.1");
    let deploy = |url: &str| {
        format!(
            "deploy --key founder.key --chain-rpc {url} --shards 4 --confirmations 2 --final-depth 3"
        )
    };
    let old = Home::new();
    let without_bls = Anvil::start(&old, "--hardfork cancun");
    assert!(home.fails(2, &deploy(&without_bls.url)).contains("precompiles"));
    home.fails(2, &format!("{} -o missing/network.toml", deploy(&anvil.url)));
    home.ok(&deploy(&anvil.url));
    assert!(home.fails(2, &deploy(&anvil.url)).contains("exists already"));

    let own = |line: &str| format!("{line} --network network.toml --key founder.key");
    assert!(home.fails(2, &own("launch")).contains("no node"));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listen = format!("/ip4/127.0.0.1/udp/{}/quic-v1", socket.local_addr().unwrap().port());
    let made =
        home.ok(&own(&format!("node init --dir node --listen {listen} --metrics 127.0.0.1:0")));
    let mut network = NetworkFile::load(&home.path("network.toml")).unwrap();
    network.bootstrap.push(text(&made["address"]).parse().unwrap());
    network.save(&home.path("network.toml")).unwrap();
    home.ok(&own("node register --dir node"));
    assert_eq!(home.ok(&own("launch")), json!({ "epoch": 1, "nodes": 1 }));
    drop(socket);
    let node = home.start("node run --dir node");
    eventually("the node serves", || node.has_printed());

    let id = home.store(b"first", &own(""));
    home.assert_reads(&id, &own(""), b"first");
    home.ok(&own(&format!("delete {id}")));
    eventually("the delete is final", || home.ok("node status --dir node")["collected"] == 1);
}
