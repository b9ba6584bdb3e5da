//! Floe beside Garage and Tahoe-LAFS, each with seven nodes on this machine.
//!
//! Each timed step is one whole client process: `floe`, or curl for the peers. A store takes a file of new
//! random bytes, and a read makes a new file. `tools/install-peers.sh` installs the peers.

pub(crate) mod garage;
pub(crate) mod servers;
mod tahoe;

use std::{path::Path, process::Command, thread::sleep, time::Duration};

use self::{garage::Garage, tahoe::Tahoe};
use crate::{
    files::{check_and_remove, write_random},
    harness::{Home, text},
    measure::{curl, median, print_header, timed_output, warm_memory},
    round_trip::NODES,
};

/// Names, lengths, and how often all take their turn. The median counts.
const SIZES: [(&str, usize, usize); 4] = [
    ("1 KiB", 1 << 10, 15),
    ("1 MiB", 1 << 20, 15),
    ("32 MiB", 32 << 20, 7),
    ("256 MiB", 256 << 20, 5),
];
/// Time for the small messages that follow a request, such as gossip and the last copy of an index entry.
const PAUSE: Duration = Duration::from_millis(100);

/// A running storage system.
trait System {
    fn name(&self) -> String;

    fn version(&self) -> String;

    /// What holds when a store returns, and whom a reader has to trust.
    fn guarantee(&self) -> &'static str;

    /// Stores a file. Gives the seconds, and the key that reads it.
    fn store(&mut self, file: &Path) -> (f64, String);

    /// Waits for the work that goes on after a store has returned.
    fn settle(&self);

    /// The command that reads `key` into the file `copy`.
    fn reader(&self, key: &str, copy: &Path) -> Command;
}

struct Floe {
    home: Home,
    blobs: usize,
}

impl System for Floe {
    fn name(&self) -> String {
        "Floe".into()
    }

    fn version(&self) -> String {
        timed_output(self.home.command("--version")).1
    }

    fn guarantee(&self) -> &'static str {
        "Nodes with over two thirds of the shards have checked their slivers against the ID, flushed them \
         and signed, and the chain has their certificate. The rest follow in the background. A reader \
         checks every byte, and nodes with up to a third of the shards may lie."
    }

    fn store(&mut self, file: &Path) -> (f64, String) {
        let mut command = self.home.command("store --json");
        command.arg(file);
        let (seconds, report) = timed_output(command);
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert_eq!(report[0]["outcome"], "stored");
        self.blobs += 1;
        (seconds, text(&report[0]["id"]))
    }

    fn settle(&self) {
        self.home.until_all_whole(self.blobs);
    }

    fn reader(&self, key: &str, copy: &Path) -> Command {
        let mut command = self.home.command(&format!("read {key} -o"));
        command.arg(copy);
        command
    }
}

/// Writes out what is waiting for the disk, so that nobody's flush pays for the writes of another.
fn prepare(len: usize) {
    rustix::fs::sync();
    sleep(PAUSE);
    warm_memory(len);
}

/// The seconds to store a new file, and to read it back.
fn turn(system: &mut dyn System, folder: &Path, len: usize) -> [f64; 2] {
    let (file, copy) = (folder.join("file"), folder.join("copy"));
    write_random(&file, len);
    prepare(len);
    let (storing, key) = system.store(&file);
    system.settle();
    prepare(len / 4);
    let (reading, _) = timed_output(system.reader(&key, &copy));
    check_and_remove(&copy, &file);
    [storing, reading]
}

pub(crate) fn run() {
    let [garage, tahoe] = ["garage", "tahoe"].map(servers::find);
    let mut systems: [Box<dyn System>; 4] = [
        Box::new(Floe { home: Home::with_testnet(NODES, 1000), blobs: 0 }),
        Box::new(Garage::start(&garage, None)),
        // Garage's manual suggests this for large files on a fast network.
        Box::new(Garage::start(&garage, Some("10MiB"))),
        Box::new(Tahoe::start(&tahoe)),
    ];
    print_header(["System", "Version", "When a store returns"]);
    let mut distinct = Vec::from_iter(&systems);
    distinct.dedup_by_key(|system| system.guarantee());
    for system in distinct {
        println!("| {} | {} | {} |", system.name(), system.version(), system.guarantee());
    }
    let mut version = curl(&[]);
    version.arg("--version");
    let version = timed_output(version).1;
    println!("\nThe peers' client is {}.", version.split(" (").next().unwrap());
    println!("In brackets is how many times as fast as that peer Floe is.\n");

    let folder = tempfile::tempdir().unwrap();
    let names = systems.each_ref().map(|system| system.name());
    print_header(["File", "Step"].into_iter().chain(names.iter().map(String::as_str)));
    for (size, len, rounds) in SIZES {
        let round = |_| systems.each_mut().map(|system| turn(&mut **system, folder.path(), len));
        let runs = Vec::from_iter((0..rounds).map(round));
        for (step, title) in ["store", "read"].into_iter().enumerate() {
            let seconds = |who: usize| median(runs.iter().map(|run| run[who][step]));
            let cell =
                |who| format!(" {:.3} s ({:.2}×) |", seconds(who), seconds(who) / seconds(0));
            let peers = String::from_iter((1..names.len()).map(cell));
            println!("| {size} | {title} | {:.3} s |{peers}", seconds(0));
        }
    }
}
