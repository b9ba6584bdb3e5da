//! Working off the healing queue: which blob comes next, and how many at once.
//!
//! A job that falls due is first ranked, by asking the other members how many shards hold its blob.
//! Ready jobs then go in that order. One that fails waits twice as long as the time before.

mod accusing;
mod blob;
mod budget;
mod decoding;
pub(crate) mod journal;
mod recovering;
mod setback;

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_challenge::Stage;
use floe_codec::{Axis, BlobId};
use floe_proto::{Committees, PeerId, wire::MAX_CENSUS};
use tokio::{
    sync::watch,
    task::{JoinError, JoinSet},
    time::{Instant, sleep, timeout},
};
use tracing::Instrument as _;

use self::budget::Budget;
pub(crate) use self::setback::Setback;
use crate::{
    context::Context,
    db::DbError,
    store::{Job, Place},
    tally::Counted,
    view::ChainHealth,
    workers,
};

/// Blobs that are healed at once while no client is being served.
const WIDTH: usize = 16;
/// The memory that they may take together.
const HEALING_BYTES: u32 = 384 << 20;
const TICK: Duration = Duration::from_secs(1);
/// How long a node that has just started waits for the last members to connect.
const MEETING: Duration = Duration::from_secs(3);
/// A member that sees that the node has restarted hangs up once, and dials again.
const SETTLED: Duration = Duration::from_millis(300);

struct Healer {
    context: Arc<Context>,
    budget: Arc<Budget>,
    attempts: JoinSet<BlobId>,
    active: HashSet<BlobId>,
}

pub(crate) async fn run(context: Arc<Context>, permission: watch::Receiver<bool>) {
    let _ = timeout(MEETING, meet(&context)).await;
    let budget = Arc::new(Budget::new(HEALING_BYTES));
    let mut healer = Healer { context, budget, attempts: JoinSet::new(), active: HashSet::new() };
    loop {
        let may_heal = *permission.borrow() && healer.context.view.stage() != Stage::Paused;
        if may_heal
            && healer.context.view.health() != ChainHealth::Unreachable
            && let Err(setback) = healer.dispatch().await
        {
            healer.context.tally.note_error(format_args!("can't heal: {setback}"));
            sleep(TICK).await;
        }
        tokio::select! {
            Some(ended) = healer.attempts.join_next() => healer.finish(ended),
            () = healer.context.store.queued.notified() => {}
            () = sleep(TICK) => {}
        }
        while let Some(ended) = healer.attempts.try_join_next() {
            healer.finish(ended);
        }
        if let Ok(backlog) = healer.context.store.backlog().await {
            workers::set_backlog(backlog);
        }
    }
}

/// Waits until every member is connected and stays so, since the first ranking takes in most jobs.
async fn meet(context: &Context) {
    let (committee, mut connected) = (context.view.committee(), context.network.connected());
    let has_all = |connected: &HashSet<PeerId>| {
        committee.peer_ids().all(|peer| peer == context.peer || connected.contains(&peer))
    };
    while connected.wait_for(has_all).await.is_ok()
        && timeout(SETTLED, connected.wait_for(|now| !has_all(now))).await.is_ok()
    {}
}

impl Healer {
    async fn dispatch(&mut self) -> Result<(), Setback> {
        let (store, tally) = (&self.context.store, &self.context.tally);
        let now = Place::due_in(Duration::ZERO);
        loop {
            let due = self.idle(store.due_jobs(now, MAX_CENSUS).await?);
            if due.is_empty() {
                break;
            }
            rank(&self.context, due).await?;
        }
        let width = if tally.clients.get() > 0 { 1 } else { WIDTH };
        let ready = self.idle(store.ready_jobs(WIDTH).await?);
        for job in ready.into_iter().take(width.saturating_sub(self.active.len())) {
            self.active.insert(job.id);
            let attempt = attempt(self.context.clone(), self.budget.clone(), job);
            let span = tracing::info_span!("heal", blob = %job.id);
            workers::spawn_in(&mut self.attempts, attempt.instrument(span));
        }
        if self.active.is_empty() && store.backlog().await? == 0 && tally.worked_off.set(0) > 0 {
            tracing::info!(healed = tally.healed.get(), "nothing is left to heal");
        }
        Ok(())
    }

    fn finish(&mut self, ended: Result<BlobId, JoinError>) {
        workers::output(ended).map(|id| self.active.remove(&id));
    }

    fn idle(&self, mut jobs: Vec<Job>) -> Vec<Job> {
        jobs.retain(|job| !self.active.contains(&job.id));
        jobs
    }
}

/// For each blob, the most shards of one committee that can be reached and hold a sliver of it.
async fn census(
    context: &Context,
    committees: &Committees,
    ids: &[BlobId],
) -> Result<Vec<usize>, DbError> {
    let holdings = context.store.holdings(ids.to_vec()).await?.into_iter();
    let own: Vec<usize> =
        holdings.map(|holding| holding.map_or(0, |held| held.with(None).len())).collect();
    let (mut most, needed) =
        (vec![0; ids.len()], committees.current.shards().threshold(Axis::Primary));
    for committee in committees.holding(None) {
        let open: Vec<usize> = (0..ids.len()).filter(|index| most[*index] < needed).collect();
        let mut counts: Vec<(BlobId, usize)> =
            open.iter().map(|index| (ids[*index], own[*index])).collect();
        context.sources.census(committee, &mut counts).await;
        open.into_iter()
            .zip(counts)
            .for_each(|(index, (_, count))| most[index] = count.max(most[index]));
    }
    Ok(most)
}

/// Makes due jobs ready. Those whose blob is gone end, and those that too few shards hold wait.
async fn rank(context: &Context, jobs: Vec<Job>) -> Result<(), Setback> {
    let (committees, ids_of) =
        (context.view.committees(), |jobs: &[Job]| Vec::from_iter(jobs.iter().map(|job| job.id)));
    let mut statuses = context.view.chain.blobs_to_keep(&ids_of(&jobs)).await?.into_iter();
    let (live, gone): (Vec<Job>, Vec<Job>) = jobs
        .into_iter()
        .partition(|_| statuses.next().is_some_and(|status| status.length.is_some()));
    let mut moves: Vec<(Job, Option<Job>)> = gone.into_iter().map(|job| (job, None)).collect();
    let counts = census(context, &committees, &ids_of(&live)).await?;
    let needed = committees.current.shards().threshold(Axis::Primary);
    for (job, held) in live.into_iter().zip(counts) {
        let next = match held < needed {
            true => Setback::Scarce { held, needed }.put_off(context, job),
            false => Job { place: Place::ready(held), ..job },
        };
        moves.push((job, Some(next)));
    }
    Ok(context.store.settle(moves).await?)
}

async fn attempt(context: Arc<Context>, budget: Arc<Budget>, job: Job) -> BlobId {
    let (started, healing) = (Instant::now(), Counted::new(&context.tally.healing));
    let outcome = workers::catch_panic(blob::heal(&context, &budget, job)).await;
    let next = outcome.unwrap_or(Err(Setback::Panicked)).err();
    let next = next.map(|setback| setback.put_off(&context, job));
    drop(healing);
    let took = started.elapsed();
    match context.store.settle(vec![(job, next)]).await {
        Ok(()) => drop(context.tally.worked_off.inc_by(next.is_none().into())),
        // The job is still ready, and would be taken again at once.
        Err(_) => sleep(TICK).await,
    }
    // Clients get at least half of the time.
    if context.tally.clients.get() > 0 {
        sleep(took.min(TICK)).await;
    }
    job.id
}
