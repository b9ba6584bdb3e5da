//! What a seed decides before its run: the network, the work, and which faults may happen.

use std::{fmt, time::Duration};

use floe_testnet::Misbehaviour;
use rand::{
    RngExt as _, SeedableRng as _,
    rngs::StdRng,
    seq::{IndexedRandom as _, IteratorRandom as _},
};

use crate::{chain::servers::SERVERS, faults::Kind};

/// The clients that write, each with a wallet. One more only reads.
pub(crate) const WRITERS: usize = 2;

/// The kinds of misbehaviour about blobs, and those about insured files.
const BLOB_CHEATS: [&str; 10] = [
    "silent",
    "liar",
    "withholder",
    "freeloader",
    "idler",
    "short-term",
    "primary-only",
    "partial",
    "prefetcher",
    "hoarder",
];
const SECTOR_CHEATS: [&str; 5] = ["deduplicator", "inflater", "claimant", "withholder", "liar"];

/// Whether a node may lie or lose data. Those that may have no more than `f` shards together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It may crash, be cut off and run out of room, but its disk keeps what was synced.
    Honest,
    /// It runs the honest program on a disk that may flip bits, fail or be wiped.
    BadDisk,
    /// It runs the honest program, and some of what it sends is damaged at random. That fuzzes every message in its place.
    Garbler,
    Byzantine(Misbehaviour),
}

#[derive(Debug, Clone)]
pub(crate) struct NodePlan {
    pub(crate) role: Role,
    /// Its stake, as a number of the first committee's shards.
    pub(crate) stake: usize,
    /// Whether it registers only during the run.
    pub(crate) joins_later: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub(crate) shards: usize,
    pub(crate) nodes: Vec<NodePlan>,
    /// The chain's servers that each node and then each client uses.
    pub(crate) servers: Vec<Vec<usize>>,
    pub(crate) epoch: Duration,
    pub(crate) has_challenges: bool,
    /// The time between two rounds of insured storage, if the nodes have sectors.
    pub(crate) insurance: Option<Duration>,
    pub(crate) has_upgrade: bool,
    /// Whether every signature gets the real check, with no help from [`crate::crypto`].
    pub(crate) checks_all_signatures: bool,
    /// Whether nodes leave and stake moves.
    pub(crate) has_churn: bool,
    pub(crate) block_time: Duration,
    pub(crate) final_depth: u64,
    /// The most blocks that a reorganisation replaces. Clients wait for one confirmation more.
    pub(crate) reorganisation_depth: u64,
    /// Packets arrive, and processes take turns, at the start of each tick.
    pub(crate) tick: Duration,
    pub(crate) latency: Duration,
    pub(crate) faults: Vec<Kind>,
    /// The mean time from one fault to the next.
    pub(crate) fault_interval: Duration,
    /// The time for which there are faults and writes.
    pub(crate) duration: Duration,
}

impl Plan {
    /// It has a generator of its own, so a seed keeps its plan when Floe changes.
    pub(crate) fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut pick = |values: &[u64]| *values.choose(rng).unwrap();
        // A challenge takes an epoch of several minutes, so those seeds cost five times as much as the others.
        let (has_challenges, has_insurance) = match seed % 32 {
            0 | 16 => (true, true),
            8 => (true, false),
            4 | 20 => (false, true),
            _ => (false, false),
        };
        let epoch = Duration::from_secs(if has_challenges {
            pick(&[480, 640])
        } else {
            pick(&[60, 60, 60, 90])
        });
        let block_time = Duration::from_secs(pick(&[1, 2, 2, 3]));
        let final_depth = pick(&[2, 4]);
        let (shards, tick) = (
            pick(&[4, 7, 7, 10]) as usize,
            Duration::from_millis(pick(&[50, 100, 100, 200, 200, 200])),
        );
        let latency = Duration::from_millis(pick(&[1, 30, 150]));
        let (fault_interval, period) =
            (epoch / pick(&[3, 6, 12, 20]) as u32, epoch / pick(&[1, 2]) as u32);

