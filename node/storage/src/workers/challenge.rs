//! Taking part in each epoch's storage challenge. `floe-challenge` decides; this does the I/O.

mod bulletin;
mod proving;

use std::{sync::Arc, time::Duration};

use floe_chain::{Account, ChainError, EpochState};
use floe_challenge::{Coin, Duty, Participant, Sample, Stage};
use floe_codec::BlobId;
use floe_p2p::{Network, compute};
use floe_proto::{
    DkgMessage, Epoch, PeerId, Post, Round, SecretKey, Topic,
    wire::{self, gossip},
};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use self::bulletin::BulletinBoard;
pub(crate) use self::bulletin::Payloads;
use crate::{
    index::Index,
    runtime::{Metrics, supervisor},
    store::{DbError, Store},
};

/// The pause after the chain has turned a call down, and after any other failure.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

/// An open round's ID, and the blobs that its sample is drawn from, with their lengths.
type Population = ([u8; 32], Vec<(BlobId, u64)>);

#[derive(Debug, thiserror::Error)]
enum ChallengeError {
    #[error("it lacks slivers of {0}")]
    Lacking(BlobId),
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

pub(crate) struct ChallengeDriver {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    /// The node's connections, with the traffic of challenges counted apart.
    pub(crate) network: Network,
    pub(crate) peer: PeerId,
    pub(crate) key: SecretKey,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    /// The service gives these to members whose servers omit the logs.
    pub(crate) payloads: watch::Sender<Payloads>,
}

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

pub(crate) async fn run(driver: Arc<ChallengeDriver>) {
    let (mut clock, mut state, mut counted) = (driver.index.clock(), None, Epoch(0));
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        let round = now.round;
        let is_due = !round.is_over()
            && round.end != 0
            && driver.index.now() >= round.timetable.dealing_time(0);
        if state.take_if(|state: &mut RoundState| !is_due || state.seating != now.seating).is_some()
        {
            driver.payloads.send_replace(Default::default());
            driver.metrics.is_lacking.set(0);
            driver.metrics.dealings.set(0);
        }
        if round.is_over() && round.id.is_some() && round.epoch > counted {
            counted = round.epoch;
            count(&driver, &round);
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

fn count(driver: &ChallengeDriver, round: &Round) {
    let Some(seat) = driver.index.seat(&driver.index.committee()) else { return };
    let result = match (round.counts, round.passed.has(seat)) {
        (false, _) => "void",
        (true, true) => "passed",
        (true, false) => "failed",
    };
    driver.metrics.challenges.get_or_create(&[("result", result)]).inc();
    match result {
        "failed" => driver.metrics.note_error(format_args!(
            "missed the challenge of epoch {}, and with it the epoch's fees; further misses cost stake",
            round.epoch
        )),
        _ => tracing::info!(epoch = %round.epoch, result, "the challenge is over"),
    }
}

/// Where the node stands, for its status.
pub(crate) fn phase(index: &Index, metrics: &Metrics) -> &'static str {
    let (round, seat) =
        (index.clock().borrow().map(|clock| clock.round), index.seat(&index.committee()));
    match index.stage() {
        Stage::Open => "none",
        Stage::Gated => "gated",
        Stage::Paused => "paused",
        Stage::Drawn if round.zip(seat).is_some_and(|(round, seat)| round.passed.has(seat)) => {
            "passed"
        }
        Stage::Drawn if metrics.is_lacking.get() > 0 => "lacking",
        Stage::Drawn => "proving",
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
            (driver.payloads.borrow().clone(), driver.index.now(), self.task.is_empty());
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
                run_task(driver.clone(), proving::pass(driver.clone(), id, sample, seat)),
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
    driver.payloads.send_modify(|known| drop(known.insert(hash, post.payload)));
    Ok(())
}
