//! One background process, known by the files in its folder.
//!
//! The process holds a lock on `run.lock` for as long as it lives, having got the file as its
//! standard input. So a process ID that the system has given out again is never signalled.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write as _},
    path::PathBuf,
    process::Stdio,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt as _, BufReader},
    process::Command,
    time::{Instant, sleep, timeout},
};

use super::{Part, at};
use crate::TestnetError;

const START_DEADLINE: Duration = Duration::from_secs(120);
/// How long a process may take to stop cleanly, and then to die.
const STOP_DEADLINE: Duration = Duration::from_secs(10);
/// A process that has ended stays listed until its parent, which may never look, has reaped it.
const REAP_DEADLINE: Duration = Duration::from_millis(300);

/// Whether `condition` came to hold in time.
pub(super) async fn wait_until(
    deadline: Duration,
    mut condition: impl AsyncFnMut() -> bool,
) -> bool {
    let start = Instant::now();
    while !condition().await {
        if start.elapsed() > deadline {
            return false;
        }
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)))
            .await;
    }
    true
}

pub(super) struct Process {
    part: Part,
    lock: PathBuf,
    log: PathBuf,
}

impl Process {
    pub(super) fn new(part: Part, folder: PathBuf) -> Self {
        Self { part, lock: folder.join("run.lock"), log: folder.join("log") }
    }

    /// Its process ID, if it runs.
    pub(super) fn pid(&self) -> Option<u32> {
        match File::open(&self.lock).ok()?.try_lock_shared() {
            Err(TryLockError::WouldBlock) => {
                fs::read_to_string(&self.lock).ok()?.trim().parse().ok()
            }
            _ => None,
        }
    }

    /// Starts it, and returns the line of JSON that it prints once it serves.
    pub(super) async fn start(self, mut command: Command) -> Result<Value, TestnetError> {
        let spawn = || -> io::Result<tokio::process::Child> {
            let log = File::options().create(true).append(true).open(&self.log)?;
            let mut lock = File::create(&self.lock)?;
            lock.lock()?;
            // Its own process group keeps a terminal's Ctrl-C away from it.
            command.stdin(lock.try_clone()?).stdout(Stdio::piped()).stderr(log).process_group(0);
            let child = command.spawn()?;
            writeln!(lock, "{}", child.id().unwrap_or_default())?;
            // It holds a copy of the lock, which is the child's alone from here on.
            drop(command);
            Ok(child)
        };
        let mut child = at(&self.lock, spawn())?;
        let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        let cause = match timeout(START_DEADLINE, lines.next_line()).await {
            Ok(Ok(Some(line))) => match serde_json::from_str::<Value>(&line) {
                Ok(ready) if ready.get("error").is_none() => return Ok(ready),
                Ok(failure) => failure["error"]["message"].as_str().unwrap_or_default().to_owned(),
                Err(_) => "it printed something other than JSON".to_owned(),
            },
            Ok(_) => "it ended".to_owned(),
            Err(_) => "it hangs".to_owned(),
        };
        let _ = child.kill().await;
        Err(TestnetError::NotStarted { part: self.part, cause, log: self.log })
    }

    pub(super) async fn terminate(self) -> Result<(), TestnetError> {
        if self.end_with(Signal::TERM).await { Ok(()) } else { self.kill().await }
    }

    pub(super) async fn kill(self) -> Result<(), TestnetError> {
        let survived = || {
            TestnetError::Io(
                self.lock.clone(),
                io::Error::other(format!("{} won't die", self.part)),
            )
        };
        self.end_with(Signal::KILL).await.then_some(()).ok_or_else(survived)
    }

    async fn end_with(&self, signal: Signal) -> bool {
        let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) else {
            return true;
        };
        // A frozen process would not see SIGTERM.
        let _ = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
        let ended = wait_until(STOP_DEADLINE, async || self.pid().is_none()).await;
        // Its other files close just after the lock.
        wait_until(REAP_DEADLINE, async || test_kill_process(pid).is_err()).await;
        ended
    }
}
