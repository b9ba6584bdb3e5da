//! The handle to the task that carries a participant's traffic.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::AtomicU64},
};

use floe_proto::{AddressRecord, Domain, Identity, Multiaddr, PeerAddress, PeerId, wire};
use libp2p::{gossipsub::MessageId, identity::Keypair};
use tokio::sync::{mpsc, oneshot, watch};

use crate::{
    Channel, ListenError, PeerError, Traffic,
    transport::{self, Command, LinkStats},
    worker::Worker,
};

/// What a node needs to join the network.
#[derive(Debug)]
#[non_exhaustive]
pub struct NodeOptions {
    /// Its key.
    pub identity: Identity,
    /// The network.
    pub domain: Domain,
    /// Where to listen.
    pub listen: Multiaddr,
    /// The addresses to publish. With none, it publishes those at which it listens.
    pub announce: Vec<Multiaddr>,
    /// Peers to ask for the others.
    pub bootstrap: Vec<PeerAddress>,
}

impl NodeOptions {
    /// A node with no bootstrap peers.
    pub fn new(identity: Identity, domain: Domain, listen: Multiaddr) -> Self {
        Self { identity, domain, listen, announce: Vec::new(), bootstrap: Vec::new() }
    }
}

/// The queues of what arrives at a node. Anything that arrives at a full queue is dropped.
#[derive(Debug)]
pub struct Inbox {
    /// Exchanges that peers have opened.
    pub channels: mpsc::Receiver<(PeerId, Channel)>,
    /// Gossip to check.
    pub gossip: mpsc::Receiver<GossipMessage>,
}

/// A gossip message, which is forwarded only once [`Network::report_validation`] accepts it.
#[derive(Debug)]
pub struct GossipMessage {
    /// What it says.
    pub message: wire::Gossip,
    pub(crate) id: MessageId,
    /// The peer that has passed it on.
    pub source: PeerId,
}

impl GossipMessage {
    /// A message that has not come through gossipsub.
    pub fn new(message: wire::Gossip, source: PeerId) -> Self {
        Self { message, id: MessageId::new(&[]), source }
    }
}

/// The outcome of checking gossip.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Pass it on.
    Accept,
    /// It can't be checked at present.
    Ignore,
    /// No honest peer would have sent it.
    Reject,
}

/// A participant's connections. Clones share them, and they close when the last clone is dropped.
#[derive(Debug, Clone)]
pub struct Network {
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) connected: watch::Receiver<HashSet<PeerId>>,
    pub(crate) traffic: Arc<Traffic>,
    /// The bytes of headers, slivers and symbols that this handle and its clones have gathered.
    pub(crate) gathered: Arc<AtomicU64>,
    links: Arc<dyn LinkStats>,
    pub(crate) peer: PeerId,
}

impl Network {
    /// The handle to a transport's task, which takes `commands` and keeps `connected` current.
    pub fn new(
        peer: PeerId,
        commands: mpsc::Sender<Command>,
        connected: watch::Receiver<HashSet<PeerId>>,
        links: Arc<dyn LinkStats>,
    ) -> Self {
        Self { commands, connected, traffic: Arc::default(), gathered: Arc::default(), links, peer }
    }

    /// A client with a throwaway identity, which listens nowhere. Call it within a tokio runtime.
    pub fn client() -> Self {
        if let Some(transport) = transport::SIMULATED.get() {
            return transport.client();
        }
        let (worker, network) = Worker::new(&Keypair::generate_ed25519(), None);
        tokio::spawn(worker.run());
        network
    }

    /// A node, which listens, publishes its address and takes part in gossip.
    pub async fn node(options: NodeOptions) -> Result<(Self, Inbox, AddressRecord), ListenError> {
        if let Some(transport) = transport::SIMULATED.get() {
            return Ok(transport.node(options));
        }
        let (mut worker, network) = Worker::new(&options.identity.keypair(), Some(options.domain));
        let (inbox, record) = worker.listen(options).await?;
        tokio::spawn(worker.run());
        Ok((network, inbox, record))
    }

