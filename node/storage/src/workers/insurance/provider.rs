//! Working toward what the table wants of the node's sectors. Each job is a task of its own, so none waits for another.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
    time::Duration,
};

use floe_chain::{
    ChainError,
    insurance::{AllocatedFile, FileState, ReplicaId, SectorId, SectorState},
};
use floe_p2p::compute;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    InsuranceDriver, View,
    disputes::{self, GivingBack},
    intake::SegmentId,
};
use crate::{
    runtime::supervisor,
    store::replicas::SealedName,
    workers::sectors::{SectorError, capacity},
};

/// The first and the longest pause before a job is tried again. The pause doubles in between.
const PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(300));
/// The least and the most time between two listings of the jobs. The most holds only while some job has to wait.
const LISTING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));
/// The most files that are being deleted at once, since each takes calls to the chain.
const MAX_CLEARING: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    Answer { dispute: u64, replica: ReplicaId },
    Decline,
    Refuse { sector: SectorId, firm_in: u32 },
    Accept(SectorId),
    Obtain(SegmentId),
    SealCapacity(SectorId),
    GatherRoots(SectorId),
    Commit(SectorId),
    Clear(SealedName),
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answer { dispute, .. } => write!(f, "answer dispute {dispute}"),
            Self::Decline | Self::Refuse { .. } => {
                f.write_str("decline replicas that it can't get")
            }
            Self::Accept(sector) => write!(f, "move sector {sector} to the new keys"),
            Self::Obtain((file, segment)) => write!(f, "seal segment {segment} of file {file}"),
            Self::SealCapacity(sector) | Self::GatherRoots(sector) => {
                write!(f, "seal sector {sector}")
            }
            Self::Commit(sector) => write!(f, "commit sector {sector} to its root"),
            Self::Clear(name) => write!(f, "delete {name}"),
        }
    }
}

/// Each job, with the replicas or the numbers of the capacity replicas that it is for.
type Jobs = BTreeMap<Job, Vec<u64>>;

#[derive(Default)]
struct Scheduler {
    running: BTreeSet<Job>,
    /// When each job that has been tried may run again, and the pause after that. A new round clears it.
    waits: BTreeMap<Job, (Instant, Duration)>,
    round: u32,
    /// The chain's time at which the node first saw each open dispute.
    disputes_seen: BTreeMap<u64, u64>,
}

pub(super) async fn run(driver: &Arc<InsuranceDriver>) {
    // Opening a file for the first time reads a 128th of it, for which a proof's window has no time.
    let files = driver.files.clone();
    let mut warming = JoinSet::new();
    warming.spawn(floe_p2p::compute(move || {
        let names = files.names().clone();
        names.into_iter().for_each(|name| drop(files.open(name)));
    }));
    let (mut views, mut intake) = (driver.state.view.subscribe(), driver.state.intake.subscribe());
    let (mut scheduler, mut tasks) = (Scheduler::default(), JoinSet::<(Job, bool)>::new());
    loop {
        views.mark_unchanged();
        intake.mark_unchanged();
        let view = driver.view().await;
        for (job, numbers) in scheduler.due_jobs(driver, &view) {
            let (driver, view) = (driver.clone(), view.clone());
            supervisor::spawn_in(&mut tasks, async move {
                (job, Box::pin(attempt(&driver, &view, job, numbers)).await)
            });
        }
        let idle_at = (tasks.is_empty() && !intake.has_changed().unwrap_or(true))
            .then(|| view.table.version());
        driver.state.intake.send_if_modified(|intake| {
            intake.idle_at = idle_at;
            false
        });
        let first = tokio::select! {
            _ = views.changed() => None,
            _ = intake.changed() => None,
            Some(ended) = tasks.join_next() => Some(ended),
            () = sleep(LISTING.1), if !scheduler.waits.is_empty() || !scheduler.disputes_seen.is_empty() => None,
        };
        sleep(LISTING.0).await;
        for ended in first.into_iter().chain(std::iter::from_fn(|| tasks.try_join_next())) {
            supervisor::output(ended)
                .into_iter()
                .for_each(|(job, may_repeat)| scheduler.handle_end(job, may_repeat));
        }
    }
}

impl Scheduler {
    /// The jobs that are to begin now.
    fn due_jobs(&mut self, driver: &InsuranceDriver, view: &View) -> Jobs {
        let mut jobs = list_jobs(driver, view);
        self.disputes_seen
            .retain(|id, _| view.table.disputes.iter().any(|dispute| dispute.id == *id));
        for dispute in view.table.disputes.iter() {
            for (replica, delay) in disputes::duties(view, dispute) {
                let now = driver.index.now();
                if now >= *self.disputes_seen.entry(dispute.id).or_insert(now) + delay {
                    jobs.insert(Job::Answer { dispute: dispute.id, replica }, Vec::new());
                }
            }
        }
        let is_same_round = std::mem::replace(&mut self.round, view.round()) == view.round();
        let delivered =
            Vec::from_iter(driver.state.intake.borrow().delivered.keys().copied().map(Job::Obtain));
        self.waits
            .retain(|job, _| is_same_round && jobs.contains_key(job) && !delivered.contains(job));
        let mut clearing = self.running.iter().filter(|job| matches!(job, Job::Clear(_))).count();
        jobs.retain(|job, _| {
            let is_due = !self.running.contains(job)
                && self.waits.get(job).is_none_or(|(until, _)| *until <= Instant::now());
            clearing += usize::from(is_due && matches!(job, Job::Clear(_)));
            is_due && (clearing <= MAX_CLEARING || !matches!(job, Job::Clear(_)))
        });
        self.running.extend(jobs.keys());
        jobs
    }

