//! The requesting side of the exchanges that involve one peer.

use std::time::Duration;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Content, ShardCount, ShardIndex};
use floe_proto::{
    AddressRecord, BatchEntry, Certificate, Committees, DkgMessage, Epoch, PeerId, PeerKey,
    Signature,
    wire::{self, Malformed, Part, request, response},
};

use crate::{Channel, Network, PeerError};

/// The frame timeout for uploads. It is longer than usual, since a node takes in slivers only as
/// fast as it can check and commit them, together with those of other writers.
const STORE_FRAME_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) const UNEXPECTED: PeerError = PeerError::Malformed(Malformed("response"));

/// Sends a body, and reads the response to it.
pub(crate) async fn deliver(
    mut channel: Channel,
    body: &Content,
) -> Result<response::Kind, PeerError> {
    channel.set_frame_timeout(STORE_FRAME_TIMEOUT);
    match channel.send_content(body).await {
        // A node that stops reading has sent a refusal that says why.
        Ok(()) | Err(PeerError::Closed) => channel.receive_response().await,
        Err(error) => Err(error),
    }
}

pub(crate) fn done(response: response::Kind) -> Result<(), PeerError> {
    match response {
        response::Kind::Done(_) => Ok(()),
        _ => Err(UNEXPECTED),
    }
}

pub(crate) fn signature(response: response::Kind) -> Result<Signature, PeerError> {
    match response {
        response::Kind::Acknowledgement(bytes) => {
            Ok(Signature::from_bytes(&bytes).ok_or(Malformed("signature"))?)
        }
        _ => Err(UNEXPECTED),
    }
}

impl Network {
    /// Asks a node for its committees, and stores the addresses of their members and of `others`.
    /// The committees are not verified against the chain.
    pub async fn directory(
        &self,
        peer: PeerId,
        others: &[PeerKey],
    ) -> Result<Committees, PeerError> {
        let peer_keys = others.iter().map(|key| key.0.to_vec().into()).collect();
        let response::Kind::Directory(directory) =
            self.call(peer, request::Kind::Directory(wire::Lookup { peer_keys })).await?
        else {
            return Err(UNEXPECTED);
        };
        let committees = Committees::try_from(&directory)?;
        for record in directory.records.iter().take(committees.peer_ids().count() + others.len()) {
            self.add_record(AddressRecord::verify(committees.current.domain(), record)?).await;
        }
        Ok(committees)
    }

