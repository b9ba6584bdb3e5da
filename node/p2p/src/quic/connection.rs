//! A QUIC connection and its streams, in the shapes that libp2p expects.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, ready},
};

use futures::{
    FutureExt as _, StreamExt as _,
    future::{BoxFuture, Fuse, pending},
    stream::{self, BoxStream},
};
use libp2p::{
    PeerId,
    core::muxing::{StreamMuxer, StreamMuxerEvent},
};
use quinn::{Connecting, ConnectionError, RecvStream, SendStream, VarInt};
use tokio::{io::Join, time::timeout};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt as _};

use super::{
    congestion,
    gate::{Arrival, StrangerConnection},
    settings::HANDSHAKE_TIMEOUT,
    tls,
};
use crate::transport::LinkStats;

type Stream = Compat<Join<RecvStream, SendStream>>;
type Streams = BoxStream<'static, Result<(SendStream, RecvStream), ConnectionError>>;

/// A connection, with its permits if it is a stranger's.
type Link = (quinn::Connection, Option<Arc<StrangerConnection>>);

/// Finishes a handshake, and returns the peer's ID with the connection.
pub(super) async fn identify(connecting: Connecting) -> io::Result<(PeerId, quinn::Connection)> {
    let link = timeout(HANDSHAKE_TIMEOUT, connecting).await??;
    Ok((tls::peer_of(&link).ok_or(io::ErrorKind::InvalidData)?, link))
}

/// The newest connection to each peer.
#[derive(Debug, Clone, Default)]
pub(crate) struct Links(Arc<Mutex<HashMap<PeerId, Link>>>);

impl LinkStats for Links {
    fn bytes_sent(&self, peer: PeerId) -> u64 {
        self.all().get(&peer).map_or(0, |(link, _)| link.stats().udp_tx.bytes)
    }

    fn bytes_delivered(&self, peer: PeerId) -> u64 {
        self.all().get(&peer).map_or(0, |(link, _)| congestion::bytes_acknowledged(link))
    }

    fn min_round_trip(&self, peer: PeerId) -> std::time::Duration {
        self.all().get(&peer).map(|(link, _)| link.stats().path.min_rtt).unwrap_or_default()
    }

    fn stranger(&self, peer: PeerId) -> Option<Arc<StrangerConnection>> {
        self.all().get(&peer)?.1.clone()
    }
}

impl Links {
    fn all(&self) -> MutexGuard<'_, HashMap<PeerId, Link>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(self, (peer, link, stranger): Arrival) -> (PeerId, Connection) {
        self.all().insert(peer, (link.clone(), stranger.clone()));
        let accept = async |link: quinn::Connection| Some((link.accept_bi().await, link));
        let open = async |link: quinn::Connection| Some((link.open_bi().await, link));
        let (inbound, outbound) = (
            stream::unfold(link.clone(), accept).boxed(),
            stream::unfold(link.clone(), open).boxed(),
        );
        let eviction = async move {
            match stranger {
                Some(stranger) => drop(stranger.requester.run_until_evicted(pending::<()>()).await),
                None => pending().await,
            }
        };
        let eviction = eviction.boxed().fuse();
        (peer, Connection { peer, links: self, link, inbound, outbound, eviction })
    }
}

pub(crate) struct Connection {
    peer: PeerId,
    links: Links,
    link: quinn::Connection,
    inbound: Streams,
    outbound: Streams,
    /// Holds a stranger's permits, and completes when the stranger is evicted.
    eviction: Fuse<BoxFuture<'static, ()>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Close it explicitly. Otherwise its streams would keep it open, and no limit would count
        // it.
        self.link.close(VarInt::from_u32(0), &[]);
        let mut links = self.links.all();
        if links.get(&self.peer).is_some_and(|(last, _)| last.stable_id() == self.link.stable_id())
        {
            links.remove(&self.peer);
        }
    }
}

fn poll_next(streams: &mut Streams, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
    let (send, receive) =
        ready!(streams.poll_next_unpin(context)).ok_or(io::ErrorKind::NotConnected)??;
    Poll::Ready(Ok(tokio::io::join(receive, send).compat()))
}

impl StreamMuxer for Connection {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Stream>> {
        poll_next(&mut self.inbound, context)
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Stream>> {
        poll_next(&mut self.outbound, context)
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.link.close(VarInt::from_u32(0), &[]);
        Poll::Ready(Ok(()))
    }

    /// Reports only an eviction, since quinn drives the connection in a task of its own.
    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<StreamMuxerEvent>> {
        self.eviction.poll_unpin(context).map(|()| Err(io::ErrorKind::ConnectionAborted.into()))
    }
}
