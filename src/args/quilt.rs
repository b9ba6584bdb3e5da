//! The arguments of `quilt`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use floe_proto::PeerAddress;

use super::{Id, Term};

#[derive(Debug, Args)]
pub(crate) struct Source {
    #[command(flatten)]
    pub(crate) id: Id,
    /// Read through this node, with no network file, chain or wallet
    #[arg(long, value_name = "MULTIADDR")]
    pub(crate) peer: Vec<PeerAddress>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum QuiltCommand {
    /// Store files and folders together, under one ID
    Store {
        /// A file is named by its file name, and one in a folder by its path inside that
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Give the file of that name a tag
        #[arg(long, value_name = "NAME:KEY=VALUE", allow_hyphen_values = true)]
        tag: Vec<String>,
        #[command(flatten)]
        term: Term,
    },
    /// List the files, each with an ID that `floe read` takes
    List(Source),
    /// Write the files, or some of them, into a folder
    Read {
        #[command(flatten)]
        source: Source,
        /// Only the files of these names
        #[arg(long, allow_hyphen_values = true)]
        name: Vec<String>,
        /// Only the files with this tag
        #[arg(long, value_name = "KEY=VALUE")]
        tag: Option<String>,
        /// The folder
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
    },
}
