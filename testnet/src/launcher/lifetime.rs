//! Ending a testnet's processes when nobody could stop them any more.
//!
//! Each process watches for two things: that its folder is removed, and that the command which owns
//! the testnet has died. An owner holds a lock on a file, which the system frees however it ends.

use std::{
    env,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use rustix::process::{Signal, getpid, kill_process};

use super::{Testnet, at};
use crate::TestnetError;

const OWNER: &str = "owner.lock";
/// Tells a process that it is a part of the testnet in this folder.
pub(super) const VARIABLE: &str = "FLOE_PART_OF_TESTNET";
const POLL: Duration = Duration::from_millis(500);
/// How long a process may take to stop cleanly.
const GRACE: Duration = Duration::from_secs(10);

/// Whether the testnet in `folder` had an owner, which has died.
fn is_abandoned(folder: &Path) -> bool {
    File::open(folder.join(OWNER)).is_ok_and(|file| file.try_lock_shared().is_ok())
}

/// If this process is a part of a testnet, makes it end with that. Call it when the program starts.
pub fn end_with_testnet() {
    let Some(folder) = env::var_os(VARIABLE).map(PathBuf::from) else { return };
    // Standard input is the lock file in the process's own folder. A folder that is moved still has it.
    let is_removed = || rustix::fs::fstat(io::stdin()).is_ok_and(|lock| lock.st_nlink == 0);
    thread::spawn(move || {
        while !is_removed() && !is_abandoned(&folder) {
            thread::sleep(POLL);
        }
        tracing::warn!(
            "stopping, since the testnet's folder is gone or the command that ran it has died"
        );
        for signal in [Signal::TERM, Signal::KILL] {
            let _ = kill_process(getpid(), signal);
            thread::sleep(GRACE);
        }
    });
}

/// While this lives, a testnet may run. Its processes end soon after it is dropped, or its process dies.
#[derive(Debug)]
pub struct Owner {
    _lock: File,
}

impl Testnet {
    /// Becomes the owner, unless a command that still runs is. The testnet's lock must be held.
    pub(super) fn own(&self) -> Result<Option<Owner>, TestnetError> {
        let (path, draft) =
            (self.folder.join(OWNER), self.folder.join(OWNER).with_extension("new"));
        if path.exists() {
            return Ok(None);
        }
        // It gets its name only once it is locked, or the processes would take it for abandoned.
        let lock = File::create(&draft).and_then(|file| {
            file.lock()?;
            fs::rename(&draft, &path).map(|()| file)
        });
        Ok(Some(Owner { _lock: at(&path, lock)? }))
    }

    /// Stops what a dead owner has left, so that new processes can run. The testnet's lock must be held.
    pub(super) async fn clear_abandoned(&self) -> Result<(), TestnetError> {
        if is_abandoned(&self.folder) {
            self.terminate(&Vec::from_iter(self.plan()?.parts())).await?;
            self.disown();
        }
        Ok(())
    }

    pub(super) fn disown(&self) {
        let _ = fs::remove_file(self.folder.join(OWNER));
    }
}
