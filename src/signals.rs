//! The signals that ask a process to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::Failure;

/// From its creation on, SIGINT, SIGTERM and SIGHUP no longer end the process by themselves.
pub(crate) struct Signals([Signal; 3]);

impl Signals {
    pub(crate) fn catch() -> Result<Self, Failure> {
        let catch = |kind: SignalKind| signal(kind).map_err(Failure::failed);
        Ok(Self([
            catch(SignalKind::interrupt())?,
            catch(SignalKind::terminate())?,
            catch(SignalKind::hangup())?,
        ]))
    }

    pub(crate) async fn next(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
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
