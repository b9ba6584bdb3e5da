//! The interface between a [`Network`] and whatever carries its traffic.
//!
//! A `Network` only sends [`Command`]s to a task. That task is the libp2p worker, unless a simulation has put another
//! [`Transport`] in its place.

use std::{
    collections::HashSet,
    fmt::Debug,
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use floe_proto::{AddressRecord, Multiaddr, PeerAddress, PeerId, wire};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::oneshot,
};

pub use crate::address_book::AddressBook;
use crate::{
    GossipMessage, Inbox, Network, NodeOptions, PeerError, Verdict, quic::StrangerConnection,
};

pub(crate) static SIMULATED: OnceLock<&dyn Transport> = OnceLock::new();

/// Has `transport` carry all traffic for the rest of this process's life. Only the first call counts.
pub fn simulate(transport: &'static dyn Transport) {
    let _ = SIMULATED.set(transport);
}

/// A replacement for libp2p. It starts a task for each participant, which it builds with [`Network::new`].
pub trait Transport: Sync {
    /// Does what [`Network::client`] does.
    fn client(&self) -> Network;
    /// Does what [`Network::node`] does.
    fn node(&self, options: NodeOptions) -> (Network, Inbox, AddressRecord);
}

/// A reliable, ordered stream of bytes in both directions.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Receives a new outbound stream. It is dropped if no stream can be opened.
pub type StreamReply = oneshot::Sender<Box<dyn Stream>>;

/// Receives the outcome of a dial.
pub type DialReply = oneshot::Sender<Result<(), PeerError>>;

/// What a [`Network`] asks of its task.
pub enum Command {
    /// See [`Network::add_address`].
    Hint(PeerAddress),
    /// See [`Network::add_record`].
    Record(AddressRecord),
    /// See [`Network::records`].
    Records(Vec<PeerId>, oneshot::Sender<Vec<AddressRecord>>),
    /// Asks for the host from which a peer is connected.
    Origin(PeerId, oneshot::Sender<Option<IpAddr>>),
    /// See [`Network::set_members`].
    Members(HashSet<PeerId>),
    /// See [`Network::set_announced`].
    Announce(Vec<Multiaddr>),
    /// See [`Network::connect`].
    Connect(PeerId, DialReply),
    /// Opens a stream on the newest connection to a peer.
    Open(PeerId, StreamReply),
    /// See [`Network::publish`].
    Publish(wire::Gossip),
    /// See [`Network::report_validation`].
    ReportValidation(GossipMessage, Verdict),
    /// See [`Network::close`].
    Close,
}

/// What is known of the newest connection to each peer. Every figure is zero for a peer that has none.
pub trait LinkStats: Debug + Send + Sync {
    /// See [`Network::bytes_on_wire`].
    fn bytes_sent(&self, peer: PeerId) -> u64;
    /// See [`Network::bytes_delivered`].
    fn bytes_delivered(&self, peer: PeerId) -> u64;
    /// See [`Network::min_round_trip`].
    fn min_round_trip(&self, peer: PeerId) -> Duration;

    /// The connection's permits, if it is an inbound QUIC connection from outside the committee.
    fn stranger(&self, _peer: PeerId) -> Option<Arc<StrangerConnection>> {
        None
    }
}
