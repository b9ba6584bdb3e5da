//! Dialling a node on its request, so that it learns whether others can.

use std::net::IpAddr;

use floe_proto::{
    Multiaddr, PeerAddress, PeerId,
    wire::{self, request, response},
};
use libp2p::multiaddr::Protocol;

use crate::{Network, PeerError, exchange::UNEXPECTED, transport::Command};

pub(crate) fn host(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

impl Network {
    /// Asks `peer` to dial this node. Returns whether it got through, and the IP address at which
    /// it sees this node.
    pub async fn ask_to_dial_back(
        &self,
        peer: PeerId,
    ) -> Result<(bool, Option<IpAddr>), PeerError> {
        match self.call(peer, request::Kind::DialBack(wire::Empty {})).await? {
            response::Kind::Dialled(dialled) => Ok((dialled.reached, dialled.seen_at.parse().ok())),
            _ => Err(UNEXPECTED),
        }
    }

    /// Dials a connected node from a new socket, if its address record has arrived. A non-member is
    /// dialled only at the host that it connects from, since its record could name any host.
    pub async fn dial_back(&self, peer: PeerId, is_member: bool) -> Option<wire::Dialled> {
        let record = self.records(vec![peer]).await.pop()?;
        let seen: IpAddr = self.ask(|reply| Command::Origin(peer, reply)).await??;
        let fresh = Self::client();
        for address in record.addresses().iter().filter(|at| is_member || host(at) == Some(seen)) {
            fresh.add_address(PeerAddress { peer, address: address.clone() }).await;
        }
        let reached = fresh.connect(peer).await.is_ok();
        fresh.close().await;
        Some(wire::Dialled { reached, seen_at: seen.to_string() })
    }
}
