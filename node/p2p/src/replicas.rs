//! Moving the segments and the sealed replicas of insured files.

use std::time::Duration;

use bytes::Bytes;
use floe_codec::seal::Word;
use floe_proto::{
    PeerId,
    wire::{self, request},
};
use tokio::time::timeout;

use crate::{Network, PeerError, exchange::done};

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

impl Network {
    /// Gives a provider the segment for a replica that it is to seal.
    pub async fn send_segment(
        &self,
        peer: PeerId,
        replica: u64,
        segment: Bytes,
    ) -> Result<(), PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Segment(replica)).await?;
        done(channel.receive_response().await?)?;
        in_time(segment.len(), channel.send_body(&[segment])).await?;
        done(channel.receive_response().await?)
    }

    /// Asks a provider for a replica of `len` bytes, and returns its words unchecked.
    pub async fn fetch_replica(
        &self,
        peer: PeerId,
        wanted: wire::ReplicaRequest,
        len: usize,
    ) -> Result<Vec<Word>, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Replica(wanted)).await?;
        done(channel.receive_response().await?)?;
        Ok(in_time(len, channel.receive_body(len)).await?.as_chunks().0.to_vec())
    }
}
