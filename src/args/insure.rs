//! The arguments of `insure` and `sector`.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Subcommand, value_parser};
use floe_chain::insurance::FileId;
use floe_proto::U256;

use super::{
    node::NodeDir,
    values::{insured_value, some_bytes},
};

#[derive(Debug, Subcommand)]
pub(crate) enum InsureCommand {
    /// Show the price, pay it, and return when the file is insured
    Add(AddArgs),
    /// Show where a file stands, what has been paid for it, and who has its replicas
    Status(FileNumber),
    /// List the wallet's insured files
    List,
    /// Read a file from any one of its replicas
    Get {
        #[command(flatten)]
        file: FileNumber,
        /// Write to this file instead of standard output; a read that was cut short then goes on
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Prepay more rent
    Extend {
        #[command(flatten)]
        file: FileNumber,
        /// The time to add, such as 30d
        #[arg(long = "for", value_name = "DURATION", value_parser = term)]
        term: Duration,
    },
    /// End a file's cover, and withdraw what is left of its rent, with the wallet's other insurance credit
    Discard(FileNumber),
    /// Make a file's holders show it on the chain, for a bond; if they can't, it is lost and paid for
    Demand(FileNumber),
    /// Repeat the experiments of the FileInsurer paper with the contract's rule, offline
    Simulate(SimulateArgs),
}

#[derive(Debug, Args)]
pub(crate) struct FileNumber {
    /// The ID that `insure add` printed
    #[arg(value_parser = file_id, allow_hyphen_values = true)]
    pub(crate) id: FileId,
}

#[derive(Debug, Args)]
pub(crate) struct AddArgs {
    /// The file, or - for standard input
    pub(crate) file: PathBuf,
    /// What is paid if it is lost, such as 2eth
    #[arg(long, value_name = "AMOUNT", value_parser = insured_value)]
    pub(crate) value: U256,
    /// The time to prepay rent for
    #[arg(long = "for", default_value = "30d", value_name = "DURATION", value_parser = term)]
    pub(crate) term: Duration,
    /// Only show the price
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Don't ask before publishing a likely secret
    #[arg(short, long)]
    pub(crate) yes: bool,
}

#[derive(Debug, Args)]
pub(crate) struct SimulateArgs {
    /// The most replicas; each power of ten from 100,000 up to this is tried
    #[arg(long, default_value = "100000", value_name = "N", value_parser = value_parser!(u32).range(10_000..=100_000_000))]
    pub(crate) replicas: u32,
    /// Draw the capacity use in this SVG file
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// The same seed gives the same figures
    #[arg(long, default_value = "1", value_name = "N")]
    pub(crate) seed: u64,
}

#[derive(Debug, Subcommand)]
pub(crate) enum SectorCommand {
    /// Make a deposit for room on a node's disk, which the node then seals
    Register {
        #[command(flatten)]
        node: NodeDir,
        /// A multiple of the smallest sector [default: the smallest]
        #[arg(long, value_parser = some_bytes)]
        size: Option<u64>,
    },
    /// Take no more files; the deposit comes back once the replicas have moved
    Disable {
        /// The sector's number
        #[arg(value_parser = value_parser!(u32).range(1..))]
        id: u32,
    },
    /// List every sector
    List,
}

fn file_id(text: &str) -> Result<FileId, &'static str> {
    text.trim()
        .parse()
        .map(FileId)
        .map_err(|_| "an insured file's ID is a number, as `floe insure list` shows them")
}

fn term(text: &str) -> Result<Duration, String> {
    let term = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let is_within = (1..=100 * 366 * 24 * 3600).contains(&term.as_secs());
    is_within.then_some(term).ok_or_else(|| "give a time from one second to a hundred years".into())
}
