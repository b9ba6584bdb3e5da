//! Proposals to change a network's code or settings, and the vote of the stake on them.

mod change;
mod implementation;

use std::{fmt, time::Duration};

use alloy::sol_types::{SolCall, SolEvent as _};
use floe_proto::{Address, U256};

pub use self::{
    change::{Change, InsuranceTerms, Settings},
    implementation::Contract,
};
use crate::{
    Account, Chain, ChainError,
    abi::{Staking, governing::Governance},
};

/// Where a proposal stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProposalState {
    /// It lacks the approval of more than two thirds of the stake.
    Voting,
    /// It is approved, and its delay is running.
    Waiting,
    /// Anyone may apply it.
    Ready,
    /// It has taken effect.
    Applied,
    /// Nobody applied it in time.
    Expired,
}

impl fmt::Display for ProposalState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Voting => "voting",
            Self::Waiting => "waiting",
            Self::Ready => "ready",
            Self::Applied => "applied",
            Self::Expired => "expired",
        })
    }
}

/// Some changes that take effect together. Times are seconds since 1970.
#[derive(Debug, Clone, PartialEq)]
pub struct Proposal {
    /// Its number. The first is 1.
    pub number: u64,
    /// The wallet that made it.
    pub proposer: Address,
    /// What it would do.
    pub changes: Vec<Change>,
    /// Where it stands.
    pub state: ProposalState,
    /// The committee's stake that approves it.
    pub support: U256,
    /// All of the committee's stake.
    pub total: U256,
    /// From when and until when it can be applied, once its delay has begun.
    pub window: Option<(u64, u64)>,
}

impl Proposal {
    /// Whether more than two thirds of the stake approve it now.
    pub fn has_majority(&self) -> bool {
        self.support.saturating_mul(U256::from(3)) > self.total.saturating_mul(U256::from(2))
    }
}

impl Chain {
    async fn governance(&self) -> Result<Address, ChainError> {
        let parameters = self.parameters().await?;
        parameters.rules.require("upgrades").map(|()| parameters.governance)
    }

    async fn view_governance<C: SolCall>(&self, call: C) -> Result<C::Return, ChainError> {
        self.call(self.governance().await?, call).await
    }

    /// The number of the newest proposal, or 0.
    #[doc(hidden)]
    pub async fn proposal_count(&self) -> Result<u64, ChainError> {
        self.view_governance(Governance::proposalCountCall {}).await
    }

    /// The time from a proposal's approval until it can be applied.
    #[doc(hidden)]
    pub async fn upgrade_delay(&self) -> Result<Duration, ChainError> {
        Ok(Duration::from_secs(
            self.view_governance(Governance::delayCall {}).await?.saturating_to(),
        ))
    }

    /// The settings that the next epoch will have.
    #[doc(hidden)]
    pub async fn next_settings(&self) -> Result<Settings, ChainError> {
        self.governance().await?;
        Ok(Settings::from_abi(self.view_staking(Staking::nextSettingsCall {}).await?))
    }

    /// Whether a wallet operates a member of the committee, and so may propose and vote.
    #[doc(hidden)]
    pub async fn may_vote(&self, wallet: Address) -> Result<bool, ChainError> {
        self.governance().await?;
        Ok(self.view_staking(Staking::electorateCall {}).await?.operators.contains(&wallet))
    }

    /// A proposal, if there is one with this number.
    #[doc(hidden)]
    pub async fn proposal(&self, number: u64) -> Result<Option<Proposal>, ChainError> {
        let (view, clock, parameters) = tokio::try_join!(
            self.view_governance(Governance::proposalCall { number }),
            self.clock(),
            self.parameters()
        )?;
        let window: Option<(u64, u64)> = (!view.readyAt.is_zero())
            .then(|| (view.readyAt.saturating_to(), view.expiresAt.saturating_to()));
        let mut proposal = Proposal {
            number,
            proposer: view.proposer,
            changes: view
                .calls
                .into_iter()
                .map(|call| Change::from_call(call, parameters))
                .collect(),
            state: ProposalState::Voting,
            support: view.support,
            total: view.total,
            window,
        };
        proposal.state = match window {
            _ if view.isApplied => ProposalState::Applied,
            Some((_, end)) if clock.now() >= end => ProposalState::Expired,
            Some((start, _)) if proposal.has_majority() && clock.now() >= start => {
                ProposalState::Ready
            }
            Some(_) if proposal.has_majority() => ProposalState::Waiting,
            _ => ProposalState::Voting,
        };
        Ok((!proposal.proposer.is_zero()).then_some(proposal))
    }
}

impl Account {
    /// Proposes changes, and returns the proposal's number. That is not yet a vote for it.
    #[doc(hidden)]
    pub async fn propose(&self, changes: &[Change]) -> Result<u64, ChainError> {
        let (to, parameters) = (self.chain().governance().await?, self.chain().parameters().await?);
        let calls = changes.iter().map(|change| change.to_call(parameters)).collect();
        let event = Governance::Proposed::SIGNATURE_HASH;
        self.create(to, U256::ZERO, Governance::proposeCall { calls }, event).await
    }

    /// Gives or withdraws the approval of all stake on the members that this wallet operates.
    #[doc(hidden)]
    pub async fn vote_on(&self, number: u64, approves: bool) -> Result<(), ChainError> {
        let call = Governance::voteCall { number, approves };
        self.send(self.chain().governance().await?, U256::ZERO, call.abi_encode()).await
    }

    /// Makes a proposal take effect. Anyone may, once its delay is over.
    #[doc(hidden)]
    pub async fn apply(&self, number: u64) -> Result<(), ChainError> {
        let call = Governance::executeCall { number };
        self.send(self.chain().governance().await?, U256::ZERO, call.abi_encode()).await
    }
}
