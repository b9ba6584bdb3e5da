//! What `deploy` takes.

use std::{num::NonZeroU32, path::PathBuf, time::Duration};

use clap::{Args, value_parser};
use floe_chain::Endpoint;
use floe_codec::ShardCount;
use floe_proto::U256;

use super::values::{epoch_length, shard_count, some_amount};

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
    /// The time from the start of a challenge's round to its deadline [default: 10m, or an eighth of an epoch]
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
    /// The parts of --min-value that each of those carries
    #[arg(long, default_value = "1000", value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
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
