//! Moving the segments and the sealed replicas of insured files.

use std::time::Duration;

use bytes::Bytes;
use floe_codec::{Content, Spool, seal::Word};
use floe_proto::{
    PeerId,
    wire::{self, request},
};
use tokio::time::timeout;

use crate::{Channel, Network, PeerError, exchange::done};

/// The time that either side allows for moving a segment or a replica of `len` bytes.
pub fn transfer_time(len: usize) -> Duration {
    const BYTES_PER_SECOND: u64 = 32 << 10;
    Duration::from_secs(30 + len as u64 / BYTES_PER_SECOND)
}

async fn in_time<T>(
    len: usize,
    transfer: impl Future<Output = Result<T, PeerError>>,
) -> Result<T, PeerError> {
    timeout(transfer_time(len), transfer).await.map_err(|_| PeerError::Silent)?
}

impl Channel {
    /// Receives a segment or a replica of `len` bytes, within its [time](transfer_time).
    pub async fn receive_segment(
        &mut self,
        len: usize,
        spool: &Spool,
    ) -> Result<Content, PeerError> {
        in_time(len, self.receive_content(len, spool)).await
    }
}

impl Network {
    /// Gives a provider the segment for a replica that it is to seal.
    pub async fn send_segment(
        &self,
        peer: PeerId,
        replica: u64,
        segment: Bytes,
    ) -> Result<(), PeerError> {
        self.send_segment_content(peer, replica, &segment.into(), drop).await
    }

    /// Like [`Self::send_segment`], in bounded memory. `on_sent` gets the length of each piece.
    pub async fn send_segment_content(
        &self,
        peer: PeerId,
        replica: u64,
        segment: &Content,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<(), PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Segment(replica)).await?;
        done(channel.receive_response().await?)?;
        channel.watch_chunks(on_sent);
        let len = segment.len() as usize;
        in_time(len, channel.send_content(segment)).await?;
        // The provider hashes the segment before it answers.
        channel.set_frame_timeout(transfer_time(len / 1024));
        done(channel.receive_response().await?)
    }

    /// Asks a provider for a replica, or for some of its words. They are the next body on the channel.
    pub async fn open_replica(
        &self,
        peer: PeerId,
        wanted: wire::ReplicaRequest,
    ) -> Result<Channel, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Replica(wanted)).await?;
        done(channel.receive_response().await?).map(|()| channel)
    }

    /// Like [`Self::fetch_replica`], in bounded memory.
    pub async fn fetch_replica_content(
        &self,
        peer: PeerId,
        wanted: wire::ReplicaRequest,
        len: usize,
        spool: &Spool,
    ) -> Result<Content, PeerError> {
        self.open_replica(peer, wanted).await?.receive_segment(len, spool).await
    }

    /// Asks a provider for `len` bytes of a replica, and returns its words unchecked.
    pub async fn fetch_replica(
        &self,
        peer: PeerId,
        wanted: wire::ReplicaRequest,
        len: usize,
    ) -> Result<Vec<Word>, PeerError> {
        let mut channel = self.open_replica(peer, wanted).await?;
        Ok(in_time(len, channel.receive_body(len)).await?.as_chunks().0.to_vec())
    }
}
