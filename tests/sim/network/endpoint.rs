//! One participant's end of the network. It does the jobs of the libp2p worker: dialling, finding members, and gossip.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
    time::Duration,
};

use floe_p2p::{
    Channel, GossipMessage, Inbox, Network, NodeOptions, PeerError, Traffic, Verdict,
    transport::{AddressBook, Command, DialReply, LinkStats, Transport},
};
use floe_proto::{AddressRecord, Identity, PeerId, wire};
use prost::Message as _;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    Connection, HANDSHAKE_TIMEOUT, NETWORK, Packet, Side, reaches,
    stream::{Pipe, Stream},
    transit_time,
};
use crate::process::{self, Process, lock};

/// These are the values of the libp2p worker.
const QUEUE: usize = 256;
const SEARCH_PAUSE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(30));
/// For how long gossipsub knows a message that it has seen.
const GOSSIP_MEMORY: Duration = Duration::from_secs(60);

/// What only a node has.
struct Listener {
    record: AddressRecord,
    channels: mpsc::Sender<(PeerId, Channel)>,
    gossip: mpsc::Sender<GossipMessage>,
}

#[derive(Default)]
struct State {
    book: AddressBook,
    members: BTreeSet<PeerId>,
    /// Each peer's connections, oldest first.
    connections: BTreeMap<PeerId, Vec<Side>>,
    dials: BTreeMap<PeerId, Vec<DialReply>>,
    /// The hash of each recent gossip message, with its time.
    seen: BTreeMap<[u8; 32], Duration>,
    traffic: Arc<Traffic>,
}

pub(super) struct Endpoint {
    pub(super) process: Arc<Process>,
    pub(super) peer: PeerId,
    listener: Option<Listener>,
    connected: watch::Sender<HashSet<PeerId>>,
    state: Mutex<State>,
}

/// It makes an endpoint for each of Floe's networks.
pub(crate) struct Endpoints;

impl Transport for Endpoints {
    fn client(&self) -> Network {
        Endpoint::start(Identity::from_seed(&rand::random()).public().peer_id(), None).1
    }

    fn node(&self, options: NodeOptions) -> (Network, Inbox, AddressRecord) {
        let NodeOptions { identity, domain, listen, bootstrap, .. } = options;
        let sequence = floe_proto::time::since_1970().as_micros() as u64;
        let record = AddressRecord::sign(&identity, domain, sequence, vec![listen]);
        let (channels, gossip) = (mpsc::channel(4 * QUEUE), mpsc::channel(QUEUE));
        let listener = Listener { record: record.clone(), channels: channels.0, gossip: gossip.0 };
        let (endpoint, network) = Endpoint::start(identity.public().peer_id(), Some(listener));
        let mut state = lock(&endpoint.state);
        state.book.add_record(record.clone());
        bootstrap.into_iter().for_each(|address| state.book.add_hint(address));
        NETWORK
            .with_borrow_mut(|network| network.listeners.insert(endpoint.peer, endpoint.clone()));
        (network, Inbox { channels: channels.1, gossip: gossip.1 }, record)
    }
}

impl Endpoint {
    fn start(peer: PeerId, listener: Option<Listener>) -> (Arc<Self>, Network) {
        let (process, connected) = (process::current(), watch::Sender::default());
        let endpoint =
            Arc::new(Self { process, peer, listener, connected, state: Mutex::default() });
        let (sender, commands) = mpsc::channel(QUEUE);
        let network = Network::new(peer, sender, endpoint.connected.subscribe(), endpoint.clone());
        lock(&endpoint.state).traffic = network.traffic().clone();
        tokio::spawn(endpoint.clone().run(commands));
        (endpoint, network)
    }

