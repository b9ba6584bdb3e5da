//! Looking up the names in `/dns`, `/dns4` and `/dns6` addresses, with the system's resolver.

use std::{io, net::SocketAddr, time::Duration};

use floe_proto::Multiaddr;
use libp2p::multiaddr::Protocol;
use tokio::{net::lookup_host, time::timeout};

use crate::quic::multiaddr;

const DEADLINE: Duration = Duration::from_secs(10);
/// The most addresses that are taken for one name.
const MAX_ADDRESSES: usize = 4;

/// A host's name and a QUIC port.
pub(crate) struct NamedAddress {
    name: String,
    port: u16,
    /// Whether an address is of the IP version that is asked for.
    has_ip_version: fn(&SocketAddr) -> bool,
}

impl NamedAddress {
    pub(crate) fn of(address: &Multiaddr) -> Option<Self> {
        let mut parts = address.iter();
        let (name, has_ip_version): (_, fn(&SocketAddr) -> bool) = match parts.next()? {
            Protocol::Dns(name) => (name, |_| true),
            Protocol::Dns4(name) => (name, SocketAddr::is_ipv4),
            Protocol::Dns6(name) => (name, SocketAddr::is_ipv6),
            _ => return None,
        };
        let (Protocol::Udp(port), Protocol::QuicV1) = (parts.next()?, parts.next()?) else {
            return None;
        };
        Some(Self { name: name.into_owned(), port, has_ip_version })
    }

    /// Returns at least one address, in an order that does not change from one lookup to the next.
    pub(crate) async fn lookup(&self) -> io::Result<Vec<SocketAddr>> {
        let failed = |cause: &dyn std::fmt::Display| {
            io::Error::other(format!("can't look up the name {:?} ({cause})", self.name))
        };
        let found = timeout(DEADLINE, lookup_host((&*self.name, self.port))).await;
        let found = found.map_err(|_| failed(&"no answer"))?.map_err(|error| failed(&error))?;
        let mut found = Vec::from_iter(
            found.filter(|at| (self.has_ip_version)(at) && !at.ip().is_unspecified()),
        );
        found.sort();
        found.dedup();
        found.truncate(MAX_ADDRESSES);
        if found.is_empty() { Err(failed(&"it has no address of that kind")) } else { Ok(found) }
    }
}

/// The IP addresses that `address` resolves to. An address without a DNS name is returned as it is.
pub async fn resolve(address: &Multiaddr) -> io::Result<Vec<Multiaddr>> {
    match NamedAddress::of(address) {
        Some(named) => Ok(named.lookup().await?.into_iter().map(multiaddr).collect()),
        None => Ok(vec![address.clone()]),
    }
}