    /// Its own identity.
    pub fn peer_id(&self) -> PeerId {
        self.peer
    }

    /// The bytes of the exchanges that this handle and its clones took part in.
    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.traffic
    }

    /// A handle to the same connections, with a separate traffic count for the exchanges that it
    /// opens.
    pub fn metered(&self) -> Self {
        Self { traffic: Arc::default(), ..self.clone() }
    }

    /// A handle to the same connections, which adds the bytes that it gathers to `count`.
    pub fn counting_gathered(&self, count: Arc<AtomicU64>) -> Self {
        Self { gathered: count, ..self.clone() }
    }

    /// Adds an address that the user gave.
    pub async fn add_address(&self, address: PeerAddress) {
        self.tell(Command::Hint(address)).await;
    }

    /// Adds a node's address record, unless a newer one is known.
    pub async fn add_record(&self, record: AddressRecord) {
        self.tell(Command::Record(record)).await;
    }

    /// The newest known record of each of these peers that has one.
    pub async fn records(&self, peers: Vec<PeerId>) -> Vec<AddressRecord> {
        self.ask(|reply| Command::Records(peers, reply)).await.unwrap_or_default()
    }

    /// Sets the committee's members. A node looks them up, stays connected to them, and gossips
    /// only with them.
    pub async fn set_members(&self, members: HashSet<PeerId>) {
        self.tell(Command::Members(members)).await;
    }

    /// Has a node publish these IP addresses from now on.
    pub async fn set_announced(&self, addresses: Vec<Multiaddr>) {
        self.tell(Command::Announce(addresses)).await;
    }

    /// The peers that are connected, as that changes.
    pub fn connected(&self) -> watch::Receiver<HashSet<PeerId>> {
        self.connected.clone()
    }

    /// Whether there is a connection to `peer` at present.
    pub fn is_connected(&self, peer: PeerId) -> bool {
        self.connected.borrow().contains(&peer)
    }

    /// The bytes that have been sent on the current connection to `peer`. A stream buffers
    /// megabytes ahead of that.
    pub fn bytes_on_wire(&self, peer: PeerId) -> u64 {
        self.links.bytes_sent(peer)
    }

    /// The bytes that `peer` has acknowledged on the current connection. They show the speed of the link.
    #[doc(hidden)]
    pub fn bytes_delivered(&self, peer: PeerId) -> u64 {
        self.links.bytes_delivered(peer)
    }

    /// The shortest round trip on the current connection to `peer`. Unlike the latest, it does not grow
    /// with the queue of a slow link.
    #[doc(hidden)]
    pub fn min_round_trip(&self, peer: PeerId) -> std::time::Duration {
        self.links.min_round_trip(peer)
    }

    /// Dials `peer` unless it is connected.
    pub async fn connect(&self, peer: PeerId) -> Result<(), PeerError> {
        self.ask(|reply| Command::Connect(peer, reply)).await.unwrap_or(Err(PeerError::Unreachable))
    }

    /// Opens a stream for one exchange.
    pub async fn open(&self, peer: PeerId) -> Result<Channel, PeerError> {
        self.connect(peer).await?;
        let stream = self.ask(|reply| Command::Open(peer, reply)).await.ok_or(PeerError::Closed)?;
        Ok(Channel::new(stream, self.traffic.clone(), self.links.stranger(peer)))
    }

    /// Gossips a message that this node has checked. Delivery is not promised.
    pub async fn publish(&self, message: wire::Gossip) {
        self.tell(Command::Publish(message)).await;
    }

    /// Passes a gossip message on, or drops it.
    pub async fn report_validation(&self, incoming: GossipMessage, verdict: Verdict) {
        self.tell(Command::ReportValidation(incoming, verdict)).await;
    }

    /// Closes every connection, so that peers need not wait for them to time out.
    pub async fn close(&self) {
        self.tell(Command::Close).await;
        self.commands.closed().await;
    }

    async fn tell(&self, command: Command) {
        // After `close` the worker is gone, and the command is dropped.
        let _ = self.commands.send(command).await;
    }

    pub(crate) async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(command(reply)).await;
        answer.await.ok()
    }
}
