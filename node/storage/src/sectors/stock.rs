//! The slow work for sectors, one job at a time in each of two lanes: getting replicas, sealing,
//! confirming and clearing away.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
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

use super::{Sectors, book::Book, capacity, obtain, shelf::Name};
use crate::context::Context;

/// A job that is still there after an attempt waits this long at first, and doubles that up to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(300));
const DAMAGED: &str = "its sealed words are damaged";

pub(super) type Failure = Box<dyn Error + Send + Sync>;

enum Job {
    Obtain(Replica),
    Confirm(Replica),
    Open(Replica, Word),
    Reveal,
    Clear(Name),
    Seal(Sector, u64),
    GatherRoots(Sector),
    Commit(Sector),
    Activate(Sector, Word),
}

/// What a job is for, and its place among the jobs for that.
type Key = (Option<Name>, u8);

impl Job {
    fn key(&self) -> Key {
        let (name, step) = match self {
            Self::Obtain(replica) => (Name::of(replica), 0),
            Self::Confirm(replica) => (Name::of(replica), 1),
            Self::Open(replica, _) => (Name::of(replica), 2),
            Self::Reveal => return (None, 0),
            Self::Clear(name) => (*name, 3),
            Self::Seal(sector, unit) => (Name::Capacity(sector.id, *unit), 0),
            Self::GatherRoots(sector) => (Name::Roots(sector.id), 0),
            Self::Commit(sector) => (Name::Roots(sector.id), 1),
            Self::Activate(sector, _) => (Name::Roots(sector.id), 2),
        };
        (Some(name), step)
    }
}

/// Sealing a capacity replica takes many minutes, which no file should wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Files,
    Capacity,
}

/// All that there is to do in a lane, the most urgent first.
fn jobs(lane: Lane, sectors: &Sectors, book: &Book) -> Vec<Job> {
    let mut spare: BTreeSet<Name> = sectors.shelf.names().clone();
    let (mut first, mut last): (Vec<Job>, Vec<Job>) = Default::default();
    for (sector, replicas) in &book.sectors {
        for replica in replicas.iter() {
            let is_there = spare.remove(&Name::of(replica)) || sectors.shelf.has(Name::of(replica));
            first.extend(match replica.commitment {
                _ if !is_there => Some(Job::Obtain(replica.clone())),
                _ if replica.next != Some(sector.id) => None,
                None => Some(Job::Confirm(replica.clone())),
                Some(seed) => seed.map(|seed| Job::Open(replica.clone(), seed)),
            });
        }
        let has_roots = spare.remove(&Name::Roots(sector.id));
        let units = if has_roots { book.free_units(sector) } else { sector.claim.units };
        let lacking = Vec::from_iter(
            (0..units).filter(|unit| !spare.remove(&Name::Capacity(sector.id, *unit))),
        );
        last.extend(match (lacking.first(), sector.commitment) {
            (Some(unit), _) => Some(Job::Seal(sector.clone(), *unit)),
            _ if !has_roots => Some(Job::GatherRoots(sector.clone())),
            _ if sector.standing != SectorState::Sealing => None,
            (_, None) => Some(Job::Commit(sector.clone())),
            (_, Some(seed)) => seed.map(|seed| Job::Activate(sector.clone(), seed)),
        });
    }
    if lane == Lane::Capacity {
        return last;
    }
    // Room is made first, and one seed then does for all that has been committed to.
    let reveal = book.awaits_seed().then_some(Job::Reveal);
    spare.into_iter().map(Job::Clear).chain(first).chain(reveal).collect()
}

pub(super) struct Stock {
    lane: Lane,
    /// When each job that has been tried may be again, and the pause after that. A round starts afresh.
    waits: BTreeMap<Key, (Instant, Duration)>,
    round: u32,
}

impl Stock {
    pub(super) fn new(lane: Lane) -> Self {
        Self { lane, waits: BTreeMap::new(), round: 0 }
    }

    fn next(&mut self, sectors: &Sectors, book: &Book) -> Option<Job> {
        let (jobs, is_new_round) = (jobs(self.lane, sectors, book), self.round != book.cover.round);
        let keys: BTreeSet<Key> = jobs.iter().map(Job::key).collect();
        self.waits.retain(|key, _| !is_new_round && keys.contains(key));
        self.round = book.cover.round;
        let is_delivered = |replica: &Replica| {
            replica.claim.data_root.is_some_and(|root| sectors.inbox().contains_key(&root))
        };
        jobs.into_iter().find(|job| match (job, self.waits.get(&job.key())) {
            (_, None) => true,
            (Job::Obtain(replica), _) if is_delivered(replica) => true,
            (_, Some((until, _))) => *until <= Instant::now(),
        })
    }

    pub(super) fn has_work(&mut self, sectors: &Sectors, book: &Book) -> bool {
        let has_inbox = self.lane == Lane::Files && !sectors.inbox().is_empty();
        has_inbox || self.next(sectors, book).is_some()
    }

