//! Taking part in each epoch's storage challenge. `floe-challenge` decides; this does the I/O.

mod board;
mod proving;

use std::{sync::Arc, time::Duration};

use floe_chain::{ChainError, EpochState};
use floe_challenge::{Coin, Duty, Participant, Sample, Stage};
use floe_codec::BlobId;
use floe_p2p::compute;
use floe_proto::{
    DkgMessage, Epoch, Post, Round, Topic,
    wire::{self, gossip},
};
use tokio::{task::JoinSet, time::sleep};

use self::board::Board;
pub(crate) use self::board::Payloads;
use crate::{context::Context, heal::Setback, workers};

/// The pause after the chain has turned a call down, and after any other failure.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

/// An open round's ID, and the blobs that its sample is drawn from, with their lengths.
type Population = ([u8; 32], Vec<(BlobId, u64)>);

/// What a member keeps while its epoch's round is ahead or under way.
struct Part {
    seating: [u8; 32],
    /// It is away while it computes.
    participant: Option<Participant>,
    board: Board,
    population: Option<Population>,
    scan: JoinSet<Result<Option<Population>, ChainError>>,
    /// One thing at a time, and never in the way of reading notices or of checking others.
    errand: JoinSet<()>,
}

pub(crate) async fn run(context: Arc<Context>) {
    let (mut clock, mut part, mut counted) = (context.view.clock(), None, Epoch(0));
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        let round = now.round;
        let is_due = !round.is_over()
            && round.end != 0
            && context.view.now() >= round.timetable.dealing_time(0);
        if part.take_if(|part: &mut Part| !is_due || part.seating != now.seating).is_some() {
            context.payloads.send_replace(Default::default());
            context.tally.is_lacking.set(0);
            context.tally.dealings.set(0);
        }
        if round.is_over() && round.id.is_some() && round.epoch > counted {
            counted = round.epoch;
            count(&context, &round);
        }
        if is_due && part.is_none() {
            part = Part::new(&context, now);
        }
        if let Some(part) = &mut part
            && let Err(setback) = part.step(&context, round).await
        {
            context.tally.note_error(format_args!("can't take part in the challenge: {setback}"));
        }
    }
}

fn count(context: &Context, round: &Round) {
    let Some(seat) = context.view.seat(&context.view.committee()) else { return };
    let result = match (round.counts, round.passed.has(seat)) {
        (false, _) => "void",
        (true, true) => "passed",
        (true, false) => "failed",
    };
    context.tally.challenges.get_or_create(&[("result", result)]).inc();
    match result {
        "failed" => context.tally.note_error(format_args!(
            "missed the challenge of epoch {}, and with it the epoch's fees; further misses cost stake",
            round.epoch
        )),
        _ => tracing::info!(epoch = %round.epoch, result, "the challenge is over"),
    }
}

/// Where the node stands, for its status.
pub(crate) fn phase(context: &Context) -> &'static str {
    let Context { view, tally, .. } = context;
    let (round, seat) =
        (view.clock().borrow().map(|clock| clock.round), view.seat(&view.committee()));
    match view.stage() {
        Stage::Open => "none",
        Stage::Gated => "gated",
        Stage::Paused => "paused",
        Stage::Drawn if round.zip(seat).is_some_and(|(round, seat)| round.passed.has(seat)) => {
            "passed"
        }
        Stage::Drawn if tally.is_lacking.get() > 0 => "lacking",
        Stage::Drawn => "proving",
    }
}

impl Part {
    fn new(context: &Context, clock: EpochState) -> Option<Self> {
        let committee =
            Some(context.view.committee()).filter(|committee| committee.epoch() == clock.epoch)?;
        let participant = Some(Participant::new(committee, clock.seating, context.key.clone())?);
        let (board, population, scan, errand) = Default::default();
        Some(Self { seating: clock.seating, participant, board, population, scan, errand })
    }

