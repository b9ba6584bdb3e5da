//! The arguments of `node`.

use std::{net::SocketAddr, path::PathBuf};

use clap::{Args, Subcommand};
use floe_proto::{Address, Multiaddr, U256};
use floe_storage::Settings;

use super::values::{address, amount, bytes, percent, price, socket_address};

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
    /// What it asks for writing one stored byte, on top of the price [at first: the going fee]
    #[arg(long, value_name = "AMOUNT", value_parser = price)]
    pub(crate) write_fee: Option<u128>,
}

#[derive(Debug, Args)]
pub(crate) struct Announce {
    /// Where others reach the node, if its port is forwarded, such as /ip4/203.0.113.7/udp/31416/quic-v1 or /dns4/node.example/udp/31416/quic-v1
    #[arg(long, value_name = "MULTIADDR", value_parser = Settings::parse_announce)]
    pub(crate) announce: Vec<Multiaddr>,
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
        #[command(flatten)]
        public: Announce,
        /// Where to serve Prometheus metrics and the status
        #[arg(long, default_value = "127.0.0.1:31417", value_name = "ADDRESS", value_parser = socket_address)]
        metrics: SocketAddr,
    },
    /// Register the node on the chain, with stake from the wallet
    Register(RegisterArgs),
    /// Change the node's votes on the price, the capacity and the write fee
    Vote {
        #[command(flatten)]
        node: NodeDir,
        #[command(flatten)]
        votes: Votes,
    },
    /// Replace the node's BLS, identity and gas keys at the next epoch, keeping its stake, seat and data
    RotateKeys {
        #[command(flatten)]
        node: NodeDir,
        /// Fill the new gas wallet up to this
        #[arg(long, default_value = "0.1eth", value_name = "AMOUNT", value_parser = amount)]
        gas: U256,
    },
    /// Hand the node to another wallet: run it with the present operator's wallet, and then with the new one
    SetOperator {
        #[command(flatten)]
        node: NodeDir,
        /// The new operator, which also gets the present one's stake and earnings on the node
        #[arg(value_name = "ADDRESS", value_parser = address)]
        successor: Address,
    },
    /// Give up the node's seat for good at the next epoch, and unstake
    Leave(NodeDir),
    /// Serve until SIGTERM or Ctrl-C
    Run {
        #[command(flatten)]
        node: NodeDir,
        #[command(flatten)]
        public: Announce,
    },
    /// Show how the running node is: its healing, its disk and its last error
    Status(NodeDir),
}
