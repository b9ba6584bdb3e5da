//! A member's check of every sector in a proof round.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use floe_chain::insurance::{ReplicaId, SectorId};
use floe_codec::seal::{Question, Tree};
use floe_p2p::PeerError;
use floe_proto::{PeerKey, U256};
use futures::{StreamExt as _, stream};
use rand::seq::SliceRandom as _;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{InsuranceDriver, View};

/// The providers that are checked at once, and the checks that run at once with each.
const CONCURRENT: (usize, usize) = (128, 4);
/// How long a provider that was not on the last list is dialled, and the pause between two tries. That outlasts a restart.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(1));
/// All of a provider's proofs may take this many windows and this much more for each, up to a quarter of a round.
const BUDGET: (u32, Duration) = (30, Duration::from_millis(500));
/// The most replicas that a member names for one sector.
const MAX_NAMED: usize = 4;

/// How a sector has failed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Failure {
    /// The first replicas that it has not proven.
    pub(super) replicas: Vec<ReplicaId>,
    /// The number of capacity replicas that it was asked for and has not proven.
    pub(super) units: Option<u64>,
    /// Whether it has not answered in time, or has not taken a replica.
    pub(super) is_absent: bool,
}

pub(super) type Failures = BTreeMap<SectorId, Failure>;

pub(super) async fn run(driver: &Arc<InsuranceDriver>) {
    let (mut views, mut ticks) = (driver.state.view.subscribe(), driver.index.clock());
    loop {
        let view = driver.view().await;
        let round = view.round();
        if driver.is_member() && driver.state.observed.borrow().awaits_audit(&view) {
            let declined =
                view.table.sectors.iter().filter(|(_, sector)| sector.declined_before == round);
            let mut failures = Failures::new();
            driver.state.observed.send_modify(|observed| {
                observed.roots.retain(|(sector, replica), _| {
                    view.keepers(*replica).any(|keeper| keeper == *sector)
                });
                observed.blamed.extend(declined.map(|(id, _)| id));
                failures.extend(
                    std::mem::take(&mut observed.blamed)
                        .into_iter()
                        .map(|sector| (sector, Failure { is_absent: true, ..Failure::default() })),
                );
            });
            // What has not been checked by the middle of the round passes, since that may be this node's fault.
            tokio::select! {
                _ = timeout(view.policy().period / 2, check_all(driver, &view, &mut failures)) => {}
                _ = views.wait_for(|now| now.as_ref().is_some_and(|now| now.round() != round || now.table.counters.judged >= round)) => continue,
            }
            driver.state.observed.send_modify(|observed| observed.audit = Some((round, failures)));
        }
        tokio::select! {
            _ = views.changed() => {}
            _ = ticks.changed() => {}
        }
    }
}

async fn check_all(driver: &InsuranceDriver, view: &View, failures: &mut Failures) {
    let mut providers: HashMap<PeerKey, Vec<SectorId>> = HashMap::new();
    for (id, sector) in view.table.sectors.iter().filter(|(_, sector)| sector.is_serving()) {
        providers.entry(sector.peer).or_default().push(id);
    }
    // Each member has an order of its own, so that they don't all ask the same provider at once.
    let mut providers = Vec::from_iter(providers);
    providers.shuffle(&mut rand::rng());
    let checks = Vec::from_iter(
        providers.into_iter().map(|(peer, sectors)| check_provider(driver, view, peer, sectors)),
    );
    let mut results = stream::iter(checks).buffer_unordered(CONCURRENT.0);
    while let Some(found) = results.next().await {
        for (sector, failure) in found {
            let is_absent = failure.is_absent || failures.contains_key(&sector);
            failures.insert(sector, Failure { is_absent, ..failure });
        }
    }
}

/// What a sector is asked to prove: a replica, or this many of its capacity replicas.
#[derive(Debug, Clone, Copy)]
enum Check {
    Replica(ReplicaId),
    Capacity(u64),
}

