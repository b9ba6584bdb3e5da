//! A testnet in a home folder of its own, and ways to run `floe` against it.

use std::{
    ffi::OsStr,
    fs,
    io::{Read, Seek as _},
    ops::Range,
    os::unix::fs::{FileExt as _, MetadataExt as _},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::LazyLock,
    thread::sleep,
    time::{Duration, Instant},
};

use floe_chain::{Account, Chain, Contract, NetworkFile, Wallet};
use floe_codec::BlobId;
use floe_light::{Client, StoreOptions};
use floe_proto::{Address, PeerAddress, U256};
use floe_storage::{NodeFolder, NodeStatus};
use futures::{StreamExt as _, stream};
use rand::{Rng as _, SeedableRng as _, rngs::StdRng};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

/// Only a hang gets this far.
const DEADLINE: Duration = Duration::from_secs(120);

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        sleep((start.elapsed() / 5).clamp(Duration::from_millis(3), Duration::from_millis(200)));
    }
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut data);
    data
}

/// Nodes as the words of a command.
pub(crate) fn numbers(nodes: impl IntoIterator<Item = usize>) -> String {
    nodes.into_iter().map(|node| format!("{node} ")).collect()
}

pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}

pub(crate) fn wei(value: &Value) -> U256 {
    text(value).parse().unwrap()
}

pub(crate) fn signal(pid: u64, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// A process that has ended counts as gone, whether or not its parent has noticed. Its first thread
/// can be a zombie while others still hold its files and their locks.
pub(crate) fn is_alive(pid: u64) -> bool {
    let is_zombie = fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| status.contains("State:\tZ") && status.contains("Threads:\t1\n"));
    test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_ok() && !is_zombie
}

pub(crate) async fn post(url: &str, request: &Value) -> Value {
    let response = http()
        .post(url)
        .header("content-type", "application/json")
        .body(request.to_string())
        .send();
    serde_json::from_slice(&response.await.unwrap().bytes().await.unwrap()).unwrap()
}

/// The chain's height, and the gas of all blocks after block `start`.
pub(crate) async fn gas_since(url: &str, start: u64) -> (u64, u64) {
    let call = async |method: &str, params: Value| {
        post(url, &json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params })).await["result"].take()
    };
    let (height, mut gas) = (wei(&call("eth_blockNumber", json!([])).await).to::<u64>(), 0);
    for before in start..height {
        gas += wei(
            &call("eth_getBlockByNumber", json!([U256::from(before + 1), false])).await["gasUsed"],
        )
        .to::<u64>();
    }
    (height, gas)
}

