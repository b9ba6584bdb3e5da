//! The asking side of the exchanges that involve one peer.

use std::time::Duration;

use bytes::Bytes;
use floe_codec::{BlobId, ShardCount, ShardIndex};
use floe_proto::{
    AddressRecord, Certificate, Committee, PeerId, Signature,
    wire::{self, Malformed, request, response},
};

use crate::{Network, PeerError};

/// A node takes in slivers only as fast as it can check and commit them, beside other writers'.
const STORE_PATIENCE: Duration = Duration::from_secs(30);

pub(crate) const UNEXPECTED: PeerError = PeerError::Malformed(Malformed("response"));

impl Network {
    /// Asks a node for its committee and where the members are, and notes the addresses.
    /// The committee is that node's word and no more.
    pub async fn directory(&self, peer: PeerId) -> Result<Committee, PeerError> {
        let response::Kind::Directory(directory) =
            self.call(peer, request::Kind::Directory(wire::Empty {})).await?
        else {
            return Err(UNEXPECTED);
        };
        let committee = Committee::try_from(directory.committee.ok_or(Malformed("directory"))?)?;
        for record in directory.records.iter().take(committee.members().len()) {
            self.add_record(AddressRecord::verify(committee.domain(), record)?).await;
        }
        Ok(committee)
    }

    /// Asks a node how it is.
    pub async fn health(&self, peer: PeerId) -> Result<wire::Health, PeerError> {
        match self.call(peer, request::Kind::Health(wire::Empty {})).await? {
            response::Kind::Health(health) => Ok(health),
            _ => Err(UNEXPECTED),
        }
    }

    /// The shards for which a node says that it has a blob.
    pub async fn holdings(
        &self,
        peer: PeerId,
        shards: ShardCount,
        id: BlobId,
    ) -> Result<Vec<ShardIndex>, PeerError> {
        match self.call(peer, request::Kind::Holdings(wire::blob_id_bytes(id))).await? {
            response::Kind::Shards(set) => Ok(wire::shard_set(shards, &set)?),
            _ => Err(UNEXPECTED),
        }
    }

    /// Gives a node a certificate to check and gossip.
    pub async fn announce(&self, peer: PeerId, certificate: &Certificate) -> Result<(), PeerError> {
        match self.call(peer, request::Kind::Certificate(certificate.into())).await? {
            response::Kind::Done(_) => Ok(()),
            _ => Err(UNEXPECTED),
        }
    }

    /// Offers a blob to a node, sends what it lacks, and returns its signature unchecked.
    ///
    /// `body` gets the shards that the node asks for, and gives their slivers or an error.
    /// `on_sent` sees the length of each chunk that leaves.
    pub async fn store(
        &self,
        peer: PeerId,
        shards: ShardCount,
        offer: wire::Store,
        body: impl FnOnce(&[ShardIndex]) -> Result<Vec<Bytes>, Malformed>,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<Signature, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Store(offer)).await?;
        let response::Kind::Shards(lacking) = channel.receive_response().await? else {
            return Err(UNEXPECTED);
        };
        let slivers = body(&wire::shard_set(shards, &lacking)?)?;
        channel.set_patience(STORE_PATIENCE);
        channel.watch_chunks(on_sent);
        match channel.send_body(&slivers).await {
            // A node that stops reading has said why.
            Ok(()) | Err(PeerError::Closed) => {}
            Err(error) => return Err(error),
        }
        match channel.receive_response().await? {
            response::Kind::Acknowledgement(bytes) => {
                Ok(Signature::from_bytes(&bytes).ok_or(Malformed("signature"))?)
            }
            _ => Err(UNEXPECTED),
        }
    }

    async fn call(
        &self,
        peer: PeerId,
        request: request::Kind,
    ) -> Result<response::Kind, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request).await?;
        channel.receive_response().await
    }
}
