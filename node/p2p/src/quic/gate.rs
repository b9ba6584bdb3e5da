//! Which inbound connections a node accepts, and how much each may make it buffer.
//!
//! Every connection begins with narrow flow-control windows. A member's are widened at once. A
//! stranger's are widened when a large body is to be sent, and only a few strangers get that at a
//! time.

use std::{
    collections::HashSet,
    io,
    net::IpAddr,
    sync::{Arc, OnceLock},
};

use libp2p::PeerId;
use quinn::Incoming;
use tokio::sync::watch;

use super::{connection::identify, settings::Direction};
use crate::{FairLimiter, Permit, Requester};

const MAX_HANDSHAKES: u32 = 1024;
/// With this many handshakes under way, a dialler must first prove its address through a QUIC
/// retry.
const UNPROVEN_HANDSHAKES: usize = 128;
const MAX_STRANGERS: u32 = 1024;
/// The most strangers with a wide window, by [`Direction`].
const MAX_WIDE: [u32; 2] = [32, 64];

#[derive(Debug)]
pub(super) struct ConnectionGate {
    members: watch::Receiver<HashSet<PeerId>>,
    handshakes: FairLimiter,
    strangers: FairLimiter,
    wide: [FairLimiter; 2],
}

/// An inbound connection from a peer outside the committee, with the permits that it holds.
#[derive(Debug)]
pub struct StrangerConnection {
    gate: Arc<ConnectionGate>,
    link: quinn::Connection,
    peer: PeerId,
    pub(super) requester: Requester,
    _permit: Permit,
    /// A window stays wide for good, since QUIC can't take back credit that it has granted.
    wide: [OnceLock<Permit>; 2],
}

pub(super) type Arrival = (PeerId, quinn::Connection, Option<Arc<StrangerConnection>>);

impl ConnectionGate {
    pub(super) fn new(members: watch::Receiver<HashSet<PeerId>>) -> Arc<Self> {
        let [handshakes, strangers] = [MAX_HANDSHAKES, MAX_STRANGERS].map(FairLimiter::new);
        Arc::new(Self { members, handshakes, strangers, wide: MAX_WIDE.map(FairLimiter::new) })
    }

    /// Starts the handshake, if there is room for it. A dialler that is turned away costs no
    /// cryptography.
    pub(super) fn answer(
        self: Arc<Self>,
        incoming: Incoming,
    ) -> Option<impl Future<Output = io::Result<Arrival>>> {
        if !incoming.remote_address_validated() && self.handshakes.in_use() >= UNPROVEN_HANDSHAKES {
            let _ = incoming.retry();
            return None;
        }
        let requester = Requester::new(Some(incoming.remote_address().ip()), None);
        let permit = self.handshakes.admit(&requester)?;
        Some(async move {
            let _permit = permit;
            let known = requester.run_until_evicted(identify(incoming.accept()?)).await;
            let (peer, link) = known.ok_or(io::ErrorKind::ConnectionAborted)??;
            self.admit(peer, link).ok_or(io::ErrorKind::ConnectionRefused.into())
        })
    }

    fn admit(self: Arc<Self>, peer: PeerId, link: quinn::Connection) -> Option<Arrival> {
        if self.members.borrow().contains(&peer) {
            [Direction::In, Direction::Out]
                .into_iter()
                .for_each(|direction| direction.widen(&link));
            return Some((peer, link, None));
        }
        let requester = Requester::new(Some(link.remote_address().ip()), Some(peer));
        let (_permit, wide) = (self.strangers.admit(&requester)?, Default::default());
        let stranger =
            StrangerConnection { gate: self, link: link.clone(), peer, requester, _permit, wide };
        Some((peer, link, Some(stranger.into())))
    }
}

impl StrangerConnection {
    pub(crate) fn host(&self) -> IpAddr {
        self.link.remote_address().ip()
    }

    /// Widens a window if there is room. Otherwise it stays narrow, and the body goes more slowly.
    pub(crate) fn widen(&self, direction: Direction) {
        let (own, all) = (&self.wide[direction as usize], &self.gate.wide[direction as usize]);
        // The peer may have got a seat since it connected.
        if self.gate.members.borrow().contains(&self.peer)
            || own.get().is_none()
                && all.admit(&self.requester).is_some_and(|permit| own.set(permit).is_ok())
        {
            direction.widen(&self.link);
        }
    }
}
