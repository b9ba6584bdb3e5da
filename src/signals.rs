//! The signals that ask a process to stop.

use std::{future::poll_fn, task::Poll};

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::Failure;

/// From its creation on, SIGINT, SIGTERM and SIGHUP no longer end the process by themselves.
pub(crate) struct Signals(Vec<Signal>);

impl Signals {
    pub(crate) fn catch() -> Result<Self, Failure> {
        Self::of(&[SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])
    }

    /// Catches them all but SIGHUP, for a command that has nothing to clean up and may run under `nohup`.
    pub(crate) fn catch_interrupts() -> Result<Self, Failure> {
        Self::of(&[SignalKind::interrupt(), SignalKind::terminate()])
    }

    fn of(kinds: &[SignalKind]) -> Result<Self, Failure> {
        kinds
            .iter()
            .map(|kind| signal(*kind))
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(Failure::failed)
    }

    pub(crate) async fn next(&mut self) {
        poll_fn(|cx| match self.0.iter_mut().any(|signal| signal.poll_recv(cx).is_ready()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    /// The result of `work`, or `None` if a signal comes first.
    pub(crate) async fn interrupt<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            result = work => Some(result),
            () = self.next() => None,
        }
    }
}

/// Makes a write past `ulimit -f` fail like one to a full disk, instead of ending the process.
pub(crate) fn survive_file_size_limit() -> Result<(), Failure> {
    let kind = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
    signal(kind).map(drop).map_err(Failure::failed)
}
