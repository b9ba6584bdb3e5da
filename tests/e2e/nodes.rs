//! A node as its operator runs it.

use std::{
    collections::{HashMap, hash_map::Entry},
    fs,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
};

use floe_proto::PeerAddress;
use floe_storage::NodeFolder;
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::harness::{Home, RUNTIME, Running, block_on, eventually, noise, signal, text, wei};

#[test]
fn an_operator_makes_registers_runs_and_stops_a_node() {
    let home = Home::with_testnet(4, 4);
    assert!(home.metrics(0).contains("floe_challenges_total{result=\"failed\"} 0"));
    home.add_wallet("operator.key");
    assert!(home.fails(2, "node run --dir mine").contains("floe node init"));
    let made =
        home.ok("node init --dir mine --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0");
    let key = fs::read(home.path("mine/bls.key")).unwrap();
    assert!(home.fails(2, "node init --dir mine").contains("already"));
    assert_eq!(fs::read(home.path("mine/bls.key")).unwrap(), key);

    let register = |options: &str| format!("node register --dir mine --key operator.key {options}");
    assert!(home.fails(2, &register("--stake 5gwei")).contains("at least 1 eth"));
    assert!(home.fails(6, &register("--stake 6eth")).contains("needs 6.1 eth"));
    let mut other = home.network();
    (other.contract, other.bootstrap) = (home.account().address(), Vec::new());
    other.save(&home.path("other.toml")).unwrap();
    assert!(home.fails(2, &register("--network other.toml")).contains("another network"));
    other.contract = home.network().contract;
    other.save(&home.path("other.toml")).unwrap();
    assert!(home.fails(4, "store other.toml --network other.toml").contains("`bootstrap`"));
    assert!(home.fails(4, "insure add other.toml --value 1eth").contains("no sector takes"));
    assert_eq!(home.ok(&register("--stake 2eth"))["staked"], "2000000000000000000");
    assert_eq!(home.ok(&register("--stake 2eth --network other.toml"))["staked"], "0");
    assert!(home.fails(2, "node register --dir mine --gas 1eth").contains("operator is"));
    assert_eq!(
        wei(&home.ok("wallet balance --key mine/gas.key")["balance"]).to_string(),
        "100000000000000000"
    );

    let node = home.start("node run --dir mine");
    eventually("the node serves", || node.has_printed());
    let status = home.ok("node status --dir mine");
    assert_eq!((&status["peer_id"], &status["backlog"]), (&made["peer_id"], &0.into()));
    assert!(home.fails(1, "node run --dir mine").contains("another process"));
    signal(node.pid(), Signal::TERM);
    let address: PeerAddress = text(&node.json(0)["address"]).parse().unwrap();
    assert_eq!(address.peer.to_string(), made["peer_id"]);
    assert!(home.fails(4, "node status --dir mine").contains("floe node run"));
}

#[test]
fn nodes_that_have_moved_are_found_through_one_bootstrap_peer() {
    let home = Home::with_testnet(4, 4);
    let data = noise(1, 10_000);
    let id = home.store(&data, "");
    let before = [1, 2].map(|index| home.address(index));
    home.ok("testnet stop 1 2");
    let port = |address: &PeerAddress| address.to_string().split('/').nth(4).unwrap().to_owned();
    let _squatters =
        before.each_ref().map(|address| UdpSocket::bind(format!("127.0.0.1:{}", port(address))));

    // Neither new address is in any file, and the two start knowing only node 0's.
    let mut network = home.network();
    network.bootstrap = vec![home.address(0)];
    network.save(&home.path("one.toml")).unwrap();
    let _moved = [1, 2].map(|index| {
        let dir = format!(".floe/testnet/node-{index}");
        let settings = "network = '../../../one.toml'\nlisten = '/ip4/127.0.0.1/udp/0/quic-v1'\nmetrics = '127.0.0.1:0'";
        home.write(format!("{dir}/node.toml"), settings.as_bytes());
        home.start(&format!("node run --dir {dir}"))
    });
    eventually("every node knows every other", || {
        let health = home.ok("health --network one.toml");
        health["nodes"].as_array().unwrap().iter().all(|node| node["peers"] == 3)
    });
    let entry = home.address(3);
    home.ok("testnet stop 0");
    Home::new().assert_reads(&id, &format!("--peer {entry}"), &data);
    assert_eq!(home.ok("health")["writable"], true);
}

#[test]
fn a_node_does_not_open_its_data_for_another_network() {
    let home = Home::with_testnet(4, 4);
    home.store(b"kept", "");
    home.ok("testnet down");
    let mut network = home.network();
    network.contract = home.account().address();
    network.save(&home.path(".floe/testnet/network.toml")).unwrap();
    assert!(
        home.fails(1, "node run --dir .floe/testnet/node-0")
            .contains("holds data of the network at")
    );
}

/// Forwards what arrives at `public` to `target`, and its answers back, as a router does.
async fn forward(public: UdpSocket, target: SocketAddr) {
    public.set_nonblocking(true).unwrap();
    let public = Arc::new(tokio::net::UdpSocket::from_std(public).unwrap());
    let (mut flows, mut tasks, mut packet) = (HashMap::new(), JoinSet::new(), vec![0; 65_536]);
    while let Ok((len, from)) = public.recv_from(&mut packet).await {
        if let Entry::Vacant(flow) = flows.entry(from) {
            let inner = Arc::new(tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap());
            let (inner, public, mut packet) =
                (flow.insert(inner).clone(), public.clone(), packet.clone());
            tasks.spawn(async move {
                while let Ok(len) = inner.recv(&mut packet).await {
                    let _ = public.send_to(&packet[..len], from).await;
                }
            });
        }
        let _ = flows[&from].send_to(&packet[..len], target).await;
    }
}

