//! The single round that an epoch has on a network of version 1, whose every step is a transaction.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use floe_chain::{BlobState, ChainError, EpochState};
use floe_challenge::{Coin, Duty, Participant, Probe, Sample};
use floe_codec::{Axis, BlobId};
use floe_p2p::compute;
use floe_proto::{
    DkgMessage, Epoch, PeerId, Post, Round, Seat, Statement, StorageCertificate, Topic,
    wire::{self, Outcome, gossip},
};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use tokio::{task::JoinSet, time::sleep};

use super::{ChallengeDriver, ChallengeError, Verdict, bulletin::BulletinBoard};
use crate::workers::signatures;
use crate::{runtime::supervisor, store::SavedChallenge};

/// Blobs whose evidence is made at once.
const AT_ONCE: usize = 2;
/// The pause after the chain has turned a call down, and after any other failure.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

/// An open round's ID, and the blobs that its sample is drawn from, with their lengths.
type Population = ([u8; 32], Vec<(BlobId, u64)>);

/// What a member keeps while its epoch's round is ahead or under way.
struct RoundState {
    seating: [u8; 32],
    /// It is `None` while it computes on another thread.
    participant: Option<Participant>,
    board: BulletinBoard,
    population: Option<Population>,
    scan: JoinSet<Result<Option<Population>, ChainError>>,
    /// The one transaction or proof that is under way. It runs apart, so that messages are still read.
    task: JoinSet<()>,
}

pub(super) async fn run(driver: Arc<ChallengeDriver>) {
    let (mut clock, mut state, mut counted) = (driver.index.clock(), None, Epoch(0));
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        let round = now.round;
        let is_due = !round.is_over()
            && round.end != 0
            && driver.index.now() >= round.timetable.dealing_time(0);
        if round.is_over() && round.id.is_some() && round.epoch > counted {
            counted = round.epoch;
            count(&driver, &round, state.as_ref()).await;
        }
        if state.take_if(|state: &mut RoundState| !is_due || state.seating != now.seating).is_some()
        {
            driver.state.payloads.send_replace(Default::default());
            driver.metrics.is_lacking.set(0);
            driver.metrics.dealings.set(0);
        }

        if is_due && state.is_none() {
            state = RoundState::new(&driver, now);
        }
        if let Some(state) = &mut state
            && let Err(error) = state.step(&driver, round).await
        {
            driver.metrics.note_error(format_args!("can't take part in the challenge: {error}"));
        }
    }
}

/// Notes how the node has done in a round that is over. `state` is missing if it has started since.
async fn count(driver: &ChallengeDriver, round: &Round, state: Option<&RoundState>) {
    let Some(seat) = driver.index.seat(&driver.index.committee()) else { return };
    let outcome = match state.and_then(|state| state.participant.as_ref()) {
        _ if round.passed.has(seat) => Outcome::Passed,
        None => Outcome::Offline,
        Some(own) if own.dealings() == 0 => Outcome::NoKey,
        Some(own) if own.coin().is_none() => Outcome::NoCoin,
        Some(_) if driver.metrics.is_lacking.get() > 0 => Outcome::Lacking,
        Some(_) => Outcome::Unsigned,
    };
    let verdict = match (round.counts, outcome) {
        (false, _) => Verdict::Void,
        (true, Outcome::Passed) => Verdict::Passed,
        (true, _) => Verdict::Failed,
    };
    driver.note_verdict(round.epoch, verdict);
    if driver.state.history().last().is_none_or(|last| last.epoch != round.epoch.0) {
        let (epoch, start, outcome) = (round.epoch.0, round.timetable.start, outcome.into());
        driver.state.note_result(wire::RoundResult {
            epoch,
            round: 0,
            start,
            outcome,
            counts: round.counts,
        });
        let record = SavedChallenge { history: driver.state.history(), ..Default::default() };
        if let Err(error) = driver.store.set_challenge(&record).await {
            tracing::debug!(%error, "can't save the round's result");
        }
    }
}

