//! What the commands on stored files and folders take.

use std::{ops::Range, path::PathBuf, time::Duration};

use clap::{
    Args, Subcommand, ValueEnum,
    builder::{OsStringValueParser, TypedValueParser},
    value_parser,
};
use floe_light::{
    Address, AnyId, Client, PeerAddress, QualifiedName, RegistrationId, StoreOptions,
};

use super::{
    Decrypt, Encrypt, Filters, Global, Source,
    values::{address, attribute, byte_range, media_type, pause},
};
use crate::failure::Failure;

#[derive(Debug, Args)]
pub(crate) struct Id {
    /// The ID that it was stored under, a name as OWNER/NAME, or the object ID of one registration
    #[arg(allow_hyphen_values = true)]
    id: String,
}

/// What an argument names.
#[derive(Debug, Clone)]
pub(crate) enum Named {
    Id(AnyId),
    Registration(RegistrationId),
}

impl Id {
    pub(crate) fn new(text: &str) -> Self {
        Self { id: text.to_owned() }
    }

    /// Reads the argument. Only a name needs the network.
    pub(crate) async fn resolve(&self, global: &Global) -> Result<Named, Failure> {
        if self.id.trim_start().starts_with("0x") && self.id.contains('/') {
            let name: QualifiedName = self.id.parse().map_err(Failure::usage)?;
            return Ok(Named::Id(global.reader()?.resolve(&name).await?));
        }
        match (self.id.parse(), RegistrationId::from_object_id(&self.id)) {
            (Ok(id), _) => Ok(Named::Id(id)),
            (_, Some(number)) => Ok(Named::Registration(number)),
            (Err(error), None) => {
                let shown: String = self.id.chars().take(80).collect();
                Err(Failure::usage(format_args!(
                    "`{shown}` is no ID: {error}; copy the one that `floe store` printed"
                )))
            }
        }
    }

    /// What is paid for as one: a blob, a folder, a large file or a registration.
    pub(crate) async fn resolve_whole(&self, global: &Global) -> Result<Named, Failure> {
        match self.resolve(global).await? {
            Named::Id(AnyId::Patch(quilt, _)) => Err(Failure::usage(format_args!(
                "that names one file of a quilt; give the quilt's ID, {quilt}"
            ))),
            whole => Ok(whole),
        }
    }
}

impl Named {
    /// The ID itself, or the one that a live registration was stored under.
    pub(crate) async fn id(&self, client: &Client) -> Result<AnyId, Failure> {
        Ok(match self {
            Self::Id(id) => id.clone(),
            Self::Registration(number) => {
                client.full_id(&client.registration(*number).await?).await?
            }
        })
    }
}

#[derive(Debug, Args)]
pub(crate) struct StoreArgs {
    /// The files and folders, or - for standard input; each gets an ID of its own
    #[arg(required = true, value_name = "PATH")]
    pub(crate) files: Vec<PathBuf>,
    /// Pay only for what this earlier version of the folder lacks, and skip files whose size and time are the same
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) parent: Option<String>,
    #[command(flatten)]
    pub(crate) encrypt: Encrypt,
    #[command(flatten)]
    pub(crate) filters: Filters,
    /// The type that a gateway serves them with, such as image/png
    #[arg(long, value_name = "TYPE", value_parser = media_type)]
    pub(crate) content_type: Option<String>,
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
    /// Don't ask before publishing hidden files and likely secrets
    #[arg(short, long)]
    pub(crate) yes: bool,
}

impl Term {
    pub(crate) fn options(&self) -> StoreOptions {
        let mut options = StoreOptions::for_epochs(self.epochs);
        options.permanent = self.permanent;
        options
    }
}

#[derive(Debug, Args)]
pub(crate) struct RenewArgs {
    /// The term that every blob is to have left, the current epoch included
    #[arg(long, value_name = "EPOCHS", value_parser = value_parser!(u32).range(1..))]
    pub(crate) keep: u32,
    /// Do it again after each such pause, such as 6h, until it is stopped
    #[arg(long, value_name = "DURATION", value_parser = pause)]
    pub(crate) every: Option<Duration>,
    /// Only show the number of blobs and the cost
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Also pay for blobs that other wallets have given to this one, which anyone can do
    #[arg(long)]
    pub(crate) gifts: bool,
}

#[derive(Debug, Args)]
pub(crate) struct ReadArgs {
    #[command(flatten)]
    pub(crate) id: Id,
    /// Write to this file instead of standard output, or restore a folder into this one
    #[arg(short, long, value_name = "TARGET")]
    pub(crate) output: Option<PathBuf>,
    /// Only this file or subfolder of a folder or a quilt
    #[arg(long, allow_hyphen_values = true, value_parser = any_path())]
    pub(crate) path: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) decrypt: Decrypt,
    /// Only these bytes, counted from 0 with both ends included; A- reads to the end
    #[arg(long, value_name = "A-B", value_parser = byte_range)]
    pub(crate) range: Option<Range<u64>>,
    /// How far to check the writer's encoding
    #[arg(long, default_value = "default")]
    pub(crate) check: Check,
    /// Read through this node, with no network file, chain or wallet
    #[arg(long, value_name = "MULTIADDR")]
    pub(crate) peer: Vec<PeerAddress>,
    /// Give up after this long, such as 30s; by default a minute, and one more for each MiB received
    #[arg(long, value_name = "DURATION", value_parser = pause)]
    pub(crate) timeout: Option<Duration>,
}

#[derive(Debug, Args)]
pub(crate) struct LsArgs {
    #[command(flatten)]
    pub(crate) source: Source,
    /// A subfolder or a file in it [default: its top]
    #[arg(value_parser = any_path())]
    pub(crate) path: Option<PathBuf>,
    /// List all levels
    #[arg(short, long, short_alias = 'R')]
    pub(crate) recursive: bool,
}

/// A path inside a stored folder, which may be empty.
fn any_path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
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
