//! Why a testnet command failed.

use std::{io, path::PathBuf};

use floe_chain::ChainError;
use floe_proto::{Epoch, files::FileError};
use floe_storage::NodeError;

use crate::Part;

/// A testnet command failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TestnetError {
    /// The folder has no testnet.
    #[error("{} holds no testnet; start one with `floe testnet up`", .0.display())]
    Missing(PathBuf),
    /// The request does not fit the testnet. The text says what to do instead.
    #[error("{0}")]
    Usage(String),
    /// A process ended or hung before it served.
    #[error("{part} did not start ({cause}); see {}", log.display())]
    NotStarted {
        /// The process.
        part: Part,
        /// What it said.
        cause: String,
        /// Its log.
        log: PathBuf,
    },
    /// Too few nodes took part.
    #[error("{needed} shards are needed and only {available} take part; start more nodes")]
    NoQuorum {
        /// The shards that take part.
        available: usize,
        /// The threshold.
        needed: usize,
    },
    /// The nodes run, and don't do what is due.
    #[error("the nodes don't get past epoch {0}; see `floe node status` for each")]
    Stuck(Epoch),
    /// A file or a process can't be handled.
    #[error("{path}: {1}", path = .0.display())]
    Io(PathBuf, io::Error),
    /// A settings or key file can't be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// The chain failed or refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// A node's folder can't be used.
    #[error(transparent)]
    Node(#[from] NodeError),
}
