//! Many small files in one command, as blobs and as a quilt, and as blobs with the binary of a release.

use std::{fs, path::Path, process::Command};

use floe_proto::U256;
use serde_json::Value;

use crate::{
    arguments::ARGUMENTS,
    gas::GAS_PRICE,
    harness::{Home, noise, wei},
    measure::{print_header, timed},
    round_trip::NODES,
};

const FILES: u64 = 1000;

/// A testnet that one binary runs, and the files. The same binary stops it when this is dropped.
struct Testnet<'a> {
    program: &'a Path,
    home: Home,
}

impl<'a> Testnet<'a> {
    fn start(program: &'a Path) -> Self {
        let testnet = Self { program, home: Home::new() };
        timed(testnet.command(&format!("testnet up --detach --nodes {NODES} --sector 0")));
        fs::create_dir(testnet.home.path("in")).unwrap();
        (0..FILES).for_each(|seed| testnet.home.write(format!("in/{seed}"), &noise(seed, 1 << 10)));
        testnet
    }

    /// What [`Home::command`] makes, with this testnet's binary.
    fn command(&self, line: &str) -> Command {
        let (model, mut command) = (self.home.command(line), Command::new(self.program));
        command.args(model.get_args()).current_dir(self.home.path(""));
        for (name, value) in model.get_envs() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command
    }

    /// Runs a command that stores all files, prints its row, and gives its seconds.
    fn measure(&self, name: &str, line: &str) -> f64 {
        let balance = || wei(&timed(self.command("wallet balance")).1["balance"]);
        let before = balance();
        let (seconds, report) = timed(self.command(line));
        let all: Vec<Value> = report.as_array().cloned().unwrap_or_else(|| vec![report]);
        assert!(all.iter().all(|blob| blob["outcome"] == "stored"));
        let cost: U256 = all.iter().map(|blob| wei(&blob["cost"])).sum();
        let billed: u64 = all.iter().map(|blob| blob["stored_size"].as_u64().unwrap()).sum();
        let gas = (before - balance() - cost) / U256::from(GAS_PRICE);
        println!(
            "| {name} | {seconds:.1} s | {:.1} | {:.1} MB | {:.2} M |",
            FILES as f64 / seconds,
            billed as f64 / 1e6,
            gas.to::<u64>() as f64 / 1e6
        );
        seconds
    }
}

impl Drop for Testnet<'_> {
    fn drop(&mut self) {
        let _ = self.command("testnet down").output();
    }
}

pub(crate) fn run() {
    let names = String::from_iter((0..FILES).map(|number| format!(" in/{number}")));
    let as_blobs = format!("store {names}");
    print_header(["1,000 files of 1 KiB", "Time", "Files a second", "Billed", "Gas"]);

    let testnet = Testnet::start(Path::new(env!("CARGO_BIN_EXE_floe")));
    let seconds = testnet.measure("as blobs", &as_blobs);
    testnet.home.until_all_whole(FILES as usize);
    testnet.measure("as one quilt", "quilt store in");
    drop(testnet);

    if let Some(released) = &ARGUMENTS.released {
        let before = Testnet::start(released).measure("as blobs, with the release", &as_blobs);
        println!("\nAs blobs, that is {:.1} times as fast as the release.", before / seconds);
    }
}
