//! A member's check of new sectors, and of each replica on its way to a sector.
//!
//! A replica goes to the first of its candidates that takes it. A candidate that can be reached is passed over only after
//! the member itself has given it the data. So neither an owner nor the last holder can make an honest sector fail.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use floe_chain::insurance::{ReplicaId, SectorId, SectorState, Transfer, TransferKind};
use floe_codec::seal::{Question, Tree, Word};
use floe_p2p::{PeerError, ReplicaStatus};
use floe_proto::PeerKey;
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep, timeout},
};

use super::{
    InsuranceDriver, View,
    peers::{Slot, retry},
    sources::Segment,
};
use crate::runtime::supervisor;

/// The least and the most time between two questions to a candidate.
const POLL: (Duration, Duration) = (Duration::from_millis(40), Duration::from_secs(10));
/// The first and the longest pause after a check has come to nothing. It doubles in between.
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(600));
/// After each such time, and a second more for each MiB, twice as many members give a candidate the data that it lacks.
const RELAY_TURN: Duration = Duration::from_secs(2);
/// How long a candidate may refuse a replica, since its view of the chain may be behind.
const LAG: Duration = Duration::from_secs(60);
/// Until a replica of a pending file has arrived, only this many are asked for. So a file that is never uploaded costs little.
const FIRST_REPLICAS: usize = 4;

/// What a task checks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Sector(SectorId),
    Replica(ReplicaId),
}

type Candidates = Vec<(u8, SectorId)>;

pub(super) async fn run(driver: &Arc<InsuranceDriver>) {
    let (mut views, mut observed, mut ticks) =
        (driver.state.view.subscribe(), driver.state.observed.subscribe(), driver.index.clock());
    let (mut tasks, mut running) =
        (JoinSet::<()>::new(), BTreeMap::<Subject, (Candidates, AbortHandle)>::new());
    // A sector's root is fixed, and so are its samples. Asking again then gives a false sector no further chance.
    let salt: Word = rand::random();
    loop {
        views.mark_unchanged();
        observed.mark_unchanged();
        let (view, is_member) = (driver.view().await, driver.is_member());
        let mut wanted = if is_member { subjects(driver, &view) } else { BTreeMap::new() };
        running.retain(|subject, (candidates, task)| {
            let is_current = wanted.get(subject) == Some(candidates) && !task.is_finished();
            if is_current {
                wanted.remove(subject);
            } else {
                task.abort();
            }
            is_current
        });
        driver.state.observed.send_if_modified(|observed| {
            observed.busy.retain(|subject| running.contains_key(subject));
            observed.busy.extend(wanted.keys());
            observed.watched_at = Some(view.table.version());
            false
        });
        for (subject, candidates) in wanted {
            let (driver, view) = (driver.clone(), view.clone());
            let task = supervisor::spawn_in(&mut tasks, async move {
                match subject {
                    Subject::Sector(sector) => check_sector(&driver, &view, sector, salt).await,
                    Subject::Replica(replica) => {
                        // A task may last for hours, and must not keep an old table in memory for that long.
                        let transfer = view.transfers[&replica].clone();
                        drop(view);
                        Box::pin(follow(&driver, replica, transfer)).await
                    }
                }
            });
            running.insert(subject, (candidates, task));
        }
        drop(view);
        loop {
            tokio::select! {
                _ = views.changed() => break,
                _ = observed.changed() => break,
                Some(ended) = tasks.join_next() => drop(supervisor::output(ended)),
                _ = ticks.changed() => if driver.is_member() != is_member { break },
            }
        }
        sleep(POLL.0).await;
    }
}

