//! What floods from strangers cost a node, and an honest reader.

use std::{thread::sleep, time::Duration};

use floe_codec::Axis;

use crate::{
    flood::{Abuse, Flood},
    harness::{Home, noise},
    measure::{median, memory},
    writer::Writer,
};

const STRANGERS: usize = 1200;
const BUILD_UP: Duration = Duration::from_secs(20);

pub(crate) fn run() {
    println!(
        "| Flood | Connections | Streams | The node's peak | A new client's fetch |\n|---|---|---|---|---|"
    );
    type Kind = fn(floe_codec::BlobId) -> Abuse;
    let kinds: [(&str, Kind, usize, usize); 7] = [
        ("none", |_| Abuse::Connections, 0, 0),
        ("idle connections", |_| Abuse::Connections, STRANGERS, 0),
        ("streams that say nothing", |_| Abuse::MuteStreams, STRANGERS, 64),
        ("requests that never end", |_| Abuse::SlowSenders, STRANGERS, 8),
        ("answers that are never read", Abuse::SlowReaders, STRANGERS, 8),
        ("gossip", |_| Abuse::Gossip, STRANGERS, 1),
        ("Kademlia records", |_| Abuse::Records, STRANGERS, 4),
    ];
    for (name, abuse, strangers, streams) in kinds {
        let home = Home::with_testnet(4, 100);
        let id = home.store(&noise(0, 16 << 20), "").parse().unwrap();
        home.until_all_whole(1);
        let (pid, flood) = (home.pid(0), Flood::start(&home, abuse(id), strangers, streams));
        sleep(BUILD_UP);
        let fetch = median((0..5).map(|_| {
            let (writer, start) = (Writer::new(&home), std::time::Instant::now());
            writer.fetch(0, id, Axis::Primary).unwrap();
            start.elapsed().as_secs_f64()
        }));
        let peak = memory(pid, "VmHWM").unwrap();
        println!(
            "| {name} | {} | {} | {peak} MiB | {fetch:.2} s |",
            flood.connections(),
            flood.streams()
        );
    }
}
