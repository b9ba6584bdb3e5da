//! The launcher and the demo.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Home, eventually, is_alive, noise, signal, text};

fn pids(status: &Value) -> Vec<u64> {
    let nodes = status["nodes"].as_array().unwrap().iter().map(|node| &node["pid"]);
    nodes.chain([&status["chain_pid"]]).map(|pid| pid.as_u64().unwrap()).collect()
}

#[test]
fn the_demo_stores_on_all_kills_four_and_reads_back() {
    let home = Home::new();
    home.write("file", &noise(1, 1_000_000));
    let report = home.ok("demo file");
    assert_eq!(report["id"], home.ok("blob-id file")["id"]);
    assert_eq!((&report["shards_held"], &report["shards_left"]), (&1000.into(), &428.into()));
    assert_eq!(fs::read_dir(home.path("")).unwrap().count(), 1);
}

#[test]
fn testnets_run_side_by_side_resume_and_leave_nothing_behind() {
    let homes = [Home::with_testnet(4, 4), Home::with_testnet(2, 5)];
    let id = homes[0].store(b"only in the first", "");
    homes[1].fails(3, &format!("read {id} -o copy"));
    let status = homes[0].ok("testnet status");
    homes[1].assert_reads(
        &id,
        &format!("--network {}", text(&status["network"])),
        b"only in the first",
    );

    assert_eq!(pids(&homes[0].ok("testnet up --detach")), pids(&status));
    assert!(pids(&status).into_iter().all(is_alive));
    homes[0].ok("testnet down");
    assert!(!pids(&status).into_iter().any(is_alive));
    assert_eq!(homes[0].node(0)["running"], false);
    homes[0].fails(4, "info");
    assert_eq!(homes[1].ok("health")["shards_up"], 5);

    assert!(homes[0].fails(2, "testnet up --detach --nodes 3").contains("has 4 nodes"));
    assert!(homes[0].fails(2, "testnet start 4").contains("no node 4"));
    assert!(homes[0].fails(2, "testnet up --detach --dir .").contains("is in use"));
    assert!(homes[0].fails(2, "testnet status --dir nowhere").contains("floe testnet up"));
    homes[0].ok("testnet up --detach");
    homes[0].assert_reads(&id, "", b"only in the first");
}

#[test]
fn a_testnet_in_the_foreground_ends_on_ctrl_c_or_down() {
    let home = Home::new();
    for ending in [Some(Signal::INT), None] {
        let launcher = home.start("testnet up --nodes 3 --shards 4");
        eventually("the testnet serves", || launcher.has_printed());
        home.ok("testnet stop 1");
        let running = pids(&home.ok("testnet start 1"));
        match ending {
            Some(ending) => signal(launcher.pid(), ending),
            None => drop(home.ok("testnet down")),
        }
        assert_eq!(launcher.json(0)["epoch"], 1);
        assert!(!running.into_iter().any(is_alive));
    }
}

#[test]
fn ctrl_c_during_the_start_leaves_nothing_running_and_can_be_resumed() {
    let home = Home::new();
    let launcher = home.start("testnet up --nodes 7 --shards 7");
    let lock = home.path(".floe/testnet/chain/run.lock");
    let chain = || fs::read_to_string(&lock).ok()?.trim().parse::<u64>().ok();
    eventually("the chain has been started", || chain().is_some());
    signal(launcher.pid(), Signal::INT);
    launcher.finish();
    assert!(!is_alive(chain().unwrap()));
    home.fails(4, "info");
    home.ok("testnet up --detach");
    assert_eq!(home.ok("health")["shards_up"], 7);
}

#[test]
fn a_testnet_ends_when_its_launcher_is_killed_or_its_folder_is_removed() {
    let home = Home::new();
    let all =
        |status: &Value| [pids(status), vec![status["gateway_pid"].as_u64().unwrap()]].concat();
    let launcher = home.start("testnet up --nodes 2 --shards 4 --sector 0");
    eventually("the testnet serves", || launcher.has_printed());
    let id = home.store(b"kept", "");
    home.ok("testnet stop 1");
    let running = all(&home.ok("testnet start 1"));
    drop(launcher);
    eventually("its processes have ended", || !running.iter().copied().any(is_alive));

    let running = all(&home.ok("testnet up --detach"));
    home.assert_reads(&id, "", b"kept");
    fs::rename(home.path(".floe/testnet"), home.path("moved")).unwrap();
    assert_eq!(all(&home.ok("testnet status --dir moved")), running);
    eventually("the folder is removed", || fs::remove_dir_all(home.path("moved")).is_ok());
    eventually("its processes have ended", || !running.iter().copied().any(is_alive));
}