impl RoundState {
    fn new(driver: &ChallengeDriver, clock: EpochState) -> Option<Self> {
        let committee =
            Some(driver.index.committee()).filter(|committee| committee.epoch() == clock.epoch)?;
        let participant = Some(Participant::new(committee, clock.seating, driver.key.clone())?);
        let (board, population, scan, task) = Default::default();
        Some(Self { seating: clock.seating, participant, board, population, scan, task })
    }

    async fn step(
        &mut self,
        driver: &Arc<ChallengeDriver>,
        round: Round,
    ) -> Result<(), ChallengeError> {
        while self.task.try_join_next().map(supervisor::output).is_some() {}
        let Some(notices) = self.board.read(driver, &round).await? else { return Ok(()) };
        let Some(mut participant) = self.participant.take() else { return Ok(()) };
        let (payloads, now, is_free) =
            (driver.state.payloads.borrow().clone(), driver.index.now(), self.task.is_empty());
        let (participant, duty, post) = compute(move || {
            participant.read(&round, &notices, &payloads);
            let duty = participant.duty(&round, now).filter(|_| is_free);
            let post = if let Some(Duty::Post(topic)) = duty {
                Some(participant.post(&round, topic))
            } else {
                None
            };
            (participant, duty, post)
        })
        .await;
        let (seat, coin) = (participant.seat(), participant.coin());
        driver.metrics.dealings.set(participant.dealings() as i64);
        self.participant = Some(participant);
        if duty.is_some() {
            supervisor::spawn_in(
                &mut self.task,
                run_task(driver.clone(), send(driver.clone(), round, post)),
            );
        }

        let Some(id) = round.id else { return Ok(()) };
        if driver.index.sample(id).is_none() {
            self.draw(driver, id, coin).await?;
        }
        if let Some(sample) = driver.index.sample(id)
            && self.task.is_empty()
            && round.acknowledged.has(seat)
            && !round.passed.has(seat)
        {
            supervisor::spawn_in(
                &mut self.task,
                run_task(driver.clone(), pass(driver.clone(), id, sample, seat)),
            );
        }
        Ok(())
    }

    /// Reads the blobs while the acknowledgements come in, and draws the sample once it has both.
    async fn draw(
        &mut self,
        driver: &Arc<ChallengeDriver>,
        id: [u8; 32],
        coin: Option<Coin>,
    ) -> Result<(), ChallengeError> {
        if let Some(found) = self.scan.try_join_next().and_then(supervisor::output) {
            self.population = found?;
        }
        if let Some(coin) = coin
            && let Some((_, blobs)) = self.population.take_if(|(of, _)| *of == id)
        {
            let (committee, most) = (driver.index.committee(), driver.index.sample_size().await?);
            let sample = compute(move || Sample::draw(coin, committee, blobs, most)).await;
            driver.index.gate.send_modify(|gate| gate.set_sample(id, Arc::new(sample)));
        } else if self.scan.is_empty() && self.population.as_ref().is_none_or(|(of, _)| *of != id) {
            let index = driver.index.clone();
            self.scan
                .spawn(async move { Ok(index.challengeable(id).await?.map(|blobs| (id, blobs))) });
        }
        Ok(())
    }
}

/// Runs a task, and then waits for as long as starting another would be of no use.
async fn run_task(
    driver: Arc<ChallengeDriver>,
    task: impl Future<Output = Result<(), ChallengeError>>,
) {
    match task.await {
        // The next task must be chosen from a state that shows what this one has done.
        Ok(()) => driver.index.read_again().await,
        // Another node was first, or the chain's time is behind.
        Err(ChallengeError::Chain(error)) if error.is_out_of_turn() => {
            driver.index.expect_change();
            sleep(RETRY.0).await;
        }
        Err(error) => {
            driver.metrics.note_error(format_args!("can't answer the challenge: {error}"));
            sleep(if matches!(error, ChallengeError::Lacking(_)) { RETRY.0 } else { RETRY.1 })
                .await;
        }
    }
}

