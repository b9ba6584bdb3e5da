//! Running the insurance contract's due tasks, which any node does for pay.

use std::{sync::Arc, time::Duration};

use floe_chain::ChainError;
use tokio::time::{Instant, sleep};

use crate::{context::Context, duties::stagger};

/// The seconds that a node without a seat leaves to the members.
const OUTSIDER_SECONDS: u64 = 60;
const RETRY: Duration = Duration::from_secs(10);

pub(crate) async fn run(context: Arc<Context>) {
    let (mut cover, mut since): (_, Option<Instant>) = (context.sectors.cover.subscribe(), None);
    while cover.changed().await.is_ok() {
        let is_due = cover.borrow().is_some_and(|cover| cover.is_due(context.view.now()));
        since = since.or_else(|| Some(Instant::now())).filter(|_| is_due);
        let turn = context.view.seat(&context.view.committee()).map_or(OUTSIDER_SECONDS, stagger);
        if since.is_some_and(|since| since.elapsed().as_secs() >= turn)
            && let Err(error) = run_all(&context).await
        {
            context.tally.note_error(format_args!("can't run the due tasks of insurance: {error}"));
            sleep(RETRY).await;
        }
    }
}

async fn run_all(context: &Context) -> Result<(), ChainError> {
    let (account, chain) = (&context.account, &context.view.chain);
    while account.run_due().await? {}
    context.sectors.news.notify_one();
    // Its pay goes back to the gas wallet once that is worth a transaction.
    if chain.credit(account.address()).await? > chain.gas_reserve().await? {
        account.withdraw_credit().await?;
    }
    Ok(())
}