#[test]
fn a_node_says_that_it_is_out_of_reach_until_its_announced_port_is_forwarded() {
    let home = Home::with_testnet(4, 4);
    let id = home.fill(0..1, 10_000)[0].to_string();
    let (inner, public) = (home.address(0).to_string(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let announced = format!("/ip4/127.0.0.1/udp/{}/quic-v1", public.local_addr().unwrap().port());
    let mut network = home.network();
    network.bootstrap = vec![home.address(1)];
    network.save(&home.path("one.toml")).unwrap();
    eventually("node 0 is found to be within reach", || home.status(0).reachable == Some(true));

    home.ok("testnet stop 0");
    let run = |address: &str| format!("node run --dir .floe/testnet/node-0 --announce {address}");
    assert!(home.fails(2, &run("/ip4/0.0.0.0/udp/1/quic-v1")).contains("that others reach"));
    let _node = home.start(&run(&announced));
    eventually("it says so", || {
        let status = block_on(NodeFolder::open(&home.folder(0)).unwrap().status());
        status.is_ok_and(|status| status.reachable == Some(false))
    });
    assert!(home.status(0).last_error.unwrap().contains(&announced));
    assert_eq!(home.ok(&format!("status {id} --network one.toml"))["shards_held"], 3);

    let target = format!("127.0.0.1:{}", inner.split('/').nth(4).unwrap()).parse().unwrap();
    let router = RUNTIME.spawn(forward(public, target));
    eventually("it is reached", || home.status(0).reachable == Some(true));
    assert_eq!(home.ok(&format!("status {id} --network one.toml"))["shards_held"], 4);
    router.abort();
}

#[test]
fn a_stranger_is_dialled_back_only_at_the_host_that_it_connects_from() {
    let home = Home::with_testnet(4, 4);
    let victim = UdpSocket::bind("127.0.0.2:0").unwrap();
    victim.set_nonblocking(true).unwrap();
    let elsewhere = format!("/ip4/127.0.0.2/udp/{}/quic-v1", victim.local_addr().unwrap().port());
    let verdict = |dir: &str, options: &str| {
        home.ok(&format!("node init --dir {dir} --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0 {options}"));
        let node = home.start(&format!("node run --dir {dir}"));
        eventually("the node serves", || node.has_printed());
        let reachable = || home.ok(&format!("node status --dir {dir}"))["reachable"].as_bool();
        eventually("members have answered", || reachable().is_some());
        reachable()
    };
    assert_eq!(verdict("honest", ""), Some(true));
    assert_eq!(verdict("lying", &format!("--announce {elsewhere}")), Some(false));
    assert!(victim.recv(&mut [0; 1]).is_err());
}

#[test]
fn names_work_for_bootstrap_announce_and_peer() {
    let home = Home::with_testnet(4, 4);
    let id = home.store(b"data", "");
    let named = |address: &str, start: &str| address.replace("/ip4/127.0.0.1", start);
    let address = home.address(0).to_string();
    for start in ["/dns/localhost", "/dns4/localhost"] {
        home.assert_reads(&id, &format!("--peer {}", named(&address, start)), b"data");
    }
    // The node listens on IPv4 alone.
    home.fails(4, &format!("read {id} -o copy --peer {}", named(&address, "/dns6/localhost")));

    let mut network = home.network();
    network.bootstrap = vec![named(&address, "/dns4/localhost").parse().unwrap()];
    network.save(&home.path("named.toml")).unwrap();
    home.store(b"more", "--network named.toml");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listen = format!("/ip4/127.0.0.1/udp/{}/quic-v1", socket.local_addr().unwrap().port());
    let announce = named(&listen, "/dns4/localhost");
    let options = format!(
        "--listen {listen} --announce {announce} --metrics 127.0.0.1:0 --network named.toml"
    );
    let made = text(&home.ok(&format!("node init --dir new {options}"))["address"]);
    assert!(made.starts_with(&announce), "{made}");
    drop(socket);
    let node = home.start("node run --dir new");
    eventually("the node serves", || node.has_printed());
    // Readers of the first release take only IP addresses in a record.
    assert!(node.printed().contains(&listen), "{}", node.printed());
    eventually("members reach it", || home.ok("node status --dir new")["reachable"] == true);
    home.assert_reads(&id, &format!("--peer {made}"), b"data");
}

#[test]
fn servers_raise_their_limit_of_open_files_or_warn() {
    let home = Home::with_testnet(1, 4);
    home.ok("node init --dir new --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0");
    for line in ["node run --dir new", "gateway --bind 127.0.0.1:0"] {
        let script = "ulimit -Sn 256 && ulimit -Hn 900 && exec \"$@\"";
        let server = Running::start(&mut home.through(&["sh", "-c", script, "sh"], line));
        eventually("it serves", || server.has_printed());
        let limits = fs::read_to_string(format!("/proc/{}/limits", server.pid())).unwrap();
        let files = limits.lines().find(|line| line.starts_with("Max open files")).unwrap();
        assert_eq!(files.split_whitespace().nth(3), Some("900"), "{files}");
        assert!(server.warned().contains("may open only 900 files"));
    }
}
