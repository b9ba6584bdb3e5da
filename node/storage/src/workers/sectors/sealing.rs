//! The slow work for sectors, one job at a time for each of two kinds of job: getting replicas, sealing,
//! confirming and deleting.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use floe_chain::{
    ChainError,
    insurance::{Replica, Sector, SectorState},
};
use floe_codec::seal::Word;
use floe_p2p::compute;
use tokio::time::Instant;

use super::{Provider, SectorError, capacity, is_outdated, obtain};
use crate::{index::OwnSectors, store::replicas::SealedName};

/// The first and the longest pause before a job is tried again. The pause doubles in between.
const PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(300));

enum Job {
    Obtain(Replica),
    Confirm(Replica),
    Open(Replica, Word),
    Reveal,
    Clear(SealedName),
    Seal(Sector, u64),
    GatherRoots(Sector),
    Commit(Sector),
    Activate(Sector, Word),
}

/// What a job is for, and its place among the jobs for that.
type Key = (Option<SealedName>, u8);

impl Job {
    fn key(&self) -> Key {
        let (name, step) = match self {
            Self::Obtain(replica) => (SealedName::of(replica), 0),
            Self::Confirm(replica) => (SealedName::of(replica), 1),
            Self::Open(replica, _) => (SealedName::of(replica), 2),
            Self::Reveal => return (None, 0),
            Self::Clear(name) => (*name, 3),
            Self::Seal(sector, unit) => (SealedName::Capacity(sector.id, *unit), 0),
            Self::GatherRoots(sector) => (SealedName::Roots(sector.id), 0),
            Self::Commit(sector) => (SealedName::Roots(sector.id), 1),
            Self::Activate(sector, _) => (SealedName::Roots(sector.id), 2),
        };
        (Some(name), step)
    }
}

/// Sealing a capacity replica takes many minutes, which no file should wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum JobKind {
    Files,
    Capacity,
}

/// All jobs of one kind, the most urgent first.
fn jobs(kind: JobKind, provider: &Provider, state: &OwnSectors) -> Vec<Job> {
    let mut spare: BTreeSet<SealedName> = provider.files.names().clone();
    let (mut first, mut last): (Vec<Job>, Vec<Job>) = Default::default();
    for (sector, replicas) in &state.sectors {
        for replica in replicas.iter() {
            let is_there = spare.remove(&SealedName::of(replica))
                || provider.files.has(SealedName::of(replica));
            first.extend(match replica.commitment {
                _ if !is_there => Some(Job::Obtain(replica.clone())),
                _ if replica.next != Some(sector.id) => None,
                None => Some(Job::Confirm(replica.clone())),
                Some(seed) => seed.map(|seed| Job::Open(replica.clone(), seed)),
            });
        }
        let has_roots = spare.remove(&SealedName::Roots(sector.id));
        let units = if has_roots { state.free_units(sector) } else { sector.claim.units };
        let lacking = Vec::from_iter(
            (0..units).filter(|unit| !spare.remove(&SealedName::Capacity(sector.id, *unit))),
        );
        last.extend(match (lacking.first(), sector.commitment) {
            (Some(unit), _) => Some(Job::Seal(sector.clone(), *unit)),
            _ if !has_roots => Some(Job::GatherRoots(sector.clone())),
            _ if sector.standing != SectorState::Sealing => None,
            (_, None) => Some(Job::Commit(sector.clone())),
            (_, Some(seed)) => seed.map(|seed| Job::Activate(sector.clone(), seed)),
        });
    }
    if kind == JobKind::Capacity {
        return last;
    }
    // Deleting comes first, to make room. Asking for a seed comes last, so that one seed serves all commitments.
    let reveal = state.awaits_seed().then_some(Job::Reveal);
    spare.into_iter().map(Job::Clear).chain(first).chain(reveal).collect()
}

pub(super) struct SealingWorker {
    kind: JobKind,
    /// When each job that has been tried may run again, and the pause after that. A new round clears it.
    waits: BTreeMap<Key, (Instant, Duration)>,
    round: u32,
}

impl SealingWorker {
    pub(super) fn new(kind: JobKind) -> Self {
        Self { kind, waits: BTreeMap::new(), round: 0 }
    }

    fn next(&mut self, provider: &Provider, state: &OwnSectors) -> Option<Job> {
        let (jobs, is_new_round) =
            (jobs(self.kind, provider, state), self.round != state.status.round);
        let keys: BTreeSet<Key> = jobs.iter().map(Job::key).collect();
        self.waits.retain(|key, _| !is_new_round && keys.contains(key));
        self.round = state.status.round;
        let is_delivered = |replica: &Replica| {
            replica
                .claim
                .data_root
                .is_some_and(|root| provider.inbox.segments().contains_key(&root))
        };
        jobs.into_iter().find(|job| match (job, self.waits.get(&job.key())) {
            (_, None) => true,
            (Job::Obtain(replica), _) if is_delivered(replica) => true,
            (_, Some((until, _))) => *until <= Instant::now(),
        })
    }

