//! A libp2p behaviour that hands out raw streams of Floe's protocol.
//!
//! `libp2p-stream` loses streams under load, and request-response has one timeout for a whole
//! transfer.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    fmt,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};
use tokio::sync::watch;
use tokio_util::compat::FuturesAsyncReadCompatExt as _;

use crate::transport::StreamReply;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/floe/1");

/// A request for a stream. libp2p prints its events, and a stream can't be printed.
pub(crate) struct Opening(StreamReply);

impl fmt::Debug for Opening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Opening")
    }
}

pub(crate) struct Streams {
    /// Connections to these peers stay open while idle.
    members: watch::Receiver<HashSet<PeerId>>,
    /// Each peer's connections, oldest first.
    connections: HashMap<PeerId, Vec<ConnectionId>>,
    events: VecDeque<ToSwarm<(PeerId, Stream), Opening>>,
}

impl Streams {
    pub(crate) fn new(members: watch::Receiver<HashSet<PeerId>>) -> Self {
        Self { members, connections: HashMap::new(), events: VecDeque::new() }
    }

    /// Uses the newest connection: an older one may lead to a process that has been killed.
    pub(crate) fn open(&mut self, peer_id: PeerId, reply: StreamReply) {
        if let Some(&newest) = self.connections.get(&peer_id).and_then(|all| all.last()) {
            let handler = NotifyHandler::One(newest);
            self.events.push_back(ToSwarm::NotifyHandler {
                peer_id,
                handler,
                event: Opening(reply),
            });
        }
    }

    fn handler(&self, peer: PeerId) -> Handler {
        Handler { peer, members: self.members.clone(), events: VecDeque::new() }
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Stream);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(peer))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(peer))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                self.connections.entry(new.peer_id).or_default().push(new.connection_id);
            }
            FromSwarm::ConnectionClosed(old) if old.remaining_established == 0 => {
                self.connections.remove(&old.peer_id);
            }
            FromSwarm::ConnectionClosed(old) => {
                let all = self.connections.entry(old.peer_id).or_default();
                all.retain(|connection| *connection != old.connection_id);
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, stream: Stream) {
        self.events.push_back(ToSwarm::GenerateEvent((peer, stream)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Opening>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

pub(crate) struct Handler {
    peer: PeerId,
    members: watch::Receiver<HashSet<PeerId>>,
    events: VecDeque<ConnectionHandlerEvent<Upgrade, Opening, Stream>>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opening;
    type ToBehaviour = Stream;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opening;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade, ()> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn connection_keep_alive(&self) -> bool {
        self.members.borrow().contains(&self.peer)
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, Opening, Stream>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, reply: Opening) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), reply);
        self.events.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<'_, Upgrade, Upgrade, (), Opening>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour(inbound.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                // The caller may have given up.
                let _ = outbound.info.0.send(Box::new(outbound.protocol.compat()));
            }
            _ => {}
        }
    }
}
