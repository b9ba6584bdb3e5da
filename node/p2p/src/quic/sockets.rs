//! The UDP sockets of a transport, and which of them dials an address.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Mutex, MutexGuard, PoisonError},
};

use libp2p::PeerId;
use quinn::Endpoint;

use super::{connection::identify, settings::Settings};

#[derive(Default)]
struct Bound {
    listening: Vec<Endpoint>,
    /// Sockets for dialling what no listening socket can reach, by the address that each is bound
    /// to.
    dialling: HashMap<IpAddr, Endpoint>,
}

pub(super) struct Sockets {
    settings: Settings,
    bound: Mutex<Bound>,
}

impl Sockets {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, bound: Mutex::default() }
    }

    fn bound(&self) -> MutexGuard<'_, Bound> {
        self.bound.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn listen(&self, address: SocketAddr) -> io::Result<Endpoint> {
        let endpoint = self.settings.bind(address, true)?;
        self.bound().listening.push(endpoint.clone());
        Ok(endpoint)
    }

    pub(super) async fn connect(
        &self,
        remote: SocketAddr,
    ) -> io::Result<(PeerId, quinn::Connection)> {
        // libp2p asks that no server name (SNI) be sent, and none is if the name is an IP address.
        let connecting = self.endpoint_for(remote.ip())?.connect(remote, &remote.ip().to_string());
        identify(connecting.map_err(io::Error::other)?).await
    }

    /// The socket to dial from. A node prefers the one at which it listens, so that a firewall
    /// needs only one open port.
    fn endpoint_for(&self, remote: IpAddr) -> io::Result<Endpoint> {
        let reaches = |own: IpAddr| {
            own.is_ipv4() == remote.is_ipv4()
                && (own.is_unspecified() || own.is_loopback() == remote.is_loopback())
        };
        let suits = |endpoint: &&Endpoint| endpoint.local_addr().is_ok_and(|own| reaches(own.ip()));
        let any: IpAddr = if remote.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let mut bound = self.bound();
        if let Some(endpoint) = bound.listening.iter().find(suits).or(bound.dialling.get(&any)) {
            return Ok(endpoint.clone());
        }
        let endpoint = self.settings.bind(SocketAddr::new(any, 0), false)?;
        Ok(bound.dialling.entry(any).or_insert(endpoint).clone())
    }
}
