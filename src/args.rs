//! The commands and their arguments.

mod blobs;
mod deploy;
mod gateway;
mod insure;
mod key;
mod name;
mod node;
mod quilt;
mod s3;
mod site;
mod testnet;
mod upgrade;
mod upkeep;
mod values;
mod wallet;

use std::{path::PathBuf, sync::OnceLock};

use clap::{Args, Parser, Subcommand, value_parser};
use floe_chain::Wallet;
use floe_codec::ShardCount;
use floe_proto::U256;

use self::values::{amount, settings_path, shard_count};
pub(crate) use self::{
    blobs::{AttributeCommand, Check, Id, LsArgs, Named, ReadArgs, RenewArgs, StoreArgs, Term},
    deploy::DeployArgs,
    gateway::{GatewayArgs, Tokens},
    insure::{AddArgs, InsureCommand, SectorCommand, SimulateArgs},
    key::{Decrypt, Encrypt, KeyCommand},
    name::NameCommand,
    node::{NodeCommand, RegisterArgs, Votes},
    quilt::{Filters, QuiltCommand, Source},
    s3::{Ack, S3Command, S3KeyCommand, ServeArgs},
    site::{PublishArgs, SiteCommand},
    testnet::TestnetCommand,
    upgrade::{ProposeArgs, UpgradeCommand},
    upkeep::UpkeepArgs,
    values::NodeName,
    wallet::{SendAmount, StorageCommand, WalletCommand},
};

