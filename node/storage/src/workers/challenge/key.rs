//! Setting up the coin's key, and keeping it for as long as the chain says that it stays.

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_chain::EpochState;
use floe_challenge::{CoinKey, Participant};
use floe_p2p::compute;
use floe_proto::{Committee, DkgMessage, Round, Rounds, Topic, wire::Malformed};
use tokio::{sync::watch, time::sleep};

use super::{ChallengeDriver, ChallengeError, bulletin::BulletinBoard};

/// The pause after the chain has turned a notice down, and after any other failure.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

/// The key, with the chain's hash over the notices that it follows from.
pub(crate) type Keys = watch::Sender<Option<([u8; 32], Arc<CoinKey>)>>;

#[derive(Default)]
struct Setup {
    /// The seating of the epoch in which the key is dealt.
    seating: [u8; 32],
    board: BulletinBoard,
    participant: Option<Participant>,
}

pub(super) async fn run(driver: &ChallengeDriver, keys: &Keys) {
    for payload in driver.store.notices().await.unwrap_or_default() {
        driver
            .state
            .payloads
            .send_modify(|known| drop(known.insert(DkgMessage::hash_of(&payload), payload)));
    }
    let (mut ticks, mut setup) = (driver.index.clock(), Setup::default());
    while ticks.changed().await.is_ok() {
        let Some((clock, rounds)) = ticks.borrow().and_then(|clock| Some((clock, clock.rounds?)))
        else {
            continue;
        };
        if setup.seating != rounds.key_seating {
            setup = Setup { seating: rounds.key_seating, ..Setup::default() };
            driver.metrics.dealings.set(0);
        }
        match setup.step(driver, keys, clock, rounds).await {
            Ok(()) => {}
            // Other dealers were first.
            Err(ChallengeError::Chain(error)) if error.is_out_of_turn() => {
                driver.index.expect_change();
                sleep(RETRY.0).await;
            }
            Err(error) => {
                driver
                    .metrics
                    .note_error(format_args!("can't set up the key for challenges: {error}"));
                sleep(RETRY.1).await;
            }
        }
    }
}

/// The committee as it was seated when the key was dealt. It has the same members and shards as `current`, but
/// seats go by stake and may have changed since.
async fn dealing_committee(
    driver: &ChallengeDriver,
    current: Arc<Committee>,
    rounds: &Rounds,
) -> Result<Arc<Committee>, ChallengeError> {
    if rounds.key_epoch == current.epoch() {
        return Ok(current);
    }
    let owners = driver.index.key_owners().await?;
    let member = |seat: u8| {
        let (shard, _) =
            current.shards().shards().zip(&owners).find(|(_, owner)| **owner == seat)?;
        Some(current.member(current.owner(shard)).clone())
    };
    let members: Option<Vec<_>> = current.seats().map(|seat| member(seat.0)).collect();
    let members = members
        .filter(|_| owners.len() == current.shards().get())
        .ok_or(Malformed("list of owners"));
    let committee = members.and_then(|members| {
        Committee::new(current.domain(), rounds.key_epoch, members, owners.into())
    });
    Ok(Arc::new(committee.map_err(floe_chain::ChainError::from)?))
}

impl Setup {
    async fn step(
        &mut self,
        driver: &ChallengeDriver,
        keys: &Keys,
        clock: EpochState,
        rounds: Rounds,
    ) -> Result<(), ChallengeError> {
        let (committee, schedule, round) = (driver.index.committee(), rounds.schedule, clock.round);
        if committee.epoch() != clock.epoch
            || driver.index.seat(&committee).is_none()
            || round.end == 0
        {
            return Ok(());
        }
        if self.participant.is_none() {
            let committee = dealing_committee(driver, committee, &rounds).await?;
            self.participant = Participant::new(committee, self.seating, driver.key.clone());
        }
        let is_read = round.board == [0; 32]
            || keys.borrow().as_ref().is_some_and(|(board, _)| *board == round.board);
        if !is_read && !self.read(driver, keys, round).await? {
            return Ok(());
        }
        let now = driver.index.now();
        let is_open =
            rounds.key_epoch == clock.epoch && rounds.key_fixed_at.is_none_or(|time| now < time);
        let is_due = |wave: usize| {
            (schedule.dealing_time(wave)..=schedule.dealing_deadline()).contains(&now)
        };
        let duty = self.participant.as_ref().and_then(|own| own.setup_duty(round.dealers, is_due));
        match duty.filter(|_| is_open) {
            Some(topic) => self.post(driver, round, topic).await,
            None => Ok(()),
        }
    }

    /// Processes the notices, and says whether it has had all of them.
    async fn read(
        &mut self,
        driver: &ChallengeDriver,
        keys: &Keys,
        round: Round,
    ) -> Result<bool, ChallengeError> {
        let Some(notices) = self.board.read(driver, &round).await? else { return Ok(false) };
        let Some(mut participant) = self.participant.take() else { return Ok(false) };
        let hashes: HashSet<[u8; 32]> = notices.iter().map(|notice| notice.hash).collect();
        driver.state.payloads.send_modify(|known| known.retain(|hash, _| hashes.contains(hash)));
        let payloads = driver.state.payloads.borrow().clone();
        let (participant, key, payloads) = compute(move || {
            participant.read(&round, &notices, &payloads);
            let key = (participant.processed() == notices.len()).then(|| participant.coin_key());
            (participant, key, payloads)
        })
        .await;
        driver.metrics.dealings.set(participant.dealings() as i64);
        self.participant = Some(participant);
        let Some(key) = key else { return Ok(false) };
        keys.send_replace(key.map(|key| (round.board, Arc::new(key))));
        // The key may stay for longer than servers keep their logs.
        if let Err(error) = driver.store.set_notices(payloads.into_values().collect()).await {
            tracing::debug!(%error, "can't save the notices");
        }
        Ok(true)
    }

    async fn post(
        &mut self,
        driver: &ChallengeDriver,
        round: Round,
        topic: Topic,
    ) -> Result<(), ChallengeError> {
        let Some(participant) = self.participant.take() else { return Ok(()) };
        let (post, participant) =
            compute(move || (participant.post(&round, topic), participant)).await;
        self.participant = Some(participant);
        let hash = DkgMessage::hash_of(&post.payload);
        driver.state.payloads.send_modify(|known| drop(known.insert(hash, post.payload.clone())));
        driver.account.post(&post).await?;
        // The next duty must be chosen from a state that shows this notice.
        driver.index.read_again().await;
        Ok(())
    }
}