/// Posts a notice, or with none opens the round.
async fn send(
    driver: Arc<ChallengeDriver>,
    round: Round,
    post: Option<Post>,
) -> Result<(), ChallengeError> {
    let Some(post) = post else { return Ok(driver.account.open_round(round.epoch).await?) };
    let hash = DkgMessage::hash_of(&post.payload);
    if post.topic == Topic::Acknowledgement {
        // The node promises to stop serving, and has to keep that promise after a restart too.
        if let Err(error) = driver.index.save_timetable(&driver.store).await {
            tracing::warn!(%error, "a restart may end this node's pause early");
        }
        let acknowledged = wire::Acknowledged {
            epoch: round.epoch.0,
            round: round.id.unwrap_or_default().to_vec().into(),
            seat: post.seat.0.into(),
            hash: hash.to_vec().into(),
            signature: post.signature.to_bytes().to_vec().into(),
        };
        driver
            .network
            .publish(wire::Gossip { kind: Some(gossip::Kind::Acknowledged(acknowledged)) })
            .await;
    }
    driver.account.post(&post).await?;
    driver.state.payloads.send_modify(|known| drop(known.insert(hash, post.payload)));
    Ok(())
}

/// Shows the node's slivers to the other members until a quorum has signed for them, and submits that certificate.
async fn pass(
    driver: Arc<ChallengeDriver>,
    round: [u8; 32],
    sample: Arc<Sample>,
    seat: Seat,
) -> Result<(), ChallengeError> {
    let (committee, driver) = (sample.committee(), &*driver);
    let evidence = gather(driver, sample.probes(seat)).await;
    driver.metrics.is_lacking.set(matches!(evidence, Err(ChallengeError::Lacking(_))).into());
    let (excused, body) = evidence?;
    let offer = wire::Evidence { round: round.to_vec().into(), seat: seat.0.into(), excused };
    let statement = Statement::Kept { epoch: committee.epoch(), round, seat };
    let ask = |peer: PeerId| driver.network.send_evidence(peer, offer.clone(), &body);
    let signed =
        signatures::collect((&driver.index, &driver.key), committee, statement, ask, |_| false)
            .await;
    let certificate =
        signed.and_then(|signed| StorageCertificate::aggregate(committee, seat, &signed));
    Ok(driver.account.pass(&certificate.ok_or(ChallengeError::Unsigned)?).await?)
}

/// The numbers of the probes that are excused, and the evidence for the others.
async fn gather(
    driver: &ChallengeDriver,
    probes: Vec<Probe>,
) -> Result<(Vec<u32>, Vec<Bytes>), ChallengeError> {
    let holdings = driver.store.holdings(probes.iter().map(Probe::id).collect()).await?;
    let (mut held, mut excused): (Vec<Probe>, Vec<u32>) = Default::default();
    for ((number, probe), holding) in (0..).zip(probes).zip(holdings) {
        if holding.is_some_and(|holding| holding.lacking(Axis::Primary, probe.shards()).is_empty())
        {
            held.push(probe);
        } else if driver.index.newest_status(probe.id()).await?.state == BlobState::Invalid {
            excused.push(number);
        } else {
            // The healer may not know of it yet, if its entry was damaged.
            driver.store.queue_lacking(vec![probe.id()], probe.shards(), false).await?;
            return Err(ChallengeError::Lacking(probe.id()));
        }
    }
    let answer = async |probe: Probe| {
        let (id, shards): (BlobId, _) = (probe.id(), probe.shards().to_vec());
        let stored = driver.store.get(id, Some(Axis::Primary), &shards).await?;
        let check = move || {
            probe.answer(&Vec::from_iter(
                stored.iter().filter_map(|found| found.checked(id, probe.layout())),
            ))
        };
        let evidence = compute(check).await;
        if evidence.is_none() {
            driver.store.discard(id, shards).await;
        }
        evidence.ok_or(ChallengeError::Lacking(id))
    };
    Ok((excused, stream::iter(held).map(answer).buffered(AT_ONCE).try_collect().await?))
}