/// Store files on nodes that nobody has to trust.
#[derive(Debug, Parser)]
#[command(name = "floe", version, after_help = "New here? `floe demo` shows it all in one go.")]
pub(crate) struct Cli {
    #[command(flatten)]
    pub(crate) global: Global,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Options of every command")]
pub(crate) struct Global {
    /// The network file [default: that of the testnet in ~/.floe/testnet, if it runs]
    #[arg(long, global = true, env = "FLOE_NETWORK", value_name = "FILE", value_parser = settings_path())]
    pub(crate) network: Option<PathBuf>,
    /// The wallet: a file with a key in hex, a mnemonic or a keystore [default: the network file's, or ~/.floe/wallet.key]
    #[arg(long, global = true, env = "FLOE_KEY", value_name = "FILE", hide_env_values = true, value_parser = settings_path())]
    pub(crate) key: Option<PathBuf>,
    /// A file whose first line is the keystore's password [default: ask on the terminal]
    #[arg(long, global = true, env = "FLOE_PASSWORD_FILE", value_name = "FILE", hide_env_values = true, value_parser = settings_path())]
    pub(crate) password_file: Option<PathBuf>,
    /// Pay no more than this, gas aside, such as 0.5eth; a gateway counts each upload, and --every each pass
    #[arg(long, global = true, value_name = "AMOUNT", value_parser = amount)]
    pub(crate) max_cost: Option<U256>,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// The wallet, once it has been read, so that its password is asked for only once.
    #[arg(skip)]
    pub(crate) loaded: OnceLock<Wallet>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Start 7 nodes and a chain, store a file, wipe 2 nodes and let them heal, kill 4 others, and read it back
    Demo {
        /// The file [default: 8 MiB of random bytes]
        file: Option<PathBuf>,
    },
    /// Store files and folders, and print their IDs
    Store(StoreArgs),
    /// Read a file or a range of it, or restore a folder
    Read(ReadArgs),
    /// List what is in a stored folder
    Ls(LsArgs),
    /// Make keys for encrypting
    #[command(subcommand)]
    Key(KeyCommand),
    /// Store many small files in Walrus's format, and read them
    #[command(subcommand)]
    Quilt(QuiltCommand),
    /// Have every node prove that it holds your files, and send only what is lost
    Upkeep(UpkeepArgs),
    /// Store a file so that its value is paid if it is lost
    #[command(subcommand)]
    Insure(InsureCommand),
    /// Offer a node's disk for insured files
    #[command(subcommand)]
    Sector(SectorCommand),
    /// Show where a blob stands, and which shards hold it
    Status(Id),
    /// List what the wallet has stored
    List {
        /// Include expired, deleted and invalid ones
        #[arg(long)]
        all: bool,
        /// Show a row for each registration of a blob, as the JSON does
        #[arg(long)]
        blobs: bool,
    },
    /// Keep a blob for longer
    Extend {
        #[command(flatten)]
        id: Id,
        /// The epochs to add
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        epochs: u32,
        /// Only show the new end and the cost
        #[arg(long)]
        dry_run: bool,
    },
    /// Extend all of the wallet's blobs that end soon, without their files
    Renew(RenewArgs),
    /// Give IDs names that can later point to other IDs
    #[command(subcommand)]
    Name(NameCommand),
    /// Publish folders as web sites
    Site {
        /// Where a gateway serves sites, for the URLs that are printed [default: the testnet's, or http://localhost:31415]
        #[arg(long, global = true, env = "FLOE_SITES_URL", value_name = "URL", value_parser = site::sites_url)]
        sites_url: Option<(String, String)>,
        #[command(subcommand)]
        command: SiteCommand,
    },
    /// End the wallet's term for a blob, and get the rest of it back as storage
    Delete {
        #[command(flatten)]
        id: Id,
        /// Go on if one of the wallet's manifests can't be read, although the blob may be one of its parts
        #[arg(long)]
        force: bool,
    },
    /// Attach keys and values to a blob, such as content-type=image/png
    #[command(subcommand)]
    Attribute(AttributeCommand),
    /// Buy storage ahead, and divide, join or give away what is unused
    #[command(subcommand)]
    Storage(StorageCommand),
    /// Work out a file's ID, offline
    BlobId {
        /// The file, or - for standard input
        file: PathBuf,
        /// The network's number of shards
        #[arg(long, default_value = "1000", value_name = "N", value_parser = shard_count)]
        shards: ShardCount,
    },
    /// Serve Walrus's HTTP API and a dashboard
    Gateway(Box<GatewayArgs>),
    /// Keep buckets for rclone, restic and other S3 clients
    S3 {
        /// The server's folder [default, except for serve: that of the testnet in ~/.floe/testnet]
        #[arg(long, global = true, value_parser = settings_path())]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: S3Command,
    },
    /// Show the epoch, the price and the committee
    Info,
    /// Ask every node how it is
    Health,
    /// List the registered nodes, with the wallet's stake and earnings on each
    Nodes,
    /// Stake with a node, from the next epoch on
    Stake {
        /// The node's number or peer ID
        node: NodeName,
        /// The amount, such as 2eth or 5gwei
        #[arg(value_parser = amount)]
        amount: U256,
    },
    /// Take stake off a node
    Unstake {
        /// The node's number or peer ID
        node: NodeName,
        /// The amount [default: all of it]
        #[arg(value_parser = amount)]
        amount: Option<U256>,
    },
    /// Collect the wallet's fees, commission, rent, and released stake and deposits
    Withdraw,
    /// Make and use a wallet
    #[command(subcommand)]
    Wallet(WalletCommand),
    /// Run a storage node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Put the contracts of a new network on a chain, and write its network file
    Deploy(DeployArgs),
    /// Seat a new network's first committee, with the wallet that deployed it
    Launch,
    /// Change a network's contracts or settings, by a vote of the stake
    #[command(subcommand)]
    Upgrade(UpgradeCommand),
    /// Run a whole network on this machine
    Testnet {
        /// The testnet's folder [default: ~/.floe/testnet]
        #[arg(long, global = true)]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: TestnetCommand,
    },
    /// Print the script that completes floe's commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    ManPages {
        /// Such as /usr/local/share/man/man1
        dir: PathBuf,
    },
}

impl Command {
    /// Whether it runs until it is stopped, and so has a log worth reading.
    pub(crate) fn is_server(&self) -> bool {
        matches!(
            self,
            Self::Node(NodeCommand::Run { .. })
                | Self::Gateway(_)
                | Self::S3 { command: S3Command::Serve(_), .. }
                | Self::Upkeep(UpkeepArgs { every: Some(_), .. })
                | Self::Renew(RenewArgs { every: Some(_), .. })
                | Self::Testnet {
                    command: TestnetCommand::RunNode { .. } | TestnetCommand::RunChain { .. },
                    ..
                }
        )
    }
}
