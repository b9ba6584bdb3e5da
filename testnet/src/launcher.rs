//! A testnet's folder, and the commands that act on it.

mod bad_blob;
mod challenge;
mod damage;
mod insurance;
mod lifetime;
mod members;
mod process;
mod rounds;
mod servers;
mod setup;
mod start;
mod status;
mod time;

use std::{
    fmt,
    fs::{self, File},
    io,
    path::{self, Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use floe_chain::{Account, Chain, NetworkFile, Wallet};
use floe_p2p::compute;
use floe_proto::files;
use futures::future::try_join_all;
use tokio::process::Command;

pub use self::{
    damage::Corruption,
    lifetime::{Owner, end_with_testnet},
    setup::Shape,
    status::{NodeProcess, S3Process, Status},
};
use self::{
    process::{Process, wait_until},
    setup::Plan,
};
use crate::TestnetError;

const PLAN: &str = "testnet.toml";
const NETWORK: &str = "network.toml";
const WALLET: &str = "wallet.key";
/// Exists from `up` to `down`.
const UP: &str = "up";
const LOCK: &str = "testnet.lock";

/// One of a testnet's processes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Part {
    /// The embedded chain.
    Chain,
    /// A storage node, numbered from 0.
    Node(usize),
    /// The HTTP gateway, which spends the funded wallet.
    Gateway,
    /// The S3 server, which spends that wallet too. A testnet on version 1 of the contracts has none.
    S3,
}

impl FromStr for Part {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "chain" => Ok(Self::Chain),
            "gateway" => Ok(Self::Gateway),
            "s3" => Ok(Self::S3),
            _ => text
                .parse()
                .map(Self::Node)
                .map_err(|_| "give a node's number, `chain`, `gateway` or `s3`"),
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Chain => f.write_str("the chain"),
            Self::Gateway => f.write_str("the gateway"),
            Self::S3 => f.write_str("the S3 server"),
            Self::Node(index) => write!(f, "node {index}"),
        }
    }
}

fn at<T>(path: &Path, result: io::Result<T>) -> Result<T, TestnetError> {
    result.map_err(|error| TestnetError::Io(path.to_owned(), error))
}

/// A testnet in a folder. Its processes outlive this handle.
#[derive(Debug, Clone)]
pub struct Testnet {
    folder: PathBuf,
    binary: PathBuf,
}

impl Testnet {
    /// The testnet in `folder`, which need not exist yet. `binary` is the `floe` program.
    pub fn new(folder: &Path, binary: &Path) -> Result<Self, TestnetError> {
        Ok(Self { folder: at(folder, path::absolute(folder))?, binary: binary.to_owned() })
    }

    /// Its network file, which names a funded wallet.
    pub fn network_file(&self) -> PathBuf {
        self.folder.join(NETWORK)
    }

    /// Whether any of its processes runs.
    pub fn is_running(&self) -> bool {
        self.plan().is_ok_and(|plan| plan.parts().any(|part| self.process(part).pid().is_some()))
    }

    /// Kills these processes with SIGKILL, and returns when they are gone.
    pub async fn stop(&self, parts: &[Part]) -> Result<(), TestnetError> {
        let _lock = self.lock_for(parts).await?;
        try_join_all(parts.iter().map(|part| self.process(*part).kill())).await.map(drop)
    }

    /// Stops every process cleanly. The folder stays, and `up` resumes it.
    pub async fn down(&self) -> Result<(), TestnetError> {
        let _lock = self.lock_for(&[]).await?;
        self.terminate(&Vec::from_iter(self.plan()?.parts())).await?;
        let _ = fs::remove_file(self.folder.join(UP));
        self.disown();
        Ok(())
    }

    /// Waits until any process has brought the testnet [`down`](Self::down).
    pub async fn until_down(&self) {
        wait_until(Duration::MAX, async || !self.folder.join(UP).exists()).await;
    }

    /// The S3 server goes first, so that it can flush. Nodes go before the chain, so that they don't find it gone.
    async fn terminate(&self, parts: &[Part]) -> Result<(), TestnetError> {
        let turn = |part: &Part| match part {
            Part::S3 => 0,
            Part::Chain => 2,
            _ => 1,
        };
        for now in 0..3 {
            let group = parts.iter().filter(|part| turn(part) == now);
            try_join_all(group.map(|part| self.process(*part).terminate())).await?;
        }
        Ok(())
    }

    fn plan(&self) -> Result<Plan, TestnetError> {
        let path = self.folder.join(PLAN);
        if !path.exists() {
            return Err(TestnetError::Missing(self.folder.clone()));
        }
        files::read_settings::<Plan>(&path)?.checked()
    }

    fn folder_of(&self, part: Part) -> PathBuf {
        self.folder.join(match part {
            Part::Chain => "chain".to_owned(),
            Part::Gateway => "gateway".to_owned(),
            Part::S3 => "s3".to_owned(),
            Part::Node(index) => format!("node-{index}"),
        })
    }

    /// The `floe` program, as a process that ends with this testnet.
    fn program(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.env(lifetime::VARIABLE, &self.folder);
        command
    }

    fn process(&self, part: Part) -> Process {
        Process::new(part, self.folder_of(part))
    }

    /// What its network file says.
    pub fn network(&self) -> Result<NetworkFile, TestnetError> {
        Ok(NetworkFile::load(&self.network_file())?)
    }

    /// The funded wallet that its network file names.
    pub fn wallet(&self) -> Result<Wallet, TestnetError> {
        Ok(Wallet::load(&self.network()?.wallet.unwrap_or_else(|| self.folder.join(WALLET)))?)
    }

    /// That wallet on its chain.
    pub fn founder(&self) -> Result<Account, TestnetError> {
        Ok(Account::new(Chain::new(&self.network()?)?, self.wallet()?))
    }

    /// Checks that the testnet has these parts, and waits for other commands on it to end.
    async fn lock_for(&self, parts: &[Part]) -> Result<File, TestnetError> {
        let plan = self.plan()?;
        if let Some(odd) = parts.iter().find(|part| !plan.parts().any(|known| known == **part)) {
            let advice = format!("give a number from 0 to {}", plan.nodes - 1);
            let problem = match odd {
                Part::Chain => format!("this testnet runs no chain of its own; {advice}"),
                _ => format!("there is no {odd}; {advice}"),
            };
            return Err(TestnetError::Usage(problem));
        }
        self.lock().await
    }

    async fn lock(&self) -> Result<File, TestnetError> {
        at(&self.folder, fs::create_dir_all(&self.folder))?;
        let path = self.folder.join(LOCK);
        let file = at(&path, File::create(&path))?;
        let lock = at(&path, compute(move || file.lock().map(|()| file)).await)?;
        self.clear_abandoned().await.map(|()| lock)
    }
}
