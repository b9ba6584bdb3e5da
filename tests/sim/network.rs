//! The network between the machines, in the place of libp2p and QUIC.
//!
//! It behaves as QUIC does from above. A lost packet is sent again, a short partition only holds streams up, and a connection
//! ends once either side has heard nothing for a while. turmoil's own TCP never sends a packet again, so it is not used.

mod endpoint;
mod stream;

use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use bytes::Bytes;
use floe_proto::{PeerId, wire};
use prost::Message as _;
use rand::seq::IteratorRandom as _;

pub(crate) use self::endpoint::Endpoints;
use self::{endpoint::Endpoint, stream::Pipe};
use crate::{
    process::{self, Machine, lock},
    timeline,
};

/// These are the values that Floe gives QUIC.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// The bytes that a link carries in a second, which is 100 Mbit/s.
const BANDWIDTH: f64 = 12.5e6;
/// The wait before a packet is first sent again. It doubles with each further loss.
const RETRANSMISSION: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Network {
    /// The most time that a packet takes between two machines with no fault.
    latency: Duration,
    /// The number of partitions that drop the packets from one machine to another.
    cuts: BTreeMap<(usize, usize), usize>,
    listeners: BTreeMap<PeerId, Arc<Endpoint>>,
    connections: Vec<Arc<Connection>>,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
}

pub(crate) fn set_latency(latency: Duration) {
    NETWORK.with_borrow_mut(|network| network.latency = latency);
}

/// Begins or ends dropping all packets from one machine to another.
pub(crate) fn set_cut(from: usize, to: usize, is_cut: bool) {
    NETWORK.with_borrow_mut(|network| {
        let count = network.cuts.entry((from, to)).or_default();
        *count = if is_cut { *count + 1 } else { *count - 1 };
        network.cuts.retain(|_, count| *count > 0);
    });
}

/// Whether `to` gets what `from` sends, and acts on it.
fn reaches(from: &Endpoint, to: &Endpoint) -> bool {
    let path = (from.process.machine.index, to.process.machine.index);
    to.process.is_responsive() && !NETWORK.with_borrow(|network| network.cuts.contains_key(&path))
}

/// The time that a packet takes past these machines, with the repeats after any losses.
pub(crate) fn transit_time(machines: &[&Machine]) -> Duration {
    let mut time = NETWORK.with_borrow(|network| network.latency).mul_f64(rand::random());
    for conditions in machines.iter().map(|machine| *lock(&machine.conditions)) {
        let losses =
            (0..6).take_while(|_| conditions.loss > 0.0 && rand::random_bool(conditions.loss));
        time += conditions.delay + RETRANSMISSION * ((1 << losses.count()) - 1);
    }
    time
}

enum Packet {
    /// Opens a stream, with its pipes towards the receiver and back.
    Open([Arc<Pipe>; 2]),
    Data(Arc<Pipe>, Bytes),
    /// Drops the sender's end of a stream, with the same two pipes.
    Finish([Arc<Pipe>; 2]),
    Gossip(wire::Gossip),
    Close,
}

impl Packet {
    /// Changes a few bytes. Most changes are near the start, where a message has its numbers and lengths.
    fn garble(&mut self) {
        let change = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            let end = bytes.len().min(if rand::random() { 48 } else { usize::MAX });
            for byte in bytes[..end].iter_mut().sample(&mut rand::rng(), rand::random_range(1..=2))
            {
                *byte =
                    [0, 0x7f, 0xff, byte.wrapping_add(1), rand::random()][rand::random_range(0..5)];
            }
            Bytes::from(bytes)
        };
        match self {
            Self::Data(_, bytes) => *bytes = change(bytes),
            Self::Gossip(message) => {
                *message =
                    wire::Gossip::decode(change(&message.encode_to_vec())).unwrap_or_default()
            }
            _ => {}
        }
    }
}

/// One direction of a connection.
#[derive(Default)]
struct Link {
    /// Each packet with the time of its arrival, in order.
    in_flight: VecDeque<(Duration, Packet)>,
    bytes_sent: u64,
    bytes_delivered: u64,
}

#[derive(Default)]
struct ConnectionState {
    /// The links from each end to the other.
    links: [Link; 2],
    pipes: Vec<Weak<Pipe>>,
    silent_since: Option<Duration>,
    is_closed: bool,
}

struct Connection {
    ends: [Arc<Endpoint>; 2],
    state: Mutex<ConnectionState>,
}

/// A connection as one of its ends sees it.
#[derive(Clone)]
struct Side {
    connection: Arc<Connection>,
    end: usize,
}