        let mut faults = Vec::from_iter(Kind::ALL.into_iter().filter(|_| rng.random_bool(0.4)));
        let nodes = Self::nodes(rng, shards, has_insurance);
        faults.retain(|kind| {
            !kind.loses_data() || nodes.iter().any(|node| node.role == Role::BadDisk)
        });
        let servers = |_| {
            let (first, count) = (rng.random_range(0..SERVERS), rng.random_range(1..=2));
            Vec::from_iter((first..first + count).map(|server| server % SERVERS))
        };
        Self {
            servers: (0..nodes.len() + WRITERS + 1).map(servers).collect(),
            shards,
            nodes,
            epoch,
            has_challenges,
            insurance: has_insurance.then_some(period),
            has_upgrade: rng.random_bool(0.25),
            checks_all_signatures: rng.random_ratio(1, 16),
            has_churn: rng.random_bool(0.6),
            block_time,
            final_depth,
            reorganisation_depth: if faults.contains(&Kind::Reorganisation) {
                rng.random_range(1..=final_depth)
            } else {
                0
            },
            tick,
            latency,
            faults,
            fault_interval,
            duration: epoch.mul_f64(if has_challenges {
                rng.random_range(1.0..2.2)
            } else {
                rng.random_range(1.2..2.6)
            }),
        }
    }

    /// Divides the shards at random, with at most `f` for each node, as the contract does. In most seeds exactly `f` of them go
    /// to nodes that are not honest.
    fn nodes(rng: &mut StdRng, shards: usize, has_insurance: bool) -> Vec<NodePlan> {
        let most = (shards - 1) / 3;
        let faulty = if rng.random_bool(0.8) { most } else { 0 };
        let mut nodes: Vec<NodePlan> = Vec::new();
        for (total, count) in [
            (faulty, rng.random_range(1..=2)),
            (shards - faulty, rng.random_range(3..=4) + usize::from(faulty == 0)),
        ] {
            let mut stakes = vec![1; total.min(count)];
            for _ in stakes.len()..total {
                *stakes.iter_mut().filter(|stake| **stake < most).choose(rng).unwrap() += 1;
            }
            for stake in stakes {
                let cheats = if has_insurance && rng.random_bool(0.6) {
                    &SECTOR_CHEATS[..]
                } else {
                    &BLOB_CHEATS
                };
                let role = match rng.random_range(0..10) {
                    _ if total != faulty => Role::Honest,
                    0..3 => Role::BadDisk,
                    3 => Role::Garbler,
                    _ => Role::Byzantine(cheats.choose(rng).unwrap().parse().unwrap()),
                };
                nodes.push(NodePlan { role, stake, joins_later: false });
            }
        }
        if rng.random_bool(0.5) {
            nodes.push(NodePlan {
                role: Role::Honest,
                stake: rng.random_range(1..=shards / 2),
                joins_later: true,
            });
        }
        nodes
    }

    /// The most shards that may lie or lose data. The model works this out by itself, and does not ask the codec.
    pub(crate) fn faulty_shards(&self) -> usize {
        (self.shards - 1) / 3
    }

    /// The machine of a writer, or with [`WRITERS`] that of the reader.
    pub(crate) fn client_machine(&self, client: usize) -> usize {
        self.nodes.len() + client
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            shards,
            epoch,
            has_challenges,
            insurance,
            has_upgrade,
            block_time,
            final_depth,
            tick,
            ..
        } = self;
        writeln!(
            f,
            "{shards} shards, epochs of {epoch:?}, blocks of {block_time:?} that are final after {final_depth}"
        )?;
        writeln!(
            f,
            "challenges: {has_challenges}, insurance: {insurance:?}, upgrade: {has_upgrade}, tick: {tick:?}"
        )?;
        for (index, (node, servers)) in self.nodes.iter().zip(&self.servers).enumerate() {
            let joins = if node.joins_later { ", joins later" } else { "" };
            writeln!(
                f,
                "node{index}: {:?}, stake {}, servers {servers:?}{joins}",
                node.role, node.stake
            )?;
        }
        writeln!(f, "the writers and the reader: servers {:?}", &self.servers[self.nodes.len()..])?;
        write!(f, "faults for {:.0?}: {:?}", self.duration, self.faults)
    }
}
