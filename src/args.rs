//! The commands and their arguments.

mod gateway;
mod insure;
mod node;
mod quilt;
mod testnet;
mod upkeep;
mod values;

use std::{num::NonZeroU32, ops::Range, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use floe_chain::Endpoint;
use floe_codec::{AnyId, BlobId, ShardCount};
use floe_light::{Bundle, Client, StoreOptions};
use floe_proto::{Address, PeerAddress, U256};

use self::values::{
    address, amount, attribute, byte_range, epoch_length, shard_count, some_amount, some_bytes,
};
pub(crate) use self::{
    gateway::{GatewayArgs, Tokens},
    insure::{AddArgs, InsureCommand, SectorCommand, SimulateArgs},
    node::{NodeCommand, RegisterArgs, Votes},
    quilt::{QuiltCommand, Source},
    testnet::TestnetCommand,
    upkeep::UpkeepArgs,
    values::NodeName,
};
use crate::failure::Failure;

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
    #[arg(long, global = true, env = "FLOE_NETWORK", value_name = "FILE")]
    pub(crate) network: Option<PathBuf>,
    /// The wallet's key file [default: the network file's, or ~/.floe/wallet.key]
    #[arg(long, global = true, env = "FLOE_KEY", value_name = "FILE", hide_env_values = true)]
    pub(crate) key: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Start 7 nodes and a chain, store a file, wipe 2 nodes and let them heal, kill 4 others, and read it back
    Demo {
        /// The file [default: 8 MiB of random bytes]
        file: Option<PathBuf>,
    },
    /// Store files, and print their IDs
    Store(StoreArgs),
    /// Read a file, a range of it, or one file of a quilt
    Read(ReadArgs),
    /// Store many small files or a folder for the price of one blob, and read them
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
    /// List the wallet's blobs
    List {
        /// Include expired, deleted and invalid ones
        #[arg(long)]
        all: bool,
    },
    /// Keep a blob for longer
    Extend {
        #[command(flatten)]
        id: Id,
        /// The epochs to add
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        epochs: u32,
    },
    /// End the wallet's term for a blob, and get the rest of it back as storage
    Delete(Id),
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
                | Self::Upkeep(UpkeepArgs { every: Some(_), .. })
                | Self::Testnet {
                    command: TestnetCommand::RunNode { .. } | TestnetCommand::RunChain { .. },
                    ..
                }
        )
    }
}

#[derive(Debug, Args)]
pub(crate) struct Id {
    /// The ID that it was stored under
    #[arg(allow_hyphen_values = true)]
    id: String,
}

impl Id {
    /// The blob, or the manifest of a folder or a large file.
    pub(crate) fn parse(&self) -> Result<BlobId, Failure> {
        match self.parse_any()? {
            AnyId::Patch(quilt, _) => Err(Failure::usage(format_args!(
                "that names one file of a quilt; give the quilt's ID, {quilt}"
            ))),
            other => Ok(other.blob()),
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

#[derive(Debug, Subcommand)]
pub(crate) enum StorageCommand {
    /// Buy storage at the going price, for `store` and `extend` to use
    Buy {
        /// The stored bytes, such as 10GB; a blob takes 4.5 times its size and 3 MB
        #[arg(long, value_parser = some_bytes)]
        size: u64,
        /// The term, the current epoch included
        #[arg(long, default_value = "1", value_name = "N", value_parser = value_parser!(u32).range(1..))]
        epochs: u32,
    },
    /// List the wallet's unused storage
    List,
    /// Make two resources of one
    Split {
        /// The resource's number
        id: u64,
        /// Split off this many bytes
        #[arg(long, value_parser = some_bytes, required_unless_present = "epoch")]
        size: Option<u64>,
        /// Split off the time from this epoch on
        #[arg(long, value_name = "N", conflicts_with = "size")]
        epoch: Option<u32>,
    },
    /// Make one resource of two with the same period, or the same size and periods that meet
    Merge {
        /// The number of the resource that grows
        id: u64,
        /// The number of the one that is added to it
        other: u64,
    },
    /// Give a resource to another wallet
    Transfer {
        /// The resource's number
        id: u64,
        /// The receiver
        #[arg(value_parser = address)]
        to: Address,
    },
}

#[derive(Debug, Args)]
pub(crate) struct DeployArgs {
    /// A JSON-RPC server of the chain; give it again for fallbacks
    #[arg(long, required = true, value_name = "URL")]
    pub(crate) chain_rpc: Vec<Endpoint>,
    /// The number of shards, which never changes
    #[arg(long, default_value = "1000", value_name = "N", value_parser = shard_count)]
    pub(crate) shards: ShardCount,
    /// The length of an epoch
    #[arg(long, default_value = "24h", value_name = "DURATION", value_parser = epoch_length)]
    pub(crate) epoch: Duration,
    /// The least stake that registers a node
    #[arg(long, default_value = "1eth", value_name = "AMOUNT", value_parser = some_amount)]
    pub(crate) min_stake: U256,
    /// The time from a storage challenge's start to its deadline [default: 10m, or an eighth of an epoch]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub(crate) challenge_window: Option<Duration>,
    /// The most blobs on which one node is challenged in a round
    #[arg(long, default_value = "640", value_name = "N", value_parser = value_parser!(u32).range(1..=4096))]
    pub(crate) challenge_blobs: u32,
    /// An insured file gets 20 replicas for each such part of its value
    #[arg(long, default_value = "1eth", value_name = "AMOUNT", value_parser = some_amount)]
    pub(crate) min_value: U256,
    /// The capacity for insured files, in sectors of 16 GiB, that deposits are worked out for
    #[arg(long, default_value = "100", value_name = "N", value_parser = value_parser!(u64).range(2..))]
    pub(crate) expected_sectors: u64,
    /// The parts of --min-value that each of those carries; more takes a chain with quicker blocks
    #[arg(long, default_value = "10", value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) sector_load: u32,
    /// The blocks, its own included, that a transaction needs before a command goes on [default: 1]
    #[arg(long, value_name = "N")]
    pub(crate) confirmations: Option<NonZeroU32>,
    /// Nodes take a block for final with this many on top [default: the chain says which are]
    #[arg(long, value_name = "N")]
    pub(crate) final_depth: Option<u32>,
    /// The network file to write
    #[arg(short, long, default_value = "network.toml", value_name = "FILE")]
    pub(crate) output: PathBuf,
}

#[derive(Debug, Subcommand)]
pub(crate) enum WalletCommand {
    /// Make a key file, at --key or ~/.floe/wallet.key
    New,
    /// Print the wallet's address
    Address,
    /// Print what the wallet holds
    Balance,
    /// Send coins to another address
    Send {
        /// The receiver
        #[arg(value_parser = address)]
        to: Address,
        /// The amount, such as 2eth or 5gwei
        #[arg(value_parser = amount)]
        amount: U256,
    },
}
