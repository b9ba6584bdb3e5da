//! The S3 server, as a process on a testnet.

mod access;
mod clients;
mod durability;
mod money;
mod operations;
mod takeover;

use serde_json::Value;

use crate::{
    harness::{Home, Running, block_on, eventually, http, text},
    s3_client::S3,
};

const VERSIONED: &str =
    "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";

/// A client of the testnet's own server.
fn of_testnet(home: &Home) -> S3 {
    let server = &home.ok("testnet status")["s3"];
    S3::new(&text(&server["endpoint"]), server)
}

/// A server on a folder of its own, with the testnet's access key. It is killed when it is dropped.
struct Server {
    process: Running,
    s3: S3,
}

impl Server {
    #[track_caller]
    fn start(home: &Home, folder: &str, options: &str) -> Self {
        let key = &home.ok("testnet status")["s3"];
        let mut command =
            home.command(&format!("s3 serve --json --dir {folder} --bind 127.0.0.1:0 {options}"));
        command
            .env("FLOE_S3_ACCESS_KEY", text(&key["access_key"]))
            .env("FLOE_S3_SECRET_KEY", text(&key["secret_key"]));
        let process = Running::start(&mut command);
        eventually("the server listens", || process.printed().ends_with('\n'));
        let report: Value = serde_json::from_str(&process.printed()).unwrap();
        let endpoint = report["endpoint"].as_str().unwrap_or_else(|| panic!("{report}"));
        Self { s3: S3::new(endpoint, key), process }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.s3.endpoint, self.process.warned());
        }
    }
}

#[track_caller]
fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// A metric of the server with this status.
#[track_caller]
fn metric(status: &Value, name: &str) -> u64 {
    let page = block_on(async { http().get(text(&status["metrics"])).send().await?.text().await })
        .unwrap();
    let value = page
        .lines()
        .find_map(|line| line.strip_prefix("floe_s3_")?.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}

/// What the chain bills the testnet's wallet for.
fn bill(home: &Home) -> u64 {
    let client = home.client();
    block_on(async {
        let shards = client.chain().unwrap().parameters().await.unwrap().shards;
        let live = client.list().await.unwrap().into_iter().filter(|own| own.state.is_live());
        live.map(|own| floe_codec::Layout::new(shards, own.length).unwrap().stored_size()).sum()
    })
}