    async fn run(self: Arc<Self>, mut commands: mpsc::Receiver<Command>) {
        // When to look for each member that is not connected, and the pause after that.
        let mut searches: BTreeMap<PeerId, (Instant, Duration)> = BTreeMap::new();
        let mut connected = self.connected.subscribe();
        loop {
            let next_search = searches.values().map(|(due, _)| *due).min();
            tokio::select! {
                command = commands.recv() => match command {
                    None | Some(Command::Close) => break,
                    Some(Command::Members(members)) => lock(&self.state).members = members.into_iter().collect(),
                    Some(command) => {
                        self.handle(command);
                        continue;
                    }
                },
                _ = connected.changed() => {}
                () = async { sleep_until(next_search.unwrap()).await }, if next_search.is_some() => {}
            }
            self.search(&mut searches);
        }
        let sides = Vec::from_iter(lock(&self.state).connections.values().flatten().cloned());
        sides.iter().for_each(|side| side.send(Packet::Close));
    }

    fn handle(self: &Arc<Self>, command: Command) {
        match command {
            Command::Hint(address) => lock(&self.state).book.add_hint(address),
            Command::Record(record) => drop(lock(&self.state).book.add_record(record)),
            Command::Records(peers, reply) => {
                let book = &lock(&self.state).book;
                let _ = reply.send(
                    peers.into_iter().filter_map(|peer| book.record(peer).cloned()).collect(),
                );
            }
            Command::Origin(peer, reply) => {
                let machine = self.newest(peer).map(|side| side.remote().process.machine.index);
                let _ =
                    reply.send(machine.map(|index| Ipv4Addr::new(10, 0, 0, index as u8).into()));
            }
            Command::Connect(peer, reply) if self.newest(peer).is_some() => {
                drop(reply.send(Ok(())))
            }
            Command::Connect(peer, reply) => self.dial(peer, Some(reply)),
            Command::Open(peer, reply) => {
                if let Some(side) = self.newest(peer) {
                    let _ = reply.send(Box::new(Stream::open(side)));
                }
            }
            Command::Publish(message) if self.is_new(&message) => self.forward(&message, self.peer),
            Command::ReportValidation(incoming, Verdict::Accept) => {
                self.forward(&incoming.message, incoming.source)
            }
            _ => {}
        }
    }

    fn newest(&self, peer: PeerId) -> Option<Side> {
        lock(&self.state).connections.get(&peer)?.last().cloned()
    }

    /// Dials the members that are due. A node that is connected supplies any address that is missing, as Kademlia does.
    fn search(self: &Arc<Self>, searches: &mut BTreeMap<PeerId, (Instant, Duration)>) {
        let (now, mut missing) = (Instant::now(), lock(&self.state).members.clone());
        missing.retain(|peer| *peer != self.peer && self.newest(*peer).is_none());
        searches.retain(|peer, _| missing.contains(peer));
        for peer in missing.into_iter().filter(|_| self.listener.is_some()) {
            let search = searches.entry(peer).or_insert((now + SEARCH_PAUSE.0, SEARCH_PAUSE.0));
            if search.0 <= now {
                *search = (now + search.1, SEARCH_PAUSE.1.min(2 * search.1));
                let sides =
                    Vec::from_iter(lock(&self.state).connections.values().flatten().cloned());
                let mut others =
                    sides.iter().map(Side::remote).filter(|other| other.listener.is_some());
                if let Some(record) =
                    others.find_map(|other| lock(&other.state).book.record(peer).cloned())
                {
                    lock(&self.state).book.add_record(record);
                }
                self.dial(peer, None);
            }
        }
    }

    fn dial(self: &Arc<Self>, peer: PeerId, reply: Option<DialReply>) {
        let mut state = lock(&self.state);
        if state.book.addresses(peer).is_empty() {
            return reply.into_iter().for_each(|reply| drop(reply.send(Err(PeerError::NoAddress))));
        }
        if !state.dials.contains_key(&peer) {
            let own = self.clone();
            tokio::spawn(async move {
                if timeout(HANDSHAKE_TIMEOUT, own.shake_hands(peer)).await.is_err() {
                    own.end_dial(peer, &Err(PeerError::Unreachable));
                }
            });
        }
        state.dials.entry(peer).or_default().extend(reply);
    }

