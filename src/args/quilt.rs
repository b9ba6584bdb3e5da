//! The arguments of `quilt`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use floe_light::objects;
use floe_proto::PeerAddress;

use super::{Decrypt, Encrypt, Id, Term};

#[derive(Debug, Args)]
pub(crate) struct Source {
    #[command(flatten)]
    pub(crate) id: Id,
    /// Read through this node, with no network file, chain or wallet
    #[arg(long, value_name = "MULTIADDR")]
    pub(crate) peer: Vec<PeerAddress>,
    #[command(flatten)]
    pub(crate) decrypt: Decrypt,
}

/// The ID depends on what is left out, so `upkeep` takes the same options as `store` and `quilt store`.
#[derive(Debug, Args)]
pub(crate) struct Filters {
    /// Leave out what this pattern matches, as a line of .gitignore would, such as '*.log' or /drafts
    #[arg(long, value_name = "GLOB")]
    pub(crate) exclude: Vec<String>,
    /// Leave out files and folders whose names start with a dot
    #[arg(long)]
    pub(crate) no_hidden: bool,
    /// Leave out .git, and what the .gitignore files name
    #[arg(long)]
    pub(crate) gitignore: bool,
}

impl From<&Filters> for objects::Filters {
    fn from(given: &Filters) -> Self {
        let mut filters = Self::default();
        filters.exclude.clone_from(&given.exclude);
        (filters.no_hidden, filters.gitignore) = (given.no_hidden, given.gitignore);
        filters
    }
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
        filters: Filters,
        #[command(flatten)]
        encrypt: Encrypt,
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
        /// The folder; one file can also go to a pipe or a device, or to - for standard output
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
    },
}
