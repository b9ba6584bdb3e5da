//! libp2p's QUIC transport, on quinn directly.
//!
//! It is the same on the wire as `libp2p-quic`, which offers no way to set the socket buffers, the
//! size of datagrams or the cipher. With the system's default buffers, bursts of slivers are dropped.

mod congestion;
mod connection;
mod gate;
mod settings;
mod sockets;
mod tls;

use std::{
    collections::HashSet,
    io,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use futures::{
    FutureExt as _, StreamExt as _, TryFutureExt as _,
    future::{BoxFuture, ready, select_ok},
    stream::{self, BoxStream, SelectAll},
};
use if_watch::{IfEvent, tokio::IfWatcher};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::transport::{DialOpts, ListenerId, TransportEvent},
    identity::Keypair,
    multiaddr::Protocol,
};
use quinn::{Endpoint, Incoming};
use tokio::sync::watch;

use self::{connection::Connection, gate::ConnectionGate, settings::Settings, sockets::Sockets};
pub(crate) use self::{connection::Links, gate::StrangerConnection, settings::Direction};
use crate::dns::NamedAddress;

type Handshake = BoxFuture<'static, io::Result<(PeerId, Connection)>>;
type Event = TransportEvent<Handshake, io::Error>;

pub(crate) struct Quic {
    sockets: Arc<Sockets>,
    links: Links,
    gate: Arc<ConnectionGate>,
    events: SelectAll<BoxStream<'static, Event>>,
    waker: Option<Waker>,
}

fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    let (Protocol::Udp(port), Protocol::QuicV1) = (parts.next()?, parts.next()?) else {
        return None;
    };
    parts.all(|part| matches!(part, Protocol::P2p(_))).then_some(SocketAddr::new(ip, port))
}

pub(crate) fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Udp(address.port())).with(Protocol::QuicV1)
}

/// The addresses of a socket. One that is bound to all interfaces follows them as they change.
fn addresses(listener_id: ListenerId, bound: SocketAddr) -> io::Result<BoxStream<'static, Event>> {
    let report = move |ip: IpAddr, is_up: bool| {
        let listen_addr = multiaddr(SocketAddr::new(ip, bound.port()));
        (ip.is_ipv4() == bound.is_ipv4()).then_some(match is_up {
            true => Event::NewAddress { listener_id, listen_addr },
            false => Event::AddressExpired { listener_id, listen_addr },
        })
    };
    if !bound.ip().is_unspecified() {
        return Ok(stream::iter(report(bound.ip(), true)).boxed());
    }
    let changes = IfWatcher::new()?.filter_map(move |change| {
        ready(match change {
            Ok(IfEvent::Up(network)) => report(network.addr(), true),
            Ok(IfEvent::Down(network)) => report(network.addr(), false),
            Err(error) => Some(Event::ListenerError { listener_id, error }),
        })
    });
    Ok(changes.boxed())
}

impl Quic {
    pub(crate) fn new(
        keypair: &Keypair,
        links: Links,
        members: watch::Receiver<HashSet<PeerId>>,
    ) -> Self {
        Self {
            sockets: Arc::new(Sockets::new(Settings::new(keypair))),
            links,
            gate: ConnectionGate::new(members),
            events: SelectAll::new(),
            waker: None,
        }
    }

    fn listen(&mut self, listener_id: ListenerId, address: SocketAddr) -> io::Result<()> {
        let endpoint = self.sockets.listen(address)?;
        let (bound, links, gate) = (endpoint.local_addr()?, self.links.clone(), self.gate.clone());
        self.events.push(addresses(listener_id, bound)?);
        let next = async |endpoint: Endpoint| Some((endpoint.accept().await?, endpoint));
        let answer = move |incoming: Incoming| {
            let (send_back_addr, links) = (multiaddr(incoming.remote_address()), links.clone());
            ready(gate.clone().answer(incoming).map(|handshake| Event::Incoming {
                listener_id,
                upgrade: handshake.map_ok(|arrival| links.add(arrival)).boxed(),
                local_addr: multiaddr(bound),
                send_back_addr,
            }))
        };
        let arrivals = stream::unfold(endpoint, next).filter_map(answer);
        self.events.push(arrivals.boxed());
        self.waker.take().into_iter().for_each(Waker::wake);
        Ok(())
    }
}

