//! The fault campaign: seeded faults on a new testnet, under continuous writes and reads.

mod faults;
mod history;
mod load;
mod schedule;

use std::time::{Duration, Instant};

use floe_chain::{ChainError, Wallet};
use floe_light::Client;
use floe_proto::{FileError, U256};
use tokio::time::sleep;

use self::{
    faults::Faults,
    history::History,
    schedule::{FIRST_NODES, Schedule, Step},
};
use crate::{Shape, Testnet, TestnetError};

/// With 7 nodes or more, any two of them have fewer than a third of these.
const SHARDS: u64 = 100;
const WRITER_BALANCE_WEI: u128 = 1000 * 10_u128.pow(18);
/// Within the fault bound, whatever takes longer than this counts as stuck.
const DEADLINE: Duration = Duration::from_secs(180);
const RETRY_PAUSE: Duration = Duration::from_millis(300);

/// A campaign has found a bug, or could not go on.
#[derive(Debug, thiserror::Error)]
pub enum CampaignError {
    /// The network has broken one of its promises. The text says which.
    #[error("{0}")]
    Violation(String),
    /// A step could not be taken.
    #[error(transparent)]
    Testnet(#[from] TestnetError),
    /// A client's call failed where no fault explains that.
    #[error(transparent)]
    Client(#[from] floe_light::Error),
    /// The chain failed while it should have been up.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// A writer's key file could not be made.
    #[error(transparent)]
    File(#[from] FileError),
}

/// What a campaign that has passed got done.
#[derive(Debug, Clone, Copy)]
pub struct CampaignSummary {
    /// The writes that succeeded.
    pub stored: u64,
    /// The reads that succeeded.
    pub read: u64,
    /// The blobs that were live at the end, all of which every node had.
    pub live: usize,
}

/// A fault campaign.
#[derive(Debug, Clone, Copy)]
pub struct Campaign {
    /// The steps follow from this alone.
    pub seed: u64,
    /// How long further faults are drawn.
    pub duration: Duration,
}

impl Campaign {
    /// Starts `testnet`, which must be new, and runs the campaign on it. The caller has to bring it down.
    ///
    /// As each step begins, `on_step` gets the time since the first one, and a description.
    pub async fn run(
        self,
        testnet: &Testnet,
        mut on_step: impl FnMut(Duration, String),
    ) -> Result<CampaignSummary, CampaignError> {
        let (nodes, shards) = (Some(FIRST_NODES), Some(SHARDS));
        let shape = Shape { nodes, shards, sector: Some(0), ..Shape::default() };
        let _owner = testnet.up_owned(&shape).await?;
        let writers = vec![new_writer(testnet, 0).await?, new_writer(testnet, 1).await?];
        let history = History::new(testnet.founder()?.chain().clone(), writers);

        let (began, mut faults) = (Instant::now(), Faults::new(testnet, &history));
        let mut take = async |steps: Vec<Step>| {
            for step in steps {
                on_step(began.elapsed(), step.to_string());
                faults.take(step).await?;
            }
            Ok::<(), CampaignError>(())
        };
        let inject = async {
            let mut schedule = Schedule::new(self.seed);
            while began.elapsed() < self.duration {
                take(schedule.next_steps()).await?;
            }
            take(schedule.ending()).await
        };
        tokio::select! {
            outcome = inject => outcome?,
            error = load::write(&history, 0, self.seed) => return Err(error),
            error = load::write(&history, 1, self.seed) => return Err(error),
            error = load::read(&history, testnet, self.seed) => return Err(error),
        }
        take(vec![Step::Confirm]).await?;
        let live = load::read_all(&history, testnet).await?;
        let (stored, read) = history.counts();
        Ok(CampaignSummary { stored, read, live })
    }
}

/// A client with a new, funded wallet, whose key file is in the testnet's folder.
async fn new_writer(testnet: &Testnet, number: u8) -> Result<Client, CampaignError> {
    let wallet =
        Wallet::create(&testnet.network_file().with_file_name(format!("writer-{number}.key")))?;
    testnet.founder()?.transfer(wallet.address(), U256::from(WRITER_BALANCE_WEI)).await?;
    Ok(Client::new(&testnet.network()?)?.with_wallet(wallet))
}

/// Repeats `attempt` while it returns an inner error, and reports the last of those once the deadline has
/// passed. backon does not fit, since it takes no async closure that borrows its state mutably.
async fn retry<T>(
    mut attempt: impl AsyncFnMut() -> Result<Result<T, String>, CampaignError>,
) -> Result<T, CampaignError> {
    let start = Instant::now();
    loop {
        match attempt().await? {
            Ok(result) => return Ok(result),
            Err(problem) if start.elapsed() > DEADLINE => {
                return Err(CampaignError::Violation(problem));
            }
            Err(problem) => tracing::debug!(problem, "trying again"),
        }
        sleep(RETRY_PAUSE).await;
    }
}
