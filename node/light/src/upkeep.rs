//! Auditing blobs that the caller has, and sending the nodes just what they have lost.

mod visit;

use std::sync::Arc;

use floe_chain::{BlobState, BlobStatus};
use floe_codec::{Axis, BlobId, Encoding, ShardCount};
use floe_p2p::{PeerError, compute};
use floe_proto::{PeerId, audit::Challenge};
use futures::future::join_all;

use self::visit::{Original, Visit};
use crate::{Client, Error, Progress, store::distinct};

/// What one member has shown of one blob. The counts are shards.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeAudit {
    /// The member.
    pub peer: PeerId,
    /// Those that it has proven.
    pub proven: usize,
    /// Those that it lacks, or has failed to prove.
    pub missing: usize,
    /// Of the missing ones, those that it claimed to have.
    pub refuted: usize,
    /// Of the missing ones, those that it has proven after they were sent to it.
    pub restored: usize,
    /// All of its own, if it gave no valid answer.
    pub unreachable: usize,
    /// Why it did not answer, or did not take what it was sent.
    pub error: Option<PeerError>,
}

/// What an audit has found of one blob.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Audit {
    /// What the chain says. No node is asked about a blob that is not certified.
    pub chain: BlobStatus,
    /// The number of shards in the network.
    pub shards: ShardCount,
    /// Each member's part, in the order of seats.
    pub nodes: Vec<NodeAudit>,
}

impl Audit {
    /// The shards that are proven to hold the blob now.
    pub fn held(&self) -> usize {
        self.nodes.iter().map(|node| node.proven + node.restored).sum()
    }

    /// How many more shards can be lost before the blob can't be read. Below 0 it may not be readable.
    pub fn margin(&self) -> i64 {
        self.held() as i64 - self.shards.threshold(Axis::Primary) as i64
    }

    /// Whether fewer shards hold it than a write needs, so that those that may lie could keep it from readers.
    pub fn is_at_risk(&self) -> bool {
        self.held() < self.shards.quorum()
    }
}

impl Client {
    /// Has every member prove what it holds of these blobs, with one challenge for up to 256 of them.
    /// It needs no wallet.
    pub async fn audit(&self, blobs: &[Encoding]) -> Result<Vec<Audit>, Error> {
        self.visit_all(blobs, false).await
    }

    /// The same, and then sends each member what it could not prove, and has it prove that. It pays nothing.
    pub async fn upkeep(&self, blobs: &[Encoding]) -> Result<Vec<Audit>, Error> {
        self.visit_all(blobs, true).await
    }

    async fn visit_all(&self, blobs: &[Encoding], repairs: bool) -> Result<Vec<Audit>, Error> {
        let (blobs, places) = distinct(blobs, Encoding::id);
        let mut audits: Vec<Audit> = Vec::new();
        for batch in blobs.chunks(Challenge::MAX_BLOBS) {
            audits.extend(self.visit_batch(batch, repairs).await?);
        }
        Ok(places.into_iter().map(|(place, _)| audits[place].clone()).collect())
    }

    async fn visit_batch(&self, blobs: &[&Encoding], repairs: bool) -> Result<Vec<Audit>, Error> {
        let (chain, ids): (_, Vec<BlobId>) =
            (self.chain()?, blobs.iter().map(|blob| blob.id()).collect());
        let (statuses, committee) = tokio::try_join!(chain.blobs(&ids), chain.committee())?;
        let shards = committee.shards();
        if blobs.iter().any(|blob| blob.metadata().layout().shards() != shards) {
            return Err(Error::OtherNetwork);
        }
        let mut audits = Vec::from_iter(statuses.into_iter().map(|chain| Audit {
            chain,
            shards,
            nodes: Vec::new(),
        }));
        let (certified, kept): (Vec<&mut Audit>, Vec<Encoding>) = (audits.iter_mut().zip(blobs))
            .filter(|(audit, _)| audit.chain.state == BlobState::Certified)
            .map(|(audit, blob)| (audit, Encoding::clone(blob)))
            .unzip();
        if kept.is_empty() {
            return Ok(audits);
        }
        (self.progress)(Progress::Auditing);
        // If nobody answers, each member's own failure says so.
        let (originals, _) = tokio::join!(
            compute(move || kept.into_iter().map(Original::new).collect()),
            self.locate(&committee)
        );
        let (originals, sent): (Arc<[Original]>, _) = (originals, Arc::default());
        let visit = |(seat, _)| {
            Visit { client: self, committee: &committee, seat, originals: &originals, sent: &sent }
                .run(repairs)
        };
        let mut nodes: Vec<_> = Vec::new();
        for found in join_all(committee.members().map(visit)).await {
            nodes.push(found?.into_iter());
        }
        for audit in certified {
            audit.nodes = nodes.iter_mut().filter_map(Iterator::next).collect();
        }
        Ok(audits)
    }
}
