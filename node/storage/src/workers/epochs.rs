//! Ending each epoch when its time is up.

use std::{sync::Arc, time::Duration};

use floe_chain::Account;
use floe_proto::Epoch;
use tokio::time::{Instant, sleep};

use super::stagger;
use crate::{index::Index, runtime::Metrics};

/// The pause after the call has failed for a reason that is unlikely to go away by itself.
const RETRY: Duration = Duration::from_secs(60);
/// How long the node must have seen a handover overdue before it lets that fail. After an outage, the
/// members that have come back need a moment to signal.
const LAST_CALL: Duration = Duration::from_secs(5);

pub(crate) async fn run((index, account, metrics): (Arc<Index>, Account, Arc<Metrics>)) {
    let (mut ticks, mut overdue) = (index.clock(), None::<(Epoch, Instant)>);
    while ticks.changed().await.is_ok() {
        let Some(clock) = *ticks.borrow() else { continue };
        let is_due = index.now() >= clock.due;
        overdue.take_if(|(epoch, _)| *epoch != clock.epoch || !is_due);
        if is_due
            && clock.settled != clock.epoch
            && overdue.get_or_insert((clock.epoch, Instant::now())).1.elapsed() < LAST_CALL
        {
            continue;
        }
        // If a handover fails, its old committee may be the only one that runs.
        let seat = index.committees().holding(None).find_map(|committee| index.seat(committee));
        if seat.is_none_or(|seat| index.now() < clock.due.saturating_add(stagger(seat))) {
            continue;
        }
        match account.advance_epoch(clock.epoch).await {
            Ok(()) => index.read_again().await,
            // Another node was first, or the chain's time is behind.
            Err(error) if error.is_out_of_turn() => index.expect_change(),
            Err(error) => {
                metrics.note_error(format_args!("can't end the epoch: {error}"));
                if !error.is_transient() {
                    sleep(RETRY).await;
                }
            }
        }
    }
}