    async fn step(&mut self, context: &Arc<Context>, round: Round) -> Result<(), Setback> {
        while self.errand.try_join_next().map(workers::output).is_some() {}
        let Some(notices) = self.board.read(context, &round).await? else { return Ok(()) };
        let Some(mut participant) = self.participant.take() else { return Ok(()) };
        let (payloads, now, is_free) =
            (context.payloads.borrow().clone(), context.view.now(), self.errand.is_empty());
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
        context.tally.dealings.set(participant.dealings() as i64);
        self.participant = Some(participant);
        if duty.is_some() {
            workers::spawn_in(
                &mut self.errand,
                patiently(context.clone(), send(context.clone(), round, post)),
            );
        }

        let Some(id) = round.id else { return Ok(()) };
        if context.view.sample(id).is_none() {
            self.draw(context, id, coin).await?;
        }
        if let Some(sample) = context.view.sample(id)
            && self.errand.is_empty()
            && round.acknowledged.has(seat)
            && !round.passed.has(seat)
        {
            workers::spawn_in(
                &mut self.errand,
                patiently(context.clone(), proving::pass(context.clone(), id, sample, seat)),
            );
        }
        Ok(())
    }

    /// Reads the blobs while the acknowledgements come in, and draws the sample once it has both.
    async fn draw(
        &mut self,
        context: &Arc<Context>,
        id: [u8; 32],
        coin: Option<Coin>,
    ) -> Result<(), Setback> {
        if let Some(found) = self.scan.try_join_next().and_then(workers::output) {
            self.population = found?;
        }
        if let Some(coin) = coin
            && let Some((_, blobs)) = self.population.take_if(|(of, _)| *of == id)
        {
            let (committee, most) =
                (context.view.committee(), context.view.chain.parameters().await?.sample);
            let sample = compute(move || Sample::draw(coin, committee, blobs, most)).await;
            context.view.gate.send_modify(|gate| gate.draw(id, Arc::new(sample)));
        } else if self.scan.is_empty() && self.population.as_ref().is_none_or(|(of, _)| *of != id) {
            let chain = context.view.chain.clone();
            self.scan
                .spawn(async move { Ok(chain.challengeable(id).await?.map(|blobs| (id, blobs))) });
        }
        Ok(())
    }
}

/// Runs an errand, and holds its place for as long as trying again would be of no use.
async fn patiently(context: Arc<Context>, errand: impl Future<Output = Result<(), Setback>>) {
    match errand.await {
        // The next look at the chain must show what it has done.
        Ok(()) => context.view.look_again().await,
        // Another node was first, or the chain's time is behind.
        Err(Setback::Chain(ChainError::Reverted(_))) => sleep(RETRY.0).await,
        Err(setback) => {
            context.tally.note_error(format_args!("can't answer the challenge: {setback}"));
            sleep(if matches!(setback, Setback::Lacking(_)) { RETRY.0 } else { RETRY.1 }).await;
        }
    }
}

/// Posts a notice, or with none opens the round.
async fn send(context: Arc<Context>, round: Round, post: Option<Post>) -> Result<(), Setback> {
    let Some(post) = post else { return Ok(context.account.open_round(round.epoch).await?) };
    let hash = DkgMessage::hash_of(&post.payload);
    if post.topic == Topic::Acknowledgement {
        // The promise has to outlast a restart.
        if let Err(error) = context.view.save_timetable(&context.store).await {
            tracing::warn!(%error, "a restart may end this node's pause early");
        }
        let acknowledged = wire::Acknowledged {
            epoch: round.epoch.0,
            round: round.id.unwrap_or_default().to_vec().into(),
            seat: post.seat.0.into(),
            hash: hash.to_vec().into(),
            signature: post.signature.to_bytes().to_vec().into(),
        };
        context
            .network
            .publish(wire::Gossip { kind: Some(gossip::Kind::Acknowledged(acknowledged)) })
            .await;
    }
    context.account.post(&post).await?;
    context.payloads.send_modify(|known| drop(known.insert(hash, post.payload)));
    Ok(())
}
