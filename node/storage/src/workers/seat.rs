//! Finding out why the node has no seat, so that its operator knows what to do, and ending a suspension.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use floe_chain::{Account, ChainError, format_amount};
use floe_proto::{SecretKey, Statement};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    index::{Index, PollSchedule},
    runtime::Metrics,
};

/// The time between two looks at the node's stake, while it has no seat.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(300);

pub(crate) async fn run((index, metrics): (Arc<Index>, Arc<Metrics>)) {
    let (mut schedule, mut prompts) = (PollSchedule::new(Instant::now(), PAUSES), index.prompts());
    loop {
        schedule.handle_poll(Instant::now());
        match why_no_seat(&index).await {
            // The watcher reports a chain that does not answer, and the last reason stands meanwhile.
            Err(_) => {}
            // This took no call, so a seat that is lost can be noticed soon.
            Ok(None) => {
                metrics.no_seat.send_replace(None);
                schedule.handle_activity(Instant::now());
            }
            Ok(Some(reason)) => {
                if metrics.no_seat.send_replace(Some(reason.clone())).as_ref() != Some(&reason) {
                    tracing::warn!("this node has no seat: {reason}");
                }
            }
        }
        while timeout_at(schedule.next_poll(), prompts.changed()).await.is_ok() {
            schedule.handle_activity(Instant::now());
        }
    }
}

/// Tells the chain that the node runs, if it is suspended. Only a failed handover suspends a node, so this
/// looks once after a start and once in each epoch.
pub(crate) async fn resume(
    (index, account, key, metrics): (Arc<Index>, Account, SecretKey, Arc<Metrics>),
) {
    let (mut ticks, mut checked) = (index.clock(), None);
    while ticks.changed().await.is_ok() {
        let Some(clock) = ticks.borrow().filter(|clock| Some(clock.seating) != checked) else {
            continue;
        };
        let attempt = async {
            let Some(pool) =
                index.own_pool().await?.filter(|pool| pool.is_suspended && !pool.leaving)
            else {
                return Ok(());
            };
            let signature =
                key.sign(index.committee().domain(), &Statement::Present { epoch: clock.epoch });
            account.resume(pool.id, signature).await
        };
        match attempt.await {
            Err(error) if !error.is_out_of_turn() => {
                metrics.note_error(format_args!("can't end a suspension: {error}"));
                sleep(*PAUSES.start()).await;
            }
            _ => checked = Some(clock.seating),
        }
    }
}

/// Returns `None` if the node has a seat.
async fn why_no_seat(index: &Index) -> Result<Option<String>, ChainError> {
    if index.seat(&index.committee()).is_some() {
        return Ok(None);
    }
    let (pool, least) = (index.own_pool().await?, index.min_stake().await?);
    Ok(Some(match pool {
        None => "it is not registered; run `floe node register`".into(),
        Some(pool) if pool.leaving => {
            "it has left the network for good; `floe node leave` says when it can be stopped".into()
        }
        Some(pool) if pool.is_suspended => {
            "it was silent during a failed handover, and has yet to tell the chain that it runs; see that it has gas".into()
        }
        Some(pool) if pool.is_seated_in(index.committee().epoch()) => {
            "its keys have been replaced; copy the new ones from the folder in which `floe node rotate-keys` ran".into()
        }
        Some(pool) if pool.stake < least => format!(
            "its stake of {} is below the minimum of {}; add more with `floe stake {}`",
            format_amount(pool.stake),
            format_amount(least),
            pool.id
        ),
        Some(pool) => format!(
            "it is registered as node {}, and gets one with the next epoch if its stake wins a shard",
            pool.id
        ),
    }))
}
