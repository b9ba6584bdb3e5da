//! A Tahoe-LAFS grid: an introducer, the storage nodes, and a client node that codes files and serves HTTP.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use super::{
    System,
    servers::{Servers, free_ports},
};
use crate::{
    harness::{block_on, http},
    measure::{curl, timed_output},
    round_trip::NODES,
};

pub(super) struct Tahoe {
    servers: Servers,
    url: String,
}

/// Makes the node `name` with a `create-…` command, and starts it.
fn add_node(servers: &mut Servers, name: &str, create: &str) {
    timed_output(servers.command(&format!("{create} {name}")));
    servers.start(&format!("run --allow-stdin-close {name}"));
}

/// The storage nodes that the client at `url` is connected to.
fn connected(url: &str) -> Option<usize> {
    let page = block_on(async { http().get(format!("{url}/?t=json")).send().await?.bytes().await });
    let status: Value = serde_json::from_slice(&page.ok()?).ok()?;
    let states = status["servers"].as_array()?.iter().map(|node| &node["connection_status"]);
    Some(states.filter(|state| *state == "connected").count())
}

impl Tahoe {
    pub(super) fn start(program: &Path) -> Self {
        let mut servers = Servers::new(program);
        let [web_port, introducer_port, ports @ ..] = free_ports::<{ NODES + 2 }>();
        let listen = |port: u16| {
            format!("--port=tcp:{port}:interface=127.0.0.1 --location=tcp:127.0.0.1:{port}")
        };
        let create = format!("create-introducer {}", listen(introducer_port));
        add_node(&mut servers, "introducer", &create);
        let address_file = servers.path("introducer/private/introducer.furl");
        let address = || fs::read_to_string(&address_file).unwrap_or_default();
        servers.until("Tahoe's introducer has an address", || !address().is_empty());

        let join = format!("--introducer={}", address().trim());
        for port in ports {
            let create = format!("create-node {join} {} --webport=none", listen(port));
            add_node(&mut servers, &format!("storage-{port}"), &create);
        }
        let create = format!(
            "create-client {join} --webport=tcp:{web_port}:interface=127.0.0.1 \
             --shares-needed=3 --shares-total=10 --shares-happy={NODES}"
        );
        add_node(&mut servers, "client", &create);
        let url = format!("http://127.0.0.1:{web_port}");
        servers.until("Tahoe's client sees all nodes", || connected(&url) == Some(NODES));
        Self { servers, url }
    }
}

impl System for Tahoe {
    fn name(&self) -> String {
        "Tahoe-LAFS".into()
    }

    fn version(&self) -> String {
        timed_output(self.servers.command("--version")).1
    }

    fn guarantee(&self) -> &'static str {
        "The file is encrypted and coded into 10 shares, of which any 3 restore it. At least 7 nodes each \
         have a different share, but none has flushed it. The reader's own client node, which is running \
         already, checks every byte, so the storage nodes may lie."
    }

    fn store(&mut self, file: &Path) -> (f64, String) {
        let mut command = curl(&[]);
        command.arg("--upload-file").arg(file).arg(format!("{}/uri", self.url));
        timed_output(command)
    }

    /// An upload returns only when it has written all the shares that it will write.
    fn settle(&self) {}

    fn reader(&self, key: &str, copy: &Path) -> Command {
        let mut command = curl(&[]);
        command.arg("--output").arg(copy).arg(format!("{}/uri/{key}", self.url));
        command
    }
}
