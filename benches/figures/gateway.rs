//! A gateway process of a benchmark's own, which starts with no connections and an empty cache.

use std::{process::Command, thread::sleep, time::Duration};

use serde_json::Value;

use crate::harness::{Running, block_on, eventually, http, text};

/// A gateway that has received nothing for this long is taken to have finished reading ahead.
const QUIET: Duration = Duration::from_secs(1);

/// It is killed if dropped.
pub(crate) struct Gateway {
    url: String,
    _process: Running,
}

impl Gateway {
    /// Starts one on a free port of `host`. `floe` makes a command of its words.
    pub(crate) fn start(floe: impl Fn(&str) -> Command, host: &str) -> Self {
        let process =
            Running::start(&mut floe(&format!("gateway --read-only --bind {host}:0 --json")));
        let report = || serde_json::from_str::<Value>(&process.printed());
        eventually("the gateway serves", || report().is_ok());
        Self { url: text(&report().unwrap()["gateway"]), _process: process }
    }

    pub(crate) fn blob_url(&self, id: &str) -> String {
        format!("{}/v1/blobs/{id}", self.url)
    }

    /// The bytes that it has received from nodes, with all that it is still reading ahead.
    pub(crate) fn downloaded(&self) -> u64 {
        let count = || {
            let request = http().get(format!("{}/metrics", self.url));
            let page = block_on(async { request.send().await?.text().await }).unwrap();
            let name = "floe_gateway_node_received_bytes_total ";
            page.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap()
        };
        let mut bytes = count();
        eventually("the gateway stops downloading", || {
            sleep(QUIET);
            std::mem::replace(&mut bytes, count()) == bytes
        });
        bytes
    }
}
