//! Upgrading a running testnet of the released floe, one process at a time.
//!
//! `tools/test-upgrade.sh` builds that release and runs this.

use std::{
    env, fs,
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use serde_json::Value;

use crate::{
    challenges::verdicts,
    handover::Done,
    harness::{Home, Running, eventually, noise, text, wei},
};

const NODES: usize = 7;

/// One version of floe, on a home folder.
#[derive(Clone, Copy)]
struct Floe<'a> {
    home: &'a Home,
    is_released: bool,
}

impl Floe<'_> {
    fn command(self, line: &str) -> Command {
        let own = self.home.command(line);
        if !self.is_released {
            return own;
        }
        let mut released = Command::new(
            env::var("FLOE_RELEASED").expect("FLOE_RELEASED names the released binary"),
        );
        released.args(own.get_args()).current_dir(self.home.path(""));
        released.envs(own.get_envs().filter_map(|(name, value)| Some((name, value?))));
        released
    }

    #[track_caller]
    fn ok(self, line: &str) -> Value {
        Running::start(self.command(line).arg("--json")).json(0)
    }

    fn store(self, seed: u64) -> (String, Vec<u8>) {
        let (name, data) = (format!("blob-{seed}"), noise(seed, 1 << (8 + seed % 11)));
        self.home.write(&name, &data);
        (text(&self.ok(&format!("store {name} --epochs 20"))[0]["id"]), data)
    }

    fn assert_prints(self, line: &str, data: &[u8]) {
        let output = Running::start(&mut self.command(line)).finish();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        assert!(output.stdout == data, "{line} gave other bytes");
    }
}

#[test]
#[ignore = "it needs the released binary"]
fn a_released_testnet_is_upgraded_node_by_node_under_load() {
    let home = &Home::new();
    let both @ [old, new] = [true, false].map(|is_released| Floe { home, is_released });
    old.ok(&format!("testnet up --detach --nodes {NODES} --shards 28"));
    assert_eq!(new.ok("info")["contract_version"], 1);
    let blobs = Mutex::new(Vec::from_iter((0..12).map(|seed| old.store(seed))));
    home.write_tree(&[("site/index.html", "<p>"), ("site/a/note.txt", "note")]);
    let folder = text(&old.ok("quilt store site --epochs 20")["id"]);
    let insured = text(&old.ok("insure add blob-5 --value 1eth")["id"]);
    old.ok("stake 1 30eth");
    // A challenge of version 1 covers only the blobs of earlier epochs.
    old.ok("testnet next-epoch");

    let (is_done, is_writable) = (AtomicBool::new(false), Mutex::new(()));
    let (reads, writes) = thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let read = |count: usize| {
                let (id, data) = {
                    let blobs = blobs.lock().unwrap();
                    blobs[count / 2 % blobs.len()].clone()
                };
                both[count % 2].assert_prints(&format!("read {id}"), &data);
            };
            (0..).take_while(|_| !is_done.load(Relaxed)).map(read).count()
        });
        let writer = scope.spawn(|| {
            let write = |seed: u64| {
                let stored =
                    is_writable.lock().map(|_| both[seed as usize % 2].store(seed)).unwrap();
                // Reading it back gives others a turn with the lock.
                both[(seed as usize + 1) % 2]
                    .assert_prints(&format!("read {}", stored.0), &stored.1);
                blobs.lock().unwrap().push(stored);
            };
            (100..).take_while(|_| !is_done.load(Relaxed)).map(write).count()
        });
        let stop = Done(&is_done);
        let upgrade = |part: &str| {
            new.ok(&format!("testnet stop {part}"));
            new.ok(&format!("testnet start {part}"));
        };
        (0..3).for_each(|node| upgrade(&node.to_string()));

        // Three nodes are new and four are old, so every quorum has both. A newcomer then takes shards from both.
        old.ok("testnet challenge");
        assert_eq!(verdicts(home), ["passed"; NODES]);
        new.ok("testnet add");
        old.ok("testnet next-epoch");
        assert!(home.node(NODES)["shards"].as_u64() > Some(0));
        old.ok("testnet challenge");
        assert_eq!(verdicts(home), ["passed"; NODES + 1]);

        (3..NODES).for_each(|node| upgrade(&node.to_string()));
        upgrade("gateway");
        // Nothing can be paid for while the chain is down, but reads go on.
        drop(is_writable.lock().map(|_| upgrade("chain")));
        new.ok("testnet next-epoch");
        new.ok("testnet challenge");
        assert_eq!(verdicts(home), ["passed"; NODES + 1]);
        drop(stop);
        (reader.join().unwrap(), writer.join().unwrap())
    });
    println!("{reads} reads and {writes} writes went on meanwhile");
    assert!(reads > 0 && writes > 0);

    for (id, _) in blobs.into_inner().unwrap() {
        eventually("every shard has the blob", || home.shards_held(&id) == 28);
    }
    new.ok(&format!("quilt read {folder} -o copy"));
    assert_eq!(fs::read(home.path("copy/a/note.txt")).unwrap(), b"note");
    assert_eq!(new.ok(&format!("insure status {insured}"))["state"], "insured");
    new.assert_prints(&format!("insure get {insured}"), &noise(5, 1 << 13));
    assert_eq!(wei(&new.ok("nodes")[0]["stake"]), crate::world::eth(130));
}
