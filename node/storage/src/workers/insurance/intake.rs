//! The replicas that a provider has been asked to take, and the segments that it has been sent for them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use floe_chain::insurance::{AllocatedFile, FileId, ReplicaId, SectorId, TransferKind};
use floe_codec::Content;
use floe_p2p::{ReplicaStatus, compute};
use floe_proto::wire::{Reason, Refusal};

use super::{InsuranceDriver, View};
use crate::store::replicas::SealedName;

/// An owner may give a replica to this many of its candidates. Later ones take it once a member has asked them.
const OWNERS_CANDIDATES: usize = 2;

/// A file, and the number of one of its segments.
pub(super) type SegmentId = (FileId, u8);

#[derive(Default)]
pub(super) struct Intake {
    /// The replicas that a member has asked about, while the node is a candidate for them.
    pub(super) invited: BTreeSet<ReplicaId>,
    /// The replicas that the node is to seal but is not liable for yet, each with its size.
    pub(super) asked: BTreeMap<ReplicaId, u64>,
    /// Segments that have been checked against their roots, and wait to be sealed.
    pub(super) delivered: BTreeMap<SegmentId, Content>,
    /// The data of large replicas that are in `asked`, for the proofs of sealing that all members are about to ask for.
    pub(super) unsealed: BTreeMap<ReplicaId, Content>,
    /// How often in a row the node has failed to get or to seal a segment.
    pub(super) failures: BTreeMap<SegmentId, u32>,
    /// The last round in which the node has declined replicas, and how many.
    pub(super) declined: (u32, usize),
    /// The version of the table, while the provider has nothing to do about that.
    pub(super) idle_at: Option<u64>,
}

impl Intake {
    pub(super) fn declined_in(&self, round: u32) -> usize {
        if self.declined.0 == round { self.declined.1 } else { 0 }
    }
}

fn not_asked() -> Refusal {
    Refusal::new(Reason::NotRegistered, "none of its sectors is to get that replica")
}

fn busy() -> Refusal {
    Refusal::new(Reason::TryAgain, "it has too much to seal")
}

impl InsuranceDriver {
    /// Whether the asker may have the node begin on a replica. An owner could otherwise make every candidate seal it.
    fn may_ask(&self, view: &View, replica: ReplicaId, is_member: bool) -> bool {
        let Some(transfer) = view.transfers.get(&replica) else { return false };
        let mut is_invited = false;
        self.state.intake.send_if_modified(|intake| {
            intake.invited.extend(is_member.then_some(replica));
            is_invited = intake.invited.contains(&replica);
            false
        });
        let is_early = view
            .candidates(replica)
            .take(OWNERS_CANDIDATES)
            .any(|sector| view.own.contains(&sector));
        is_member || (transfer.kind == TransferKind::Upload && (is_early || is_invited))
    }

    /// Notes that a replica is wanted, unless those that are wanted would exceed the size of all own sectors.
    fn note_asked(&self, file: &AllocatedFile, replica: ReplicaId) -> Result<(), Refusal> {
        let view = self.state.view.borrow().clone().ok_or_else(busy)?;
        let room: u64 = view
            .own
            .iter()
            .filter_map(|id| view.table.sectors.get(*id))
            .map(|sector| sector.capacity)
            .sum();
        let mut outcome = Ok(());
        self.state.intake.send_if_modified(|intake| {
            if intake.asked.contains_key(&replica) {
                return false;
            } else if intake.asked.values().sum::<u64>() + file.segment_size > room {
                outcome = Err(busy());
                return false;
            }
            intake.asked.insert(replica, file.segment_size);
            intake.idle_at = None;
            true
        });
        outcome
    }

    /// Says how far the node is with a replica that `sector` holds or may take, and begins on it if it can.
    pub(crate) async fn assign(
        &self,
        sector: SectorId,
        replica: ReplicaId,
        is_member: bool,
    ) -> Result<ReplicaStatus, Refusal> {
        if sector.0 == 0 {
            self.view_where(|view| view.table.file_of(replica).is_some()).await?;
            return Ok(ReplicaStatus::Lacking);
        }
        let is_keeper = |view: &View| {
            view.own.contains(&sector) && view.keepers(replica).any(|keeper| keeper == sector)
        };
        let view = self.view_where(is_keeper).await?;
        let file =
            view.table.file_of(replica).filter(|_| is_keeper(&view)).ok_or_else(not_asked)?;
        let (files, [name, tree]) = (
            self.files.clone(),
            SealedName::pair(replica, &view.table.sectors.claim(file, replica)),
        );
        if files.has(name)
            && files.has(tree)
            && let Some(root) = compute(move || Some(files.open(name)?.root())).await
        {
            return Ok(ReplicaStatus::Held(root));
        }
        let segment = file.segment_of(replica);
        let (is_delivered, has_failed) = {
            let intake = self.state.intake.borrow();
            (
                intake.delivered.contains_key(&(file.id, segment)),
                intake.failures.contains_key(&(file.id, segment)),
            )
        };
        // Nobody but its owner has to hand over a segment of a pending file.
        let has_source = is_delivered
            || file.holding(replica).is_some()
            || file.replicas(segment..segment + 1).any(|copy| self.files.has_replica(copy));
        let has_begun = self.may_ask(&view, replica, is_member)
            && has_source
            && self.note_asked(file, replica).is_ok();
        let is_working = has_begun || view.table.is_liable(sector, replica);
        Ok(if is_working && (is_delivered || !has_failed) {
            ReplicaStatus::Working
        } else {
            ReplicaStatus::Lacking
        })
    }

    /// The file of a replica for which the node would take a segment now.
    pub(crate) async fn expect_segment(
        &self,
        replica: ReplicaId,
        is_member: bool,
    ) -> Result<Arc<AllocatedFile>, Refusal> {
        let is_candidate =
            |view: &View| view.candidates(replica).any(|sector| view.own.contains(&sector));
        let view = self.view_where(is_candidate).await?;
        let file = view
            .table
            .file_of(replica)
            .filter(|_| is_candidate(&view))
            .cloned()
            .ok_or_else(not_asked)?;
        self.may_ask(&view, replica, is_member)
            .then_some(file)
            .ok_or_else(|| Refusal::new(Reason::TryAgain, "it is not its turn yet"))
    }

    /// Takes a replica's segment, which has been checked against its root.
    pub(crate) fn deliver(
        &self,
        file: &AllocatedFile,
        replica: ReplicaId,
        data: Content,
    ) -> Result<(), Refusal> {
        self.note_asked(file, replica)?;
        self.state.intake.send_modify(|intake| {
            intake.delivered.insert((file.id, file.segment_of(replica)), data);
            intake.idle_at = None;
        });
        Ok(())
    }
}
