//! What keeps an honest provider's deposit: answering disputes on the chain, and declining replicas that it never got.

use std::collections::BTreeSet;

use floe_chain::insurance::{Dispute, ReplicaId, SectorId};
use floe_codec::seal::{Prover as _, Tree};
use floe_p2p::compute;

use super::{InsuranceDriver, View, intake::Intake, proofs::ReplicaProver};
use crate::workers::sectors::SectorError;

/// The seconds that each holder leaves to those before it, so that only one pays for an answer to an owner's demand.
const TURN_SECONDS: u64 = 30;
/// No holder waits for more turns, since its deposit is at stake.
const MAX_TURNS: u64 = 30;
/// A replica that the node lacks is declined after this many failures to get it, or with this many rounds left for that.
const DECLINE: (u32, u32) = (3, 3);
/// The most replicas that the node declines singly in one round. Beyond that it refuses whole rounds, which bounds its gas.
const MAX_DECLINED: usize = 32;

/// The replicas with which the node can answer a dispute, each with the seconds for which it waits first.
pub(super) fn duties(view: &View, dispute: &Dispute) -> Vec<(ReplicaId, u64)> {
    let Some(file) = view.table.file_of(dispute.replica) else { return Vec::new() };
    if let Some(sector) = dispute.sector {
        return Vec::from_iter(view.own.contains(&sector).then_some((dispute.replica, 0)));
    }
    let duty = |(position, segment): (usize, u8)| {
        let holders = file.holders(segment, view.round(), &view.table.sectors);
        let rank = holders.iter().position(|(_, sector)| view.own.contains(sector))?;
        // The first segments that are still to be shown are enough, unless their holders stay silent.
        let turn = rank + if position < dispute.needed.into() { 0 } else { holders.len() };
        Some((holders[rank].0, (turn as u64).min(MAX_TURNS) * TURN_SECONDS))
    };
    file.segments()
        .filter(|segment| (dispute.shown >> segment) & 1 == 0)
        .enumerate()
        .filter_map(duty)
        .collect()
}

/// The replicas that the node gives back singly, and the sectors that give back all that would be firm in some round.
#[derive(Default)]
pub(super) struct GivingBack {
    pub(super) declined: Vec<ReplicaId>,
    pub(super) refused: BTreeSet<(SectorId, u32)>,
}

/// What the node should give back now, of the replicas that it lacks.
pub(super) fn to_give_back(
    view: &View,
    intake: &Intake,
    lacking: impl Iterator<Item = ReplicaId>,
) -> GivingBack {
    let if_due = |replica: ReplicaId| {
        let file = view.table.file_of(replica)?;
        let holding = file.holding(replica)?;
        let sector = holding.sector.filter(|sector| view.own.contains(sector))?;
        let (left, failures) = (
            holding.firm_in.saturating_sub(view.round()),
            intake.failures.get(&(file.id, file.segment_of(replica))),
        );
        (left > 0 && (left <= DECLINE.1 || failures.is_some_and(|count| *count >= DECLINE.0)))
            .then_some((replica, (sector, holding.firm_in)))
    };
    let (declined, refused): (Vec<ReplicaId>, _) = lacking.filter_map(if_due).unzip();
    match intake.declined_in(view.round()) + declined.len() <= MAX_DECLINED {
        true => GivingBack { declined, ..GivingBack::default() },
        false => GivingBack { refused, ..GivingBack::default() },
    }
}

impl InsuranceDriver {
    /// Shows the segment of a replica on the chain. If the node has lost that replica, any other source of the data will do.
    pub(super) async fn answer(
        &self,
        view: &View,
        dispute: Dispute,
        replica: ReplicaId,
    ) -> Result<(), SectorError> {
        let file = view.table.file_of(replica).ok_or(SectorError::NoHolder)?;
        let (files, claim, segment) =
            (self.files.clone(), view.table.sectors.claim(file, replica), file.segment_of(replica));
        let own = compute(move || {
            let prover = ReplicaProver::new(&files, replica, claim, true)?;
            dispute.prove(segment, claim.words, |index| prover.open_data(index))
        });
        let proof = match own.await {
            Some(proof) => proof,
            None => {
                let data = self.fetch_segment(view, file, segment, replica).await?.data;
                let proof = compute(move || {
                    let tree = Tree::of_content(&data).ok()?;
                    dispute.prove(segment, claim.words, |index| tree.open_in(index, &data))
                });
                proof.await.ok_or(SectorError::Damaged)?
            }
        };
        Ok(self.account.answer_dispute(dispute.id, segment, &proof).await?)
    }
}
