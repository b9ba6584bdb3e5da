//! The task that owns the swarm: commands in, dials and streams out.

mod node;
mod records;
mod search;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use floe_proto::{AddressRecord, Domain, PeerId};
use futures::StreamExt as _;
use libp2p::{
    Swarm,
    identity::Keypair,
    swarm::{
        ConnectionId, SwarmEvent,
        dial_opts::{DialOpts, PeerCondition},
    },
};
use tokio::{
    sync::{mpsc, watch},
    time::{sleep_until, timeout},
};

use crate::{
    Network, PeerError, Traffic,
    address_book::AddressBook,
    quic::Links,
    swarm::{self, Behaviour, BehaviourEvent},
    transport::{Command, DialReply},
};

const QUEUE: usize = 256;
/// Time for the last packets of closing connections to leave.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

struct Dial {
    /// The latest attempt, which has the newest addresses.
    attempt: ConnectionId,
    waiters: Vec<DialReply>,
}

pub(crate) struct Worker {
    swarm: Swarm<Behaviour>,
    commands: mpsc::Receiver<Command>,
    traffic: Arc<Traffic>,
    links: Links,
    book: AddressBook,
    dials: HashMap<PeerId, Dial>,
    members: watch::Sender<HashSet<PeerId>>,
    connected: watch::Sender<HashSet<PeerId>>,
    node: Option<node::Node>,
}

impl Worker {
    /// `node_of` is the network's domain for a node, and `None` for a client.
    pub(crate) fn new(keypair: &Keypair, node_of: Option<Domain>) -> (Self, Network) {
        let (sender, commands) = mpsc::channel(QUEUE);
        let (members, links) = (watch::Sender::default(), Links::default());
        let connected = watch::Sender::default();
        let peer = keypair.public().to_peer_id();
        let network = Network::new(peer, sender, connected.subscribe(), Arc::new(links.clone()));
        let worker = Self {
            swarm: swarm::build(keypair, node_of, members.subscribe(), links.clone()),
            commands,
            traffic: network.traffic().clone(),
            links,
            book: AddressBook::default(),
            dials: HashMap::new(),
            members,
            connected,
            node: None,
        };
        (worker, network)
    }

    pub(crate) async fn run(mut self) {
        loop {
            let search = self.next_search();
            tokio::select! {
                command = self.commands.recv() => match command {
                    None | Some(Command::Close) => break,
                    Some(command) => self.handle_command(command),
                },
                event = self.swarm.select_next_some() => self.handle_event(event),
                () = async { sleep_until(search.expect("guarded")).await }, if search.is_some() => self.search(),
            }
        }
        for peer in self.connected.borrow().iter() {
            let _ = self.swarm.disconnect_peer_id(*peer);
        }
        let closing = async {
            while self.swarm.network_info().num_peers() > 0 {
                self.swarm.next().await;
            }
        };
        let _ = timeout(CLOSE_TIMEOUT, closing).await;
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Hint(address) => self.book.add_hint(address),
            Command::Record(record) => self.learn(record),
            Command::Records(peers, reply) => {
                let known = peers.into_iter().filter_map(|peer| self.book.record(peer).cloned());
                let _ = reply.send(known.collect());
            }
            Command::Origin(peer, reply) => drop(reply.send(self.origin(peer))),
            Command::Members(members) => self.set_members(members),
            Command::Announce(addresses) => self.set_announced(addresses),
            Command::Connect(peer, waiter) if self.swarm.is_connected(&peer) => {
                let _ = waiter.send(Ok(()));
            }
            Command::Connect(peer, waiter) => match self.dials.get_mut(&peer) {
                Some(dial) => dial.waiters.push(waiter),
                None => self.dial(peer, vec![waiter]),
            },
            Command::Open(peer, reply) => self.swarm.behaviour_mut().streams.open(peer, reply),
            Command::Publish(message) => self.publish(&message),
            Command::ReportValidation(incoming, verdict) => {
                self.report_validation(&incoming.id, incoming.source, verdict)
            }
            Command::Close => {}
        }
    }

    fn handle_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match &event {
            SwarmEvent::ConnectionEstablished { peer_id, .. } => {
                self.connected.send_if_modified(|peers| peers.insert(*peer_id));
                self.end_dial(*peer_id, Ok(()));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.connected.send_if_modified(|peers| peers.remove(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), connection_id, error }
                if self.dials.get(peer).is_some_and(|dial| dial.attempt == *connection_id) =>
            {
                tracing::debug!(%peer, %error, "dialling failed");
                self.end_dial(*peer, Err(PeerError::Unreachable));
            }
            _ => {}
        }
        self.handle_node_event(event);
    }

    fn learn(&mut self, record: AddressRecord) {
        let peer = record.peer_id();
        let before = self.book.addresses(peer);
        if !self.book.add_record(record) {
            return;
        }
        let evicted = self.book.evict(&self.members.borrow());
        self.share_record(peer, evicted);
        if self.book.addresses(peer) != before
            && let Some(dial) = self.dials.remove(&peer)
        {
            self.dial(peer, dial.waiters);
        }
    }

    fn dial(&mut self, peer: PeerId, waiters: Vec<DialReply>) {
        let addresses = self.book.addresses(peer);
        let failure =
            if addresses.is_empty() { PeerError::NoAddress } else { PeerError::Unreachable };
        let options =
            DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses).build();
        self.dials.insert(peer, Dial { attempt: options.connection_id(), waiters });
        if self.swarm.dial(options).is_err() {
            self.end_dial(peer, Err(failure));
        }
    }

    fn end_dial(&mut self, peer: PeerId, outcome: Result<(), PeerError>) {
        for waiter in self.dials.remove(&peer).into_iter().flat_map(|dial| dial.waiters) {
            let _ = waiter.send(outcome.clone());
        }
    }
}
