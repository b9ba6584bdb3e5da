//! What a member has observed, its signed reports of that, and its signature on the decisions that follow from reports.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use floe_chain::insurance::{Counters, Decision, ReplicaId, SectorId, SectorState, TransferKind};
use floe_challenge::{Agreed, CoinKey, MAX_ENTRIES, Reports, coin_id, sign_report};
use floe_codec::seal::Word;
use floe_p2p::compute;
use floe_proto::{
    Committee, Epoch, Signature,
    wire::{self, Agenda, Assignment, Findings, Placement, Reason, Refusal},
};
use tokio::time::Instant;

use super::{InsuranceDriver, View, audit::Failures, lock, transfers::Subject};

/// The most files that one decision gives their seeds.
const MAX_SEEDED: u64 = 128;
/// About the most bytes of placements in a report. The rest wait for the next decision.
const MAX_DRAWS: usize = 16 << 10;
/// For this long after it has signed a round's list, a member signs nothing else until that list is on the chain. Otherwise
/// one member could keep making the list void with decisions of its own.
const LIST_PRIORITY: Duration = Duration::from_secs(120);
/// A member that has the key signs a decision without a coin only once it has offered its shares for this long.
const COIN_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Observations {
    /// The key and the root of each replica whose sealing a sector has proven.
    pub(super) roots: BTreeMap<(SectorId, ReplicaId), (Word, Word)>,
    /// The new sectors that have proven their sealing.
    pub(super) sealed: BTreeSet<SectorId>,
    /// The candidate that has taken each replica, with the number of its draw.
    pub(super) arrivals: BTreeMap<ReplicaId, (u8, SectorId)>,
    /// The sectors that have not taken a replica since the last round began.
    pub(super) blamed: BTreeSet<SectorId>,
    /// The last round whose sectors have been checked, and those that have failed.
    pub(super) audit: Option<(u32, Failures)>,
    /// The checks that are making progress, and the version of the table for which they were begun.
    pub(super) busy: BTreeSet<Subject>,
    pub(super) watched_at: Option<u64>,
}

/// What a member remembers of the decisions that are being made.
#[derive(Default)]
pub(super) struct Turns {
    /// The last coins, for a round and for files, of which it has offered its shares. Each has the time of the first offer.
    offered: [Option<([u8; 32], Instant)>; 2],
    /// The last file that had its seed when the member first reported on the next ones, and the last file that it knew then.
    /// A later file may have been added with knowledge of the coin, and so has to wait for another.
    seeding: Option<(u64, u64)>,
    /// The last round whose list it has signed, and when.
    listed: Option<(u32, Instant)>,
    /// The serial number and the round of the last proposal that it has signed, and when it first signed one with those.
    pub(super) signed: Option<((u64, u32), Instant)>,
    /// The business on which it has last failed to get a decision.
    pub(super) fruitless: Option<Business>,
}

/// The agendas that a member would propose, in order, and its findings for the first.
pub(super) type Business = (Vec<Agenda>, Findings);

impl Turns {
    /// The last file that the next decision may give a seed.
    fn last_to_seed(&self, counters: Counters) -> u64 {
        let fixed =
            self.seeding.filter(|(seeded, _)| *seeded == counters.seeded).map(|(_, last)| last);
        fixed
            .unwrap_or(u64::MAX)
            .min(counters.files)
            .min(counters.seeded.saturating_add(MAX_SEEDED))
    }
}

impl Observations {
    fn failures_in(&self, round: u32) -> Option<&Failures> {
        self.audit.as_ref().filter(|(checked, _)| *checked == round).map(|(_, failures)| failures)
    }

    pub(super) fn awaits_audit(&self, view: &View) -> bool {
        view.table.counters.judged < view.round() && self.failures_in(view.round()).is_none()
    }

    /// The failures of a round that still count. A duty may have ended while the sector was being checked.
    fn failed(&self, view: &View, round: u32) -> Vec<Assignment> {
        let (table, mut entries) = (&view.table, Vec::new());
        let is_unlisted = |id: SectorId| {
            table
                .sectors
                .get(id)
                .is_some_and(|sector| sector.is_serving() && sector.listed_in != round)
        };
        for (&sector, failure) in
            self.failures_in(round).into_iter().flatten().filter(|(id, _)| is_unlisted(**id))
        {
            let mut replicas = Vec::from_iter(
                failure
                    .replicas
                    .iter()
                    .copied()
                    .filter(|replica| table.is_liable(sector, *replica)),
            );
            if !replicas.iter().all(|replica| view.ends_soon(*replica)) {
                replicas.retain(|replica| !view.ends_soon(*replica));
            }
            let lacks_capacity =
                failure.units.is_some_and(|units| units <= table.owed_units(sector));
            if entries.len() < 5 * MAX_ENTRIES
                && (failure.is_absent || lacks_capacity || !replicas.is_empty())
            {
                entries.extend(
                    [0].into_iter()
                        .chain(replicas.iter().map(|replica| replica.0))
                        .map(|replica| Assignment { sector: sector.0, replica }),
                );
            }
        }
        entries
    }

