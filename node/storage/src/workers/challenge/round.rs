//! A member's part in one round that the members hold among themselves: the coin, its commitment, and its evidence.
//! None of it waits for the chain.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use floe_challenge::{
    CoinKey, CoinProof, Combiner, Commitments, Manifest, Population, Probe, Ranking, Standing,
    collectors,
};
use floe_codec::BlobId;
use floe_p2p::{PeerError, compute};
use floe_proto::{
    PeerId, Schedule, Seat, Seats, Statement, StorageCertificate,
    wire::{self, Outcome},
};
use futures::{StreamExt as _, future::join_all, stream};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::{ActiveRound, RoundProgress, RoundStep, epoch::EpochContext, shared::when_set};
use crate::store::DbError;
use crate::workers::signatures;

/// The pause before a member that has failed to answer is asked again.
const RETRY: Duration = Duration::from_millis(500);
/// Blobs whose evidence is made at once.
const AT_ONCE: usize = 4;
const PAGE: usize = 4096;
/// How often one witness gets the evidence. It could otherwise fill the node's link by asking again and again.
const MAX_SENDS: u32 = 3;

struct Round<'a> {
    epoch: &'a EpochContext<'a>,
    shared: Arc<ActiveRound>,
}

/// Takes part in the round with this number if that is held, and returns at its deadline.
pub(super) async fn run(epoch: &EpochContext<'_>, number: u8) {
    let (driver, schedule) = (epoch.driver, epoch.schedule);
    let start = schedule.start(number);
    driver.index.until(start.saturating_sub(schedule.lead())).await;
    tokio::select! {
        biased;
        () = driver.index.until(schedule.deadline(start)) => {}
        () = Box::pin(take_part(epoch, number, start)) => {}
    }
    driver.state.rounds.send_modify(|rounds| rounds.retain(|round| round.start != start));
}

/// It never returns, since other members need the node as their witness after it has passed.
async fn take_part(epoch: &EpochContext<'_>, number: u8, start: u64) {
    let (driver, committee) = (epoch.driver, epoch.committee.clone());
    epoch.rounds_when(|rounds| rounds.is_held(start)).await;
    driver.state.progress.send_modify(|old| {
        *old = RoundProgress {
            start,
            checks_for: old.checks_for,
            checks_left: old.checks_left,
            ..Default::default()
        };
    });
    epoch.outcomes.send_modify(|all| _ = all.insert(number, Outcome::NoKey));
    let key = final_key(epoch).await;
    let seated = committee.clone();
    let (shares, scheme) = compute(move || {
        let scheme = key.scheme(&seated, Schedule::round_id(number));
        (key.shares(&scheme), scheme)
    })
    .await;
    let shared = Arc::new(ActiveRound {
        committee,
        number,
        start,
        gate_end: epoch.schedule.gate(start).end,
        scheme,
        shares: watch::Sender::default(),
        coin: watch::Sender::default(),
        commitments: watch::Sender::default(),
        ranking: watch::Sender::default(),
        has_listed: false.into(),
    });
    driver.state.rounds.send_modify(|rounds| rounds.push(shared.clone()));
    Box::pin(Round { epoch, shared }.hold(shares)).await;
    std::future::pending().await
}

/// Waits until the node has the key that follows from all the notices on the chain.
async fn final_key(epoch: &EpochContext<'_>) -> Arc<CoinKey> {
    let mut keys = epoch.keys.subscribe();
    loop {
        let board = epoch.driver.index.state().map(|clock| clock.round.board);
        if let Some((_, key)) =
            keys.borrow_and_update().clone().filter(|(known, _)| Some(*known) == board)
        {
            return key;
        }
        let _ = tokio::time::timeout(RETRY, keys.changed()).await;
    }
}

