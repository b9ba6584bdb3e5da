//! `insure simulate`: how full sectors get, and how much is lost with half of them, under the contract's draw.

use std::{f64::consts::TAU, thread};

use floe_chain::insurance::{Capacities, deposit_ratio};
use rand::{RngExt as _, SeedableRng as _, rngs::SmallRng, seq::SliceRandom as _};
use serde_json::{Value, json};

use super::plot;
use crate::{
    args::SimulateArgs,
    bars::Bar,
    commands::Outcome,
    failure::Failure,
    output::Output,
    report::{Report, table},
};

/// How often each replica is placed, in either setting, and how often half the capacity is destroyed.
const REPEATS: usize = 100;
/// The replicas in a sector, on average, in the rows of the paper's table.
const REPLICAS_PER_SECTOR: [usize; 2] = [5000, 1000];
const COPIES: u16 = 20;
const SECTOR: u64 = 1 << 34;

pub(super) const SETTINGS: [&str; 2] = ["reallocate", "refresh"];
pub(super) const SIZES: [&str; 5] =
    ["uniform [0,1]", "uniform [1,2]", "exponential", "normal μ=σ²", "normal μ=2σ²"];

/// The greatest part of any sector that was ever used, for each distribution of sizes.
pub(super) struct Row {
    pub(super) setting: &'static str,
    pub(super) replicas: usize,
    pub(super) sectors: usize,
    pub(super) usage: [f64; 5],
}

/// The normal ones have σ = 1, and are drawn again while they are negative.
fn size(distribution: usize, rng: &mut SmallRng) -> f64 {
    loop {
        let exponential = -(1.0 - rng.random::<f64>()).ln();
        let normal = (2.0 * exponential).sqrt() * (TAU * rng.random::<f64>()).cos();
        let uniform: f64 = rng.random();
        let size = [uniform, 1.0 + uniform, exponential, 1.0 + normal, 2.0 + normal][distribution];
        if size >= 0.0 {
            return size;
        }
    }
}

fn draw(capacities: &Capacities, rng: &mut SmallRng) -> usize {
    capacities.pick(rng.random_range(0..capacities.total()))
}

/// All sectors together have twice the room that the replicas take.
fn most_used(is_refresh: bool, sizes: &[f64], sectors: usize, rng: &mut SmallRng) -> f64 {
    let capacities = Capacities::new(vec![SECTOR; sectors]);
    let (mut used, mut places, mut most) = (vec![0.0; sectors], vec![0; sizes.len()], 0.0_f64);
    for _ in 0..if is_refresh { 1 } else { REPEATS } {
        used.fill(0.0);
        for (size, place) in sizes.iter().zip(&mut places) {
            *place = draw(&capacities, rng) as u32;
            used[*place as usize] += size;
        }
        most = used.iter().copied().fold(most, f64::max);
    }
    for _ in 0..if is_refresh { REPEATS * sizes.len() } else { 0 } {
        let (replica, to) = (rng.random_range(0..sizes.len()), draw(&capacities, rng));
        used[std::mem::replace(&mut places[replica], to as u32) as usize] -= sizes[replica];
        used[to] += sizes[replica];
        most = most.max(used[to]);
    }
    most / (2.0 * sizes.iter().sum::<f64>() / sectors as f64)
}

fn row(setting: &'static str, replicas: usize, sectors: usize, rng: &mut SmallRng) -> Row {
    let run = |distribution: usize, mut rng: SmallRng| {
        let sizes: Vec<f64> = (0..replicas).map(|_| size(distribution, &mut rng)).collect();
        most_used(setting == SETTINGS[1], &sizes, sectors, &mut rng)
    };
    let usage = thread::scope(|scope| {
        let threads: [_; 5] = std::array::from_fn(|distribution| {
            let rng = SmallRng::from_rng(rng);
            scope.spawn(move || run(distribution, rng))
        });
        threads.map(|thread| thread.join().expect("it does not panic"))
    });
    Row { setting, replicas, sectors, usage }
}

