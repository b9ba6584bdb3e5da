//! Why a node can't be set up, run or reached.

use std::{io, net::SocketAddr, path::PathBuf};

use floe_chain::ChainError;
use floe_p2p::ListenError;
use floe_proto::files::FileError;

/// A node can't be set up, run or reached.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The folder has no node.
    #[error("{dir} holds no node; make one with `floe node init --dir {dir}`", dir = .0.display())]
    NoNode(PathBuf),
    /// The folder has a node, which is left as it is.
    #[error("{} holds a node already; edit its node.toml, or choose another folder", .0.display())]
    Exists(PathBuf),
    /// The node does not answer on its metrics port.
    #[error("the node in {dir} does not answer; start it with `floe node run --dir {dir}`, or see its log", dir = .0.display())]
    NotRunning(PathBuf),
    /// A settings or key file can't be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// The chain failed or refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The QUIC address can't be used.
    #[error("{0}; free the port, or change `listen` in node.toml")]
    Listen(#[from] ListenError),
    /// The metrics address can't be used.
    #[error("can't serve metrics on {0}: {1}; free the port, or change `metrics` in node.toml")]
    Metrics(SocketAddr, io::Error),
    /// A folder of the `disks` setting can't be used.
    #[error("can't use the disk at {}: {}; mount it, or take it out of `disks` in node.toml", .0.display(), .1)]
    Disk(PathBuf, io::Error),
    /// A worker has ended, and the node has stopped.
    #[error("worker `{0}` has ended and can't be restarted; see the log, and start the node again")]
    Worker(&'static str),
    /// The node has stopped because its keys have been replaced, and has to be opened again.
    #[error("the node's keys have been replaced; start it again")]
    KeysChanged,
    /// The folder's keys are not those that the chain has for the node.
    #[error("the chain has other keys for this node than those in {}; run the node so that it changes to its .next.key files, or remove those if they were never used, or use the folder of the last rotation", .0.display())]
    StaleKeys(PathBuf),
    /// The node is between two sets of keys.
    #[error("the node's keys are being replaced; try again once it runs with the new ones")]
    RotationUnderWay,
    /// The database can't be used.
    #[error("{}: {problem}", path.display())]
    Database {
        /// Its file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
}
