//! Working off the healing queue. The [`scheduler`] and the [`plan`] decide, and this does the I/O.
//!
//! A job that falls due is first ranked, by asking the other members how many shards hold its blob.
//! Ready jobs then go in that order. One that fails waits twice as long as the time before.

mod accusing;
mod blob;
mod budget;
mod decoding;
mod error;
mod losses;
mod plan;
mod recovering;
mod scheduler;

use std::{collections::HashMap, collections::HashSet, sync::Arc, time::Duration};

use floe_chain::Account;
use floe_challenge::Stage;
use floe_codec::{Axis, BlobId};
use floe_p2p::{Network, Sources};
use floe_proto::{Committees, Epoch, PeerId, SecretKey, wire::MAX_CENSUS};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};
use tracing::Instrument as _;

pub(crate) use self::losses::{Loss, Losses};
use self::{
    budget::Budget,
    error::HealError,
    losses::Count,
    scheduler::{Scheduler, WIDTH},
};
use crate::{
    index::{ChainHealth, Index},
    runtime::{Counted, Metrics, supervisor},
    store::{DbError, Job, Priority, Store},
};

/// The memory that all attempts may take together.
const HEALING_BYTES: u32 = 384 << 20;
const TICK: Duration = Duration::from_secs(1);
/// How long a node that has just started waits for the last members to connect.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the connections must last. A member that sees that the node has restarted hangs up once.
const STABLE_FOR: Duration = Duration::from_millis(300);
/// How often a job is put off while the index lacks its blob. Gossip can be ahead of the index.
const WAITS_FOR_INDEX: u8 = 2;

/// The worker that rebuilds the slivers which a node lacks.
#[derive(Clone)]
pub struct Healer {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) sources: Arc<Sources>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) peer: PeerId,
    /// The key and the account are for having an inconsistent blob marked invalid.
    pub(crate) key: SecretKey,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
}

impl Healer {
    /// Heals until the future is dropped. Jobs that are not finished by then stay in the queue.
    pub async fn run(self) {
        let _ = timeout(CONNECT_TIMEOUT, self.wait_for_members()).await;
        let (budget, mut scheduler) = (Arc::new(Budget::new(HEALING_BYTES)), Scheduler::default());
        let mut attempts: JoinSet<(BlobId, bool)> = JoinSet::new();
        loop {
            scheduler.handle_timeout(Instant::now());
            match self.next_jobs(&mut scheduler).await {
                Ok(jobs) => jobs.into_iter().for_each(|job| {
                    let span = tracing::info_span!("heal", blob = %job.id);
                    supervisor::spawn_in(
                        &mut attempts,
                        self.clone().attempt(budget.clone(), job).instrument(span),
                    );
                }),
                Err(error) => {
                    self.metrics.note_error(format_args!("can't heal: {error}"));
                    sleep(TICK).await;
                }
            }
            let first = tokio::select! {
                Some(ended) = attempts.join_next() => Some(ended),
                () = self.store.queued.notified() => None,
                () = sleep_until(scheduler.poll_timeout().unwrap_or(Instant::now() + TICK)) => None,
            };
            let ended = first.into_iter().chain(std::iter::from_fn(|| attempts.try_join_next()));
            for (id, is_saved) in ended.filter_map(supervisor::output) {
                scheduler.handle_end(Instant::now(), id, is_saved, self.has_clients());
            }
            if let Ok(backlog) = self.store.backlog().await {
                supervisor::set_backlog(backlog);
                if backlog == 0 && scheduler.is_idle() && self.metrics.finished_jobs.set(0) > 0 {
                    tracing::info!(healed = self.metrics.healed.get(), "nothing is left to heal");
                }
            }
        }
    }

    fn has_clients(&self) -> bool {
        self.metrics.clients.get() > 0
    }

    /// Waits until every member is connected and stays so, since the first ranking takes in most jobs.
    async fn wait_for_members(&self) {
        let (committee, mut connected) = (self.index.committee(), self.network.connected());
        let has_all = |connected: &HashSet<PeerId>| {
            committee.peer_ids().all(|peer| peer == self.peer || connected.contains(&peer))
        };
        while connected.wait_for(has_all).await.is_ok()
            && timeout(STABLE_FOR, connected.wait_for(|now| !has_all(now))).await.is_ok()
        {}
    }

    /// Ranks the jobs that have fallen due, and returns those that the scheduler starts now.
    async fn next_jobs(&self, scheduler: &mut Scheduler) -> Result<Vec<Job>, DbError> {
        let is_chain_known =
            self.index.health() != ChainHealth::Unreachable && self.index.age().is_some();
        if !is_chain_known || self.index.stage() == Stage::Paused {
            return Ok(Vec::new());
        }
        let now = Priority::due_in(Duration::ZERO);
        loop {
            let mut due = self.store.due_jobs(now, MAX_CENSUS).await?;
            due.retain(|job| !scheduler.is_active(job.id));
            if due.is_empty() {
                break;
            }
            self.rank(due).await?;
        }
        Ok(scheduler.start(Instant::now(), self.store.ready_jobs(WIDTH).await?, self.has_clients()))
    }

