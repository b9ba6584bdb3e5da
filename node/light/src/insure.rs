//! Insuring a file: its price, its segments, and its rent.

mod download;
mod on_chain;
mod retrieve;
mod upload;

use std::time::Duration;

use bytes::Bytes;
use floe_chain::insurance::{FileId, InsuredFile, Policy};
use floe_codec::{
    Content, SpillError, Spool,
    seal::{self, Tree, Word},
};
use floe_p2p::compute;
use floe_proto::U256;
use tokio::time::{Instant, sleep};

use crate::{Client, Error, Progress};

/// How long the next step of the providers is waited for, beside the time that sealing takes.
const BASE_TIMEOUT: Duration = Duration::from_secs(120);
/// The least and the most time between two looks at the chain, or at a provider.
const POLL: (Duration, Duration) = (Duration::from_millis(30), Duration::from_secs(2));

/// What insuring a file would take.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct InsuranceQuote {
    /// How it would be cut and copied, and its prices.
    pub plan: InsuredFile,
    /// The proof rounds that would be prepaid.
    pub rounds: u64,
    /// All that would be paid, in wei, without the gas of the wallet's own calls.
    pub cost: U256,
    /// The deposits behind all insured files.
    pub deposits: U256,
    /// What FileInsurer's bound asks for with this file. With less, claims may have to wait.
    pub deposits_needed: U256,
}

/// The rounds that cover `term`, and at least one.
fn rounds(policy: &Policy, term: Duration) -> u64 {
    term.as_secs().div_ceil(policy.period.as_secs()).max(1)
}

async fn pause(since: Instant) {
    sleep((since.elapsed() / 8).clamp(POLL.0, POLL.1)).await;
}

impl Client {
    /// What it costs to insure `size` bytes for `value` wei, with rent for `term`.
    pub async fn offer(
        &self,
        size: u64,
        value: U256,
        term: Duration,
    ) -> Result<InsuranceQuote, Error> {
        let chain = self.chain()?;
        let (policy, cover, plan) =
            tokio::try_join!(chain.policy(), chain.cover(), chain.plan_insurance(size, value))?;
        let (plan, rounds) =
            (plan.ok_or(Error::Uninsurable { max_size: policy.max_size() })?, rounds(policy, term));
        Ok(InsuranceQuote {
            cost: plan
                .price
                .upfront
                .saturating_add(plan.price.rent.saturating_mul(U256::from(rounds))),
            plan,
            rounds,
            deposits: cover.deposits,
            deposits_needed: policy
                .deposits_needed(cover.capacity, cover.value.saturating_add(value)),
        })
    }

    /// Insures a file, and returns once it is covered. If the wallet has a live file with this content and
    /// value, it pays nothing and goes on with that one, so a call that failed can be repeated.
    pub async fn insure(
        &self,
        data: Bytes,
        value: U256,
        term: Duration,
    ) -> Result<InsuredFile, Error> {
        self.insure_content(data.into(), value, term).await
    }

    /// Like [`Self::insure`], in bounded memory. A file that is cut into segments takes its own size in temporary files.
    pub async fn insure_content(
        &self,
        data: Content,
        value: U256,
        term: Duration,
    ) -> Result<InsuredFile, Error> {
        let (chain, quote) = (self.account()?.chain(), self.offer(data.len(), value, term).await?);
        (self.progress)(Progress::Encoding);
        let count = quote.plan.segments.into();
        let (roots, segments) = compute(move || {
            let segments = seal::split_content(&data, count, &Spool::default())?;
            let roots =
                segments.iter().map(|segment| Tree::of_content(segment).map(|tree| tree.root()));
            Ok::<_, SpillError>((roots.collect::<Result<Vec<Word>, SpillError>>()?, segments))
        })
        .await?;
        match chain.rules().await?.committee_checks_insurance {
            true => Box::pin(self.insure_through_committee(&quote, &roots, &segments)).await,
            false => Box::pin(self.insure_on_chain(&quote, &roots, &segments)).await,
        }
    }

    /// Prepays the rent of anyone's insured file for `term` more, and returns the cost.
    pub async fn extend_insurance(&self, id: FileId, term: Duration) -> Result<U256, Error> {
        let (account, file) = (self.account()?, self.kept(id).await?);
        let cost = file
            .price
            .rent
            .saturating_mul(U256::from(rounds(account.chain().policy().await?, term)));
        account.extend_insured(id, cost).await?;
        Ok(cost)
    }

    async fn kept(&self, id: FileId) -> Result<InsuredFile, Error> {
        self.chain()?
            .insured_file(id)
            .await?
            .filter(|file| file.state.is_live())
            .ok_or(Error::NotInsured(id))
    }
}
