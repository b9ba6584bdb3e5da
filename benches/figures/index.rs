//! The calls that a node makes to the chain, and its work when it has very many blobs.

use std::{
    fs,
    ops::Range,
    thread::sleep,
    time::{Duration, Instant},
};

use alloy::primitives::{U256, keccak256};
use floe_chain::BlobState;
use floe_codec::{BlobId, encode};
use floe_proto::{Committee, Epoch, RegistrationId};
use floe_storage::NodeFolder;
use futures::{StreamExt as _, stream};
use redb::{Database, ReadableTable as _, TableDefinition};
use rustix::process::Signal;

use crate::{
    counter::Counter,
    harness::{Home, block_on, eventually, is_alive, noise, signal},
    measure::{cpu_seconds, median, memory, timed},
    plot,
};

const COUNTS: [u64; 2] = [100_000, 1_000_000];
const SHARDS: u64 = 4;
const BLOB_LEN: usize = 64;
/// The blobs whose terms end at each epoch change, and those that are deleted while the node is stopped.
const CHANGES: u64 = 100;

fn total(counter: &Counter) -> f64 {
    counter.take().values().sum::<u64>() as f64
}

pub(crate) fn calls() {
    /// The slowest poll has reached its longest pause by then.
    const SETTLING: Duration = Duration::from_secs(900);
    const IDLE: Duration = Duration::from_secs(600);
    let home = Home::new();
    home.ok("testnet up --detach --nodes 4 --shards 10");
    let ids = home.store_many(0..10, 10_000, 9);
    let counters = [Counter::before(&home, 0, 1), Counter::before(&home, 1, 2)];
    home.ok("testnet start 0 1");
    println!("| Calls of one node | One server | Two servers |\n|---|---|---|");
    let row = |name: &str, factor: f64| {
        let [one, two] = counters.each_ref().map(|counter| factor * total(counter));
        println!("| {name} | {one:.0} | {two:.0} |");
    };
    sleep(SETTLING);
    row("from its start, for 15 minutes", 1.0);
    let a_day = 86_400.0 / IDLE.as_secs_f64();
    sleep(IDLE);
    row("idle, for a day", a_day);
    let (start, peer, mut reads) = (Instant::now(), home.address(0), 0);
    while start.elapsed() < IDLE / 2 {
        timed(home.command(&format!("read {} -o /dev/null --peer {peer}", ids[reads % ids.len()])));
        reads += 1;
        sleep(Duration::from_millis(200));
    }
    row(&format!("serving {reads} reads in 5 minutes, for a day"), 2.0 * a_day);
    home.ok("testnet advance 24h");
    row("a day's challenge, proof rounds and epoch change", 1.0);
}

