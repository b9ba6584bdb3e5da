//! What an operator can choose.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use crate::Credentials;

/// When a write is answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ack {
    /// Once it is on the server's disk.
    Local,
    /// Once the network has certified it.
    Network,
}

/// The settings of a server. `docs/s3.md` explains them.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Where it listens for S3.
    pub bind: SocketAddr,
    /// Where it listens for metrics and for the commands on its folder.
    pub metrics_bind: SocketAddr,
    /// The PEM files with its certificate chain and its private key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// The domains whose subdomains are buckets, beside `localhost`.
    pub domains: Vec<String>,
    /// When a write is answered.
    pub ack: Ack,
    /// How long a write waits for others to share its flush.
    pub flush_interval: Duration,
    /// The term that blobs are paid for. They are renewed when half of it is left.
    pub epochs: u32,
    /// The most bytes that wait for the network.
    pub max_log_size: u64,
    /// The most bytes of flushed packs that stay in the folder.
    pub cache_size: u64,
    /// The most requests at a time.
    pub max_requests: usize,
    /// The length of a day in lifecycle rules.
    pub lifecycle_day: Duration,
    /// A key with all rights, which is added if the index lacks it.
    pub initial_key: Option<Credentials>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            bind: (Ipv4Addr::LOCALHOST, 31418).into(),
            metrics_bind: (Ipv4Addr::LOCALHOST, 0).into(),
            tls: None,
            domains: Vec::new(),
            ack: Ack::Local,
            flush_interval: Duration::from_secs(20),
            epochs: 20,
            max_log_size: 8 << 30,
            cache_size: 1 << 30,
            max_requests: 256,
            lifecycle_day: Duration::from_secs(24 * 60 * 60),
            initial_key: None,
        }
    }
}
