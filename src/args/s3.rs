//! The arguments of `s3`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Subcommand, ValueEnum, value_parser};

use super::values::{bytes, pause, socket_address, some_bytes};

#[derive(Debug, Subcommand)]
pub(crate) enum S3Command {
    /// Serve the wallet's buckets, and restore them first if the folder is new
    Serve(Box<ServeArgs>),
    /// Add, list and revoke access keys
    #[command(subcommand)]
    Key(S3KeyCommand),
    /// Wait until all that the server has answered is on the network
    Flush,
    /// Show what the server has, what is not on the network yet, and how long the coins last
    Status,
}

#[derive(Debug, Subcommand)]
pub(crate) enum S3KeyCommand {
    /// Make an access key, and print it as the variables that S3 clients read
    Add {
        /// Let it use this bucket; may be repeated [default: all buckets]
        #[arg(long, value_name = "NAME")]
        bucket: Vec<String>,
        /// Let it only read this bucket; may be repeated
        #[arg(long, value_name = "NAME")]
        read_only_bucket: Vec<String>,
        /// Let it write nowhere
        #[arg(long)]
        read_only: bool,
    },
    /// List the access keys with their rights
    List {
        /// Show the secret keys too
        #[arg(long)]
        secrets: bool,
    },
    /// Revoke an access key
    Remove {
        /// The access key, as `list` shows it
        access_key: String,
    },
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Ack {
    /// Once it is on the server's disk
    Local,
    /// Once the network has certified it
    Network,
}

#[derive(Debug, Args)]
pub(crate) struct ServeArgs {
    /// Where to listen [default: 127.0.0.1:31418]
    #[arg(long, value_name = "ADDRESS", value_parser = socket_address)]
    pub(crate) bind: Option<SocketAddr>,
    /// When to answer a write
    #[arg(long, value_name = "WHEN", default_value = "local")]
    pub(crate) ack: Ack,
    /// Serve HTTPS with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The certificate's private key, as a PEM file
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
    /// Take BUCKET.DOMAIN for a bucket, as BUCKET.localhost is; may be repeated
    #[arg(long, value_name = "DOMAIN", value_parser = domain)]
    pub(crate) domain: Vec<String>,
    /// How long a write waits for others to share its flush [default: 20s]
    #[arg(long, value_name = "DURATION", value_parser = pause)]
    pub(crate) flush_interval: Option<Duration>,
    /// The term to pay for; blobs are renewed when half of it is left [default: 20]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(3..))]
    pub(crate) epochs: Option<u32>,
    /// The most that may wait for the network, before writes get SlowDown [default: 8GiB]
    #[arg(long, value_name = "SIZE", value_parser = some_bytes)]
    pub(crate) max_log_size: Option<u64>,
    /// How much of what was flushed last stays in the folder [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    pub(crate) cache_size: Option<u64>,
    /// The most requests at a time, before they get SlowDown [default: 256]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub(crate) max_requests: Option<u16>,
    /// Where to serve metrics [default: a free loopback port, which `s3 status` shows]
    #[arg(long, value_name = "ADDRESS", value_parser = socket_address)]
    pub(crate) metrics_bind: Option<SocketAddr>,
    /// The length of a day in lifecycle rules, for trying them out
    #[arg(long, hide = true, value_parser = pause)]
    pub(crate) lifecycle_day: Option<Duration>,
}

fn domain(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    text.split('.')
        .all(is_label)
        .then(|| text.to_owned())
        .ok_or("give a domain without a port, such as s3.example.com")
}
