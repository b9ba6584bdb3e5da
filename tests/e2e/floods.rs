//! A node under floods from strangers. The `floods` benchmark has its memory.

use crate::{
    flood::{Abuse, Flood},
    harness::{Home, eventually, noise},
    writer::Writer,
};

/// Node 0 serves a new client, takes a write, and lets a wiped member in, which heals.
fn assert_served(home: &Home, old: &[u8], seed: u64) {
    let writer = Writer::new(home);
    writer.assert_holds(0, old);
    writer.certify_on(0..4, &writer.encode(noise(seed, 300_000)));
    home.ok("testnet wipe 1");
    home.ok("testnet start 1");
    home.until_whole(1, seed as usize + 1);
    assert!(home.status(1).regained_bytes > 0);
    eventually("the member is connected to the flooded node too", || home.status(1).peers == 3);
}

#[test]
fn a_flooded_node_serves_its_committee_and_an_honest_client() {
    let (home, data) = (Home::with_testnet(4, 4), noise(0, 390_000));
    let id = home.store(&data, "").parse().unwrap();
    home.until_all_whole(1);
    let pid = home.pid(0);

    let flood = Flood::start(&home, Abuse::Connections, 1030, 0);
    eventually("the node has no room for all", || flood.connections() > 1024 && flood.closed() > 0);
    assert_served(&home, &data, 1);
    drop(flood);

    let abuses = [Abuse::MuteStreams, Abuse::SlowSenders, Abuse::SlowReaders(id)];
    let floods = abuses.map(|abuse| Flood::start(&home, abuse, 20, 50));
    let [gossip, records] = [(Abuse::Gossip, 1), (Abuse::Records, 16)]
        .map(|(abuse, streams)| Flood::start(&home, abuse, 4, streams));
    eventually("the floods are under way", || {
        floods.iter().all(|flood| flood.streams() >= 1000) && gossip.streams() > 4
    });
    eventually("a stranger with many records is thrown out", || records.closed() > 0);
    assert_served(&home, &data, 2);
    assert_eq!(home.pid(0), pid);
}
