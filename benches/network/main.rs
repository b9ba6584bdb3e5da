//! Measures real testnets. Arguments choose among the benchmarks; without any, all run.

mod challenge;
mod handover;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/harness.rs"]
mod harness;
mod healing;
mod insurance;
mod large;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/market.rs"]
mod market;
mod parts;
mod round_trip;
mod upkeep;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../tests/e2e/world.rs"]
mod world;

const BENCHMARKS: [(&str, fn()); 13] = [
    ("round-trip", round_trip::run),
    ("large", large::run),
    ("range", parts::range),
    ("quilt", parts::quilt),
    ("healing-traffic", healing::traffic),
    ("healing-scale", healing::scale),
    ("upkeep", upkeep::run),
    ("handover", handover::traffic),
    ("gas", handover::gas),
    ("challenge", challenge::rounds),
    ("catching", challenge::catching),
    ("sealing", insurance::sealing),
    ("insurance-gas", insurance::gas),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n{name}\n");
            run();
        }
    }
}