/// The mean and the greatest part of all files that is lost when a random half of the sectors is destroyed.
fn loss(files: usize, sectors: usize, rng: &mut SmallRng) -> (f64, f64) {
    let capacities = Capacities::new(vec![SECTOR; sectors]);
    let places: Vec<u32> =
        (0..files * usize::from(COPIES)).map(|_| draw(&capacities, rng) as u32).collect();
    let mut is_destroyed: Vec<bool> = (0..sectors).map(|sector| sector % 2 == 0).collect();
    let mut lose = |_| {
        is_destroyed.shuffle(rng);
        let lost = places
            .chunks(COPIES.into())
            .filter(|file| file.iter().all(|place| is_destroyed[*place as usize]));
        lost.count() as f64 / files as f64
    };
    let parts: Vec<f64> = (0..REPEATS).map(&mut lose).collect();
    (parts.iter().sum::<f64>() / REPEATS as f64, parts.into_iter().fold(0.0, f64::max))
}

pub(super) fn run(args: &SimulateArgs, is_json: bool) -> Outcome {
    let output = args.output.as_deref().map(|path| Output::new(Some(path), is_json));
    let (output, _bar) = (output.transpose()?, Bar::new("Simulating"));
    let (most, mut rng) = (args.replicas as usize, SmallRng::seed_from_u64(args.seed));
    let counts = Vec::from_iter(
        (5..9).map(|power| 10_usize.pow(power)).filter(|count| *count < most).chain([most]),
    );
    let mut rows: Vec<Row> = Vec::new();
    for (setting, count) in
        SETTINGS.iter().flat_map(|setting| counts.iter().map(move |count| (setting, *count)))
    {
        rows.extend(REPLICAS_PER_SECTOR.map(|crowd| row(setting, count, count / crowd, &mut rng)));
    }
    let (files, sectors) =
        (most.min(1_000_000), (most / REPLICAS_PER_SECTOR[1]).next_multiple_of(2));
    let (mean, worst) = loss(files, sectors, &mut rng);
    let ratios =
        [10.0, 100.0, 1e3, 1e6].map(|sectors| (sectors, deposit_ratio(COPIES, sectors, 1e3)));

    let entry = |row: &Row| {
        let usage = Value::from_iter(SIZES.into_iter().zip(row.usage));
        json!({ "setting": row.setting, "replicas": row.replicas, "sectors": row.sectors, "max_usage": usage })
    };
    let line = |row: &Row| {
        let [a, b, c, d, e] = row.usage.map(|usage| format!("{usage:.3}"));
        [row.setting.into(), row.replicas.to_string(), row.sectors.to_string(), a, b, c, d, e]
    };
    let [a, b, c, d, e] = SIZES;
    let ratio_texts = ratios.map(|(sectors, ratio)| format!("{ratio:.4} with {sectors} sectors"));
    let text = [
        "The greatest part of a sector that was used, with half of all capacity in use:\n"
            .to_owned(),
        table(["SETTING", "REPLICAS", "SECTORS", a, b, c, d, e], rows.iter().map(line)),
        format!(
            "\nWith half of {sectors} sectors destroyed {REPEATS} times, and {files} files of {COPIES} replicas:"
        ),
        format!(
            "{:.5}% of the value was lost on average, and {:.5}% at most.",
            100.0 * mean,
            100.0 * worst
        ),
        format!(
            "\nThe deposit ratio for {COPIES} replicas and 1,000 files in a sector: {}.",
            ratio_texts.join(", ")
        ),
    ];
    let json = json!({
        "capacity": rows.iter().map(entry).collect::<Value>(),
        "loss": { "copies": COPIES, "files": files, "sectors": sectors, "mean": mean, "max": worst },
        "deposit_ratio": ratios.map(|(sectors, ratio)| json!({ "sectors": sectors as u64, "ratio": ratio })),
    });
    let report = Report::new(json, text.join("\n"));
    let Some(mut output) = output else { return Ok(report) };
    output.write(&plot::svg(&rows).map_err(Failure::failed)?.into_bytes().into())?;
    output.finish(report)
}