    fn handle_end(&mut self, job: Job, may_repeat: bool) {
        self.running.remove(&job);
        let pause = self.waits.remove(&job).map_or(PAUSE.0, |(_, pause)| pause);
        if !may_repeat {
            self.waits.insert(job, (Instant::now() + pause, PAUSE.1.min(2 * pause)));
        }
    }
}

/// All jobs but the answers to disputes. It also forgets what the node was asked for and no longer needs.
fn list_jobs(driver: &InsuranceDriver, view: &View) -> Jobs {
    let (table, mut spare, mut jobs) = (&view.table, driver.files.names().clone(), Jobs::new());
    let mut wanted: BTreeSet<ReplicaId> =
        view.own.iter().flat_map(|sector| table.replicas_of(*sector)).copied().collect();
    // A replica may have been asked for under a newer view than this one.
    let newest = driver.state.view.borrow().clone();
    let is_candidate = |replica: &ReplicaId| {
        newest.iter().any(|view| view.candidates(*replica).any(|sector| view.own.contains(&sector)))
    };
    driver.state.intake.send_if_modified(|intake| {
        intake.asked.retain(|replica, _| is_candidate(replica));
        intake.invited.retain(is_candidate);
        intake.unsealed.retain(|replica, _| intake.asked.contains_key(replica));
        wanted.extend(intake.asked.keys());
        false
    });
    let mut lacking: Vec<ReplicaId> = Vec::new();
    for (replica, file) in
        wanted.into_iter().filter_map(|replica| Some((replica, table.file_of(replica)?)))
    {
        let [has_words, has_tree] = SealedName::pair(replica, &table.sectors.claim(file, replica))
            .map(|name| spare.remove(&name));
        lacking.extend((!has_words).then_some(replica));
        if !has_words || !has_tree {
            jobs.entry(Job::Obtain((file.id, file.segment_of(replica))))
                .or_default()
                .push(replica.0);
        }
    }
    let mut unsealed = lacking.len();
    for (id, sector) in view.own.iter().filter_map(|id| Some((*id, table.sectors.get(*id)?))) {
        let has_roots = spare.remove(&SealedName::Roots(id));
        let units = if has_roots {
            table.free_units(id)
        } else {
            sector.capacity / u64::from(view.policy().unit)
        };
        let missing = Vec::from_iter(
            (0..units).filter(|unit| !spare.remove(&SealedName::Capacity(id, *unit))),
        );
        unsealed += missing.len();
        jobs.extend((sector.peer != driver.peer).then_some((Job::Accept(id), Vec::new())));
        jobs.extend(match (missing.is_empty(), has_roots) {
            (false, _) => Some((Job::SealCapacity(id), missing)),
            (true, false) => Some((Job::GatherRoots(id), Vec::new())),
            (true, true) => (sector.standing == SectorState::Sealing && sector.root.is_none())
                .then_some((Job::Commit(id), Vec::new())),
        });
    }
    driver.metrics.unsealed.set(unsealed as i64);
    let is_needed = |name: &SealedName| match name {
        SealedName::Replica(id, _) | SealedName::DataTree(id, _) => {
            view.keepers(*id).any(|sector| view.own.contains(&sector))
                && view.claim(*id).is_some_and(|claim| SealedName::pair(*id, &claim).contains(name))
        }
        _ => false,
    };
    jobs.extend(
        spare
            .into_iter()
            .filter(|name| !is_needed(name))
            .map(|name| (Job::Clear(name), Vec::new())),
    );
    let mut giving_back = GivingBack::default();
    driver.state.intake.send_if_modified(|intake| {
        let is_wanted = |id: &SegmentId| {
            jobs.contains_key(&Job::Obtain(*id))
                || intake.asked.keys().any(|replica| replica.file() == id.0)
        };
        intake.delivered.retain(|id, _| is_wanted(id));
        intake.failures.retain(|id, _| jobs.contains_key(&Job::Obtain(*id)));
        giving_back = disputes::to_give_back(view, intake, lacking.into_iter());
        false
    });
    let GivingBack { declined, refused } = giving_back;
    jobs.extend(
        refused.into_iter().map(|(sector, firm_in)| (Job::Refuse { sector, firm_in }, Vec::new())),
    );
    jobs.extend(
        (!declined.is_empty())
            .then(|| (Job::Decline, declined.iter().map(|replica| replica.0).collect())),
    );
    jobs
}