/// All that the contract with the stake has repaid for gas.
pub(crate) async fn gas_repaid(url: &str, staking: Address) -> U256 {
    let topic = alloy::primitives::keccak256("GasRepaid(address,uint256)");
    let filter =
        json!({ "address": staking, "topics": [topic], "fromBlock": "0x0", "toBlock": "latest" });
    let answer = post(
        url,
        &json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_getLogs", "params": [filter] }),
    )
    .await;
    answer["result"].as_array().unwrap().iter().map(|log| wei(&log["data"])).sum()
}

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// A command under way. It is killed if dropped.
pub(crate) struct Running {
    child: Child,
    outputs: [fs::File; 2],
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let [out, err] = outputs.each_ref().map(|file| file.try_clone().unwrap());
        Self { child: command.stdout(out).stderr(err).spawn().unwrap(), outputs }
    }

    pub(crate) fn pid(&self) -> u64 {
        self.child.id().into()
    }

    pub(crate) fn has_printed(&self) -> bool {
        self.outputs[0].metadata().unwrap().len() > 0
    }

    pub(crate) fn printed(&self) -> String {
        self.peek(0)
    }

    pub(crate) fn warned(&self) -> String {
        self.peek(1)
    }

    /// The start of an output, read without moving the position that the command writes at.
    fn peek(&self, output: usize) -> String {
        let mut bytes = vec![0; 1 << 16];
        let len = self.outputs[output].read_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes[..len]).into_owned()
    }

    pub(crate) fn finish(mut self) -> Output {
        eventually("the command ends", || self.child.try_wait().unwrap().is_some());
        let [stdout, stderr] = self.outputs.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            bytes
        });
        Output { status: self.child.wait().unwrap(), stdout, stderr }
    }

    /// The one JSON document of a command that must end with `code`.
    #[track_caller]
    pub(crate) fn json(self, code: i32) -> Value {
        let Output { status, stdout, stderr } = self.finish();
        let [stdout, stderr] =
            [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(status.code(), Some(code), "{stdout}{stderr}");
        serde_json::from_str(&stdout).unwrap_or_else(|error| panic!("{error}: {stdout}"))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A home folder, which is the working folder too. Its default testnet is stopped when it is dropped.
pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn with_testnet(nodes: usize, shards: usize) -> Self {
        let home = Self::new();
        home.ok(&format!("testnet up --detach --nodes {nodes} --shards {shards} --sector 0"));
        home
    }

    /// A home with the stopped testnet that an archive in `tests/e2e` holds.
    pub(crate) fn from_archive(name: &str) -> Self {
        let (home, archive) =
            (Self::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e").join(name));
        fs::create_dir(home.path(".floe")).unwrap();
        let mut tar = Command::new("tar");
        assert!(
            tar.arg("-xzf")
                .arg(archive)
                .arg("-C")
                .arg(home.path(".floe"))
                .status()
                .unwrap()
                .success()
        );
        home
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// `floe` with the words of `line`.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_floe"));
        command.args(line.split_whitespace()).current_dir(&self.0).stdin(Stdio::null());
        command.env("HOME", self.0.path()).env("TMPDIR", self.0.path());
        command.env_remove("FLOE_NETWORK").env_remove("FLOE_KEY");
        command
    }

    /// The same command, as the last arguments of another.
    pub(crate) fn through(&self, outer: &[&str], line: &str) -> Command {
        let (floe, mut command) = (self.command(line), Command::new(outer[0]));
        command.args(&outer[1..]).arg(floe.get_program()).args(floe.get_args());
        command.current_dir(&self.0).stdin(Stdio::null());
        for (name, value) in floe.get_envs() {
            value.iter().fold(command.env_remove(name), |command, value| command.env(name, value));
        }
        command
    }

    /// The same command, with this option of `ulimit`, and the threads of a small machine.
    pub(crate) fn limited(&self, limit: &str, line: &str) -> Command {
        let script = format!("trap '' XFSZ; ulimit {limit} && exec \"$@\"");
        let mut shell = self.through(&["sh", "-c", &script, "sh"], line);
        shell.env("RAYON_NUM_THREADS", "2").env("TOKIO_WORKER_THREADS", "2");
        shell
    }

    pub(crate) fn start(&self, line: &str) -> Running {
        Running::start(self.command(line).arg("--json"))
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> Value {
        self.start(line).json(0)
    }

    /// The JSON of a command that must succeed, and what it wrote to standard error.
    #[track_caller]
    pub(crate) fn ok_and_warned(&self, line: &str) -> (Value, String) {
        let Output { status, stdout, stderr } = self.start(line).finish();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{stdout}{stderr}");
        (serde_json::from_str(&stdout).unwrap(), stderr)
    }

    /// The message of a command that must fail with `code`. It is one sentence, with a next step.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, line: &str) -> String {
        let error = &self.start(line).json(code)["error"];
        let kinds =
            ["failed", "usage", "not_found", "unavailable", "invalid_blob", "insufficient_funds"];
        assert_eq!(error["kind"], kinds[code as usize - 1]);
        let message = text(&error["message"]);
        assert!(
            message.contains("; ") && !message.contains('\n') && !message.contains(". "),
            "{message}"
        );
        message
    }

    pub(crate) fn write(&self, name: impl AsRef<OsStr>, data: &[u8]) {
        fs::write(self.path(name.as_ref()), data).unwrap();
    }

    /// Writes text files, and makes the folders that they need.
    pub(crate) fn write_tree(&self, files: &[(&str, &str)]) {
        for (name, text) in files {
            fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
            self.write(name, text.as_bytes());
        }
    }

    /// Stores `data`, and returns its ID.
    #[track_caller]
    pub(crate) fn store(&self, data: &[u8], options: &str) -> String {
        self.write("input", data);
        text(&self.ok(&format!("store input {options}"))[0]["id"])
    }

    #[track_caller]
    pub(crate) fn assert_reads(&self, id: &str, options: &str, data: &[u8]) {
        let output = Running::start(&mut self.command(&format!("read {id} {options}"))).finish();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert!(output.stdout == data, "{id} read back as other bytes");
    }

    pub(crate) fn shards_held(&self, id: &str) -> u64 {
        self.ok(&format!("status {id}"))["shards_held"].as_u64().unwrap()
    }

    pub(crate) fn node(&self, index: usize) -> Value {
        self.ok("testnet status")["nodes"][index].take()
    }

    pub(crate) fn pid(&self, index: usize) -> u64 {
        self.node(index)["pid"].as_u64().unwrap()
    }

    pub(crate) fn address(&self, index: usize) -> PeerAddress {
        text(&self.node(index)["address"]).parse().unwrap()
    }

    pub(crate) fn metrics(&self, index: usize) -> String {
        let url = text(&self.node(index)["metrics"]);
        block_on(async { http().get(url).send().await?.text().await }).unwrap()
    }

    /// The value of the metric whose line starts with `name`, or 0.
    pub(crate) fn metric(&self, index: usize, name: &str) -> u64 {
        let page = self.metrics(index);
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.map_or(0, |value| value.parse().unwrap())
    }

    pub(crate) fn folder(&self, index: usize) -> PathBuf {
        self.path(format!(".floe/testnet/node-{index}"))
    }

    /// What `node status` prints, without the time that it takes to start a process.
    pub(crate) fn status(&self, index: usize) -> NodeStatus {
        block_on(NodeFolder::open(&self.folder(index)).unwrap().status()).unwrap()
    }

    /// The blocks that a node's database takes. The file is sparse, so its length says little.
    pub(crate) fn disk_use(&self, index: usize) -> u64 {
        fs::metadata(self.folder(index).join("data/slivers.redb")).unwrap().blocks() * 512
    }

    /// Waits until the index of each node that runs has what the chain has now.
    pub(crate) fn sync_nodes(&self) {
        for index in 0..self.network().bootstrap.len() {
            let folder = NodeFolder::open(&self.folder(index)).unwrap();
            eventually("the node catches up", || {
                block_on(async { folder.sync().await || folder.status().await.is_err() })
            });
        }
    }

    /// Waits until a node has this many blobs, and nothing left to heal.
    #[track_caller]
    pub(crate) fn until_whole(&self, index: usize, blobs: usize) -> NodeStatus {
        let mut status = NodeStatus::default();
        eventually(&format!("node {index} has {blobs} whole blobs"), || {
            status = self.status(index);
            status.blobs == blobs as u64 && status.backlog == 0
        });
        status
    }

    /// Stores the first blobs of a testnet, and waits until each of its nodes has them: a writer
    /// leaves behind a node that is slow.
    pub(crate) fn fill(&self, seeds: Range<u64>, len: usize) -> Vec<BlobId> {
        let ids = self.store_many(seeds, len, 1);
        self.until_all_whole(ids.len());
        ids
    }

    #[track_caller]
    pub(crate) fn until_all_whole(&self, blobs: usize) {
        for index in 0..self.network().bootstrap.len() {
            self.until_whole(index, blobs);
        }
    }

    /// Stores `noise(seed, len)` for each seed through the library, and returns the IDs.
    pub(crate) fn store_many(&self, seeds: Range<u64>, len: usize, epochs: u32) -> Vec<BlobId> {
        let client = &self.client();
        block_on(async {
            let store = |seed| async move {
                let blob = client.encode(noise(seed, len).into()).await.unwrap();
                client.store(&blob, StoreOptions::for_epochs(epochs)).await.unwrap();
                blob.id()
            };
            stream::iter(seeds).map(store).buffered(8).collect().await
        })
    }

    pub(crate) fn network(&self) -> NetworkFile {
        NetworkFile::load(&self.path(".floe/testnet/network.toml")).unwrap()
    }

    /// A client with the testnet's wallet.
    pub(crate) fn client(&self) -> Client {
        let network = self.network();
        let wallet = Wallet::load(network.wallet.as_ref().unwrap()).unwrap();
        block_on(async { Client::new(&network).unwrap().with_wallet(wallet) })
    }

    pub(crate) fn account(&self) -> Account {
        let network = self.network();
        let wallet = Wallet::load(network.wallet.as_ref().unwrap()).unwrap();
        Account::new(Chain::new(&network).unwrap(), wallet)
    }

    /// All that has been paid for storage: what both contracts hold beside the stake, and the gas that they
    /// have repaid.
    pub(crate) fn takings(&self) -> U256 {
        let (account, network) = (self.account(), self.network());
        let chain = account.chain();
        block_on(async {
            let staking = Contract::Staking.proxy(chain.parameters().await.unwrap());
            let held = chain.balance(network.contract).await.unwrap()
                + chain.balance(staking).await.unwrap();
            let nodes = chain.pools(account.address()).await.unwrap().len();
            held + gas_repaid(network.chain_rpc[0].as_str(), staking).await
                - U256::from(nodes as u128 * 100 * 10_u128.pow(18))
        })
    }

    /// Moves the clock into the epoch's last hour, where its end may catch an upload.
    pub(crate) fn move_near_epoch_end(&self) {
        let chain = self.account().chain().clone();
        block_on(async {
            let clock = chain.clock().await.unwrap();
            floe_testnet::DevChain::pass_time(&chain, clock.epoch_end - clock.now() - 3_500)
                .await
                .unwrap();
        });
    }

    /// The number of transactions that the testnet's wallet has sent.
    pub(crate) fn transactions(&self) -> u64 {
        let params = json!([self.account().address(), "latest"]);
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_getTransactionCount", "params": params });
        wei(&block_on(post(self.network().chain_rpc[0].as_str(), &request))["result"]).to()
    }

    /// Makes a funded wallet in the key file `name`.
    pub(crate) fn add_wallet(&self, name: &str) {
        let address = text(&self.ok(&format!("wallet new --key {name}"))["address"]);
        self.ok(&format!("wallet send {address} 5eth"));
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for entry in fs::read_dir(self.path(".floe/testnet")).into_iter().flatten().flatten() {
                if let Ok(log) = fs::read_to_string(entry.path().join("log")) {
                    eprintln!("--- {}\n{log}", entry.file_name().display());
                }
            }
        }
        let _ = self.command("testnet down").output();
    }
}
