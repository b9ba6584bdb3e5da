//! Gathering headers and slivers, each checked against the blob's ID.

use std::{sync::Arc, time::Duration};

use floe_codec::{
    Axis, BlobId, Content, OutputFile, PairHeader, ShardIndex, Sliver, Spool, verify_contents,
};
use floe_proto::{
    Committee,
    wire::{self, Part, request},
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{Checked, Fetch, Shortfall, Source, Wanted};
use crate::{Network, PeerError};

/// A node may make its batches as large as it likes, so they are checked in parts of about this size.
const PART_BYTES: usize = 4 << 20;

/// The memory of the rows that are on their way to an output file.
const OUTPUT_BYTES: usize = 32 << 20;
/// How long a row waits for that memory. Checks free it soon, but a slow node may hold it for long.
const OUTPUT_WAIT: Duration = Duration::from_millis(50);

/// The file that a blob's rows go to once they have passed their check.
#[derive(Clone)]
pub(super) struct Output {
    file: OutputFile,
    memory: Arc<Semaphore>,
}

impl Output {
    pub(super) fn new(file: OutputFile) -> Self {
        Self { file, memory: Semaphore::new(OUTPUT_BYTES).into() }
    }

    /// Memory for a sliver, if it has a place in the file. Any other goes to a spool.
    async fn reserve(&self, header: &PairHeader, axis: Axis) -> Option<OwnedSemaphorePermit> {
        let len = header.layout().sliver_len(axis);
        (len <= OUTPUT_BYTES && self.file.takes(header.id(), header.layout(), axis, header.pair()))
            .then_some(())?;
        timeout(OUTPUT_WAIT, self.memory.clone().acquire_many_owned(len as u32)).await.ok()?.ok()
    }
}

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
        output: Option<&Output>,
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
            let memory = match output {
                Some(output) => output.reserve(&header, axis).await,
                None => None,
            };
            let data = match memory {
                Some(_) => self.channel.receive_body(len).await?.into(),
                None => self.channel.receive_content(len, spool).await?,
            };
            received.push(Received { shard, header, data, memory });
            if received.len() * len >= PART_BYTES || Some(shard) == last {
                let part = std::mem::take(&mut received);
                let (file, spool) = (output.map(|output| output.file.clone()), spool.clone());
                self.check(part.len() * len, move || check(axis, part, file, &spool));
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
            source.receive_slivers(self, None, batch).await?;
        }
        Ok(())
    }
}

struct Received {
    shard: ShardIndex,
    header: PairHeader,
    data: Content,
    /// With this, the data is in memory and has to move on after its check.
    memory: Option<OwnedSemaphorePermit>,
}

fn check<T: From<(PairHeader, Sliver<Content>)>>(
    axis: Axis,
    received: Vec<Received>,
    output: Option<OutputFile>,
    spool: &Spool,
) -> Checked<T> {
    let candidates: Vec<(&PairHeader, Content)> =
        received.iter().map(|one| (&one.header, one.data.clone())).collect();
    let verdicts = match verify_contents(axis, &candidates) {
        Ok(verdicts) => verdicts,
        Err(error) => return (Vec::new(), Some(error.into())),
    };
    let mut error: Option<PeerError> =
        verdicts.iter().find_map(|verdict| verdict.clone().err()).map(Into::into);
    let mut items = Vec::new();
    for (Received { shard, header, memory, .. }, verdict) in received.into_iter().zip(verdicts) {
        let Ok(sliver) = verdict else { continue };
        let kept = match output.as_ref().filter(|_| memory.is_some()) {
            Some(output) => output.place(&sliver).map_or_else(|| sliver.copied_to(spool), Ok),
            None => Ok(sliver),
        };
        match kept {
            Ok(sliver) => items.push((shard, T::from((header, sliver)))),
            Err(spill) => error = Some(spill.into()),
        }
    }
    (items, error)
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
