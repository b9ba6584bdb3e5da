//! Insuring a file: paying, bringing it to the sectors that were drawn, and waiting until they confirm it.

mod retrieve;

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use floe_chain::{
    Account,
    insurance::{FileId, FileState, InsuredFile, Policy, Replica, ReplicaId, SectorId},
};
use floe_codec::seal::{self, Tree, Word};
use floe_p2p::compute;
use floe_proto::{U256, wire::Reason};
use futures::{StreamExt as _, stream};
use tokio::time::{Instant, sleep};

use crate::{Client, Error, NodeFailure, Progress, retry::retry};

/// Every sector that is drawn has to take the file, so one that is down means another draw.
const MAX_DRAWS: usize = 8;
/// How long the next confirmation is waited for, beside the time that sealing takes.
const BASE_TIMEOUT: Duration = Duration::from_secs(120);
/// The slowest rate of sealing that is waited for.
const HASHES_PER_SECOND: u64 = 2_000_000;
/// The least and the most time between two looks at the chain.
const POLL: (Duration, Duration) = (Duration::from_millis(30), Duration::from_secs(2));
const CONCURRENT_SENDS: usize = 8;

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

/// The time that sealing this many of a file's replicas may take.
fn sealing_timeout(policy: &Policy, file: &InsuredFile, replicas: u64) -> Duration {
    let hashes = replicas * u64::from(file.segment_size / 32) * u64::from(policy.delay);
    BASE_TIMEOUT + Duration::from_secs(hashes / HASHES_PER_SECOND)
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
        let (account, size) = (self.account()?, data.len() as u64);
        let InsuranceQuote { plan, cost, .. } = self.offer(size, value, term).await?;
        (self.progress)(Progress::Encoding);
        let with_root =
            |words: Vec<Word>| (Tree::of(&words).root(), Bytes::from(words.into_flattened()));
        let (roots, segments): (Vec<Word>, Vec<Bytes>) = compute(move || {
            seal::split(&data, plan.segments.into()).into_iter().map(with_root).unzip()
        })
        .await;

        let mut failures: Vec<NodeFailure> = Vec::new();
        for _ in 0..MAX_DRAWS {
            (self.progress)(Progress::Paying);
            let id =
                match account.chain().latest_insured(account.address(), &roots, size, value).await?
                {
                    Some(live) if live.state.is_live() => live.id,
                    _ => account.add_insured(&roots, size, value, cost).await?,
                };
            let (file, replicas) = allocated(account, id).await?;
            let failed = self.distribute(&file, replicas, &segments).await?;
            if failed.is_empty() {
                (self.progress)(Progress::Sealing);
                let file = confirmed(account, file).await?;
                if file.state == FileState::Insured {
                    return Ok(file);
                }
            } else {
                account.discard_insured(id).await?;
            }
            account.withdraw_credit().await?;
            failures.retain(|known| failed.iter().all(|new| new.peer != known.peer));
            failures.extend(failed);
        }
        Err(Error::NoProviders(failures))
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

    /// Sends each sector the segments that it waits for, unless one can't be reached. Returns who failed.
    async fn distribute(
        &self,
        file: &InsuredFile,
        replicas: Vec<Replica>,
        segments: &[Bytes],
    ) -> Result<Vec<NodeFailure>, Error> {
        let waiting = replicas
            .iter()
            .filter(|replica| file.state == FileState::Pending && replica.commitment.is_none());
        let waiting: BTreeMap<(SectorId, u8), ReplicaId> = waiting
            .filter_map(|replica| Some(((replica.next?, file.segment_of(replica.id)), replica.id)))
            .collect();
        let mut ids: Vec<SectorId> = waiting.keys().map(|(sector, _)| *sector).collect();
        ids.dedup();
        let peers = BTreeMap::from_iter(
            self.chain()?.sectors(ids).await?.into_iter().map(|sector| (sector.id, sector.peer)),
        );
        let reaching =
            futures::future::join_all(peers.values().map(|peer| self.reach(*peer))).await;
        let mut failures: Vec<NodeFailure> = reaching.into_iter().filter_map(Result::err).collect();
        let deadline =
            Instant::now() + sealing_timeout(self.chain()?.policy().await?, file, file.count());
        let send = async |((sector, segment), replica): ((SectorId, u8), ReplicaId)| {
            let peer = peers[&sector].peer_id();
            let data = segments.get(usize::from(segment)).cloned().unwrap_or_default();
            loop {
                let error = retry(|| self.network.send_segment(peer, replica.0, data.clone()))
                    .await
                    .err()?;
                // A provider that had the segment may have confirmed meanwhile.
                let now = self.chain().ok()?.replica(replica).await.ok().flatten();
                now.is_none_or(|now| now.sector.is_none()).then_some(())?;
                // One that has much to seal takes no more until that is done.
                let is_busy = error.reason() == Some(Reason::TryAgain);
                if !is_busy || Instant::now() > deadline {
                    return Some(NodeFailure { peer, error });
                }
            }
        };
        if failures.is_empty() {
            let outcomes: Vec<Option<NodeFailure>> =
                stream::iter(Vec::from_iter(waiting.into_iter().map(send)))
                    .buffer_unordered(CONCURRENT_SENDS)
                    .collect()
                    .await;
            failures.extend(outcomes.into_iter().flatten());
        }
        failures.sort_by_key(|failure| failure.peer);
        failures.dedup_by_key(|failure| failure.peer);
        Ok(failures)
    }
}

/// Runs the due tasks until the file has its sectors, or has ended.
async fn allocated(account: &Account, id: FileId) -> Result<(InsuredFile, Vec<Replica>), Error> {
    let (chain, start) = (account.chain(), Instant::now());
    while start.elapsed() < BASE_TIMEOUT {
        // A server may be behind the block that added it.
        if let Some(file) = chain.insured_file(id).await? {
            let replicas = chain.replicas(file.replicas(0..file.segments).collect()).await?;
            if file.state != FileState::Pending || replicas.len() as u64 == file.count() {
                return Ok((file, replicas));
            }
        }
        if !account.run_due().await? {
            pause(start).await;
        }
    }
    Err(Error::Unconfirmed(id))
}

/// Waits for as long as the file is pending and confirmations keep coming.
async fn confirmed(account: &Account, mut file: InsuredFile) -> Result<InsuredFile, Error> {
    let (chain, mut since) = (account.chain(), Instant::now());
    let timeout = sealing_timeout(chain.policy().await?, &file, file.segments.into());
    while file.state == FileState::Pending {
        if since.elapsed() > timeout {
            return Err(Error::Unconfirmed(file.id));
        }
        pause(since).await;
        let now = chain.insured_file(file.id).await?.ok_or(Error::Overtaken)?;
        since = if now.confirmed > file.confirmed { Instant::now() } else { since };
        file = now;
    }
    Ok(file)
}