    /// Asks a node for its health report.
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
        done(self.call(peer, request::Kind::Certificate(certificate.into())).await?)
    }

    /// Offers a blob to a node, sends what it lacks, and returns its signature unchecked.
    ///
    /// `body` is called with the shards that the node asks for, and returns their slivers or an
    /// error. `on_sent` is called with the length of each chunk that is sent.
    pub async fn store(
        &self,
        peer: PeerId,
        shards: ShardCount,
        offer: wire::Store,
        body: impl FnOnce(&[ShardIndex]) -> Result<Content, Malformed>,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<Signature, PeerError> {
        let offer = wire::Store { omits_padding: false, ..offer };
        self.store_unpadded(peer, shards, offer, |lacking, _| body(lacking), on_sent).await
    }

    /// Like [`Self::store`], for an offer that may set `omits_padding`. `body` is also told whether the
    /// node has agreed to that.
    #[doc(hidden)]
    pub async fn store_unpadded(
        &self,
        peer: PeerId,
        shards: ShardCount,
        offer: wire::Store,
        body: impl FnOnce(&[ShardIndex], bool) -> Result<Content, Malformed>,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<Signature, PeerError> {
        signature(self.offer(peer, shards, request::Kind::Store(offer), body, on_sent).await?)
    }

    /// Asks a node for one signature over blobs that it has stored in `epoch`, and returns that unchecked.
    pub async fn confirm(
        &self,
        peer: PeerId,
        epoch: Epoch,
        entries: &[BatchEntry],
    ) -> Result<Signature, PeerError> {
        let request =
            wire::Confirm { epoch: epoch.0, entries: entries.iter().map(Into::into).collect() };
        signature(self.call(peer, request::Kind::Confirm(request)).await?)
    }

    /// Sends a node slivers of a certified blob, in the same way as [`Self::store`].
    pub async fn repair(
        &self,
        peer: PeerId,
        shards: ShardCount,
        offer: wire::Repair,
        body: impl FnOnce(&[ShardIndex]) -> Result<Content, Malformed>,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<(), PeerError> {
        let body = |wanted: &[ShardIndex], _| body(wanted);
        done(self.offer(peer, shards, request::Kind::Repair(offer), body, on_sent).await?)
    }

    /// Audits a node: `sign` makes the challenge for the node's salt, and the answer is returned
    /// unchecked. It waits for as long as the node says that it is working.
    pub async fn audit(
        &self,
        peer: PeerId,
        sign: impl FnOnce([u8; 32]) -> wire::AuditChallenge,
    ) -> Result<wire::AuditAnswer, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Audit(wire::Empty {})).await?;
        let response::Kind::Salt(salt) = channel.receive_response().await? else {
            return Err(UNEXPECTED);
        };
        channel.send(&sign(salt[..].try_into().map_err(|_| Malformed("salt"))?)).await?;
        loop {
            match channel.receive_response().await? {
                response::Kind::Working(_) => {}
                response::Kind::Audited(answer) => return Ok(answer),
                _ => return Err(UNEXPECTED),
            }
        }
    }

    async fn offer(
        &self,
        peer: PeerId,
        shards: ShardCount,
        offer: request::Kind,
        body: impl FnOnce(&[ShardIndex], bool) -> Result<Content, Malformed>,
        on_sent: impl Fn(usize) + Send + 'static,
    ) -> Result<response::Kind, PeerError> {
        let may_omit =
            matches!(offer, request::Kind::Store(wire::Store { omits_padding: true, .. }));
        let mut channel = self.open(peer).await?;
        channel.send_request(offer).await?;
        let (lacking, omits_padding) = match channel.receive_response().await? {
            response::Kind::Shards(lacking) => (lacking, false),
            response::Kind::Unpadded(lacking) if may_omit => (lacking, true),
            _ => return Err(UNEXPECTED),
        };
        let slivers = body(&wire::shard_set(shards, &lacking)?, omits_padding)?;
        channel.watch_chunks(on_sent);
        deliver(channel, &slivers).await
    }

    /// Shows a node the bytes of an [`Inconsistency`](floe_codec::Inconsistency), and returns its
    /// attestation unchecked.
    pub async fn accuse(
        &self,
        peer: PeerId,
        epoch: Epoch,
        id: BlobId,
        axis: Axis,
        proof: Bytes,
    ) -> Result<Signature, PeerError> {
        let (blob_id, part) = (wire::blob_id_bytes(id), Part::from(axis).into());
        let accusation = wire::Accusation { blob_id, part, epoch: epoch.0 };
        self.submit(peer, request::Kind::Accusation(accusation), &[proof]).await
    }

    /// Shows a member this node's evidence in a round, and returns its signature unchecked.
    pub async fn send_evidence(
        &self,
        peer: PeerId,
        offer: wire::Evidence,
        body: &[Bytes],
    ) -> Result<Signature, PeerError> {
        self.submit(peer, request::Kind::Evidence(offer), body).await
    }

    /// Asks a member for the bytes of the notice with this hash, and checks them.
    pub async fn notice(&self, peer: PeerId, hash: [u8; 32]) -> Result<Bytes, PeerError> {
        match self.call(peer, request::Kind::Notice(hash.to_vec().into())).await? {
            response::Kind::Notice(bytes) if DkgMessage::hash_of(&bytes) == hash => Ok(bytes),
            _ => Err(UNEXPECTED),
        }
    }

    /// Sends a request, then its body once the node is ready for it, and returns the node's
    /// signature.
    async fn submit(
        &self,
        peer: PeerId,
        request: request::Kind,
        body: &[Bytes],
    ) -> Result<Signature, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request).await?;
        done(channel.receive_response().await?)?;
        signature(deliver(channel, &body.iter().cloned().map(Content::from).collect()).await?)
    }

    /// For each blob, the number of shards of which a node says that it has a sliver.
    pub(crate) async fn census(
        &self,
        peer: PeerId,
        ids: &[BlobId],
    ) -> Result<Vec<usize>, PeerError> {
        let ids: Bytes = ids.iter().flat_map(|id| id.0).collect();
        let expected = ids.len() / size_of::<BlobId>() * size_of::<u16>();
        match self.call(peer, request::Kind::Census(ids)).await? {
            response::Kind::Census(counts) if counts.len() == expected => {
                Ok(counts.as_chunks().0.iter().map(|two| u16::from_be_bytes(*two).into()).collect())
            }
            _ => Err(UNEXPECTED),
        }
    }

    pub(crate) async fn call(
        &self,
        peer: PeerId,
        request: request::Kind,
    ) -> Result<response::Kind, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request).await?;
        channel.receive_response().await
    }
}
