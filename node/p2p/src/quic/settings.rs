//! QUIC's buffer sizes and timeouts. The larger datagrams and buffers make quinn about twice as fast on
//! loopback as its defaults do.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use libp2p::identity::Keypair;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime,
    TransportConfig, VarInt,
};
use ring::hmac;
use socket2::{Domain, Socket, Type};

use super::{congestion, tls};

/// How long a dead node takes to count as unreachable.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// The time between pings. They are most of an idle node's work, since it is connected to every
/// member. A lost ping is sent again before the connection times out.
const KEEP_ALIVE: Duration = Duration::from_secs(7);
const IDLE_TIMEOUT_MS: u32 = 10_000;
const MAX_STREAMS: u32 = 256;
/// The most unread bytes on one stream. That allows 40 MB/s from each node at a round trip of 100
/// ms, and it takes four stuck streams to block a connection.
const STREAM_WINDOW: u32 = 4 << 20;
/// A connection's receive window and send window, by [`Direction`].
const WIDE: [u32; 2] = [4 * STREAM_WINDOW, 2 * STREAM_WINDOW];
const NARROW: [u32; 2] = [128 << 10, 256 << 10];
/// The most incoming connections that wait to be accepted, and the most bytes of their packets.
const BACKLOG: (usize, u64) = (1024, 16 << 20);
/// The largest datagram, where the path allows it. quinn hands the kernel ten datagrams at once,
/// which must fit in 64 KiB.
const MAX_DATAGRAM: u16 = 6500;
/// The search for the largest datagram ends when it is this close. Each probe is a full datagram of padding,
/// which quinn parses byte by byte. A path of 1,500 bytes still gets datagrams of 1,448.
const DATAGRAM_STEP: u16 = 64;
/// The size that is requested for socket buffers. Linux grants up to `net.core.rmem_max` and
/// `wmem_max`.
const SOCKET_BUFFER: usize = 4 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Direction {
    In,
    Out,
}

impl Direction {
    pub(super) fn widen(self, link: &quinn::Connection) {
        let window = WIDE[self as usize];
        match self {
            Self::In => link.set_receive_window(window.into()),
            Self::Out => link.set_send_window(window.into()),
        }
    }
}

pub(super) struct Settings {
    endpoint: EndpointConfig,
    client: ClientConfig,
    server: ServerConfig,
}

fn transport([receive, send]: [u32; 2]) -> Arc<TransportConfig> {
    let mut path = MtuDiscoveryConfig::default();
    path.upper_bound(MAX_DATAGRAM).minimum_change(DATAGRAM_STEP);
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .allow_spin(false)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(receive.into())
        .send_window(send.into())
        .mtu_discovery_config(Some(path))
        .congestion_controller_factory(Arc::new(congestion::Factory::default()));
    transport.into()
}

impl Settings {
    pub(super) fn new(keypair: &Keypair) -> Self {
        // The key for stateless resets outlives the process, so that a restarted node can end its
        // old connections.
        let mut endpoint = (keypair.derive_secret(b"floe quic reset"))
            .map(|secret| EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &secret))))
            .unwrap_or_default();
        endpoint
            .supported_versions(vec![1])
            .max_udp_payload_size(MAX_DATAGRAM)
            .expect("it is in range");
        let (client, server) = tls::configure(keypair);
        let (mut client, mut server) =
            (ClientConfig::new(Arc::new(client)), ServerConfig::with_crypto(Arc::new(server)));
        client.transport_config(transport(WIDE));
        // Migration is off, since libp2p assumes that a connection's address never changes.
        server.transport_config(transport(NARROW)).migration(false);
        server.max_incoming(BACKLOG.0).incoming_buffer_size_total(BACKLOG.1);
        Self { endpoint, client, server }
    }

    pub(super) fn bind(&self, address: SocketAddr, listens: bool) -> io::Result<Endpoint> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // Some systems refuse a large size instead of capping it. Their default works, more slowly.
        let _ = (
            socket.set_recv_buffer_size(SOCKET_BUFFER),
            socket.set_send_buffer_size(SOCKET_BUFFER),
        );
        socket.bind(&address.into())?;
        let server = listens.then(|| self.server.clone());
        let mut endpoint =
            Endpoint::new(self.endpoint.clone(), server, socket.into(), Arc::new(TokioRuntime))?;
        endpoint.set_default_client_config(self.client.clone());
        Ok(endpoint)
    }
}