    /// What the member would report. The moves by chance go with a round's list, so that they take no transaction more.
    fn findings(&self, view: &View, round: u32) -> Findings {
        let (table, mut findings, mut draws) = (&view.table, Findings::default(), 0);
        for (replica, (draw, sector)) in &self.arrivals {
            let Some(transfer) = view
                .transfers
                .get(replica)
                .filter(|transfer| transfer.candidates.contains(&(*draw, *sector)))
            else {
                continue;
            };
            let mut replicas = transfer.file.replicas(transfer.file.segments()).peekable();
            if transfer.kind == TransferKind::Repair
                || (transfer.kind == TransferKind::Refresh && round != 0)
            {
                findings.moved.push(Assignment { sector: sector.0, replica: replica.0 });
            } else if transfer.kind == TransferKind::Upload
                && replicas.peek() == Some(replica)
                && draws < MAX_DRAWS
            {
                let arrived = |replica: ReplicaId| {
                    self.arrivals
                        .get(&replica)
                        .filter(|(_, sector)| view.candidates(replica).any(|one| one == *sector))
                        .map(|(draw, _)| *draw)
                };
                let placed: Option<Bytes> = replicas.map(arrived).collect();
                draws += placed.as_ref().map_or(0, Bytes::len);
                findings
                    .placed
                    .extend(placed.map(|draws| Placement { file: transfer.file.id.0, draws }));
            }
        }
        findings.moved.truncate(MAX_ENTRIES);
        findings.placed.truncate(MAX_ENTRIES);
        let is_sealing = |id: &&SectorId| {
            table.sectors.get(**id).is_some_and(|sector| sector.standing == SectorState::Sealing)
        };
        let drained = table.sectors.iter().filter(|(id, sector)| {
            sector.may_close(view.round()) && table.replicas_of(*id).is_empty()
        });
        let may_name_lost = !table.status.is_busy && view.round() >= table.counters.suspects_from;
        Findings {
            activated: self
                .sealed
                .iter()
                .filter(is_sealing)
                .map(|id| id.0)
                .take(MAX_ENTRIES)
                .collect(),
            drained: drained.map(|(id, _)| id.0).take(MAX_ENTRIES).collect(),
            abandoned: view.abandoned.iter().map(|id| id.0).take(MAX_ENTRIES).collect(),
            // While the contract is busy, it may be looking at these files already.
            lost: view
                .lost
                .iter()
                .filter(|_| may_name_lost)
                .map(|id| id.0)
                .take(MAX_ENTRIES)
                .collect(),
            failed: self.failed(view, round),
            ..findings
        }
    }
}

/// The decision that follows from a quorum's reports, unless that would change nothing.
pub(super) fn decision_of(agenda: Agenda, agreed: Agreed, coin: Word) -> Option<Decision> {
    let Agreed { findings, is_last } = agreed;
    (agenda.round != 0 || agenda.seeded_up_to != 0 || findings != Findings::default())
        .then_some(Decision { agenda, findings, is_last, coin })
}

impl InsuranceDriver {
    /// What the member would have decided now.
    pub(super) fn business(&self, view: &View) -> Business {
        let (counters, observed) = (view.table.counters, self.state.observed.borrow());
        let plain = Agenda {
            epoch: self.index.committee().epoch().0,
            serial: counters.decisions,
            ..Agenda::default()
        };
        let round = if counters.judged < view.round() && !observed.awaits_audit(view) {
            view.round()
        } else {
            0
        };
        let (findings, mut agendas) = (observed.findings(view, round), Vec::new());
        agendas.extend((round != 0).then_some(Agenda { round, ..plain }));
        if counters.seeded < counters.files {
            agendas.push(Agenda {
                seeded_up_to: lock(&self.state.turns).last_to_seed(counters),
                ..plain
            });
        } else if findings != Findings::default() {
            agendas.push(plain);
        }
        (agendas, findings)
    }

    /// Whether the member has checked all that it can, and has no business on which it could still get a decision.
    pub(super) fn is_idle_member(&self, view: &View) -> bool {
        let has_checked = {
            let observed = self.state.observed.borrow();
            observed.watched_at == Some(view.table.version())
                && observed.busy.is_empty()
                && !observed.awaits_audit(view)
        };
        has_checked && {
            let business = self.business(view);
            business.0.is_empty() || lock(&self.state.turns).fruitless == Some(business)
        }
    }

    /// The coin's key, if it is the one that the chain has fixed.
    pub(super) fn coin_key(&self) -> Option<Arc<CoinKey>> {
        let clock = self.index.state()?;
        clock.rounds?.key_fixed_at.filter(|time| *time <= self.index.now())?;
        self.challenges
            .keys
            .borrow()
            .clone()
            .filter(|(board, _)| *board == clock.round.board)
            .map(|(_, key)| key)
    }

