//! How Floe's participants reach one another: libp2p over QUIC.
//!
//! A [`Network`] dials peers and opens a [`Channel`] for each exchange of `floe.proto`. The chain
//! says who is in the committee, and signed records in Kademlia say where they are. Gossip is
//! passed on only after the node has checked it.
//!
//! No peer is trusted. Every frame has a size limit and every wait a deadline, and slivers are
//! checked against their blob's ID before they are returned. Traffic is encrypted, but anyone may
//! connect and ask. Strangers share what a node can spare by host, and take no part in gossip.

mod book;
mod channel;
mod commons;
mod compute;
mod dial_back;
mod error;
mod exchange;
mod gather;
mod network;
mod plan;
mod quic;
mod replicas;
mod streams;
mod swarm;
mod worker;

pub use channel::{Channel, Traffic};
pub use commons::{Commons, Share, Tenant};
pub use compute::{compute, keep, load};
pub use error::{ListenError, PeerError};
pub use gather::{Shortfall, Sources, Wanted};
pub use network::{Inbox, Network, NodeOptions, Rumour, Verdict};
pub use replicas::transfer_time;
