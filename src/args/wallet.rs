//! What the commands on a wallet's coins and storage take.

use clap::{ArgGroup, Subcommand, value_parser};
use floe_proto::{Address, U256};

use super::values::{address, amount, some_bytes};

#[derive(Debug, Clone, Copy)]
pub(crate) enum SendAmount {
    Exactly(U256),
    All,
}

fn send_amount(text: &str) -> Result<SendAmount, String> {
    match text.trim().eq_ignore_ascii_case("all") {
        true => Ok(SendAmount::All),
        false => {
            amount(text).map(SendAmount::Exactly).map_err(|advice| format!("{advice}, or `all`"))
        }
    }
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
        /// The amount, such as 2eth or 5gwei, or `all` to empty the wallet
        #[arg(value_parser = send_amount)]
        amount: SendAmount,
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
    #[command(group(ArgGroup::new("where").required(true).args(["size", "epoch"])))]
    Split {
        /// The resource's number
        id: u64,
        /// Split off this many bytes
        #[arg(long, value_parser = some_bytes)]
        size: Option<u64>,
        /// Split off the time from this epoch on
        #[arg(long, value_name = "N")]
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
