//! `testnet chaos`: seeded faults under continuous writes and reads, on a testnet of its own.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use floe_testnet::{Campaign, CampaignSummary};
use serde_json::json;

use super::{Outcome, testnet::stop_if_started};
use crate::{
    failure::Failure,
    report::{Report, plain, print_line},
    signals::Signals,
    target,
};

pub(super) async fn run(dir: Option<&Path>, seed: u64, duration: Duration, json: bool) -> Outcome {
    let mut signals = Signals::catch()?;
    let folder = new_folder(dir)?;
    let testnet = target::testnet(Some(&folder))?;
    let mut steps: Vec<String> = Vec::new();
    let on_step = |elapsed: Duration, step: String| {
        if !json {
            // If standard output is broken, printing the final report says so.
            let _ = print_line(format_args!("[{:6.1} s] {step}", elapsed.as_secs_f64()));
        }
        steps.push(step);
    };
    let outcome = signals.interrupt(Campaign { seed, duration }.run(&testnet, on_step)).await;
    stop_if_started(&testnet).await?;
    if dir.is_none() && !matches!(outcome, Some(Err(_))) {
        fs::remove_dir_all(&folder).map_err(Failure::failed)?;
    }
    let count = steps.len();
    match outcome {
        Some(Ok(CampaignSummary { stored, read, live })) => Ok(Report::new(
            json!({ "seed": seed, "steps": steps, "stored": stored, "read": read, "live": live }),
            format!(
                "Seed {seed} passed {count} steps, with {stored} writes and {read} reads. Every node has all {live} live blobs."
            ),
        )),
        Some(Err(cause)) => {
            let (cause, logs) = (plain(cause).replace("; ", ": "), plain(folder.display()));
            let message =
                format!("seed {seed} failed at step {count}, as {cause}; see the logs in {logs}");
            Err(Failure::failed(message).with("schedule", json!({ "seed": seed, "steps": steps })))
        }
        None => Err(Failure::failed("the campaign was interrupted; run the command again")),
    }
}

fn new_folder(dir: Option<&Path>) -> Result<PathBuf, Failure> {
    match dir {
        Some(dir) if dir.read_dir().is_ok_and(|mut entries| entries.next().is_some()) => {
            Err(Failure::usage(format_args!(
                "{} is not empty, and a campaign damages its testnet; give a new folder",
                dir.display()
            )))
        }
        Some(dir) => Ok(dir.to_owned()),
        None => {
            let folder = tempfile::Builder::new().prefix("floe-chaos-").tempdir();
            Ok(folder.map_err(Failure::failed)?.keep())
        }
    }
}