    async fn shake_hands(self: &Arc<Self>, peer: PeerId) {
        loop {
            // libp2p refuses to dial its own identity.
            let listener = NETWORK.with_borrow(|network| network.listeners.get(&peer).cloned());
            if let Some(other) = listener.filter(|_| peer != self.peer) {
                let machines = [&*self.process.machine, &*other.process.machine];
                sleep(transit_time(&machines) + transit_time(&machines)).await;
                if reaches(self, &other) && reaches(&other, self) {
                    return Connection::establish([self.clone(), other]);
                }
            } else if peer == self.peer {
                return self.end_dial(peer, &Err(PeerError::Unreachable));
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    fn end_dial(&self, peer: PeerId, outcome: &Result<(), PeerError>) {
        let replies = lock(&self.state).dials.remove(&peer);
        replies.into_iter().flatten().for_each(|reply| drop(reply.send(outcome.clone())));
    }

    /// Takes a new connection. Two nodes introduce themselves on it.
    pub(super) fn add(&self, side: Side) {
        let (other, mut state) = (side.remote().clone(), lock(&self.state));
        if let (Some(_), Some(listener)) = (&self.listener, &other.listener) {
            state.book.add_record(listener.record.clone());
        }
        state.connections.entry(other.peer).or_default().push(side);
        drop(state);
        self.connected.send_if_modified(|peers| peers.insert(other.peer));
        self.end_dial(other.peer, &Ok(()));
    }

    pub(super) fn remove(&self, side: &Side) {
        let (peer, mut state) = (side.remote().peer, lock(&self.state));
        let sides = state.connections.entry(peer).or_default();
        sides.retain(|known| !Arc::ptr_eq(&known.connection, &side.connection));
        if sides.is_empty() {
            state.connections.remove(&peer);
            self.connected.send_if_modified(|peers| peers.remove(&peer));
        }
    }

    /// Passes a stream that a peer has opened to the node.
    pub(super) fn accept(&self, side: Side, pipes: [Arc<Pipe>; 2]) {
        let (peer, traffic) = (side.remote().peer, lock(&self.state).traffic.clone());
        let channel = Channel::on(Box::new(Stream::accept(side, pipes)), traffic);
        if let Some(listener) = &self.listener {
            let _ = listener.channels.try_send((peer, channel));
        }
    }

    /// Passes a member's gossip to the node, unless that has seen it.
    pub(super) fn hear(&self, source: PeerId, message: wire::Gossip) {
        let is_member = lock(&self.state).members.contains(&source);
        if let Some(listener) =
            self.listener.as_ref().filter(|_| is_member && self.is_new(&message))
        {
            let _ = listener.gossip.try_send(GossipMessage::new(message, source));
        }
    }

    fn is_new(&self, message: &wire::Gossip) -> bool {
        let (now, seen) = (process::now(), &mut lock(&self.state).seen);
        let hash = *blake3::hash(&message.encode_to_vec()).as_bytes();
        seen.retain(|_, time| now < *time + GOSSIP_MEMORY);
        !seen.contains_key(&hash) && seen.insert(hash, now).is_none()
    }

    /// Sends gossip to every connected member but its source. In a committee this small, gossipsub's mesh has them all.
    fn forward(&self, message: &wire::Gossip, source: PeerId) {
        let members = lock(&self.state).members.clone();
        for side in
            members.into_iter().filter(|peer| *peer != source).filter_map(|peer| self.newest(peer))
        {
            side.send(Packet::Gossip(message.clone()));
        }
    }
}

impl LinkStats for Endpoint {
    fn bytes_sent(&self, peer: PeerId) -> u64 {
        self.newest(peer).map_or(0, |side| lock(&side.connection.state).links[side.end].bytes_sent)
    }

    fn bytes_delivered(&self, peer: PeerId) -> u64 {
        self.newest(peer)
            .map_or(0, |side| lock(&side.connection.state).links[side.end].bytes_delivered)
    }

    fn min_round_trip(&self, peer: PeerId) -> Duration {
        self.newest(peer).map_or(Duration::ZERO, |_| NETWORK.with_borrow(|network| network.latency))
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({})", self.process.machine.name)
    }
}
