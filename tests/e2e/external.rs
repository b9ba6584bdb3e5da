//! Chains that Floe did not write: anvil and Hardhat. `npm --prefix tools ci` installs both.

use std::{fs, path::Path, process::Command};

use floe_chain::{NetworkFile, Wallet};
use floe_proto::{Address, U256};
use serde_json::{Value, json};

use crate::{
    harness::{Home, Running, block_on, eventually, post, text, wei},
    world::ETH,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Anvil,
    Hardhat,
}

#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) kind: Kind,
    /// By default each transaction gets a block at once. With 0, blocks come only on request.
    pub(crate) block_millis: Option<u32>,
    pub(crate) final_depth: u32,
    pub(crate) hardfork: &'static str,
    /// The time of the first block, if that is not the present.
    pub(crate) timestamp: Option<u64>,
}

impl Kind {
    pub(crate) fn instant(self) -> Options {
        Options {
            kind: self,
            block_millis: None,
            final_depth: 64,
            hardfork: "osaka",
            timestamp: None,
        }
    }

    pub(crate) fn every(self, block_millis: u32) -> Options {
        Options { block_millis: Some(block_millis), ..self.instant() }
    }
}

impl Options {
    fn anvil(self, tools: &Path) -> Command {
        let packages = fs::read_dir(tools.join("node_modules/@foundry-rs"))
            .expect("run `npm --prefix tools ci` first");
        let program = packages
            .flatten()
            .map(|package| package.path().join("bin/anvil"))
            .find(|path| path.exists());
        let mut command = Command::new(program.expect("anvil has a build for this machine"));
        command.args([
            "--port",
            "0",
            "--hardfork",
            self.hardfork,
            "--slots-in-an-epoch",
            &(self.final_depth / 2).to_string(),
        ]);
        command.args(self.timestamp.map(|time| format!("--timestamp={time}")));
        command.args(self.block_millis.map(|millis| match millis {
            0 => "--no-mining".into(),
            _ => format!("--block-time={}", f64::from(millis) / 1e3),
        }));
        command
    }

    fn hardhat(self, tools: &Path) -> Command {
        let fetched = tools.join(".node/bin/node");
        let mut command = Command::new(if fetched.exists() { fetched } else { "node".into() });
        command.args([
            "node_modules/hardhat/dist/src/cli.js",
            "node",
            "--hostname",
            "127.0.0.1",
            "--port",
            "0",
        ]);
        command.current_dir(tools).env("CHAIN_HARDFORK", self.hardfork);
        command.envs(self.block_millis.map(|millis| ("CHAIN_BLOCK_MS", millis.to_string())));
        command.envs(self.timestamp.map(|time| ("CHAIN_TIMESTAMP", time.to_string())));
        command
    }
}

/// A block that the chain can be taken back to, once.
pub(crate) struct Checkpoint {
    height: u64,
    snapshot: Value,
}

pub(crate) struct ExternalChain {
    pub(crate) url: String,
    kind: Kind,
    wallet: Address,
    _process: Running,
}

impl ExternalChain {
    /// Starts it, with funds for a new wallet in `founder.key`.
    pub(crate) fn start(home: &Home, options: Options) -> Self {
        let (tools, kind) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("tools"), options.kind);
        let (mut command, lead) = match kind {
            Kind::Anvil => (options.anvil(&tools), "Listening on "),
            Kind::Hardhat => (options.hardhat(&tools), "server at http://"),
        };
        let (process, mut url) = (Running::start(command.env("HOME", home.path(""))), None);
        eventually("the chain listens", || {
            let printed = process.printed();
            let rest = printed.split_once(lead).and_then(|(_, rest)| rest.split_once(['\n', '/']));
            url = rest.map(|(address, _)| format!("http://{address}"));
            url.is_some()
        });
        let wallet = Wallet::create(&home.path("founder.key")).unwrap().address();
        let chain = Self { url: url.unwrap(), kind, wallet, _process: process };
        // anvil also takes Hardhat's names for these methods.
        chain.call("hardhat_setLoggingEnabled", json!([false]));
        chain.call("hardhat_setBalance", json!([wallet, U256::from(10_000 * ETH)]));
        chain
    }

    pub(crate) fn with_testnet(options: Options, shards: usize) -> (Self, Home) {
        let home = Home::new();
        let chain = Self::start(&home, options);
        home.ok(&format!("testnet up --detach --nodes 4 --shards {shards} --sector 0 --chain-rpc {} --key founder.key", chain.url));
        if options.kind == Kind::Hardhat {
            // Hardhat calls its newest block final.
            let path = home.path(".floe/testnet/network.toml");
            home.ok("testnet down");
            let mut network = NetworkFile::load(&path).unwrap();
            network.final_depth = Some(options.final_depth);
            network.save(&path).unwrap();
            home.ok("testnet up --detach");
        }
        (chain, home)
    }

    pub(crate) fn call(&self, method: &str, params: Value) -> Value {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut answer = block_on(post(&self.url, &request));
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }

    pub(crate) fn height(&self) -> u64 {
        wei(&self.call("eth_blockNumber", json!([]))).to()
    }

    pub(crate) fn mine(&self, blocks: u64) {
        match self.kind {
            Kind::Anvil => drop(self.call("anvil_mine", json!([blocks, 0]))),
            // The blocks that `hardhat_mine` passes over have no state that can be read.
            Kind::Hardhat => (0..blocks).for_each(|_| drop(self.call("evm_mine", json!([])))),
        }
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint { snapshot: self.call("evm_snapshot", json!([])), height: self.height() }
    }

    /// Drops the blocks after a checkpoint.
    pub(crate) fn revert(&self, checkpoint: Checkpoint) {
        assert_eq!(self.call("evm_revert", json!([checkpoint.snapshot])), true);
    }

    /// Replaces the blocks after a checkpoint with empty ones.
    pub(crate) fn reorganise(&self, checkpoint: Checkpoint) {
        let depth = self.height() - checkpoint.height;
        if self.kind == Kind::Anvil {
            self.call("anvil_reorg", json!([depth, []]));
        } else {
            self.revert(checkpoint);
            self.mine(depth);
        }
    }

    /// Waits until the wallet has a transaction in the pool, and returns it.
    pub(crate) fn pooled(&self) -> Value {
        let mut found = None;
        eventually("a transaction is in the pool", || {
            let all: Vec<Value> = match self.kind {
                Kind::Anvil => {
                    let pool = self.call("txpool_content", json!([]))["pending"].take();
                    pool.as_object()
                        .unwrap()
                        .values()
                        .flat_map(|own| own.as_object().unwrap().values().cloned())
                        .collect()
                }
                Kind::Hardhat => {
                    self.call("eth_pendingTransactions", json!([])).as_array().unwrap().clone()
                }
            };
            found = all.into_iter().find(|sent| text(&sent["from"]).parse() == Ok(self.wallet));
            found.is_some()
        });
        found.unwrap()
    }
}
