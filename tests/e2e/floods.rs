//! A node under floods from strangers. The `floods` benchmark has its memory.

use floe_codec::seal::Tree;
use floe_proto::wire::request;

use crate::{
    flood::{Abuse, Flood},
    harness::{Home, block_on, eventually, noise},
    world::eth,
    writer::Writer,
};

/// Node 0 serves a new client, takes a write, and lets a wiped member in, which can't heal without it.
fn assert_served(home: &Home, old: &[u8], seed: u64) {
    let writer = Writer::new(home);
    writer.assert_holds(0, old);
    writer.certify_on(0..4, &writer.encode(noise(seed, 300_000)));
    home.ok("testnet stop 2");
    home.ok("testnet wipe 1");
    home.ok("testnet start 1");
    home.until_whole(1, seed as usize + 1);
    assert!(home.status(1).regained_bytes > 0);
    home.ok("testnet start 2");
    eventually("the restarted member is connected to all", || home.status(2).peers == 3);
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

#[test]
fn a_stranger_who_begins_segments_and_sends_none_keeps_no_owner_from_delivering() {
    const LEN: usize = 2 << 20;
    let (home, data) = (Home::new(), noise(3, LEN));
    home.ok("testnet up --detach --nodes 1 --shards 4");
    let (account, peer) = (home.account(), home.address(0).peer);
    let roots = [Tree::of(data.as_chunks().0).root()];
    let file = block_on(account.add_insured(&roots, LEN as u64, eth(1), eth(1))).unwrap();
    let file = block_on(account.chain().insured_file(file)).unwrap().unwrap();
    let replica = file.replicas(0..1).next().unwrap();
    eventually("the replica has a sector", || {
        block_on(account.run_due()).unwrap();
        block_on(account.chain().replica(replica)).unwrap().is_some()
    });

    let (stranger, owner) = (Writer::new(&home), Writer::new(&home));
    let begin = |_| async {
        let mut channel = stranger.network.open(peer).await.unwrap();
        channel.send_request(request::Kind::Segment(replica.0)).await.unwrap();
        channel.receive_response().await.unwrap();
        channel
    };
    let _all_the_room = block_on(futures::future::join_all((0..(256 << 20) / LEN).map(begin)));
    block_on(owner.network.send_segment(peer, replica.0, data.into())).unwrap();
}
