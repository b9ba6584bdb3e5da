//! Commands on a server's folder. They go to the server if one runs, and to the index itself otherwise.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::{
    Credentials, KeyInfo, Rights, Status,
    control::{Command, ControlFile},
    error::{Error, ErrorKind, Result},
    folder::{CONTROL, Folder},
    index::{Index, blocking},
};

/// How long a command waits for a server that is starting, or for another command.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A server's folder, for the commands on it.
#[derive(Debug)]
pub struct Admin {
    folder: PathBuf,
}

impl Admin {
    /// It does not look at the folder yet.
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned() }
    }

    /// What the folder has, and how much of that is on the network.
    pub async fn status(&self) -> Result<Status> {
        self.run(Command::Status).await
    }

    /// Returns when all that has been answered is on the network.
    pub async fn flush(&self) -> Result<Status> {
        match self.run::<Status>(Command::Flush).await? {
            Status { endpoint: None, unflushed_changes: 1.., .. } => Err(ErrorKind::Unavailable.because(format_args!(
                "no server is running on {}, which has writes to flush; start `floe s3 serve` on it",
                self.folder.display()
            ))),
            status => Ok(status),
        }
    }

    /// Makes an access key, and the folder too if there is none.
    pub async fn add_key(&self, rights: Rights) -> Result<KeyInfo> {
        let key = KeyInfo { credentials: Credentials::from_seed(rand::random()), rights };
        key.check()?;
        self.run(Command::AddKey(key.clone())).await.map(|()| key)
    }

    /// All access keys.
    pub async fn keys(&self) -> Result<Vec<KeyInfo>> {
        self.run(Command::ListKeys).await
    }

    /// Revokes an access key.
    pub async fn remove_key(&self, access_key: &str) -> Result<()> {
        self.run(Command::RemoveKey(access_key.to_owned())).await
    }

    async fn run<T: DeserializeOwned>(&self, command: Command) -> Result<T> {
        let (shown, start) = (self.folder.display(), Instant::now());
        if !Folder::exists(&self.folder) && !matches!(command, Command::AddKey(_)) {
            return Err(ErrorKind::Usage.because(format_args!(
                "{shown} is no folder of an S3 server; check --dir, or make one with `floe s3 serve`"
            )));
        }
        let answer = loop {
            if let Some(folder) = Folder::try_lock(&self.folder)? {
                let path = folder.index();
                break command.run_on(&blocking(move || Index::open(&path)).await?).await?;
            } else if let Some(answer) = self.ask(&command).await? {
                break answer;
            } else if start.elapsed() > MAX_WAIT {
                return Err(ErrorKind::Unavailable.because(format_args!(
                    "the server on {shown} does not answer yet; wait until it has restored the buckets"
                )));
            }
            sleep(Duration::from_millis(50)).await;
        };
        serde_json::from_value(answer).map_err(unexpected)
    }

    /// Returns `None` if no server is listening.
    async fn ask(&self, command: &Command) -> Result<Option<Value>> {
        let file = fs::read(self.folder.join(CONTROL)).ok();
        let Some(ControlFile { address, token }) =
            file.and_then(|file| serde_json::from_slice(&file).ok())
        else {
            return Ok(None);
        };
        let client =
            reqwest::Client::builder().no_proxy().tls_certs_only([]).build().map_err(unexpected)?;
        let request = client.post(format!("http://{address}/control")).bearer_auth(token);
        let request =
            request.header("content-type", "application/json").body(json!(command).to_string());
        let answer = async { request.send().await?.error_for_status()?.bytes().await };
        match answer.await {
            Ok(answer) => {
                serde_json::from_slice::<Result<Value>>(&answer).map_err(unexpected)?.map(Some)
            }
            Err(error) if error.is_connect() => Ok(None),
            Err(error) if error.is_status() => Err(unexpected(error)),
            Err(_) => Err(ErrorKind::Unavailable
                .because("the server stopped before it answered; start it again")),
        }
    }
}

fn unexpected(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Failed.because(format_args!(
        "the server's answer makes no sense ({cause}); use the same floe as the server"
    ))
}
