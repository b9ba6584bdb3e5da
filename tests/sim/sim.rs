//! A deterministic simulation of a whole network. `docs/testing.md` says what it covers.
//!
//! The real node, client and contract bytecode run on stand-ins for the clock ([`process`]), the [`network`], the [`disk`] and
//! the production of blocks ([`chain`]). A seed gives a [`plan`], and the [`world`] runs its [`programs`] under its [`faults`],
//! while the [`invariants`] are checked against a [`model`].
//!
//! The stand-ins replace things that a process has only once, so each seed runs in a process of its own; see [`runner`].

// The generator is replaced through a function that only Linux has.
#![cfg(target_os = "linux")]

mod chain;
mod crypto;
mod disk;
mod entropy;
mod faults;
mod invariants;
mod model;
mod network;
mod plan;
mod process;
mod programs;
mod runner;
mod timeline;
mod world;

use std::{env, ops::Range};

/// The seeds that run unless `FLOE_SIM_SEEDS` names others.
const DEFAULT_SEEDS: Range<u64> = 0..24;
/// What the default seeds have to cover, since the invariants also hold in a run in which nothing succeeds.
const COVERED: [&str; 13] = [
    "store succeeded",
    "read succeeded",
    "range read succeeded",
    "extend succeeded",
    "delete succeeded",
    "insured files that ended as Insured",
    "challenges that count",
    "joins",
    "departures",
    "upgrades",
    "power losses with unsynced writes",
    "fault Reorganisation",
    "blobs that were whole in the end",
];

fn parse_seeds(text: &str) -> Option<Range<u64>> {
    match text.split_once("..") {
        Some((first, end)) => Some(first.parse().ok()?..end.parse().ok()?),
        None => text.parse().ok().and_then(|seed: u64| Some(seed..seed.checked_add(1)?)),
    }
}

#[test]
fn seeds_keep_the_invariants() {
    let seeds = env::var("FLOE_SIM_SEEDS").map_or(DEFAULT_SEEDS, |text| {
        let seeds = parse_seeds(&text).filter(|seeds| !seeds.is_empty());
        seeds.unwrap_or_else(|| {
            panic!("FLOE_SIM_SEEDS is {text:?}; give one seed, or A..B with A below B")
        })
    });
    let (failed, counts) = runner::run_all(seeds.clone());
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    if seeds.start == DEFAULT_SEEDS.start && seeds.end >= DEFAULT_SEEDS.end {
        let missing =
            Vec::from_iter(COVERED.into_iter().filter(|event| !counts.contains_key(*event)));
        assert!(missing.is_empty(), "no seed has covered {missing:?}");
    }
}

#[test]
fn a_seed_always_gives_the_same_trace() {
    let [first, again, other] = [1, 1, 2].map(|seed| runner::run_one(seed).trace);
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
#[ignore = "the other tests start it, in a process of its own for each seed"]
fn one_seed() {
    runner::serve_parent();
}
