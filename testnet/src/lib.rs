//! A whole Floe network on one machine.
//!
//! A [`Testnet`] is a folder and the processes that run from it: an [`EmbeddedChain`] and real
//! storage nodes, on free loopback ports. [`Misbehaviour`] wraps a real node for tests of the
//! others. It needs a Unix system, and the `floe` binary to start its processes from.

mod chain;
mod error;
mod freeloader;
mod launcher;
mod misbehaviour;

pub use chain::EmbeddedChain;
pub use error::TestnetError;
pub use launcher::{Corruption, NodeStatus, Part, Shape, Status, Testnet};
pub use misbehaviour::Misbehaviour;
