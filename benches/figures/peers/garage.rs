//! A Garage cluster that keeps three copies and flushes them. Its first node serves S3.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use super::{
    System,
    servers::{Servers, free_ports},
};
use crate::{
    harness::noise,
    measure::{curl, timed_output},
    round_trip::NODES,
    s3_client::S3,
};

const COPIES: u64 = 3;
/// Garage keeps a shorter object in its metadata, and makes no block of it.
const INLINE_LIMIT: u64 = 3072;

pub(crate) struct Garage {
    servers: Servers,
    block_size: Option<&'static str>,
    bucket_url: String,
    /// The S3 key, as `ID:SECRET`.
    credentials: String,
    objects: usize,
    /// The bytes in one copy of all blocks.
    block_bytes: u64,
}

fn random_hex(len: usize) -> String {
    alloy::hex::encode(noise(rand::random(), len))
}

/// The bytes of all finished blocks under a folder. Each is a file that is named by its hash alone.
fn block_bytes(folder: &Path) -> u64 {
    let bytes = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => block_bytes(&entry.path()),
        Ok(found) if entry.file_name().len() == 64 => found.len(),
        _ => 0,
    };
    fs::read_dir(folder).unwrap().flatten().map(bytes).sum()
}

/// Writes each node's settings and starts it. Gives the port for S3.
fn start_nodes(servers: &mut Servers, nodes: usize, block_size: Option<&str>) -> u16 {
    let ([s3_port, ports @ ..], secret) = (free_ports::<{ NODES + 1 }>(), random_hex(32));
    let block_size = block_size.map(|size| format!("block_size = '{size}'")).unwrap_or_default();
    for (node, port) in ports.into_iter().take(nodes).enumerate() {
        let s3 = (node == 0).then(|| format!("api_bind_addr = '127.0.0.1:{s3_port}'"));
        let settings = format!(
            "metadata_dir = '{node}/metadata'
            data_dir = '{node}/data'
            replication_factor = {}
            metadata_fsync = true
            data_fsync = true
            compression_level = 'none'
            {block_size}
            rpc_secret = '{secret}'
            rpc_bind_addr = '127.0.0.1:{port}'
            rpc_public_addr = '127.0.0.1:{port}'
            [s3_api]
            s3_region = 'garage'
            {}",
            COPIES.min(nodes as u64),
            s3.unwrap_or_default()
        );
        fs::write(servers.path(&format!("{node}.toml")), settings).unwrap();
        servers.start(&format!("-c {node}.toml server"));
    }
    s3_port
}

impl Garage {
    /// Starts a cluster with blocks of the given size, or else of the default of 1 MiB.
    pub(crate) fn start(program: &Path, block_size: Option<&'static str>) -> Self {
        Self::with_nodes(program, NODES, block_size)
    }

    /// The same with fewer nodes. A single one keeps a single copy.
    pub(crate) fn with_nodes(
        program: &Path,
        nodes: usize,
        block_size: Option<&'static str>,
    ) -> Self {
        let mut servers = Servers::new(program);
        let s3_port = start_nodes(&mut servers, nodes, block_size);
        let command = |node: usize, line: &str| servers.command(&format!("-c {node}.toml {line}"));
        let ask = |node: usize, line: &str| timed_output(command(node, line)).1;
        let health = |node: usize| {
            let output = command(node, "json-api GetClusterHealth").output().unwrap();
            serde_json::from_slice::<Value>(&output.stdout).ok()
        };
        for node in 0..nodes {
            servers.until("a Garage node answers", || health(node).is_some());
            let address = ask(node, "node id --quiet");
            for earlier in 0..node {
                ask(earlier, &format!("node connect {address}"));
            }
            let (id, _) = address.split_once('@').unwrap();
            ask(0, &format!("layout assign --zone here --capacity 100G {id}"));
        }
        ask(0, "layout apply --version 1");
        for node in 0..nodes {
            servers.until("a Garage node has the layout and sees all others", || {
                health(node).is_some_and(|health| health["storageNodesUp"] == nodes)
            });
        }
        let (key, secret) = (format!("GK{}", random_hex(12)), random_hex(32));
        ask(0, "bucket create files");
        ask(0, &format!("key import --yes {key} {secret}"));
        ask(0, &format!("bucket allow --read --write files --key {key}"));
        Self {
            servers,
            block_size,
            bucket_url: format!("http://127.0.0.1:{s3_port}/files"),
            credentials: format!("{key}:{secret}"),
            objects: 0,
            block_bytes: 0,
        }
    }

    /// A client of its bucket, which is called `files`.
    pub(crate) fn client(&self) -> S3 {
        let (access_key, secret_key) = self.credentials.split_once(':').unwrap();
        let key = serde_json::json!({ "access_key": access_key, "secret_key": secret_key });
        S3 { region: "garage", ..S3::new(self.bucket_url.trim_end_matches("/files"), &key) }
    }

    /// A signed request for an object. The signature leaves out the body, so neither side hashes it for that.
    fn request(&self, key: &str) -> Command {
        let mut command = curl(&[]);
        command.args(["--aws-sigv4", "aws:amz:garage:s3", "--user", &self.credentials]);
        command.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        command.arg(format!("{}/{key}", self.bucket_url));
        command
    }
}

impl System for Garage {
    fn name(&self) -> String {
        self.block_size.map_or("Garage".into(), |size| format!("Garage, blocks of {size}"))
    }

    /// conda-forge's build reports only a commit, so the release is taken from the package's record.
    fn version(&self) -> String {
        let reported = timed_output(self.servers.command("--version")).1;
        let reported = reported.split(" [").next().unwrap();
        let records = fs::read_dir(self.servers.program().with_file_name("../conda-meta"));
        let release = records.into_iter().flatten().flatten().find_map(|record| {
            let name = record.file_name().into_string().ok()?;
            Some(name.strip_prefix("garage-")?.split_once('-')?.0.to_owned())
        });
        release.map_or(reported.into(), |release| format!("{reported}, release {release}"))
    }

    fn guarantee(&self) -> &'static str {
        "Two of the three nodes for each block have flushed it, and two have committed the metadata, \
         though a power cut may undo a node's last commit. The third copy follows in the background. A \
         node checks a block against its hash when it reads its own disk, but the nodes trust one \
         another, and the client trusts them."
    }

    fn store(&mut self, file: &Path) -> (f64, String) {
        let (key, len) = (self.objects.to_string(), fs::metadata(file).unwrap().len());
        self.objects += 1;
        if len >= INLINE_LIMIT {
            self.block_bytes += len;
        }
        let mut command = self.request(&key);
        command.arg("--upload-file").arg(file);
        (timed_output(command).0, key)
    }

    fn settle(&self) {
        let held = |node: usize| block_bytes(&self.servers.path(&format!("{node}/data")));
        self.servers.until("Garage has three copies of each block", || {
            (0..NODES).map(held).sum::<u64>() >= COPIES * self.block_bytes
        });
    }

    fn reader(&self, key: &str, copy: &Path) -> Command {
        let mut command = self.request(key);
        command.arg("--output").arg(copy);
        command
    }
}
