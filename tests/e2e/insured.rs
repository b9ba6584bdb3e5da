//! Insured files on a testnet, through the commands.

use std::{collections::BTreeSet, fs};

use floe_chain::insurance::SectorId;
use floe_proto::U256;
use serde_json::Value;

use crate::{
    harness::{Home, block_on, eventually, noise, numbers, text, wei},
    world::eth,
};

fn testnet(nodes: usize) -> Home {
    let home = Home::new();
    home.ok(&format!("testnet up --detach --nodes {nodes} --shards 10 --epoch 1000d"));
    home
}

impl Home {
    fn insure(&self, data: &[u8], value: &str) -> String {
        self.write("input", data);
        text(&self.ok(&format!("insure add input --value {value}"))["id"])
    }

    #[track_caller]
    fn assert_gets(&self, id: &str, data: &[u8]) {
        self.ok(&format!("insure get {id} -o output"));
        assert!(fs::read(self.path("output")).unwrap() == data);
    }

    /// The node of each replica. Node 0 has sector 1.
    fn holders(&self, id: &str) -> Vec<usize> {
        let node = |replica: &Value| replica["sector"].as_u64().unwrap() as usize - 1;
        self.ok(&format!("insure status {id}"))["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .map(node)
            .collect()
    }

    fn funds(&self) -> U256 {
        let account = self.account();
        block_on(account.chain().balance(account.address())).unwrap()
    }
}

#[test]
fn a_file_outlives_all_but_one_of_its_sectors_and_is_paid_for_when_that_goes_too() {
    let (home, data) = (testnet(6), noise(1, 100_001));
    home.write("input", &data);
    let (before, offer) = (home.funds(), home.ok("insure add input --value 1eth --dry-run"));
    assert_eq!(
        (home.funds(), &offer["replicas"], &offer["thin_cover"]),
        (before, &4.into(), &false.into())
    );
    let id = home.insure(&data, "1eth");
    let before = home.funds();
    let again = home.ok("insure add input --value 1eth");
    assert_eq!(
        (text(&again["id"]), &again["outcome"], home.funds()),
        (id.clone(), &"already_paid".into(), before)
    );

    let mut dead = BTreeSet::from_iter(home.holders(&id));
    dead.pop_first();
    if !dead.is_empty() {
        home.ok(&format!("testnet stop {}", numbers(dead.clone())));
    }
    home.assert_gets(&id, &data);
    let before = home.funds();
    home.ok("testnet advance 2d");
    let holders = home.holders(&id);
    assert!(holders.len() == 4 && holders.iter().all(|node| !dead.contains(node)), "{holders:?}");
    assert_eq!(home.funds(), before);
    home.assert_gets(&id, &data);
    assert_eq!(home.ok("insure add input --value 2eth --dry-run")["thin_cover"], !dead.is_empty());

    let holders = BTreeSet::from_iter(holders);
    home.ok(&format!("testnet stop {}", numbers(holders.clone())));
    home.fails(4, &format!("insure get {id} -o output"));
    let before = home.funds();
    for _ in 0..2 {
        home.ok("testnet advance 2d");
        let status = home.ok(&format!("insure status {id}"));
        assert_eq!(
            (&status["state"], wei(&status["paid_out"]), home.funds()),
            (&"lost".into(), eth(1), before + eth(1))
        );
    }
    home.fails(3, &format!("insure get {id} -o output"));
    for (node, sector) in home.ok("sector list").as_array().unwrap().iter().enumerate() {
        let is_gone = dead.contains(&node) || holders.contains(&node);
        assert_eq!(sector["state"], if is_gone { "confiscated" } else { "active" });
    }
}

#[test]
fn replicas_move_unsealed_and_past_a_provider_that_withholds_them_and_come_back_after_a_wipe() {
    let (home, data) = (testnet(4), noise(2, 50_000));
    // With 40 replicas, a sector has none once in 100,000 times.
    let id = home.insure(&data, "10eth");
    let work = |nodes: [usize; 2]| {
        let statuses = nodes.map(|node| home.status(node));
        (
            statuses.iter().map(|status| status.replicas_copied).sum::<u64>(),
            statuses.iter().map(|status| status.replicas_sealed).sum::<u64>(),
        )
    };
    let count =
        |node: usize| home.holders(&id).iter().filter(|holder| **holder == node).count() as u64;
    let (honest, withheld, before) = (count(0), count(1), work([2, 3]));
    home.ok("testnet stop 1");
    home.ok("testnet start 1 --byzantine withholder");
    for sector in [1, 2] {
        home.ok(&format!("sector disable {sector}"));
    }
    home.ok("testnet advance 6h");
    let after = work([2, 3]);
    assert_eq!((count(0), count(1), home.holders(&id).len()), (0, 0, 40));
    // Others may have moved by chance, which takes no sealing either.
    assert!(
        after.0 >= before.0 + honest && after.1 == before.1 + withheld,
        "{before:?} {after:?} {honest} {withheld}"
    );
    assert_eq!(home.ok("sector disable 1")["state"], "closed");
    eventually("node 0 has cleared its disk", || {
        fs::read_dir(home.folder(0).join("data/sealed")).unwrap().count() == 0
    });

    home.ok("testnet wipe 2");
    home.ok("testnet start 2");
    home.ok("testnet advance 1d");
    let account = home.account();
    let (cover, sector) = block_on(async {
        (account.chain().cover().await.unwrap(), account.chain().sector(SectorId(3)).await.unwrap())
    });
    assert_eq!((sector.proven_in, cover.pool), (cover.round, U256::ZERO));
    home.ok("testnet stop 3");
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
        (3, "sector disable 99", "no sector 99"),
        (2, "sector register --dir .floe/testnet/node-0 --size 1MiB", "multiple"),
    ] {
        let message = home.fails(code, line);
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(home.ok("sector register --dir .floe/testnet/node-0")["id"], 5);
    eventually("the new sector takes files", || home.ok("sector list")[4]["takes_files"] == true);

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
    assert_eq!(home.ok("sector disable 1")["state"], "closed");
    assert_eq!(home.ok(leave)["has_duties"], false);
    let before = home.funds();
    assert!(home.fails(2, &refill("300eth")).contains("left for good"));
    assert_eq!(home.funds(), before);
}
