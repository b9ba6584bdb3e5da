//! Insuring a file on a network whose committee checks it. Each replica goes to the first of its draws that takes it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_chain::insurance::{
    AllocatedFile, FileId, FileState, InsuredFile, ReplicaId, SectorId, SectorTable,
};
use floe_codec::{Content, seal::Word};
use floe_p2p::{PeerError, ReplicaStatus};
use floe_proto::{Committee, PeerKey, wire::Reason};
use futures::future::{join_all, try_join_all};
use tokio::{
    sync::{self, OnceCell, Semaphore},
    time::{Instant, timeout},
};

use super::{BASE_TIMEOUT, InsuranceQuote, pause};
use crate::{Client, Error, NodeFailure, Progress, retry::retry};

/// The segments that are sent at once, in all and to one provider.
const CONCURRENT_SENDS: (usize, usize) = (8, 2);
const CONCURRENT_QUESTIONS: usize = 4;
/// For this long after the file has its seed, a provider that refuses it may only be behind the chain.
const LAG: Duration = Duration::from_secs(30);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the replicas that go to one provider share.
struct Provider {
    reached: OnceCell<Result<(), PeerError>>,
    /// It is set once the provider has not answered, so that no further replica waits for it.
    silence: OnceCell<PeerError>,
    sends: Semaphore,
    questions: Semaphore,
    /// One for each segment, which is sent only once.
    segments: Vec<sync::Mutex<()>>,
}

/// The bytes that have been sent, that providers have asked for, and that they have sealed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Counts {
    sent: u64,
    asked: u64,
    sealed: u64,
}

struct Upload<'a> {
    client: &'a Client,
    file: AllocatedFile,
    sectors: Arc<SectorTable>,
    segments: &'a [Content],
    providers: Mutex<HashMap<PeerKey, Arc<Provider>>>,
    sends: Semaphore,
    start: Instant,
    counts: Arc<Mutex<Counts>>,
}

impl Client {
    pub(super) async fn insure_through_committee(
        &self,
        quote: &InsuranceQuote,
        roots: &[Word],
        segments: &[Content],
    ) -> Result<InsuredFile, Error> {
        let (account, plan) = (self.account()?, &quote.plan);
        let chain = account.chain();
        // Other files may take the last room while this one is pending. Adding it again then gets the contract's reason.
        for _ in 0..2 {
            let known = chain
                .latest_insured(account.address(), roots, plan.size, plan.value)
                .await?
                .filter(|file| file.state.is_live());
            if let Some(insured) = known.clone().filter(|file| file.state == FileState::Insured) {
                return Ok(insured);
            }
            let committee = chain.committee().await?;

            self.reach_quorum(&committee).await?;
            (self.progress)(Progress::Paying);
            let id = match known {
                Some(pending) => pending.id,
                None => account.insure(plan, roots, quote.rounds).await?,
            };
            let file = self.upload_replicas(&committee, id, segments).await?;
            match file.state {
                FileState::Insured => return Ok(file),
                FileState::Discarded => return Err(Error::NotInsured(id)),
                _ => drop(account.withdraw_credit().await?),
            }
            if file.state != FileState::NoRoom {
                break;
            }
        }
        Err(Error::NoProviders(Vec::new()))
    }

    /// Waits until a file has its seed, unless it ends first.
    async fn until_seeded(
        &self,
        committee: &Committee,
        id: FileId,
        sectors: &mut Arc<SectorTable>,
    ) -> Result<AllocatedFile, Error> {
        let (chain, start) = (self.chain()?, Instant::now());
        let mut notices = None;
        while start.elapsed() < 3 * BASE_TIMEOUT {
            // A server may be behind the block that added it.
            if let Some(file) = chain.allocated_file(id, sectors).await? {
                if file.seed.is_some() || file.state(0) != FileState::Pending {
                    return Ok(file);
                }
                // Members read the chain seldom while nothing happens.
                let (network, peers, first) = (
                    self.network.clone(),
                    Vec::from_iter(committee.peer_ids()),
                    file.replicas(0..1).next().map_or(0, |id| id.0),
                );
                notices.get_or_insert_with(|| {
                    tokio::spawn(async move {
                        join_all(peers.into_iter().map(|peer| network.assign(peer, 0, first))).await
                    })
                });
            }
            pause(start).await;
        }
        Err(Error::Unconfirmed(id))
    }

    /// Brings a file's segments to its sectors, and returns the file once it is no longer pending.
    async fn upload_replicas(
        &self,
        committee: &Committee,
        id: FileId,
        segments: &[Content],
    ) -> Result<InsuredFile, Error> {
        let mut sectors = Arc::new(self.chain()?.sector_table().await?);
        let file = self.until_seeded(committee, id, &mut sectors).await?;
        let (providers, counts) = Default::default();
        let upload = Upload {
            client: self,
            file,
            sectors,
            segments,
            providers,
            sends: Semaphore::new(CONCURRENT_SENDS.0),
            start: Instant::now(),
            counts,
        };
        let replicas = Vec::from_iter(
            upload.file.replicas(upload.file.segments()).map(|replica| upload.place(replica)),
        );
        let error = tokio::select! {
            ended = upload.until_decided() => return ended,
            Err(error) = try_join_all(replicas) => error,
        };
        // Providers also refuse a replica once the committee has placed it.
        self.chain()?
            .insured_file(id)
            .await?
            .filter(|file| file.state != FileState::Pending)
            .ok_or(error)
    }
}