impl Side {
    fn local(&self) -> &Arc<Endpoint> {
        &self.connection.ends[self.end]
    }

    fn remote(&self) -> &Arc<Endpoint> {
        &self.connection.ends[1 - self.end]
    }

    fn send(&self, mut packet: Packet) {
        let mut state = lock(&self.connection.state);
        if state.is_closed || !self.local().process.may_send() {
            return;
        }
        if lock(&self.local().process.machine.conditions).garbles && rand::random_ratio(1, 6) {
            packet.garble();
        }
        let link = &mut state.links[self.end];
        let len = if let Packet::Data(_, bytes) = &packet { bytes.len() } else { 0 };
        link.bytes_sent += len as u64;
        let machines = [&*self.local().process.machine, &*self.remote().process.machine];
        let after = link.in_flight.back().map_or(Duration::ZERO, |(arrival, _)| *arrival);
        let arrival = after.max(process::now() + transit_time(&machines));
        link.in_flight
            .push_back((arrival + Duration::from_secs_f64(len as f64 / BANDWIDTH), packet));
    }

    /// The next packet that has arrived from the other end.
    fn receive(&self, now: Duration) -> Option<Packet> {
        let mut state = lock(&self.connection.state);
        let link = &mut state.links[1 - self.end];
        let has_arrived = |(arrival, _): &mut (Duration, Packet)| {
            *arrival <= now && reaches(self.remote(), self.local())
        };
        let (_, packet) = link.in_flight.pop_front_if(has_arrived)?;
        if let Packet::Data(_, bytes) = &packet {
            link.bytes_delivered += bytes.len() as u64;
        }
        Some(packet)
    }

    fn deliver(&self, now: Duration) {
        while let Some(packet) = self.receive(now) {
            match packet {
                Packet::Open(pipes) => self.local().accept(self.clone(), pipes),
                Packet::Data(pipe, bytes) => {
                    timeline::trace(&bytes);
                    pipe.push(bytes);
                }
                Packet::Finish([forward, back]) => {
                    forward.finish();
                    back.stop();
                }
                Packet::Gossip(message) => {
                    timeline::trace(&message.encode_to_vec());
                    self.local().hear(self.remote().peer, message);
                }
                Packet::Close => self.connection.close(),
            }
        }
    }
}

impl Connection {
    fn establish(ends: [Arc<Endpoint>; 2]) {
        let connection = Arc::new(Self { ends, state: Mutex::default() });
        NETWORK.with_borrow_mut(|network| network.connections.push(connection.clone()));
        connection.sides().into_iter().for_each(|side| side.local().clone().add(side));
    }

    fn sides(self: &Arc<Self>) -> [Side; 2] {
        [0, 1].map(|end| Side { connection: self.clone(), end })
    }

    fn close(self: &Arc<Self>) {
        let closed = ConnectionState { is_closed: true, ..Default::default() };
        let old = std::mem::replace(&mut *lock(&self.state), closed);
        for pipe in old.pipes.iter().filter_map(Weak::upgrade) {
            pipe.finish();
            pipe.stop();
        }
        self.sides().iter().for_each(|side| side.local().remove(side));
        NETWORK.with_borrow_mut(|network| {
            network.connections.retain(|other| !Arc::ptr_eq(other, self))
        });
    }

    fn has_timed_out(&self, now: Duration) -> bool {
        let ([one, other], mut state) = (&self.ends, lock(&self.state));
        state.pipes.retain(|pipe| pipe.strong_count() > 0);
        if reaches(one, other) && reaches(other, one) {
            state.silent_since = None;
            return false;
        }
        now - *state.silent_since.get_or_insert(now) >= IDLE_TIMEOUT
    }
}

/// Delivers the packets that have arrived by the start of this tick.
pub(crate) fn deliver() {
    let now = process::now();
    let is_busy = |connection: &&Arc<Connection>| {
        lock(&connection.state).links.iter().any(|link| !link.in_flight.is_empty())
    };
    let busy = NETWORK
        .with_borrow(|network| Vec::from_iter(network.connections.iter().filter(is_busy).cloned()));
    busy.iter().flat_map(Connection::sides).for_each(|side| side.deliver(now));
}

/// Ends the connections that have been silent for too long. It has to be called about every second.
pub(crate) fn close_silent_connections() {
    let (now, all) = (process::now(), NETWORK.with_borrow(|network| network.connections.clone()));
    all.iter().filter(|connection| connection.has_timed_out(now)).for_each(Connection::close);
}
