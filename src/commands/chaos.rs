//! `testnet chaos`: seeded faults under continuous writes and reads, on a testnet of its own.

mod faults;
mod ledger;
mod load;
mod schedule;

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use floe_chain::Wallet;
use floe_light::Client;
use floe_proto::U256;
use floe_testnet::{Shape, Testnet};
use serde_json::json;
use tokio::time::sleep;

use self::{
    faults::Faults,
    ledger::Ledger,
    schedule::{FIRST_NODES, Schedule, Step},
};
use super::{Outcome, testnet::clear_away};
use crate::{
    failure::Failure,
    report::{Report, plain, print_line},
    signals::Signals,
    target,
};

/// With 7 nodes or more, any two of them have fewer than a third of these.
const SHARDS: u64 = 100;
const ALLOWANCE_WEI: u128 = 1000 * 10_u128.pow(18);
/// Within the fault bound, whatever takes longer than this counts as stuck.
const PATIENCE: Duration = Duration::from_secs(180);

pub(super) async fn run(dir: Option<&Path>, seed: u64, duration: Duration, json: bool) -> Outcome {
    let mut signals = Signals::catch()?;
    let folder = new_folder(dir)?;
    let testnet = target::testnet(Some(&folder))?;
    let mut campaign = Campaign { seed, json, began: Instant::now(), steps: Vec::new() };
    let outcome = signals.interrupt(campaign.run(&testnet, &folder, duration)).await;
    clear_away(&testnet).await?;
    if dir.is_none() && !matches!(outcome, Some(Err(_))) {
        fs::remove_dir_all(&folder).map_err(Failure::failed)?;
    }
    let interrupted = || Failure::failed("the campaign was interrupted; run the command again");
    outcome.ok_or_else(interrupted)?.map_err(|cause| {
        let (step, logs) = (campaign.steps.len(), plain(folder.display()));
        let cause = cause.to_string().replace("; ", ": ");
        Failure::failed(format_args!(
            "seed {seed} failed at step {step}, as {cause}; see the logs in {logs}"
        ))
        .with("schedule", json!({ "seed": seed, "steps": campaign.steps }))
    })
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

/// Repeats `attempt` until it gives something, or fails with its last complaint.
async fn persist<T>(
    mut attempt: impl AsyncFnMut() -> Result<Result<T, String>, Failure>,
) -> Result<T, Failure> {
    let start = Instant::now();
    loop {
        match attempt().await? {
            Ok(result) => return Ok(result),
            Err(complaint) if start.elapsed() > PATIENCE => return Err(Failure::failed(complaint)),
            Err(complaint) => tracing::debug!(complaint, "trying again"),
        }
        sleep(Duration::from_millis(300)).await;
    }
}

struct Campaign {
    seed: u64,
    json: bool,
    began: Instant,
    steps: Vec<String>,
}

impl Campaign {
    async fn run(&mut self, testnet: &Testnet, folder: &Path, duration: Duration) -> Outcome {
        let mut shape = Shape::default();
        (shape.nodes, shape.shards, shape.sector) = (Some(FIRST_NODES), Some(SHARDS), Some(0));
        let _owner = testnet.up_owned(&shape).await?;
        let (network, founder) = (testnet.network()?, testnet.founder()?);
        let writer = async |number: u8| {
            let wallet = Wallet::create(&folder.join(format!("writer-{number}.key")))?;
            founder.transfer(wallet.address(), U256::from(ALLOWANCE_WEI)).await?;
            Ok::<Client, Failure>(Client::new(&network)?.with_wallet(wallet))
        };
        let ledger = Ledger::new(founder.chain().clone(), vec![writer(0).await?, writer(1).await?]);

        self.began = Instant::now();
        let (seed, mut schedule) = (self.seed, Schedule::new(self.seed));
        let mut faults = Faults::new(testnet, &ledger);
        let campaign = async {
            while self.began.elapsed() < duration {
                for step in schedule.next_steps() {
                    self.take(step, &mut faults).await?;
                }
            }
            for step in schedule.ending() {
                self.take(step, &mut faults).await?;
            }
            Ok::<(), Failure>(())
        };
        tokio::select! {
            outcome = campaign => outcome?,
            failure = load::write(&ledger, 0, seed) => return Err(failure),
            failure = load::write(&ledger, 1, seed) => return Err(failure),
            failure = load::read(&ledger, testnet, seed) => return Err(failure),
        }
        self.take(Step::Confirm, &mut faults).await?;
        let live = load::read_all(&ledger, testnet).await?;

        let (steps, (stored, read)) = (self.steps.len(), ledger.counts());
        Ok(Report::new(
            json!({ "seed": seed, "steps": self.steps, "stored": stored, "read": read, "live": live }),
            format!(
                "Seed {seed} passed {steps} steps, with {stored} writes and {read} reads. Every node has all {live} live blobs."
            ),
        ))
    }

    async fn take(&mut self, step: Step, faults: &mut Faults<'_>) -> Result<(), Failure> {
        self.steps.push(step.to_string());
        if !self.json {
            print_line(format_args!("[{:6.1} s] {step}", self.began.elapsed().as_secs_f64()))?;
        }
        faults.take(step).await
    }
}