impl Upload<'_> {
    /// Shows the progress, and waits for as long as there is some and the file is pending.
    async fn until_decided(&self) -> Result<InsuredFile, Error> {
        let (file, mut last, start) =
            (&self.file, (Counts::default(), Instant::now()), Instant::now());
        let patience = 3 * (BASE_TIMEOUT + self.sectors.policy.sealing_time(file.segment_size));
        let total = file.replicas(file.segments()).count() as u64 * file.segment_size;
        loop {
            let counts = *lock(&self.counts);
            (self.client.progress)(match counts.sent < counts.asked {
                true => Progress::Sending { done: counts.sent, total: counts.asked },
                false => Progress::Sealed { done: counts.sealed, total },
            });
            last = if counts == last.0 { last } else { (counts, Instant::now()) };
            match self.client.chain()?.insured_file(file.id).await? {
                Some(now) if now.state != FileState::Pending => return Ok(now),
                _ if last.1.elapsed() > patience => return Err(Error::Unconfirmed(file.id)),
                _ => pause(start).await,
            }
        }
    }

    /// Offers a replica to one draw after the other, until one has sealed it.
    async fn place(&self, replica: ReplicaId) -> Result<(), Error> {
        let mut failures: Vec<NodeFailure> = Vec::new();
        let candidates = Vec::from_iter(
            self.sectors
                .first_candidates(&self.file, replica)
                .filter_map(|(_, id)| Some((id, self.sectors.get(id)?.peer))),
        );
        for (sector, peer) in candidates {
            match self.offer(replica, sector, peer).await {
                Ok(()) => {
                    lock(&self.counts).sealed += self.file.segment_size;
                    return Ok(());
                }
                Err(PeerError::Spill(error)) => return Err(error.into()),
                Err(error) => failures.push(NodeFailure { peer: peer.peer_id(), error }),
            }
        }
        Err(Error::NoProviders(failures))
    }

    fn provider(&self, peer: PeerKey) -> Arc<Provider> {
        let new = || Provider {
            reached: OnceCell::new(),
            silence: OnceCell::new(),
            sends: Semaphore::new(CONCURRENT_SENDS.1),
            questions: Semaphore::new(CONCURRENT_QUESTIONS),
            segments: self.segments.iter().map(|_| sync::Mutex::default()).collect(),
        };
        lock(&self.providers).entry(peer).or_insert_with(|| new().into()).clone()
    }

    async fn offer(
        &self,
        replica: ReplicaId,
        sector: SectorId,
        peer: PeerKey,
    ) -> Result<(), PeerError> {
        let (provider, network, segment) =
            (self.provider(peer), &self.client.network, usize::from(self.file.segment_of(replica)));
        provider
            .reached
            .get_or_init(|| async {
                self.client.reach(peer).await.map_err(|failure| failure.error)
            })
            .await
            .clone()?;
        let status = || async {
            let _turn = provider.questions.acquire().await;
            provider.silence.get().cloned().map_or(Ok(()), Err)?;
            let answer = retry(|| network.assign(peer.peer_id(), sector.0, replica.0)).await;
            if let Err(error @ (PeerError::Silent | PeerError::Unreachable)) = &answer {
                let _ = provider.silence.set(error.clone());
            }
            answer
        };
        let (start, allowed) =
            (Instant::now(), self.sectors.policy.sealing_time(self.file.segment_size));
        loop {
            let _turn = provider.segments[segment].lock().await;
            match status().await {
                Ok(ReplicaStatus::Lacking) => {}
                Err(error) if error.reason().is_some() && self.start.elapsed() < LAG => {
                    pause(start).await;
                    continue;
                }
                other => break other.map(drop)?,
            }
            match self.send(&provider, peer, replica, &self.segments[segment], allowed).await {
                // A late candidate takes a segment only once the members too have passed over those before it.
                Err(error)
                    if error.reason() == Some(Reason::TryAgain) && start.elapsed() < allowed => {}
                outcome => break outcome?,
            }
        }
        let start = Instant::now();
        loop {
            match status().await? {
                ReplicaStatus::Held(_) => return Ok(()),
                ReplicaStatus::Working if start.elapsed() < allowed => pause(start).await,
                _ => return Err(PeerError::Silent),
            }
        }
    }

    async fn send(
        &self,
        provider: &Provider,
        peer: PeerKey,
        replica: ReplicaId,
        data: &Content,
        allowed: Duration,
    ) -> Result<(), PeerError> {
        lock(&self.counts).asked += data.len();
        let _turns = (provider.sends.acquire().await, self.sends.acquire().await);
        let sent = Arc::new(Mutex::new(0));
        let attempt = || {
            let (counts, sent) = (self.counts.clone(), sent.clone());
            self.client.network.send_segment_content(peer.peer_id(), replica.0, data, move |len| {
                *lock(&sent) += len as u64;
                lock(&counts).sent += len as u64;
            })
        };
        let outcome = timeout(allowed, retry(attempt)).await.unwrap_or(Err(PeerError::Silent));
        // A send that has failed or was repeated has had other bytes than were asked for.
        let (mut counts, sent) = (lock(&self.counts), *lock(&sent));
        counts.asked = counts.asked + sent - data.len();
        outcome
    }
}
