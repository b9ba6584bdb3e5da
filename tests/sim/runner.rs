//! Running each seed in a process of its own, on all cores, and reporting what they have found.

use std::{
    collections::BTreeMap,
    env,
    io::{self, Write as _},
    ops::Range,
    panic,
    path::Path,
    process::{Command, Stdio},
    sync::{Mutex, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use tracing::Level;

use crate::{
    entropy,
    plan::Plan,
    process::{TICKS, lock},
    timeline::{self, Logs},
    world,
};

/// They tell a child process its seed, and the folder for its files.
const CHILD_SEED: &str = "FLOE_SIM_CHILD_SEED";
const CHILD_FOLDER: &str = "FLOE_SIM_CHILD_FOLDER";
/// What precedes the outcome in a child's output.
const MARKER: &str = "outcome: ";
/// A tick that takes this much real time has a task that never waits.
const TICK_LIMIT: Duration = Duration::from_secs(60);
/// The lines at the end of the timeline that a failure among many seeds prints.
const SHOWN_LINES: usize = 60;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// The hash of all traffic.
    pub(crate) trace: String,
    failure: Option<String>,
    counts: BTreeMap<String, u64>,
    timeline: Vec<String>,
}

/// Runs the seed that the parent process has named, and prints the outcome for it.
pub(crate) fn serve_parent() {
    let Ok(seed) = env::var(CHILD_SEED).map(|seed| seed.parse::<u64>().unwrap()) else { return };
    thread::spawn(|| {
        let mut seen = None;
        while seen.replace(TICKS.load(Relaxed)) != seen {
            thread::sleep(TICK_LIMIT);
        }
        eprintln!("a tick has not ended in {TICK_LIMIT:?} of real time");
        std::process::exit(1);
    });
    let folder = env::var_os(CHILD_FOLDER).unwrap();
    let run = move || {
        entropy::seed(seed);
        let level = env::var("FLOE_SIM_LOG")
            .map_or(Level::INFO, |level| level.parse().expect("FLOE_SIM_LOG is a level"));
        tracing::subscriber::set_global_default(Logs(level)).unwrap();
        // The hook has put any panic into the timeline.
        let _ = panic::catch_unwind(|| world::run(Plan::new(seed), Path::new(&folder)));
        finish();
    };
    // A new thread has drawn nothing from the system's generator yet.
    thread::Builder::new().stack_size(64 << 20).spawn(run).unwrap().join().unwrap();
}

/// Prints the outcome for the parent, and ends the process. Dropping what the stand-ins hold would only take time.
pub(crate) fn finish() -> ! {
    let found = timeline::take();
    let trace = found.trace.finalize().to_string();
    let outcome =
        Outcome { trace, failure: found.failure, counts: found.counts, timeline: found.lines };
    println!("\n{MARKER}{}", serde_json::to_string(&outcome).unwrap());
    std::process::exit(0)
}

pub(crate) fn run_one(seed: u64) -> Outcome {
    // Sealed replicas are real files, and syncing those costs nothing in memory.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "one_seed", "--ignored", "--nocapture"])
        .env(CHILD_SEED, seed.to_string())
        .env(CHILD_FOLDER, folder.path())
        .stdin(Stdio::null())
        .output()
        .unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let outcome =
        stdout.lines().find_map(|line| serde_json::from_str(line.strip_prefix(MARKER)?).ok());
    outcome.unwrap_or_else(|| Outcome {
        failure: Some(format!(
            "its process has ended with {}: {}",
            output.status,
            String::from_utf8_lossy(&output.stderr)
        )),
        ..Outcome::default()
    })
}

/// Runs the seeds, prints what they have covered, and returns those that fail, with how often each event has happened.
/// A single seed prints its whole timeline.
pub(crate) fn run_all(seeds: Range<u64>) -> (Vec<u64>, BTreeMap<String, u64>) {
    let (start, is_single) = (Instant::now(), seeds.end - seeds.start == 1);
    let stops_early = env::var_os("FLOE_SIM_FAIL_FAST").is_some();
    let (left, totals, failed) =
        (Mutex::new(seeds), Mutex::new(BTreeMap::new()), Mutex::new(Vec::new()));
    let next = || lock(&left).next().filter(|_| !stops_early || lock(&failed).is_empty());
    let work = || {
        while let Some(seed) = next() {
            let outcome = run_one(seed);
            if outcome.failure.is_some() || is_single {
                report(seed, &outcome, if is_single { usize::MAX } else { SHOWN_LINES });
            }
            lock(&failed).extend(outcome.failure.map(|_| seed));
            let mut totals = lock(&totals);
            for (event, count) in outcome.counts.into_iter().chain([("seeds".into(), 1)]) {
                let is_maximum = event.starts_with("most ");
                let total: &mut u64 = totals.entry(event).or_default();
                *total = if is_maximum { count.max(*total) } else { *total + count };
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| drop(scope.spawn(work)))
    });

    let (totals, elapsed) = (totals.into_inner().unwrap(), start.elapsed());
    let simulated = totals.get("simulated seconds").copied().unwrap_or_default() as f64;
    let lines =
        String::from_iter(totals.iter().map(|(event, count)| format!("{count:>9} {event}\n")));
    let speed = simulated / elapsed.as_secs_f64();
    print(&format!(
        "\n{lines}{:.1} simulated hours in {elapsed:.0?}, which is {speed:.0} in an hour\n",
        simulated / 3600.0
    ));
    let mut failed = failed.into_inner().unwrap();
    failed.sort_unstable();
    (failed, totals)
}

fn report(seed: u64, outcome: &Outcome, most_lines: usize) {
    let hidden = outcome.timeline.len().saturating_sub(most_lines);
    let mut text = format!("\nSeed {seed}\n{}\n\n", Plan::new(seed));
    if hidden > 0 {
        text += &format!(
            "{hidden} earlier lines are left out, but for the faults. FLOE_SIM_SEEDS={seed} shows all.\n"
        );
    }
    for (_, line) in outcome
        .timeline
        .iter()
        .enumerate()
        .filter(|(at, line)| *at >= hidden || line.contains("FAULT"))
    {
        text += &format!("{line}\n");
    }
    print(&match &outcome.failure {
        Some(failure) => format!("{text}Seed {seed} fails: {failure}\n"),
        None => format!("{text}Seed {seed} passes, with the trace {}\n", outcome.trace),
    });
}

/// Prints at once, past the capture of the test harness.
fn print(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}
