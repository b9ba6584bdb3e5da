//! What the commands on single files take.

use std::{ops::Range, path::PathBuf};

use clap::{Args, Subcommand, ValueEnum, value_parser};
use floe_light::{Address, AnyId, Bundle, Client, PeerAddress, StoreOptions};

use super::values::{address, attribute, byte_range};
use crate::failure::Failure;

#[derive(Debug, Args)]
pub(crate) struct Id {
    /// The ID that it was stored under
    #[arg(allow_hyphen_values = true)]
    id: String,
}

impl Id {
    /// The ID of what is paid for as one: a blob, a folder or a large file.
    pub(crate) fn parse_whole(&self) -> Result<AnyId, Failure> {
        match self.parse_any()? {
            AnyId::Patch(quilt, _) => Err(Failure::usage(format_args!(
                "that names one file of a quilt; give the quilt's ID, {quilt}"
            ))),
            whole => Ok(whole),
        }
    }

    pub(crate) fn parse_any(&self) -> Result<AnyId, Failure> {
        self.id.parse().map_err(|error| {
            let shown: String = self.id.chars().take(60).collect();
            Failure::usage(format_args!(
                "`{shown}` is no ID: {error}; copy the one that `floe store` printed"
            ))
        })
    }
}

#[derive(Debug, Args)]
pub(crate) struct StoreArgs {
    /// The files, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) term: Term,
}

#[derive(Debug, Args)]
pub(crate) struct Term {
    /// The term, the current epoch included
    #[arg(long, default_value = "1", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    epochs: u32,
    /// Give up the right to delete them, so that others can rely on them
    #[arg(long)]
    permanent: bool,
    /// Only show the IDs and the cost
    #[arg(long)]
    pub(crate) dry_run: bool,
}

impl Term {
    pub(crate) fn options(&self) -> StoreOptions {
        let mut options = StoreOptions::for_epochs(self.epochs);
        options.permanent = self.permanent;
        options
    }

    pub(crate) fn bundle(&self, client: Client) -> Bundle {
        let new = if self.dry_run { Bundle::dry_run } else { Bundle::new };
        new(client, self.options())
    }
}

#[derive(Debug, Args)]
pub(crate) struct ReadArgs {
    #[command(flatten)]
    pub(crate) id: Id,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Only these bytes, counted from 0 with both ends included; A- reads to the end
    #[arg(long, value_name = "A-B", value_parser = byte_range)]
    pub(crate) range: Option<Range<u64>>,
    /// How far to check the writer's encoding
    #[arg(long, default_value = "default")]
    pub(crate) check: Check,
    /// Read through this node, with no network file, chain or wallet
    #[arg(long, value_name = "MULTIADDR")]
    pub(crate) peer: Vec<PeerAddress>,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Check {
    /// All readers who succeed get the same bytes
    Default,
    /// If one reader succeeds, all do
    Strict,
    /// Trust the writer
    Skip,
}

#[derive(Debug, Subcommand)]
pub(crate) enum AttributeCommand {
    /// Show a blob's attributes
    Get {
        #[command(flatten)]
        id: Id,
        /// The wallet that stored it [default: this one]
        #[arg(long, value_name = "ADDRESS", value_parser = address)]
        owner: Option<Address>,
    },
    /// Add or replace attributes
    Set {
        #[command(flatten)]
        id: Id,
        /// The attributes
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = attribute)]
        pairs: Vec<(String, String)>,
    },
    /// Remove attributes
    Remove {
        #[command(flatten)]
        id: Id,
        /// Their keys
        #[arg(required = true, value_name = "KEY", id = "names")]
        keys: Vec<String>,
    },
}
