//! Floe's contracts, and a thin bridge to them over JSON-RPC.
//!
//! The chain holds nodes, stake, committees and registrations, never data. [`Chain`] reads it and
//! [`Account`] sends to it. Any EVM chain with the BLS12-381 precompiles will do. To store, extend
//! or delete a blob, use `floe-light`.
//!
//! Its servers are trusted to tell the truth about the chain, but not to be up, quick or brief:
//! every call has a deadline and a size limit.

mod abi;
mod account;
mod amount;
mod attributes;
mod budget;
mod chain;
mod challenges;
mod confirmations;
mod endpoint;
mod error;
mod finality;
mod genesis;
mod governance;
mod head;
pub mod insurance;
mod latest;
mod logs;
mod names;
mod network;
mod records;
mod resources;
mod revert;
mod rpc;
mod rules;
mod send;
mod staking;
mod wallet;

pub use account::Account;
pub use amount::{format_amount, parse_amount};
pub use chain::Chain;
pub use endpoint::Endpoint;
pub use error::ChainError;
pub use floe_proto::{
    Address, Epoch, FileError, PeerAddress, PeerId, PeerKey, RegistrationId, U256,
};
pub use names::{Name, NameError, NameRecord, QualifiedName};
pub use network::NetworkFile;
pub use records::{BlobState, BlobStatus, EpochState, Parameters, Registration};
pub use resources::{Resource, ResourceId};
pub use revert::Revert;
pub use staking::{NodeId, NodeTerms, Pool};
pub use wallet::Wallet;

/// The former name of [`EpochState`].
#[deprecated(note = "renamed to `EpochState`")]
pub type Clock = EpochState;
/// The former name of [`NodeTerms`].
#[deprecated(note = "renamed to `NodeTerms`")]
pub type Terms = NodeTerms;

#[doc(hidden)]
pub use self::{
    budget::{Budget, Reservation},
    challenges::Verdict,
    genesis::Genesis,
    governance::{Change, Contract, InsuranceTerms, Proposal, ProposalState, Settings},
    head::StaleHead,
    records::{EventId, Observed},
    resources::Payment,
    rpc::simulate_servers,
    rules::Rules,
    wallet::{KeyScanner, hex_keys},
};
