//! Insured storage on real nodes: a file of 2 GiB, and the loss of half of all capacity.

use std::{
    f64::consts::{E, LN_2, TAU},
    fs::File,
    io::Write as _,
    process::Command,
    time::{Duration, Instant},
};

use floe_chain::insurance::{FileState, InsuredFile, SectorState};
use floe_proto::U256;
use floe_storage::NodeFolder;
use futures::{StreamExt as _, stream};

use crate::{
    harness::{Home, block_on, eventually, gas_since, noise},
    measure::{memory, print_header, timed, timed_output},
    world::eth,
};

/// Runs a command, and returns its seconds and the peak of its memory in MiB.
fn measure(home: &Home, line: &str) -> (f64, u64) {
    let (start, running, mut peak) = (Instant::now(), home.start(line), 0);
    while let Some(now) = memory(running.pid(), "VmHWM") {
        peak = now;
        std::thread::sleep(Duration::from_millis(20));
    }
    let seconds = start.elapsed().as_secs_f64();
    running.json(0);
    (seconds, peak)
}

pub(crate) fn large() {
    let home = Home::new();
    timed(home.command("testnet up --detach --nodes 4 --shards 10 --epoch 1000d --sector 1GiB"));
    let (account, url) = (home.account(), home.network().chain_rpc[0].to_string());
    for node in 0..4 {
        home.ok(&format!("sector register --dir .floe/testnet/node-{node} --size 5376MiB"));
    }
    while block_on(account.chain().cover()).unwrap().capacity < 24 << 30 {
        std::thread::sleep(Duration::from_secs(1));
    }
    // A network's first file opens its first round, whose gas is no part of any file's.
    home.write("small", b"small");
    home.ok("insure add small --value 1eth");
    home.ok("testnet advance 1m");
    let mut input = File::create(home.path("input")).unwrap();
    (0..128).for_each(|seed| input.write_all(&noise(seed, 16 << 20)).unwrap());
    print_header(["2 GiB", "Time", "Client's memory", "Gas of all parties"]);
    for line in ["insure add input --value 1eth --yes", "insure get 2 -o output"] {
        let (start, _) = block_on(gas_since(&url, u64::MAX));
        let (seconds, peak) = measure(&home, line);
        println!(
            "| `{}` | {seconds:.0} s | {peak} MiB | {} |",
            &line[..10],
            block_on(gas_since(&url, start)).1
        );
    }
    let mut compare = Command::new("cmp");
    compare.args([home.path("input"), home.path("output")]);
    timed_output(compare);
}

/// Theorem 3 of FileInsurer: the part of all value that is lost at most, with the odds 1 − 10⁻¹⁸, when half of the capacity
/// is. `load` is the insured value for each smallest sector, in least values.
fn loss_bound(copies: f64, sectors: f64, load: f64) -> f64 {
    let spread =
        4.0 * (((E / TAU).ln() - 1e-18_f64.ln()) / sectors + LN_2) / (load * copies * LN_2);
    spread.max(5.0 * 0.5_f64.powf(copies)).max(0.5_f64.powf(copies / 2.0))
}

pub(crate) fn destroy_half() {
    const FILES: u64 = 1000;
    const SECTORS: usize = 200;
    let home = Home::new();
    home.ok("testnet up --detach --nodes 10 --shards 10 --epoch 1000d --sector 0");
    let (client, url) = (home.client(), home.network().chain_rpc[0].to_string());
    let (account, chain) = (client.account().unwrap(), client.chain().unwrap());
    let table = || block_on(chain.allocation_table()).unwrap();
    // The first three nodes have half of the sectors. The other seven are a quorum.
    for sector in 0..SECTORS {
        let node = if sector % 2 == 0 { sector / 2 % 3 } else { 3 + sector / 2 % 7 };
        block_on(NodeFolder::open(&home.folder(node)).unwrap().register_sector(account, 16 << 20))
            .unwrap();
    }
    eventually("all sectors take files", || table().status.capacity == (SECTORS as u64) << 24);
    let (start, data) = (Instant::now(), |seed: u64| noise(seed, 1000 + 97 * seed as usize));
    let insure =
        |seed: u64| client.insure(data(seed).into(), eth(1), Duration::from_secs(30 * 86_400));
    let files: Vec<InsuredFile> =
        block_on(stream::iter(0..FILES).map(insure).buffered(40).map(Result::unwrap).collect());
    println!("Insuring {FILES} files took {:.0} s.", start.elapsed().as_secs_f64());
    timed(home.command("testnet advance 30h"));
    let (height, _) = block_on(gas_since(&url, u64::MAX));
    let (seconds, _) = timed(home.command("testnet advance 6h"));
    println!("A round took {seconds:.0} s and {} gas.", block_on(gas_since(&url, height)).1);
    assert!(table().sectors.iter().all(|(_, sector)| sector.listed_in == 0));

    let before = block_on(chain.balance(account.address())).unwrap();
    home.ok("testnet wipe 0 1 2");
    let (height, _) = block_on(gas_since(&url, u64::MAX));
    let (seconds, _) = timed(home.command("testnet advance 2d"));
    println!(
        "The two days after took {seconds:.0} s and {} gas.",
        block_on(gas_since(&url, height)).1
    );
    let (table, paid) = (table(), block_on(chain.balance(account.address())).unwrap() - before);
    let mut lost: u64 = 0;
    for (seed, file) in (0..).zip(files) {
        let now = block_on(chain.insured_file(file.id)).unwrap().unwrap();
        if now.state == FileState::Lost {
            assert_eq!(now.paid_out, now.value);
            lost += 1;
        } else {
            let replicas = block_on(chain.replicas(file.replicas(0..1).collect())).unwrap();
            assert!(
                replicas.len() == 4
                    && replicas
                        .iter()
                        .all(|replica| replica.sector.is_some_and(|sector| sector.0 % 2 == 0)),
                "{replicas:?}"
            );
            assert!(block_on(client.retrieve(file.id)).unwrap() == data(seed));
        }
    }
    let confiscated = Vec::from_iter(
        table
            .sectors
            .iter()
            .filter(|(_, sector)| sector.standing == SectorState::Confiscated)
            .map(|(id, _)| id.0),
    );
    assert!(paid == eth(1) * U256::from(lost) && confiscated.iter().all(|id| id % 2 == 1));
    let bound = loss_bound(4.0, SECTORS as f64, FILES as f64 / SECTORS as f64);
    assert!(lost as f64 <= bound * FILES as f64);
    print_header([
        "Sectors confiscated",
        "Files lost and paid in full",
        "Expected",
        "Theorem 3's bound",
        "Others that read and have 4 replicas",
    ]);
    println!(
        "| {} | {lost} | {:.1} | {:.0} | {} |",
        confiscated.len(),
        FILES as f64 / 16.0,
        bound * FILES as f64,
        FILES - lost
    );
}
