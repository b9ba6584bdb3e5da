//! Letting a write in, and deciding when it may be answered.

use std::{sync::Arc, time::Duration};

use s3s::{S3Result, s3_error};
use tokio::time::{Instant, timeout, timeout_at};

use super::{POLL_INTERVAL, Role, Store, name::fenced};
use crate::{
    Ack,
    error::{Error, ErrorKind, Result},
    index::Transaction,
};

/// How long a write waits for room in the log, or for the server to take over. Clients give up after a minute.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// How long a write waits for the network with `--ack network`, and how many flushes may fail meanwhile.
const MAX_ACK_WAIT: (Duration, u32) = (Duration::from_secs(600), 2);
/// The disk space that writes leave for the index and for the packs that are being made.
pub(crate) const SPARE_DISK: u64 = 512 << 20;

/// Room in the log for a body that is arriving.
pub(crate) struct Reservation {
    pub(super) store: Arc<Store>,
    len: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.store.reserved.send_modify(|reserved| *reserved -= self.len);
    }
}

impl Store {
    /// Waits until the log has room for `len` more bytes. It refuses at once if nothing is going to make room.
    pub(super) async fn admit(self: &Arc<Self>, len: u64) -> S3Result<Reservation> {
        // Another server may have begun since this one started, and this one would answer writes that it can't flush.
        if self.index.state().published.segments.is_empty()
            && self.index.state().unflushed().changes == 0
        {
            let _ = timeout(POLL_INTERVAL, self.check_name()).await;
        }
        let (mut states, mut healths) = (self.index.watch(), self.health.subscribe());
        let mut reservations = self.reserved.subscribe();
        let (deadline, max) = (Instant::now() + MAX_WAIT, self.settings.max_log_size);
        loop {
            let (state, is_failing) =
                (states.borrow_and_update().clone(), healths.borrow_and_update().flush.is_some());
            reservations.mark_unchanged();
            // Deleting is the way out of a full disk, so a change without a body needs less of it.
            let disk = self.folder.free_space();
            let add = |reserved: &mut u64| {
                let used = state.backlog().saturating_add(*reserved);
                let needed = if len == 0 { SPARE_DISK / 8 } else { *reserved + len + SPARE_DISK };
                let has_room = (used == 0 || (used < max && len <= max - used)) && disk >= needed;
                *reserved += if has_room { len } else { 0 };
                has_room
            };
            let obstacle = match Role::of(&state) {
                Role::Fenced => {
                    return Err(s3_error!(
                        AccessDenied,
                        "Another server writes to this wallet's buckets; write through that one."
                    ));
                }
                Role::Standby => "The server has yet to take over the wallet's buckets",
                Role::Writer if is_failing && self.settings.ack == Ack::Network => {
                    "The storage network takes no writes"
                }
                Role::Writer if self.reserved.send_if_modified(add) => {
                    return Ok(Reservation { store: self.clone(), len });
                }
                Role::Writer if state.backlog() == 0 && *self.reserved.borrow() == 0 => {
                    return Err(s3_error!(SlowDown, "The server's disk is full; try again later."));
                }
                Role::Writer => {
                    "The server has no room for more writes until the network has taken some"
                }
            };
            self.hurry();
            let changed = async {
                tokio::select! {
                                    _ = states.changed() => {}
                                    _ = healths.changed() => {}
                _ = reservations.changed() => {}
                                }
            };
            if is_failing || timeout_at(deadline, changed).await.is_err() {
                return Err(s3_error!(SlowDown, "{obstacle}; try again later."));
            }
        }
    }

    /// Makes a change that brings no body, and returns when it may be answered.
    pub(crate) async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Transaction<'_>) -> S3Result<T> + Send + 'static,
    ) -> S3Result<T> {
        self.admit(0).await?;
        self.commit(work).await
    }

    /// The same for a change that has been admitted.
    pub(crate) async fn commit<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let write = |transaction: &mut Transaction<'_>| {
            Ok::<_, E>((
                transaction.as_change(work)?,
                transaction.state.written.changes,
                transaction.state.damaged,
            ))
        };
        // A write that changes nothing waits too, since its answer may rest on an earlier one.
        let (result, change, damaged) = self.index.write(write).await?;
        if self.settings.ack == Ack::Network {
            self.until_published(change, damaged).await?;
        }
        Ok(result)
    }

    async fn until_published(&self, change: u64, damaged: u64) -> Result<()> {
        let (mut states, mut healths) = (self.index.watch(), self.health.subscribe());
        let wait = async {
            tokio::select! {
                biased;
                _ = states.wait_for(|state| state.published.covers.changes >= change || state.is_fenced) => {}
                _ = healths.wait_for(|health| health.failed_flushes >= MAX_ACK_WAIT.1) => {}
            }
        };
        let _ = timeout(MAX_ACK_WAIT.0, wait).await;
        match self.index.state() {
            state if state.damaged > damaged => Err(ErrorKind::Damaged
                .because("the disk has damaged a write during this flush; check the disk")),
            state if state.published.covers.changes >= change => Ok(()),
            state if state.is_fenced => Err(fenced(&state)),
            _ => Err(ErrorKind::Unavailable.because(
                "the write is on this disk, but the network has not taken it; see `floe s3 status`",
            )),
        }
    }
}
