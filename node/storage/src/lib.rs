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
//!
//! # Layers
//!
//! Each module imports only from those below it, and a test enforces that.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | Opens the node's folder, builds the other parts, and reports their status. |
//! | `service` | Answers the requests of peers. |
//! | `workers` | Does the background work: healing, garbage collection, handover, challenges and sectors. |
//! | `index` | Reads the chain, and keeps a copy of what the node needs from it. |
//! | `store` | Keeps slivers and replicas on the disk. |
//! | `runtime` | Supervises the workers, and counts what they do. |

mod error;
mod index;
mod node;
mod runtime;
mod service;
mod store;
mod workers;

#[doc(hidden)]
pub use self::{
    error::NodeError,
    node::{NextKeys, Node, NodeFolder, NodeStatus, RoundStatus, Settings, StoreControls},
    runtime::supervisor::{WorkerState, WorkerStatus},
    service::Service,
    store::{
        disk::{Disk, DiskUsage, simulate_disk},
        offline::OfflineStore,
    },
    workers::{
        challenge::{RoundProgress, RoundStep},
        heal::Healer,
    },
};

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::{
        index::fuzzing::*,
        store::{fuzzing::*, replicas::fuzzing::*},
    };
}

#[cfg(test)]
mod layers;
