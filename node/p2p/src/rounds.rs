//! The requesting side of the exchanges between members in a round of a storage challenge.

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Content, Layout, PairHeader, ShardIndex};
use floe_proto::{
    PeerId, Signature,
    wire::{self, Malformed, Part, request, response},
};

use crate::{
    Network, PeerError,
    exchange::{UNEXPECTED, deliver, done, signature},
};

/// More reports of recorded commitments than an honest member sends. An endless stream would keep the asker busy.
const MAX_REPORTS: usize = 64;

impl Network {
    /// Gives a member this node's shares of a coin, and returns the coin that it answers with, unchecked.
    pub async fn coin(&self, peer: PeerId, shares: wire::CoinShares) -> Result<Bytes, PeerError> {
        match self.call(peer, request::Kind::CoinShares(shares)).await? {
            response::Kind::Coin(coin) => Ok(coin),
            _ => Err(UNEXPECTED),
        }
    }

    /// Gives a member this node's commitment, and calls `on_recorded` with each set of seats that it reports.
    pub async fn commit(
        &self,
        peer: PeerId,
        commitment: wire::Commitment,
        on_recorded: impl Fn(&[u8]) -> Result<(), Malformed>,
    ) -> Result<(), PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Commitment(commitment)).await?;
        for _ in 0..MAX_REPORTS {
            match channel.receive_response().await? {
                response::Kind::Recorded(seats) => on_recorded(&seats)?,
                last => return done(last),
            }
        }
        Err(UNEXPECTED)
    }

    /// Shows a member a manifest, and those of its entries' `evidence` that the member wants. Returns its signature
    /// unchecked. `may_send` is asked before any evidence goes out.
    pub async fn open_commitment(
        &self,
        peer: PeerId,
        opening: wire::Opening,
        evidence: &[Bytes],
        may_send: impl FnOnce() -> bool,
    ) -> Result<Signature, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Opening(opening)).await?;
        let response::Kind::Wanted(wanted) = channel.receive_response().await? else {
            return Err(UNEXPECTED);
        };
        let wanted = wire::entry_set(evidence.len(), &wanted)?.into_iter();
        if !may_send() {
            return Err(UNEXPECTED);
        }
        signature(
            deliver(channel, &wanted.map(|at| Content::from(evidence[at].clone())).collect())
                .await?,
        )
    }

    /// Sends a member the results that this node has. It answers with those that are missing, or with its signature
    /// if they are a complete proposal. Neither is checked.
    pub async fn exchange_results(
        &self,
        peer: PeerId,
        results: wire::Results,
    ) -> Result<Result<Signature, wire::Results>, PeerError> {
        match self.call(peer, request::Kind::Results(results)).await? {
            response::Kind::Results(more) => Ok(Err(more)),
            other => signature(other).map(Ok),
        }
    }

    /// Reads a few shards' headers and primary slivers as a client does, and returns them unchecked. It fails
    /// unless the node sends all of them in one batch.
    pub async fn fetch_unchecked(
        &self,
        peer: PeerId,
        id: BlobId,
        layout: Layout,
        shards: &[ShardIndex],
    ) -> Result<Bytes, PeerError> {
        let set = wire::shard_set_bytes(layout.shards(), shards);
        let (blob_id, part) = (wire::blob_id_bytes(id), Part::Primary.into());
        let wanted = wire::Fetch { blob_id, part, shards: set.clone(), omits_padding: false };
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Fetch(wanted)).await?;
        if channel.receive_response().await? != response::Kind::Shards(set) {
            return Err(UNEXPECTED);
        }
        let each = PairHeader::byte_len(layout.shards()) + layout.sliver_len(Axis::Primary);
        channel.receive_body(shards.len() * each).await
    }
}
