//! Floe's storage node.
//!
//! A node keeps the slivers of its shards in redb and serves them to anyone. It signs for a blob
//! only after it has checked the registration on the chain and every sliver against the blob's
//! ID, and has committed them durably.
//!
//! It looks after itself: it rebuilds the slivers that it lacks or finds damaged from the other
//! nodes, has blobs that were encoded inconsistently thrown out, and drops what is no longer needed.
//! In each epoch it shows the others that it has its slivers, and checks that they have theirs.
//!
//! If its operator has registered sectors, it also seals, proves and passes on insured replicas.
//!
//! It trusts its chain endpoint and nothing else: not writers, not peers and not its own disk.
//! While the chain is out of reach it takes no writes, and serves what it has.
//!
//! This crate is a part of the `floe` program, and has no API of its own.

mod allowance;
mod announce;
mod challenge;
mod claims;
mod collector;
mod context;
mod db;
mod duties;
mod error;
mod folder;
mod gossip;
mod handover;
mod heal;
mod invalid;
mod lanes;
mod metrics;
mod node;
mod reach;
mod scrubber;
mod seat;
mod sectors;
mod service;
mod status;
mod store;
mod symbols;
mod tally;
mod view;
mod watcher;
mod workers;

#[doc(hidden)]
pub use self::{
    error::NodeError,
    folder::{NodeFolder, Settings},
    node::Node,
    service::Service,
    status::NodeStatus,
    workers::{WorkerState, WorkerStatus},
};

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::{sectors::fuzzing::*, store::fuzzing::*};
}
