//! Insuring a file on a network whose chain checks every proof. Each sector that is drawn has to confirm its replica.

use std::{collections::BTreeMap, time::Duration};

use floe_chain::{
    Account,
    insurance::{FileId, FileState, InsuredFile, Policy, Replica, ReplicaId, SectorId},
};
use floe_codec::{Content, seal::Word};
use floe_proto::wire::Reason;
use futures::{StreamExt as _, stream};
use tokio::time::Instant;

use super::{BASE_TIMEOUT, InsuranceQuote, pause};
use crate::{Client, Error, NodeFailure, Progress, retry::retry};

/// One sector that is down means another draw.
const MAX_DRAWS: usize = 8;
/// The slowest rate of sealing that is waited for.
const HASHES_PER_SECOND: u64 = 2_000_000;
const CONCURRENT_SENDS: usize = 8;

/// The time that sealing this many of a file's replicas may take.
fn sealing_timeout(policy: &Policy, file: &InsuredFile, replicas: u64) -> Duration {
    let hashes = replicas * u64::from(file.segment_size / 32) * u64::from(policy.delay);
    BASE_TIMEOUT + Duration::from_secs(hashes / HASHES_PER_SECOND)
}

impl Client {
    pub(super) async fn insure_on_chain(
        &self,
        quote: &InsuranceQuote,
        roots: &[Word],
        segments: &[Content],
    ) -> Result<InsuredFile, Error> {
        let (account, size, value, cost) =
            (self.account()?, quote.plan.size, quote.plan.value, quote.cost);
        let mut failures: Vec<NodeFailure> = Vec::new();
        for _ in 0..MAX_DRAWS {
            (self.progress)(Progress::Paying);
            let id = match account
                .chain()
                .latest_insured(account.address(), roots, size, value)
                .await?
            {
                Some(live) if live.state.is_live() => live.id,
                _ => account.add_insured(roots, size, value, cost).await?,
            };
            let (file, replicas) = allocated(account, id).await?;
            let failed = self.distribute(&file, replicas, segments).await?;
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

    /// Sends each sector the segments that it waits for, unless one can't be reached. Returns who failed.
    async fn distribute(
        &self,
        file: &InsuredFile,
        replicas: Vec<Replica>,
        segments: &[Content],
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
                let error =
                    retry(|| self.network.send_segment_content(peer, replica.0, &data, drop))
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
