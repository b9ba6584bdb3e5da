//! The calls that fall due with time, and the gas that pays for them.

use std::{sync::Arc, time::Duration};

use floe_chain::{ChainError, EpochState, format_amount};
use floe_proto::Seat;
use tokio::time::sleep;

use crate::context::Context;

/// Each seat waits this much longer than the one before, so that one node pays for a due call.
const STAGGER_SECONDS: u64 = 2;
/// The pause after a due call has failed for a reason that time alone won't mend.
const RETRY: Duration = Duration::from_secs(60);
/// How often the gas wallet is looked at, and how many looks pass between two warnings.
const GAS_WATCH: (Duration, u32) = (Duration::from_secs(10), 360);

/// The seconds that a seat leaves to those before it.
pub(crate) fn stagger(seat: Seat) -> u64 {
    STAGGER_SECONDS * u64::from(seat.0)
}

pub(crate) async fn end_epochs(context: Arc<Context>) {
    let mut clock = context.view.clock();
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        match end_epoch_if_due(&context, now).await {
            // Another node was first, or the chain's time is behind.
            Ok(()) | Err(ChainError::Reverted(_)) => {}
            Err(error) => {
                context.tally.note_error(format_args!("can't end the epoch: {error}"));
                if !error.is_transient() {
                    sleep(RETRY).await;
                }
            }
        }
    }
}

async fn end_epoch_if_due(context: &Context, clock: EpochState) -> Result<(), ChainError> {
    // If a handover fails, its old committee may be the only one that runs.
    let committees = context.view.committees();
    match committees.holding(None).find_map(|committee| context.view.seat(committee)) {
        Some(seat) if context.view.now() >= clock.due.saturating_add(stagger(seat)) => {
            context.account.advance_epoch(clock.epoch).await
        }
        _ => Ok(()),
    }
}

/// Warns while the gas wallet could not pay for the dearest call.
pub(crate) async fn watch_gas(context: Arc<Context>) {
    let (chain, wallet) = (&context.view.chain, context.account.address());
    let mut low_for: u32 = 0;
    loop {
        if let Ok((balance, reserve)) = tokio::try_join!(chain.balance(wallet), chain.gas_reserve())
        {
            let is_low = balance < reserve;
            context.tally.gas.send_replace(Some((balance, is_low)));
            if is_low && low_for.is_multiple_of(GAS_WATCH.1) {
                let [balance, reserve] = [balance, reserve].map(format_amount);
                tracing::warn!(
                    "gas is low: wallet {wallet} holds {balance}; fill it up to {reserve} or more"
                );
            }
            low_for = if is_low { low_for.wrapping_add(1) } else { 0 };
        }
        sleep(GAS_WATCH.0).await;
    }
}
