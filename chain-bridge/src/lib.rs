//! Floe's contracts, and a thin bridge to them over JSON-RPC.
//!
//! The chain holds nodes, stake, committees and registrations, never data. [`Chain`] reads it and
//! [`Account`] sends to it. Any EVM chain with the BLS12-381 precompiles will do.
//!
//! The endpoint is trusted to tell the truth about the chain, but not to be up, quick or brief:
//! every call has a deadline and a size limit.

mod abi;
mod account;
mod amount;
mod chain;
mod error;
mod network;
mod records;
mod rpc;
mod send;
mod staking;
mod wallet;

pub use account::{Account, Genesis};
pub use amount::{format_amount, parse_amount};
pub use chain::Chain;
pub use error::ChainError;
pub use network::NetworkFile;
pub use records::{BlobState, BlobStatus, Clock, Observed, Parameters, Registration};
pub use rpc::Endpoint;
pub use staking::{NodeId, Pool, Terms};
pub use wallet::Wallet;