/// What is still to be checked. It also forgets the results that no longer count.
fn subjects(driver: &InsuranceDriver, view: &View) -> BTreeMap<Subject, Candidates> {
    let mut wanted: BTreeMap<Subject, Candidates> = BTreeMap::new();
    driver.state.observed.send_if_modified(|observed| {
        let is_new = |id: &SectorId| {
            view.table.sectors.get(*id).is_some_and(|sector| {
                sector.standing == SectorState::Sealing && sector.root.is_some()
            })
        };
        observed.sealed.retain(is_new);
        observed.arrivals.retain(|replica, arrival| {
            view.transfers
                .get(replica)
                .is_some_and(|transfer| transfer.candidates.contains(arrival))
        });
        let new = view
            .table
            .sectors
            .iter()
            .map(|(id, _)| id)
            .filter(|id| is_new(id) && !observed.sealed.contains(id));
        wanted.extend(new.map(|id| (Subject::Sector(id), Vec::new())));
        for (replica, transfer) in
            view.transfers.iter().filter(|(replica, _)| !observed.arrivals.contains_key(replica))
        {
            let mut first = transfer.file.replicas(transfer.file.segments()).take(FIRST_REPLICAS);
            if transfer.kind != TransferKind::Upload
                || first.any(|one| one == *replica || observed.arrivals.contains_key(&one))
            {
                wanted.insert(Subject::Replica(*replica), transfer.candidates.clone());
            }
        }
        false
    });
    wanted
}

impl InsuranceDriver {
    /// Notes whether a check is making progress, or waits for something that may never come.
    fn set_busy(&self, subject: Subject, is_busy: bool) {
        self.state.observed.send_if_modified(|observed| {
            let _ = if is_busy {
                observed.busy.insert(subject)
            } else {
                observed.busy.remove(&subject)
            };
            false
        });
    }
}

async fn check_sector(driver: &InsuranceDriver, view: &View, sector: SectorId, salt: Word) {
    let (Some(peer), Some(claim)) =
        (view.peer_of(sector), view.table.sectors.capacity_claim(sector))
    else {
        return;
    };
    // The samples of one sector must tell nothing about those of the next.
    let (salt, mut pause) = (Tree::of(&[salt, claim.key]).root(), RETRY.0);
    loop {
        let slot = driver.state.peers.slot(peer, Slot::Question).await;
        match driver
            .unless_down(
                peer,
                driver.check(
                    &*driver.view().await,
                    (sector, ReplicaId(0)),
                    claim,
                    Question::Sealed,
                    salt,
                ),
            )
            .await
        {
            Ok(_) => {
                return driver
                    .state
                    .observed
                    .send_modify(|observed| _ = observed.sealed.insert(sector));
            }
            Err(error) => {
                tracing::debug!(%sector, %error, "a new sector has not proven its sealing")
            }
        }
        drop(slot);
        driver.set_busy(Subject::Sector(sector), false);
        sleep(pause).await;
        pause = RETRY.1.min(2 * pause);
    }
}

async fn follow(driver: &InsuranceDriver, replica: ReplicaId, transfer: Transfer) {
    let mut pause = RETRY.0;
    loop {
        for &(draw, sector) in &transfer.candidates {
            let Some(peer) = driver.view().await.peer_of(sector) else { continue };
            let Err(error) = (Candidate { driver, replica, transfer: &transfer, sector, peer })
                .until_held()
                .await
            else {
                return driver
                    .state
                    .observed
                    .send_modify(|observed| _ = observed.arrivals.insert(replica, (draw, sector)));
            };
            // The transfer may be over or have other candidates by now, or the sector may be flooded. Then it is not to blame.
            let is_open = |view: Arc<View>| {
                view.candidates(replica).any(|candidate| candidate == sector)
                    && !view.is_overloaded(sector)
            };
            if driver.refresh().await.is_ok_and(is_open) {
                tracing::debug!(%sector, %replica, %error, "a sector has not taken a replica");
                driver.state.observed.send_modify(|observed| _ = observed.blamed.insert(sector));
            }
        }
        driver.set_busy(Subject::Replica(replica), false);
        sleep(pause).await;
        pause = RETRY.1.min(2 * pause);
    }
}

/// A sector whose turn it is to take a replica.
struct Candidate<'a> {
    driver: &'a InsuranceDriver,
    replica: ReplicaId,
    transfer: &'a Transfer,
    sector: SectorId,
    peer: PeerKey,
}

