//! Which inbound connections a node takes, and how much each may make it buffer.
//!
//! All begin with narrow windows. A member's are widened at once, and a stranger's when a body is
//! to go through them, as long as few others are.

use std::{
    collections::HashSet,
    io,
    net::IpAddr,
    sync::{Arc, OnceLock},
};

use libp2p::PeerId;
use quinn::Incoming;
use tokio::sync::watch;

use super::{connection::identify, settings::Way};
use crate::{FairLimiter, Permit, Requester};

const HANDSHAKES: u32 = 1024;
/// Past this many, a dialler first has to show that its address is its own.
const UNPROVEN_HANDSHAKES: usize = 128;
const STRANGERS: u32 = 1024;
/// Strangers with a wide window, by [`Way`].
const WIDE: [u32; 2] = [32, 64];

#[derive(Debug)]
pub(super) struct Door {
    members: watch::Receiver<HashSet<PeerId>>,
    handshakes: FairLimiter,
    strangers: FairLimiter,
    wide: [FairLimiter; 2],
}

/// A connection from a stranger.
#[derive(Debug)]
pub(crate) struct Guest {
    door: Arc<Door>,
    link: quinn::Connection,
    peer: PeerId,
    pub(super) requester: Requester,
    _place: Permit,
    /// A window stays wide for good, since QUIC can't take back what it has allowed.
    wide: [OnceLock<Permit>; 2],
}

pub(super) type Arrival = (PeerId, quinn::Connection, Option<Arc<Guest>>);

impl Door {
    pub(super) fn new(members: watch::Receiver<HashSet<PeerId>>) -> Arc<Self> {
        let [handshakes, strangers] = [HANDSHAKES, STRANGERS].map(FairLimiter::new);
        Arc::new(Self { members, handshakes, strangers, wide: WIDE.map(FairLimiter::new) })
    }

    /// The handshake, if there is room for it. A dialler that is turned away costs no keys.
    pub(super) fn answer(
        self: Arc<Self>,
        incoming: Incoming,
    ) -> Option<impl Future<Output = io::Result<Arrival>>> {
        if !incoming.remote_address_validated() && self.handshakes.in_use() >= UNPROVEN_HANDSHAKES {
            let _ = incoming.retry();
            return None;
        }
        let requester = Requester::new(Some(incoming.remote_address().ip()), None);
        let place = self.handshakes.admit(&requester)?;
        Some(async move {
            let _place = place;
            let known = requester.stay_for(identify(incoming.accept()?)).await;
            let (peer, link) = known.ok_or(io::ErrorKind::ConnectionAborted)??;
            self.admit(peer, link).ok_or(io::ErrorKind::ConnectionRefused.into())
        })
    }

    fn admit(self: Arc<Self>, peer: PeerId, link: quinn::Connection) -> Option<Arrival> {
        if self.members.borrow().contains(&peer) {
            [Way::In, Way::Out].into_iter().for_each(|way| way.widen(&link));
            return Some((peer, link, None));
        }
        let requester = Requester::new(Some(link.remote_address().ip()), Some(peer));
        let (_place, wide) = (self.strangers.admit(&requester)?, Default::default());
        let guest = Guest { door: self, link: link.clone(), peer, requester, _place, wide };
        Some((peer, link, Some(guest.into())))
    }
}

impl Guest {
    pub(crate) fn host(&self) -> IpAddr {
        self.link.remote_address().ip()
    }

    /// Without room the window stays narrow, and the body goes more slowly.
    pub(crate) fn widen(&self, way: Way) {
        let (own, all) = (&self.wide[way as usize], &self.door.wide[way as usize]);
        // It may have got a seat since it connected.
        if self.door.members.borrow().contains(&self.peer)
            || own.get().is_none()
                && all.admit(&self.requester).is_some_and(|share| own.set(share).is_ok())
        {
            way.widen(&self.link);
        }
    }
}
