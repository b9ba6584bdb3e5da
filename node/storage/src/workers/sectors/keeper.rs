//! Running the insurance contract's due tasks, which any node does for pay.

use std::{sync::Arc, time::Duration};

use floe_chain::{Account, ChainError, insurance::InsuranceStatus};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::SegmentInbox;
use crate::{index::Index, runtime::Metrics, workers::stagger};

/// The seconds that a node without a seat leaves to the members.
const OUTSIDER_SECONDS: u64 = 60;
const RETRY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Keeper {
    pub(crate) index: Arc<Index>,
    pub(crate) account: Account,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) status: watch::Receiver<Option<InsuranceStatus>>,
    pub(crate) inbox: Arc<SegmentInbox>,
}

impl Keeper {
    pub(crate) async fn run(mut self) {
        let mut due_since: Option<Instant> = None;
        while self.status.changed().await.is_ok() {
            let is_due = self.status.borrow().is_some_and(|status| status.is_due(self.index.now()));
            due_since = due_since.or_else(|| Some(Instant::now())).filter(|_| is_due);
            let turn = self.index.seat(&self.index.committee()).map_or(OUTSIDER_SECONDS, stagger);
            if due_since.is_some_and(|since| since.elapsed().as_secs() >= turn)
                && let Err(error) = self.run_all().await
            {
                self.metrics
                    .note_error(format_args!("can't run the due tasks of insurance: {error}"));
                sleep(RETRY).await;
            }
        }
    }

    async fn run_all(&self) -> Result<(), ChainError> {
        while self.account.run_due().await? {}
        self.inbox.wake.notify_one();
        if self.index.has_credit_to_withdraw(self.account.address()).await? {
            self.account.withdraw_credit().await?;
        }
        Ok(())
    }
}
