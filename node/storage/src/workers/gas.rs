//! Warning the operator while the gas wallet could not pay for the dearest call.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use floe_chain::format_amount;
use floe_proto::Address;
use tokio::time::{Instant, timeout_at};

use crate::{
    index::{Index, PollSchedule},
    runtime::Metrics,
};

/// The time between two looks at the wallet. It is short only after a start or an operator's request.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(300);
const WARNING_PAUSE: Duration = Duration::from_secs(3600);

pub(crate) async fn run((index, wallet, metrics): (Arc<Index>, Address, Arc<Metrics>)) {
    let (mut schedule, mut prompts) = (PollSchedule::new(Instant::now(), PAUSES), index.prompts());
    let mut warned: Option<Instant> = None;
    loop {
        schedule.handle_poll(Instant::now());
        if let Ok((balance, reserve)) = index.balance_and_reserve(wallet).await {
            let is_low = balance < reserve;
            metrics.gas.send_replace(Some((balance, is_low)));
            warned = warned.filter(|at| is_low && at.elapsed() < WARNING_PAUSE);
            if is_low && warned.is_none() {
                warned = Some(Instant::now());
                let [balance, reserve] = [balance, reserve].map(format_amount);
                tracing::warn!(
                    "gas is low: wallet {wallet} holds {balance}; fill it up to {reserve} or more"
                );
            }
        }
        while timeout_at(schedule.next_poll(), prompts.changed()).await.is_ok() {
            schedule.handle_activity(Instant::now());
        }
    }
}
