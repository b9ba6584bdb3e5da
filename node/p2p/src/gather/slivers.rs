//! Gathering headers and slivers, each checked against the blob's ID.

use bytes::Bytes;
use floe_codec::{Axis, BlobId, PairHeader, ShardIndex, Sliver, verify_slivers};
use floe_proto::{
    Committee,
    wire::{self, Part, request},
};

use super::{Checked, Fetch, Shortfall, Source, Wanted};
use crate::{Network, PeerError};

impl<T: Send + 'static> Source<T> {
    async fn ask_for(&mut self, id: BlobId, part: Part) -> Result<(), PeerError> {
        let fetch = wire::Fetch {
            blob_id: wire::blob_id_bytes(id),
            part: part.into(),
            shards: self.asked(),
        };
        self.channel.send_request(request::Kind::Fetch(fetch)).await
    }

    async fn receive_header(
        &mut self,
        id: BlobId,
        shard: ShardIndex,
    ) -> Result<PairHeader, PeerError> {
        let bytes = self.channel.receive_body(PairHeader::byte_len(self.shards)).await?;
        Ok(PairHeader::verify(id, self.shards, self.shards.pair_on(&id, shard), bytes)?)
    }
}

#[derive(Clone)]
pub(super) struct Headers(pub(super) BlobId);

impl Fetch for Headers {
    type Item = PairHeader;

    async fn run(&self, source: &mut Source<Self::Item>) -> Result<(), PeerError> {
        source.ask_for(self.0, Part::HeaderOnly).await?;
        while let Some(batch) = source.next_batch().await? {
            let mut received: Vec<(ShardIndex, PairHeader)> = Vec::new();
            for shard in batch {
                received.push((shard, source.receive_header(self.0, shard).await?));
            }
            source.check(move || (received, None));
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct Slivers(pub(super) BlobId, pub(super) Axis);

impl Fetch for Slivers {
    type Item = (PairHeader, Sliver);

    async fn run(&self, source: &mut Source<Self::Item>) -> Result<(), PeerError> {
        let Self(id, axis) = *self;
        source.ask_for(id, axis.into()).await?;
        while let Some(batch) = source.next_batch().await? {
            let mut received: Vec<(ShardIndex, PairHeader, Bytes)> = Vec::new();
            for shard in batch {
                // The header ties the sliver's length to the ID before any of it is read.
                let header = source.receive_header(id, shard).await?;
                let data = source.channel.receive_body(header.layout().sliver_len(axis)).await?;
                received.push((shard, header, data));
            }
            source.check(move || check(axis, received));
        }
        Ok(())
    }
}

fn check(
    axis: Axis,
    received: Vec<(ShardIndex, PairHeader, Bytes)>,
) -> Checked<(PairHeader, Sliver)> {
    let candidates: Vec<(&PairHeader, Bytes)> =
        received.iter().map(|(_, header, data)| (header, data.clone())).collect();
    let verdicts = verify_slivers(axis, &candidates);
    let error = verdicts.iter().find_map(|verdict| verdict.clone().err());
    let pair = |((shard, header, _), verdict): (_, Result<Sliver, _>)| {
        Some((shard, (header, verdict.ok()?)))
    };
    (received.into_iter().zip(verdicts).filter_map(pair).collect(), error.map(Into::into))
}

impl Network {
    /// Fetches slivers of one kind with their headers. `on_sliver` sees each as it passes its check.
    pub async fn gather_slivers(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        wanted: Wanted,
        mut on_sliver: impl FnMut(&PairHeader),
    ) -> Result<(Vec<PairHeader>, Vec<Sliver>), Shortfall> {
        let found = self
            .gather(committee, wanted, Slivers(id, axis), |(header, _)| on_sliver(header))
            .await;
        Ok(found.enough()?.into_iter().unzip())
    }
}
