//! What a node counts as it runs.

use std::{
    fmt::Display,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use floe_proto::U256;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use tokio::{sync::watch, time::Instant};

use super::supervisor::{self, Workers};

/// The shortest time between two warnings, so that a backlog of failing blobs does not flood the log.
const WARNING_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) requests: Family<[(&'static str, &'static str); 2], Counter>,
    /// The exchanges under way with peers that are not members.
    pub(crate) clients: Gauge,
    pub(crate) certificates: Counter,
    pub(crate) healing: Gauge,
    /// The last epoch in which the node had all older blobs for its shards.
    pub(crate) ready_in: Gauge,
    pub(crate) healed: Counter,
    /// Jobs that have ended since the backlog was last empty.
    pub(crate) finished_jobs: Gauge,
    pub(crate) regained_bytes: Counter,
    pub(crate) scrubbed_bytes: Counter,
    pub(crate) audited_bytes: Counter,
    pub(crate) replicas_sealed: Counter,
    pub(crate) replicas_copied: Counter,
    pub(crate) proof_round: Gauge,
    /// The replicas, of files and of capacity, that the node has yet to seal.
    pub(crate) unsealed: Gauge,
    pub(crate) scrub_passes: Counter,
    pub(crate) collected: Counter,
    pub(crate) undelivered: Gauge,
    /// How often the whole store has been compared with the whole index.
    pub(crate) full_comparisons: Counter,
    pub(crate) attested: Counter,
    pub(crate) challenges: Family<[(&'static str, &'static str); 1], Counter>,
    /// The dealings of the coin's key that the node has checked.
    pub(crate) dealings: Gauge,
    /// The valid acknowledgements of a round that gossip has brought.
    pub(crate) heard: Counter,
    /// 1 while the node lacks slivers that the open round asks of it.
    pub(crate) is_lacking: Gauge,
    /// What the gas wallet holds, and whether that is too little.
    pub(crate) gas: watch::Sender<Option<(U256, bool)>>,
    /// Whether members could dial the node when they last tried.
    pub(crate) reachable: watch::Sender<Option<bool>>,
    /// Why the node has no seat, and what to do about that.
    pub(crate) no_seat: watch::Sender<Option<String>>,
    pub(crate) workers: Workers,
    errors: Mutex<Errors>,
}

#[derive(Default)]
struct Errors {
    /// The last error, and its time in seconds since 1970.
    last: Option<(u64, String)>,
    warned: Option<Instant>,
}

impl Metrics {
    /// Keeps an error for the status of the node and of the calling worker, and logs it.
    pub(crate) fn note_error(&self, error: impl Display) {
        supervisor::note_error(&error);
        let mut errors = self.errors.lock().unwrap_or_else(PoisonError::into_inner);
        if errors.warned.is_some_and(|at| at.elapsed() < WARNING_PAUSE) {
            tracing::debug!("{error}");
        } else {
            tracing::warn!("{error}");
            errors.warned = Some(Instant::now());
        }
        errors.last = Some((floe_proto::time::now(), error.to_string()));
    }

    /// The same for an error that is reported only once, and so must always reach the log.
    pub(crate) fn note_outage(&self, error: impl Display) {
        self.errors.lock().unwrap_or_else(PoisonError::into_inner).warned = None;
        self.note_error(error);
    }

    pub(crate) fn last_error(&self) -> Option<(u64, String)> {
        self.errors.lock().unwrap_or_else(PoisonError::into_inner).last.clone()
    }
}

/// Holds a gauge one higher until it is dropped.
pub(crate) struct Counted(Gauge);

impl Counted {
    pub(crate) fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