    /// The committee and the view, if the agenda is one for the next decision.
    pub(crate) async fn check_agenda(
        &self,
        agenda: Agenda,
    ) -> Result<(Arc<Committee>, Arc<View>), Refusal> {
        let is_next = |view: &View| {
            let counters = view.table.counters;
            let has_files = agenda.seeded_up_to > counters.seeded
                && agenda.seeded_up_to <= lock(&self.state.turns).last_to_seed(counters);
            agenda.serial == counters.decisions
                && match (agenda.round, agenda.seeded_up_to) {
                    (0, 0) => true,
                    (0, _) => has_files,
                    (round, 0) => round == view.round() && counters.judged < round,
                    _ => false,
                }
        };
        let (view, committee) = (self.view_where(is_next).await?, self.index.committee());
        if committee.epoch() != Epoch(agenda.epoch) {
            self.index.expect_change();
        }
        let is_current = is_next(&view)
            && committee.epoch() == Epoch(agenda.epoch)
            && self.index.seat(&committee).is_some();
        is_current
            .then_some((committee, view))
            .ok_or_else(|| Refusal::new(Reason::WrongEpoch, "that is not its next decision"))
    }

    /// The member's signed findings, with its shares of the coin.
    pub(crate) async fn report(&self, agenda: Agenda) -> Result<wire::Report, Refusal> {
        let (committee, view) = self.check_agenda(agenda).await?;
        let busy = || Refusal::new(Reason::TryAgain, "it is still checking the sectors");
        if agenda.round != 0 && self.state.observed.borrow().awaits_audit(&view) {
            return Err(busy());
        }
        let (findings, seat) = (
            self.state.observed.borrow().findings(&view, agenda.round),
            self.index.seat(&committee).ok_or_else(busy)?,
        );
        let (key, counters) = (self.key.clone(), view.table.counters);
        let coin = coin_id(&agenda, counters.seeded).zip(self.coin_key());
        if let Some((id, _)) = coin {
            let mut turns = lock(&self.state.turns);
            let offered = &mut turns.offered[usize::from(agenda.round == 0)];
            *offered = offered.filter(|(known, _)| *known == id).or(Some((id, Instant::now())));
            if agenda.seeded_up_to != 0 {
                turns.seeding = Some((counters.seeded, turns.last_to_seed(counters)));
            }
        }
        Ok(compute(move || wire::Report {
            shares: coin
                .map(|(id, coin_key)| coin_key.shares(&coin_key.scheme(&committee, id)))
                .unwrap_or_default(),
            ..sign_report(&committee, seat, &key, &agenda, &findings)
        })
        .await)
    }

    /// Works out the decision from a leader's reports, and signs it. The agenda has been checked against the view.
    pub(crate) async fn sign_proposal(
        &self,
        (committee, view): (Arc<Committee>, Arc<View>),
        agenda: Agenda,
        sent: Vec<wire::Report>,
        proof: Bytes,
    ) -> Result<Signature, Refusal> {
        let bad = |what: &str| Refusal::new(Reason::BadData, what);
        let (key, counters) = (self.key.clone(), view.table.counters);
        let coin = coin_id(&agenda, counters.seeded).zip(self.coin_key());
        let (offered, listed) = {
            let turns = lock(&self.state.turns);
            (
                turns
                    .offered
                    .into_iter()
                    .flatten()
                    .find(|(known, _)| coin.as_ref().is_some_and(|(id, _)| id == known))
                    .map(|(_, since)| since),
                turns.listed,
            )
        };
        if agenda.round == 0
            && listed.is_some_and(|(round, at)| {
                round == view.round() && counters.judged < round && at.elapsed() < LIST_PRIORITY
            })
        {
            return Err(Refusal::new(Reason::TryAgain, "the round's list goes first"));
        }
        if proof.is_empty()
            && coin.is_some()
            && offered.is_none_or(|since| since.elapsed() < COIN_TIMEOUT)
        {
            return Err(bad("the decision needs a coin"));
        }
        let signature = compute(move || {
            let mut reports = Reports::new(agenda);
            sent.into_iter()
                .try_for_each(|report| reports.add(&committee, report))
                .map_err(|_| bad("a report is false"))?;
            let verify = |(id, coin_key): ([u8; 32], Arc<CoinKey>)| {
                coin_key.scheme(&committee, id).verify(&proof)
            };
            let coin = if proof.is_empty() {
                Word::default()
            } else {
                coin.and_then(verify).ok_or_else(|| bad("it can't verify the coin"))?.coin().0
            };
            let decision =
                reports.agreed(&committee).and_then(|agreed| decision_of(agenda, agreed, coin));
            Ok(key.sign(
                committee.domain(),
                &decision.ok_or_else(|| bad("nothing follows from the reports"))?.statement(),
            ))
        });
        let signature = signature.await?;
        let (mut turns, subject) = (lock(&self.state.turns), (agenda.serial, agenda.round));
        if agenda.round != 0 {
            turns.listed = Some((agenda.round, Instant::now()));
        }
        // A proposal of a round's list is not forgotten for another, or a member could renew the wait by taking turns.
        turns.signed =
            turns.signed.filter(|(known, _)| *known >= subject).or(Some((subject, Instant::now())));
        self.inbox.wake.notify_one();
        Ok(signature)
    }
}