impl Candidate<'_> {
    /// Waits until the sector has proven the replica, or has failed through its own fault.
    async fn until_held(&self) -> Result<(), PeerError> {
        let Self { driver, replica, sector, peer, .. } = *self;
        let (policy, len) = (*driver.view().await.policy(), self.transfer.file.segment_size);
        let (start, patience) = (Instant::now(), self.patience());
        let (mut last_change, mut working_since) =
            ((ReplicaStatus::Lacking, start), None::<Instant>);
        // The data is looked for some time after it is known to be somewhere. An owner may also have given it only to later
        // candidates, and those are tried at longer and longer intervals.
        let (mut next_search, mut pause) = (start + policy.window + patience, RETRY.0);
        let (mut has_source, mut has_data) = (false, false);
        loop {
            let slot = driver.state.peers.slot(peer, Slot::Question).await;
            let status =
                match driver.unless_down(peer, driver.ask_status(peer, sector, replica)).await {
                    Err(error) if error.reason().is_some() && start.elapsed() < LAG => {
                        drop(slot);
                        sleep(RETRY.0).await;
                        continue;
                    }
                    status => status?,
                };
            driver.set_busy(Subject::Replica(replica), status != ReplicaStatus::Lacking);
            let is_overdue = match status {
                ReplicaStatus::Held(_) => {
                    return driver
                        .unless_down(
                            peer,
                            driver.check_replica(&*driver.view().await, sector, replica),
                        )
                        .await;
                }
                ReplicaStatus::Working => {
                    working_since.get_or_insert_with(Instant::now).elapsed()
                        > policy.sealing_time(len)
                }
                ReplicaStatus::Lacking => true,
            };
            if !has_source
                && (self.transfer.kind != TransferKind::Upload || !self.arrived_copies().is_empty())
            {
                (has_source, next_search, pause) = (true, Instant::now() + patience, RETRY.0);
            }
            drop(slot);
            if is_overdue && has_data {
                return Err(PeerError::Silent);
            } else if is_overdue && Instant::now() >= next_search {
                has_data = self.give_data(policy.sealing_time(len)).await?;
                working_since.take_if(|_| has_data);
                (next_search, pause) = (Instant::now() + pause, RETRY.1.min(2 * pause));
            }
            last_change =
                if status == last_change.0 { last_change } else { (status, Instant::now()) };
            sleep((last_change.1.elapsed() / 4).clamp(POLL.0, POLL.1)).await;
        }
    }

    /// How long the member leaves it to the owner, and to the members before it, to give the sector the data.
    fn patience(&self) -> Duration {
        let (index, len) = (&self.driver.index, self.transfer.file.segment_size);
        let committee = index.committee();
        let rank = (index.seat(&committee).map_or(0, |seat| seat.0.into()) + self.replica.0)
            % committee.members().len() as u64;
        (RELAY_TURN + Duration::from_secs(len >> 20))
            * ((rank + 1).ilog2() + u32::from(self.transfer.kind == TransferKind::Upload))
    }

    /// The other replicas of the segment that have arrived, with their sectors.
    fn arrived_copies(&self) -> Vec<(ReplicaId, SectorId)> {
        let (file, observed) = (&self.transfer.file, self.driver.state.observed.borrow());
        let segment = file.segment_of(self.replica);
        file.replicas(segment..segment + 1)
            .filter_map(|copy| Some((copy, observed.arrivals.get(&copy)?.1)))
            .collect()
    }

    async fn find_data(&self) -> Option<Segment> {
        let Self { driver, replica, transfer, .. } = *self;
        let (view, file) = (driver.view().await, &transfer.file);
        let segment = file.segment_of(replica);
        if transfer.kind != TransferKind::Upload {
            return driver.fetch_segment(&view, file, segment, replica).await.ok();
        }
        let mut holders =
            Vec::from_iter(transfer.candidates.iter().map(|(_, sector)| (replica, *sector)));
        holders.extend(self.arrived_copies());
        driver.fetch_from(&view, file, segment, holders, replica).await
    }

    /// Gives the sector the segment within `allowed`, and says whether there was a source for that.
    async fn give_data(&self, allowed: Duration) -> Result<bool, PeerError> {
        let Self { driver, replica, peer, .. } = *self;
        let _slot = driver.state.peers.slot(peer, Slot::Upload).await;
        let Some(Segment { data, .. }) = self.find_data().await else { return Ok(false) };
        driver.set_busy(Subject::Replica(replica), true);
        let outcome = match peer == driver.peer {
            true => driver.deliver(&self.transfer.file, replica, data).map_err(PeerError::Refused),
            false => {
                let sending = retry(|| {
                    driver.network.send_segment_content(peer.peer_id(), replica.0, &data, drop)
                });
                timeout(allowed, sending).await.unwrap_or(Err(PeerError::Silent))
            }
        };
        match outcome {
            // This node's own disk has failed.
            Err(PeerError::Spill(_)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}