    /// For each blob, what the committees say of it. The second is asked only if the first has too little.
    async fn census(
        &self,
        committees: &Committees,
        ids: &[BlobId],
    ) -> Result<Vec<Vec<Count>>, DbError> {
        let holdings = self.store.holdings(ids.to_vec()).await?.into_iter();
        let own: Vec<usize> =
            holdings.map(|holding| holding.map_or(0, |held| held.with(None).len())).collect();
        let (mut all, needed): (Vec<Vec<Count>>, usize) =
            (vec![Vec::new(); ids.len()], committees.current.shards().threshold(Axis::Primary));
        for committee in committees.holding(None) {
            let open: Vec<usize> = (0..ids.len())
                .filter(|at| all[*at].iter().all(|count| count.held < needed))
                .collect();
            let mut counts: Vec<(BlobId, usize)> =
                open.iter().map(|at| (ids[*at], own[*at])).collect();
            let answered = self.sources.census(committee, &mut counts).await
                + self.index.own_shards(committee).len();
            open.into_iter()
                .zip(counts)
                .for_each(|(at, (_, held))| all[at].push(Count { held, answered }));
        }
        Ok(all)
    }

    /// Makes due jobs ready. Those whose blob is gone end, and those that too few shards hold wait.
    async fn rank(&self, jobs: Vec<Job>) -> Result<(), DbError> {
        let ids_of = |jobs: &[Job]| Vec::from_iter(jobs.iter().map(|job| job.id));
        let records = jobs.iter().zip(self.index.blobs(ids_of(&jobs)).await?);
        let certified_in: HashMap<BlobId, Epoch> = records
            .filter_map(|(job, record)| Some((job.id, record?.live?.certified_in)))
            .collect();
        let (live, others): (Vec<Job>, Vec<Job>) =
            jobs.into_iter().partition(|job| certified_in.contains_key(&job.id));
        let wait = |job: Job| {
            (job.waits < WAITS_FOR_INDEX).then(|| self.retry(job, &HealError::NotIndexed))
        };
        others.iter().for_each(|job| self.losses.forget(job.id));
        let mut moves: Vec<(Job, Option<Job>)> =
            others.into_iter().map(|job| (job, wait(job))).collect();
        let committees = self.index.committees();
        let clock =
            self.index.clock().borrow().filter(|clock| clock.epoch == committees.current.epoch());
        let counts = self.census(&committees, &ids_of(&live)).await?;
        let (needed, mut scarce) =
            (committees.current.shards().threshold(Axis::Primary), Vec::new());
        for (job, counts) in live.into_iter().zip(counts) {
            // A committee that never took over has only the blobs of its own epoch that this one lacks.
            let is_only_here = clock
                .is_some_and(|clock| clock.has_returned && certified_in[&job.id] <= clock.settled);
            let telling = if is_only_here { &counts[counts.len() - 1..] } else { &counts[..] };
            self.losses.set(
                job.id,
                losses::judge(job, telling, committees.current.shards()),
                committees.current.epoch(),
                self.index.now(),
            );
            let held = counts.iter().map(|count| count.held).max().unwrap_or(0);
            let next = scheduler::rank(job, held, needed).unwrap_or_else(|error| {
                // The others may have dropped the blob because it has ended without the index knowing.
                scarce.push(job.id);
                self.retry(job, &error)
            });
            moves.push((job, Some(next)));
        }
        self.store.settle(moves).await?;
        self.index.recheck(scarce).await
    }

    /// Reports why a job has failed, and returns the job that tries again.
    fn retry(&self, job: Job, error: &HealError) -> Job {
        if !error.is_routine() {
            self.metrics.note_error(format_args!("can't heal {} yet: {error}", job.id));
        }
        scheduler::retry(job, error)
    }

    /// Returns the blob, and whether the queue has taken the outcome.
    async fn attempt(self, budget: Arc<Budget>, job: Job) -> (BlobId, bool) {
        let healing = Counted::new(&self.metrics.healing);
        let outcome = supervisor::catch_panic(blob::heal(&self, &budget, job)).await;
        let next =
            outcome.unwrap_or(Err(HealError::Panicked)).err().map(|error| self.retry(job, &error));
        drop(healing);
        if next.is_none() {
            self.losses.forget(job.id);
        }
        let is_saved = self.store.settle(vec![(job, next)]).await.is_ok();
        self.metrics.finished_jobs.inc_by((is_saved && next.is_none()).into());
        (job.id, is_saved)
    }
}
