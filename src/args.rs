//! The commands and their arguments.

mod values;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use floe_codec::{BlobId, ShardCount};
use floe_proto::{Address, Multiaddr, PeerAddress, U256};
use floe_storage::Settings;
use floe_testnet::{Misbehaviour, Part};

pub(crate) use self::values::NodeName;
use self::values::{address, amount, bytes, node_number, percent, price, shard_count};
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
    /// Read a blob
    Read(ReadArgs),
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
    /// End the wallet's term for a blob
    Delete(Id),
    /// Work out a file's ID, offline
    BlobId {
        /// The file, or - for standard input
        file: PathBuf,
        /// The network's number of shards
        #[arg(long, default_value = "1000", value_name = "N", value_parser = shard_count)]
        shards: ShardCount,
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
    /// Collect the wallet's fees, commission and released stake from every node
    Withdraw,
    /// Make and use a wallet
    #[command(subcommand)]
    Wallet(WalletCommand),
    /// Run a storage node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Run a whole network on this machine
    Testnet {
        /// The testnet's folder [default: ~/.floe/testnet]
        #[arg(long, global = true)]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: TestnetCommand,
    },
}

impl Command {
    /// Whether it runs until it is stopped, and so has a log worth reading.
    pub(crate) fn is_server(&self) -> bool {
        matches!(
            self,
            Self::Node(NodeCommand::Run(_))
                | Self::Testnet {
                    command: TestnetCommand::RunNode { .. } | TestnetCommand::RunChain { .. },
                    ..
                }
        )
    }
}

#[derive(Debug, Args)]
pub(crate) struct Id {
    /// The blob's ID
    #[arg(allow_hyphen_values = true)]
    id: String,
}

impl Id {
    pub(crate) fn parse(&self) -> Result<BlobId, Failure> {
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
    /// The term, the current epoch included
    #[arg(long, default_value = "1", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub(crate) epochs: u32,
    /// Give up the right to delete them, so that others can rely on them
    #[arg(long)]
    pub(crate) permanent: bool,
    /// Only show the IDs and the cost
    #[arg(long)]
    pub(crate) dry_run: bool,
}

#[derive(Debug, Args)]
pub(crate) struct ReadArgs {
    #[command(flatten)]
    pub(crate) id: Id,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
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

#[derive(Debug, Args)]
pub(crate) struct NodeDir {
    /// The node's folder
    #[arg(long)]
    pub(crate) dir: PathBuf,
}

#[derive(Debug, Args)]
pub(crate) struct RegisterArgs {
    #[command(flatten)]
    pub(crate) node: NodeDir,
    /// The stake [default: the network's minimum]
    #[arg(long, value_name = "AMOUNT", value_parser = amount)]
    pub(crate) stake: Option<U256>,
    /// Fill the node's own gas wallet up to this
    #[arg(long, default_value = "0.1eth", value_name = "AMOUNT", value_parser = amount)]
    pub(crate) gas: U256,
    /// The operator's part of the node's fees, which can't be changed later [default: 10]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub(crate) commission: Option<u16>,
    #[command(flatten)]
    pub(crate) votes: Votes,
}

#[derive(Debug, Args)]
pub(crate) struct Votes {
    /// What it asks for one stored byte and one epoch [at first: the going price]
    #[arg(long, value_name = "AMOUNT", value_parser = price)]
    pub(crate) price: Option<u128>,
    /// The room that it has, such as 500GB or 4TiB [at first: 1TB]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    pub(crate) capacity: Option<u64>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum NodeCommand {
    /// Make a node's keys and settings
    Init {
        #[command(flatten)]
        node: NodeDir,
        /// Where to listen for peers and clients
        #[arg(long, default_value = "/ip4/0.0.0.0/udp/31416/quic-v1", value_name = "MULTIADDR", value_parser = Settings::parse_listen)]
        listen: Multiaddr,
        /// Where to serve Prometheus metrics and the status
        #[arg(long, default_value = "127.0.0.1:31417", value_name = "ADDRESS")]
        metrics: SocketAddr,
    },
    /// Register the node on the chain, with stake from the wallet
    Register(RegisterArgs),
    /// Change the node's votes on the price and the capacity
    Vote {
        #[command(flatten)]
        node: NodeDir,
        #[command(flatten)]
        votes: Votes,
    },
    /// Give up the node's seat for good at the next epoch, and unstake
    Leave(NodeDir),
    /// Serve until SIGTERM or Ctrl-C
    Run(NodeDir),
    /// Show how the running node is: its healing, its disk and its last error
    Status(NodeDir),
}

#[derive(Debug, Subcommand)]
pub(crate) enum TestnetCommand {
    /// Start a chain and nodes on free loopback ports, or resume them
    Up {
        /// The number of nodes [default: 7]
        #[arg(long, value_name = "N")]
        nodes: Option<usize>,
        /// The number of shards [default: 1000]
        #[arg(long, value_name = "N")]
        shards: Option<u64>,
        /// The length of an epoch [default: 24h]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        epoch: Option<Duration>,
        /// Return once it serves, and leave it running
        #[arg(long)]
        detach: bool,
    },
    /// Show the chain and the nodes
    Status,
    /// Stop everything, and keep the folder
    Down,
    /// Kill nodes, or the chain, with SIGKILL
    Stop(Parts),
    /// Bring stopped nodes, or the chain, back
    Start {
        #[command(flatten)]
        parts: Parts,
        /// Misbehave: silent, liar, or withholder of primary slivers
        #[arg(long, value_name = "KIND")]
        byzantine: Option<Misbehaviour>,
    },
    /// Start a new node, which gets a seat at the next epoch
    Add {
        /// Its stake [default: that of the first nodes]
        #[arg(long, value_name = "AMOUNT", value_parser = amount)]
        stake: Option<U256>,
    },
    /// Make a node give up its seat at the next epoch
    Remove {
        /// Its number, from 0
        #[arg(value_parser = node_number)]
        node: usize,
    },
    /// Move the clock to the next epoch, and wait until its committee has taken over
    NextEpoch,
    /// Move the clock, stopping for each epoch change on the way
    Advance {
        /// How far, such as 36h or 3d
        #[arg(value_name = "DURATION", value_parser = humantime::parse_duration)]
        time: Duration,
    },
    /// Kill nodes, and erase all but their keys and settings
    Wipe(Nodes),
    /// Kill nodes, and damage a third of the slivers that they store
    Corrupt(Nodes),
    /// Certify a blob that is encoded inconsistently, and print its ID
    BadBlob,
    /// The process of the chain in --dir
    #[command(hide = true)]
    RunChain {
        #[arg(long)]
        bind: SocketAddr,
    },
    /// The process of the node in --dir
    #[command(hide = true)]
    RunNode {
        #[arg(long)]
        byzantine: Option<Misbehaviour>,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Parts {
    /// Numbers from 0, or `chain`
    #[arg(required = true, value_name = "NODE")]
    pub(crate) parts: Vec<Part>,
}

#[derive(Debug, Args)]
pub(crate) struct Nodes {
    /// Numbers from 0
    #[arg(required = true, value_name = "NODE", value_parser = node_number)]
    pub(crate) nodes: Vec<usize>,
}
