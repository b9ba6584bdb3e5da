//! Insured files on a testnet, through the commands.

use std::fs;

use floe_chain::insurance::{SectorId, SectorState};
use floe_proto::U256;
use serde_json::{Value, json};

use crate::{
    harness::{Home, block_on, eventually, gas_since, noise, numbers, post, text, wei},
    world::eth,
};

fn testnet(nodes: usize) -> Home {
    Home::with_sectors(nodes, "--shards 10")
}

impl Home {
    pub(crate) fn with_sectors(nodes: usize, options: &str) -> Self {
        let home = Self::new();
        home.ok(&format!("testnet up --detach --nodes {nodes} --epoch 1000d {options}"));
        home
    }

    /// Deletes every replica of a file's first segment, while the nodes are stopped.
    pub(crate) fn destroy_first_segment(&self, id: &str, nodes: usize) {
        let status = self.ok(&format!("insure status {id}"));
        let first =
            status["replicas"].as_array().unwrap().iter().filter(|replica| replica["segment"] == 0);
        let names = Vec::from_iter(first.map(|replica| format!("replica-{}-", replica["replica"])));
        self.ok(&format!("testnet stop {}", numbers(0..nodes)));
        for entry in (0..nodes)
            .flat_map(|node| fs::read_dir(self.folder(node).join("data/sealed")).unwrap().flatten())
        {
            if names.iter().any(|name| entry.file_name().to_string_lossy().starts_with(name)) {
                fs::remove_file(entry.path()).unwrap();
            }
        }
        self.ok(&format!("testnet start {}", numbers(0..nodes)));
    }

    pub(crate) fn insure(&self, data: &[u8], value: &str) -> String {
        self.write("input", data);
        text(&self.ok(&format!("insure add input --value {value}"))["id"])
    }

    #[track_caller]
    pub(crate) fn assert_gets(&self, id: &str, data: &[u8]) {
        self.ok(&format!("insure get {id} -o output"));
        assert!(fs::read(self.path("output")).unwrap() == data);
    }

