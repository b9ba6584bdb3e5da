//! A whole Floe network on one machine.
//!
//! A `Testnet` is a folder and the processes that run from it: an `EmbeddedChain` and real
//! storage nodes, on free loopback ports. `Misbehaviour` wraps a real node for tests of the
//! others. It needs a Unix system, and the `floe` binary to start its processes from.
//!
//! This crate is a part of the `floe` program, and has no API of its own.

mod chain;
mod chaos;
mod cheats;
mod dev_chain;
mod error;
mod launcher;
mod misbehaviour;
mod sector_cheats;

#[doc(hidden)]
pub use self::{
    chain::{EmbeddedChain, evm, rpc},
    chaos::{Campaign, CampaignError, CampaignSummary},
    dev_chain::DevChain,
    error::TestnetError,
    launcher::{
        Corruption, NodeProcess, Owner, Part, S3Process, Shape, Status, Testnet, end_with_testnet,
    },
    misbehaviour::Misbehaviour,
};
