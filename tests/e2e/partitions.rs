//! Two nodes and a client beyond a line that is cut, and then long and lossy.

use std::{fs, time::Duration};

use floe_storage::NodeFolder;
use serde_json::Value;

use crate::{
    harness::{Home, Running, eventually, noise, text},
    namespace::{self, Far, Line},
};

const MINORITY: [usize; 2] = [5, 6];

#[test]
#[ignore = "needs iproute2, which .ci/run installs, and network namespaces"]
fn a_minority_certifies_nothing_and_all_converges_afterwards() {
    let own = "partitions::a_minority_certifies_nothing_and_all_converges_afterwards";
    namespace::inside(&["--ignored", "--exact", own], scenario);
}

fn scenario() {
    let (home, far) = (Home::with_testnet(7, 21), Far::new());
    let beyond = |line: &str| {
        Running::start(home.through(&["nsenter", "-t", &far.pid(), "-n"], line).arg("--json"))
    };
    let mut network = home.network();
    home.ok("testnet stop 5 6");
    let _minority = MINORITY.map(|index| {
        let mut folder = NodeFolder::open(&home.folder(index)).unwrap();
        let mut settings = folder.settings().clone();
        settings.listen = format!("/ip4/10.0.0.2/udp/400{index}/quic-v1").parse().unwrap();
        settings.metrics = format!("10.0.0.2:400{index}").parse().unwrap();
        let own = network.bootstrap.iter_mut().find(|peer| peer.peer == folder.peer_id()).unwrap();
        own.address = settings.listen.clone();
        folder.set_settings(settings).unwrap();
        let node = beyond(&format!("node run --dir .floe/testnet/node-{index}"));
        eventually("the node serves", || node.has_printed());
        node
    });
    network.save(&home.path(".floe/testnet/network.toml")).unwrap();
    let files = [0, 1, 2, 3].map(|seed| noise(seed, 200_000));
    let mut ids = vec![home.store(&files[0], "--epochs 5")];
    home.until_all_whole(1);

    // Both sides reach the chain, and only one has a quorum.
    far.set_line(Line { loss: [1.0, 0.0], ..Line::default() });
    home.write("far", &files[3]);
    let refusal = text(&beyond("store far").json(4)["error"]["message"]);
    assert!(refusal.contains("15 shards are needed and at most 6"), "{refusal}");
    ids.push(home.store(&files[1], "--epochs 5"));
    assert_eq!(home.ok("list --all").as_array().unwrap().len(), 2);
    assert_eq!(MINORITY.map(|index| home.status(index).blobs), [1, 1]);

    // The minority sees nothing of a blob, a new member and a handover.
    far.set_line(Line { loss: [1.0; 2], ..Line::default() });
    ids.push(home.store(&files[2], "--epochs 5"));
    home.ok("testnet add");
    home.ok("testnet next-epoch");
    home.assert_reads(&ids[0], "", &files[0]);

    far.set_line(Line { round_trip: Duration::from_millis(80), loss: [0.05; 2] });
    let mut stored = Value::Null;
    eventually("the write from beyond succeeds", || {
        stored = serde_json::from_slice(&beyond("store far").finish().stdout).unwrap();
        stored.is_array()
    });
    ids.push(text(&stored[0]["id"]));
    assert_eq!(home.ok("list --all").as_array().unwrap().len(), 4);
    for (id, data) in ids.iter().zip(&files) {
        eventually("every shard has the blob", || home.shards_held(id) == 21);
        beyond(&format!("read {id} -o copy")).json(0);
        assert!(fs::read(home.path("copy")).unwrap() == *data);
    }
}
