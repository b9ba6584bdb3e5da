//! Times the codec at 1,000 shards, beside other encoders in the same run.
//!
//! A peer's command is run with the shard count and a length, and codes a blob whose byte `i` is
//! `i mod 251`. It prints a JSON object with the `id`, and the seconds for the steps that it has:
//!
//! - `encode`: all slivers and the metadata;
//! - `decode`: from every third primary sliver, with the default check;
//! - `verify`: both slivers of every seventh pair, which is a node's share on the default testnet;
//! - `symbols`: from those primary slivers, the recovery symbol for pair 1 with its proof.
//!
//! Each step runs once, untimed, just before. A virtual machine may have given its free memory back to
//! the host, and getting it again can take as long as the coding.

use std::{env, process::Command};

use serde_json::Value;

use crate::{measure::median, plot};

const SHARDS: u64 = 1000;
const SIZES: [(&str, usize); 4] =
    [("1 KiB", 1 << 10), ("1 MiB", 1 << 20), ("32 MiB", 32 << 20), ("256 MiB", 256 << 20)];
const STEPS: [&str; 4] = ["encode", "decode", "verify", "symbols"];
/// All take turns this often, and the median counts.
const ROUNDS: usize = 3;

/// Floe's settings, each with what it adds to the environment.
fn modes() -> Vec<(&'static str, &'static str)> {
    let mut modes = vec![("Floe", ""), ("one thread", "RAYON_NUM_THREADS=1")];
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512f") {
        modes.push(("AVX2 alone", "FLOE_PORTABLE=1"));
    }
    modes
}

fn report(command: &str, len: usize) -> Value {
    let output =
        Command::new("sh").arg("-c").arg(format!("{command} {SHARDS} {len}")).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| {
        panic!("`{command}` failed: {}", String::from_utf8_lossy(&output.stderr))
    })
}

/// For each command, its seconds for each step.
fn race(commands: &[(String, String)], len: usize) -> Vec<[Option<f64>; 4]> {
    let round = |_| Vec::from_iter(commands.iter().map(|(_, command)| report(command, len)));
    let rounds: Vec<Vec<Value>> = (0..ROUNDS).map(round).collect();
    assert!(
        rounds.iter().flatten().all(|run| run["id"] == rounds[0][0]["id"]),
        "a peer got another ID"
    );
    let seconds = |who: usize, step: &str| {
        rounds
            .iter()
            .map(|round| round[who][step].as_f64())
            .collect::<Option<Vec<f64>>>()
            .map(median)
    };
    (0..commands.len()).map(|who| STEPS.map(|step| seconds(who, step))).collect()
}

pub(crate) fn run() {
    let (modes, own) = (modes(), env::current_exe().unwrap());
    let floe = modes
        .iter()
        .map(|(name, set)| (name.to_string(), format!("{set} '{}' --contestant", own.display())));
    let peers = env::args().filter_map(|word| {
        word.split_once('=').map(|(name, command)| (name.into(), command.into()))
    });
    let commands: Vec<(String, String)> = floe.chain(peers).collect();
    let results = SIZES.map(|(_, len)| race(&commands, len));

    // Ratios are to the first peer.
    let (first, titles) = (modes.len(), commands.iter().map(|(name, _)| format!(" {name} |")));
    println!(
        "| Step | Blob |{}\n|---|---|{}",
        String::from_iter(titles),
        "---|".repeat(commands.len())
    );
    for (step, title) in STEPS.into_iter().enumerate() {
        let ratio = |result: &[[Option<f64>; 4]], who: usize| {
            Some(result.get(first)?[step]? / result[who][step]?)
        };
        for ((size, _), result) in SIZES.iter().zip(&results) {
            let cell = |who: usize| match (
                result[who][step],
                ratio(result, who).filter(|_| who < first),
            ) {
                (Some(seconds), Some(ratio)) => format!(" {seconds:.3} s ({ratio:.1}×) |"),
                (Some(seconds), None) => format!(" {seconds:.3} s |"),
                (None, _) => " |".to_owned(),
            };
            println!("| {title} | {size} |{}", String::from_iter((0..commands.len()).map(cell)));
        }
        let series = |(who, (name, _)): (usize, &(&'static str, &str))| {
            Some((
                *name,
                results.iter().map(|result| ratio(result, who)).collect::<Option<Vec<f64>>>()?,
            ))
        };
        if let Some(series) = modes.iter().enumerate().map(series).collect::<Option<Vec<_>>>() {
            let caption = format!("{title}: times as fast as {}", commands[first].0);
            plot::bars(title, &caption, &SIZES.map(|(name, _)| name), &series);
        }
    }
}