/// Runs a job, and says whether it may run again at once if it is still listed.
async fn attempt(driver: &InsuranceDriver, view: &View, job: Job, numbers: Vec<u64>) -> bool {
    let outcome = run_job(driver, view, job, numbers).await;
    match &outcome {
        Ok(()) => {}
        Err(SectorError::Chain(error)) => driver.note_unless_outdated(job, error),
        Err(error) => driver.metrics.note_error(format_args!("can't {job}: {error}")),
    }
    if let Job::Obtain(id) = job {
        // A segment that has failed is dropped too, or it would be tried again without a pause. It can be sent again.
        driver.state.intake.send_modify(|intake| {
            intake.delivered.remove(&id);
            let failures = intake.failures.remove(&id).unwrap_or(0);
            intake.failures.extend(outcome.is_err().then_some((id, failures + 1)));
        });
    }
    let is_call = matches!(
        job,
        Job::Answer { .. } | Job::Decline | Job::Refuse { .. } | Job::Accept(_) | Job::Commit(_)
    );
    if is_call {
        let _ = driver.refresh().await;
    }
    outcome.is_ok() && !is_call
}

async fn run_job(
    driver: &InsuranceDriver,
    view: &View,
    job: Job,
    numbers: Vec<u64>,
) -> Result<(), SectorError> {
    let (table, files, account) = (&view.table, driver.files.clone(), &driver.account);
    let replicas = || Vec::from_iter(numbers.iter().copied().map(ReplicaId));
    let claim_of =
        |sector: SectorId| table.sectors.capacity_claim(sector).ok_or(SectorError::Missing);
    match job {
        Job::Answer { dispute, replica } => {
            let dispute = table
                .disputes
                .iter()
                .find(|open| open.id == dispute)
                .ok_or(SectorError::Missing)?;
            driver.answer(view, *dispute, replica).await?;
        }
        Job::Decline => {
            account.decline_replicas(&replicas()).await?;
            driver.state.intake.send_modify(|intake| {
                intake.declined = (view.round(), intake.declined_in(view.round()) + numbers.len())
            });
        }
        Job::Refuse { sector, firm_in } => account.refuse_replicas(sector, firm_in).await?,
        Job::Accept(sector) => account.accept_sector(sector).await?,
        Job::Obtain((_, segment)) => {
            let file = table.file_of(ReplicaId(numbers[0])).ok_or(SectorError::NoHolder)?;
            driver.obtain(view, file, segment, replicas()).await?;
        }
        Job::SealCapacity(sector) => {
            let (claim, _turn) = (claim_of(sector)?, driver.state.limits.capacity.acquire().await);
            compute(move || match numbers[..] {
                [first, second, ..] => capacity::seal(&files, sector, &claim, [first, second]),
                _ => capacity::seal(&files, sector, &claim, [numbers[0]]),
            })
            .await?;
        }
        Job::GatherRoots(sector) => {
            let claim = claim_of(sector)?;
            compute(move || capacity::gather_roots(&files, sector, &claim)).await?;
        }
        Job::Commit(sector) => {
            let root = compute(move || Some(files.open(SealedName::Roots(sector))?.root()));
            account.commit_sector(sector, root.await.ok_or(SectorError::Damaged)?).await?;
        }
        Job::Clear(name) => {
            is_given_up(driver, view, name).await?.then_some(()).ok_or(ChainError::NotFinal)?;
            compute(move || files.remove(name)).await;
        }
    }
    Ok(())
}

/// Whether the node can do without a file that the view does not need, whatever a reorganisation may undo.
async fn is_given_up(
    driver: &InsuranceDriver,
    view: &View,
    name: SealedName,
) -> Result<bool, ChainError> {
    let replica = match name {
        // A capacity replica that makes room for a file can be sealed again, so it need not wait for finality.
        SealedName::Capacity(sector, _) if view.own.contains(&sector) => return Ok(true),
        SealedName::Capacity(..) | SealedName::Roots(_) => {
            return driver.index.is_given_up(name, driver.peer, &[]).await;
        }
        SealedName::Replica(replica, _) | SealedName::DataTree(replica, _) => replica,
    };
    let is_own = |sector: SectorId| {
        view.own.contains(&sector)
            || view
                .table
                .sectors
                .get(sector)
                .is_some_and(|record| record.is_serving() && record.peer == driver.peer)
    };
    let is_liable = |(file, round): &(AllocatedFile, u32)| {
        file.state(*round) == FileState::Insured
            && SealedName::pair(replica, &view.table.sectors.claim(file, replica)).contains(&name)
            && file.holding(replica).is_some_and(|holding| holding.liable(*round).any(is_own))
    };
    Ok(!driver
        .index
        .file_then_and_now(replica.file(), view.table.sectors.clone())
        .await?
        .iter()
        .any(is_liable))
}