    /// The node of each replica. Node 0 has sector 1.
    pub(crate) fn holders(&self, id: &str) -> Vec<usize> {
        let node = |replica: &Value| replica["sector"].as_u64().unwrap() as usize - 1;
        self.ok(&format!("insure status {id}"))["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .map(node)
            .collect()
    }

    pub(crate) fn funds(&self) -> U256 {
        let account = self.account();
        block_on(account.chain().balance(account.address())).unwrap()
    }
}

#[test]
fn a_file_is_insured_past_a_silent_sector_outlives_it_and_is_paid_for_when_every_node_is_gone() {
    let (home, data) = (testnet(5), noise(1, 100_001));
    home.write("input", &data);
    let (before, offer) = (home.funds(), home.ok("insure add input --value 1eth --dry-run"));
    assert_eq!(
        (home.funds(), &offer["replicas"], &offer["thin_cover"]),
        (before, &4.into(), &false.into())
    );
    // With 48 replicas, a sector is drawn for none once in 45,000 times.
    let id = home.insure(&data, "12eth");
    assert!(home.holders(&id).contains(&4));
    let before = home.funds();
    let again = home.ok("insure add input --value 12eth");
    assert_eq!(
        (text(&again["id"]), &again["outcome"], home.funds()),
        (id.clone(), &"already_paid".into(), before)
    );

    home.ok("testnet advance 1m");
    home.ok("testnet stop 4");
    let sent = home.transactions();
    let second = home.insure(&noise(2, 3000), "12eth");
    let holders = home.holders(&second);
    assert!(
        home.transactions() == sent + 1 && holders.len() == 48 && !holders.contains(&4),
        "{holders:?}"
    );
    home.assert_gets(&id, &data);
    // It is back for the next round and proves all that it holds, but it loses that round's rent all the same.
    home.ok("testnet start 4");
    home.ok("testnet advance 6h");
    let takes_files = |sector: &Value| sector["takes_files"] == true;
    assert_eq!(
        Vec::from_iter(home.ok("sector list").as_array().unwrap().iter().map(takes_files)),
        [true, true, true, true, false]
    );
    home.ok("testnet stop 4");
    home.ok("testnet advance 36h");
    let holders = home.holders(&id);
    assert!(holders.len() == 48 && !holders.contains(&4), "{holders:?}");
    assert_eq!(home.ok("sector list")[4]["state"], "confiscated");
    home.assert_gets(&id, &data);

    home.ok("testnet stop 0 1 2 3");
    home.fails(4, &format!("insure get {id} -o output"));
    let before = home.funds();
    home.fails(4, "insure add input --value 1eth");
    assert_eq!(home.funds(), before);
    home.ok("testnet advance 2d");
    let status = home.ok(&format!("insure status {id}"));
    assert_eq!((&status["state"], wei(&status["paid_out"])), (&"lost".into(), eth(12)));
    assert!(home.funds() > before + eth(23));
    home.fails(3, &format!("insure get {id} -o output"));
}

#[test]
fn replicas_move_unsealed_and_come_back_after_a_wipe_and_seeds_come_from_the_coin() {
    let (home, data) = (Home::new(), noise(2, 50_000));
    home.ok("testnet up --detach --nodes 4 --shards 10 --epoch 30d");
    let (id, chain) = (home.insure(&data, "10eth"), home.account().chain().clone());
    let is_block_hash = || {
        block_on(async {
            let (url, seed) = (
                home.network().chain_rpc[0].to_string(),
                U256::from_be_bytes(chain.cover().await.unwrap().seed.unwrap().0),
            );
            for number in 0..=gas_since(&url, u64::MAX).await.0 {
                let request = json!({ "id": 1, "method": "eth_getBlockByNumber", "params": [U256::from(number), false] });
                if wei(&post(&url, &request).await["result"]["hash"]) == seed {
                    return true;
                }
            }
            false
        })
    };
    home.ok("testnet advance 1m");
    let has_key = || {
        block_on(chain.clock()).is_ok_and(|clock| {
            clock.rounds.unwrap().key_fixed_at.is_some_and(|time| time < clock.time)
        })
    };
    assert!(!has_key() && is_block_hash());
    home.ok("testnet advance 31h");
    let work = || {
        (1..4).map(|node| home.status(node)).fold([0; 2], |sum, status| {
            [sum[0] + status.replicas_copied, sum[1] + status.replicas_sealed]
        })
    };
    let (moving, before) =
        (home.holders(&id).iter().filter(|node| **node == 0).count() as u64, work());
    home.ok("sector disable 1");
    home.ok("testnet advance 6h");
    assert!(
        work()[0] > before[0]
            && work().iter().sum::<u64>() >= before.iter().sum::<u64>() + moving - 1,
        "{before:?} {:?}",
        work()
    );
    home.ok("testnet wipe 2");
    home.ok("testnet start 2");
    home.ok("testnet advance 3d");
    assert!(has_key() && !is_block_hash());
    let holders = home.holders(&id);
    assert!(holders.len() == 40 && !holders.contains(&0), "{holders:?}");
    assert_eq!(home.ok("sector disable 1")["state"], "closed");
    eventually("node 0 has cleared its disk", || {
        fs::read_dir(home.folder(0).join("data/sealed")).unwrap().count() == 0
    });
    let (cover, sector) = block_on(async {
        (chain.cover().await.unwrap(), chain.sector(SectorId(3)).await.unwrap())
    });
    assert_eq!((sector.proven_in, sector.standing), (cover.round, SectorState::Active));
    home.assert_gets(&id, &data);
}

#[test]
fn add_and_get_go_on_after_a_kill_and_a_segment_with_no_replica_left_is_rebuilt() {
    let (home, data) = (Home::with_sectors(4, "--shards 4 --sector 48MiB"), noise(4, 11 << 20));
    home.write("input", &data);
    let sent = home.transactions();
    let adding = home.start("insure add input --value 1eth");
    eventually("a replica is sealed", || (0..4).any(|node| home.status(node).replicas > 0));
    drop(adding);
    let id = text(&home.ok("insure add input --value 1eth")["id"]);
    assert_eq!((&*id, home.transactions(), home.holders(&id).len()), ("1", sent + 1, 36));

    let (folder, getting) =
        (home.path(".output.floe-partial-1"), home.start("insure get 1 -o output"));
    let is_whole = |entry: fs::DirEntry| {
        entry.file_name().to_string_lossy().starts_with("segment")
            && entry.metadata().is_ok_and(|found| found.len() > 11 << 20 >> 3)
    };
    eventually("segments have arrived", || {
        fs::read_dir(&folder).into_iter().flatten().flatten().any(is_whole)
            || home.path("output").exists()
    });
    drop(getting);
    let was_cut_short = folder.exists();
    let received = home.ok("insure get 1 -o output")["bytes_received"].as_u64().unwrap();
    assert!(fs::read(home.path("output")).unwrap() == data && !folder.exists());
    assert!(!was_cut_short || received < 11 << 20, "{received}");

    home.ok("testnet advance 1m");
    home.destroy_first_segment(&id, 4);
    eventually("the segment is back", || {
        (0..4).map(|node| home.status(node).replicas).sum::<u64>() >= 36
    });
    home.ok("testnet advance 6h");
    assert!(
        home.ok("sector list")
            .as_array()
            .unwrap()
            .iter()
            .all(|sector| sector["takes_files"] == true)
    );
    // What an earlier read has left is checked.
    fs::create_dir(&folder).unwrap();
    let table = block_on(home.account().chain().allocation_table()).unwrap();
    let file = table.files().next().unwrap();
    let name = |kind: &str, word: [u8; 32]| {
        folder.join(format!("{kind}-{}", alloy::hex::encode(&word[..16])))
    };
    fs::write(name("segment", file.roots[1]), vec![1; file.segment_size as usize]).unwrap();
    file.replicas(0..1).for_each(|replica| {
        fs::write(name("replica", table.sectors.claim(file, replica).key), [1; 70]).unwrap()
    });
    home.assert_gets(&id, &data);
}

#[test]
fn a_large_file_is_cut_and_the_commands_name_what_is_wrong() {
    let (home, data) = (testnet(4), noise(3, (2 << 20) + 5));
    let id = home.insure(&data, "1eth");
    assert_eq!(home.holders(&id).len(), 16);
    home.assert_gets(&id, &data);
    let rounds = || home.ok("insure list")[0]["rounds_left"].as_u64().unwrap();
    let before = rounds();
    home.ok(&format!("insure extend {id} --for 1d"));
    assert_eq!(rounds(), before + 4);

    home.write("empty", b"");
    home.write("small", b"small");
    for (code, line, cause) in [
        (2, "insure add empty --value 1eth", "empty is empty"),
        (2, "insure add small --value 2", "the unit"),
        (2, "insure add small --value 1000eth", "replicas"),
        (1, "insure add small --value 200eth", "deposits"),
        (1, "insure add input --value 3eth", "half"),
        (3, "insure status 99", "no insured file 99"),
        (3, "insure extend 99 --for 1d", "99"),
        (3, "insure demand 99", "no insured file 99"),
        (3, "sector disable 99", "no sector 99"),
        (2, "sector register --dir .floe/testnet/node-0 --size 1MiB", "multiple"),
    ] {
        let message = home.fails(code, line);
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(home.ok("sector register --dir .floe/testnet/node-0")["id"], 5);
    eventually("the new sector takes files", || home.ok("sector list")[4]["takes_files"] == true);

    assert!(!wei(&home.ok(&format!("insure demand {id}"))["bond"]).is_zero());
    eventually("the holders have answered", || {
        block_on(home.account().chain().allocation_table()).unwrap().disputes.is_empty()
    });
    assert!(!wei(&home.ok(&format!("insure discard {id}"))["withdrawn"]).is_zero());
    home.fails(3, &format!("insure discard {id}"));
    eventually("its replicas are gone", || (0..4).all(|node| home.status(node).replicas == 0));
}

#[test]
fn the_simulation_follows_its_seed_and_draws_a_plot() {
    let home = Home::new();
    let run =
        |seed: u64| home.ok(&format!("insure simulate --replicas 10000 --seed {seed} -o plot.svg"));
    let figures = run(1);
    assert!(figures == run(1) && figures != run(2));
    let rows = figures["capacity"].as_array().unwrap();
    let usage =
        Vec::from_iter(rows.iter().flat_map(|row| row["max_usage"].as_object().unwrap().values()));
    assert!(
        usage.len() == 20
            && usage.iter().all(|usage| (0.5..0.64).contains(&usage.as_f64().unwrap())),
        "{usage:?}"
    );
    assert!(figures["loss"]["max"].as_f64().unwrap() <= 0.001);
    // There are 20 bars, 5 colours in the legend, and the backgrounds of the page and the legend.
    assert_eq!(fs::read_to_string(home.path("plot.svg")).unwrap().matches("<rect").count(), 27);
}

#[test]
fn a_node_has_not_left_while_a_sector_of_it_is_open() {
    let (home, leave) = (testnet(5), "node leave --dir .floe/testnet/node-0");
    home.ok(leave);
    home.ok("testnet next-epoch");
    let chain = home.account().chain().clone();
    eventually("the handover has ended", || block_on(chain.clock()).unwrap().settled.0 == 2);
    let seen = home.ok(leave);
    assert_eq!((&seen["has_duties"], &seen["open_sectors"]), (&true.into(), &vec![1].into()));

    // It needs gas for that sector, and after it nothing.
    let refill = |gas: &str| format!("node register --dir .floe/testnet/node-0 --gas {gas}");
    home.ok(&refill("200eth"));
    assert_eq!(home.ok("sector disable 1")["state"], "disabled");
    home.ok("testnet advance 37h");
    assert_eq!(home.ok("sector disable 1")["state"], "closed");
    assert_eq!(home.ok(leave)["has_duties"], false);
    let before = home.funds();
    assert!(home.fails(2, &refill("300eth")).contains("left for good"));
    assert_eq!(home.funds(), before);
}
