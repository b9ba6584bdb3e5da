//! Gathering headers and slivers, each checked against the blob's ID.

use floe_codec::{Axis, BlobId, Content, PairHeader, ShardIndex, Sliver, Spool, verify_contents};
use floe_proto::{
    Committee,
    wire::{self, Part, request},
};

use super::{Checked, Fetch, Shortfall, Source, Wanted};
use crate::{Network, PeerError};

/// A node may make its batches as large as it likes, so they are checked in parts of about this size.
const PART_BYTES: usize = 4 << 20;

impl<T: Send + 'static> Source<T> {
    /// A request for all the shards that this source is to deliver.
    pub(super) fn request_for(&self, id: BlobId, part: Part) -> wire::Fetch {
        wire::Fetch {
            blob_id: wire::blob_id_bytes(id),
            part: part.into(),
            shards: self.asked(),
            ..Default::default()
        }
    }

    async fn ask_for(&mut self, id: BlobId, part: Part) -> Result<(), PeerError> {
        let fetch = self.request_for(id, part);
        self.channel.send_request(request::Kind::Fetch(fetch)).await
    }

    /// Receives the body of a batch and starts its checks.
    pub(super) async fn receive_slivers(
        &mut self,
        Slivers(id, axis, spool): &Slivers,
        batch: Vec<ShardIndex>,
    ) -> Result<(), PeerError>
    where
        T: From<(PairHeader, Sliver<Content>)>,
    {
        let (mut received, last, axis) = (Vec::<Received>::new(), batch.last().copied(), *axis);
        for shard in batch {
            // The header ties the sliver's length to the ID before any of it is read.
            let header = self.receive_header(*id, shard).await?;
            let len = header.layout().sliver_len(axis);
            received.push((shard, header, self.channel.receive_content(len, spool).await?));
            if received.len() * len >= PART_BYTES || Some(shard) == last {
                let part = std::mem::take(&mut received);
                self.check(part.len() * len, move || check(axis, part));
            }
        }
        Ok(())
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
            source.check(0, move || (received, None));
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct Slivers(pub(super) BlobId, pub(super) Axis, pub(super) Spool);

impl Fetch for Slivers {
    type Item = (PairHeader, Sliver<Content>);

    async fn run(&self, source: &mut Source<Self::Item>) -> Result<(), PeerError> {
        source.ask_for(self.0, self.1.into()).await?;
        while let Some(batch) = source.next_batch().await? {
            source.receive_slivers(self, batch).await?;
        }
        Ok(())
    }
}

type Received = (ShardIndex, PairHeader, Content);

fn check<T: From<(PairHeader, Sliver<Content>)>>(
    axis: Axis,
    received: Vec<Received>,
) -> Checked<T> {
    let candidates: Vec<(&PairHeader, Content)> =
        received.iter().map(|(_, header, data)| (header, data.clone())).collect();
    let verdicts = match verify_contents(axis, &candidates) {
        Ok(verdicts) => verdicts,
        Err(error) => return (Vec::new(), Some(error.into())),
    };
    let error = verdicts.iter().find_map(|verdict| verdict.clone().err());
    let pair = |((shard, header, _), verdict): (_, Result<Sliver<Content>, _>)| {
        Some((shard, T::from((header, verdict.ok()?))))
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
    ) -> Result<(Vec<PairHeader>, Vec<Sliver<Content>>), Shortfall> {
        let found = self
            .gather(committee, wanted, Slivers(id, axis, Spool::default()), |(header, _)| {
                on_sliver(header)
            })
            .await;
        Ok(found.enough()?.into_iter().unzip())
    }
}