impl Round<'_> {
    fn note(&self, step: RoundStep, outcome: Outcome) {
        self.epoch.outcomes.send_modify(|all| _ = all.insert(self.shared.number, outcome));
        self.epoch.driver.state.update_progress(self.shared.start, |progress| progress.step = step);
    }

    async fn hold(&self, shares: Bytes) {
        let (driver, shared) = (self.epoch.driver, &self.shared);
        let prepare = async {
            let listed = self.list_blobs().await;
            self.note(RoundStep::Prepared, Outcome::NoCoin);
            listed
        };
        let (population, (proof, paused_at)) =
            tokio::join!(prepare, Box::pin(self.obtain_coin(shares)));
        self.note(RoundStep::Prepared, Outcome::Late);
        driver.metrics.is_lacking.set(0);
        driver
            .index
            .gate
            .send_modify(|gate| gate.set_coin(shared.start, proof.coin(), population.clone()));
        let resumed_at = (!population.is_all_drawn()).then(Instant::now);
        let (ranking, blobs) = compute(move || {
            let ranking = Ranking::draw(proof.coin(), &population);
            let blobs = ranking.challenged();
            (Arc::new(ranking), blobs)
        })
        .await;
        driver.index.gate.send_modify(|gate| {
            gate.withhold(shared.start, blobs, shared.committee.seats().collect())
        });
        shared.ranking.send_replace(Some(ranking.clone()));
        let paused = paused_at.map_or(0, |since| {
            (resumed_at.unwrap_or_else(Instant::now) - since).as_millis() as u64
        });
        driver.state.update_progress(shared.start, |progress| progress.paused_millis = paused);
        tokio::join!(Box::pin(self.prove(proof, ranking)), self.release_blobs());
    }

    /// The blobs that the node knows or stores.
    async fn list_blobs(&self) -> Arc<Population> {
        let (driver, mut blobs) = (self.epoch.driver, Vec::new());
        let cutoff = self.shared.start.saturating_sub(self.epoch.schedule.notice());
        let last_try = self.shared.start.saturating_sub(self.epoch.schedule.lead() / 2);
        // A node that has just started may still be building its index, and can be no witness without that.
        let live = loop {
            match driver.index.live_blobs(&self.shared.committee, cutoff, &mut blobs).await {
                Err(_) if driver.index.now() < last_try => blobs.clear(),
                listed => break listed,
            }
            tokio::time::sleep(RETRY).await;
        };
        self.shared.has_listed.store(live.is_ok(), Relaxed);
        // It still shows what it has listed, which may be enough.
        if let Err(error) = live.and(self.add_unlisted(&mut blobs).await) {
            driver
                .metrics
                .note_error(format_args!("can't list all blobs for a challenge: {error}"));
        }
        let committee = self.shared.committee.clone();
        let most = driver.index.sample_size_in(committee.epoch()).await;
        compute(move || Population::new(committee, most, blobs.into_iter()).into()).await
    }

    async fn add_unlisted(&self, blobs: &mut Vec<(BlobId, u64, Standing)>) -> Result<(), DbError> {
        let (store, mut sorted) = (&self.epoch.driver.store, std::mem::take(blobs));
        *blobs = compute(move || {
            sorted.sort_unstable_by_key(|(id, ..)| id.0);
            sorted
        })
        .await;
        let (live, mut ids) = (blobs.len(), store.ids_after(None, PAGE).await?);
        while let Some(&last) = ids.last() {
            ids.retain(|id| blobs[..live].binary_search_by_key(&id.0, |(id, ..)| id.0).is_err());
            for (id, holding) in ids.iter().zip(store.holdings(ids.clone()).await?) {
                blobs.extend(holding.map(|held| (*id, held.layout.blob_len(), Standing::Unlisted)));
            }
            ids = store.ids_after(Some(last), PAGE).await?;
        }
        Ok(())
    }

    /// Returns the coin, and when the node stopped serving for it. It need not stop if the others are quicker.
    async fn obtain_coin(&self, shares: Bytes) -> (CoinProof, Option<Instant>) {
        let (index, shared) = (&self.epoch.driver.index, &self.shared);
        tokio::select! {
            () = index.until(self.epoch.schedule.gate(shared.start).start) => {}
            _ = when_set(&shared.coin) => {}
        }
        self.enter().await;
        let mut paused_at: Option<Instant> = None;
        let reveal = async {
            index.until(shared.start).await;
            index.gate.send_modify(|gate| gate.pause(shared.start));
            paused_at = Some(Instant::now());
            self.send_shares(shares).await;
        };
        let proof = tokio::select! {
            biased;
            proof = when_set(&shared.coin) => proof,
            _ = async { tokio::join!(reveal, self.combine()) } => when_set(&shared.coin).await,
        };
        (proof, paused_at)
    }

    /// Saves that the node takes part, so that it keeps its promises after a restart.
    async fn enter(&self) {
        let (driver, shared, mut has_restarted) = (self.epoch.driver, &self.shared, false);
        driver.index.gate.send_modify(|gate| has_restarted = gate.enter(shared.start));
        if let Err(error) = driver.index.save_timetable(&driver.store).await {
            tracing::warn!(%error, "a restart may end this node's pause early");
        }
        let deadline =
            Some(self.epoch.schedule.commit_deadline(shared.start)).filter(|_| !has_restarted);
        let commitments = Commitments::new(shared.committee.clone(), self.epoch.seat, deadline);
        shared.commitments.send_replace(Some(commitments));
    }

    /// Gives the node's shares to more and more members, until one answers with the coin.
    async fn send_shares(&self, shares: Bytes) {
        let (network, shared, own) = (&self.epoch.driver.network, &self.shared, self.epoch.seat);
        let committee = &shared.committee;
        shared.add_shares(own, shares.clone());
        let request =
            wire::CoinShares { epoch: committee.epoch().0, round: shared.number.into(), shares };
        let ask = async |(delay, seat): (Duration, Seat)| {
            sleep(delay).await;
            loop {
                if let Ok(coin) = network.coin(committee.peer_id(seat), request.clone()).await
                    && shared.accept_coin(coin).await
                {
                    return;
                }
                sleep(RETRY).await;
            }
        };
        let is_connected =
            |seat: Seat| seat == own || network.is_connected(committee.peer_id(seat));
        let order = collectors(committee, shared.number, is_connected).into_iter();
        join_all(order.filter(|(_, seat)| *seat != own).map(ask)).await;
    }

    /// Combines the shares that members send to this node, once those are enough.
    async fn combine(&self) {
        let (mut received, mut combiner) = (self.shared.shares.subscribe(), Combiner::default());
        received.mark_changed();
        while received.changed().await.is_ok() {
            let (shared, shares) = (self.shared.clone(), received.borrow_and_update().clone());
            if shared.committee.weight(shares.keys().copied()) < shared.committee.shards().quorum()
            {
                continue;
            }
            let proof: Option<CoinProof>;
            (proof, combiner) = compute(move || {
                (combiner.combine(&shared.scheme, &shared.committee, &shares), combiner)
            })
            .await;
            if proof.is_some() {
                self.shared.coin.send_replace(proof);
            }
        }
    }

    fn released(&self) -> Seats {
        self.shared.commitments.borrow().as_ref().map(Commitments::released).unwrap_or_default()
    }

    /// Opens the gate for each member whose evidence is fixed, and returns when that holds for all.
    async fn release_blobs(&self) {
        let (shared, mut changes) = (&self.shared, self.shared.commitments.subscribe());
        changes.mark_changed();
        while changes.changed().await.is_ok() {
            let released = self.released();
            self.epoch.driver.index.gate.send_modify(|gate| gate.release(shared.start, released));
            if released == shared.committee.seats().collect() {
                return;
            }
        }
    }

    async fn prove(&self, proof: CoinProof, ranking: Arc<Ranking>) {
        let (driver, shared, seat) = (self.epoch.driver, &self.shared, self.epoch.seat);
        let (shown, demanded) =
            compute(move || (ranking.shown(seat), ranking.demanded(seat))).await;
        let evidence: Vec<(Probe, Bytes)> = stream::iter(shown)
            .map(|probe| self.evidence_for(probe))
            .buffered(AT_ONCE)
            .filter_map(std::future::ready)
            .collect()
            .await;
        let is_shown = |wanted: &Probe| evidence.iter().any(|(probe, _)| probe.id() == wanted.id());
        driver.metrics.is_lacking.set((!demanded.iter().all(is_shown)).into());
        let (manifest, evidence) = compute(move || {
            (
                Manifest::new(
                    proof.coin(),
                    evidence.iter().map(|(probe, bytes)| (probe.id(), bytes)),
                ),
                evidence,
            )
        })
        .await;
        self.note(RoundStep::Committed, Outcome::Late);
        let commit = async {
            tokio::select! {
                () = self.commit(proof, manifest.commitment()) => {}
                () = driver.index.until(shared.gate_end) => {}
            }
        };
        let reveal = async {
            // Evidence is made of slivers, so it is withheld for as long as any of them is.
            tokio::select! {
                () = self.release_blobs() => {}
                () = driver.index.until(shared.gate_end) => {}
            }
            let (sound, is_lacking) = self.check_evidence(evidence, &demanded).await;
            let outcome = match (is_lacking, self.released().has(seat)) {
                (true, _) => Outcome::Lacking,
                (false, false) => Outcome::Late,
                (false, true) => Outcome::Unsigned,
            };
            self.note(RoundStep::Committed, outcome);
            self.reveal(&manifest, &sound).await;
            self.note(RoundStep::Done, outcome);
        };
        tokio::join!(Box::pin(commit), Box::pin(reveal));
    }

    async fn evidence_for(&self, probe: Probe) -> Option<(Probe, Bytes)> {
        let (store, id, shards) = (&self.epoch.driver.store, probe.id(), probe.shards().to_vec());
        let stored = store.get(id, Some(probe.axis()), &shards).await.ok()?;
        let stored = Some(stored).filter(|stored| stored.len() == shards.len())?;
        let found = compute(move || {
            let slivers =
                Vec::from_iter(stored.iter().filter_map(|one| one.checked(id, probe.layout())));
            probe.answer_unchecked(&slivers).map(|bytes| (probe, bytes))
        })
        .await;
        if found.is_none() {
            store.discard(id, shards).await;
        }
        found
    }

    /// Returns the bytes of the evidence, and whether some that the node would demand itself is missing or wrong.
    /// It has all such blobs healed.
    async fn check_evidence(
        &self,
        evidence: Vec<(Probe, Bytes)>,
        demanded: &[Probe],
    ) -> (Vec<Bytes>, bool) {
        let driver = self.epoch.driver;
        let check = |(probe, bytes): (Probe, Bytes)| (probe.check(&bytes), probe, bytes);
        let checked: Vec<(bool, Probe, Bytes)> =
            compute(move || evidence.into_iter().map(check).collect()).await;
        for (_, probe, _) in checked.iter().filter(|(is_sound, ..)| !is_sound) {
            driver.store.discard(probe.id(), probe.shards().to_vec()).await;
        }
        let is_shown =
            |id: &BlobId| checked.iter().any(|(is_sound, probe, _)| *is_sound && probe.id() == *id);
        let lacking = Vec::from_iter(demanded.iter().map(Probe::id).filter(|id| !is_shown(id)));
        if let Some(id) = lacking.first() {
            driver
                .metrics
                .note_error(format_args!("can't answer the challenge: it lacks slivers of {id}"));
        }
        let is_lacking = !lacking.is_empty();
        // The healer may not know of them yet, if their entries were damaged.
        let _ = driver.store.queue_lacking(lacking, &driver.index.shards(), false).await;
        (checked.into_iter().map(|(.., bytes)| bytes).collect(), is_lacking)
    }

    /// Sends the commitment to every member, and follows which commitments each of them has.
    async fn commit(&self, proof: CoinProof, hash: [u8; 32]) {
        let (driver, shared, own) = (self.epoch.driver, &self.shared, self.epoch.seat);
        let (committee, epoch) = (&shared.committee, shared.committee.epoch().0);
        shared.record(&driver.state, driver.index.now(), own, hash);
        let request = wire::Commitment {
            epoch,
            round: shared.number.into(),
            coin: proof.to_bytes(),
            hash: hash.to_vec().into(),
        };
        let send = async |witness: Seat| {
            let on_recorded = |seats: &[u8]| {
                let seats = Seats::from_bitmap(committee, seats)?;
                shared.commitments.send_modify(|known| {
                    known.iter_mut().for_each(|known| known.handle_recorded(witness, seats))
                });
                Ok(())
            };
            while driver
                .network
                .commit(committee.peer_id(witness), request.clone(), on_recorded)
                .await
                .is_err()
            {
                sleep(RETRY).await;
            }
        };
        join_all(committee.seats().filter(|seat| *seat != own).map(send)).await;
    }

    /// Shows the evidence to members until a quorum has signed, and publishes that certificate.
    async fn reveal(&self, manifest: &Manifest, evidence: &[Bytes]) {
        let (epoch, shared, seat) = (self.epoch, &self.shared, self.epoch.seat);
        let (committee, number) = (&shared.committee, shared.number);
        if epoch.tally().await.passed(number).has(seat) {
            return;
        }
        let request = wire::Opening {
            epoch: committee.epoch().0,
            round: number.into(),
            manifest: manifest.bytes().clone(),
        };
        let statement =
            Statement::Kept { epoch: committee.epoch(), round: Schedule::round_id(number), seat };
        let sent: HashMap<PeerId, AtomicU32> =
            committee.peer_ids().map(|peer| (peer, 0.into())).collect();
        let ask = |peer: PeerId| {
            let count = &sent[&peer];
            let may_send = move || count.fetch_add(1, Relaxed) < MAX_SENDS;
            epoch.driver.network.open_commitment(peer, request.clone(), evidence, may_send)
        };
        let is_final = |error: &PeerError| {
            matches!(error, PeerError::Malformed(_))
                || error.reason() == Some(wire::Reason::BadData)
        };
        let signed = signatures::collect(
            (&epoch.driver.index, &epoch.driver.key),
            committee,
            statement,
            ask,
            is_final,
        )
        .await;
        if let Some(certificate) =
            signed.and_then(|signed| StorageCertificate::aggregate(committee, seat, &signed))
        {
            let took = epoch.driver.index.since(shared.start).as_millis() as u64;
            epoch
                .driver
                .state
                .update_progress(shared.start, |progress| progress.took_millis = took);
            epoch.publish(epoch.tally().await.of_certificate(number, &certificate)).await;
        }
    }
}
