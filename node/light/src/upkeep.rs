//! Auditing blobs that the caller has, and sending the nodes just what they have lost.

mod member;

use std::{sync::Arc, time::Duration};

use floe_chain::{BlobState, BlobStatus};
use floe_codec::{Axis, BlobId, Encoding, ShardCount};
use floe_p2p::{PeerError, compute};
use floe_proto::{Committee, PeerId, Seat, audit::Challenge};
use futures::{StreamExt as _, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

use self::member::{MemberAudit, Original};
use crate::{Client, Error, NodeFailure, Progress, store::distinct};

/// Once a quorum holds the blobs of a write, the other members get as long again, and at least this.
const STRAGGLER_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Goal {
    Audit,
    RepairAll,
    RepairQuorum,
}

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

impl NodeAudit {
    /// The part of a member that has given no valid answer.
    fn unanswered(committee: &Committee, seat: Seat, error: PeerError) -> Self {
        Self {
            peer: committee.peer_id(seat),
            proven: 0,
            missing: 0,
            refuted: 0,
            restored: 0,
            unreachable: committee.weight([seat]),
            error: Some(error),
        }
    }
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

    pub(crate) fn restored(&self) -> usize {
        self.nodes.iter().map(|node| node.restored).sum()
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
        self.audit_all(blobs, Goal::Audit).await
    }

    /// The same, and then sends each member what it could not prove, and has it prove that. It pays nothing.
    pub async fn upkeep(&self, blobs: &[Encoding]) -> Result<Vec<Audit>, Error> {
        self.audit_all(blobs, Goal::RepairAll).await
    }

    /// The same, but it does not wait long for members that the quorum can do without, and it fails
    /// unless a quorum then holds each blob that is certified.
    #[doc(hidden)]
    pub async fn ensure_held(&self, blobs: &[Encoding]) -> Result<Vec<Audit>, Error> {
        let audits = self.audit_all(blobs, Goal::RepairQuorum).await?;
        let Some(short) = audits.iter().find(|audit| !audit.nodes.is_empty() && audit.is_at_risk())
        else {
            return Ok(audits);
        };
        let failure =
            |node: &NodeAudit| Some(NodeFailure { peer: node.peer, error: node.error.clone()? });
        let nodes = short.nodes.iter().filter_map(failure).collect();
        Err(Error::Unavailable { needed: short.shards.quorum(), available: short.held(), nodes })
    }

    async fn audit_all(&self, blobs: &[Encoding], goal: Goal) -> Result<Vec<Audit>, Error> {
        let (blobs, places) = distinct(blobs, Encoding::id);
        let mut audits: Vec<Audit> = Vec::new();
        for batch in blobs.chunks(Challenge::MAX_BLOBS) {
            audits.extend(self.audit_batch(batch, goal).await?);
        }
        Ok(places.into_iter().map(|(place, _)| audits[place].clone()).collect())
    }

    async fn audit_batch(&self, blobs: &[&Encoding], goal: Goal) -> Result<Vec<Audit>, Error> {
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
        let (mut certified, kept): (Vec<&mut Audit>, Vec<Encoding>) =
            (audits.iter_mut().zip(blobs))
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
        let audit_member = async |seat: Seat| {
            let member = MemberAudit {
                client: self,
                committee: &committee,
                seat,
                originals: &originals,
                sent: &sent,
            };
            (seat, member.run(goal != Goal::Audit).await)
        };
        let silent = |seat: Seat| NodeAudit::unanswered(&committee, seat, PeerError::Silent);
        for audit in &mut certified {
            audit.nodes = committee.seats().map(silent).collect();
        }
        let mut members: FuturesUnordered<_> = committee.seats().map(audit_member).collect();
        let (start, mut deadline): (Instant, Option<Instant>) = (Instant::now(), None);
        while let Some((seat, found)) = match deadline {
            Some(deadline) => timeout_at(deadline, members.next()).await.unwrap_or(None),
            None => members.next().await,
        } {
            for (audit, found) in certified.iter_mut().zip(found?) {
                audit.nodes[usize::from(seat.0)] = found;
            }
            if goal == Goal::RepairQuorum && !certified.iter().any(|audit| audit.is_at_risk()) {
                deadline.get_or_insert(Instant::now() + STRAGGLER_GRACE.max(start.elapsed()));
            }
        }
        Ok(audits)
    }
}
