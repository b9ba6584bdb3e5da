//! quinn alone, moving bytes over loopback between one endpoint and seven.

use std::{sync::Arc, time::Instant};

use futures::future::join_all;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime,
    TransportConfig,
    rustls::{RootCertStore, pki_types::PrivatePkcs8KeyDer},
};
use socket2::SockRef;

use crate::harness::block_on;

const PEERS: usize = 7;
/// What Floe sets in `node/p2p/src/quic/settings.rs`.
const WINDOW: u32 = 4 << 20;
const DATAGRAM: u16 = 6500;

fn endpoint(server: Option<ServerConfig>, is_tuned: bool) -> Endpoint {
    let (socket, mut config) =
        (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), EndpointConfig::default());
    if is_tuned {
        config.max_udp_payload_size(DATAGRAM).unwrap();
        SockRef::from(&socket).set_recv_buffer_size(WINDOW as usize).unwrap();
        SockRef::from(&socket).set_send_buffer_size(WINDOW as usize).unwrap();
    }
    Endpoint::new(config, server, socket, Arc::new(TokioRuntime)).unwrap()
}

/// The seconds for `len` bytes, handshakes included: with quinn's own settings, or with Floe's.
pub(crate) fn seconds(len: usize, is_tuned: bool) -> f64 {
    let made = rcgen::generate_simple_self_signed(["bare".to_owned()]).unwrap();
    let (certificate, key) =
        (made.cert.der().clone(), PrivatePkcs8KeyDer::from(made.key_pair.serialize_der()));
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let mut client = ClientConfig::with_root_certificates(roots.into()).unwrap();
    let mut server = ServerConfig::with_single_cert(vec![certificate], key.into()).unwrap();
    if is_tuned {
        let (mut transport, mut path) = (TransportConfig::default(), MtuDiscoveryConfig::default());
        path.upper_bound(DATAGRAM);
        transport.stream_receive_window(WINDOW.into()).mtu_discovery_config(Some(path));
        let transport = Arc::new(transport);
        client.transport_config(transport.clone());
        server.transport_config(transport);
    }
    let share = len / PEERS;
    block_on(async {
        let (sender, start) = (endpoint(None, is_tuned), Instant::now());
        let transfer = |_| {
            let receiver = endpoint(Some(server.clone()), is_tuned);
            let dial = sender
                .connect_with(client.clone(), receiver.local_addr().unwrap(), "bare")
                .unwrap();
            tokio::spawn(async move {
                let (connection, chunk) = (dial.await.unwrap(), vec![1; 64 << 10]);
                let mut stream = connection.open_uni().await.unwrap();
                for sent in (0..share).step_by(chunk.len()) {
                    stream.write_all(&chunk[..chunk.len().min(share - sent)]).await.unwrap();
                }
                stream.finish().unwrap();
                connection.closed().await
            });
            tokio::spawn(async move {
                let connection = receiver.accept().await.unwrap().await.unwrap();
                let (mut stream, mut chunk) =
                    (connection.accept_uni().await.unwrap(), vec![0; 64 << 10]);
                let mut received: usize = 0;
                while let Some(len) = stream.read(&mut chunk).await.unwrap() {
                    received += len;
                }
                received
            })
        };
        let received = join_all((0..PEERS).map(transfer)).await;
        assert!(received.into_iter().all(|len| len.unwrap() == share));
        start.elapsed().as_secs_f64()
    })
}
