//! How Floe's participants reach one another: libp2p over QUIC.
//!
//! A `Network` dials peers and opens a `Channel` for each exchange of `floe.proto`. The chain
//! says who is in the committee, and signed records in Kademlia say where they are. Gossip is
//! passed on only after the node has checked it.
//!
//! No peer is trusted. Every frame has a size limit and every wait a deadline, and slivers are
//! checked against their blob's ID before they are returned. Traffic is encrypted, but anyone may
//! connect and send requests. Peers outside the committee, called strangers, share a node's spare
//! resources by host, and take no part in gossip.
//!
//! The public API is the two types that `floe-light` re-exports. The rest is for Floe's own crates.

mod address_book;
mod channel;
mod compute;
mod dial_back;
mod dns;
mod error;
mod exchange;
mod gather;
mod insurance;
mod limiter;
mod network;
mod plan;
mod quic;
mod replicas;
mod rounds;
mod streams;
mod swarm;
#[doc(hidden)]
pub mod transport;
mod worker;

#[doc(hidden)]
pub use self::{
    channel::Channel,
    compute::{compute, keep, load, simulate_compute},
    dns::resolve,
    error::ListenError,
    gather::{Decodable, Shortfall, Sources, Wanted},
    insurance::ReplicaStatus,
    limiter::{FairLimiter, Permit, Requester},
    network::{GossipMessage, Inbox, Network, NodeOptions, Verdict},
    replicas::transfer_time,
};
pub use self::{channel::Traffic, error::PeerError};
