//! `--every`: doing a command's work again and again.

use std::time::Duration;

use tokio::time::sleep;

use super::Outcome;
use crate::{failure::Failure, signals::Signals};

/// Runs `pass` with a pause after each time, until a signal comes. It logs a pass that fails and goes on, and
/// returns the outcome of the last whole pass.
pub(super) async fn until_stopped(pause: Duration, pass: impl AsyncFn() -> Outcome) -> Outcome {
    let mut signals = Signals::catch_interrupts()?;
    let mut last: Outcome =
        Err(Failure::failed("it was stopped before its first pass had ended; run it again"));
    while let Some(outcome) = signals.interrupt(pass()).await {
        last = outcome.inspect_err(|failure| tracing::warn!("{failure}"));
        if signals.interrupt(sleep(pause)).await.is_none() {
            break;
        }
    }
    last
}