impl Transport for Quic {
    type Output = (PeerId, Connection);
    type Error = io::Error;
    type ListenerUpgrade = Handshake;
    type Dial = Handshake;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let socket =
            socket_address(&address).ok_or(TransportError::MultiaddrNotSupported(address))?;
        self.listen(id, socket).map_err(TransportError::Other)
    }

    /// A node listens for as long as it runs.
    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        _: DialOpts,
    ) -> Result<Handshake, TransportError<io::Error>> {
        let remote = socket_address(&address)
            .filter(|remote| remote.port() != 0 && !remote.ip().is_unspecified());
        let named = NamedAddress::of(&address);
        if remote.is_none() && named.is_none() {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        let (sockets, links) = (self.sockets.clone(), self.links.clone());
        let dial = async move {
            let remotes: Vec<SocketAddr> = match named {
                Some(named) => {
                    named.lookup().await.inspect_err(|error| tracing::warn!("{error}"))?
                }
                None => remote.into_iter().collect(),
            };
            let attempts = remotes.into_iter().map(|remote| sockets.connect(remote).boxed());
            let ((peer, link), _) = select_ok(attempts).await?;
            Ok(links.add((peer, link, None)))
        };
        Ok(dial.boxed())
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Event> {
        if let Poll::Ready(Some(event)) = self.events.poll_next_unpin(context) {
            return Poll::Ready(event);
        }
        self.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use futures::{AsyncReadExt as _, AsyncWriteExt as _, future::poll_fn};
    use libp2p::core::{
        Endpoint as Role,
        muxing::{StreamMuxerBox, StreamMuxerExt as _},
        transport::{Boxed, PortUse},
    };

    use super::*;

    type Any = Boxed<(PeerId, StreamMuxerBox)>;

    fn own(key: &Keypair) -> Any {
        Quic::new(key, Links::default(), watch::channel(HashSet::new()).1)
            .map(|(peer, link), _| (peer, StreamMuxerBox::new(link)))
            .boxed()
    }

    fn stock(key: &Keypair) -> Any {
        let transport = libp2p_quic::tokio::Transport::new(libp2p_quic::Config::new(key));
        transport.map(|(peer, link), _| (peer, StreamMuxerBox::new(link))).boxed()
    }

    #[tokio::test]
    async fn it_talks_to_the_stock_transport_in_both_roles() {
        type Kind = fn(&Keypair) -> Any;
        let kinds: [[Kind; 2]; 3] = [[own, stock], [stock, own], [own, own]];
        for [listener, dialler] in kinds {
            let keys = [(); 2].map(|()| Keypair::generate_ed25519());
            let (mut listener, mut dialler) = (listener(&keys[0]), dialler(&keys[1]));
            let any_port = "/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap();
            listener.listen_on(ListenerId::next(), any_port).unwrap();
            let address = listener.select_next_some().await.into_new_address().unwrap();
            let options = DialOpts { role: Role::Dialer, port_use: PortUse::Reuse };
            let accept =
                async { listener.select_next_some().await.into_incoming().unwrap().0.await };
            let ((server, mut near), (client, mut far)) =
                tokio::try_join!(dialler.dial(address, options).unwrap(), accept).unwrap();
            assert_eq!([server, client], keys.map(|key| key.public().to_peer_id()));

            let (data, mut got) =
                (Vec::from_iter((0..3_000_000).map(|i| (i % 251) as u8)), Vec::new());
            let mut out = poll_fn(|context| near.poll_outbound_unpin(context)).await.unwrap();
            let receive = async {
                poll_fn(|context| far.poll_inbound_unpin(context))
                    .await?
                    .read_to_end(&mut got)
                    .await
            };
            tokio::try_join!(async { out.write_all(&data).await.and(out.close().await) }, receive)
                .unwrap();
            assert!(got == data);
            near.close().await.unwrap();
            assert!(poll_fn(|context| far.poll_inbound_unpin(context)).await.is_err());
        }
    }
}
