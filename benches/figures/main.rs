//! Measures every figure of `docs/performance.md`, prints its tables and draws its plots.
//!
//! Arguments choose among the benchmarks; without any, all run. `--peer NAME=COMMAND` adds another
//! encoder to `codec`, and `--released PATH` adds the `floe` binary of a release to `small`.

mod arguments;
mod buckets;
mod challenge;
mod cheats;
mod codec;
mod costs;
#[path = "../../tests/e2e/counter.rs"]
mod counter;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/deciders.rs"]
mod deciders;
mod files;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/flood.rs"]
mod flood;
mod floods;
mod folders;
#[path = "../../tests/e2e/gas.rs"]
mod gas;
mod gateway;
mod handover;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/harness.rs"]
mod harness;
mod healing;
mod index;
mod insurance;
#[path = "../../tests/e2e/insurance_gas.rs"]
mod insurance_gas;
mod insured;
mod large;
mod links;
mod measure;
#[path = "../../tests/e2e/namespace.rs"]
mod namespace;
mod peers;
mod plot;
mod range;
mod round_trip;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/s3_client.rs"]
mod s3_client;
mod scale;
mod small;
mod upkeep;
mod uploads;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/world.rs"]
mod world;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/writer.rs"]
mod writer;

const BENCHMARKS: [(&str, fn()); 34] = [
    ("codec", codec::run),
    ("peers", peers::run),
    ("round-trip", round_trip::sizes),
    ("small", small::run),
    ("uploads", uploads::run),
    ("throttled", links::throttled),
    ("far", links::far),
    ("many-nodes", scale::nodes),
    ("many-blobs", index::blobs),
    ("chain-calls", index::calls),
    ("floods", floods::run),
    ("large", large::run),
    ("range", range::run),
    ("folders", folders::real_trees),
    ("folder-changes", folders::changes),
    ("folder-files", folders::many_files),
    ("s3-small", buckets::small_objects),
    ("s3-large", buckets::large_object),
    ("s3-many", buckets::many_objects),
    ("healing-traffic", healing::traffic),
    ("healing-scale", healing::scale),
    ("upkeep", upkeep::run),
    ("handover", handover::traffic),
    ("gas", costs::gas),
    ("challenge", challenge::rounds),
    ("challenge-105", challenge::many_nodes),
    ("challenge-blobs", challenge::many_blobs),
    ("challenge-waits", challenge::waits),
    ("cheats", cheats::run),
    ("catching", challenge::catching),
    ("sealing", insurance::sealing),
    ("insurance-gas", insurance::gas),
    ("insured-large", insured::large),
    ("insured-half", insured::destroy_half),
];

fn main() {
    let chosen = Vec::from_iter(arguments::ARGUMENTS.chosen.iter().map(String::as_str));
    let names = BENCHMARKS.map(|(name, _)| name);
    assert!(chosen.iter().all(|word| names.contains(word)), "choose among {names:?}");
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.contains(&name) {
            if !namespace::is_inside() {
                println!("\n{name}\n");
            }
            run();
        }
    }
}
