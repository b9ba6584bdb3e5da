//! The arguments of `name`.

use clap::Subcommand;
use floe_chain::Name;
use floe_proto::Address;

use super::{Id, values::address};

#[derive(Debug, Subcommand)]
pub(crate) enum NameCommand {
    /// Point one of the wallet's names at an ID
    Set {
        /// The name, of up to 64 bytes and with no slash or space
        name: Name,
        #[command(flatten)]
        id: Id,
        /// Fail unless the name has this version, which is 0 before it is first set
        #[arg(long, value_name = "N")]
        if_version: Option<u64>,
    },
    /// Print the ID that a name stands for
    Get {
        /// One of the wallet's names, or another wallet's as OWNER/NAME
        #[arg(value_name = "[OWNER/]NAME")]
        name: String,
    },
    /// List a wallet's names
    List {
        /// The wallet [default: this one]
        #[arg(long, value_name = "ADDRESS", value_parser = address)]
        owner: Option<Address>,
    },
    /// Remove one of the wallet's names, and keep what it points at
    Remove {
        /// The name
        name: Name,
    },
}
