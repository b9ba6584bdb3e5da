//! The arguments of `upkeep`.

use std::{path::PathBuf, time::Duration};

use clap::{Args, value_parser};

use super::{Encrypt, Filters, values::pause};

#[derive(Debug, Args)]
pub(crate) struct UpkeepArgs {
    /// Files and folders that were stored, or - for standard input; for an ID, the network's own copy is used
    #[arg(required = true, value_name = "PATH")]
    pub(crate) files: Vec<PathBuf>,
    /// Only audit
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Also pay so that each is kept for this many epochs, the current one included, even if it has expired
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), conflicts_with = "dry_run")]
    pub(crate) epochs: Option<u32>,
    /// Do it again after each such pause, such as 6h, until it is stopped
    #[arg(long, value_name = "DURATION", value_parser = pause)]
    pub(crate) every: Option<Duration>,
    /// All were stored together, by one `quilt store`
    #[arg(long)]
    pub(crate) quilt: bool,
    /// A tag that `quilt store` was given
    #[arg(long, value_name = "NAME:KEY=VALUE")]
    pub(crate) tag: Vec<String>,
    #[command(flatten)]
    pub(crate) filters: Filters,
    #[command(flatten)]
    pub(crate) encrypt: Encrypt,
}