/// A sector's checks, in the order in which all members make them, so that they name the same replicas. Those whose files
/// outlast a dispute come first. The rest of the order changes with each round's seed.
fn checks_of(view: &View, sector: SectorId) -> impl Iterator<Item = (SectorId, Check)> + use<> {
    let (mut replicas, seed) =
        (view.table.replicas_of(sector).to_vec(), view.table.status.seed.unwrap_or_default().0);
    replicas.sort_by_cached_key(|replica| {
        (view.ends_soon(*replica), Tree::of(&[seed, U256::from(replica.0).to_be_bytes()]).root())
    });
    let capacity =
        Some(view.table.owed_units(sector)).filter(|units| *units > 0).map(Check::Capacity);
    replicas.into_iter().map(Check::Replica).chain(capacity).map(move |check| (sector, check))
}

fn note_failure(failures: &mut Failures, sector: SectorId, check: Check, is_absent: bool) {
    let failure = failures.entry(sector).or_default();
    failure.is_absent |= is_absent;
    match check {
        Check::Replica(replica) if failure.replicas.len() < MAX_NAMED => {
            failure.replicas.push(replica)
        }
        Check::Replica(_) => {}
        Check::Capacity(units) => failure.units = Some(units),
    }
}

/// The shares of the time budget that a check gets. It gets more if the replica's sealing has to be proven too.
fn weight(driver: &InsuranceDriver, (sector, check): (SectorId, Check)) -> u32 {
    let is_new = matches!(check, Check::Replica(replica) if !driver.state.observed.borrow().roots.contains_key(&(sector, replica)));
    if is_new { 10 } else { 1 }
}

/// Whether a provider can be reached, soon or after a restart.
async fn is_up(driver: &InsuranceDriver, view: &View, peer: PeerKey, sectors: &[SectorId]) -> bool {
    let was_listed = |id: &SectorId| {
        view.table
            .sectors
            .get(*id)
            .is_some_and(|sector| sector.listed_in != 0 && sector.listed_in + 1 >= view.round())
    };
    let (start, is_patient) = (Instant::now(), !sectors.iter().all(was_listed));
    while driver.reach(peer).await.is_err() {
        if !is_patient || start.elapsed() > PATIENCE.0 {
            return false;
        }
        sleep(PATIENCE.1).await;
    }
    true
}

async fn run_check(
    driver: &InsuranceDriver,
    view: &View,
    sector: SectorId,
    check: Check,
) -> Result<(), PeerError> {
    match (check, view.table.sectors.capacity_claim(sector)) {
        (Check::Replica(replica), _) => driver.check_replica(view, sector, replica).await,
        (Check::Capacity(units), Some(claim)) => driver
            .check(view, (sector, ReplicaId(0)), claim, Question::Held(units), rand::random())
            .await
            .map(drop),
        (Check::Capacity(_), None) => Ok(()),
    }
}

/// Checks all sectors of one node. What it has not proven when it has fallen silent, or has run out of time, has failed.
async fn check_provider(
    driver: &InsuranceDriver,
    view: &View,
    peer: PeerKey,
    sectors: Vec<SectorId>,
) -> Failures {
    let checks = Vec::from_iter(sectors.iter().flat_map(|sector| checks_of(view, *sector)));
    let (policy, mut failures, mut done, mut silences) = (view.policy(), Failures::new(), 0, 0);
    if is_up(driver, view, peer, &sectors).await {
        let count = checks.iter().map(|check| weight(driver, *check)).sum::<u32>();
        let deadline =
            Instant::now() + (policy.window * BUDGET.0 + BUDGET.1 * count).min(policy.period / 4);
        let run =
            |(sector, check): (SectorId, Check)| Box::pin(run_check(driver, view, sector, check));
        let mut outcomes = stream::iter(checks.clone()).map(run).buffered(CONCURRENT.1);
        while silences < CONCURRENT.1
            && let Ok(Some(outcome)) = timeout_at(deadline, outcomes.next()).await
        {
            let (sector, check) = checks[done];
            let is_silent = matches!(outcome, Err(PeerError::Silent | PeerError::Unreachable));
            (done, silences) = (done + 1, if is_silent { silences + 1 } else { 0 });
            if let Err(error) = outcome {
                tracing::debug!(%sector, ?check, %error, "a sector has failed a check");
                note_failure(&mut failures, sector, check, is_silent);
            }
        }
    }
    checks[done..]
        .iter()
        .for_each(|(sector, check)| note_failure(&mut failures, *sector, *check, true));
    failures
}