    pub(super) fn has_work(&mut self, provider: &Provider, state: &OwnSectors) -> bool {
        let has_inbox = self.kind == JobKind::Files && !provider.inbox.segments().is_empty();
        has_inbox || self.next(provider, state).is_some()
    }

    /// Works until every job that is left has to wait.
    pub(super) async fn work(mut self, provider: Arc<Provider>) -> Self {
        loop {
            // The segments are listed before the contract is read, so that the state shows what they are for.
            let delivered: Vec<Word> = provider
                .inbox
                .segments()
                .keys()
                .copied()
                .filter(|_| self.kind == JobKind::Files)
                .collect();
            let Ok(state) = provider.read_state().await else { return self };
            let is_wanted = |root: &Word| {
                state.replicas().any(|replica| {
                    replica.claim.data_root == Some(*root)
                        && !provider.files.has(SealedName::of(replica))
                })
            };
            delivered
                .iter()
                .filter(|root| !is_wanted(root))
                .for_each(|root| drop(provider.inbox.segments().remove(root)));
            let Some(job) = self.next(&provider, &state) else { return self };
            let key = job.key();
            let outcome = attempt(&provider, &state, job).await;
            let pause = self.waits.get(&key).map_or(PAUSE.0, |(_, pause)| *pause);
            self.waits.insert(key, (Instant::now() + pause, PAUSE.1.min(2 * pause)));
            match (outcome, key.0) {
                // The sector or the replica has changed since it was read.
                (Err(SectorError::Chain(error)), _) if is_outdated(&error) => {
                    tracing::debug!(%error, "a job came too late")
                }
                (Err(error), Some(name)) => {
                    provider.metrics.note_error(format_args!("can't see to {name}: {error}"))
                }
                _ => {}
            }
        }
    }
}

async fn attempt(provider: &Provider, state: &OwnSectors, job: Job) -> Result<(), SectorError> {
    let (account, files) = (&provider.account, provider.files.clone());
    match job {
        Job::Obtain(replica) => obtain::run(provider, state, replica).await?,
        Job::Confirm(replica) => {
            let root = compute({
                let name = SealedName::of(&replica);
                move || Some(files.open(name)?.root())
            });
            account.confirm_replica(replica.id, root.await.ok_or(SectorError::Damaged)?).await?;
        }
        Job::Open(replica, seed) => {
            let (id, name, claim) = (replica.id, SealedName::of(&replica), replica.claim);
            let proof = compute(move || {
                let sealed = files.open(name)?;
                claim.prove_sealed(seed, &claim.seal(0).unseal(&sealed.all()?), |index| {
                    sealed.opening(index)
                })
            });
            account.open_replica(id, &proof.await.ok_or(SectorError::Damaged)?).await?;
        }
        Job::Reveal => drop(account.run_due().await?),
        // A capacity replica that makes room for a file can be sealed again, so it need not wait for finality.
        Job::Clear(name @ SealedName::Capacity(sector, _)) if state.owns(Some(sector)) => {
            compute(move || files.remove(name)).await
        }
        Job::Clear(name) => {
            match provider.index.is_given_up(name, provider.peer, &state.offered).await {
                Ok(true) => compute(move || files.remove(name)).await,
                Ok(false) | Err(ChainError::NotFinal) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Job::Seal(sector, unit) => {
            compute(move || capacity::seal(&files, sector.id, &sector.claim, [unit])).await?
        }
        Job::GatherRoots(sector) => {
            compute(move || capacity::gather_roots(&files, sector.id, &sector.claim)).await?
        }
        Job::Commit(Sector { id, .. }) => {
            let root = compute(move || Some(files.open(SealedName::Roots(id))?.root()));
            account.commit_sector(id, root.await.ok_or(SectorError::Damaged)?).await?;
        }
        Job::Activate(sector, seed) => {
            let id = sector.id;
            let proof = compute(move || {
                sector.claim.prove_sealed(
                    seed,
                    &[],
                    capacity::opener(&files, sector.id, sector.claim)?,
                )
            });
            account.open_sector(id, &proof.await.ok_or(SectorError::Damaged)?).await?;
            // The sector gets files only after the contract has run its pending tasks.
            account.run_due().await?;
        }
    }
    Ok(())
}
