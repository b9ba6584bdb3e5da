//! Moving the segments and the sealed replicas of insured files.

use std::time::Duration;

use bytes::Bytes;
use floe_codec::seal::Word;
use floe_proto::{
    PeerId,
    wire::{self, request, response},
};
use tokio::time::timeout;

use crate::{Channel, Network, PeerError, exchange::UNEXPECTED};

/// A transfer gets this long, and time for its bytes at this many a second.
const PATIENCE: (Duration, u64) = (Duration::from_secs(30), 32 << 10);

async fn in_time<T>(
    len: usize,
    transfer: impl Future<Output = Result<T, PeerError>>,
) -> Result<T, PeerError> {
    timeout(PATIENCE.0 + Duration::from_secs(len as u64 / PATIENCE.1), transfer)
        .await
        .map_err(|_| PeerError::Silent)?
}

async fn done(channel: &mut Channel) -> Result<(), PeerError> {
    matches!(channel.receive_response().await?, response::Kind::Done(_))
        .then_some(())
        .ok_or(UNEXPECTED)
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
        done(&mut channel).await?;
        in_time(segment.len(), channel.send_body(&[segment])).await?;
        done(&mut channel).await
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
        done(&mut channel).await?;
        Ok(in_time(len, channel.receive_body(len)).await?.as_chunks().0.to_vec())
    }
}