    /// Works until every job that is left has to wait.
    pub(super) async fn work(mut self, context: Arc<Context>) -> Self {
        let sectors = &context.sectors;
        loop {
            // Before the contract is read, so that the book knows what they are for.
            let delivered: Vec<Word> =
                sectors.inbox().keys().copied().filter(|_| self.lane == Lane::Files).collect();
            let Ok(book) = sectors.book(&context).await else { return self };
            let is_wanted = |root: &Word| {
                book.replicas().any(|replica| {
                    replica.claim.data_root == Some(*root) && !sectors.shelf.has(Name::of(replica))
                })
            };
            delivered
                .iter()
                .filter(|root| !is_wanted(root))
                .for_each(|root| drop(sectors.inbox().remove(root)));
            let Some(job) = self.next(sectors, &book) else { return self };
            let key = job.key();
            let outcome = attempt(&context, &book, job).await;
            let pause = self.waits.get(&key).map_or(PAUSE.0, |(_, pause)| *pause);
            self.waits.insert(key, (Instant::now() + pause, PAUSE.1.min(2 * pause)));
            match (outcome, key.0) {
                // What it was for has changed meanwhile.
                (Err(error), _)
                    if matches!(error.downcast_ref(), Some(ChainError::Reverted(_))) =>
                {
                    tracing::debug!(%error, "a job came too late")
                }
                (Err(error), Some(name)) => {
                    context.tally.note_error(format_args!("can't see to {name}: {error}"))
                }
                _ => {}
            }
        }
    }
}

async fn attempt(context: &Context, book: &Book, job: Job) -> Result<(), Failure> {
    let (account, shelf) = (&context.account, context.sectors.shelf.clone());
    match job {
        Job::Obtain(replica) => obtain::run(context, book, replica).await?,
        Job::Confirm(replica) => {
            let root = compute({
                let name = Name::of(&replica);
                move || Some(shelf.open(name)?.root())
            });
            account.confirm_replica(replica.id, root.await.ok_or(DAMAGED)?).await?;
        }
        Job::Open(replica, seed) => {
            let (id, name, claim) = (replica.id, Name::of(&replica), replica.claim);
            let proof = compute(move || {
                let sealed = shelf.open(name)?;
                claim.prove_sealed(seed, &claim.seal(0).unseal(&sealed.all()?), |index| {
                    sealed.opening(index)
                })
            });
            account.open_replica(id, &proof.await.ok_or(DAMAGED)?).await?;
        }
        Job::Reveal => drop(account.run_due().await?),
        Job::Clear(name) => match is_given_up(context, book, name).await {
            Ok(true) => compute(move || shelf.remove(name)).await,
            Ok(false) | Err(ChainError::NotFinal) => {}
            Err(error) => return Err(error.into()),
        },
        Job::Seal(sector, unit) => compute(move || capacity::seal(&shelf, &sector, unit)).await?,
        Job::GatherRoots(sector) => {
            compute(move || capacity::gather_roots(&shelf, &sector)).await?
        }
        Job::Commit(Sector { id, .. }) => {
            let root = compute(move || Some(shelf.open(Name::Roots(id))?.root()));
            account.commit_sector(id, root.await.ok_or(DAMAGED)?).await?;
        }
        Job::Activate(sector, seed) => {
            let id = sector.id;
            let proof = compute(move || {
                sector.claim.prove_sealed(seed, &[], capacity::opener(&shelf, &sector)?)
            });
            account.open_sector(id, &proof.await.ok_or(DAMAGED)?).await?;
            // It is drawn from only after a task.
            account.run_due().await?;
        }
    }
    Ok(())
}

/// Whether a final block, too, has no use for it. Capacity replicas that make room can be sealed again.
async fn is_given_up(context: &Context, book: &Book, name: Name) -> Result<bool, ChainError> {
    let (latest, settled) = (&context.view.chain, context.view.chain.finalized());
    let sector = match name {
        Name::Capacity(id, _) if book.owns(Some(id)) => return Ok(true),
        Name::Capacity(id, _) | Name::Roots(id) => id,
        Name::Replica(id, _) => {
            // A server that is behind knows nothing of it yet, and a list that changes may skip it.
            let (Some(now), Some(then)) = (latest.replica(id).await?, settled.replica(id).await?)
            else {
                return Ok(false);
            };
            let holders = [&now, &then]
                .map(|replica| [replica.sector, replica.next])
                .into_iter()
                .flatten()
                .flatten();
            let is_own = settled.sectors(holders.collect()).await?.iter().any(|sector| {
                sector.standing.is_open() && sector.peer == context.identity.public()
            });
            return Ok(Name::of(&then) != name || !is_own);
        }
    };
    Ok(sector.0 <= settled.cover().await?.sectors
        && !settled.sector(sector).await?.standing.is_open())
}