/// Gives the stopped nodes these blobs, and writes their certification into the stopped chain's storage.
/// Certifying a million blobs by transactions would take hours. `end` gives the end of each term.
pub(crate) fn seed(
    home: &Home,
    committee: &Committee,
    seeds: Range<u64>,
    epoch: u32,
    end: impl Fn(u64) -> u32,
) -> Vec<BlobId> {
    // The storage slots of `FloeState.sol`. The caller checks the result through the contract.
    const TOTALS: u64 = 0;
    const BLOB_IDS: u64 = 11;
    const FIRST_ENTRIES: u64 = 12;
    const JOURNAL: u64 = 16;
    const STORAGE: TableDefinition<'_, ([u8; 20], [u8; 32]), [u8; 32]> =
        TableDefinition::new("storage");

    let fill = async |index: usize| {
        let folder = NodeFolder::open(&home.folder(index)).unwrap();
        let own = committee.shards_of(committee.seat_of(folder.key().public()).unwrap());
        let store = folder.open_store().await.unwrap();
        let insert = async |seed: u64| {
            let blob = encode(committee.shards(), noise(seed, BLOB_LEN).into()).unwrap();
            store.insert(&blob, own, Epoch(epoch), RegistrationId(seed + 1)).await.unwrap();
            blob.id()
        };
        let ids: Vec<BlobId> =
            stream::iter(seeds.clone()).map(insert).buffered(256).collect().await;
        store.close().await;
        ids
    };
    let ids =
        block_on(futures::future::join_all((0..committee.members().len()).map(fill))).remove(0);
    let (contract, word) = (home.network().contract.into_array(), U256::from::<u64>);
    let slot_of = |bytes: &[u8]| U256::from_be_bytes(keccak256(bytes).0);
    let database = Database::open(home.path(".floe/testnet/chain/chain.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(STORAGE).unwrap();
    let key = |slot: U256| (contract, slot.to_be_bytes::<32>());
    let counts = U256::from_be_bytes(table.get(key(word(TOTALS))).unwrap().unwrap().value());
    let mut set =
        |slot: U256, value: U256| drop(table.insert(key(slot), value.to_be_bytes()).unwrap());
    let mapped = |key: [u8; 32], slot: u64| slot_of(&[key, word(slot).to_be_bytes()].concat());
    for (seed, id) in seeds.clone().zip(&ids) {
        set(mapped(word(seed + 1).to_be_bytes(), BLOB_IDS), U256::from_be_bytes(id.0));
        // The entry's number, length, end, time and epoch of certification, and state, each with its first bit.
        let fields = [
            (seed + 1, 0),
            (BLOB_LEN as u64, 40),
            (end(seed).into(), 80),
            (1, 112),
            (epoch.into(), 152),
            (1, 240),
        ];
        set(
            mapped(id.0, FIRST_ENTRIES),
            fields.into_iter().map(|(value, bit)| word(value) << bit).sum(),
        );
    }
    // The journal is one run of all numbers, and the count of registrations follows an address and the shards.
    set(word(JOURNAL), word(1) | word(1 << 40 | seeds.end) << 80);
    set(word(TOTALS), counts + (word(seeds.end - seeds.start) << 176));
    drop(table);
    transaction.commit().unwrap();
    ids
}

/// Waits until node 0 is ready in `epoch`, has this many blobs, and no worker has a backlog.
fn until_done(home: &Home, epoch: u32, blobs: u64) {
    let start = Instant::now();
    loop {
        let status = home.status(0);
        if (status.ready_in, status.blobs) == (epoch, blobs)
            && status.workers.iter().all(|worker| worker.backlog == 0)
        {
            return;
        }
        assert!(
            start.elapsed() < Duration::from_secs(1800),
            "the node does not finish: {status:?}"
        );
        sleep((start.elapsed() / 20).max(Duration::from_millis(10)));
    }
}

/// Waits until the node has used no processor time for a second.
fn until_quiet(home: &Home) {
    let pid = home.pid(0);
    loop {
        let before = cpu_seconds(pid);
        sleep(Duration::from_secs(1));
        if cpu_seconds(pid) - before < 0.02 {
            return;
        }
    }
}

pub(crate) fn blobs() {
    const ROWS: [(&str, &str); 11] = [
        ("a start, until it has caught up", "ms"),
        ("the same after kill -9", "ms"),
        ("an epoch change, until its garbage is gone", "ms"),
        ("a read", "ms"),
        ("memory", "MiB"),
        ("calls for a start", "calls"),
        ("calls for an epoch change", "calls"),
        ("the node's processor time for an epoch change", "ms"),
        ("building the index from nothing", "s"),
        ("calls for that", "calls"),
        ("the index on the disk", "MiB"),
    ];
    let home = Home::new();
    home.ok(&format!("testnet up --detach --nodes 1 --shards {SHARDS} --sector 0"));
    let committee = block_on(home.account().chain().committee()).unwrap();
    let index = home.folder(0).join("data/index.redb");
    let (mut ids, mut epoch, mut held) = (Vec::new(), 1, 0);
    let [few, many] = COUNTS.map(|count| {
        home.ok("testnet down");
        let first = ids.len() as u64;
        // The first batch of changes falls into an epoch that is not measured.
        let end = |seed: u64| {
            if seed - first < 4 * CHANGES {
                epoch + 1 + ((seed - first) / CHANGES) as u32
            } else {
                300
            }
        };
        ids.extend(seed(&home, &committee, first..count, epoch, end));
        held += count - first;
        home.ok("testnet up --detach");
        let last = block_on(home.account().chain().blob(ids[ids.len() - 1])).unwrap();
        assert_eq!((last.state, last.length), (BlobState::Certified, Some(BLOB_LEN as u64)));

        let counter = Counter::before(&home, 0, 1);
        let start_until_done = |epoch: u32, held: u64| {
            let start = Instant::now();
            home.ok("testnet start 0");
            until_done(&home, epoch, held);
            [1e3 * start.elapsed().as_secs_f64(), total(&counter)]
        };
        fs::remove_file(&index).unwrap();
        let [building, building_calls] = start_until_done(epoch, held);
        let mut change = || {
            let (start, before) = (Instant::now(), cpu_seconds(home.pid(0)));
            total(&counter);
            home.ok("testnet next-epoch");
            (epoch, held) = (epoch + 1, held - CHANGES);
            until_done(&home, epoch, held);
            let (millis, calls) = (1e3 * start.elapsed().as_secs_f64(), total(&counter));
            until_quiet(&home);
            [millis, calls, 1e3 * (cpu_seconds(home.pid(0)) - before)]
        };
        // In this one the collector finds that all the new blobs have been certified.
        println!(
            "the first epoch change after {} uploads: {:.0?} ms, calls, ms",
            count - first,
            change()
        );
        let changes = [(); 3].map(|()| change());
        let [change, change_calls, change_cpu] =
            [0, 1, 2].map(|at| median(changes.map(|all| all[at])));

        let [[start, start_calls], [restart, _]] = [Signal::TERM, Signal::KILL].map(|how| {
            let runs = [(); 7].map(|()| {
                let pid = home.pid(0);
                signal(pid, how);
                eventually("the node ends", || !is_alive(pid));
                total(&counter);
                start_until_done(epoch, held)
            });
            [0, 1].map(|at| median(runs.map(|all| all[at])))
        });
        let read = |id: &BlobId| 1e3 * timed(home.command(&format!("read {id} -o /dev/null"))).0;
        let read = median(ids.iter().rev().step_by(ids.len() / 21).take(20).map(read));
        let (memory, size) = (
            memory(home.pid(0), "VmHWM").unwrap() as f64,
            fs::metadata(&index).unwrap().len() >> 20,
        );
        [
            start,
            restart,
            change,
            read,
            memory,
            start_calls,
            change_calls,
            change_cpu,
            building / 1e3,
            building_calls,
            size as f64,
        ]
    });
    println!("| | 100,000 blobs | 1,000,000 blobs | Ratio |\n|---|---|---|---|");
    for (((name, unit), few), many) in ROWS.into_iter().zip(few).zip(many) {
        println!("| {name} | {few:.0} {unit} | {many:.0} {unit} | {:.2} |", many / few);
    }
    let ratios = Vec::from_iter(few.into_iter().zip(many).take(5).map(|(few, many)| many / few));
    let groups = ["start", "after kill -9", "epoch change", "read", "memory"];
    plot::bars(
        "many-blobs",
        "A node with 1,000,000 blobs, over one with 100,000",
        &groups,
        &[("ratio", ratios)],
    );
}
