//! The transactions that only exist where the committee checks insured storage: its decisions, and disputes.

use alloy::{
    primitives::{B256, keccak256},
    sol_types::{SolEvent as _, SolValue as _},
};
use floe_codec::seal::Word;
use floe_proto::{
    Epoch, Signature, Statement, U256,
    wire::{Agenda, Assignment, Findings, Placement},
};

use super::{FileId, InsuredFile, Price, ReplicaId, SectorId, calls::words};
use crate::{
    Account, Chain, ChainError,
    abi::insured::{Decisions, Insurance},
};

/// The gas that the contract has a file prepay, once and for each round, and that a bond pays for each answer.
const UPLOAD_GAS: u64 = 800_000;
const ROUND_GAS: u64 = 10_000;
const ANSWER_GAS: u64 = 1_500_000;
/// A demand burns its bond's worth once more for each time that the open demands need this many answers.
const CHEAP_ANSWERS: u64 = 4096;

/// What a quorum of the committee signs.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Decision {
    /// What it is about.
    pub agenda: Agenda,
    /// What the members agree on.
    pub findings: Findings,
    /// Whether the round's list of failed sectors ends here.
    pub is_last: bool,
    /// The coin, or zeros if there is none.
    pub coin: Word,
}

impl Decision {
    fn to_abi(&self) -> Decisions::Decision {
        let entry =
            |entry: &Assignment| Decisions::Entry { sector: entry.sector, replica: entry.replica };
        let placement = |placed: &Placement| Decisions::Placement {
            file: placed.file,
            draws: placed.draws.clone().into(),
        };
        let Self { agenda, findings, .. } = self;
        Decisions::Decision {
            serial: agenda.serial,
            seededUpTo: agenda.seeded_up_to,
            round: agenda.round,
            isLast: self.is_last,
            coin: self.coin.into(),
            activated: findings.activated.clone(),
            drained: findings.drained.clone(),
            placed: findings.placed.iter().map(placement).collect(),
            abandoned: findings.abandoned.clone(),
            lost: findings.lost.clone(),
            moved: findings.moved.iter().map(entry).collect(),
            failed: findings.failed.iter().map(entry).collect(),
        }
    }

    /// What the members sign.
    pub fn statement(&self) -> Statement<'static> {
        Statement::Decision {
            epoch: Epoch(self.agenda.epoch),
            hash: keccak256(self.to_abi().abi_encode()).0,
        }
    }
}

impl Chain {
    async fn base_fee(&self) -> Result<U256, ChainError> {
        let (cap, tip) = self.fees().await?;
        Ok(U256::from((cap / 2).saturating_sub(tip)))
    }

    /// What a planned file costs at the present base fee. The contract's view knows only the one at its last use.
    pub(super) async fn price_at_base_fee(&self, plan: &InsuredFile) -> Result<Price, ChainError> {
        let (fee, byte_rent) = (self.base_fee().await?, self.policy().await?.byte_rent);
        let (count, traffic) = (U256::from(plan.count()), plan.price.traffic);
        Ok(Price {
            upfront: count.saturating_mul(traffic).saturating_add(U256::from(UPLOAD_GAS) * fee),
            rent: count * U256::from(plan.segment_size) * U256::from(byte_rent)
                + U256::from(ROUND_GAS) * fee,
            traffic,
        })
    }
}

impl Account {
    /// Adds a planned file with the roots of its segments, and prepays `rounds`. It sends half as much again for the
    /// gas, in case the base fee rises, and the contract sends back what is not needed.
    #[doc(hidden)]
    pub async fn insure(
        &self,
        plan: &InsuredFile,
        roots: &[Word],
        rounds: u64,
    ) -> Result<FileId, ChainError> {
        let (price, rounds) = (self.chain().price_at_base_fee(plan).await?, U256::from(rounds));
        let gas = U256::from(UPLOAD_GAS) + U256::from(ROUND_GAS) * rounds;
        let margin = gas * self.chain().base_fee().await? / U256::from(2);
        let payment =
            price.rent.saturating_mul(rounds).saturating_add(price.upfront).saturating_add(margin);
        let call = Insurance::insureCall {
            roots: words(roots),
            size: plan.size,
            value: plan.value.saturating_to(),
            rounds,
        };
        self.create_insured(payment, call, Insurance::FileChanged::SIGNATURE_HASH).await.map(FileId)
    }

    /// Relays a decision with the seats that signed it, as a bitmap, and the sum of their signatures.
    #[doc(hidden)]
    pub async fn decide(
        &self,
        decision: &Decision,
        signers: &[u8],
        signature: Signature,
    ) -> Result<(), ChainError> {
        let (signers, signature) = (signers.to_vec().into(), signature.to_evm().map(B256::from));
        self.insurance(
            U256::ZERO,
            Insurance::decideCall { decision: decision.to_abi(), signers, signature },
        )
        .await
    }

    /// Demands that the holders of one of the wallet's files show it on the chain. If too few do within five rounds, the
    /// file is lost, whatever the committee says. Returns the bond, of which what pays for no answer becomes credit.
    #[doc(hidden)]
    pub async fn demand_proof(&self, file: &InsuredFile, salt: Word) -> Result<U256, ChainError> {
        self.chain().rules().await?.require("a demand for proof")?;
        let (needed, table) =
            (u64::from(file.segments.div_ceil(2)), self.chain().allocation_table().await?);
        let due: u64 = table
            .disputes
            .iter()
            .filter(|open| open.sector.is_none())
            .map(|open| u64::from(open.needed))
            .sum();
        let gas = U256::from(ANSWER_GAS * needed * (1 + (due + needed) / CHEAP_ANSWERS));
        let bond = gas * self.chain().base_fee().await? * U256::from(3) / U256::from(2);
        self.insurance(bond, Insurance::demandCall { id: file.id.0, salt: salt.into() })
            .await
            .map(|()| bond)
    }

    /// Answers a dispute with the [proof](super::Dispute::prove) for one segment.
    #[doc(hidden)]
    pub async fn answer_dispute(
        &self,
        id: u64,
        segment: u8,
        proof: &[Word],
    ) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::answerCall { id, segment, proof: words(proof) }).await
    }

    /// Gives back replicas that the committee has lately assigned to sectors of which the wallet is the prover.
    #[doc(hidden)]
    pub async fn decline_replicas(&self, replicas: &[ReplicaId]) -> Result<(), ChainError> {
        self.insurance(
            U256::ZERO,
            Insurance::declineCall { replicas: replicas.iter().map(|id| id.0).collect() },
        )
        .await
    }

    /// Gives back all replicas of a sector that would be firm in round `firm_in`. Only its prover may.
    #[doc(hidden)]
    pub async fn refuse_replicas(&self, sector: SectorId, firm_in: u32) -> Result<(), ChainError> {
        self.insurance(U256::ZERO, Insurance::refuseCall { id: sector.0, firmIn: firm_in }).await
    }
}
