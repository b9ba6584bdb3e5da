//! The arguments of `upgrade`.

use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use floe_chain::Contract;
use floe_proto::{Address, U256};

use super::values::{address, epoch_length, some_amount};

#[derive(Debug, Subcommand)]
pub(crate) enum UpgradeCommand {
    /// Propose new code or new settings, with the wallet of a member's operator
    Propose(Box<ProposeArgs>),
    /// Approve a proposal, with all stake on the members that the wallet operates
    Vote {
        /// The proposal's number
        proposal: u64,
        /// Take the approval back
        #[arg(long)]
        withdraw: bool,
    },
    /// Show the contracts' code, and the newest proposals with their votes
    Status {
        /// Show only the proposal with this number
        proposal: Option<u64>,
    },
    /// Make an approved proposal take effect once its delay is over, with any wallet
    Apply {
        /// The proposal's number
        proposal: u64,
    },
}

#[derive(Debug, Args)]
#[group(required = true, multiple = true)]
pub(crate) struct ProposeArgs {
    /// Deploy this release's code for each contract that runs other code, and propose that
    #[arg(long)]
    pub(crate) code: bool,
    /// Propose the code at this address for Floe, Staking, Challenges, Insurance or Names
    #[arg(long, value_name = "CONTRACT=ADDRESS", value_parser = implementation, conflicts_with = "code")]
    pub(crate) implementation: Vec<(Contract, Address)>,
    /// The length of an epoch
    #[arg(long, value_name = "DURATION", value_parser = epoch_length)]
    pub(crate) epoch: Option<Duration>,
    /// The least stake that registers a node, or gets it a seat
    #[arg(long, value_name = "AMOUNT", value_parser = some_amount)]
    pub(crate) min_stake: Option<U256>,
    /// The time from a storage challenge's start to its deadline
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub(crate) challenge_window: Option<Duration>,
    /// The most blobs on which one node is challenged in a round
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=4096))]
    pub(crate) challenge_blobs: Option<u32>,
    /// An insured file gets its replicas for each such part of its value
    #[arg(long, value_name = "AMOUNT", value_parser = some_amount, requires = "expected_sectors")]
    pub(crate) min_value: Option<U256>,
    /// The capacity for insured files, in smallest sectors, that deposits are worked out for
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(2..))]
    pub(crate) expected_sectors: Option<u64>,
    /// The parts of --min-value that each of those carries [default: as before]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000), requires = "expected_sectors")]
    pub(crate) sector_load: Option<u32>,
}

fn implementation(text: &str) -> Result<(Contract, Address), &'static str> {
    let (contract, code) =
        text.split_once('=').ok_or("give a contract and an address, as in Floe=0x…")?;
    Ok((contract.trim().parse()?, address(code)?))
}
