//! The arguments of `testnet`.

use std::{net::SocketAddr, time::Duration};

use clap::{Args, Subcommand};
use floe_chain::Endpoint;
use floe_proto::U256;
use floe_testnet::{Misbehaviour, Part};

use super::values::{amount, bytes, node_number};

#[derive(Debug, Subcommand)]
pub(crate) enum TestnetCommand {
    /// Start a chain, nodes, a gateway and an S3 server on free loopback ports, or resume them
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
        /// The stake of each node; a tenth more goes to its gas wallet [default: 100eth]
        #[arg(long, value_name = "AMOUNT", value_parser = amount)]
        stake: Option<U256>,
        /// The sector that each node offers for insured files, or 0 [default: 16MiB]
        #[arg(long, value_name = "SIZE", value_parser = bytes)]
        sector: Option<u64>,
        /// Make blocks at a real chain's pace, such as 2s [default: one at once for each transaction]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        block_time: Option<Duration>,
        /// The version of the contracts, to test with a network of an earlier release [default: 2]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=2))]
        contract_version: Option<u32>,
        /// Deploy to this chain with the wallet of --key, and run no chain of its own
        #[arg(long, value_name = "URL")]
        chain_rpc: Vec<Endpoint>,
        /// Return once it serves, and leave it running
        #[arg(long)]
        detach: bool,
    },
    /// Show the chain, the gateway, the S3 server with its key, and the nodes
    Status,
    /// Stop everything, and keep the folder
    Down,
    /// Kill nodes, the chain, the gateway or the S3 server with SIGKILL
    Stop(Parts),
    /// Bring stopped nodes, the chain, the gateway or the S3 server back
    Start {
        #[command(flatten)]
        parts: Parts,
        /// Misbehave as silent, liar, withholder or idler, or cheat as freeloader, short-term, primary-only, partial, prefetcher, hoarder, deduplicator, inflater or claimant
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
    /// Move the clock through the rounds of the next storage challenge, and wait for its result
    Challenge,
    /// Move the clock, stopping for each challenge, proof round and epoch change on the way
    Advance {
        /// How far, such as 36h or 3d
        #[arg(value_name = "DURATION", value_parser = humantime::parse_duration)]
        time: Duration,
    },
    /// Kill nodes or the S3 server, and erase all but their keys and settings
    Wipe {
        /// Numbers from 0, or `s3`
        #[arg(required = true, value_name = "NODE", value_parser = node_or_s3)]
        parts: Vec<Part>,
    },
    /// Kill nodes, and damage a third of the slivers that they store
    Corrupt {
        #[command(flatten)]
        which: Nodes,
        /// Damage those of this many in a hundred shards instead
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(0..=100))]
        percent: Option<u8>,
        /// Put the checksums right, so that the nodes don't notice
        #[arg(long)]
        hidden: bool,
    },
    /// Certify a blob that is encoded inconsistently, and print its ID
    BadBlob,
    /// Run seeded faults under writes and reads on a new testnet, and check that nothing goes wrong
    Chaos {
        /// The same seed gives the same steps [default: a random one]
        #[arg(long, value_name = "S")]
        seed: Option<u64>,
        /// For how long new faults begin
        #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = humantime::parse_duration)]
        duration: Duration,
    },
    /// The process of the chain in --dir
    #[command(hide = true)]
    RunChain {
        #[arg(long)]
        bind: SocketAddr,
        #[arg(long, value_parser = humantime::parse_duration)]
        block_time: Option<Duration>,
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
    /// Numbers from 0, `chain`, `gateway` or `s3`
    #[arg(required = true, value_name = "NODE")]
    pub(crate) parts: Vec<Part>,
}

#[derive(Debug, Args)]
pub(crate) struct Nodes {
    /// Numbers from 0
    #[arg(required = true, value_name = "NODE", value_parser = node_number)]
    pub(crate) nodes: Vec<usize>,
}

fn node_or_s3(text: &str) -> Result<Part, &'static str> {
    text.parse()
        .ok()
        .filter(|part| matches!(part, Part::Node(_) | Part::S3))
        .ok_or("give a node's number or `s3`")
}
